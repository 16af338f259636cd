"""Names of units, such as stores or patients, of which too many are rare for a plain category."""

from __future__ import annotations

from dataclasses import dataclass

import pandas as pd

from fiddle_econml._data.kinds.reader import (
    IdentifierReader,
    Parts,
    Reader,
    as_texts,
    common_values,
    rare_values,
)
from fiddle_econml._stored import stored


@stored
@dataclass
class LevelsReader(Reader):
    """The plain column is a category of the `common` values, and every other value is a level in a block.

    An effect modifier has no `common`. Its category keeps the most frequent values, and its block has all.
    """

    common: list[str] | None
    key_size: tuple[int, int] | None = None  # its values and its rows, if next to no value occurs twice

    @property
    def kind(self) -> str:
        return "category"

    @property
    def regroups_plain(self) -> bool:
        return self.common is None

    def plain(self, column: pd.Series) -> pd.Series:
        return common_values(column, as_texts(column), self.common)

    def parts(self, column: pd.Series) -> Parts:
        return {"value levels": rare_values(as_texts(column), self.common or [])}

    def settled(self) -> Reader:
        return (
            IdentifierReader(self.key_size) if self.key_size and not self.blocks and not self.common else self
        )

    def describe(self) -> str:
        if self.blocks:
            return (
                f"a category, with a level for each of {self.blocks[0].width + len(self.common or []):,} "
                "values"
            )
        return (
            "a category. Its rare values were not seen to bear on the outcome or the treatment, and have no "
            "level"
        )
