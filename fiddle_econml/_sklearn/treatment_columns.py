"""Find the treatment indicators among a model's inputs, so that selection cannot lose them."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from fiddle_econml._data.inputs import MIN_ARM_ROWS
from fiddle_econml._data.table import Table, as_numbers, column_names, has_names
from fiddle_econml._stored import stored
from fiddle_econml._utils.arithmetic import ratio_or_zero
from fiddle_econml._utils.checks import nearest
from fiddle_econml._utils.matrix import as_dense
from fiddle_econml._utils.shards import Array, row_count, total, weighted_mean

_MAX_FOUND = 10
_MATTERS = 8.0  # a squared z-score: an intercept and a few shrunken slopes of no effect seldom reach it


@stored
@dataclass
class TreatmentColumns:
    positions: list[int]
    means: Array  # they stand in for a missing indicator at predict

    @classmethod
    def find(cls, table: Table, request: Any) -> TreatmentColumns:
        p = table.shape[1]
        if isinstance(request, str) and request == "auto":
            positions: list[int] = []
            for j in range(p - 1, max(p - 1 - _MAX_FOUND, -1), -1):
                if not _are_arms(table, [j, *positions], MIN_ARM_ROWS):
                    break
                positions.insert(0, j)
        else:
            wanted = [] if request is None else [request] if np.isscalar(request) else list(request)
            positions = sorted({_position(table, column) for column in wanted})
            if positions and not _are_arms(table, positions, 1):
                raise ValueError(
                    f"treatment_columns={request!r} must be 0/1 indicators of arms, with at most one "
                    "1 in a row, and some rows all zero for the control."
                )
        return cls(positions, total(_indicators(table, positions).sum(axis=0)) / row_count(table))

    def split(self, table: Table) -> tuple[Table, Array]:
        """Return the other columns, and (rows, arms) indicators with the control first."""
        indicators = _indicators(table, self.positions)
        if np.isinf(indicators).any():
            raise ValueError("X has infinite values in a treatment column. Use 0 or 1.")
        indicators = np.where(np.isnan(indicators), self.means, indicators)
        others = np.delete(np.arange(table.shape[1]), self.positions)
        keep = slice(len(others)) if (others == np.arange(len(others))).all() else others
        rest = table.iloc[:, keep] if isinstance(table, pd.DataFrame) else table[:, keep]
        return rest, np.column_stack([1 - indicators.sum(axis=1), indicators])


def arms_that_matter(arms: Array, fitted: Array, y: Array, weight: Array, n_classes: int) -> Array:
    """Say for each indicator whether its own arm fits its rows clearly better than the control does."""
    if arms.shape[1] == 1:
        return np.zeros(0, dtype=bool)
    if n_classes:
        deviances = -2 * np.log(np.maximum(fitted[np.arange(len(y)), :, y], 1e-12))
    else:
        deviances = np.square(fitted[:, :, 0] - y[:, None])
        noise = weighted_mean((deviances * arms).sum(axis=1), weight)
        deviances = ratio_or_zero(deviances, noise)
    gains, sizes = total([weight @ ((deviances[:, :1] - deviances) * arms), weight @ arms])
    # The control's own error is part of each gain.
    squared_z = ratio_or_zero(gains[1:] * sizes[0], sizes[0] + sizes[1:])
    return squared_z > _MATTERS + 2 * np.log(len(squared_z))


def _position(table: Table, column: Any) -> int:
    p = table.shape[1]
    names = column_names(table, "x")
    if isinstance(column, Integral) and -p <= int(column) < p:
        return int(column) % p
    if has_names(table) and column in names:
        return names.index(column)
    raise ValueError(
        f"treatment_columns names {column!r}, which is not a column of X.{nearest(column, names)}"
    )


def _indicators(table: Table, positions: list[int]) -> Array:
    if not isinstance(table, pd.DataFrame):
        return as_dense(table[:, positions]).astype(float)
    columns = [as_numbers(table.iloc[:, j], f"Column {table.columns[j]!r}") for j in positions]
    return np.array(columns).reshape(len(positions), len(table)).T


def _are_arms(table: Table, positions: list[int], least: int) -> bool:
    dtypes = table.dtypes.iloc[positions] if isinstance(table, pd.DataFrame) else []
    if total(sum(not pd.api.types.is_numeric_dtype(dtype) for dtype in dtypes)):
        return False
    values = _indicators(table, positions)
    arms = np.column_stack([1 - values.sum(axis=1), values])
    if total(np.count_nonzero((arms != 0) & (arms != 1))):
        return False
    return bool(total(arms.sum(axis=0)).min() >= least)
