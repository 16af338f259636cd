"""Put a worker's Arrow blocks together as the arguments of `fit`, with one float32 copy of the numbers."""

from __future__ import annotations

import tempfile
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from fiddle_econml._utils.shards import Array, workers

_SAMPLE_ROWS = 32
_DIGITS = 1e3  # a column's level over its spread; float32 then keeps four digits of the spread
_LARGEST = 1e30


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
    compact = _fit_float32(head, columns.get(role, []))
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
            row[start : start + len(block)] = column.cast(pa.float64(), safe=False).to_numpy()
        every_row = np.arange(len(block))  # taking them makes a copy, which frees the block
        kept.append(block.select(list(dict.fromkeys(others))).take(every_row))
        start += len(block)
    rest = pa.concat_tables(kept, promote_options="permissive").to_pandas(ignore_metadata=True)
    arguments = {name: rest[wanted] for name, wanted in columns.items() if name != role}
    if role in columns:
        numbers = pd.DataFrame(np.asarray(values).T, columns=list(compact), copy=False)
        remaining = [name for name in columns[role] if name not in compact]
        arguments[role] = (
            pd.concat([numbers, rest[remaining]], axis=1)[columns[role]] if remaining else numbers
        )
    return arguments


def _fit_float32(head: pa.Table, names: list[str]) -> dict[str, None]:
    """The numeric columns that float32 holds well enough. A timestamp or a long code is not one."""
    kinds = dict(zip(head.column_names, head.schema.types, strict=True))
    numeric = [
        n
        for n in names
        if pa.types.is_floating(kinds[n]) or pa.types.is_integer(kinds[n]) or pa.types.is_boolean(kinds[n])
    ]
    mine = np.array(
        [column.cast(pa.float64(), safe=False).to_numpy() for column in head.select(numeric).columns]
    )
    sample = pd.DataFrame(np.hstack(workers().gather(mine.reshape(len(numeric), len(head)))).T)
    level = sample.median().fillna(0)
    spread = (sample - level).abs().median()
    exact = (sample.astype(np.float32) == sample).where(sample.notna(), True).all() & (level.abs() < 2**20)
    fits = exact | ((level.abs() <= _DIGITS * spread) & spread.between(1 / _LARGEST, _LARGEST / _DIGITS))
    are_codes = (sample == sample.round()).where(sample.notna(), True).all() & (sample.abs().max() >= 2**22)
    fits &= ~are_codes
    return dict.fromkeys(np.compress(fits, numeric).tolist())


def _on_disk(shape: tuple[int, int]) -> Array:
    """The fit works on a standardised copy of the share, so the system may page this one out."""
    if not shape[0]:
        return np.empty(shape, dtype=np.float32)
    with tempfile.TemporaryFile() as file:
        return np.memmap(file, np.float32, "w+", shape=shape)
