"""Facts, tables and warnings for people, as text and as HTML."""

from __future__ import annotations

import html
import textwrap

import pandas as pd

from fiddle_econml._utils.rounding import rounded, rounded_pvalue

_WIDTH = 96
_USUAL_DIGITS = 4
_ESTIMATES = ("estimate", "predicted", "stderr", "ci_lower", "ci_upper", "band_lower", "band_upper")
_PVALUES = ("pvalue", "pvalue_interaction")


class Page:
    """Facts above the tables, warnings below, and all text escaped.

    Numbers have so many `digits`. Without those, an estimate is rounded by its standard error.
    """

    def __init__(
        self,
        title: str,
        facts: list[tuple[str, str]],
        tables: dict[str, pd.DataFrame],
        warnings: list[str],
        digits: int | None = None,
    ) -> None:
        self._title = title
        self._facts = facts
        self._warnings = warnings
        self._frames = {name: _as_text(table, digits) for name, table in tables.items() if len(table)}

    def as_text(self) -> str:
        width = max((len(name) for name, _ in self._facts), default=0) + 2
        parts = [self._title, "\n".join(_wrap(name.ljust(width), value) for name, value in self._facts)]
        parts += [
            f"{name}\n{table.rename_axis([None] * table.index.nlevels).to_string()}"
            for name, table in self._frames.items()
        ]
        parts += [_wrap("Warning: ", message) for message in self._warnings]
        text = "\n\n".join(part for part in parts if part)
        return "".join(c if c.isprintable() or c == "\n" else "?" for c in text)

    def as_html(self) -> str:
        facts = pd.Series(dict(self._facts), dtype=object).to_frame()
        parts = [f"<h4>{html.escape(self._title)}</h4>", facts.to_html(header=False)]
        parts += [f"<h5>{html.escape(name)}</h5>{table.to_html()}" for name, table in self._frames.items()]
        parts += [f"<p><strong>Warning:</strong> {html.escape(message)}</p>" for message in self._warnings]
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'

    def __repr__(self) -> str:
        return self.as_text()


class ShownAsPage:
    """A record that a terminal and a notebook show as its `_report`."""

    def _report(self) -> Page:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self._report().as_text()

    def _repr_html_(self) -> str:
        return self._report().as_html()


def _as_text(table: pd.DataFrame, digits: int | None) -> pd.DataFrame:
    shown = table.map(_number, digits=digits or _USUAL_DIGITS)
    if digits is not None or "stderr" not in table:
        return shown
    for name in table.columns.intersection(_ESTIMATES):
        pairs = zip(table[name], table["stderr"], strict=True)
        shown[name] = ["" if pd.isna(value) else rounded(value, stderr) for value, stderr in pairs]
    for name in table.columns.intersection(_PVALUES):
        shown[name] = ["" if pd.isna(p) else rounded_pvalue(p) for p in table[name]]
    return shown


def _number(value: object, digits: int) -> str:
    if not isinstance(value, float):
        return str(value)
    if pd.isna(value):
        return ""
    return f"{value:.0f}" if 10**digits <= abs(value) < 1e12 else f"{value:.{digits}g}"


def _wrap(lead: str, text: str) -> str:
    return textwrap.fill(text, _WIDTH, initial_indent=lead, subsequent_indent=" " * len(lead))
