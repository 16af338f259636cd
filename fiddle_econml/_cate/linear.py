"""The best linear predictor of the effect."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fiddle_econml._aipw.scores import Scores
from fiddle_econml._data.rows import Rows
from fiddle_econml._stored import stored
from fiddle_econml._utils.matrix import column_moments, independent_columns
from fiddle_econml._utils.shards import Array, row_count, total, totals, weighted_mean
from fiddle_econml._utils.warning import warn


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
    redundant: Array | None = None  # columns that earlier ones determine, and whose coefficients are zero

    def predict(self, X: Array) -> Array:
        return self.basis(X) @ self.coefficients.T

    def redundant_in(self, names: list[str]) -> list[str]:
        return [] if self.redundant is None else [names[j] for j in self.redundant]

    def basis(self, X: Array) -> Array:
        return _basis(X, self.fitted)

    def check_support(self, basis: Array) -> None:
        n_isolated = np.count_nonzero(np.einsum("ij,ij->i", basis @ self.bread, basis) > 0.2)
        if n_isolated:
            warn(
                f"{n_isolated} rows of X resemble fewer than five fitted rows, "
                "so their intervals are unreliable."
            )

    def in_original_units(self) -> tuple[Array, Array]:
        """Each arm's intercept and slopes in X's own units, with their covariance."""
        rows = np.diag(np.append(1.0, self.fitted.inverse_scale))
        rows[0, 1:] = -self.fitted.center * self.fitted.inverse_scale
        return self.coefficients @ rows.T, np.einsum(
            "ij,ajbk,lk->aibl", rows, self.covariance, rows, optimize=True
        )


def least_squares(X: Array, scores: Scores, fingerprint: Fingerprint, order: Array) -> LinearEffects:
    """Solve E[x (N - D x'b)] = 0. For arms that is EconML's LinearDRLearner, and for a dose its LinearDML.

    A column that is collinear with those before it in `order` is dropped.
    """
    rows = scores.rows
    basis, redundant = independent_basis(X, rows, fingerprint, order)
    denominator = scores.denominator[:, None]
    moment, right = _normal_equations(basis, scores)
    bread = np.linalg.pinv(moment, rcond=1e-11, hermitian=True)
    bread[1 + redundant] = bread[:, 1 + redundant] = 0
    coefficients = (bread @ right).T
    residuals = scores.effects - denominator * (basis @ coefficients.T)
    influence = residuals[:, :, None] * (basis * rows.weight[:, None] @ bread)[:, None, :]
    # The effects are against the control, which so has no influence of its own.
    by_arm = np.pad(influence, [(0, 0), (1, 0), (0, 0)])
    covariance, dof = scores.covariance(by_arm, n_parameters=round(np.trace(bread @ moment)))
    covariance = covariance[1:, :, 1:]
    per_row = bread * weighted_mean(scores.denominator, rows.weight)  # so that it measures leverage in rows
    return LinearEffects(fingerprint, coefficients, covariance, per_row, dof, redundant)


def independent_basis(X: Array, rows: Rows, fingerprint: Fingerprint, order: Array) -> tuple[Array, Array]:
    """Return one and the standardised columns, with zeros for the redundant ones; and their positions."""
    basis = _basis(X, fingerprint)
    redundant = np.setdiff1d(order, order[independent_columns(X[rows.weight > 0][:, order])])
    basis[:, 1 + redundant] = 0
    return basis, redundant


def linear_predictions(X: Array, scores: Scores, fingerprint: Fingerprint) -> Array:
    """The same fit's predictions for all rows, with a light ridge so that it serves on few of them."""
    basis = _basis(X, fingerprint)
    n = total(np.count_nonzero(scores.rows.weight))
    moment, right = _normal_equations(basis, scores)
    ridge = np.diag(np.append(0.0, np.full(X.shape[1], moment[0, 0] * X.shape[1] / max(n, 1))))
    return basis @ np.linalg.lstsq(moment + ridge, right, rcond=None)[0]


def _normal_equations(basis: Array, scores: Scores) -> list[Array]:
    weighted = basis.T * scores.rows.weight
    return totals(weighted * scores.denominator @ basis, weighted @ scores.effects)


def _basis(X: Array, fitted: Fingerprint) -> Array:
    return np.column_stack([np.ones(len(X)), (X - fitted.center) * fitted.inverse_scale])
