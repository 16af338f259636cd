"""Bring Arrow's many types to a few plain ones, so that no later rule need know the others."""

from __future__ import annotations

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types

_BYTES = (types.is_binary, types.is_large_binary, types.is_binary_view, types.is_fixed_size_binary)


def plain(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Return text, numbers, flags, timestamps, categories or lists. A duration is its seconds."""
    kind = column.type
    if isinstance(kind, pa.BaseExtensionType):
        return plain(pa.chunked_array([chunk.storage for chunk in column.chunks], kind.storage_type))
    if types.is_run_end_encoded(kind):
        return plain(pc.run_end_decode(column))
    if types.is_dictionary(kind):
        return _plain_categories(column)
    if types.is_string_view(kind):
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
    if types.is_time(kind) or types.is_duration(kind):
        ticks = column.cast(pa.int32() if types.is_time32(kind) else pa.int64()).cast(
            pa.float64(), safe=False
        )
        return pc.divide(ticks, 1000.0 ** ("s", "ms", "us", "ns").index(kind.unit))
    if types.is_date(kind):
        return column.cast(pa.timestamp("ms"))
    if types.is_list_view(kind) or types.is_large_list_view(kind):
        return pa.chunked_array([column.to_pylist()], pa.large_list(kind.value_type))
    return column


def _plain_categories(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Levels keep their order and stay labels, whatever they look like."""
    chunks = [
        pa.DictionaryArray.from_arrays(
            chunk.indices.cast(pa.int32()),
            plain(pa.chunked_array([chunk.dictionary])).combine_chunks(),
            ordered=column.type.ordered,
        )
        for chunk in column.chunks
    ]
    return pa.chunked_array(chunks) if chunks else column
