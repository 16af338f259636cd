"""Choose and fit the model of the effect, and predict held-out rows with its kind."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from fiddle_econml._aipw.equations import Equations
from fiddle_econml._aipw.predictions import NuisancePredictions
from fiddle_econml._aipw.ratio import WEAK
from fiddle_econml._aipw.scores import Key, Scores
from fiddle_econml._aipw.variance import count_clusters
from fiddle_econml._cate.blocks import BLOCKS, random_blocks
from fiddle_econml._cate.linear import (
    Fingerprint,
    LinearEffects,
    independent_basis,
    least_squares,
    linear_predictions,
)
from fiddle_econml._cate.networks import (
    FlexibleEffects,
    SelectedEffects,
    contrasts,
    fit_flexible,
    regress,
    second_opinions,
)
from fiddle_econml._cate.supplied import Featurizer, RegressorEffects
from fiddle_econml._cate.systems import MixedEffects, least_strength, solve_system
from fiddle_econml._data.inputs import Inputs
from fiddle_econml._data.parameters import Parameters
from fiddle_econml._data.schema import Schema
from fiddle_econml._joint_fit.designs import Designs
from fiddle_econml._joint_fit.predictors import OutcomeNetworks
from fiddle_econml._nuisances.recipe import Nuisances, seeded
from fiddle_econml._sklearn.estimators import FASTNNRegressor
from fiddle_econml._utils.caching import Cached
from fiddle_econml._utils.checks import listing
from fiddle_econml._utils.shards import Array, total, totals

Effects = LinearEffects | SelectedEffects | FlexibleEffects | RegressorEffects | MixedEffects

FINAL_MODEL_WARNING = "Among the effect's features"  # so begins each of the final model's warnings

_MAX_COEFFICIENTS = 600
_LEAST_STRENGTH = 0.2  # of the mean; so that rows which an instrument hardly moves do not get wild labels
_MOST_KEPT_COLUMNS = 200  # of the encoded X, for a policy

_Learner = Callable[[Array], Array]
"""Learns from a mask of rows, and predicts the effects of all rows."""


def check_modifiers(parameters: Parameters, schema: Schema) -> None:
    if schema.modifiers is None and (parameters.featurizer is not None or parameters.model_final != "auto"):
        raise ValueError(
            "model_final and featurizer model how the effect varies with X. Pass X, or leave them out."
        )


def fit_effects(
    parameters: Parameters,
    inputs: Inputs,
    predictions: NuisancePredictions,
    equations: Equations | None,
    models: list[Nuisances],
    seed: int,
) -> tuple[Effects | None, Featurizer | None]:
    """Fit the final model, to the `equations` if there are any, and otherwise to the scores.

    It also fills in what the `predictions` keep of X and its effects, and may add to the notes.
    """
    X = inputs.modifiers
    encoder = inputs.schema.modifiers
    choice = parameters.model_final
    featurizer = None
    if X is None or encoder is None:
        return None, None
    if X.shape[1] <= _MOST_KEPT_COLUMNS and predictions.n_arms > 1 and equations is None:
        predictions.modifiers = X.copy()
    names = encoder.outputs
    if parameters.featurizer is not None:
        featurizer, X = Featurizer.fit(seeded(parameters.featurizer, seed), X, names)
        names = featurizer.outputs
    fitter = _Fitter(X, inputs, predictions, equations, seed)
    effects: Effects
    if not isinstance(choice, str):
        effects, learner = fitter.supplied(seeded(choice, seed, parameters.device), names)
    elif choice == "flexible":
        is_all = inputs.schema.controls is None and not inputs.schema.blocks and featurizer is None
        effects, learner = fitter.flexible(inputs, models, is_all)
    else:
        first_levels = [
            f"{encoder.inputs[j]}={levels[0]}"
            for j, levels in encoder.levels.items()
            if not encoder.others[j]
        ]
        effects, learner = fitter.default(np.argsort(np.isin(names, first_levels), kind="stable"))
        if isinstance(effects, LinearEffects) and (
            dropped := [name for name in effects.redundant_in(names) if name not in first_levels]
        ):
            inputs.notes.append(
                f"{FINAL_MODEL_WARNING}, {listing(dropped)} cannot be told from a constant "
                "or from earlier ones, and so got no coefficient. Predictions are unaffected."
            )
    effects, learner = fitter.unmixed(effects, learner)
    inputs.notes += fitter.concerns()
    predictions.effects = effects.predict(X).astype(np.float32)
    predictions.block = random_blocks(predictions.rows, seed)
    if predictions.block is not None:
        predictions.held_out = np.zeros(predictions.effects.shape)
        for turn in range(1, BLOCKS):
            predictions.held_out[predictions.block == turn] = learner(predictions.block < turn)[
                predictions.block == turn
            ]
    return effects, featurizer


class _Fitter:
    """Each kind of model, with a learner of that kind for the held-out predictions.

    Where they can, the learners read the overlap scores, which are the least noisy.
    """

    def __init__(
        self,
        X: Array,
        inputs: Inputs,
        predictions: NuisancePredictions,
        equations: Equations | None,
        seed: int,
    ) -> None:
        self._X = X
        self._predictions = predictions
        self._equations = equations
        self._mixtures: Equations | None = None
        self._unmixing: Array = np.eye(1)
        if equations is not None:
            self._mixtures, self._unmixing = equations.uncorrelated()
        self._fingerprint = Fingerprint.of(X)
        # The scores are too noisy to show many small effects, so these models have no random effects.
        self._settings = FASTNNRegressor(background=False, random_state=seed, device="cpu")._settings(
            "effect"
        )
        self._designs = Designs(replace(inputs, covariates=X, shared={}))

    def default(self, order: Array) -> tuple[Effects, _Learner]:
        """Of collinear columns, the last in `order` is dropped: for a category, its first level."""
        X = self._X
        scores = self._scores()
        limit, units, noun = self._support
        if X.shape[1] <= limit:
            if self._equations is not None:
                return solve_system(X, self._equations, self._fingerprint, order), self._linear
            return least_squares(X, scores, self._fingerprint, order), self._linear
        refusal = (
            f"No interval can be justified for effects that depend on X: it has {X.shape[1]} columns, and "
            f"{units} {noun} support least squares on at most {max(limit, 0)}, so effect(X) comes from a "
            "model chosen by the data. Pass a few effect modifiers as X and the rest as W, or use "
            "subgroup_effects. ate_interval() is unaffected."
        )
        predictors = regress(self._designs, scores, self._settings)[0]
        return SelectedEffects(self._fingerprint, predictors, refusal), self._selected

    def flexible(self, inputs: Inputs, models: list[Nuisances], is_all: bool) -> tuple[Effects, _Learner]:
        """If X `is_all` the covariates, weights by overlap change nothing but the noise."""
        predictions = self._predictions
        outcomes = []
        scores = self._scores("overlap" if is_all else "ate")
        has_contrasts = predictions.n_arms > 1 and self._equations is None  # between the outcome model's arms
        start = np.zeros(scores.effects.shape)
        if has_contrasts:
            fits, designs = second_opinions(inputs, predictions.rows, self._settings.seed)
            others, fitted_by_others = zip(*fits, strict=True)
            first = [predictions.outcomes]
            if is_all:
                outcomes = [m.outcome for m in models if isinstance(m.outcome, OutcomeNetworks)]
                self._designs = designs
                first = [model.predict(self._X) for model in outcomes]
                outcomes += others
            start = contrasts(np.mean([*first, *fitted_by_others], axis=0))
        parts, fitted = fit_flexible(
            self._designs, start, is_all or not has_contrasts, scores, self._settings
        )
        scores = self._scores()
        weight = scores.rows.weight
        gap, size = totals(
            weight @ (scores.effects - scores.denominator[:, None] * fitted), weight @ scores.denominator
        )
        return FlexibleEffects(self._fingerprint, outcomes, parts, gap / size), self._selected

    def supplied(self, model: Any, names: list[str]) -> tuple[Effects, _Learner]:
        def fit(mask: Array | None) -> RegressorEffects:
            return RegressorEffects.fit(model, self._X, names, self._scores(mask=mask), self._fingerprint)

        def learner(mask: Array) -> Array:
            try:
                return fit(mask).predict(self._X)
            except ValueError:  # it needs more rows than the first blocks have
                return self._linear(mask)

        return fit(None), learner

    def unmixed(self, effects: Effects, learner: _Learner) -> tuple[Effects, _Learner]:
        """Whatever was fitted to the scores of several doses predicts their mixtures, until now."""
        if len(self._unmixing) == 1:
            return effects, learner
        if not isinstance(effects, LinearEffects | MixedEffects):
            effects = MixedEffects(effects, self._unmixing)
        return effects, lambda mask: learner(mask) @ self._unmixing

    def concerns(self) -> list[str]:
        """Warn if an instrument is too weak for some kind of row."""
        equations = self._equations
        if equations is None or not equations.may_be_weak or self._X.shape[1] > self._support[0]:
            return []
        basis, _ = independent_basis(self._X, equations.rows, self._fingerprint, np.arange(self._X.shape[1]))
        if (least := least_strength(basis, equations)) >= WEAK:
            return []
        return [
            f"{FINAL_MODEL_WARNING} are some at which the instrument is weak, with F = {least:.2g}. So "
            "effect(X), its coefficients and their intervals are unreliable. Use fewer columns as X, or "
            "subgroup_effects, whose intervals hold however weak it is."
        ]

    def _scores(self, key: Key = "ate", mask: Array | None = None) -> Scores:
        if self._mixtures is None:
            return self._predictions.scores(key, mask)
        start, strength = self._first_guess
        # Held-out predictions may owe nothing to other rows, so they start from a constant.
        return self._mixtures.scores(start if mask is None else self._mixtures.constant, strength, mask)

    @Cached
    def _first_guess(self) -> tuple[Array, Array]:
        """The effects, and each row's expected strength, as linear functions of X. See `Equations.scores`."""
        equations = self._mixtures
        assert equations is not None
        X = self._X
        ones = np.ones(len(X))
        of_strength = Scores(
            equations.rows, np.column_stack([0 * ones, equations.strength]), ones, ones, ones
        )
        strength = np.maximum(linear_predictions(X, of_strength, self._fingerprint)[:, 0], _LEAST_STRENGTH)
        from_constant = equations.scores(equations.constant, strength)
        return linear_predictions(X, from_constant, self._fingerprint), strength

    @Cached
    def _support(self) -> tuple[int, int, str]:
        """The most columns that least squares can take, and the number and the name of the units."""
        rows = self._predictions.rows
        n_effects = self._scores().effects.shape[1]
        units = int(total(np.count_nonzero(rows.weight)))
        noun = "rows"
        if rows.clusters is not None:
            units = count_clusters(rows.weight, rows.clusters)
            noun = "groups"
        n_together = 1 if self._equations is None else n_effects
        limit = int(min(2 * np.sqrt(units), units / (5 * n_together), _MAX_COEFFICIENTS / n_effects)) - 1
        return limit, units, noun

    def _linear(self, mask: Array) -> Array:
        return linear_predictions(self._X, self._scores("overlap", mask), self._fingerprint)

    def _selected(self, mask: Array) -> Array:
        return regress(self._designs, self._scores("overlap", mask), replace(self._settings, max_epochs=0))[1]
