"""Read one sheet of an xlsx, xls or ods workbook."""

from __future__ import annotations

import re
import zipfile
from collections import defaultdict
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from fiddle_econml._base.checks import listing
from fiddle_econml._files.limits import check_size
from fiddle_econml._files.names import HEAD_ROWS, Row, header_position
from fiddle_econml._files.sheet import Request, Sheet, find_header

_Grid = list[list[Any]]
_FORMULA_OR_ERROR = re.compile(rb'<(\w+:)?f[ >]| t="e"')


def read_workbook(path: Path, request: Request) -> Sheet:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        with path.open("rb") as file, closing(CalamineWorkbook.from_filelike(file)) as workbook:
            name = _choose_sheet(workbook, request)
            page = workbook.get_sheet_by_name(name)
            check_size(n_cells=page.height * page.width)
            grid, merged = _grid(page), page.merged_cell_ranges or []
    except CalamineError as error:
        raise ValueError(f"{path.name} is damaged, has a password, or is not a workbook ({error}).") from None
    uncalculated = _restore_errors_and_find_formulas(path, name, grid)
    head = _head(grid, request.skipped)
    position, names = find_header(head, request)
    below = head[position][0]
    for (top, column), (bottom, _) in merged:
        if below <= top < len(grid) and column < len(names):
            for row in grid[top + 1 : bottom + 1]:
                row[column] = grid[top][column]
    lines = [k + 1 for k in range(below, len(grid)) if k + 1 not in request.skipped and _is_filled(grid[k])]
    if not lines:
        raise ValueError("The file has a header but no rows.")
    columns = [_column(values) for values in zip(*(grid[line - 1] for line in lines), strict=True)]
    faults = {
        j: f"Column {names[j]!r} holds formulas that were never calculated, from row {row}. "
        "Open the workbook in a spreadsheet and save it, or give the column to --exclude."
        for j, row in uncalculated.items()
        if j < len(names)
    }
    return Sheet(pa.Table.from_arrays(columns, names), np.array(lines), faults=faults)


def _choose_sheet(workbook: Any, request: Request) -> str:
    names = workbook.sheet_names
    if request.sheet is not None and request.sheet not in names:
        raise ValueError(f"--sheet {request.sheet!r} is not one of {listing(names, 20)}.")
    if request.sheet is not None or len(names) == 1:
        return request.sheet or names[0]
    heads = {name: _head(_grid(workbook.get_sheet_by_name(name), HEAD_ROWS), frozenset()) for name in names}
    found = {name: header_position(head, list(request.wanted.values()))[1] for name, head in heads.items()}
    best = [name for name in names if found[name] == max(found.values())]
    if len(best) > 1 and found[best[0]]:
        raise ValueError(f"The sheets {listing(best)} all have those columns. Give --sheet.")
    return best[0]


def _grid(page: Any, n_rows: int | None = None) -> _Grid:
    return page.to_python(skip_empty_area=False, nrows=n_rows) if page.height else []


def _head(grid: _Grid, skipped: frozenset[int]) -> list[Row]:
    rows = enumerate(grid[: 2 * HEAD_ROWS], 1)
    return [(k, list(map(_text, row))) for k, row in rows if k not in skipped and _is_filled(row)]


def _is_filled(row: list[Any]) -> bool:
    return any(not isinstance(value, str) or value.strip() for value in row)


def _text(value: Any) -> str:
    return str(
        int(value) if isinstance(value, float) and value.is_integer() and abs(value) < 2**53 else value
    )


def _column(values: tuple[Any, ...]) -> pa.Array:
    """Cells that are numbers stay numbers. Anything else is read as its text would be."""
    if all(type(value) in (int, float) or value == "" for value in values):
        return pa.array([None if value == "" else float(value) for value in values], pa.float64())
    return pa.array(list(map(_text, values)), pa.string())


def _restore_errors_and_find_formulas(path: Path, name: str, grid: _Grid) -> dict[int, int]:
    """Calamine shows errors such as #DIV/0!, and formulas with no stored result, as empty cells.

    Return the columns whose formulas are all empty or zero, as libraries write them, with the first row.
    """
    if not zipfile.is_zipfile(path):
        return {}
    with zipfile.ZipFile(path) as archive:
        pages = (part for part in archive.namelist() if re.fullmatch(r"xl/worksheets/[^/]+\.xml", part))
        if not any(_FORMULA_OR_ERROR.search(archive.read(part)) for part in pages):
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
                row, j = cell.row - 1, cell.column - 1
                inside = row < len(grid) and j < len(grid[row])
                if cell.data_type == "f":
                    results[j][cell.row] = grid[row][j] if inside else ""
                elif inside:
                    grid[row][j] = cell.value
    return {j: min(rows) for j, rows in results.items() if set(rows.values()) <= {"", 0}}
