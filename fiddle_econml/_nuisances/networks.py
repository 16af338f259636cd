"""FAST-NN nuisances for one study, sharing the projection wherever their settings allow."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from fiddle_econml._base.shards import Array
from fiddle_econml._data.inputs import Rows
from fiddle_econml._fastnn.design import Design
from fiddle_econml._fastnn.estimators import FASTNN
from fiddle_econml._fastnn.model import Settings
from fiddle_econml._fastnn.predictor import Predictor, fit_predictor, make_design, make_target
from fiddle_econml._nuisances.joint import fit_jointly, guides
from fiddle_econml._nuisances.thin import Thin, look_for_thin, may_be_thin
from fiddle_econml._stored import stored

SHARED_SETTINGS = ("solver", "n_factors", "n_pretrain", "truncation")
"""Two FAST-NNs share a design, and can be fitted together, only if these agree."""


@stored
@dataclass
class OutcomeNetworks:
    predictors: list[Predictor]  # one with an output for each arm, or one for each arm

    def predict(self, X: Array, shift: Array | None = None) -> Array:
        return np.hstack([predictor.predict(X, shift=shift)[:, :, -1] for predictor in self.predictors])


@stored
@dataclass
class PropensityNetwork:
    predictors: list[Predictor]  # just one
    guide_units: tuple[float, float] | None  # if it reads the outcome predictions: their units

    def predict(self, X: Array, outcomes: Array, shift: Array | None = None) -> Array:
        if self.guide_units is None:
            return self.predictors[0].predict(X, shift=shift)[:, 0]
        center, scale = self.guide_units
        return self.predictors[0].predict(X, guides((outcomes - center) / (scale or 1)), shift)[:, 0]


class NetworkFitter:
    """Fits either nuisance, or both. Each method also returns the training rows' predictions."""

    def __init__(
        self, X: Array, rows: Rows, n_arms: int, outcome_classes: int, categories: list[Array]
    ) -> None:
        self._X, self._rows, self._n_arms, self._classes = X, rows, n_arms, outcome_classes
        self._categories = categories
        self.thin: Thin | None = None
        self._designs: dict[tuple[object, ...], Design] = {}
        self.unspent = np.ones(X.shape[0], dtype=bool)  # false for pretraining rows

    def outcome(self, model: FASTNN, per_arm: bool) -> tuple[OutcomeNetworks, Array]:
        settings, rows = model._settings("outcome"), self._rows
        design = self._design(settings, with_arms=not per_arm)
        masks = [rows.t == arm for arm in range(self._n_arms)] if per_arm else [True]
        fits = [
            fit_predictor(design, rows.y, self._weight * mask, rows.clusters, self._classes, settings)
            for mask in masks
        ]
        return OutcomeNetworks([fit[0] for fit in fits]), np.hstack([fit[1][:, :, -1] for fit in fits])

    def propensity(self, model: FASTNN) -> tuple[PropensityNetwork, Array]:
        settings, rows = model._settings("propensity"), self._rows
        design = self._design(settings, with_arms=False)
        predictor, fitted = fit_predictor(design, rows.t, self._weight, rows.clusters, self._n_arms, settings)
        return PropensityNetwork([predictor], None), fitted[:, 0]

    def both(
        self, regression: FASTNN, propensity: FASTNN, per_arm: bool
    ) -> tuple[tuple[OutcomeNetworks, Array], tuple[PropensityNetwork, Array]]:
        settings = regression._settings("outcome"), propensity._settings("propensity")
        if not fit_together(*settings, per_arm):
            fits = self.outcome(regression, per_arm), self.propensity(propensity)
            self.look_for_thin(regression, fits[0][0])
            return fits
        design, rows = self._design(settings[0], with_arms=True), self._rows
        outcome, units = make_target(rows.y, self._weight, rows.clusters, self._classes)
        treatment, _ = make_target(rows.t, self._weight, rows.clusters, self._n_arms)
        mu, pi, self.thin = fit_jointly(self._X, self._categories, design, outcome, treatment, settings)
        predictor = Predictor(design.projection, mu.model, *units, mu.background)
        chances = Predictor(design.projection, pi.model, 0.0, 1.0, pi.background)
        return (
            (OutcomeNetworks([predictor]), predictor.in_own_units(mu.fitted[:, :, -1])),
            (PropensityNetwork([chances], None if pi.background else units), pi.fitted[:, 0]),
        )

    def look_for_thin(self, model: FASTNN, outcome: OutcomeNetworks) -> None:
        """Nuisances that were fitted apart get no correction, but the same measure of what they leave."""
        settings, rows = model._settings("outcome"), self._rows
        design = self._design(settings, with_arms=True)
        target = make_target(rows.y, self._weight, rows.clusters, self._classes)[0]
        if settings.solver != "dense" and may_be_thin(design, target):
            treatment = make_target(rows.t, self._weight, rows.clusters, self._n_arms)[0]
            terms = [term for predictor in outcome.predictors for term in predictor.model.base[0].terms]
            self.thin = Thin(
                False, 0.0, look_for_thin(design, target, treatment, terms, None, settings.seed).bias
            )

    @property
    def _weight(self) -> Array:
        return self._rows.weight * self.unspent

    def _design(self, settings: Settings, with_arms: bool) -> Design:
        if _key(settings) not in self._designs:
            self._designs[_key(settings)], unspent = make_design(self._X, settings)
            self.unspent &= unspent
        design = self._designs[_key(settings)]
        return (
            replace(design, arms=np.eye(self._n_arms, dtype=np.float32)[self._rows.t])
            if with_arms
            else design
        )


def fit_together(regression: Settings, propensity: Settings, per_arm: bool) -> bool:
    return not per_arm and _key(regression) == _key(propensity) and regression.solver != "dense"


def _key(settings: Settings) -> tuple[object, ...]:
    """Settings that agree here can share a design."""
    pretraining = settings.n_pretrain and (settings.n_pretrain, settings.seed)
    return settings.solver, settings.n_factors, pretraining, settings.truncation
