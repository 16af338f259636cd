"""What all readers of a raw column share, and the readers of the simplest kinds."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from fiddle_econml._data.cells.records import record_text
from fiddle_econml._data.cells.words import is_missing_value
from fiddle_econml._data.kinds.blocks import Block, IndicatorBlock, NumberBlock, Occurrences
from fiddle_econml._data.table import as_numbers
from fiddle_econml._stored import stored
from fiddle_econml._utils.matrix import Covariates
from fiddle_econml._utils.shards import Array, total, workers

KINDS = ("number", "category", "text", "time", "labels", "parts", "identifier")
MAX_CELL_CHARACTERS = 1_000_000
OTHER_VALUE = "(any other)"
"""Stands for every value of a text or a list that is too rare to be a category."""

_MOST_EXAMPLES = 20
_EXAMPLE_CHARACTERS = 40
_UNCOUNTED = ("hour", "weekday", "month", "leading digits", "remainder by 7")

Parts = dict[str, Array | Occurrences]
"""A column's parts by name. An array is a quantity, with NaN where it is missing."""


@dataclass
class Reader:
    """Reads one of the caller's columns, in the same way at fit and at predict.

    `plain` gives the column as an ordinary number or category, which is what an effect modifier means.
    `encode` gives the further `blocks`, which only the nuisance models read.
    """

    blocks: list[Block] = field(default_factory=list, kw_only=True)
    changes_plain: ClassVar[bool] = True
    is_quantity: ClassVar[bool] = False  # so its number stands for every row, whichever blocks are kept

    @property
    def kind(self) -> str:
        raise NotImplementedError

    @property
    def regroups_plain(self) -> bool:
        """Whether its blocks group the plain category's levels, which would hide them from their tests."""
        return False

    def plain(self, column: pd.Series) -> pd.Series:
        raise NotImplementedError

    def parts(self, column: pd.Series) -> Parts:
        return {}

    def propose(self, column: pd.Series, limit: int | None) -> list[Block]:
        """Return every block that varies in these rows, each with at most `limit` columns."""
        return fit_blocks(self.parts(column), limit)

    def encode(self, column: pd.Series) -> list[Covariates]:
        """Return a (rows, width) matrix for each of the `blocks`."""
        parts: dict[str, Any] = self.parts(column) if self.blocks else {}
        return [block.encode(parts[part_name(block)]) for block in self.blocks]

    def is_tentative(self, block: Block) -> bool:
        """Whether the block is one of many guesses at what the column is made of, most of which are wrong."""
        return False

    def settled(self) -> Reader | None:
        """Return what to keep now that the blocks are chosen, or None if the column needs no reader."""
        return self if self.blocks or self.changes_plain else None

    def describe(self) -> str:
        """Say in a line how the column was read; an empty one if there is nothing to tell."""
        return ""

    def _listed_parts(self) -> str:
        """Such as "length, 4,210 words and 96 pairs"."""
        return in_a_sentence(list(dict.fromkeys(map(_described, self.blocks))))


def fit_blocks(parts: Parts, limit: int | None) -> list[Block]:
    blocks: list[Block | None] = []
    for name, values in parts.items():
        if isinstance(values, Occurrences):
            blocks.append(IndicatorBlock.fit(name.removesuffix(" levels"), values, limit))
        else:
            blocks.append(NumberBlock.fit(name, values))
    return [block for block in blocks if block is not None]


def in_a_sentence(names: list[str]) -> str:
    if len(names) < 2:
        return "".join(names)
    return f"{', '.join(names[:-1])} and {names[-1]}"


def part_name(block: Block) -> str:
    """The hour is both a quantity and a set of levels, so the two need different names."""
    return f"{block.part} levels" if isinstance(block, IndicatorBlock) else block.part


def _described(block: Block) -> str:
    if isinstance(block, NumberBlock) or block.part.partition(" (")[0] in _UNCOUNTED:
        return block.part.partition(" (")[0]
    if not isinstance(block, IndicatorBlock):
        return f"{block.width:,} {block.part}"
    noun, preposition, rest = block.part.partition(" of ")
    return f"{block.width:,} {noun}s{preposition}{rest}"


