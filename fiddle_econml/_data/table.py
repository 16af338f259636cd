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

from fiddle_econml._data.cells.arrow import as_pandas, is_arrow_like
from fiddle_econml._data.cells.vectors import as_vectors, may_hold_vectors
from fiddle_econml._utils.checks import listing
from fiddle_econml._utils.matrix import as_rows
from fiddle_econml._utils.shards import Array

Table: TypeAlias = Any
"""A DataFrame, or `Covariates`."""

NUMBERS = {"integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"}
DATES = {"datetime", "datetime64", "date"}


def as_table(data: Any, role: str, unexpanded: Collection[str] = ()) -> Table:
    """Return a DataFrame, a 2-D numeric array or a CSR array, without copying where that is possible.

    Lists of numbers become a column for each place, except in the columns that are named `unexpanded`.
    """
    if issparse(data):
        if data.dtype.kind == "c":
            raise ValueError(f"{role} is complex. Complex data not supported; use real numbers.")
        return as_rows(data if data.ndim == 2 else data.reshape(-1, 1))
    if hasattr(data, "to_pandas"):
        data = as_pandas(data) if is_arrow_like(data) else data.to_pandas()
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
    for j in (j for j, dtype in enumerate(frame.dtypes) if may_hold_vectors(dtype)):
        column = frame.iloc[:, j]
        values = None if str(column.name) in unexpanded else as_vectors(column)
        if values is None:
            continue
        names = [f"{column.name}[{k}]" for k in range(values.shape[1])]
        parts += [frame.iloc[:, done:j], pd.DataFrame(values, frame.index, names)]
        done = j + 1
    return pd.concat([*parts, frame.iloc[:, done:]], axis=1) if parts else frame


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
    return as_pandas(column.array.__arrow_array__()).set_axis(column.index).rename(column.name)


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
