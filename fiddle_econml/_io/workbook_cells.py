"""What calamine does not tell of a workbook: errors, formulas without a result, and how far cells reach."""

from __future__ import annotations

import io
import posixpath
import re
import string
import zipfile
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

_Grid = list[list[Any]]
_FORMULA_OR_ERROR = re.compile(rb'<(\w+:)?f[ >]| t="e"')
_FILLED_CELL = re.compile(rb'<(?:\w+:)?c\b[^>]*? r="([A-Z]+)(\d+)"[^>]*(?<!/)>(?!</)')
_WORKBOOK = "xl/workbook.xml"
_LINKS = "xl/_rels/workbook.xml.rels"
_MAX_CELLS = 10**8  # calamine holds a sheet as a full rectangle, and refuses a larger one


def check_extent(path: Path, wanted: str | None) -> None:
    for name, page in _pages(path):
        places = _FILLED_CELL.findall(page) if wanted in (None, name) else []
        last_row = max(places, key=lambda place: int(place[1]), default=(b"A", b"1"))
        last_column = max(places, key=lambda place: (len(place[0]), place[0]), default=last_row)
        width = _column_number(last_column[0])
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
    page = dict(_pages(path)).get(name, b"")
    if not _FORMULA_OR_ERROR.search(page):
        return {}

    results: dict[int, dict[int, Any]] = defaultdict(dict)
    for row, j, cell in _cells(page):
        if row >= len(grid) or j >= len(grid[row]):
            if cell.find("{*}f") is not None:
                results[j][row + 1] = ""
            continue
        if cell.get("t") == "e":
            grid[row][j] = cell.findtext("{*}v") or "#ERROR"
        if cell.find("{*}f") is not None:
            results[j][row + 1] = grid[row][j]
    with zipfile.ZipFile(path) as archive:
        pending = re.search(rb'fullCalcOnLoad="(1|true)"', archive.read(_WORKBOOK))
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


def _cells(page: bytes) -> Iterator[tuple[int, int, ElementTree.Element]]:
    """Yield each cell's row and column, from zero. One that does not say where it is follows the last."""
    row = -1
    for _, element in ElementTree.iterparse(io.BytesIO(page)):
        if element.tag.rpartition("}")[2] != "row":
            continue
        row = int(element.get("r", row + 2)) - 1
        column = -1
        for cell in element.iterfind("{*}c"):
            letters = cell.get("r", "").rstrip(string.digits)
            column = _column_number(letters.encode()) - 1 if letters else column + 1
            yield row, column, cell
        element.clear()


def _column_number(letters: bytes) -> int:
    """A is 1, and AA is 27."""
    return sum((letter - 64) * 26**k for k, letter in enumerate(reversed(letters)))


def _pages(path: Path) -> Iterator[tuple[str, bytes]]:
    """Yield the name and XML of each sheet of an xlsx file."""
    if not zipfile.is_zipfile(path):
        return
    with zipfile.ZipFile(path) as archive:
        members = set(archive.namelist())
        if not {_WORKBOOK, _LINKS} <= members:
            return
        links = ElementTree.fromstring(archive.read(_LINKS))
        targets = {link.get("Id"): posixpath.join("/xl", link.get("Target", "")) for link in links}
        for sheet in ElementTree.fromstring(archive.read(_WORKBOOK)).iterfind(".//{*}sheet"):
            link = next((value for key, value in sheet.items() if key.endswith("}id")), None)
            if (member := posixpath.normpath(targets.get(link, "")).lstrip("/")) in members:
                yield sheet.get("name", ""), archive.read(member)
