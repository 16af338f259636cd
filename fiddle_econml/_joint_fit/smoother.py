"""For steps 7 and 8: the outcome model as a linear map of y, given its terms, variances and small network.

With the columns C, the weights W and the prior variances D, the coefficients are

    theta = S C'Wy,    S = (C'WC + D^-1)^-1.

A 0/1 outcome is taken through its working response, so that all of this holds to first order.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from fiddle_econml._aipw.predictions import LinearForm
from fiddle_econml._designs.likelihoods import Gaussian, Likelihood
from fiddle_econml._fastnn.design import Target
from fiddle_econml._fastnn.model import in_received_arm
from fiddle_econml._fastnn.random_effects.henderson import Henderson, prior_precisions
from fiddle_econml._utils.shards import Array, total

_TOLERANCE = 0.01  # of the solver


@dataclass
class ModelInfluence:
    """How some estimates depend on the outcomes through an outcome model."""

    weights: Array  # (rows, estimates): the further weight of each outcome
    shrinkage_covariance: Array  # (estimates, estimates): from the effects that the model shrinks
    correction: Array  # (estimates,): how far the first correction moved each
    correction_weights: Array  # (rows, estimates): the part of the weights that is that correction's
    doubtful_correction: Array  # (estimates,): the part of its move that hints at further bias

    def __add__(self, other: ModelInfluence) -> ModelInfluence:
        """The estimates are sums over the models of separate folds, so all of their parts add."""
        return ModelInfluence(
            *(a + b for a, b in zip(vars(self).values(), vars(other).values(), strict=True))
        )


@dataclass
class Smoother:
    equations: Henderson
    variances: Array  # D, in units of the noise
    noise: float
    target: Target
    arms: Array  # (rows, arms) indicators
    output: Array  # (rows, arms) linear predictors
    network: Array  # the small network's part of them
    unit: float = 1.0  # the outcome's standard deviation
    likelihood: Likelihood = field(default_factory=Gaussian)
    dose_map: Array = field(default_factory=lambda: np.empty((0, 0)))  # takes the doses to the last columns
    correction: Array | float = 0.0  # how far the first correction moved each coefficient
    doubtful: float = 1.0  # the fraction of that move which hints at further bias
    uncorrected_variances: Array | None = None  # D with none for that correction, if there is one
    of_walks: slice = field(default_factory=lambda: slice(0))  # the coefficients of the walks

    @property
    def is_fitted_to(self) -> Array:
        """Marks the rows that this model has read."""
        return self.target.weight > 0

    def residuals(self, values: Array) -> Array:
        """Return (I - H) values: what the fit would leave of each column, were it the outcome."""
        slopes = in_received_arm(self.likelihood.slopes(self.output), self.arms)[:, None]
        residuals = slopes * self.equations.solve(values / slopes, self.variances, _TOLERANCE).residuals
        residuals[~self.is_fitted_to] = 0
        return residuals

    def gains_from(self, predictions: list[Array], dose_residuals: Array) -> list[Array]:
        """Return how the (rows, arms) fit would change with each prediction in the small network's place.

        For an offset f, the fit is f + H (y - f), so another offset changes it by (I - H) times their
        difference. The score's prediction takes the expected doses, so the fit to the (rows, doses) residuals
        is put back.
        """
        slopes = self.likelihood.slopes(self.output)
        differences = [self.likelihood.moved_to(each, self.output) - self.network for each in predictions]
        responses = np.column_stack([in_received_arm(difference, self.arms) for difference in differences])
        coefficients = self.equations.solve(responses, self.variances, _TOLERANCE).coefficients
        through_doses = dose_residuals @ self.dose_map @ coefficients[self._of_doses]
        differences = [d + part[:, None] for d, part in zip(differences, through_doses.T, strict=True)]
        return [
            slopes * (difference - self.equations.predict_in_arms(b))
            for difference, b in zip(differences, coefficients.T, strict=True)
        ]

    def influence_on(self, form: LinearForm, held_out: bool = False) -> ModelInfluence:
        """Follow estimates that are linear in the model's predictions back to the outcomes.

        An estimate moves with the coefficients by some gradient q. Since theta = S C'Wy, the outcomes get the
        further weights W C S q. And since the fit leaves S D^-1 of the true coefficients out, which have the
        variance noise D, the estimate has the further variance noise q'S D^-1 S q.

        The residuals of `held_out` rows already hold that error, except for the walks', which matters where
        an arm has no rows.
        """
        equations = self.equations
        slopes = self.likelihood.slopes(self.output).astype(np.float32)
        gradient = self._gradient(form, slopes)
        no_response = np.zeros_like(form.balancing)
        received_slopes = in_received_arm(slopes, self.arms)[:, None]

        # With no response, the solution is S q and its weighted residuals are -W C S q.
        solution = equations.solve(no_response, self.variances, _TOLERANCE, right_side=gradient)
        weights = -solution.scores / received_slopes
        counted = self.of_walks if held_out else slice(None)
        shrunk = solution.coefficients[counted]
        shrinkage = shrunk.T * prior_precisions(self.variances[counted]) @ shrunk

        correction_weights = np.zeros_like(weights)
        if self.uncorrected_variances is not None:
            uncorrected = equations.solve(
                no_response,
                self.uncorrected_variances,
                _TOLERANCE,
                start=solution.coefficients,
                right_side=gradient,
            )
            correction_weights = weights + uncorrected.scores / received_slopes
        correction = self.unit * np.sum(gradient.T * self.correction, axis=1)
        return ModelInfluence(
            weights=weights,
            shrinkage_covariance=self.unit**2 * self.noise * shrinkage,
            correction=correction,
            correction_weights=correction_weights,
            doubtful_correction=self.doubtful * correction,
        )

    def _gradient(self, form: LinearForm, slopes: Array) -> Array:
        """Return the (coefficients, estimates) derivatives of the estimates."""
        contrasts = form.contrasts.astype(np.float32)
        balancing = form.balancing
        # Each row's prediction in each arm enters its effect, and in the arm received also its residual.
        by_prediction = form.averaging[:, None] * contrasts - self.arms[:, :, None] * balancing[:, None]
        by_prediction *= slopes[:, :, None]  # (rows, arms, estimates)
        of_fixed = self.equations.fixed.rmatvec_in_arms(by_prediction)
        of_features = self.equations.features.rmatvec(by_prediction.sum(axis=1).T).T
        gradient = total(np.vstack([of_fixed, of_features]))
        # The score's prediction takes the expected doses, and not the row's own.
        by_slope = form.of_doses * total(form.averaging.sum(axis=0, dtype=float))
        gradient[self._of_doses] += self.dose_map.T @ by_slope
        return gradient

    @property
    def _of_doses(self) -> slice:
        return slice(self.equations.n_fixed - len(self.dose_map), self.equations.n_fixed)
