"""What a fit keeps of each row, and the scores that follow from it."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from itertools import pairwise
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from fiddle_econml._aipw.balance import Balance
from fiddle_econml._aipw.comparison import Comparison
from fiddle_econml._aipw.equations import Equations
from fiddle_econml._aipw.scores import Key, Scores
from fiddle_econml._data.columns import as_column
from fiddle_econml._data.rows import Rows
from fiddle_econml._stored import stored
from fiddle_econml._utils.arithmetic import ratio_or_zero
from fiddle_econml._utils.matrix import Covariates
from fiddle_econml._utils.shards import Array, totals, weighted_mean


@dataclass
class LinearForm:
    """Some effects, as linear functions of the outcomes y and of their (rows, arms) predictions mu.

    effect = sum_i averaging_i (mu_i . contrast) + sum_i balancing_i (y_i - mu_i[T_i]).
    """

    averaging: Array  # (rows, effects)
    contrasts: Array  # (arms, effects)
    of_doses: Array  # (doses, effects): which dose's slope each effect is
    balancing: Array  # (rows, effects)
    influence: Array  # (rows, effects): each row's part of the effect's error, by its score

    @classmethod
    def stacked(cls, forms: dict[Key, LinearForm]) -> tuple[LinearForm, dict[Key, slice]]:
        """Put several populations' effects side by side, and say where each population's are."""
        ends = np.cumsum([0, *(form.contrasts.shape[1] for form in forms.values())])
        positions = {key: slice(*span) for key, span in zip(forms, pairwise(ends), strict=True)}
        by_field = zip(*(vars(form).values() for form in forms.values()), strict=True)
        return cls(*(np.hstack(parts) for parts in by_field)), positions


class Adjustment(NamedTuple):
    """What step 8 changes in one population's variances."""

    variance_factor: float  # with the allowance for bias
    dof_fraction: float | None
    extra_variance: Array | None  # see `Scores.covariance`

    def towards(self, other: Adjustment, fraction: float) -> Adjustment:
        """Return the adjustment that lies this `fraction` of the way to the `other`."""

        def between(mine: Any, theirs: Any, absent: float) -> Any:
            if mine is None and theirs is None:
                return None
            mine, theirs = (absent if each is None else each for each in (mine, theirs))
            return mine + fraction * (theirs - mine)

        return Adjustment(*map(between, self, other, (1.0, 1.0, 0.0)))


class Places(NamedTuple):
    """What the histograms of `Overlap` count."""

    values: Array  # (histograms, entries), from 0 to 1
    columns: Array  # (entries,): the arm or the dose that each entry belongs to
    counted: Array  # (entries,)
    lowest: Array  # (columns,)
    highest: Array


class Representer(NamedTuple):
    """The Riesz representer a of an effect, by row."""

    values: Array  # each residual's weight in the effect
    as_a_model: Array  # the effect that the function a would have as an outcome model
    residuals: Array  # of the outcome


