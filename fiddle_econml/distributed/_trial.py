"""One Ray Tune trial: fit the nuisances as the final fit will, and score one of them on other rows."""

from __future__ import annotations

import time
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import ray
import ray.tune
from sklearn.base import clone

from fiddle_econml._data.inputs import Inputs
from fiddle_econml._designs.choice import treatment_of
from fiddle_econml._fastnn.training import Observer, State, observed_by
from fiddle_econml._joint_fit.designs import SHARED_SETTINGS
from fiddle_econml._joint_fit.predictors import OutcomeNetworks
from fiddle_econml._nuisances.crossfit import loss_weights, row_losses
from fiddle_econml._nuisances.folds import Split
from fiddle_econml._nuisances.one_by_one import fit_outcome, fit_propensity
from fiddle_econml._nuisances.one_fold import fit_fold
from fiddle_econml._nuisances.recipe import Recipe, predict_propensity
from fiddle_econml._sklearn.estimators import FASTNN
from fiddle_econml._utils.shards import Array

_ROUNDS_PER_REPORT = 2


@dataclass
class Candidate:
    """A recipe, and the role whose settings are being searched."""

    recipe: Recipe
    role: str

    @property
    def model(self) -> FASTNN:
        return self.recipe.regression if self.role == "outcome" else self.recipe.propensity

    def with_settings(self, config: dict[str, Any]) -> Recipe:
        """Two models that are fitted together share their factors, and so the settings of those."""
        recipe = self.recipe
        tried = clone(self.model).set_params(**config)
        if self.role == "propensity":
            return replace(recipe, propensity=tried)
        shared = {key: config[key] for key in SHARED_SETTINGS if key in config and recipe.shares_design}
        return replace(
            recipe,
            regression=tried,
            propensity=clone(recipe.propensity).set_params(**shared) if shared else recipe.propensity,
        )


class _Reporter(Observer):
    """Reports the dense solver's training loss, by which ASHA stops trials that learn too slowly."""

    def __init__(self) -> None:
        self._first = True

    def after_round(self, state: State) -> None:
        if self._first and len(state.history) % _ROUNDS_PER_REPORT == 0:
            _report(state.history[-1]["training_loss"], finished=False)
        self._first &= not state.finished


def held_out_losses(inputs: Inputs, candidate: Candidate, config: dict[str, Any], split: Split) -> Array:
    recipe = candidate.with_settings(config)
    fit, check = map(inputs.take, split)
    if candidate.role == "propensity" and not recipe.shares_design:
        model, _, _ = fit_propensity(recipe.propensity, fit)
        predicted = predict_propensity(model, check.covariates, check.named, None)
    elif recipe.is_joint:
        [(models, _)] = fit_fold([fit], [recipe])
        both = models.predict(check.covariates, check.named, check.propensity)
        predicted = both.outcomes if candidate.role == "outcome" else both.propensity
    else:
        outcome, _, _ = fit_outcome(recipe.regression, fit, recipe.outcome_classes, recipe.per_arm)
        assert isinstance(outcome, OutcomeNetworks)
        predicted = outcome.predict(check.covariates)
    return row_losses(candidate.role, predicted, check.rows, treatment_of(inputs.schema), recipe.likelihood)


def run_trial(
    config: dict[str, Any], *, data: list[ray.ObjectRef[tuple[Inputs, Split]]], candidate: Candidate
) -> None:
    inputs, split = ray.get(data[0])  # in a list, or Tune would store it again
    is_dense = config.get("solver", candidate.model.solver) == "dense"
    with observed_by(_Reporter() if is_dense else Observer()):
        losses = held_out_losses(inputs, candidate, config, split)
    _report(
        float(np.average(losses, weights=loss_weights(candidate.role, inputs.rows)[split[1]])), finished=True
    )


def _report(loss: float, finished: bool) -> None:
    gpus = ",".join(map(str, ray.get_gpu_ids()))
    ray.tune.report({"loss": loss, "finished": finished, "gpus": gpus, "ended_at": time.time()})
