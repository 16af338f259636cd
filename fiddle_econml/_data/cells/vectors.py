"""Cells that list numbers, such as embeddings: as lists, as arrays, or written as [0.12, -0.40]."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from fiddle_econml._data.cells.words import is_missing_value
from fiddle_econml._utils.shards import Array

CONTAINERS = (list, tuple, set, frozenset, np.ndarray)
_WRITTEN = re.compile(r"\s*\[[-+\d\s.,e]+\]\s*", re.IGNORECASE)


def may_hold_vectors(dtype: Any) -> bool:
    return bool(dtype == object or isinstance(dtype, pd.StringDtype))  # noqa: E721


def as_vectors(column: pd.Series) -> Array | None:
    """Return (rows, places) if every cell lists as many numbers. Other lists hold labels, and give None."""
    present = column.notna().to_numpy()
    if not present.any():
        return None
    first = column.iloc[present.argmax()]
    if isinstance(first, str):
        return _written_vectors(column) if _WRITTEN.fullmatch(first) or is_missing_value(first) else None
    if not isinstance(first, list | tuple | np.ndarray):
        return None

    cells = column[present].tolist()
    items = (item for cell in cells if isinstance(cell, CONTAINERS) for item in cell)
    if isinstance(next(items, ""), str | bytes):
        return None
    if (values := _as_rows(cells, present)) is not None:
        return values
    items = (item for cell in cells if isinstance(cell, CONTAINERS) for item in cell)
    if not any((types.is_float(item) and item % 1 > 0) or isinstance(item, CONTAINERS) for item in items):
        return None
    raise ValueError(
        f"Column {column.name!r} holds lists of numbers, which must be as many in every row. Make them so, "
        "or if they are codes, declare the column as 'labels' in column_kinds."
    )


def are_written_vectors(texts: list[str]) -> bool:
    return any(texts) and all(_WRITTEN.fullmatch(text) for text in texts if text)


def _written_vectors(column: pd.Series) -> Array | None:
    """Whole numbers are taken for codes, unless some cell repeats one."""
    cells = []
    present = column.notna().to_numpy().copy()
    for row, cell in zip(np.flatnonzero(present), column[present], strict=True):
        if isinstance(cell, str) and _WRITTEN.fullmatch(cell):
            cells.append(cell.strip()[1:-1].replace(",", " ").split())
        elif isinstance(cell, str) and is_missing_value(cell):
            present[row] = False
        else:
            return None
    values = _as_rows(cells, present)
    if values is None or values.shape[1] < 2:
        return None
    has_fractions = (np.floor(values) < values).any()
    return values if has_fractions or (np.diff(np.sort(values), axis=1) == 0).any() else None


def _as_rows(cells: list[Any], present: Array) -> Array | None:
    try:
        values = np.array(cells, dtype=float if cells and isinstance(cells[0], list) else None)
        values = values if values.dtype.kind == "f" else values.astype(float)
    except (TypeError, ValueError):
        return None
    if values.ndim != 2:
        return None
    filled = np.full((len(present), values.shape[1]), np.nan, dtype=values.dtype)
    filled[present] = values
    return filled
