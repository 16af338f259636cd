"""Deal a table's rows out to workers through the object store."""

from __future__ import annotations

import os
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.dataset
import ray
from scipy.sparse import issparse

from fiddle_econml._base.checks import nearest
from fiddle_econml._data.inputs import Rows, check_aligned
from fiddle_econml._data.table import as_table
from fiddle_econml._estimator.result import PerRow, index_digest
from fiddle_econml.distributed._runs import locate

_MIN_SHARD_ROWS = 10


def is_per_row(name: str, value: Any, n_rows: int) -> bool:
    if name == "propensity":
        return np.ndim(value) > 0 and len(value) == n_rows
    return name in ("Y", "T", "X", "W", "y", "groups", "sample_weight") and not np.isscalar(value)


class ArraySource:
    """Arguments in memory. Rows are dealt in turn, so that sorted data give alike shards."""

    columns = None

    def __init__(self, arguments: dict[str, Any]) -> None:
        self._n = len(arguments["Y" if "Y" in arguments else "y"])
        by_row = {name: value for name, value in arguments.items() if is_per_row(name, value, self._n)}
        self._index = check_aligned(**by_row)
        self.constants = {name: value for name, value in arguments.items() if name not in by_row}
        self._tables = {name: as_table(value, name) for name, value in by_row.items()}
        self.identity = [self._tables, self.constants]

    def shards(self, count: int) -> list[list[Any]]:
        _check_size(self._n, count)

        def share(name: str, rank: int) -> Any:
            table = self._tables[name]
            if isinstance(table, pd.DataFrame):
                part = table.iloc[rank::count].reset_index(drop=True)
                return part if name in ("X", "W") or part.shape[1] != 1 else part.iloc[:, 0]
            part = table[rank::count] if issparse(table) else np.ascontiguousarray(table[rank::count])
            return part if name in ("X", "W") or part.shape[1] != 1 else part[:, 0]

        return [[ray.put({name: share(name, rank) for name in self._tables})] for rank in range(count)]

    def reassemble(self, parts: list[PerRow]) -> PerRow:
        position = np.argsort(
            np.concatenate([np.arange(rank, self._n, len(parts)) for rank in range(len(parts))])
        )

        def join(arrays: list[Any]) -> Any:
            return None if arrays[0] is None else np.concatenate(arrays)[position]

        arrays = {
            name: join([vars(part.rows)[name] for part in parts]) for name in ("y", "t", "weight", "clusters")
        }
        rows = Rows(**arrays, spent=parts[0].rows.spent, inflation=parts[0].rows.inflation)
        outcomes, propensity = (
            join([part.outcomes for part in parts]),
            join([part.propensity for part in parts]),
        )
        return PerRow(rows, outcomes, propensity, None if self._index is None else index_digest(self._index))


@dataclass
class ParquetSource:
    """Arguments that name Parquet columns. The driver sees only the files' metadata."""

    path: str
    columns: dict[str, Any]
    constants: dict[str, Any]
    identity: Any

    @classmethod
    def open(cls, data: str | os.PathLike[str], arguments: dict[str, Any], covariates: str) -> ParquetSource:
        system, path = locate(data)
        try:
            dataset = pyarrow.dataset.dataset(path, filesystem=system, format="parquet", partitioning="hive")
        except (OSError, pyarrow.ArrowInvalid) as error:
            raise ValueError(f"data={os.fspath(data)!r} is not a Parquet file or folder ({error}).") from None
        stored_index = (dataset.schema.pandas_metadata or {}).get("index_columns", [])
        present = [name for name in dataset.schema.names if name not in stored_index]

        def names_columns(name: str, value: Any) -> bool:
            listed = isinstance(value, list | tuple) and all(isinstance(item, str) for item in value)
            return name != "inference" and (listed or isinstance(value, str))

        columns = {
            k: v if isinstance(v, str) else list(v) for k, v in arguments.items() if names_columns(k, v)
        }
        constants = {name: value for name, value in arguments.items() if name not in columns}
        for name in set(constants) - {"propensity", "inference", "cache_values"}:
            raise ValueError(f"With data=, {name} must be a column name or a list of them.")
        columns |= {name: [columns[name]] for name in ("X", "W") if isinstance(columns.get(name), str)}
        used = set(_flatten(columns))
        for name in sorted(used - set(present)):
            raise ValueError(f"The Parquet data have no column {name!r}.{nearest(name, present)}")
        columns.setdefault(covariates, [name for name in present if name not in used])
        columns = {name: wanted for name, wanted in columns.items() if len(wanted)}
        files = [
            (info.path, info.size, info.mtime_ns) for info in system.get_file_info(sorted(dataset.files))
        ]
        return cls(
            os.fspath(data) if "://" in os.fspath(data) else path,
            columns,
            constants,
            [files, columns, constants],
        )

    def shards(self, count: int) -> list[list[Any]]:
        """Read before training starts: the workers may leave no CPU for Ray Data."""
        import ray.data

        context = ray.data.DataContext.get_current().copy()
        context.execution_options.preserve_order = True  # a resumed run must see the same shards
        context.enable_progress_bars = False
        with ray.data.DataContext.current(context):
            dataset = ray.data.read_parquet(self.path).select_columns(_flatten(self.columns)).materialize()
            n = dataset.count()
            _check_size(n, count)
            parts = (
                dataset.split_at_indices([n * k // count for k in range(1, count)])
                if count > 1
                else [dataset]
            )
            return [part.to_arrow_refs() for part in parts]


def _flatten(columns: dict[str, Any]) -> list[str]:
    return list(dict.fromkeys(name for v in columns.values() for name in ([v] if isinstance(v, str) else v)))


def _check_size(n_rows: int, count: int) -> None:
    if n_rows < _MIN_SHARD_ROWS * count:
        raise ValueError(
            f"{n_rows} rows are too few for num_workers={count}. Use fewer workers, or fit locally."
        )
