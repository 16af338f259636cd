"""The quick way to read many columns of bare numbers at once. Anything else is left to `_data.cells`."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fiddle_econml._utils.shards import Array

_ONLY_MARK = {  # byte translations after which Arrow parses just the numbers with that mark
    ".": None,
    ",": bytes.maketrans(b",.", b"._"),
    None: bytes.maketrans(b",.", b"__"),
}
_ABSENT = pa.array(["", "NA", "."])


def plain_numbers(columns: Sequence[pa.ChunkedArray], mark: str | None) -> Array | None:
    """Return (columns, rows) numbers.

    None if any cell needs a closer look, as do words, leading zeros and marks that may stand for thousands.
    """
    chunks = [chunk for column in columns for chunk in column.chunks]
    text = pa.concat_arrays(
        [chunk if chunk.type == pa.string() else chunk.cast(pa.string()) for chunk in chunks]
    )
    for cleaned in (False, True):
        if cleaned:
            text = pc.ascii_trim_whitespace(text)
            text = pc.if_else(pc.is_in(text, _ABSENT), None, text)
        validity, offsets, data = text.buffers()
        if data is None or not data.size:
            return None
        data = pa.py_buffer(data.to_pybytes().translate(_ONLY_MARK[mark])) if _ONLY_MARK[mark] else data
        try:
            values = pa.Array.from_buffers(text.type, len(text), [validity, offsets, data]).cast(pa.float64())
        except pa.ArrowInvalid:
            continue
        values = values.to_numpy(zero_copy_only=False).reshape(len(columns), -1)
        ends = np.frombuffer(offsets, np.int32, len(text) + 1)
        letters = np.frombuffer(data, np.uint8)
        return None if np.isinf(values).any() or _needs_a_look(values, ends, letters) else values
    return None


def _needs_a_look(values: Array, ends: Array, letters: Array) -> bool:
    lengths = np.diff(ends)
    starts = ends[:-1]
    zero_first = letters.take(starts, mode="clip") == ord("0")
    if (zero_first & (lengths > 1) & (letters.take(starts + 1, mode="clip") - np.uint8(ord("0")) < 10)).any():
        return True
    grouped = ((lengths > 4) & ~zero_first & (letters.take(ends[1:] - 4, mode="clip") == ord("."))).reshape(
        values.shape
    )
    for column, marked in zip(values[grouped.any(axis=1)], grouped[grouped.any(axis=1)], strict=True):
        others = column[~marked & ~np.isnan(column)]
        if len(others) and (others == np.rint(others)).all():
            return True
    return False
