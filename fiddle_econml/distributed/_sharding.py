"""Deal a table's rows out to workers through the object store."""

from __future__ import annotations

import os
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import ray
from pyarrow import fs
from scipy.sparse import issparse

from fiddle_econml._aipw.predictions import index_digest
from fiddle_econml._data.cells.arrow import selected_schema, stored_index
from fiddle_econml._data.columns import check_aligned
from fiddle_econml._data.survival import Survival
from fiddle_econml._data.table import as_table
from fiddle_econml._io.parquet import ParquetTable
from fiddle_econml._ray.cluster import require_everywhere
from fiddle_econml._result.result import Result
from fiddle_econml._utils.checks import listing, nearest
from fiddle_econml.distributed._dealing import owners, read_and_deal
from fiddle_econml.distributed._per_row import with_rows

_MIN_SHARD_ROWS = 10
_MAX_READ_TASKS = 1000
_EVENT = "event"


def is_per_row(name: str, value: Any, n_rows: int) -> bool:
    if name == "propensity":
        return np.ndim(value) > 0 and len(value) == n_rows
    return name in ("Y", "T", "X", "W", "Z", "y", "groups", "sample_weight") and not np.isscalar(value)


class ArraySource:
    """Arguments in memory."""

    columns = None
    notes: Sequence[str] = ()

    def __init__(self, arguments: dict[str, Any], unexpanded: Collection[str] = ()) -> None:
        outcome = arguments["Y" if "Y" in arguments else "y"]
        self.n_rows = len(pd.DataFrame(outcome) if isinstance(outcome, dict) else outcome)
        by_row = {name: value for name, value in arguments.items() if is_per_row(name, value, self.n_rows)}
        self.index = check_aligned(**by_row)
        self.constants = {name: value for name, value in arguments.items() if name not in by_row}
        self._survival = by_row["Y"] if isinstance(by_row.get("Y"), Survival) else None
        if self._survival is not None:
            time, event = (column.reset_index(drop=True) for column in self._survival.columns)
            by_row |= {"Y": time if isinstance(time.name, str) else time.to_numpy(), _EVENT: event}
        self._tables = {name: as_table(value, name, unexpanded) for name, value in by_row.items()}
        self.identity = [
            self._tables,
            self.constants,
            *([] if self._survival is None else [self._survival.cause]),
        ]
        self.n_cells = sum(3 * t.nnz if issparse(t) else t.size for t in self._tables.values())

    def shards(self, count: int) -> list[list[Any]]:
        _check_size(self.n_rows, count)
        owner = owners(0, self.n_rows, count)

        def share(name: str, rank: int) -> Any:
            table = self._tables[name]
            if isinstance(table, pd.DataFrame):
                part = table[owner == rank].reset_index(drop=True)
                return part if name in ("X", "W") or part.shape[1] != 1 else part.iloc[:, 0]
            part = table[np.flatnonzero(owner == rank)]
            return part if name in ("X", "W") or part.shape[1] != 1 else part[:, 0]

        def arguments(rank: int) -> dict[str, Any]:
            own = {name: share(name, rank) for name in self._tables}
            if self._survival is not None:
                own["Y"] = Survival(own["Y"], own.pop(_EVENT), cause=self._survival.cause)
            return own

        return [[ray.put(arguments(rank))] for rank in range(count)]

    def reassemble(self, result: Result, by_outcome: list[list[dict[str, Any]]]) -> Result:
        """Give each outcome's record the rows that the workers held, in their first order."""
        owner = owners(0, self.n_rows, len(by_outcome[0]))
        position = np.argsort(np.argsort(owner, kind="stable"))
        digest = None if self.index is None else index_digest(self.index)
        pairs = zip(result.by_outcome, by_outcome, strict=True)
        return Result.of_outcomes([with_rows(one, parts, position, digest) for one, parts in pairs])


