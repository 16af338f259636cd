"""Read JSON lines: one object for each row."""

from __future__ import annotations

import json
import re
from pathlib import Path

import numpy as np
import pyarrow as pa

from fiddle_econml._data.cells.records import flattened
from fiddle_econml._data.cells.words import tidy
from fiddle_econml._io.limits import check_size
from fiddle_econml._io.sheet import Request, Sheet, column_of
from fiddle_econml._io.text import as_utf8


def is_json_lines(start: bytes) -> bool:
    return bool(re.match(rb'\s*\{\s*"', start.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe")))


def read_json_lines(path: Path, request: Request) -> Sheet:
    """A key that a row lacks is missing, and a nested object's keys are joined by full stops."""
    rows = {}
    for line, text in enumerate(as_utf8(path, request).split(b"\n"), 1):
        if text.strip() and line not in request.skipped:
            try:
                rows[line] = flattened(json.loads(text))
            except (ValueError, AttributeError, RecursionError):
                raise ValueError(
                    f"Line {line} is not one JSON object. Write an object for each row, "
                    f"each on its own line, or give --skip-lines {line}."
                ) from None
    names = list(dict.fromkeys(name for row in rows.values() for name in row))
    check_size(n_cells=len(rows) * len(names))
    columns = [column_of([row.get(name) for row in rows.values()]) for name in names]
    return Sheet(pa.Table.from_arrays(columns, list(map(tidy, names))), np.array(list(rows), dtype=int), ",")
