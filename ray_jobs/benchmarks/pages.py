"""Put a benchmark's tables into the manual. A table there follows a line `<!-- its-name -->`."""

from __future__ import annotations

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd


def percent(hits: Any) -> str:
    """A share, with its Monte Carlo error."""
    share = np.mean(hits)
    return f"{share:.0%} ({100 * np.sqrt(share * (1 - share) / len(hits)):.0f})"


def with_error(values: Any) -> str:
    """A mean, with its Monte Carlo error."""
    if len(values) == 1:
        return f"{np.mean(values):z.2f}"
    return f"{np.mean(values):z.2f} ({np.std(values, ddof=1) / np.sqrt(len(values)):.2f})"


def rms(values: Any) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def rms_with_error(values: Any, digits: int = 3) -> str:
    if len(values) == 1:
        return f"{rms(values):.{digits}f}"
    error = np.square(values).std(ddof=1) / np.sqrt(len(values)) / (2 * rms(values))
    return f"{rms(values):.{digits}f} ({error:.{digits}f})"


def markdown(table: pd.DataFrame) -> str:
    def cell(value: Any) -> str:
        if isinstance(value, float):
            return "" if np.isnan(value) else f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
        return str(value).replace("|", r"\|")

    lines = [f"| {' | '.join(map(cell, row))} |" for row in (table.columns, *table.itertuples(index=False))]
    return "\n".join([lines[0], "|---" * table.shape[1] + "|", *lines[1:]]) + "\n"


def splice(pages: Iterable[Path], name: str, table: str) -> None:
    pattern = re.compile(rf"^(<!-- {re.escape(name)} -->\n)(?:\|.*\n)*", re.MULTILINE)
    for page in pages:
        text, found = pattern.subn(lambda match: match[1] + table, page.read_text(encoding="utf-8"))
        if found:
            page.write_text(text, encoding="utf-8")
