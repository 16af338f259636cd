"""A file's columns as they were written, and what every reader needs to find them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import date, datetime, time, timedelta
from typing import Any

import numpy as np
import pyarrow as pa

from fiddle_econml._data.cells.arrow import plain_table, stored_index
from fiddle_econml._data.cells.words import tidy
from fiddle_econml._io.limits import check_size
from fiddle_econml._io.names import Header, Row, header_position
from fiddle_econml._utils.shards import Array


@dataclass
class Request:
    wanted: dict[str, str]  # options, and the columns that they name, by which the header is recognised
    encoding: str | None = None
    sheet: str | None = None
    skipped: frozenset[int] = frozenset()  # line numbers
    notes: list[str] = field(default_factory=list)


@dataclass
class Sheet:
    table: pa.Table
    lines: Array  # where each row stands in the file
    separator: str | None = None  # of a text file
    index: Sequence[str] = ()  # columns that hold a pandas index
    labels: dict[str, dict[float, str]] = field(default_factory=dict)  # of a column's codes
    faults: dict[int, str] = field(default_factory=dict)  # why a column cannot be used

    @classmethod
    def of(cls, table: pa.Table, source: object) -> Sheet:
        """For formats that name and type their columns."""
        if not len(table):
            raise ValueError(f"{source} has no rows.")
        check_size(n_cells=len(table) * table.num_columns)
        index = [tidy(name) for name in stored_index(table.schema)]
        return cls(
            plain_table(table).rename_columns(list(map(tidy, table.column_names))),
            np.arange(1, len(table) + 1),
            None,
            index,
        )

    def place(self, row: int) -> str:
        return f"{'line' if self.separator else 'row'} {self.lines[row]}"

    def without(self, rows: Array) -> Sheet:
        if rows.any():
            self.table = self.table.filter(~rows)
            self.lines = self.lines[~rows]
        if not len(self.lines):
            raise ValueError("The file has a header but no rows.")
        return self


def is_text(column: pa.ChunkedArray) -> bool:
    return bool(pa.types.is_string(column.type) or pa.types.is_large_string(column.type))


def is_blank(cells: Sequence[str]) -> bool:
    return not any(map(str.strip, cells)) or cells[0].startswith("```")


def find_header(head: Sequence[Row], request: Request) -> tuple[int, list[str]]:
    """Return the header's place among the top rows, and its names, which must hold the wanted ones."""
    if not head:
        raise ValueError("The file is empty.")
    position, _ = header_position(head, list(request.wanted.values()))
    names = [tidy(cell) for cell in head[position][1]]
    header = Header(names)
    for option, name in request.wanted.items():
        header.find(name, option)
    if position:
        request.notes.append(f"The header is on line {head[position][0]}; the text above it was skipped.")
    return position, names


def column_of(cells: Sequence[Any]) -> pa.Array:
    """Numbers stay numbers, and durations are seconds. Anything else is read as its text would be."""
    values = [None if cell == "" else cell for cell in cells]
    if any(isinstance(value, timedelta) for value in values):
        values = list(map(_seconds, values))
    if all(
        value is None or type(value) is float or (type(value) is int and abs(value) < 2**53)
        for value in values
    ):
        return pa.array(values, pa.float64())
    return pa.array(["" if value is None else cell_text(value) for value in values], pa.string())


def cell_text(value: Any) -> str:
    return str(
        int(value) if isinstance(value, float) and value.is_integer() and abs(value) < 2**53 else value
    )


def _seconds(cell: Any) -> Any:
    if isinstance(cell, time):
        cell = datetime.combine(date.min, cell) - datetime.min
    return cell.total_seconds() if isinstance(cell, timedelta) else cell
