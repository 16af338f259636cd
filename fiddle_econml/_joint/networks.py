"""FAST-NN nuisances for one study, sharing the projection wherever their settings allow."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fiddle_econml._aipw.per_row import PerRow
from fiddle_econml._aipw.scores import Key
from fiddle_econml._base.shards import Array, total
from fiddle_econml._base.threads import one_pool
from fiddle_econml._data.rows import Rows
from fiddle_econml._fastnn.calibration import LEAST_CHANCE
from fiddle_econml._fastnn.deep import DeepFit, can_learn, fit_deep
from fiddle_econml._fastnn.design import Design, Target
from fiddle_econml._fastnn.estimators import FASTNN
from fiddle_econml._fastnn.model import Settings
from fiddle_econml._fastnn.predictor import Predictor, fit_predictor, make_design, make_target
from fiddle_econml._joint.bias import allow_for_bias
from fiddle_econml._joint.joint import Fit, first_slope, fit_jointly, guides
from fiddle_econml._joint.smoother import Smoother
from fiddle_econml._joint.thin import Thin, look_for_thin, may_be_thin
from fiddle_econml._joint.undersmoothing import undersmooth
from fiddle_econml._joint.widening import Widening, widen
from fiddle_econml._stored import stored

SHARED_SETTINGS = ("solver", "n_factors", "n_pretrain", "truncation")
"""Two FAST-NNs share a design, and can be fitted together, only if these agree."""

_Problem = tuple[Array, Array, Array | None, int]  # values, weights, clusters and the number of classes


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
    """Fits any of the nuisances, or all. Each method also returns the training rows' predictions."""

    def __init__(
        self, X: Array, rows: Rows, n_arms: int, outcome_classes: int, categories: list[Array]
    ) -> None:
        self._X, self._rows, self._n_arms, self._classes = X, rows, n_arms, outcome_classes
        self._categories = categories
        self.thin: Thin | None = None
        self._smoothers: Callable[[], list[Smoother]] = list  # of the outcome's models, made when asked for
        self._deep: Callable[[], DeepFit] | None = None
        self.slope = 0.0  # times the expected dose, it completes the outcome's prediction
        self._observation: tuple[Predictor, Array] | None = None
        self._designs: dict[tuple[object, ...], Design] = {}
        self.unspent = np.ones(X.shape[0], dtype=bool)  # false for pretraining rows

    @one_pool()
    def outcome(self, model: FASTNN, per_arm: bool) -> tuple[OutcomeNetworks, Array]:
        settings, rows = model._settings("outcome"), self._rows.seen
        design = self._design(settings, with_arms=not per_arm)
        masks = [rows.t == arm for arm in range(self._n_arms)] if per_arm else [True]
        fits = [
            fit_predictor(
                design, rows.y, rows.weight * self.unspent * mask, rows.clusters, self._classes, settings
            )
            for mask in masks
        ]
        self._smoothers = lambda: [
            replace(
                Smoother.of(fit.refit),
                unit=fit.predictor.scale,
                codes=slice(k, k + 1) if per_arm else slice(None),
            )
            for k, fit in enumerate(fits)
            if fit.refit
        ]
        return OutcomeNetworks([fit[0] for fit in fits]), np.hstack([fit[1][:, :, -1] for fit in fits])

    @one_pool()
    def propensity(self, model: FASTNN) -> tuple[PropensityNetwork, Array]:
        settings = model._settings("propensity")
        predictor, fitted, _ = fit_predictor(
            self._design(settings, with_arms=False), *self._treatment, settings
        )
        return PropensityNetwork([predictor], None), fitted[:, 0]

    @one_pool()
    def observation(self, model: FASTNN) -> tuple[Predictor | None, Array]:
        """The model of being observed, given covariates and arm; and each row's chance in its own arm."""
        if self._observation is None and (problem := self._observed):
            settings = model._settings("observation")
            self._observation = fit_predictor(self._design(settings, with_arms=True), *problem, settings)[:2]
        if self._observation is None:
            return None, np.ones(len(self.unspent))
        predictor, fitted = self._observation
        return predictor, fitted[np.arange(len(fitted)), self._rows.t, 1]

    @one_pool()
    def both(
        self, regression: FASTNN, propensity: FASTNN, per_arm: bool
    ) -> tuple[tuple[OutcomeNetworks, Array], tuple[PropensityNetwork, Array]]:
        settings = regression._settings("outcome"), propensity._settings("propensity")
        if not fit_together(*settings, per_arm):
            apart = self.outcome(regression, per_arm), self.propensity(propensity)
            self.look_for_thin(regression, apart[0][0], allow=True)
            return apart
        design, dose = self._design(settings[0], with_arms=True), self._rows.dose
        (outcome, units), (treatment, own_units) = self._outcome(), make_target(*self._treatment)
        if dose is not None:
            self.slope = first_slope(design, outcome, treatment, settings[0]) * units[1] / own_units[1]
            outcome, units = self._outcome(less=self.slope * (dose - own_units[0]))
        observed = make_target(*problem)[0] if (problem := self._observed) else None
        fits = fit_jointly(self._X, self._categories, design, outcome, treatment, observed, settings)

        def predictor(fit: Fit, center: float = 0.0, scale: float = 1.0) -> Predictor:
            return Predictor(design.projection, fit.model, center, scale, fit.background)

        self.thin, self.slope = fits.thin, self.slope + fits.slope * units[1] / own_units[1]
        dose_unit = None if dose is None else own_units[1]
        self._smoothers = lambda: [replace(fits.smoother, unit=units[1], dose_unit=dose_unit)]
        if fits.outcome.background and can_learn(design, settings[0]):
            self._deep = partial(fit_deep, self._X, design, outcome, settings[0])
        if fits.observation:
            self._observation = predictor(fits.observation), fits.observation.fitted
        units = units[0] - self.slope * own_units[0], units[1]
        mu, pi = predictor(fits.outcome, *units), predictor(fits.treatment, *own_units)
        return (
            (OutcomeNetworks([mu]), mu.in_own_units(fits.outcome.fitted[:, :, -1])),
            (
                PropensityNetwork([pi], None if pi.background else units),
                pi.in_own_units(fits.treatment.fitted[:, 0]),
            ),
        )

    @one_pool()
    def finish(self, kept: PerRow, seed: int) -> dict[Key, Widening]:
        """For fitted rows that are scored too: undersmooth `kept.outcomes`, and say how far to widen each interval."""
        smoothers, deep = self._smoothers(), None
        if not smoothers:
            return {}
        if self._deep:
            deep = undersmooth(kept, smoothers[0], self._deep())
            kept.outcomes = kept.outcomes + deep.shift
            if self._classes:
                kept.outcomes = kept.outcomes.clip(LEAST_CHANCE, 1 - LEAST_CHANCE)
        widenings = widen(kept, smoothers, seed)
        if self.thin and self.thin.corrected:
            self.thin = allow_for_bias(widenings, deep)
        return widenings

    @one_pool()
    def look_for_thin(self, model: FASTNN, outcome: OutcomeNetworks, allow: bool = False) -> None:
        """Nuisances that were fitted apart get no correction, but the same measure of what they leave."""
        settings = model._settings("outcome")
        design, target = self._design(settings, with_arms=True), self._outcome()[0]
        if settings.solver != "dense" and may_be_thin(design, target):
            treatment = make_target(*self._treatment)[0]
            terms = [term for predictor in outcome.predictors for term in predictor.model.base[0].terms]
            evidence = look_for_thin(design, target, treatment, terms, None, settings.seed)
            self.thin = Thin(False, 0.0, evidence.bias, evidence.seen * allow)

    def _outcome(self, less: Array | float = 0.0) -> tuple[Target, tuple[float, float]]:
        rows = self._rows.seen
        return make_target(rows.y - less, rows.weight * self.unspent, rows.clusters, self._classes)

    @property
    def _treatment(self) -> _Problem:
        rows = self._rows
        values, n_classes = (rows.t, self._n_arms) if rows.dose is None else (rows.dose, 0)
        return values, rows.weight * self.unspent, rows.clusters, n_classes

    @property
    def _observed(self) -> _Problem | None:
        rows, weight = self._rows, self._rows.weight * self.unspent
        if rows.observed is None or not total(weight @ ~rows.observed):
            return None
        return rows.observed.astype(np.int64), weight, rows.clusters, 2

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
