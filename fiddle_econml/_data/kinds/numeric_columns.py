"""Find the numeric columns that may be more than a quantity: codes, and times."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.sparse import issparse

from fiddle_econml._data.cells.numeric_times import could_be_times, guess_unit, is_named_like_a_time
from fiddle_econml._data.kinds.integers import FEWEST_LEVELS, IntegerReader, is_whole
from fiddle_econml._data.kinds.reader import Reader
from fiddle_econml._data.kinds.times import TimeReader, distinct_numbers
from fiddle_econml._data.table import NUMBERS, Table, as_numbers, column_at, inferred_kind
from fiddle_econml._utils.shards import Array, row_blocks, total, workers

_MOST_CODES = 200  # with more columns of whole numbers, they are pixels or counts
_WIDEST_CODES = 64  # of so many, only these are tested
_MOST_TIMES = 16  # with more columns that could be times, they are measurements
_AT_THE_FLOOR = 0.2  # of the rows of a pixel or a count are zero, and seldom so many of a code


@dataclass
class _Ranges:
    """Of each numeric column, over all rows of all workers, so that their order does not matter."""

    lowest: Array
    highest: Array
    are_whole: Array
    zero_fractions: Array

    @classmethod
    def of(cls, table: Table, positions: Array) -> _Ranges:
        lowest = np.full(len(positions), np.inf)
        highest = np.full(len(positions), -np.inf)
        n_fractions = np.zeros(len(positions))
        n_zeros = np.zeros(len(positions))
        for columns in row_blocks(len(positions), len(table), min_rows=16):
            values = _values_of(table, positions[columns])
            lowest[columns] = np.fmin.reduce(values, axis=0, initial=np.inf)
            highest[columns] = np.fmax.reduce(values, axis=0, initial=-np.inf)
            n_fractions[columns] = np.count_nonzero(np.floor(values) < values, axis=0)
            n_zeros[columns] = np.count_nonzero(values == 0, axis=0)
        ends = np.array(workers().gather([lowest, highest]))
        n_fractions, n_zeros, n_rows = total([n_fractions, n_zeros, np.full(len(positions), len(table))])
        return cls(
            ends[:, 0].min(axis=0), ends[:, 1].max(axis=0), n_fractions == 0, n_zeros / np.maximum(n_rows, 1)
        )


def numeric_readers(table: Table, names: list[str], skipped: set[int], notes: list[str]) -> dict[int, Reader]:
    """Return a reader for each numeric column, but the `skipped`, that may be a time or a code."""
    if issparse(table):
        return {}
    positions = _worth_a_look(table, np.setdiff1d(_numeric_positions(table), list(skipped)).astype(int))
    ranges = _Ranges.of(table, positions)
    times = _time_readers(table, names, positions[could_be_times(ranges.lowest, ranges.highest)].tolist())

    with np.errstate(invalid="ignore"):  # a column of infinities, which the encoder refuses
        widths = ranges.highest - ranges.lowest
    codes = np.flatnonzero(ranges.are_whole & (widths >= FEWEST_LEVELS - 1) & np.isfinite(widths))
    if len(codes) > _MOST_CODES:
        are_counts = ranges.zero_fractions[codes] > _AT_THE_FLOOR
        if np.mean(are_counts) < 0.5:
            notes.append(
                f"{len(codes):,} columns hold whole numbers, and only the {_WIDEST_CODES} with the widest "
                "range were tested for being codes. Declare any other code as a category in column_kinds."
            )
        codes = codes[np.lexsort((-widths[codes], are_counts))[:_WIDEST_CODES]]
    return {j: IntegerReader() for j in positions[codes].tolist()} | times


def _time_readers(table: Table, names: list[str], candidates: list[int]) -> dict[int, Reader]:
    if len(candidates) > _MOST_TIMES:
        candidates = [j for j in candidates if is_named_like_a_time(names[j])][:_MOST_TIMES]
    readers: dict[int, Reader] = {}
    for j in candidates:
        column = column_at(table, j, names[j])
        if unit := guess_unit(distinct_numbers(as_numbers(column, f"Column {names[j]!r}")), names[j]):
            readers[j] = TimeReader.of_numbers(column, unit)
    return readers


def _numeric_positions(table: Table) -> Array:
    if not isinstance(table, pd.DataFrame):
        return np.arange(table.shape[1] if table.dtype.kind != "b" else 0)
    is_numeric = [
        dtype.kind in "iuf" or (dtype == object and inferred_kind(table.iloc[:, j]) in NUMBERS)  # noqa: E721
        for j, dtype in enumerate(table.dtypes)
    ]
    return np.flatnonzero(total(is_numeric) == workers().size)


def _worth_a_look(table: Table, positions: Array) -> Array:
    """One small number with a fraction rules a column out. So a few rows do that for most of a wide table."""
    values = _values_of(table.iloc[:8] if isinstance(table, pd.DataFrame) else table[:8], positions)
    rules_out = ~np.isnan(values) & ~is_whole(values) & (values < 10_000)
    return positions[total(rules_out.sum(axis=0)) == 0]


def _values_of(table: Table, positions: Array) -> Array:
    if not isinstance(table, pd.DataFrame):
        return table[:, positions].astype(float, copy=False)
    numeric = table.iloc[:, positions]
    if all(isinstance(dtype, np.dtype) and dtype.kind != "O" for dtype in set(numeric.dtypes)):
        return numeric.to_numpy(dtype=float)
    return numeric.where(numeric.notna(), np.nan).to_numpy(dtype=float, na_value=np.nan)
