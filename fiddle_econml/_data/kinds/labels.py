"""Several labels in a cell, such as a patient's diagnoses: each label, and their number."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fiddle_econml._data.cells.numbers import Amounts
from fiddle_econml._data.cells.vectors import CONTAINERS
from fiddle_econml._data.kinds.blocks import IndicatorBlock, Occurrences
from fiddle_econml._data.kinds.reader import (
    Parts,
    Reader,
    as_texts,
    check_cell_size,
    common_values,
    label_of,
    rare_values,
    with_records_as_text,
)
from fiddle_econml._stored import stored
from fiddle_econml._utils.shards import Array

_SEPARATORS = (";", "|", ",", "\t", "\n", "\uff1b", "\uff0c", "\u3001", "/", "+", " ")
_SEVERAL = 0.1  # of the distinct values must hold the separator
_RECURRING_CODES = 0.3  # of all labels must occur in another value too, if they have no spaces
_RECURRING_PHRASES = 0.9  # and so many if they have, since the clauses of prose seldom recur


@stored
@dataclass
class LabelsReader(Reader):
    """The plain column is a category of the `common` combinations, if the cells mostly repeat."""

    separator: str
    common: list[str] | None

    @property
    def kind(self) -> str:
        return "labels"

    def plain(self, column: pd.Series) -> pd.Series:
        return common_values(column, self._joined(column), self.common)

    def parts(self, column: pd.Series) -> Parts:
        cells = label_lists(column, self.separator)
        sizes = np.array([len(cell) for cell in cells])
        rows = np.repeat(np.arange(len(cells)), sizes)
        labels = [label for cell in cells for label in cell]
        return {
            "number of labels": sizes.astype(float),
            "label levels": Occurrences.of_texts(len(cells), rows, labels, one_per_row=False),
            "value levels": rare_values(self._joined(column), self.common),
        }

    def describe(self) -> str:
        line = f"lists of labels: {self._listed_parts()}" if self.blocks else "lists of labels"
        if self.common != []:
            line = f"a category, and also {line}"
        if not any(isinstance(block, IndicatorBlock) and not block.one_per_row for block in self.blocks):
            line += ". No label was seen to bear on the outcome or the treatment"
        return line

    def _joined(self, column: pd.Series) -> Array:
        return as_texts(joined_containers(column, self.separator))


def holds_containers(column: pd.Series) -> bool:
    return column.dtype == object and any(isinstance(cell, CONTAINERS) for cell in column)


def joined_containers(column: pd.Series, separator: str) -> pd.Series:
    """Write each list, tuple or set as its sorted labels, so that equal cells have equal text."""
    if not holds_containers(column):
        return column
    return column.map(
        lambda cell: separator.join(_labels_of(cell)) if isinstance(cell, CONTAINERS) else cell
    ).astype(object)


def hashable(frame: pd.DataFrame) -> pd.DataFrame:
    """Return the table with every list, set or dict as text, so that pandas can hash and group its rows."""
    frame = frame.copy(deep=False)
    for j in np.flatnonzero((frame.dtypes == object).to_numpy()):  # noqa: E721
        frame.isetitem(int(j), joined_containers(with_records_as_text(frame.iloc[:, j]), ";").array)
    return frame


def label_lists(column: pd.Series, separator: str) -> list[list[str]]:
    """Return each cell's distinct labels. A missing cell has none."""
    if not holds_containers(column):
        codes, texts = pd.factorize(as_texts(column))
        distinct = [split_labels(text, separator) for text in texts]
        return [distinct[code] for code in codes]
    cells = [_labels_of(cell if isinstance(cell, CONTAINERS) else [cell]) for cell in column]
    check_cell_size(column.name, max(sum(map(len, cell)) for cell in cells))
    return cells


def split_labels(text: str, separator: str) -> list[str]:
    """A list that was written to a file, such as "['a', 'b']", loses its brackets and quotes."""
    text = text.strip()
    if text[:1] + text[-1:] in ("[]", "{}", "()"):
        text = text[1:-1]
    return sorted({label.strip().strip("'\"") for label in text.split(separator)} - {""})


def find_separator(texts: Sequence[str], declared: bool = False) -> str | None:
    """Return the separator under which these distinct `texts` are combinations of recurring labels.

    Words between spaces are text, unless the column is `declared` to hold labels.
    """
    best = None
    most_recurring = 0
    for separator in _SEPARATORS:
        joined = [text for text in texts if separator in text.strip()]
        if not joined or (len(joined) < _SEVERAL * len(texts) and not declared and separator not in ";|"):
            continue
        if not declared and _has_another_meaning(separator, joined):
            continue
        counts = Counter(label for text in texts for label in split_labels(text, separator))
        n_recurring = sum(count for count in counts.values() if count > 1)
        are_phrases = sum(" " in label for label in counts) > len(counts) / 2
        needed = _RECURRING_PHRASES if are_phrases else _RECURRING_CODES
        if declared and separator != " ":
            return separator
        if declared or n_recurring > max(needed * counts.total(), most_recurring):
            if separator == " " and best is not None:
                break
            best = separator
            most_recurring = n_recurring
    return best


def _has_another_meaning(separator: str, texts: Sequence[str]) -> bool:
    """A comma may be part of a number, a slash part of a key, and a space part of a sentence."""
    if separator == "," and (amounts := Amounts.of(texts)).numeric.all():
        return not amounts.are_lists
    if separator == " ":
        return any(character.isalpha() for text in texts for character in text)
    return separator in "/+" and len({text.count(separator) for text in texts}) == 1


def _labels_of(cell: Any) -> list[str]:
    items = np.ravel(cell).tolist() if isinstance(cell, np.ndarray) else cell
    present = (item for item in items if not (pd.api.types.is_scalar(item) and pd.isna(item)))
    return sorted({label_of(item).strip() for item in present} - {""})
