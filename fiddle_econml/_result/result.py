"""The record of a fit: all that `FIDDLE` answers from, and all that is saved."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fiddle_econml._aipw.inference import SCALES, Effect, contrast
from fiddle_econml._aipw.predictions import NuisancePredictions
from fiddle_econml._aipw.scores import Key, Means, trimming_bound
from fiddle_econml._assumptions.overlap import Overlap, warn_outside
from fiddle_econml._assumptions.populations import Population
from fiddle_econml._cate.fitting import Effects
from fiddle_econml._cate.supplied import Featurizer
from fiddle_econml._data.inputs import MIN_ARM_ROWS
from fiddle_econml._data.schema import Comparison, Schema
from fiddle_econml._joint_fit.diffuse import BiasAssessment
from fiddle_econml._nuisances.recipe import Nuisances
from fiddle_econml._stored import stored
from fiddle_econml._utils.checks import check_choice
from fiddle_econml._utils.shards import Array
from fiddle_econml._utils.warning import warn

TARGETS = ("ate", "att", "atc", "overlap", "trimmed")
SMALL_SUBGROUP = 15


@stored
@dataclass
class Result:
    schema: Schema
    models: list[Nuisances]
    everyone: Means
    by_arm: list[Means]  # among the rows of each arm
    effects: Effects | None
    overlap: Overlap
    balance: Array  # everyone's, before and after weighting
    losses: dict[str, tuple[str, float, float]]  # role -> metric, held-out loss, a constant's loss
    design: list[tuple[str, str]]  # facts for the summary
    warnings: list[str]
    row_predictions: NuisancePredictions | None  # None if the rows stayed on a cluster
    bias: BiasAssessment | None = None  # None if diffuse confounding was not looked for
    train_run: dict[str, Any] | None = None  # where `train` ran it
    populations: dict[Key, Population] | None = None  # None in format version 1, as is the next
    plain: Means | None = None  # with no adjustment
    featurizer: Featurizer | None = None

    @property
    def predictions(self) -> NuisancePredictions:
        if self.row_predictions is None:
            raise ValueError(
                "This needs values for each row, which a fit from Parquet leaves on the workers. "
                "Pass arrays to train(), or fit locally."
            )
        return self.row_predictions

    @property
    def diagnosed(self) -> Result:
        """The comparison whose overlap and balance matter. With an instrument, that is the instrument's."""
        return self

    def refuse_instrument(self, what: str) -> None:
        """Raise an error if this fit has an instrument."""

    @property
    def unadjusted(self) -> Means | None:
        return (
            self.plain
            if self.plain or self.row_predictions is None
            else self.row_predictions.unadjusted().scores().means()
        )

    @property
    def modifier_names(self) -> list[str]:
        """What the model of the effect reads."""
        source = self.featurizer or self.schema.modifiers
        return [] if source is None else source.outputs

    def features(self, X: Array) -> Array:
        """What it reads of an encoded X."""
        return X if self.featurizer is None else self.featurizer.transform(X)

    def key(self, target: str, pair: tuple[int, int]) -> Key:
        target = target.lower() if isinstance(target, str) else target
        check_choice("target", target, TARGETS)
        if self.schema.is_dose and target != "ate":
            raise ValueError(
                f"target={target!r} is defined by arms, and the treatment is a dose. Its effect already "
                "weights rows by how freely their dose varies. Use 'ate' or a subgroup."
            )
        return {"att": pair[1], "atc": pair[0]}.get(target, target)

    def population(self, key: Key) -> Population:
        if self.populations is not None:
            return self.populations[key]
        if key in ("overlap", "trimmed"):
            if self.overlap.n_clipped and self.overlap.clip >= trimming_bound(len(self.schema.arms)):
                raise ValueError(
                    f"This older fit kept only clipped propensities. For target={key!r}, fit again."
                )
        elif self.row_predictions is None:
            means = self.everyone if isinstance(key, str) else self.by_arm[key]
            return Population(means, self.overlap.sizes, self.overlap.effective_sizes)
        return Population.measure(self.predictions, key, self.predictions.scores(key))

    def find(self, target: Any, pair: tuple[int, int]) -> tuple[Population, Means, str]:
        """Return a target population, its arm means, and its name."""
        self.refuse_instrument("each arm's mean, or a bound on confounding,")
        if not isinstance(target, str):
            return self._subgroup(target, pair)
        population = self.population(self.key(target, pair))
        if population.means is None:
            raise ValueError(
                f"An arm has fewer than {MIN_ARM_ROWS} rows whose propensities are all at least "
                f"{trimming_bound(len(self.schema.arms)):.2g}, so there is no trimmed effect. Use "
                "target='overlap'."
            )
        return population, population.means, target.lower()

    def effect(self, target: Any, comparison: Comparison, scale: str, alpha: float) -> Effect:
        check_choice("scale", scale, SCALES)
        if scale != "difference" and self.schema.is_dose:
            raise ValueError(f"A dose's effect is a slope, so it has no {scale!r}. Use scale='difference'.")
        if scale == "odds_ratio" and self.schema.event is None:
            raise ValueError("scale='odds_ratio' needs a binary outcome. Use 'difference' or 'ratio'.")
        if self.schema.curve:
            warn_outside(self.schema.curve, np.array(comparison.labels))
        population, means, name = self.find(target, comparison.pair)
        if scale != "difference" and population.events is not None:
            self._check_events(population.events, comparison.pair, scale)
        return contrast(means, comparison, self.schema, name, scale, alpha)

    def _check_events(self, counts: Array, pair: tuple[int, int], scale: str) -> None:
        """The logarithm of a mean that rests on no event has no error that a formula could give."""
        for arm in pair:
            if not counts[arm, 0] or (scale == "odds_ratio" and not counts[arm, 1]):
                raise ValueError(
                    f"{'Every' if counts[arm, 0] else 'No'} row of arm {self.schema.labels[arm]!r} has the "
                    f"event, so scale={scale!r} has no finite estimate or interval. Use scale='difference'."
                )

    def _subgroup(self, target: Any, pair: tuple[int, int]) -> tuple[Population, Means, str]:
        if np.ndim(target) == 0:
            raise ValueError(
                f"target must be one of {', '.join(map(repr, TARGETS))} or a boolean row mask; got "
                f"{target!r}."
            )
        column = self.predictions.aligned(target, "target")
        rows = self.predictions.rows
        if pd.api.types.infer_dtype(column) != "boolean":
            raise ValueError(f"target must be a boolean row mask; got values of type {column.dtype}.")
        mask = column.to_numpy(dtype=bool)
        is_dose = self.schema.is_dose
        # Scores are unbiased given covariates, not given the treatment: an arm needs its own.
        for name, arm in (("att", pair[1]), ("atc", pair[0])):
            if not is_dose and np.array_equal(mask, rows.t == arm):
                return self.find(name, pair)
        arm, size, doses_vary, clusters_vary = rows.support(mask, pair)
        problem = f"The subgroup has {size} rows"
        if not is_dose:
            problem += f" of arm {self.schema.labels[arm]!r}"
        if size < MIN_ARM_ROWS:
            raise ValueError(
                f"{problem}, and needs at least {MIN_ARM_ROWS}. Define subgroups by covariates, not by "
                "the treatment, and merge small ones."
            )
        if not doses_vary:
            raise ValueError("Every row of the subgroup has the same dose. Define subgroups by covariates.")
        if not clusters_vary:
            raise ValueError("The subgroup lies within one group, so it has no cluster-robust interval.")
        if size < SMALL_SUBGROUP:
            warn(f"{problem}, so its interval may be too narrow.")
        population = Population.measure(self.predictions, "ate", self.predictions.scores(mask=mask))
        assert population.means is not None
        return population, population.means, "subgroup"

    def selected(self, role: str) -> list[str]:
        if getattr(self.models[0], role) is None or not self.schema.encoders:
            return []
        networks = [network for models in self.models for network in models.networks(role)]
        columns = sorted({j for network in networks for j in network.columns})
        return self.schema.term_names(columns) if networks else self.schema.input_names
