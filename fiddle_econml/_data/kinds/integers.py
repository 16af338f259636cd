"""Whole numbers, which may be quantities such as ages or names such as store numbers."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.sparse import issparse

from fiddle_econml._data.kinds.blocks import Occurrences
from fiddle_econml._data.kinds.reader import Parts, Reader, as_texts
from fiddle_econml._data.table import NUMBERS, Table, as_numbers, inferred_kind
from fiddle_econml._stored import stored
from fiddle_econml._utils.shards import Array, total, workers

FEWEST_LEVELS = 6  # with fewer, a line and a step or two in the number fit any effect of its levels
_MOST_COLUMNS = 64  # with more, they are pixels or counts, and only those of the widest range are tested
_SAMPLE_ROWS = 256  # that rule most columns out before all rows are read
_LARGEST = 2.0**63


@stored
@dataclass
class IntegerReader(Reader):
    """The number is the plain column, and its levels are a block."""

    changes_plain = False

    @property
    def kind(self) -> str:
        return "category" if self.blocks else "number"

    def parts(self, column: pd.Series) -> Parts:
        present = column.notna().to_numpy()
        if column.dtype.kind in "iu":  # a float would lose the last digits of a long code
            numbers = column.fillna(0).to_numpy().astype(np.int64)
        else:
            numbers = as_numbers(column, f"Column {column.name!r}")
            present = present & _is_whole(numbers)
        return {"level levels": Occurrences.of_numbers(numbers, present)}

    def describe(self) -> str:
        return f"a number, and also {self._listed_parts()}" if self.blocks else ""


@stored
@dataclass
class DigitsReader(Reader):
    """Digits that are kept as text. If they repeat, the plain column is a category, beside the number."""

    repeats: bool

    @property
    def kind(self) -> str:
        return "category" if self.repeats else "number"

    def plain(self, column: pd.Series) -> pd.Series:
        if self.repeats:
            return column.astype("category")
        return pd.Series(self._numbers(column), column.index, name=column.name)

    def parts(self, column: pd.Series) -> Parts:
        numbers = self._numbers(column)
        if self.repeats:
            return {"number": numbers}
        return {"level levels": Occurrences.of_numbers(numbers, _is_whole(numbers))}

    def describe(self) -> str:
        if self.repeats:
            return "a category, and also a number"
        return f"a number, and also {self._listed_parts()}" if self.blocks else "a number"

    def _numbers(self, column: pd.Series) -> Array:
        texts = pd.Series(as_texts(column), dtype=object)
        return pd.to_numeric(texts, errors="coerce").to_numpy(dtype=float)


def integer_columns(table: Table) -> list[int]:
    """Return the positions of the numeric columns whose levels are worth a test."""
    if issparse(table):
        return []
    sample, positions = _numeric_sample(table)
    missing = np.isnan(sample)
    is_whole = total((~_is_whole(sample) & ~missing).sum(axis=0)) == 0
    own_ends = [
        np.min(sample, axis=0, where=~missing, initial=np.inf),
        np.max(sample, axis=0, where=~missing, initial=-np.inf),
    ]
    ends = np.array(workers().gather(own_ends))
    with np.errstate(invalid="ignore"):  # a column of infinities, which the encoder refuses
        ranges = ends[:, 1].max(axis=0) - ends[:, 0].min(axis=0)
    candidates = np.flatnonzero(is_whole & (ranges >= FEWEST_LEVELS - 1))
    widest = candidates[np.argsort(-ranges[candidates], kind="stable")[:_MOST_COLUMNS]]
    return sorted(positions[widest].tolist())


def _numeric_sample(table: Table) -> tuple[Array, Array]:
    """Return evenly spaced rows of the numeric columns, and the positions of those columns."""
    step = max(len(table) // _SAMPLE_ROWS, 1)
    if not isinstance(table, pd.DataFrame):
        return table[::step].astype(float), np.arange(table.shape[1])
    rows = table.iloc[::step]
    is_numeric = [
        dtype.kind in "iuf" or (dtype == object and inferred_kind(table.iloc[:, j]) in NUMBERS)  # noqa: E721
        for j, dtype in enumerate(table.dtypes)
    ]
    positions = np.flatnonzero(total(is_numeric) == workers().size)
    numeric = rows.iloc[:, positions]
    return numeric.where(numeric.notna(), np.nan).to_numpy(dtype=float, na_value=np.nan), positions


def _is_whole(numbers: Array) -> Array:
    return (numbers == np.rint(numbers)) & (np.abs(numbers) < _LARGEST)
