"""Rows that are not data: units or a second header at the top, the header again, totals at the bottom."""

from __future__ import annotations

import re
from collections.abc import Collection
from typing import Any, NoReturn

import numpy as np
import pyarrow.compute as pc

from fiddle_econml._data.cells.numbers import is_number
from fiddle_econml._data.cells.words import MISSING, MISSING_NUMBER, tidy
from fiddle_econml._io.plain_numbers import plain_numbers
from fiddle_econml._io.sheet import Sheet, is_text

_EDGE = 3
_SAMPLE = 20
_COLUMNS = 40
_TOTAL = re.compile(r"((grand|sub) ?)?(totals?|sum|summe|gesamt|mean|average)\W*", re.IGNORECASE)


def refuse_stray_rows(sheet: Sheet, outcome: int, missing: Collection[str]) -> None:
    table = sheet.table
    n = len(sheet.lines)
    if n < 2 * _EDGE + 2:
        return
    columns = [table.column(j) for j in dict.fromkeys([outcome, *range(min(table.num_columns, _COLUMNS))])]
    if is_text(columns[0]):
        again = (
            pc.equal(pc.utf8_trim_whitespace(columns[0]), table.field(outcome).name)
            .fill_null(False)
            .to_numpy()
        )
        rows = [
            k for k in np.flatnonzero(again)[:100].tolist() if _row(sheet, k) == table.column_names[:_COLUMNS]
        ]
        if rows:
            _refuse(sheet, rows, "the header again")

    absent = MISSING | MISSING_NUMBER | {tidy(text).casefold() for text in missing}
    kinds = np.array(
        [[_kind(value, absent) for value in column[: _EDGE + _SAMPLE].to_pylist()] for column in columns]
    )
    top = kinds[(kinds[:, _EDGE:] != "word").all(axis=1) & (kinds[:, _EDGE:] == "number").any(axis=1), :_EDGE]
    is_words = (top == "word").any(axis=0) | ((top == "no unit").sum(axis=0) > 1)
    is_words &= ~(top == "number").any(axis=0)
    if is_words[0]:
        _refuse(sheet, np.flatnonzero(np.cumprod(is_words)).tolist(), "units or a further header")

    named = {
        n - _EDGE + k
        for column in filter(is_text, columns)
        for k, text in enumerate(column[-_EDGE:].to_pylist())
        if _TOTAL.fullmatch(tidy(text or "")) and pc.sum(pc.equal(column, text)).as_py() == 1
    }
    if named or _ends_in_its_sum(columns[0]):
        _refuse(sheet, sorted(named or {n - 1}), "totals")


def _row(sheet: Sheet, k: int) -> list[str]:
    return [tidy(str(sheet.table.column(j)[k])) for j in range(min(sheet.table.num_columns, _COLUMNS))]


def _kind(value: Any, absent: set[str]) -> str:
    text = "" if value is None else tidy(str(value))
    if text == "-":
        return "no unit"  # or one missing value
    return "absent" if text.casefold() in absent else "number" if is_number(text) else "word"


def _ends_in_its_sum(column: Any) -> bool:
    if is_text(column):
        found = plain_numbers([column], ".")
        values = plain_numbers([column], ",") if found is None else found
    else:
        values = column.to_numpy()[None]
    if values is None or values.dtype.kind not in "iuf":
        return False
    *rest, last = values[0]
    return bool(
        abs(last) > np.nanmax(np.abs(rest), initial=0) and np.isclose(last, np.nansum(rest), rtol=1e-4)
    )


def _refuse(sheet: Sheet, rows: list[int], what: str) -> NoReturn:
    lines = ",".join(str(sheet.lines[row]) for row in rows)
    raise ValueError(
        f"{sheet.place(rows[0]).capitalize()} seems to hold {what}, and not data. To leave it out, give "
        f"--skip-lines {lines}."
    )
