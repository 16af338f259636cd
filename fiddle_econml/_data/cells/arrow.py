"""Bring Arrow's many types to a few plain ones, so that no later rule need know the others."""

from __future__ import annotations

import json
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types

_BYTES = (types.is_binary, types.is_large_binary, types.is_binary_view, types.is_fixed_size_binary)
_EXACT_FLOATS = 2**53


def is_arrow_like(data: Any) -> bool:
    """Whether this is a table or a column of Arrow's or of polars'."""
    is_arrow = isinstance(data, pa.Table | pa.RecordBatch | pa.Array | pa.ChunkedArray)
    return is_arrow or type(data).__module__.partition(".")[0] == "polars"


def as_pandas(data: Any) -> pd.DataFrame | pd.Series:
    """Convert what `is_arrow_like`. Columns that held a pandas index become the index again."""
    name = getattr(data, "name", None) or getattr(data, "_name", None)
    if hasattr(data, "to_arrow"):
        data = data.to_arrow()
    if isinstance(data, pa.Array | pa.ChunkedArray):
        return as_series(plain(pa.chunked_array([data]) if isinstance(data, pa.Array) else data)).rename(name)
    table = pa.table(data)
    stored = stored_index(table.schema)
    frame = as_frame(plain_table(table.drop_columns(stored) if stored else table))
    if table.schema.pandas_metadata:
        index = table.select(stored).to_pandas().index
        frame.index = index if len(index) == len(frame) else frame.index
    return frame


def as_frame(table: pa.Table) -> pd.DataFrame:
    """Convert a table of `plain` columns."""
    frame = table.to_pandas(ignore_metadata=True, maps_as_pydicts="lossy")
    for j, kind in enumerate(table.schema.types):
        if types.is_integer(kind) and table.column(j).null_count:
            frame.isetitem(j, as_series(table.column(j)).array)
    return frame


def as_series(column: pa.ChunkedArray) -> pd.Series:
    """Whole numbers with gaps become floats, unless a float would lose the last digits of a long code."""
    values = column.to_pandas(maps_as_pydicts="lossy")
    if types.is_integer(column.type) and column.null_count and values.abs().max() >= _EXACT_FLOATS:
        return column.to_pandas(types_mapper={pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}.get)
    return values


def plain_table(table: pa.Table) -> pa.Table:
    in_order = pandas_categoricals(table.schema)
    names = table.column_names
    columns = [plain(column, name in in_order) for name, column in zip(names, table.columns, strict=True)]
    return pa.Table.from_arrays(columns, names)


def plain(column: pa.ChunkedArray, has_own_order: bool = False) -> pa.ChunkedArray:
    """Return text, numbers, flags, timestamps, durations, categories, lists or structs.

    A time of day becomes its text. Periods and intervals of pandas stay as they are.
    """
    kind = column.type
    if isinstance(kind, pa.BaseExtensionType):
        if kind.extension_name.startswith("pandas."):
            return column
        return plain(pa.chunked_array([chunk.storage for chunk in column.chunks], kind.storage_type))
    if types.is_run_end_encoded(kind):
        return plain(pc.run_end_decode(column))
    if types.is_dictionary(kind):
        return _plain_categories(column, has_own_order or kind.ordered)
    if types.is_string_view(kind) or types.is_time(kind):
        return column.cast(pa.large_string())
    if any(is_kind(kind) for is_kind in _BYTES):
        try:
            return column.cast(pa.large_binary()).cast(pa.large_string())
        except pa.ArrowInvalid:  # identifiers, such as a UUID's bytes
            return pa.chunked_array(
                [[value and value.hex() for value in column.to_pylist()]], pa.large_string()
            )
    if types.is_float16(kind) or types.is_null(kind) or (types.is_decimal(kind) and kind.scale):
        return column.cast(pa.float64())
    if types.is_date(kind):
        return column.cast(pa.timestamp("ms"))
    if types.is_list_view(kind) or types.is_large_list_view(kind):
        return pa.chunked_array([column.to_pylist()], pa.large_list(kind.value_type))
    return column


def stored_index(schema: pa.Schema) -> list[str]:
    """The columns that hold a pandas index."""
    return [name for name in (schema.pandas_metadata or {}).get("index_columns", []) if isinstance(name, str)]


def pandas_categoricals(schema: pa.Schema) -> set[str]:
    """The columns that pandas wrote as categoricals. The caller chose the order of their levels."""
    described = (schema.pandas_metadata or {}).get("columns", [])
    return {str(column["name"]) for column in described if column.get("pandas_type") == "categorical"}


def selected_schema(schema: pa.Schema, names: list[str]) -> pa.Schema:
    """Keep some columns, and of the metadata only what `pandas_categoricals` reads."""
    columns = [{"name": name, "pandas_type": "categorical"} for name in sorted(pandas_categoricals(schema))]
    return pa.schema([schema.field(name) for name in names], {"pandas": json.dumps({"columns": columns})})


def _plain_categories(column: pa.ChunkedArray, has_own_order: bool) -> pa.ChunkedArray:
    """Arrow and polars list levels as they first appear. That means nothing, so such levels are sorted."""
    chunks = [
        pa.DictionaryArray.from_arrays(
            chunk.indices.cast(pa.int32()),
            plain(pa.chunked_array([chunk.dictionary])).combine_chunks(),
            ordered=column.type.ordered,
        )
        for chunk in column.chunks
    ]
    if not chunks or has_own_order:
        return pa.chunked_array(chunks) if chunks else column
    whole = pa.chunked_array(chunks).unify_dictionaries().combine_chunks()
    order = pc.array_sort_indices(whole.dictionary)
    ranks = pa.array(np.argsort(order.to_numpy()), pa.int32())
    return pa.chunked_array(
        [pa.DictionaryArray.from_arrays(ranks.take(whole.indices), whole.dictionary.take(order))]
    )
