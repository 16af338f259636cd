"""The record of a fit: all that `FIDDLE` answers from, and all that is saved."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from fiddle_econml._aipw.scores import (
    Means,
    arm_scores,
    ratio_of_means,
)
from fiddle_econml._base.checks import check_choice
from fiddle_econml._base.shards import Array, total
from fiddle_econml._base.warning import warn
from fiddle_econml._data.columns import as_column
from fiddle_econml._data.inputs import MIN_ARM_ROWS, Rows, Schema
from fiddle_econml._estimator.heterogeneity import LinearEffects, SelectedEffects
from fiddle_econml._nuisances.recipe import Nuisances
from fiddle_econml._nuisances.thin import Thin
from fiddle_econml._stored import stored
from fiddle_econml._trust.overlap import Overlap

_SMALL_SUBGROUP = 15


@stored
@dataclass
class PerRow:
    """What enters the score."""

    rows: Rows
    outcomes: Array
    propensity: Array
    index_digest: Array | None  # hashes of the pandas index, to catch misaligned masks

    def means(self, among: int | None = None, mask: Array | None = None) -> Means:
        rows = self.rows
        scores, share = arm_scores(rows.y, rows.t, self.outcomes, self.propensity, among)
        return ratio_of_means(
            scores, share, rows if mask is None else replace(rows, weight=rows.weight * mask)
        )[0]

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


@stored
@dataclass
class Result:
    schema: Schema
    models: list[Nuisances]
    everyone: Means
    by_arm: list[Means]  # among the rows of each arm
    effects: LinearEffects | SelectedEffects | None
    overlap: Overlap
    balance: Array
    losses: dict[str, tuple[str, float, float]]  # role -> metric, held-out loss, a constant's loss
    design: list[tuple[str, str]]  # facts for the summary
    warnings: list[str]
    kept: PerRow | None  # None if the rows stayed on a cluster
    thin: Thin | None = None  # None if thin confounding was not looked for
    events: Array | None = None  # see `count_events`
    train_run: dict[str, Any] | None = None  # where `train` ran it

    @property
    def per_row(self) -> PerRow:
        if self.kept is None:
            raise ValueError(
                "This needs values for each row, which a fit from Parquet leaves on the workers. "
                "Pass arrays to train(), or fit locally."
            )
        return self.kept

    def check_events(self, scale: str, pair: tuple[int, int], mask: Any = None) -> None:
        """The logarithm of a mean that rests on no event has no error that a formula could give."""
        if scale == "difference":
            return
        counts = self.events if mask is None else None
        if counts is None and self.kept is not None:
            rows = self.kept.rows
            part = rows if mask is None else rows.take(as_column(mask, "target").to_numpy(dtype=bool))
            counts = count_events(part, len(self.schema.arms))
        if counts is None:
            return
        for arm in pair:
            if not counts[arm, 0] or (scale == "odds_ratio" and not counts[arm, 1]):
                raise ValueError(
                    f"{'Every' if counts[arm, 0] else 'No'} row of arm {self.schema.arms[arm]!r} has the "
                    f"event, so scale={scale!r} has no finite estimate or interval. Use scale='difference'."
                )

    def among(self, target: str, pair: tuple[int, int]) -> int | None:
        check_choice("target", target, ("ate", "att", "atc"))
        return {"ate": None, "att": pair[1], "atc": pair[0]}[target]

    def means(self, target: Any, pair: tuple[int, int]) -> tuple[Means, str]:
        """Return the arm means in a target population, and its name."""
        if isinstance(target, str):
            among = self.among(target.lower(), pair)
            return self.everyone if among is None else self.by_arm[among], target.lower()
        if np.ndim(target) == 0:
            raise ValueError(f"target must be 'ate', 'att', 'atc' or a boolean row mask; got {target!r}.")
        column, rows = self.per_row.aligned(target, "target"), self.per_row.rows
        if pd.api.types.infer_dtype(column) != "boolean":
            raise ValueError(f"target must be a boolean row mask; got values of type {column.dtype}.")
        mask = column.to_numpy(dtype=bool)
        # Scores are unbiased given covariates, not given the treatment: an arm needs its own.
        for name, arm in (("att", pair[1]), ("atc", pair[0])):
            if np.array_equal(mask, rows.t == arm):
                return self.by_arm[arm], name
        sizes = np.bincount(rows.t[mask & (rows.weight > 0)], minlength=len(self.schema.arms))
        smallest = min(pair, key=lambda arm: sizes[arm])
        problem = f"The subgroup has {sizes[smallest]} rows of arm {self.schema.arms[smallest]!r}"
        if sizes[smallest] < MIN_ARM_ROWS:
            raise ValueError(
                f"{problem}, and needs at least {MIN_ARM_ROWS}. Define subgroups by covariates, not by "
                "the treatment, and merge small ones."
            )
        means = self.per_row.means(mask=mask)
        if means.dof < 1:
            raise ValueError("The subgroup lies within one group, so it has no cluster-robust interval.")
        if sizes[smallest] < _SMALL_SUBGROUP:
            warn(f"{problem}, so its interval may be too narrow.")
        return means, "subgroup"

    def selected(self, role: str) -> list[str]:
        if getattr(self.models[0], role) is None or not self.schema.encoders:
            return []
        networks = [network for models in self.models for network in models.networks(role)]
        columns = sorted({j for network in networks for j in network.columns})
        return self.schema.source_names(columns if networks else None)


def count_events(rows: Rows, n_arms: int) -> Array:
    """Count each arm's rows whose outcome is not zero, and those whose outcome is not one."""
    return total([np.bincount(rows.t, (rows.weight > 0) & (rows.y != value), n_arms) for value in (0, 1)]).T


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
