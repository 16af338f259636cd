"""What a fit keeps of each row, and the scores that follow from it."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from fiddle_econml._aipw.scores import Key, Scores, trimming_bound
from fiddle_econml._base.shards import Array, totals, weighted_mean
from fiddle_econml._data.columns import as_column
from fiddle_econml._data.rows import Rows
from fiddle_econml._stored import stored


@stored
@dataclass
class PerRow:
    """What enters the score. With doses, `outcomes` and `propensity` are regressions of y and of them."""

    rows: Rows
    outcomes: Array
    propensity: Array
    index_digest: Array | None = None  # hashes of the pandas index, to catch misaligned masks
    unclipped: Array | None = None  # the propensity before clipping, which defines two of the populations
    response: Array | None = None  # see `Scores.of_arms`
    block: Array | None = None  # each row's turn in `held_out`
    held_out: Array | None = None  # (rows, effects), predicted from the rows of earlier turns
    inflations: dict[Key, float] | None = None  # each population's, in place of the rows' own
    allowances: dict[Key, float] | None = None  # the squared bias that each may have, over its variance
    dof_shares: dict[Key, float] | None = None  # see `Rows.dof_share`
    effects: Array | None = None  # (rows, effects), as the final model predicts them
    excesses: dict[Key, Array] | None = None  # see `Scores.excess`

    @property
    def keys(self) -> list[Key]:
        """The populations, with everyone first."""
        return (
            ["ate"]
            if self.rows.dose is not None
            else ["ate", "overlap", "trimmed", *range(self.outcomes.shape[1])]
        )

    def scores(self, key: Key = "ate", mask: Array | None = None) -> Scores:
        rows, allowance = self.rows.only(mask), (self.allowances or {}).get(key, 0.0)
        if allowance and mask is not None:  # a subgroup has the same bias, beside a larger variance
            allowance *= weighted_mean(mask, self.rows.weight)
        inflation = (self.inflations or {}).get(key, rows.inflation) * (1 + allowance)
        rows = replace(rows, inflation=inflation, dof_share=(self.dof_shares or {}).get(key))
        if rows.dose is not None:
            return Scores.of_dose(rows, self.outcomes[:, 0], self.propensity)
        if key == "trimmed":
            rows = rows.only(self.raw.min(axis=1) >= trimming_bound(self.raw.shape[1]))
        propensity = self.raw if key == "overlap" else self.propensity
        scores = Scores.of_arms(rows, self.outcomes, propensity, self.response, key)
        return replace(scores, excess=(self.excesses or {}).get(key))

    @property
    def raw(self) -> Array:
        return self.propensity if self.unclipped is None else self.unclipped

    @property
    def own_outcome(self) -> Array:
        return self.outcomes[np.arange(len(self.outcomes)), self.rows.t]

    @property
    def residuals(self) -> Array:
        """Of the outcomes; with a dose, less its estimated effect."""
        residuals = self.rows.y - self.own_outcome
        if self.rows.dose is None:
            return residuals
        return residuals - (self.rows.doses - self.propensity) @ self.scores().means().values[1:]

    def linear_form(self, key: Key) -> tuple[Array, Array, Array, Array]:
        """Write each effect as sum_i shares_i (mu_i . contrast) + sum_i balancing_i (y_i - mu_i[T_i]).

        Return the shares, the (arms, effects) contrasts, the balancing weights, and each row's influence; all
        but the second as (rows, effects). Among the rows of a treated arm, its own effect stands for all.
        """
        scores, n_arms = self.scores(key), self.outcomes.shape[1]
        chosen = slice(None) if isinstance(key, str) or key == 0 else [key - 1]
        effects, balancing = scores.effects[:, chosen], scores.balancing.reshape(len(scores.share), -1)
        contrasts = np.zeros((1, effects.shape[1]))
        if n_arms > 1:
            contrasts = (np.eye(n_arms)[:, 1:] - np.eye(n_arms)[:, :1])[:, chosen]
            balancing = balancing * contrasts[self.rows.t]
        size, sums = totals(scores.rows.weight @ scores.share, scores.rows.weight @ effects)
        weight, share = scores.rows.weight[:, None] / (size + 1e-300), scores.share[:, None]
        shares = np.broadcast_to(weight * share, effects.shape)
        influence = weight * effects - shares * sums / (size + 1e-300)
        return shares.astype(np.float32), contrasts, (weight * balancing).astype(np.float32), influence

    def along(self, change: Array) -> PerRow:
        """Reduce several doses to one, whose slope is `change` times theirs (Frisch, Waugh and Lovell)."""
        if not change.any():
            raise ValueError("The two doses are the same, so there is no effect to bound.")
        scores, v = self.scores(), self.rows.doses - self.propensity
        moment = weighted_mean(np.square(v[:, 0]), self.rows.weight)
        dose = scores.balancing @ change if v.shape[1] > 1 else v[:, 0] * change / moment
        dose = dose / weighted_mean(np.square(dose), self.rows.weight)
        y = self.residuals + dose * (scores.means().values[1:] @ change)
        zeros = np.zeros((len(y), 1))
        return replace(self, rows=replace(self.rows, y=y, dose=dose), outcomes=zeros, propensity=zeros)

    def unadjusted(self) -> PerRow:
        """With models that read no covariates, the scores compare the arms' plain means."""
        rows, shape = replace(self.rows, spent=0.0, inflation=1.0), self.outcomes.shape
        member, seen = np.eye(shape[1])[rows.t], rows.seen.weight
        sizes, observed, sums, exposure = totals(
            rows.weight @ member, seen @ member, seen * rows.y @ member, rows.weight @ rows.exposure(shape[1])
        )
        outcomes, propensity = (
            np.broadcast_to(values, (shape[0], len(values)))
            for values in (sums / observed, exposure / sizes.sum())
        )
        response = None if rows.observed is None else rows.observed * (sizes / observed)[rows.t]
        return PerRow(rows, outcomes, propensity, response=response)

    def aligned(self, values: Any, name: str) -> pd.Series:
        column, n = as_column(values, name), len(self.rows.y)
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
