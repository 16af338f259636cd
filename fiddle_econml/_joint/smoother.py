"""For steps 7 and 8: the outcome model as a linear map of y, given its terms, variances and network.

With columns Z, weights W and prior variances D, the coefficients are b = S Z'Wy, where S = (Z'WZ + 1/D)^-1.
A 0/1 outcome is taken through its working response, so that all of this holds to first order.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from scipy.special import expit

from fiddle_econml._base.shards import Array, total
from fiddle_econml._fastnn.background.features import Features
from fiddle_econml._fastnn.background.ridge import Ridge
from fiddle_econml._fastnn.columns import Columns
from fiddle_econml._fastnn.design import Target
from fiddle_econml._fastnn.glm import MIN_VARIANCE
from fiddle_econml._fastnn.model import in_own_arm
from fiddle_econml._fastnn.working_set import Refit

_TOLERANCE = 0.01


@dataclass
class Smoother:
    ridge: Ridge
    variances: Array  # D, in units of the noise
    noise: float
    target: Target
    arms: Array  # (rows, arms) indicators
    output: Array  # (rows, arms) linear predictors
    network: Array  # the small network's part of them
    correction: Array | float = 0.0  # how far the correction moved each coefficient
    codes: slice = field(default_factory=lambda: slice(None))  # the study's arms that this model is for
    unit: float = 1.0  # the outcome's standard deviation
    dose_map: Array | None = None  # takes the doses to the last own columns
    uncorrected: Array | None = None  # D without the correction, if there is one

    @classmethod
    def of(cls, refit: Refit) -> Smoother:
        """For an outcome model that was fitted alone."""
        design, target = refit.design, refit.target
        output = refit.glm.predict(design) + refit.network
        weight = target.weight * in_own_arm(_slopes(output, target), design.arms)
        ridge = Ridge.of(Features.none(design, weight), Columns(design, refit.glm.terms), weight)
        return cls(
            ridge,
            refit.prior_variances / refit.noise,
            refit.noise,
            target,
            design.arms,
            output,
            refit.network,
        )

    @property
    def slopes(self) -> Array:
        """Of the (rows, arms) predictions on their linear predictors."""
        return _slopes(self.output, self.target)

    def residuals(self, values: Array) -> Array:
        """What the fit would leave of each column of `values`, were it the outcome."""
        slope = in_own_arm(self.slopes, self.arms)[:, None]
        return slope * self.ridge.solve(values / slope, self.variances, _TOLERANCE).residuals

    def beyond(self, functions: list[Array], dose_residuals: Array | None) -> list[Array]:
        """What each (rows, arms) function of the covariates would add, in the small network's place.

        The score's prediction takes the expected doses, so the (rows, doses) residuals are taken out again.
        """
        slopes, ridge = self.slopes, self.ridge
        fitted = expit(self.output) if self.target.n_classes else self.output
        functions = [self.output + (function - fitted) / slopes - self.network for function in functions]
        own = np.column_stack([in_own_arm(function, self.arms) for function in functions])
        fits = ridge.solve(own, self.variances, _TOLERANCE).coefficients
        if self.dose_map is not None:
            through_doses = (
                dose_residuals @ self.dose_map @ fits[ridge.n_own - len(self.dose_map) : ridge.n_own]
            )
            functions = [f + part[:, None] for f, part in zip(functions, through_doses.T, strict=True)]
        return [slopes * (f - ridge.times_in_arms(b)) for f, b in zip(functions, fits.T, strict=True)]

    def sensitivity(
        self, shares: Array, contrasts: Array, balancing: Array
    ) -> tuple[Array, Array, Array, Array]:
        """Take estimates of the form sum_i shares_i (mu_i . contrast) + sum_i balancing_i (y_i - mu_i[T_i]).

        `shares` and `balancing` are (rows, estimates), and `contrasts` is (arms, estimates). Such an estimate
        moves with the coefficients by some vector g. So through the fit it gives the outcomes the further
        weights W Z S g, and it keeps a variance of g'S (1/D) S g from effects that are shrunk. Return those
        two, how far the correction moved it, and the part of the weights that is the correction's.
        """
        ridge, slopes, contrasts = self.ridge, self.slopes.astype(np.float32), contrasts[self.codes]
        balancing = balancing * (self.target.weight > 0)[:, None]
        by_arm = shares[:, None] * contrasts.astype(np.float32) - self.arms[:, :, None] * balancing[:, None]
        by_arm *= slopes[:, :, None]
        gradient = total(
            np.vstack([ridge.own.against_in_arms(by_arm), ridge.features.against(by_arm.sum(axis=1).T).T])
        )
        if self.dose_map is not None:  # the score's prediction takes the expected doses, not the row's own
            gradient[ridge.n_own - len(self.dose_map) : ridge.n_own] += self.dose_map.T
        solution = ridge.solve(np.zeros_like(balancing), self.variances, _TOLERANCE, pull=gradient)
        shrunk = np.square(solution.coefficients).T @ (1 / np.maximum(self.variances, 1e-30))
        moved = np.sum(gradient.T * self.correction, axis=1)
        weights = -solution.scores / in_own_arm(slopes, self.arms)[:, None]
        correcting = np.zeros_like(weights)
        if self.uncorrected is not None:
            plain = ridge.solve(
                np.zeros_like(balancing),
                self.uncorrected,
                _TOLERANCE,
                start=solution.coefficients,
                pull=gradient,
            )
            correcting = weights + plain.scores / in_own_arm(slopes, self.arms)[:, None]
        return weights, self.unit**2 * self.noise * shrunk, self.unit * moved, correcting


def _slopes(output: Array, target: Target) -> Array:
    return (
        np.maximum(expit(output) * expit(-output), MIN_VARIANCE)
        if target.n_classes
        else np.ones(output.shape)
    )
