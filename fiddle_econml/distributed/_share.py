"""Put a worker's Arrow blocks together as the arguments of `fit`, with one float32 copy of the numbers."""

from __future__ import annotations

import tempfile
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from fiddle_econml._data.cells.arrow import as_frame, plain_table
from fiddle_econml._utils.shards import Array, total, workers

_SAMPLE_ROWS = 32
_DIGITS = 1e3  # a column's level over its spread; float32 then keeps four digits of the spread
_LARGEST = 1e30
_LARGEST_EXACT = 2**20  # so that sums and differences of such numbers are exact too
_LEAST_TIME = 10_000  # a column of larger numbers may count days, with the hour as a fraction
_FEWEST_SAMPLED = 8


def arguments_from(blocks: Callable[[], Iterator[pa.Table]], columns: dict[str, Any]) -> dict[str, Any]:
    """`blocks()` yields the blocks one at a time, and `columns` says which each argument takes."""
    n_rows = 0
    head = None
    for block in blocks():
        n_rows += len(block)
        if len(block) and (head is None or len(head) < min(len(block), _SAMPLE_ROWS)):
            head = block.take(np.linspace(0, len(block) - 1, min(len(block), _SAMPLE_ROWS)).astype(int))
    assert head is not None
    role = "W" if "W" in columns else "X"
    compact = _fit_float32(head, blocks(), columns.get(role, []))
    others = [
        n
        for k, v in columns.items()
        for n in ([v] if isinstance(v, str) else v)
        if k != role or n not in compact
    ]
    values = _on_disk((len(compact), n_rows))
    kept = []
    start = 0
    for block in filter(len, blocks()):
        for row, column in zip(values, block.select(list(compact)).columns, strict=True):
            row[start : start + len(block)] = _as_floats(column)
        every_row = np.arange(len(block))  # taking them makes a copy, which frees the block
        kept.append(block.select(list(dict.fromkeys(others))).take(every_row))
        start += len(block)
    rest = as_frame(plain_table(pa.concat_tables(kept, promote_options="permissive")))
    arguments = {name: rest[wanted] for name, wanted in columns.items() if name != role}
    if role in columns:
        numbers = pd.DataFrame(np.asarray(values).T, columns=list(compact), copy=False)
        remaining = [name for name in columns[role] if name not in compact]
        arguments[role] = (
            pd.concat([numbers, rest[remaining]], axis=1)[columns[role]] if remaining else numbers
        )
    return arguments


def _fit_float32(head: pa.Table, blocks: Iterator[pa.Table], names: list[str]) -> dict[str, None]:
    """The numeric columns that float32 holds well enough. A timestamp or a long code is not one.

    The `head` gives each column's level and spread. Everything else is found from all the rows.
    """
    kinds = dict(zip(head.column_names, head.schema.types, strict=True))
    numeric = [
        n
        for n in names
        if pa.types.is_floating(kinds[n]) or pa.types.is_integer(kinds[n]) or pa.types.is_boolean(kinds[n])
    ]
    n_rounded, n_large, n_huge, n_small_fractions = total(
        sum(_counts(block.select(numeric)) for block in blocks)
    )
    mine = np.array([_as_floats(column) for column in head.select(numeric).columns])
    sample = pd.DataFrame(np.hstack(workers().gather(mine.reshape(len(numeric), len(head)))).T)
    level = sample.median().fillna(0)
    spread = (sample - level).abs().median()

    is_exact = (n_rounded == 0) & (n_large == 0)
    is_measurement = (n_small_fractions > 0) & (n_huge == 0) & (sample.count() >= _FEWEST_SAMPLED)
    keeps_its_spread = (level.abs() <= _DIGITS * spread) & (spread >= 1 / _LARGEST)
    return dict.fromkeys(np.compress(is_exact | (is_measurement & keeps_its_spread), numeric).tolist())


def _counts(block: pa.Table) -> Array:
    """Count each column's values that float32 would round, the large, the huge, and the small fractions."""
    counts = np.zeros((4, block.num_columns))
    for j, values in enumerate(map(_as_floats, block.columns)):
        sizes = np.abs(values[~np.isnan(values)])
        with np.errstate(over="ignore"):
            is_rounded = sizes.astype(np.float32) != sizes
        is_small_fraction = (np.floor(sizes) < sizes) & (sizes < _LEAST_TIME)
        marks = is_rounded, sizes >= _LARGEST_EXACT, sizes >= _LARGEST, is_small_fraction
        counts[:, j] = [np.count_nonzero(mark) for mark in marks]
    return counts


def _as_floats(column: pa.ChunkedArray) -> Array:
    return column.cast(pa.float64(), safe=False).to_numpy()


def _on_disk(shape: tuple[int, int]) -> Array:
    """The fit works on a standardised copy of the share, so the system may page this one out."""
    if not shape[0]:
        return np.empty(shape, dtype=np.float32)
    with tempfile.TemporaryFile() as file:
        return np.memmap(file, np.float32, "w+", shape=shape)