@stored
@dataclass
class NuisancePredictions:
    """What enters the score. Each kind of treatment has a subclass, which says what the score is."""

    rows: Rows
    outcomes: Array  # (rows, arms)
    propensity: Array  # what the treatment's model predicts
    index_digest: Array | None = None  # hashes of the pandas index, to catch misaligned masks
    unclipped: Array | None = None  # the propensity before clipping, which defines two of the populations
    response: Array | None = None  # one over the probability of being observed, or zero without an outcome
    block: Array | None = None  # each row's turn in `held_out`
    held_out: Array | None = None  # (rows, effects), predicted from the rows of earlier turns
    variance_factors: dict[Key, float] | None = None  # each population's, in place of the rows' own
    squared_biases: dict[Key, float] | None = None  # that each may have, over its variance
    dof_fractions: dict[Key, float] | None = None  # see `Rows.dof_fraction`
    effects: Array | None = None  # (rows, effects), as the final model predicts them
    extra_variances: dict[Key, Array] | None = None  # see `Scores.covariance`
    noise_factor: float = 1.0  # the outcome's noise variance over that of its residuals, which the fit shrank
    modifiers: Array | None = None  # the encoded X, in which a policy is learnt; None too if it is wide

    def __getstate__(self) -> dict[str, Any]:
        """What a subclass has worked out from the fields is not stored."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    # What each kind of treatment supplies

    @property
    def keys(self) -> list[Key]:
        """The populations, with everyone first."""
        raise NotImplementedError

    def _scores(self, rows: Rows, key: Key, adjustment: Adjustment) -> Scores:
        raise NotImplementedError

    @property
    def residuals(self) -> Array:
        """Of the outcomes, given the treatment."""
        raise NotImplementedError

    @property
    def exposure(self) -> Array:
        """What the treatment's model predicts, in columns: each arm's indicator, or each dose."""
        raise NotImplementedError

    @property
    def expected_doses(self) -> Array:
        """With a column for each of `rows.doses`."""
        raise NotImplementedError

    @property
    def treatment_residuals(self) -> Array:
        """What that model leaves, without a column that another one repeats."""
        raise NotImplementedError

    def _contrasts(self, key: Key, balancing: Array) -> tuple[slice | list[int], Array, Array, Array]:
        """Return the effects that a population has, and their `contrasts`, `of_doses` and signed weights."""
        raise NotImplementedError

    def fraction_without_counterparts(self) -> float:
        """Of the rows, those that had next to no chance of some other treatment."""
        raise NotImplementedError

    def row_weights(self, scores: Scores) -> Array:
        """How much each row counts in the estimate, apart from its sampling weight."""
        raise NotImplementedError

    def balances(self, X: Covariates, populations: list[Array], n_features: int) -> list[Balance]:
        """Each of the `populations` holds two weights for each row: in its arm, and in the population."""
        raise NotImplementedError

    def places(self) -> Places:
        raise NotImplementedError

    def representer(self, scores: Scores, pair: tuple[int, int], effect: float) -> Representer:
        raise NotImplementedError

    def bias_from_errors(self, outcomes: Array, treatments: Array, weight: Array, clip: float) -> Array:
        """Return each effect's bias, from both models' (2, rows, columns) predictions under opposite errors.

        Half of each difference is one draw of that model's error, so their product estimates the covariance.
        """
        raise NotImplementedError

    def directions_of(self, balancing: Array) -> Array | None:
        """Return the directions in which step 8 judges the effects, or None if it takes them as they are."""
        return None

    def reduced_to(self, comparison: Comparison) -> tuple[NuisancePredictions, Comparison]:
        """Return a study in which the `comparison` is one between two columns of the scores."""
        return self, comparison

    def equations(self) -> Equations | None:
        """Return the equations for effects that vary, or None if a ratio of its scores serves."""
        return None

    def effect_losses(self, effects: Array) -> Array:
        """Return each row's squared error, for the effects that a final model predicts."""
        scores = self.scores()
        return scores.denominator * np.square(scores.by_row - effects).mean(axis=1)

    # What they share

    def scores(self, key: Key = "ate", mask: Array | None = None) -> Scores:
        """Return the scores of a population, or of its subgroup `mask`, with their variance adjustments."""
        adjustment = self.adjustment(key, mask)
        rows = replace(
            self.rows.only(mask),
            variance_factor=adjustment.variance_factor,
            dof_fraction=adjustment.dof_fraction,
        )
        return self._scores(rows, key, adjustment)

    def adjustment(self, key: Key = "ate", mask: Array | None = None) -> Adjustment:
        """Return that of a population, or of its subgroup `mask`."""
        return self._adjustment(key, 1.0 if mask is None else float(weighted_mean(mask, self.rows.weight)))

    def _adjustment(self, key: Key, share: float) -> Adjustment:
        """A `share` of the population has the same bias, beside a larger variance."""
        squared_bias = (self.squared_biases or {}).get(key, 0.0) * share
        return Adjustment(
            (self.variance_factors or {}).get(key, self.rows.variance_factor) * (1 + squared_bias),
            (self.dof_fractions or {}).get(key, self.rows.dof_fraction),
            (self.extra_variances or {}).get(key),
        )

    def with_dof_fractions(self, by_population: dict[Key, Array]) -> Self:
        """Take step 8's fraction for each effect. A population keeps its least."""
        return replace(self, dof_fractions={key: float(each.min()) for key, each in by_population.items()})

    @property
    def complete_rows(self) -> Rows:
        """The rows, with each outcome weighted to stand for those like it that are missing."""
        return self.rows.only(self.response)

    @property
    def n_arms(self) -> int:
        return int(self.outcomes.shape[1])

    @property
    def raw(self) -> Array:
        return self.propensity if self.unclipped is None else self.unclipped

    @property
    def fitted_outcome(self) -> Array:
        return self.outcomes[np.arange(len(self.outcomes)), self.rows.t]

    def linear_form(self, key: Key) -> LinearForm:
        """Return a population's effects as linear forms."""
        scores = self.scores(key)
        by_column = scores.balancing.reshape(len(scores.denominator), -1)
        chosen, contrasts, of_doses, balancing = self._contrasts(key, by_column)
        effects = scores.effects[:, chosen]
        size, sums = totals(scores.rows.weight @ scores.denominator, scores.rows.weight @ effects)
        weight = ratio_or_zero(scores.rows.weight[:, None], size)
        averaging = np.broadcast_to(weight * scores.denominator[:, None], effects.shape)
        influence = weight * effects - ratio_or_zero(averaging * sums, size)
        balancing = (weight * balancing).astype(np.float32)
        return LinearForm(averaging.astype(np.float32), contrasts, of_doses, balancing, influence)

    def unadjusted(self) -> Self:
        """With models that read no covariates, the scores compare the arms' plain means."""
        rows = replace(self.rows, variance_factor=1.0, dof_fraction=None)
        shape = self.outcomes.shape
        member = np.eye(shape[1])[rows.t]
        outcome_weight = rows.with_outcome.weight
        sizes, observed_sizes, outcome_sums, exposure_sums = totals(
            rows.weight @ member,
            outcome_weight @ member,
            outcome_weight * rows.y @ member,
            rows.weight @ self.exposure,
        )
        outcomes = np.broadcast_to(outcome_sums / observed_sizes, shape)
        propensity = np.broadcast_to(exposure_sums / sizes.sum(), (shape[0], len(exposure_sums)))
        response = None
        if rows.observed is not None:
            response = np.where(rows.observed, (sizes / observed_sizes)[rows.t], 0)
        elif rows.followed is not None:
            response = rows.followed * (sizes / observed_sizes)[rows.t]
        return type(self)(rows, outcomes, propensity, response=response)

    def aligned(self, values: Any, name: str, may_lack: bool = False) -> pd.Series:
        column = as_column(values, name)
        n = len(self.rows.y)
        if len(column) != n:
            raise ValueError(f"{name} has {len(column)} values, but {n} rows were fitted.")
        labelled = isinstance(values, pd.Series | pd.DataFrame) and self.index_digest is not None
        if labelled and not any(
            index_digest(form) == self.index_digest for form in _in_each_unit(column.index)
        ):
            raise ValueError(
                f"{name} has a different index from the fitted data. Align it, or pass an array."
            )
        if not may_lack and column.isna().any():
            raise ValueError(f"{name} is missing in {column.isna().sum()} rows. Give every row a value.")
        return column


def _in_each_unit(index: pd.Index) -> Iterator[pd.Index]:
    """Times hash by their unit, which is nanoseconds in pandas 2 and mostly microseconds in pandas 3."""
    yield index
    for unit in ("ns", "us", "ms", "s"):
        levels = [index.get_level_values(k) for k in range(index.nlevels)]
        with suppress(OverflowError, ValueError):  # a time that this unit cannot hold
            moved = [level.as_unit(unit) if hasattr(level, "as_unit") else level for level in levels]
            if all(a.astype(b.dtype).equals(b) for a, b in zip(moved, levels, strict=True)):
                yield pd.MultiIndex.from_arrays(moved) if isinstance(index, pd.MultiIndex) else moved[0]


def index_digest(index: pd.Index) -> Array:
    hashes = pd.util.hash_pandas_object(index).to_numpy()
    return (hashes * np.arange(1, len(hashes) + 1, dtype=np.uint64)).sum(keepdims=True)
