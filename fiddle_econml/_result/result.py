"""The record of a fit: all that `FIDDLE` answers from, and all that is saved."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from fiddle_econml._aipw.comparison import Comparison
from fiddle_econml._aipw.equations import Equations
from fiddle_econml._aipw.inference import SCALES, Effect, contrast
from fiddle_econml._aipw.predictions import NuisancePredictions
from fiddle_econml._aipw.scores import Key, Means, ratio_of_means, trimming_bound
from fiddle_econml._assumptions.overlap import Overlap
from fiddle_econml._assumptions.populations import Population
from fiddle_econml._cate.fitting import Effects
from fiddle_econml._cate.supplied import Featurizer
from fiddle_econml._data.inputs import MIN_ARM_ROWS
from fiddle_econml._data.schema import Schema
from fiddle_econml._designs.choice import outcome_of, treatment_of
from fiddle_econml._designs.outcome import Outcome, merged_warnings
from fiddle_econml._designs.treatment import TARGETS, Treatment
from fiddle_econml._joint_fit.diffuse import BiasAssessment
from fiddle_econml._nuisances.recipe import Nuisances
from fiddle_econml._result.risk_table import RiskTable
from fiddle_econml._stored import stored
from fiddle_econml._survival.follow_up import FollowUp
from fiddle_econml._utils.arithmetic import ratio_or_zero
from fiddle_econml._utils.checks import check_choice, listing, nearest
from fiddle_econml._utils.shards import Array
from fiddle_econml._utils.warning import warn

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
    populations: dict[Key, Population] | None = None
    plain: Means | None = None  # with no adjustment
    featurizer: Featurizer | None = None
    follow_up: FollowUp | None = None  # of a censored time; None too if the rows stayed on a cluster
    risk_tables: dict[Key, RiskTable] | None = None  # what such a fit keeps instead
    further: list[Result] | None = None  # of several outcomes, those after the first

    @staticmethod
    def of_outcomes(results: list[Result]) -> Result:
        return replace(results[0], further=results[1:] or None)

    @property
    def by_outcome(self) -> list[Result]:
        """Each outcome's own record."""
        return [self] if self.further is None else [replace(self, further=None), *self.further]

    @property
    def most_complete(self) -> Result:
        """The first of the outcomes that fewest rows lack, and so whose weights owe least to that."""
        if self.further is None:
            return self
        return max(self.by_outcome, key=lambda result: np.asarray(result.population("ate").observed).sum())

    @property
    def all_warnings(self) -> list[str]:
        """Those of every outcome."""
        return merged_warnings({result.schema.outcome: result.warnings for result in self.by_outcome})

    def of(self, outcome: object) -> Result:
        """Return the record of one outcome, by its name or its position. None stands for the only one."""
        results = self.by_outcome
        names = [result.schema.outcome for result in results]
        if outcome is None and len(results) == 1:
            return self
        if outcome is None:
            raise ValueError(f"This fit has the outcomes {listing(names)}. Choose one with outcome=.")
        if str(outcome) in names:
            return results[names.index(str(outcome))]
        if isinstance(outcome, Integral) and 0 <= int(outcome) < len(results):
            return results[int(outcome)]
        raise ValueError(f"outcome={outcome!r} is not one of {listing(names, 20)}.{nearest(outcome, names)}")

    def add_warnings(self, notes: Sequence[str]) -> None:
        """Put them first, for every outcome."""
        for result in self.by_outcome:
            result.warnings[:0] = notes

    @property
    def treatment(self) -> Treatment:
        return treatment_of(self.schema)

    @property
    def outcome(self) -> Outcome:
        return outcome_of(self.schema)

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

    @property
    def stages_of_everyone(self) -> Means | None:
        """An instrument's effects on the outcome and on the treatment, if there is one."""
        return None

    def equations(self) -> Equations | None:
        """Return those for effects that vary, or None if a ratio of the scores serves."""
        return self.predictions.equations()

    def require_means(self, what: str) -> None:
        """Raise an error unless the fit identifies mean outcomes, without which it cannot give `what`."""

    @property
    def unadjusted(self) -> Means | None:
        return self.plain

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
        return self.treatment.key(target, pair)

    def population(self, key: Key) -> Population:
        assert self.populations is not None
        return self.populations[key]

    def has_support(self, target: Any, pair: tuple[int, int]) -> bool:
        return self.find(target, pair)[0].has_support

    def find(self, target: Any, pair: tuple[int, int]) -> tuple[Population, Means, str]:
        """Return a target population, its arm means, and its name."""
        self.require_means("each arm's mean, or a bound on confounding,")
        if not isinstance(target, str):
            return self._subgroup(target, pair)
        population = self.population(self.key(target, pair))
        if population.means is None:
            raise ValueError(
                f"An arm has fewer than {MIN_ARM_ROWS} rows whose propensities are all at least "
                f"{trimming_bound(len(self.schema.arms)):.2g}, so there is no trimmed effect. Use "
                "target='overlap'."
            )
        return population, self._means_of(population), target.lower()

    def effect(self, target: Any, comparison: Comparison, scale: str, alpha: float) -> Effect:
        check_choice("scale", scale, SCALES)
        self.treatment.check_effect(comparison, scale)
        self.outcome.check_scale(scale)
        population, means, name = self.find(target, comparison.pair)
        if scale != "difference" and population.events is not None and self.outcome.is_zero_without_events:
            self._check_events(population.events, comparison.pair, scale)
        return self.outcome.labelled(contrast(means, comparison, self.outcome.is_binary, name, scale, alpha))

    def rows_of(self, target: Any, pair: tuple[int, int]) -> tuple[Key, Array | None]:
        """Return the key of a `target` that `find` accepts, and its mask if it is a subgroup."""
        if isinstance(target, str):
            return self.key(target, pair), None
        mask = self.predictions.aligned(target, "target").to_numpy(dtype=bool)
        name = self.treatment.target_of(mask, self.predictions.rows, pair)
        return ("ate", mask) if name is None else (self.key(name, pair), None)

    def influence(self, target: Any, comparison: Comparison, scale: str) -> Array:
        """Return each row's part in an effect's error, up to a positive factor. That gives correlations."""
        scores = self.predictions.scores(*self.rows_of(target, comparison.pair))
        means, influence = ratio_of_means(scores.values, scores.denominator, scores.rows)
        if scale != "difference":
            influence = ratio_or_zero(influence, means if scale == "ratio" else means * (1 - means))
        return (influence[:, 1:] - influence[:, :1]) @ comparison.weights(len(means) - 1)

    def _check_events(self, counts: Array, pair: tuple[int, int], scale: str) -> None:
        """The logarithm of a mean that rests on no event has no error that a formula could give."""
        for arm in pair:
            if not counts[arm, 0] or (scale == "odds_ratio" and not counts[arm, 1]):
                raise ValueError(
                    f"{'Every' if counts[arm, 0] else 'No'} row{self.treatment.of_arm(arm)} has the event, "
                    f"so scale={scale!r} has no finite estimate or interval. Use scale='difference'."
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
        treatment = self.treatment
        if name := treatment.target_of(mask, rows, pair):
            return self.find(name, pair)
        arm, size = treatment.scarcest(mask, rows, pair)
        problem = f"The subgroup has {size} rows{treatment.of_arm(arm)}"
        if size < MIN_ARM_ROWS:
            raise ValueError(
                f"{problem}, and needs at least {MIN_ARM_ROWS}. Define subgroups by covariates, not by "
                "the treatment, and merge small ones."
            )
        if not treatment.varies_in(mask, rows):
            raise ValueError("Every row of the subgroup has the same dose. Define subgroups by covariates.")
        if not rows.spans_clusters(mask):
            raise ValueError("The subgroup lies within one group, so it has no cluster-robust interval.")
        if size < SMALL_SUBGROUP:
            warn(f"{problem}, so its interval may be too narrow.")
        population = Population.measure(self.predictions, "ate", self.predictions.scores(mask=mask))
        return population, self._means_of(population), "subgroup"

    def _means_of(self, population: Population) -> Means:
        assert population.means is not None
        if population.events is None:
            return population.means
        return self.outcome.widened(population.means, population.events, population.effective_sizes)

    def selected(self, role: str) -> list[str]:
        if getattr(self.models[0], role) is None or not self.schema.encoders:
            return []
        networks = [network for models in self.models for network in models.networks(role)]
        columns = sorted({j for network in networks for j in network.columns})
        return self.schema.term_names(columns) if networks else self.schema.input_names
