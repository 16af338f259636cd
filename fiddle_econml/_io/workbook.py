"""Read one sheet of an xlsx, xls or ods workbook."""

from __future__ import annotations

from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from fiddle_econml._io.limits import check_size
from fiddle_econml._io.names import HEAD_ROWS, Row, header_position
from fiddle_econml._io.sheet import Request, Sheet, cell_text, column_of, find_header
from fiddle_econml._io.workbook_cells import check_extent, restore_errors_and_find_formulas
from fiddle_econml._utils.checks import listing

_Grid = list[list[Any]]


def read_workbook(path: Path, request: Request) -> Sheet:
    from python_calamine import CalamineError, CalamineWorkbook

    check_extent(path, request.sheet)
    try:
        with path.open("rb") as file, closing(CalamineWorkbook.from_filelike(file)) as workbook:
            name = _choose_sheet(workbook, request)
            page = workbook.get_sheet_by_name(name)
            check_size(n_cells=page.height * page.width)
            grid = _grid(page)
            merged = page.merged_cell_ranges or []
    except CalamineError as error:
        raise ValueError(f"{path.name} is damaged, has a password, or is not a workbook ({error}).") from None
    uncalculated = restore_errors_and_find_formulas(path, name, grid)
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
    columns = [column_of(values) for values in zip(*(grid[line - 1] for line in lines), strict=True)]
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
    return [(k, list(map(cell_text, row))) for k, row in rows if k not in skipped and _is_filled(row)]


def _is_filled(row: list[Any]) -> bool:
    return any(not isinstance(value, str) or value.strip() for value in row)
