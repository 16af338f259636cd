"""What a fit keeps of each row, and the scores that follow from it."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from fiddle_econml._aipw.directions import Directions, find_directions
from fiddle_econml._aipw.response import RowResponses
from fiddle_econml._aipw.scores import Key, Scores, trimming_bound
from fiddle_econml._data.columns import as_column
from fiddle_econml._data.rows import Rows
from fiddle_econml._stored import stored
from fiddle_econml._utils.arithmetic import ratio_or_zero
from fiddle_econml._utils.shards import Array, totals, weighted_mean


@dataclass
class LinearForm:
    """Some effects, as linear functions of the outcomes y and of their (rows, arms) predictions mu.

    effect = sum_i averaging_i (mu_i . contrast) + sum_i balancing_i (y_i - mu_i[T_i]).
    """

    averaging: Array  # (rows, effects)
    contrasts: Array  # (arms, effects)
    balancing: Array  # (rows, effects)
    influence: Array  # (rows, effects): each row's part of the effect's error, by its score

    @classmethod
    def stacked(cls, forms: dict[Key, LinearForm]) -> tuple[LinearForm, dict[Key, slice]]:
        """Put several populations' effects side by side, and say where each population's are."""
        ends = np.cumsum([0, *(form.contrasts.shape[1] for form in forms.values())])
        positions = {key: slice(*span) for key, span in zip(forms, pairwise(ends), strict=True)}
        by_field = zip(*(vars(form).values() for form in forms.values()), strict=True)
        return cls(*(np.hstack(parts) for parts in by_field)), positions


@stored
@dataclass
class NuisancePredictions:
    """What enters the score. With doses, `outcomes` and `propensity` are regressions of y and of them."""

    rows: Rows
    outcomes: Array
    propensity: Array
    index_digest: Array | None = None  # hashes of the pandas index, to catch misaligned masks
    unclipped: Array | None = None  # the propensity before clipping, which defines two of the populations
    response: Array | None = None  # see `Scores.of_arms`
    block: Array | None = None  # each row's turn in `held_out`
    held_out: Array | None = None  # (rows, effects), predicted from the rows of earlier turns
    variance_factors: dict[Key, float] | None = None  # each population's, in place of the rows' own
    squared_biases: dict[Key, float] | None = None  # that each may have, over its variance
    dof_fractions: dict[Key, float] | None = None  # see `Rows.dof_fraction`
    effects: Array | None = None  # (rows, effects), as the final model predicts them
    extra_variances: dict[Key, Array] | None = None  # see `Scores.covariance`
    direction_dof_fractions: Array | None = None  # with several columns of doses; see `Directions`
    row_responses: RowResponses | None = None  # of a curve, unless one shape fits everyone
    noise_factor: float = 1.0  # the outcome's noise variance over that of its residuals, which the fit shrank

    @property
    def keys(self) -> list[Key]:
        """The populations, with everyone first."""
        if self.rows.dose is not None:
            return ["ate"]
        return ["ate", "overlap", "trimmed", *range(self.outcomes.shape[1])]

    def scores(self, key: Key = "ate", mask: Array | None = None) -> Scores:
        """Return the scores of a population, or of its subgroup `mask`, with their variance adjustments."""
        rows = self.rows.only(mask)
        squared_bias = (self.squared_biases or {}).get(key, 0.0)
        if squared_bias and mask is not None:  # a subgroup has the same bias, beside a larger variance
            squared_bias *= weighted_mean(mask, self.rows.weight)
        factor = (self.variance_factors or {}).get(key, rows.variance_factor) * (1 + squared_bias)
        rows = replace(rows, variance_factor=factor, dof_fraction=(self.dof_fractions or {}).get(key))
        if rows.dose is not None:
            return self._dose_scores(rows)
        if key == "trimmed":
            rows = rows.only(self.raw.min(axis=1) >= trimming_bound(self.raw.shape[1]))
        propensity = self.raw if key == "overlap" else self.propensity
        scores = Scores.of_arms(rows, self.outcomes, propensity, self.response, key)
        return replace(scores, extra_variance=(self.extra_variances or {}).get(key))

    def _dose_scores(self, rows: Rows) -> Scores:
        scores = Scores.of_dose(rows, self.outcomes[:, 0], self.propensity)
        if self.row_responses is not None:
            scores = self.row_responses.added_to(scores)
        if self.direction_dof_fractions is None:
            return scores
        of_everyone = Scores.of_dose(self.rows, self.outcomes[:, 0], self.propensity)
        matrix = find_directions(of_everyone.balancing * self.rows.weight[:, None])
        extra_variance = (self.extra_variances or {}).get("ate", np.zeros(len(matrix)))
        return replace(scores, directions=Directions(matrix, extra_variance, self.direction_dof_fractions))

    @property
    def raw(self) -> Array:
        return self.propensity if self.unclipped is None else self.unclipped

    @property
    def fitted_outcome(self) -> Array:
        return self.outcomes[np.arange(len(self.outcomes)), self.rows.t]

    @property
    def residuals(self) -> Array:
        """Of the outcomes; with a dose, less its estimated effect."""
        residuals = self.rows.y - self.fitted_outcome
        if self.rows.dose is None:
            return residuals
        slopes = Scores.of_dose(self.rows, self.outcomes[:, 0], self.propensity).means().values[1:]
        return residuals - (self.rows.doses - self.propensity) @ slopes

    def linear_form(self, key: Key) -> LinearForm:
        """Return a population's effects as linear forms.

        Among a treated arm's rows, its effect stands for all.
        """
        scores = self.scores(key)
        n_arms = self.outcomes.shape[1]
        chosen = slice(None) if isinstance(key, str) or key == 0 else [key - 1]
        effects = scores.effects[:, chosen]
        balancing = scores.balancing.reshape(len(scores.denominator), -1)
        contrasts = np.zeros((1, effects.shape[1]))  # a dose's effect is all in its residuals
        if n_arms > 1:
            contrasts = (np.eye(n_arms)[:, 1:] - np.eye(n_arms)[:, :1])[:, chosen]
            balancing = balancing * contrasts[self.rows.t]
        size, sums = totals(scores.rows.weight @ scores.denominator, scores.rows.weight @ effects)
        weight = ratio_or_zero(scores.rows.weight[:, None], size)
        averaging = np.broadcast_to(weight * scores.denominator[:, None], effects.shape)
        influence = weight * effects - ratio_or_zero(averaging * sums, size)
        return LinearForm(
            averaging.astype(np.float32), contrasts, (weight * balancing).astype(np.float32), influence
        )

    def along(self, change: Array) -> NuisancePredictions:
        """Reduce several doses to one, whose slope is `change` times theirs (Frisch, Waugh and Lovell)."""
        if not change.any():
            raise ValueError("The two doses are the same, so there is no effect to bound.")
        scores = self.scores()
        means = scores.means()
        balancing = scores.balancing.reshape(len(self.outcomes), -1) @ change
        balancing = balancing / weighted_mean(scores.denominator, self.rows.weight)
        dose = balancing / weighted_mean(np.square(balancing), self.rows.weight)
        residuals = self.residuals
        residuals = residuals - dose * weighted_mean(balancing * residuals, self.rows.weight)
        y = residuals + dose * (means.values[1:] @ change)
        rows = replace(self.rows, y=y, dose=dose, variance_factor=1.0)
        zeros = np.zeros((len(y), 1))
        reduced = NuisancePredictions(rows, zeros, zeros, noise_factor=self.noise_factor)

        # It gets the variance and the degrees of freedom that the contrast has.
        variance = change @ means.covariance[1:, 1:] @ change
        factor = ratio_or_zero(variance, reduced.scores().means().covariance[1, 1])
        dof_fraction = float(means.dof_of(change)) / (rows.unit_count() - 1)
        dof_fractions: dict[Key, float] | None = {"ate": dof_fraction} if np.isfinite(dof_fraction) else None
        return replace(reduced, variance_factors={"ate": float(factor)}, dof_fractions=dof_fractions)

    def unadjusted(self) -> NuisancePredictions:
        """With models that read no covariates, the scores compare the arms' plain means."""
        rows = replace(self.rows, legacy_leverage=0.0, variance_factor=1.0)
        shape = self.outcomes.shape
        member = np.eye(shape[1])[rows.t]
        outcome_weight = rows.with_outcome.weight
        sizes, observed_sizes, outcome_sums, exposure_sums = totals(
            rows.weight @ member,
            outcome_weight @ member,
            outcome_weight * rows.y @ member,
            rows.weight @ rows.exposure(shape[1]),
        )
        outcomes = np.broadcast_to(outcome_sums / observed_sizes, shape)
        propensity = np.broadcast_to(exposure_sums / sizes.sum(), (shape[0], len(exposure_sums)))
        response = None
        if rows.observed is not None:
            response = np.where(rows.observed, (sizes / observed_sizes)[rows.t], 0)
        return NuisancePredictions(rows, outcomes, propensity, response=response)

    def aligned(self, values: Any, name: str) -> pd.Series:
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
        if column.isna().any():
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