def as_texts(column: pd.Series) -> Array:
    """Return each cell as a string, which is empty if the cell is missing. A dict becomes JSON."""
    if isinstance(column.dtype, pd.StringDtype):
        check_cell_size(column.name, column.str.len().fillna(0).max())
        return column.to_numpy(dtype=object, na_value="")
    codes, values = pd.factorize(with_records_as_text(column))
    texts = np.array([*map(label_of, values), ""], dtype=object)
    check_cell_size(column.name, max(map(len, texts)))
    return texts[codes]


def with_records_as_text(column: pd.Series) -> pd.Series:
    if column.dtype != object or not any(isinstance(cell, dict) for cell in column):
        return column
    return column.map(lambda cell: record_text(cell) if isinstance(cell, dict) else cell).astype(object)


def label_of(value: Any) -> str:
    """A value as text, with 1 and 1.0 the same label. Half of a surrogate pair becomes a question mark."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    text = str(value)
    return text if text.isascii() else text.encode(errors="replace").decode()


def check_cell_size(name: object, longest: int) -> None:
    if total(longest > MAX_CELL_CHARACTERS):
        raise ValueError(
            f"Column {name!r} has a cell of over {MAX_CELL_CHARACTERS:,} characters, which is the limit. "
            "Shorten such cells, or leave the column out."
        )


def unread_cells(texts: Array, values: Array) -> Array:
    """Which texts gave no value, though they are no word for a missing one."""
    is_unread = np.isnan(values)
    is_unread[is_unread] = [not is_missing_value(text) for text in texts[is_unread]]
    return is_unread


def first_examples(texts: Array) -> list[str]:
    """Return a few of all workers' texts, shortened for a message."""
    own = sorted({text[:_EXAMPLE_CHARACTERS] for text in texts})[:_MOST_EXAMPLES]
    return sorted({text for examples in workers().gather(own) for text in examples})[:_MOST_EXAMPLES]


def constant_column(column: pd.Series) -> pd.Series:
    """Holds the place of a column that is neither a number nor a category."""
    return pd.Series(0.0, column.index, name=column.name)


def common_values(column: pd.Series, texts: Array, common: list[str] | None) -> pd.Series:
    """Return `texts` as a category. With `common`, any other value becomes `OTHER_VALUE`."""
    if common == []:
        return constant_column(column)
    values = pd.Series(texts, column.index, name=column.name, dtype=object)
    if common is not None:
        values = values.where(values.isin(common), OTHER_VALUE)
    return values.where(column.notna().to_numpy()).astype("category")


def rare_values(texts: Array, common: list[str] | None) -> Occurrences:
    """The values that are not `common`. Those that repeat get a level, which is known by its hash alone."""
    is_rare = np.zeros(len(texts), dtype=bool)
    if common is not None:
        is_rare = ~pd.Series(texts, dtype=object).isin([*common, ""]).to_numpy()
    rows = np.flatnonzero(is_rare)
    return Occurrences.of_texts(len(texts), rows, texts[rows], one_per_row=True)


@stored
@dataclass
class DeclaredReader(Reader):
    """A column that the caller declared a number or a category, and that is read as nothing else."""

    declared: str

    @property
    def kind(self) -> str:
        return self.declared

    def plain(self, column: pd.Series) -> pd.Series:
        if self.declared == "category":
            return common_values(column, as_texts(column), None)
        return pd.Series(as_numbers(column, f"Column {column.name!r}"), column.index, name=column.name)


@stored
@dataclass
class IdentifierReader(Reader):
    """A key that is unique to its row. It says nothing about any other row, so nothing is read."""

    size: tuple[int, int] | None = None  # its values and its rows, unless the caller declared it

    @property
    def kind(self) -> str:
        return "identifier"

    def plain(self, column: pd.Series) -> pd.Series:
        return constant_column(column)

    def describe(self) -> str:
        return "an identifier, and left out"
