"""The best linear predictor of the effect."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fiddle_econml._aipw.scores import Scores
from fiddle_econml._aipw.variance import sandwich
from fiddle_econml._base.matrix import column_moments
from fiddle_econml._base.shards import Array, row_count, totals, weighted_mean
from fiddle_econml._base.warning import warn
from fiddle_econml._stored import stored


@stored
@dataclass
class Fingerprint:
    """Recognises the fitted rows of X, in any order, without keeping them."""

    n_rows: int
    center: Array
    inverse_scale: Array

    @classmethod
    def of(cls, X: Array) -> Fingerprint:
        return cls(row_count(X), *column_moments(X))

    def matches(self, X: Array) -> bool:
        if len(X) != self.n_rows:
            return False
        center, inverse_scale = column_moments(X)
        same_center = np.allclose((center - self.center) * self.inverse_scale, 0, atol=1e-6)
        return same_center and np.allclose(inverse_scale, self.inverse_scale, rtol=1e-6, atol=0)


@stored
@dataclass
class LinearEffects:
    """The best linear predictor of each arm's effect, with a sandwich covariance."""

    fitted: Fingerprint
    coefficients: Array  # (arms - 1, 1 + columns), for standardised columns
    covariance: Array  # (arms - 1, 1 + columns, arms - 1, 1 + columns)
    bread: Array
    dof: float

    def predict(self, X: Array) -> Array:
        return self.basis(X) @ self.coefficients.T

    def basis(self, X: Array) -> Array:
        return _basis(X, self.fitted)

    def check_support(self, basis: Array) -> None:
        thin = np.count_nonzero(np.einsum("ij,ij->i", basis @ self.bread, basis) > 0.2)
        if thin:
            warn(f"{thin} rows of X resemble fewer than five fitted rows, so their intervals are unreliable.")

    def in_own_units(self) -> tuple[Array, Array]:
        """Each arm's intercept and slopes in X's own units, with their covariance."""
        rows = np.diag(np.append(1.0, self.fitted.inverse_scale))
        rows[0, 1:] = -self.fitted.center * self.fitted.inverse_scale
        return self.coefficients @ rows.T, np.einsum(
            "ij,ajbk,lk->aibl", rows, self.covariance, rows, optimize=True
        )


def least_squares(X: Array, scores: Scores, fingerprint: Fingerprint) -> LinearEffects:
    """Solve E[x (N - D x'b)] = 0. For arms that is EconML's LinearDRLearner, and for a dose its LinearDML."""
    basis, rows, share = _basis(X, fingerprint), scores.rows, scores.share[:, None]
    weighted = basis * rows.weight[:, None]
    moment, right = totals(weighted.T @ (share * basis), weighted.T @ scores.effects)
    bread = np.linalg.pinv(moment, rcond=1e-11, hermitian=True)
    coefficients = (bread @ right).T
    residuals = scores.effects - share * (basis @ coefficients.T)
    influence = (residuals[:, :, None] * (weighted @ bread)[:, None, :]).reshape(len(X), -1)
    covariance, dof = sandwich(influence, rows, round(np.trace(bread @ moment)))
    per_row = bread * weighted_mean(scores.share, rows.weight)  # so that it measures leverage in rows
    return LinearEffects(fingerprint, coefficients, covariance.reshape(coefficients.shape * 2), per_row, dof)


def linear_predictions(X: Array, scores: Scores, fingerprint: Fingerprint) -> Array:
    """The same fit's predictions for all rows, with a light ridge so that it serves on few of them."""
    basis = _basis(X, fingerprint)
    weighted = basis * scores.rows.weight[:, None]
    moment, right, n = totals(
        weighted.T @ (scores.share[:, None] * basis),
        weighted.T @ scores.effects,
        np.count_nonzero(scores.rows.weight),
    )
    ridge = np.diag(np.append(0.0, np.full(X.shape[1], moment[0, 0] * X.shape[1] / max(n, 1))))
    return basis @ np.linalg.lstsq(moment + ridge, right, rcond=None)[0]


def _basis(X: Array, fitted: Fingerprint) -> Array:
    return np.column_stack([np.ones(len(X)), (X - fitted.center) * fitted.inverse_scale])
