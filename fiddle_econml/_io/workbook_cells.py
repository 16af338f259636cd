"""What calamine does not tell of a workbook: errors, formulas without a result, and how far cells reach."""

from __future__ import annotations

import io
import re
import zipfile
from collections import defaultdict
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

_Grid = list[list[Any]]
_FORMULA_OR_ERROR = re.compile(rb'<(\w+:)?f[ >]| t="e"')
_FILLED_CELL = re.compile(rb'<(?:\w+:)?c\b[^>]*? r="([A-Z]+)(\d+)"[^>]*(?<!/)>(?!</)')
_MAX_CELLS = 10**8  # calamine holds a sheet as a full rectangle, and refuses a larger one


def check_extent(path: Path, wanted: str | None) -> None:
    for name, page in _pages(path):
        places = _FILLED_CELL.findall(page) if wanted in (None, name) else []
        last_row = max(places, key=lambda place: int(place[1]), default=(b"A", b"1"))
        last_column = max(places, key=lambda place: (len(place[0]), place[0]), default=last_row)
        width = sum((letter - 64) * 26**k for k, letter in enumerate(reversed(last_column[0])))
        if width * int(last_row[1]) > _MAX_CELLS:
            far = " and ".join(dict.fromkeys(b"".join(place).decode() for place in (last_column, last_row)))
            raise ValueError(
                f"Sheet {name!r} reaches to {far}, and so spans {width * int(last_row[1]):,} cells; "
                f"a workbook's limit is {_MAX_CELLS:,}. "
                "Delete any stray cell, choose another --sheet, or export it as CSV."
            )


def restore_errors_and_find_formulas(path: Path, name: str, grid: _Grid) -> dict[int, int]:
    """Calamine shows errors such as #DIV/0!, and formulas with no stored result, as empty cells.

    Return the columns whose formulas were never calculated, with the first row. Libraries store no result, or
    a zero for every formula and a request to calculate the workbook when it is opened.
    """
    if not zipfile.is_zipfile(path):
        _restore_old_errors(path, name, grid)
    if not _FORMULA_OR_ERROR.search(dict(_pages(path)).get(name, b"")):
        return {}
    import openpyxl

    results: dict[int, dict[int, Any]] = defaultdict(dict)
    for data_only in (True, False):
        with (
            path.open("rb") as file,
            closing(openpyxl.load_workbook(file, read_only=True, data_only=data_only)) as book,
        ):
            book[name].reset_dimensions()  # some programs record a wrong size
            for cell in (
                cell for row in book[name].iter_rows() for cell in row if cell.data_type in ("e", "f")
            ):
                row = cell.row - 1
                j = cell.column - 1
                inside = row < len(grid) and j < len(grid[row])
                if cell.data_type == "f":
                    results[j][cell.row] = grid[row][j] if inside else ""
                elif inside:
                    grid[row][j] = cell.value
    with zipfile.ZipFile(path) as archive:
        pending = re.search(rb'fullCalcOnLoad="(1|true)"', archive.read("xl/workbook.xml"))
    stand_ins = (
        {"", 0} if pending and all(set(rows.values()) <= {"", 0} for rows in results.values()) else {""}
    )
    unfilled = {j: rows for j, rows in results.items() if set(rows.values()) <= stand_ins}
    return {j: min(rows) for j, rows in unfilled.items() if len(rows) > 1 or "" in rows.values()}


def _restore_old_errors(path: Path, name: str, grid: _Grid) -> None:
    import xlrd

    with xlrd.open_workbook(
        str(path), logfile=io.StringIO(), on_demand=True, ignore_workbook_corruption=True
    ) as book:
        page = book.sheet_by_name(name)
        for k, row in enumerate(grid[: page.nrows]):
            for j, kind in enumerate(page.row_types(k)[: len(row)]):
                if kind == xlrd.XL_CELL_ERROR:
                    row[j] = xlrd.error_text_from_code.get(page.cell_value(k, j), "#ERROR")


def _pages(path: Path) -> Iterator[tuple[str, bytes]]:
    """Yield the name and XML of each sheet of an xlsx file."""
    if not zipfile.is_zipfile(path):
        return
    from openpyxl.reader.workbook import WorkbookParser

    with zipfile.ZipFile(path) as archive:
        if "xl/workbook.xml" in archive.namelist():
            parser = WorkbookParser(archive, "xl/workbook.xml", keep_links=False)
            parser.parse()
            for sheet, link in parser.find_sheets():
                if link.target in archive.namelist():
                    yield sheet.name, archive.read(link.target)
