"""Summaries as the type that EconML's users expect, in which users' labels stay text."""

from __future__ import annotations

import copy
import html
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from econml.utilities import Summary
from statsmodels.iolib.table import SimpleTable

from fiddle_econml._aipw.sensitivity import Sensitivity
from fiddle_econml._result.page import Page
from fiddle_econml._result.result import Result
from fiddle_econml._stored import stored


@stored
class _Table(SimpleTable):
    """statsmodels writes labels into HTML and CSV as they are."""

    def as_html(self, **options: Any) -> str:
        return self._with(html.escape).as_html(**options)

    def as_csv(self, **options: Any) -> str:
        return self._with(_inert).as_csv(**options)

    def _with(self, escape: Callable[[str], str]) -> SimpleTable:
        def shown(value: Any) -> Any:
            return escape(value) if isinstance(value, str) else value

        table = copy.copy(self)
        table.__class__ = SimpleTable
        table.title = shown(self.title)
        table[:] = map(copy.copy, self)
        for row in table:
            row[:] = map(copy.copy, row)
            for cell in row:
                cell.data = cell.data if isinstance(cell.datatype, int) else shown(cell.data)
        return table


def escaping(summary: Summary) -> Summary:
    for table in summary.tables:
        table.__class__ = _Table
    return summary


@stored
class Report(Page, Summary):
    def __init__(self, page: Page) -> None:
        Summary.__init__(self)
        self.__dict__.update(vars(page))
        for name, table in self._frames.items():
            self.add_table(table.to_numpy().tolist(), list(table.columns), list(map(str, table.index)), name)
        escaping(self)
        if self._warnings:
            self.add_extra_txt([f"Warning: {message}" for message in self._warnings])

    def as_csv(self) -> str:
        lines = [_inert(f"Warning: {message}") for message in self._warnings]
        return "\n\n".join([*(table.as_csv() for table in self.tables), *lines])


def coefficient_report(result: Result, tables: dict[str, pd.DataFrame]) -> Report:
    """EconML has rounded the `tables`, so all their digits are shown."""
    title = f"FIDDLE: how the effect of {result.schema.treatment} on {result.schema.outcome} varies with X"
    return Report(Page(title, [], tables, list(result.warnings), digits=15))


def _inert(label: str) -> str:
    """Keep a label from being read as a formula, or as several cells."""
    label = label.replace(",", ";").replace("\n", " ").replace("\r", " ")
    return f"'{label}" if label.lstrip(' \t"').startswith(("=", "+", "-", "@")) else label


def sensitivity_tables(
    analysis: Sensitivity, null: float, alpha: float, c_y: float, c_t: float, rho: float, decimals: int
) -> Summary:
    """Lay out the bounds and the robustness values as EconML does."""
    lowest, highest = analysis.bounds(c_y, c_t, rho, alpha, "ci")
    low, high = analysis.bounds(c_y, c_t, rho, alpha, "theta")
    strengths = [analysis.robustness_value(null, rho, alpha, kind) for kind in ("theta", "ci")]
    summary = Summary()
    summary.add_table(
        np.round([[lowest, low, analysis.effect, high, highest]], decimals),
        ["CI Lower", "Theta Lower", "Theta", "Theta Upper", "CI Upper"],
        [],
        f"Bounds at {c_y=}, {c_t=}, {rho=}",
    )
    summary.add_table(
        np.round([strengths], decimals),
        ["Robustness Value (Theta)", "Robustness Value (CI)"],
        [],
        f"Strength needed to reach {null}",
    )
    return summary
