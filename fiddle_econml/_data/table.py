"""Accept tables and columns in the forms that users have them."""

from __future__ import annotations

import datetime
from collections import Counter
from collections.abc import Collection
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from pandas.api import types
from scipy.sparse import issparse

from fiddle_econml._utils.checks import listing
from fiddle_econml._utils.matrix import as_rows
from fiddle_econml._utils.shards import Array

Table: TypeAlias = Any
"""A DataFrame, or `Covariates`."""

NUMBERS = {"integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"}
DATES = {"datetime", "datetime64", "date"}
CONTAINERS = (list, tuple, set, frozenset, np.ndarray)


def as_table(data: Any, role: str, unexpanded: Collection[str] = ()) -> Table:
    """Return a DataFrame, a 2-D numeric array or a CSR array, without copying where that is possible.

    Lists of numbers become a column for each place, except in the columns that are named `unexpanded`.
    """
    if issparse(data):
        if data.dtype.kind == "c":
            raise ValueError(f"{role} is complex. Complex data not supported; use real numbers.")
        return as_rows(data if data.ndim == 2 else data.reshape(-1, 1))
    if hasattr(data, "to_pandas"):
        data = _from_arrow(data.to_pandas())
    if isinstance(data, pd.Series):
        data = data.to_frame()
    if isinstance(data, pd.DataFrame | dict):
        frame = pd.DataFrame(data) if isinstance(data, dict) else data
        repeated = frame.columns[frame.columns.duplicated()].unique()
        if len(repeated):  # told apart as pandas.read_csv does: a, a.1, a.2
            seen: Counter[Any] = Counter()
            names = []
            for name in frame.columns:
                names.append(f"{name}.{seen[name]}" if seen[name] else str(name))
                seen[name] += 1
            frame = frame.set_axis(names, axis=1)
        if any(isinstance(dtype, pd.ArrowDtype) for dtype in frame.dtypes):
            frame = pd.concat([without_arrow(frame.iloc[:, j]) for j in range(frame.shape[1])], axis=1)
        return _with_embeddings_expanded(frame, unexpanded)
    if np.ma.is_masked(data):
        data = data.astype(float).filled(np.nan)
    try:
        array = np.asarray(data)
    except ValueError:
        raise ValueError(f"The rows of {role} differ in length. Give every row the same columns.") from None
    if array.ndim not in (1, 2):
        raise ValueError(
            f"{role} must have one row per unit and one column per covariate; got shape {array.shape}."
        )
    if array.dtype.kind not in "biuf":
        return pd.DataFrame(np.asarray(data, dtype=object)).infer_objects()
    return array[:, None] if array.ndim == 1 else array


def _with_embeddings_expanded(frame: pd.DataFrame, unexpanded: Collection[str]) -> pd.DataFrame:
    """A column of embeddings becomes a column for each place: name[0], name[1], ..."""
    parts = []
    done = 0
    for j in np.flatnonzero((frame.dtypes == object).to_numpy()):  # noqa: E721
        column = frame.iloc[:, j]
        values = None if str(column.name) in unexpanded else _as_embeddings(column)
        if values is None:
            continue
        names = [f"{column.name}[{k}]" for k in range(values.shape[1])]
        parts += [frame.iloc[:, done:j], pd.DataFrame(values, frame.index, names)]
        done = int(j) + 1
    return pd.concat([*parts, frame.iloc[:, done:]], axis=1) if parts else frame


def _as_embeddings(column: pd.Series) -> Array | None:
    """Return (rows, places) if every cell lists as many numbers. Other lists hold labels, and give None."""
    present = column.notna().to_numpy()
    if not present.any() or not isinstance(column.iloc[present.argmax()], list | tuple | np.ndarray):
        return None
    cells = column[present].tolist()
    items = [item for cell in cells[:100] if isinstance(cell, CONTAINERS) for item in cell]
    if not items or any(isinstance(item, str | bytes) for item in items):
        return None
    try:
        values = np.array(cells)
        values = values if values.dtype.kind == "f" else values.astype(float)
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.ndim == 2:
        filled = np.full((len(column), values.shape[1]), np.nan, dtype=values.dtype)
        filled[present] = values
        return filled
    if all(types.is_scalar(item) and not (types.is_float(item) and item % 1 > 0) for item in items):
        return None
    raise ValueError(
        f"Column {column.name!r} holds lists of numbers, which must be as many in every row. Make them so, "
        "or if they are codes, declare the column as 'labels' in column_kinds."
    )


def column_at(table: Table, position: int, name: str) -> pd.Series:
    if isinstance(table, pd.DataFrame):
        return table.iloc[:, position].rename(name)
    if issparse(table):
        raise ValueError(f"Column {name!r} is read by its kind, so its table cannot be a sparse matrix.")
    return pd.Series(table[:, position], name=name)


def without_arrow(column: pd.Series) -> pd.Series:
    """Give an Arrow-backed column the ordinary type that means the same."""
    if not isinstance(column.dtype, pd.ArrowDtype):
        return column
    return _from_arrow(column.array.__arrow_array__().to_pandas()).set_axis(column.index).rename(column.name)


def _from_arrow(data: Any) -> Any:
    """Arrow lists the levels of an unordered category as they first appear, which means nothing."""
    if isinstance(data, pd.DataFrame):
        for j in np.flatnonzero([isinstance(dtype, pd.CategoricalDtype) for dtype in data.dtypes]):
            data.isetitem(int(j), _from_arrow(data.iloc[:, j]))
    elif isinstance(getattr(data, "dtype", None), pd.CategoricalDtype) and not data.cat.ordered:
        return data.cat.reorder_categories(data.cat.categories.sort_values())
    return data


def column_names(table: Table, prefix: str) -> list[str]:
    if has_names(table):
        return [str(name) for name in table.columns]
    return [f"{prefix}{j}" for j in range(table.shape[1])]


def has_names(table: Table) -> bool:
    return isinstance(table, pd.DataFrame) and list(table.columns) != list(range(table.shape[1]))


def as_numbers(column: pd.Series, subject: str) -> Array:
    """Convert to float64 with NaN for missing values. Times become seconds."""
    if types.is_timedelta64_dtype(column.dtype):
        return column.dt.total_seconds().to_numpy(dtype=float, na_value=np.nan)
    if types.is_datetime64_any_dtype(column.dtype) or inferred_kind(column) in DATES:
        if inferred_kind(column) == "date":  # pandas 2 would take nanoseconds, which end in 2262
            column = pd.Series(
                np.array(column.astype(object).where(column.notna(), None), dtype="datetime64[s]")
            )
        epoch = pd.Timestamp(0, tz=datetime.UTC).as_unit("s")
        return as_numbers(pd.to_datetime(column, utc=True) - epoch, subject)
    if types.is_complex_dtype(column.dtype):
        raise ValueError(f"{subject} is complex. Complex data not supported; use real numbers.")
    if types.is_numeric_dtype(column.dtype):
        return column.to_numpy(dtype=float, na_value=np.nan)
    objects = column.astype(object).where(column.notna(), np.nan)
    try:
        return objects.to_numpy().astype(float)
    except (TypeError, ValueError):
        words = objects[pd.to_numeric(objects.astype(str), errors="coerce").isna() & objects.notna()]
        raise ValueError(
            f"{subject} must be numeric, but holds {listing(words.astype(str).unique(), 3)}."
        ) from None


def inferred_kind(column: pd.Series) -> str:
    return types.infer_dtype(column.dropna())