@dataclass
class ParquetSource:
    """Arguments that name Parquet columns. The driver sees only the files' metadata."""

    table: ParquetTable
    columns: dict[str, Any]
    constants: dict[str, Any]
    notes: list[str]

    @property
    def identity(self) -> Any:
        return [[(piece.path, *piece.stamp) for piece in self.table.pieces], self.columns, self.constants]

    @classmethod
    def open(cls, data: str | os.PathLike[str], arguments: dict[str, Any], covariates: str) -> ParquetSource:
        table = ParquetTable.open(data)
        present = table.schema.names
        index = stored_index(table.schema)
        notes = table.notes()

        def names_columns(name: str, value: Any) -> bool:
            listed = isinstance(value, list | tuple) and all(isinstance(item, str) for item in value)
            return name != "inference" and (listed or isinstance(value, str))

        if isinstance(survival := arguments.get("Y"), Survival):
            if not isinstance(survival.time, str) or not isinstance(survival.event, str):
                raise ValueError(
                    "With data=, Survival takes the names of the time's and the event's columns."
                )
            arguments = arguments | {"Y": survival.time, _EVENT: survival.event}
        columns = {
            k: v if isinstance(v, str) else list(v) for k, v in arguments.items() if names_columns(k, v)
        }
        constants = {name: value for name, value in arguments.items() if name not in columns}
        for name in set(constants) - {"propensity", "inference", "cache_values"}:
            raise ValueError(f"With data=, {name} must be a column name or a list of them.")
        if isinstance(survival, Survival):
            constants["cause"] = survival.cause
        columns |= {name: [columns[name]] for name in ("X", "W") if isinstance(columns.get(name), str)}
        used = set(_flatten(columns))
        for name in sorted(used - set(present)):
            raise ValueError(f"The Parquet data have no column {name!r}.{nearest(name, present)}")
        if covariates not in columns:
            columns[covariates] = [name for name in present if name not in used and name not in index]
            if unused := [name for name in index if name not in used]:
                notes.append(
                    f"Row labels were left out: {listing(unused)}. To adjust for one, name it in "
                    f"{covariates}."
                )
        return cls(table, {name: wanted for name, wanted in columns.items() if len(wanted)}, constants, notes)

    @property
    def n_rows(self) -> int:
        return self.table.n_rows

    @property
    def schema(self) -> Any:
        return selected_schema(self.table.schema, _flatten(self.columns))

    @property
    def n_cells(self) -> int:
        return self.table.n_cells(_flatten(self.columns))

    def shards(self, count: int) -> list[list[Any]]:
        """Return each worker's blocks. Tasks read them now, since the workers may leave no CPU free."""
        n = self.n_rows
        system = self.table.system
        pieces = self.table.pieces
        _check_size(n, count)
        if isinstance(system, fs.LocalFileSystem):
            require_everywhere(pieces[0].path, "data")
        schema = self.schema
        parts = [(piece, k) for piece in pieces for k, rows in enumerate(piece.group_rows) if rows]
        starts = np.cumsum([0, *(piece.group_rows[k] for piece, k in parts)])
        read = ray.remote(num_cpus=1, num_returns=count)(read_and_deal)
        dealt = []
        for batch in np.array_split(np.arange(len(parts)), min(len(parts), _MAX_READ_TASKS)):
            dealt.append(read.remote(system, [parts[k] for k in batch], schema, starts[batch[0]], count))
        shards = [list(blocks) for blocks in zip(*dealt, strict=True)] if count > 1 else [dealt]
        ray.wait(shards[0], num_returns=len(dealt), fetch_local=False)
        return shards


def _flatten(columns: dict[str, Any]) -> list[str]:
    return list(dict.fromkeys(name for v in columns.values() for name in ([v] if isinstance(v, str) else v)))


def _check_size(n_rows: int, count: int) -> None:
    if n_rows < _MIN_SHARD_ROWS * count:
        raise ValueError(
            f"{n_rows} rows are too few for num_workers={count}. Use fewer workers, or fit locally."
        )
