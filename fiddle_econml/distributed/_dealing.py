"""Which worker gets each row, and the task that reads Parquet rows and deals them out."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import fs

from fiddle_econml._io.parquet import read_piece
from fiddle_econml._utils.shards import Array


def owners(start: int, stop: int, count: int) -> Array:
    """Deal rows in rounds, each from a scrambled first worker: no order of the rows gives unlike shards."""
    rows = np.arange(start, stop, dtype=np.uint64)
    first = pd.util.hash_array(rows // np.uint64(count)) % np.uint64(count)
    return ((rows + first) % np.uint64(count)).astype(np.int64)


def read_and_deal(
    system: fs.FileSystem, row_groups: list[tuple[Any, int]], schema: pa.Schema, start: int, count: int
) -> Any:
    """Return each worker's rows of some files' row groups, whose first row is the table's row `start`."""
    tables = [read_piece(system, piece, schema, [k]) for piece, k in row_groups]
    table = pa.concat_tables(tables, promote_options="permissive")
    owner = owners(start, start + len(table), count)
    parts = [table.filter(pa.array(owner == rank)) for rank in range(count)]
    return parts if count > 1 else parts[0]
