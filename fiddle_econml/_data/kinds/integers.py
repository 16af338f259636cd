"""Whole numbers, which may be quantities such as ages or names such as store numbers."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from fiddle_econml._data.kinds.blocks import WELL_FILLED, Block, Occurrences
from fiddle_econml._data.kinds.reader import Parts, Reader, fit_blocks
from fiddle_econml._data.table import as_numbers
from fiddle_econml._stored import stored
from fiddle_econml._utils.shards import Array, totals

FEWEST_LEVELS = 6  # with fewer, a line and a step or two in the number fit any effect of its levels
_MANY_VALUES = 100  # from which the numbers may be days, or codes that share their leading digits
_MOST_TRAILING_DIGITS = 6
_LARGEST = 2.0**63


@stored
@dataclass
class IntegerReader(Reader):
    """The number is the plain column. Its levels are a block, and so are the groups that they may form."""

    changes_plain = False
    is_quantity = True

    @property
    def kind(self) -> str:
        return "category" if any(map(has_numbered_levels, self.blocks)) else "number"

    def numbers(self, column: pd.Series) -> Array:
        return as_numbers(column, f"Column {column.name!r}")

    def parts(self, column: pd.Series) -> Parts:
        levels = self._levels(column)
        wanted = {block.part for block in self.blocks}
        return _groups_of(levels, wanted) | {"level levels": levels}

    def propose(self, column: pd.Series, limit: int | None) -> list[Block]:
        """Levels with few rows each may gain from shared digits, or from a weekday: the remainder by 7."""
        levels = self._levels(column)
        n_rows, n_values = totals(len(levels.keys), len(pd.unique(levels.keys)))
        blocks = fit_blocks({"level levels": levels}, limit)
        if n_values < max(_MANY_VALUES, n_rows / WELL_FILLED):
            return blocks
        groups: list[Block] = []
        for block in fit_blocks(_groups_of(levels, None), limit)[::-1]:
            if block.part == "remainder by 7" or 2 * block.width <= n_values:
                groups.insert(0, block)
                n_values = n_values if block.part == "remainder by 7" else block.width
        return groups + blocks

    def is_tentative(self, block: Block) -> bool:
        return block.part.startswith(("remainder", "leading digits"))

    def describe(self) -> str:
        return f"a number, and also {self._listed_parts()}" if self.blocks else ""

    def _levels(self, column: pd.Series) -> Occurrences:
        if column.dtype.kind in "iu":  # a float would lose the last digits of a long code
            return Occurrences.of_numbers(
                column.fillna(0).to_numpy().astype(np.int64), column.notna().to_numpy()
            )
        numbers = self.numbers(column)
        return Occurrences.of_numbers(numbers, is_whole(numbers))


def has_numbered_levels(block: Block) -> bool:
    """Whether its levels lie along the column's own number, so that a curve in that number fits them too."""
    return block.part == "level" or block.part.startswith("leading digits")


def is_whole(numbers: Array) -> Array:
    return (numbers == np.rint(numbers)) & (np.abs(numbers) < _LARGEST)


def _groups_of(levels: Occurrences, wanted: set[str] | None) -> Parts:
    """From coarse to fine. With `wanted`, only those."""
    divisors = {f"leading digits (all but {k})": 10**k for k in range(_MOST_TRAILING_DIGITS, 0, -1)}
    groups: Parts = {}
    for name in ("remainder by 7", *divisors):
        if wanted is None or name in wanted:
            keys = levels.keys // divisors[name] if name in divisors else levels.keys % 7
            groups[f"{name} levels"] = replace(levels, keys=keys)
    return groups
