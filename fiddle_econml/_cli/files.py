"""Read a CSV, TSV, Parquet or xlsx file as named columns. What their text means is left open."""

from __future__ import annotations

import zipfile
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.dataset

from fiddle_econml._base.checks import listing, nearest
from fiddle_econml._base.shards import Array
from fiddle_econml._cli.limits import MAX_BYTES, MAX_CELLS
from fiddle_econml._cli.names import HEAD_ROWS, Header, Row, header_position, tidy
from fiddle_econml._cli.text import read_rows

_CHUNK_CELLS = 2**22
_UNREAD = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel file. Save it as plain xlsx or CSV",
    b"\x1f\x8b": "compressed. Unpack it first",
}


@dataclass
class Sheet:
    table: pa.Table
    lines: Array  # where each row stands in the file
    separator: str | None = None  # of a text file

    def place(self, row: int) -> str:
        return f"{'line' if self.separator else 'row'} {self.lines[row]}"


def read_sheet(
    path: Path, wanted: dict[str, str], *, encoding: str | None, sheet: str | None, notes: list[str]
) -> Sheet:
    """`wanted` maps options to the columns that they name, by which the header is recognised."""
    if path.is_dir():
        return _read_parquet(path)
    if not path.is_file():
        beside = [other.name for other in path.parent.glob("*")]
        raise ValueError(f"There is no file {str(path)!r}.{nearest(path.name, beside)}")
    _check_size(n_bytes=path.stat().st_size)
    with path.open("rb") as file:
        start = file.read(4)
    for mark, kind in _UNREAD.items():
        if start.startswith(mark):
            raise ValueError(f"{path} is {kind}.")
    if start == b"PAR1":
        return _read_parquet(path)
    if start == b"PK\x03\x04":
        return _read_workbook(path, wanted, sheet, notes)
    rows, separator = read_rows(path, list(wanted.values()), encoding, notes)
    return _tabulate(rows, wanted, separator, notes)


def _check_size(n_bytes: int = 0, n_cells: int = 0) -> None:
    if n_bytes > MAX_BYTES or n_cells > MAX_CELLS:
        size = f"{n_cells:,} cells" if n_cells > MAX_CELLS else f"{n_bytes / 2**30:.1f} GiB"
        raise ValueError(
            f"The table has at least {size}; the limit is {MAX_CELLS:,} cells and {MAX_BYTES // 2**30} GiB. "
            "Store it as Parquet and use fiddle_econml.distributed.train on a Ray cluster."
        )


def _read_parquet(path: Path) -> Sheet:
    try:
        dataset = pyarrow.dataset.dataset(path, format="parquet", partitioning="hive")
        index = (dataset.schema.pandas_metadata or {}).get("index_columns", [])
        names = [name for name in dataset.schema.names if name not in index or not name.startswith("__")]
        _check_size(n_cells=dataset.count_rows() * len(names))
        table = dataset.to_table(columns=names)
    except (pa.ArrowException, OSError) as error:
        raise ValueError(f"{path} cannot be read as Parquet ({error}).") from None
    if not len(table):
        raise ValueError(f"{path} has no rows.")
    return Sheet(table.rename_columns([tidy(name) for name in names]), np.arange(1, len(table) + 1))


def _read_workbook(path: Path, wanted: dict[str, str], name: str | None, notes: list[str]) -> Sheet:
    import openpyxl

    with path.open("rb") as file:
        try:
            _check_size(n_bytes=sum(part.file_size for part in zipfile.ZipFile(file).infolist()))
            workbook = openpyxl.load_workbook(file, read_only=True, data_only=True)
        except (zipfile.BadZipFile, KeyError, OSError) as error:
            raise ValueError(f"{path} is damaged, or is a zip archive but not xlsx ({error}).") from None
        with closing(workbook):
            if name is None:
                found = {
                    page.title: header_position(list(islice(_cells(page), HEAD_ROWS)), [*wanted.values()])[1]
                    for page in workbook.worksheets
                }
                best = [title for title, count in found.items() if count == max(found.values())]
                if len(best) > 1 and found[best[0]]:
                    raise ValueError(f"The sheets {listing(best)} all have those columns. Give --sheet.")
                name = best[0]
            elif name not in workbook.sheetnames:
                raise ValueError(f"--sheet {name!r} is not one of {listing(workbook.sheetnames, 20)}.")
            return _tabulate(_cells(workbook[name]), wanted, None, notes)


def _cells(page: Any) -> Iterator[Row]:
    page.reset_dimensions()  # some programs record a wrong size
    for number, values in enumerate(page.iter_rows(values_only=True), 1):
        yield number, ["" if value is None else str(value) for value in values]


def _tabulate(rows: Iterator[Row], wanted: dict[str, str], separator: str | None, notes: list[str]) -> Sheet:
    rows = (row for row in rows if any(map(str.strip, row[1])) and not row[1][0].startswith("```"))
    head = list(islice(rows, HEAD_ROWS))
    if not head:
        raise ValueError("The file is empty.")
    position, _ = header_position(head, list(wanted.values()))
    names = [tidy(cell) for cell in head[position][1]]
    for option, name in wanted.items():  # before the rest of a large file is read
        Header(names).find(name, option)
    if position:
        notes.append(f"The header is on line {head[position][0]}; the text above it was skipped.")
    named = max(j for j, name in enumerate(names) if name) + 1
    body = _even_rows(chain(head[position + 1 :], rows), len(names), named if separator else 0)

    lines: list[int] = []
    batches = []
    while chunk := list(islice(body, max(_CHUNK_CELLS // len(names), 1))):
        lines += [line for line, _ in chunk]
        _check_size(n_cells=len(lines) * len(names))
        columns = np.array([cells for _, cells in chunk], dtype=object).T
        batches.append(pa.record_batch([pa.array(column, pa.string()) for column in columns], names=names))
    if not batches:
        raise ValueError("The file has a header but no rows.")
    return Sheet(pa.Table.from_batches(batches), np.array(lines), separator)


def _even_rows(rows: Iterator[Row], width: int, least: int) -> Iterator[Row]:
    for line, cells in rows:
        if len(cells) < least or any(map(str.strip, cells[width:])):
            raise ValueError(
                f"Line {line} has {len(cells)} fields, but the header has {width}. Look for a stray "
                "separator or quote, a footnote, or a file that was cut short."
            )
        yield line, cells if len(cells) == width else (cells + [""] * width)[:width]
