"""Numbers that are kept as text, such as $1,204.50, 72 kg and 02139."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from fiddle_econml._data.cells.numbers import Amounts, belong_among_numbers
from fiddle_econml._data.kinds.blocks import Block
from fiddle_econml._data.kinds.integers import IntegerReader
from fiddle_econml._data.kinds.profile import Profile
from fiddle_econml._data.kinds.reader import Parts, as_texts, first_examples, fit_blocks, unread_cells
from fiddle_econml._stored import stored
from fiddle_econml._utils.checks import listing
from fiddle_econml._utils.shards import Array, total

FEW_NUMBERS = 10  # distinct values up to which numbers that are kept as text are only a category
_MOST_WORDS = 0.1  # of the rows may hold words such as "free", among amounts
_DIGITS = re.compile(r"\s*[-+]?\d{1,30}\s*")


@stored
@dataclass
class NumberTextReader(IntegerReader):
    """The plain column is the number; or `as_category` it is a category, and the number is a block."""

    as_category: bool
    mark: str = "."  # for decimals
    unit: str = ""
    has_levels: bool = True  # whether its whole numbers are tested for levels of their own
    changes_plain = True

    @property
    def kind(self) -> str:
        return "category" if self.as_category else super().kind

    @property
    def regroups_plain(self) -> bool:
        return self.as_category and self.has_levels

    def numbers(self, column: pd.Series) -> Array:
        """A text that is no number, or that has another unit, gives NaN."""
        codes, texts = pd.factorize(as_texts(column))
        numbers = np.full(len(texts), np.nan)
        if self.mark == ".":
            numbers[:] = pd.to_numeric(pd.Series(texts, dtype=object), errors="coerce")
        rest = np.flatnonzero(np.isnan(numbers))
        amounts = Amounts.of(texts[rest])
        has_unit = np.array([unit in ("", self.unit) for unit in amounts.units], dtype=bool)
        numbers[rest] = np.where(has_unit, amounts.values(self.mark), np.nan)
        return numbers[codes]

    def plain(self, column: pd.Series) -> pd.Series:
        if self.as_category:
            return column.astype("category")
        return pd.Series(self.numbers(column), column.index, name=column.name)

    def parts(self, column: pd.Series) -> Parts:
        return self._quantities(column) | super().parts(column)

    def propose(self, column: pd.Series, limit: int | None) -> list[Block]:
        quantities = fit_blocks(self._quantities(column), limit)
        return quantities + (super().propose(column, limit) if self.has_levels else [])

    def describe(self) -> str:
        number = f"a number in {self.unit!r}" if self.unit else "a number"
        if self.as_category:
            return f"a category, and also {number}"
        return f"{number}, and also {self._listed_parts()}" if self.blocks else number

    def _quantities(self, column: pd.Series) -> Parts:
        numbers = self.numbers(column)
        if self.as_category:
            return {"number": numbers}
        return {"whether it is a word": unread_cells(as_texts(column), numbers).astype(float)}


def guess_numbers(
    column: pd.Series, profile: Profile, notes: list[str], *, is_certain: bool, is_strict: bool
) -> NumberTextReader | None:
    """Return the reader if this text is numbers, which is taken for granted if it `is_certain`.

    If it `is_strict`, a word among bare numbers is an error, since it is most likely a slip.
    """
    amounts = Amounts.of(profile.sample)
    counts = profile.sample_counts
    numeric = amounts.numeric
    written = [text for text, is_number in zip(profile.sample, numeric, strict=True) if is_number]
    only_digits = are_digits(written)
    are_bare = bool(pd.to_numeric(pd.Series(written, dtype=object), errors="coerce").notna().all())
    if 2 * counts[numeric].sum() <= counts[amounts.present].sum() or not amounts.have_one_unit:
        return None
    if amounts.are_lists or (amounts.padded.any() and not (only_digits and numeric[amounts.present].all())):
        return None

    unit = max(amounts.unit_counts, key=len, default="")
    reader = NumberTextReader(False, _decimal_mark(amounts, counts, bool(unit)), unit)
    texts = as_texts(column)
    is_word = unread_cells(texts, reader.numbers(column))
    n_words = int(total(is_word.sum()))
    words = first_examples(texts[is_word]) if n_words else []
    problem = f"Column {column.name!r} is mostly numbers but also holds {listing(words, 3)}."

    are_decimals = are_bare and not only_digits and numeric.all()
    if len(written) <= FEW_NUMBERS and not (is_certain or are_decimals):
        notes += [f"{problem} It was treated as categories."] if words and are_bare and is_strict else []
        return None
    if not is_certain and belong_among_numbers(words):
        return None
    if words and are_bare and is_strict:
        raise ValueError(f"{problem} Correct these or make them missing, or declare the column categorical.")
    if n_words > _MOST_WORDS * profile.n_rows and len(words) > 3:
        return None
    if words:
        notes.append(f"{problem} Those {n_words} rows share one indicator. Correct them if they are slips.")
    if amounts.seem_grouped("."):
        taken = "thousands" if reader.mark == "," else "decimals"
        notes.append(
            f"In column {column.name!r}, a full stop may stand for decimals or for thousands, and was read "
            f"as {taken}. If that is wrong, convert the column to numbers."
        )
    return reader


def are_digits(texts: list[str]) -> bool:
    return all(map(_DIGITS.fullmatch, texts))


def _decimal_mark(amounts: Amounts, counts: Array, has_unit: bool) -> str:
    """The full stop, unless the numbers show otherwise, as 1.204 € does beside 850 €."""
    marks = amounts.fitting_marks(counts)
    return "," if marks == [","] or (len(marks) == 2 and has_unit and amounts.seem_grouped(".")) else "."
