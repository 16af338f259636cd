"""What one fit of the nuisance models predicts for some rows, and how that enters the scores."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from fiddle_econml._aipw.predictions import NuisancePredictions
from fiddle_econml._aipw.scores import Key, clip_propensity, response_weights
from fiddle_econml._data.inputs import Inputs
from fiddle_econml._data.rows import Rows
from fiddle_econml._designs.choice import treatment_of
from fiddle_econml._designs.treatment import Treatment
from fiddle_econml._joint_fit.smoother import ModelInfluence
from fiddle_econml._joint_fit.status import Status
from fiddle_econml._joint_fit.variance_adjustment import VarianceAdjustment
from fiddle_econml._utils.shards import Array, total


@dataclass
class FoldPredictions:
    outcomes: Array  # (rows, arms)
    propensity: Array  # (rows, arms) before clipping, or the (rows, doses) expected doses
    usable: Array  # (rows,): false for rows that went to pretraining
    observed: Array  # (rows,): the probability of having an outcome, in the arm received
    adjustments: dict[Key, VarianceAdjustment] = field(default_factory=dict)
    influence: ModelInfluence | None = None  # of a joint fit's training outcomes on a fold's scores
    deep_gains: Array | None = None  # (rows, arms, 2), of a fold; see `deep_gains`
    selected: list[int] = field(default_factory=list)  # covariates of a joint fit; see `all_columns`
    corrections: dict[str, Status] = field(default_factory=dict)  # what became of each
    notes: list[str] = field(default_factory=list)  # the solvers' warnings

    def take(self, rows: Array) -> FoldPredictions:
        return replace(
            self,
            outcomes=self.outcomes[rows],
            propensity=self.propensity[rows],
            usable=self.usable[rows],
            observed=self.observed[rows],
            deep_gains=None if self.deep_gains is None else self.deep_gains[rows],
        )

    def shifted(self, outcomes: Array, corrections: dict[str, Status]) -> FoldPredictions:
        """Return the predictions after step 7."""
        return replace(self, outcomes=outcomes, deep_gains=None, corrections=self.corrections | corrections)

    def beside(self, treatment: Treatment, rows: Rows, clip: float) -> NuisancePredictions:
        """Join the predictions to their rows, with the propensities clipped."""
        response = rows.followed
        if rows.observed is not None:
            response = response_weights(
                rows, treatment.probability_observed(rows, self.observed, self.propensity)
            )
        clipped = clip_propensity(self.propensity, clip)
        return treatment.score(rows, self.outcomes, clipped, unclipped=self.propensity, response=response)

    def in_sample(self, inputs: Inputs, min_propensity: float | str) -> NuisancePredictions:
        """The same for the fitted rows, which must leave an effect to estimate."""
        self.check(inputs)
        rows = inputs.rows.only(self.usable)
        treatment = treatment_of(inputs.schema)
        clip = choose_clip(min_propensity, rows, inputs)
        treatment.check_identified(rows, self.propensity, clip)
        return self.beside(treatment, rows, clip)

    def check(self, inputs: Inputs) -> None:
        """Raise an error unless both models have given a finite prediction for every row and arm."""
        n_arms = len(inputs.schema.arms)
        n_exposures = len(treatment_of(inputs.schema).labels)
        for name, values, width in (
            ("model_regression", self.outcomes, n_arms),
            ("model_propensity", self.propensity, n_exposures),
        ):
            if not np.isfinite(values).all() or values.shape[1] != width:
                raise ValueError(f"{name} did not give a finite prediction for every row and arm.")


def choose_clip(min_propensity: float | str, rows: Rows, inputs: Inputs) -> float:
    """Return the least propensity that the scores divide by.

    A known one is not clipped.
    """
    n_arms = len(inputs.schema.arms)
    if not isinstance(min_propensity, str):
        clip = float(min_propensity)
    elif inputs.propensity is not None:
        clip = 0.0
    elif min_propensity == "paper":
        clip = float(1 / np.log(total(np.count_nonzero(rows.weight))))
    else:
        clip = treatment_of(inputs.schema).default_clip(rows)
    if clip >= 1 / n_arms:
        raise ValueError(f"min_propensity is {clip:.3g}, but must be below 1/{n_arms} with {n_arms} arms.")
    return clip


def with_dose_effects(outcomes: Array, expected_doses: Array, slopes: Array | float) -> Array:
    """Complete E[y | x] from a model of y less the doses times their `slopes`."""
    if not np.any(slopes):
        return outcomes
    return outcomes + (expected_doses @ np.ravel(slopes))[:, None]
