"""FAST-NN nuisances for one study, sharing the projection wherever their settings allow."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from fiddle_econml._aipw.per_row import PerRow
from fiddle_econml._aipw.scores import Key
from fiddle_econml._base.matrix import Covariates, compact
from fiddle_econml._base.progress import stage
from fiddle_econml._base.settings import one_pool
from fiddle_econml._base.shards import Array, total, weighted_mean
from fiddle_econml._data.inputs import Inputs
from fiddle_econml._fastnn.background.features import Features
from fiddle_econml._fastnn.calibration import LEAST_CHANCE
from fiddle_econml._fastnn.deep import DeepFit, can_learn, fit_deep
from fiddle_econml._fastnn.design import Design, Target
from fiddle_econml._fastnn.estimators import FASTNN
from fiddle_econml._fastnn.layout import Layout
from fiddle_econml._fastnn.model import Settings
from fiddle_econml._fastnn.predictor import Predictor, fit_predictor, make_design, make_target
from fiddle_econml._joint.bias import allow_for_bias
from fiddle_econml._joint.joint import Fit, first_slopes, fit_jointly
from fiddle_econml._joint.predictors import OutcomeNetworks, PropensityNetwork
from fiddle_econml._joint.smoother import Smoother
from fiddle_econml._joint.thin import Thin, look_for_thin, may_be_thin
from fiddle_econml._joint.undersmoothing import undersmooth
from fiddle_econml._joint.widening import Widening, widen

SHARED_SETTINGS = ("solver", "n_factors", "n_pretrain", "truncation")
"""Two FAST-NNs share a design, and can be fitted together, only if these agree."""

_Problem = tuple[Array, Array, Array | None, int]  # values, weights, clusters and the number of classes


class NetworkFitter:
    """Fits any of the nuisances, or all. Each method also returns the training rows' predictions."""

    def __init__(self, inputs: Inputs, outcome_classes: int) -> None:
        self._inputs, self._rows, self._classes = inputs, inputs.rows, outcome_classes
        self._n_arms = len(inputs.schema.arms)
        self._made = {} if inputs.shared is None else inputs.shared
        self._smoothers: Callable[[], list[Smoother]] = list  # of the outcome's models, made when asked for
        self._deep: Callable[[], DeepFit] | None = None
        self._observation: tuple[Predictor, Array] | None = None
        self.thin: Thin | None = None
        self.slopes: Any = 0.0  # times the expected doses, they complete the outcome's prediction
        self.unspent = np.ones(len(inputs.rows.y), dtype=bool)  # false for pretraining rows

    @one_pool()
    def outcome(self, model: FASTNN, per_arm: bool) -> tuple[OutcomeNetworks, Array]:
        stage("modelling the outcome")
        settings, rows = model._settings("outcome"), self._rows.seen
        design, weight = self.design(settings, with_arms=not per_arm), rows.weight * self.unspent
        parts = [slice(k, k + 1) for k in range(self._n_arms)] if per_arm else [slice(None)]
        masks = [np.isin(rows.t, range(self._n_arms)[part]) for part in parts]
        fits = [
            fit_predictor(design, rows.y, weight * m, rows.clusters, self._classes, settings) for m in masks
        ]
        self._smoothers = lambda: [
            replace(Smoother.of(fit.refit), unit=fit.predictor.scale, codes=part)
            for fit, part in zip(fits, parts, strict=True)
            if fit.refit
        ]
        return OutcomeNetworks([fit.predictor for fit in fits]), np.hstack(
            [fit.fitted[:, :, -1] for fit in fits]
        )

    @one_pool()
    def propensity(self, model: FASTNN) -> tuple[PropensityNetwork, Array]:
        stage("modelling the treatment")
        settings = model._settings("propensity")
        design = self.design(settings, with_arms=False)
        fits = [fit_predictor(design, *problem, settings) for problem in self._treatments()]
        return PropensityNetwork([fit.predictor for fit in fits], None), np.hstack(
            [fit.fitted[:, 0] for fit in fits]
        )

    @one_pool()
    def observation(self, model: FASTNN) -> tuple[Predictor | None, Array]:
        """The model of being observed, given covariates and arm; and each row's chance in its own arm."""
        if self._observation is None and (problem := self._observed):
            settings = model._settings("observation")
            self._observation = fit_predictor(self.design(settings, with_arms=True), *problem, settings)[:2]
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
        layout = None
        if all(own.background for own in settings):
            layout = Layout.of(self._inputs.schema, self._inputs.covariates)
        design = self.design(settings[0], with_arms=True, layout=layout)
        doses, mixing, slopes = self._first_look_at_doses(design, settings[0])
        mean_doses = weighted_mean(doses, self._rows.weight)
        outcome, (center, scale) = self._outcome(less=(doses - mean_doses) @ slopes)
        treatments, units = zip(*(make_target(*problem) for problem in self._treatments(mixing)), strict=True)
        observed = make_target(*problem)[0] if (problem := self._observed) else None
        features = partial(self._features, design, treatments[0].weight, settings[0], layout)
        has_levels = bool(self._inputs.schema.large_categories)
        fits = fit_jointly(
            design, features, has_levels, layout is not None, outcome, list(treatments), observed, settings
        )

        def predictor(fit: Fit, center: float = 0.0, scale: float = 1.0) -> Predictor:
            return Predictor(
                design.projection,
                fit.model,
                center,
                scale,
                fit.background,
                layout=layout,
                block_columns=fit.block_columns,
            )

        self.thin, dose_map = fits.thin, None
        if mixing is not None:
            dose_map = mixing / [unit for _, unit in units]
            self.slopes = slopes + scale * dose_map @ fits.slopes
            center -= float(mean_doses @ self.slopes)
        self._smoothers = lambda: [replace(fits.smoother, unit=scale, dose_map=dose_map)]
        if fits.outcome.background and can_learn(design, settings[0], layout):
            left = replace(
                outcome,
                values=outcome.values
                - sum(b * d.values for b, d in zip(fits.slopes, treatments, strict=False)),
            )
            self._deep = partial(fit_deep, self._covariates, design, left, settings[0], layout=layout)
        if fits.observation:
            self._observation = predictor(fits.observation), fits.observation.fitted
        mu = predictor(fits.outcome, center, scale)
        models = [predictor(fit, *own) for fit, own in zip(fits.treatments, units, strict=True)]
        expected = np.hstack(
            [m.in_own_units(fit.fitted[:, 0]) for m, fit in zip(models, fits.treatments, strict=True)]
        )
        unmixing = None if mixing is None else np.linalg.inv(mixing)
        pi = PropensityNetwork(models, None, unmixing)
        return (
            (OutcomeNetworks([mu]), mu.in_own_units(fits.outcome.fitted[:, :, -1])),
            (pi, expected if unmixing is None else expected @ unmixing),
        )

    @one_pool()
    def finish(self, kept: PerRow, seed: int) -> dict[Key, Widening]:
        """Steps 7 and 8, for rows that are both fitted and scored. They move `kept.outcomes`."""
        smoothers, deep = self._smoothers(), None
        if not smoothers:
            return {}
        if self._deep:
            stage("training the deep network")
            deep = undersmooth(kept, smoothers[0], self._deep())
            kept.outcomes = kept.outcomes + deep.shift
            if self._classes:
                kept.outcomes = kept.outcomes.clip(LEAST_CHANCE, 1 - LEAST_CHANCE)
        stage("finding the standard errors")
        widenings = widen(kept, smoothers, seed)
        if self.thin and self.thin.corrected:
            self.thin = allow_for_bias(widenings, deep)
        return widenings

    @one_pool()
    def look_for_thin(self, model: FASTNN, outcome: OutcomeNetworks, allow: bool = False) -> None:
        """Nuisances that were fitted apart get no correction, but the same measure of what they leave."""
        settings = model._settings("outcome")
        design, target = self.design(settings, with_arms=True), self._outcome()[0]
        if settings.solver != "dense" and may_be_thin(design, target):
            treatments = [make_target(*problem)[0] for problem in self._treatments()]
            terms = [term for predictor in outcome.predictors for term in predictor.model.base[0].terms]
            evidence = look_for_thin(design, target, treatments, terms, None, settings.seed)
            self.thin = Thin(False, 0.0, evidence.bias, evidence.seen * allow)

    def _first_look_at_doses(self, design: Design, settings: Settings) -> tuple[Array, Array | None, Array]:
        """Return the (rows, doses) doses, a matrix that decorrelates them, and rough slopes."""
        if self._rows.dose is None:
            return np.empty((len(design), 0)), None, np.empty(0)
        outcome, (_, scale) = self._outcome()
        targets, units = zip(*(make_target(*problem) for problem in self._treatments()), strict=True)
        slopes, mixing = first_slopes(design, outcome, list(targets), settings)
        scales = np.array([unit for _, unit in units])
        return self._rows.doses, mixing / scales[:, None] * scales, slopes * scale / scales

    def _outcome(self, less: Array | float = 0.0) -> tuple[Target, tuple[float, float]]:
        rows = self._rows.seen
        return make_target(rows.y - less, rows.weight * self.unspent, rows.clusters, self._classes)

    def _treatments(self, mixing: Array | None = None) -> list[_Problem]:
        rows, weight = self._rows, self._rows.weight * self.unspent
        if rows.dose is None:
            return [(rows.t, weight, rows.clusters, self._n_arms)]
        return [
            (dose, weight, rows.clusters, 0)
            for dose in (rows.doses if mixing is None else rows.doses @ mixing).T
        ]

    @property
    def _observed(self) -> _Problem | None:
        rows, weight = self._rows, self._rows.weight * self.unspent
        if rows.observed is None or not total(weight @ ~rows.observed):
            return None
        return rows.observed.astype(np.int64), weight, rows.clusters, 2

    def _once(self, key: object, make: Callable[[], Any]) -> Any:
        if key not in self._made:
            self._made[key] = make()
        return self._made[key]

    @property
    def _covariates(self) -> Covariates:
        return self._once("covariates", lambda: compact(self._inputs.covariates))

    def design(self, settings: Settings, with_arms: bool, layout: Layout | None = None) -> Design:
        key = _key(settings), layout is None
        stage("finding the factors" * (key not in self._made))
        X = self._inputs.covariates if settings.solver == "dense" else self._covariates
        design, unspent = self._once(key, lambda: make_design(layout.core_of(X) if layout else X, settings))
        self.unspent &= unspent
        return (
            replace(design, arms=np.eye(self._n_arms, dtype=np.float32)[self._rows.t])
            if with_arms
            else design
        )

    def _features(self, design: Design, weight: Array, settings: Settings, layout: Layout | None) -> Features:
        categories, seed = self._inputs.schema.large_categories, settings.seed
        return self._once(
            (_key(settings), "features", seed),
            lambda: Features.of(self._covariates, design, categories, weight, seed, layout),
        )


def fit_together(regression: Settings, propensity: Settings, per_arm: bool) -> bool:
    return not per_arm and _key(regression) == _key(propensity) and regression.solver != "dense"


def _key(settings: Settings) -> tuple[object, ...]:
    """Settings that agree here can share a design."""
    pretraining = settings.n_pretrain and (settings.n_pretrain, settings.seed)
    return settings.solver, settings.n_factors, pretraining, settings.truncation
