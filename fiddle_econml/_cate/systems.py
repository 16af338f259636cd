"""Final models for the effects of several doses, of a curve, or of an instrumented treatment."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh

from fiddle_econml._aipw.equations import Equations
from fiddle_econml._aipw.scores import ratio_of_means
from fiddle_econml._aipw.variance import sandwich
from fiddle_econml._cate.linear import Fingerprint, LinearEffects, independent_basis
from fiddle_econml._cate.networks import FlexibleEffects, SelectedEffects
from fiddle_econml._cate.supplied import RegressorEffects
from fiddle_econml._stored import stored
from fiddle_econml._utils.shards import Array, agreed, total, totals, weighted_mean

_COLLINEAR = 1e-11


@stored
@dataclass
class MixedEffects:
    """A model of uncorrelated mixtures of the effects.

    A curve's coefficients are nearly collinear. Models that each shrank one would no longer add up to it.
    """

    model: SelectedEffects | FlexibleEffects | RegressorEffects
    unmixing: Array  # (mixtures, effects)

    @property
    def fitted(self) -> Fingerprint:
        return self.model.fitted

    @property
    def refusal(self) -> str:
        return self.model.refusal

    def predict(self, X: Array) -> Array:
        return self.model.predict(X) @ self.unmixing


def solve_system(X: Array, equations: Equations, fingerprint: Fingerprint, order: Array) -> LinearEffects:
    """Solve E[b(x) (N - D B b(x))] = 0 for the (effects, 1 + columns) coefficients B.

    A column that is collinear with those before it in `order` is dropped.
    """
    rows = equations.rows
    basis, redundant = independent_basis(X, rows, fingerprint, order)
    shape = equations.numerators.shape[1], basis.shape[1]

    def crossed(values: Array) -> Array:
        """Multiply each of the (rows, effects) `values` by each column of the basis."""
        return (values[:, :, None] * basis[:, None, :]).reshape(len(basis), -1)

    # Doses have units of their own, so the equations are scaled before they are inverted.
    moment, right = totals(
        crossed(equations.instruments).T * rows.weight @ crossed(equations.regressors),
        rows.weight @ crossed(equations.numerators),
    )
    spread = np.repeat(np.sqrt(np.abs(np.diag(moment)[:: shape[1]])), shape[1])
    scale = np.outer(spread, spread)
    bread = np.linalg.pinv(moment / scale, rcond=_COLLINEAR) / scale
    coefficients = (bread @ right).reshape(shape)
    residuals = equations.residuals(basis @ coefficients.T)
    influence = (crossed(residuals) * rows.weight[:, None] @ bread.T).reshape(-1, *shape)

    if (average := equations.average) is not None:
        # The intercepts bring the mean over the rows to the average effects.
        mean, influence_on_mean = ratio_of_means(average.effects, average.denominator, average.rows)
        center = weighted_mean(basis[:, 1:], rows.weight)
        coefficients[:, 0] = mean - coefficients[:, 1:] @ center
        influence[:, :, 0] = influence_on_mean - influence[:, :, 1:] @ center
    if equations.directions is not None:
        influence = np.einsum("ab,ibj->iaj", equations.directions.widening, influence)

    n_parameters = shape[0] * (shape[1] - len(redundant))
    covariance, dof = sandwich(influence.reshape(len(basis), -1), rows, n_parameters)
    per_row = np.linalg.pinv(total(basis.T * rows.weight @ basis), rcond=_COLLINEAR, hermitian=True)
    return LinearEffects(
        fingerprint, coefficients, covariance.reshape(*shape, *shape), per_row, dof, redundant
    )


def least_strength(basis: Array, equations: Equations) -> float:
    """Return the F statistic of the equations' strength, in the direction of the `basis` where it is least.

    An instrument that does not move some kind of row says nothing of the effect there.
    """
    rows = equations.rows
    strength = equations.strength
    weighted = basis.T * rows.weight
    of_strength, plain = totals(weighted * strength @ basis, weighted @ basis)
    used = np.flatnonzero(np.diag(plain))
    _, vectors = eigh(of_strength[np.ix_(used, used)], plain[np.ix_(used, used)])
    terms = strength * np.square(basis[:, used] @ agreed(vectors[:, 0]))
    mean = weighted_mean(terms, rows.weight)
    deviations = rows.weight * (terms - mean)
    [[variance]], _ = sandwich(deviations[:, None] / total(rows.weight.sum()), rows)
    return float(max(mean, 0) ** 2 / variance) if variance else np.inf
