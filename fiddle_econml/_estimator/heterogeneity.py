"""How the effect varies with X, from a regression of the AIPW scores on X."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fiddle_econml._aipw.scores import count_clusters, sandwich
from fiddle_econml._base.matrix import column_moments
from fiddle_econml._base.shards import Array, row_count, total, weighted_mean
from fiddle_econml._base.warning import warn
from fiddle_econml._data.inputs import Rows
from fiddle_econml._fastnn.estimators import FASTNNRegressor
from fiddle_econml._fastnn.predictor import Predictor, fit_predictor, make_design
from fiddle_econml._stored import stored

_MAX_COEFFICIENTS = 600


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

    def original_basis(self) -> Array:
        """Rows that turn the coefficients into the intercept and slopes in X's own units."""
        rows = np.diag(np.append(1.0, self.fitted.inverse_scale))
        rows[0, 1:] = -self.fitted.center * self.fitted.inverse_scale
        return rows


@stored
@dataclass
class SelectedEffects:
    """A FAST-NN of each arm's effect, for when X is too wide for least squares."""

    fitted: Fingerprint
    predictors: list[Predictor]
    refusal: str  # why there are no intervals

    def predict(self, X: Array) -> Array:
        return np.column_stack([predictor.predict(X)[:, 0, 0] for predictor in self.predictors])


def fit_effects(X: Array, scores: Array, rows: Rows, seed: int) -> LinearEffects | SelectedEffects:
    """Regress each arm's scores, less the control's, on X."""
    effects, fingerprint = scores[:, 1:] - scores[:, :1], Fingerprint.of(X)
    units, noun = int(total(np.count_nonzero(rows.weight))), "rows"
    if rows.clusters is not None:
        units, noun = count_clusters(rows.weight, rows.clusters), "groups"
    limit = int(min(2 * np.sqrt(units), units / 5, _MAX_COEFFICIENTS / effects.shape[1])) - 1
    if X.shape[1] <= limit:
        return _least_squares(X, effects, rows, fingerprint)

    settings = FASTNNRegressor(random_state=seed, device="cpu")._settings("effect")
    design, predictors = make_design(X, settings)[0], []
    for effect in effects.T:
        predictor, fitted = fit_predictor(design, effect, rows.weight, rows.clusters, 0, settings)
        predictor.center += float(weighted_mean(effect - fitted[:, 0, 0], rows.weight))
        predictors.append(predictor)
    refusal = (
        f"No interval can be justified for effects that depend on X: it has {X.shape[1]} columns, and "
        f"{units} {noun} support least squares on at most {max(limit, 0)}, so effect(X) comes from a model "
        "chosen by the data. Pass a few effect modifiers as X and the rest as W, or use "
        "subgroup_effects. ate_interval() is unaffected."
    )
    return SelectedEffects(fingerprint, predictors, refusal)


def _basis(X: Array, fitted: Fingerprint) -> Array:
    return np.column_stack([np.ones(len(X)), (X - fitted.center) * fitted.inverse_scale])


def _least_squares(X: Array, effects: Array, rows: Rows, fingerprint: Fingerprint) -> LinearEffects:
    basis = _basis(X, fingerprint)
    weighted = basis * rows.weight[:, None]
    moment = total(weighted.T @ basis)
    bread = np.linalg.pinv(moment, rcond=1e-11, hermitian=True)
    coefficients = (bread @ total(weighted.T @ effects)).T
    residuals = effects - basis @ coefficients.T
    influence = (residuals[:, :, None] * (weighted @ bread)[:, None, :]).reshape(len(X), -1)
    covariance, dof = sandwich(influence, rows, round(np.trace(bread @ moment)))
    return LinearEffects(fingerprint, coefficients, covariance.reshape(coefficients.shape * 2), bread, dof)
