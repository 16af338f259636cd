"""Tell each column's kind from its type and its values, unless the caller has declared it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd
from pandas.api import types

from fiddle_econml._data.cells.numeric_times import declared_unit
from fiddle_econml._data.kinds.guess_text import Place, reader_of_text
from fiddle_econml._data.kinds.numeric_columns import numeric_readers
from fiddle_econml._data.kinds.profile import Profile
from fiddle_econml._data.kinds.reader import DeclaredReader, IdentifierReader, Reader
from fiddle_econml._data.kinds.times import TimeReader, distinct_numbers
from fiddle_econml._data.table import DATES, NUMBERS, Table, as_numbers, column_at, inferred_kind
from fiddle_econml._utils.shards import workers


def choose_readers(
    table: Table, names: list[str], declared: Mapping[str, str], place: Place
) -> tuple[dict[int, Reader], list[str]]:
    """Return a reader for each column that is more than a plain number or category, and any warnings."""
    kinds = {j: declared[name] for j, name in enumerate(names) if name in declared}
    notes: list[str] = []
    readers = numeric_readers(table, names, set(kinds), notes)

    dtypes = enumerate(table.dtypes) if isinstance(table, pd.DataFrame) else ()
    positions = sorted({*kinds, *(j for j, dtype in dtypes if not _is_quantity(dtype))})
    columns = {j: column_at(table, j, names[j]) for j in positions}
    own = {j: _look_at(column, kinds.get(j)) for j, column in columns.items()}
    everyones = workers().gather(own) if positions else []
    for j, column in columns.items():
        if reader := _reader_of(column, [looks[j] for looks in everyones], kinds.get(j), place, notes):
            readers[j] = reader

    for j, reader in sorted(readers.items()):
        if isinstance(reader, TimeReader):
            notes += reader.learn_placeholders(column_at(table, j, names[j]))
    return dict(sorted(readers.items())), notes


def _is_quantity(dtype: Any) -> bool:
    return bool(types.is_numeric_dtype(dtype) or dtype.kind == "m")


def _look_at(column: pd.Series, declared: str | None) -> Profile | str:
    """Return "dates" or "numbers" for a column of those, and otherwise its profile."""
    if declared == "identifier":
        return declared
    if declared in (None, "time", "number") and not isinstance(column.dtype, pd.CategoricalDtype):
        if inferred_kind(column) in DATES:
            return "dates"
        if inferred_kind(column) in NUMBERS or _is_quantity(column.dtype):
            return "numbers"
    return Profile.of(column)


def _reader_of(
    column: pd.Series, looks: list[Profile | str], declared: str | None, place: Place, notes: list[str]
) -> Reader | None:
    """`looks` holds what each worker saw. One of them may have seen nothing but missing values."""
    if declared == "identifier":
        return IdentifierReader()
    if profiles := [look for look in looks if isinstance(look, Profile)]:
        return reader_of_text(column, Profile.merged(profiles), declared, place, notes)
    if declared == "number":
        return DeclaredReader(declared)
    if "dates" in looks:
        return TimeReader(zone=str(column.dt.tz) if hasattr(column.dtype, "tz") else None)
    if declared == "time":
        return TimeReader(declared_unit(distinct_numbers(as_numbers(column, f"Column {column.name!r}"))))
    return None
