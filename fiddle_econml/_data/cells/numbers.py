"""Numbers as people write them: with either decimal mark, thousands marks, a sign in any place, and units."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fiddle_econml._data.cells.words import LONGEST_VALUE, is_missing_value, tidy
from fiddle_econml._utils.shards import Array

_GROUPING = {".": ", '", ",": ". '"}
_INDIAN = {".": r"|[1-9]\d?(,\d\d)+,\d{3}", ",": ""}  # as in 12,34,567
NUMBER = {
    mark: re.compile(
        rf"[-+]?((([1-9]\d{{0,2}}([{between}]\d{{3}})+{_INDIAN[mark]}|\d+)([{mark}]\d*)?|[{mark}]\d+)"
        r"(e[-+]?\d+)?|inf(inity)?)",
        re.IGNORECASE | re.ASCII,
    )
    for mark, between in _GROUPING.items()
}
"""The pattern of a bare number, by its decimal mark."""

LEADING_ZERO = re.compile(r"0\d")
_SYMBOLS = "$\xa2-\xa5\u0e3f\u20a0-\u20c0"
_CURRENCY_CODES = "USD|EUR|GBP|JPY|CNY|RMB|INR|CHF|CAD|AUD|NZD|SEK|NOK|DKK|PLN|BRL|MXN|ZAR|KRW|HKD|SGD"
_AMOUNT = re.compile(
    rf"(?P<sign>[-+]?) ?(?P<currency>[A-Z]{{0,2}}[{_SYMBOLS}]|{_CURRENCY_CODES}|Rs\.?|kr\.?)? ?"
    r"(?P<digits>[-+]?[\d.,]*\d(?:[ ']\d{3}[\d.,]*)*)(?P<trailing_minus>-?)"
    r"(?P<unit> ?[^\d\s.,+-][^\d]{0,11}[23]?)?"
)
_SIGNS = str.maketrans("\N{MINUS SIGN}\N{EN DASH}\N{RIGHT SINGLE QUOTATION MARK}", "--'")
_BOUND = re.compile(r"\s*[<>≤≥~]=? ?[-\d.,]{1,30}\D{0,12}")
_CODE = re.compile(r"[A-Z]\d+(\.\d*|[A-Z]?)|\d{3,}[A-Z]")
_TRIPLES = re.compile(r"\d{3}([, ]\d{3})*")


@dataclass
class Amounts:
    """Some distinct texts, each split into a number's digits and its unit."""

    digits: list[str]  # empty for a missing value, and the whole text if it is no amount
    units: list[str]  # empty for a number without one

    @classmethod
    def of(cls, texts: Sequence[str] | Array) -> Amounts:
        pairs = [_split_unit(text) for text in texts]
        return cls([digits for digits, _ in pairs], [unit for _, unit in pairs])

    @property
    def present(self) -> Array:
        return np.array([bool(text) for text in self.digits], dtype=bool)

    @property
    def numeric(self) -> Array:
        """Which texts are a number under either decimal mark."""
        return np.array([is_number(text) for text in self.digits], dtype=bool)

    @property
    def padded(self) -> Array:
        """Which texts are a number with a leading zero, as codes have."""
        is_bare = np.array([not unit for unit in self.units], dtype=bool)
        has_zero = np.array([bool(LEADING_ZERO.match(text)) for text in self.digits], dtype=bool)
        return self.numeric & is_bare & has_zero

    @property
    def unit_counts(self) -> Counter[str]:
        """How many of the numbers have each unit, or none. A zero needs no unit."""
        units = zip(self.digits, self.units, self.numeric, strict=True)
        return Counter(unit for digits, unit, is_numeric in units if is_numeric and (unit or digits != "0"))

    @property
    def have_one_unit(self) -> bool:
        """A currency may be left off some amounts. But 0.641 beside 75.5% may be either, and 5 is not 5k."""
        units = self.unit_counts
        named = [unit for unit in units if unit]
        if len(named) != 1:
            return not named
        changes_scale = named[0].casefold() in ("%", "k", "m", "bn")
        return not (changes_scale and units[""])

    @property
    def are_lists(self) -> bool:
        """Whether these are codes of three digits between commas or spaces, as in 101,250,401."""
        texts = [text for text in self.digits if text]
        return (
            all(map(_TRIPLES.fullmatch, texts))
            and any(len(text) > 7 for text in texts)
            and not any(self.units)
        )

    def values(self, mark: str) -> Array:
        """Return each number under this decimal mark, or NaN."""
        table = str.maketrans(mark, ".", _GROUPING[mark])
        matches = NUMBER[mark].fullmatch
        return np.array(
            [
                float(text.translate(table)) if len(text) <= LONGEST_VALUE and matches(text) else np.nan
                for text in self.digits
            ],
            dtype=float,
        )

    def fitting_marks(self, counts: Array) -> list[str]:
        """The decimal marks under which the most rows are numbers: one, or both."""
        n_read = {mark: counts[~np.isnan(self.values(mark))].sum() for mark in NUMBER}
        return [mark for mark in NUMBER if n_read[mark] == max(n_read.values())]

    def depend_on_the_mark(self) -> Array:
        """Which texts are one number under a full stop, and another under a comma."""
        with_stop = self.values(".")
        with_comma = self.values(",")
        return ~np.isnan(with_stop) & ~np.isnan(with_comma) & (with_stop != with_comma)

    def marked_beside_whole(self, mark: str) -> list[str]:
        """The texts in which `mark` may stand for thousands, if all the others are whole numbers."""
        differs = self.depend_on_the_mark()
        others = [text for text, doubt in zip(self.digits, differs, strict=True) if text and not doubt]
        if not others or any(mark in text for text in others):
            return []
        return [text for text, doubt in zip(self.digits, differs, strict=True) if doubt and mark in text]

    def seem_grouped(self, mark: str) -> bool:
        """Decimals are written 68.250 beside 850.000, or 68.25 beside 850, but not 68.250 beside 850."""
        return any(text.endswith("0") for text in self.marked_beside_whole(mark))


def is_number(text: str) -> bool:
    return len(text) <= LONGEST_VALUE and any(number.fullmatch(text) for number in NUMBER.values())


def belong_among_numbers(words: Sequence[str]) -> bool:
    """Whether these are no slips, but bounds such as <0.5, or codes such as V45.8 beside 250.1."""
    if not words or max(map(len, words)) > LONGEST_VALUE:
        return False
    return all(map(_BOUND.fullmatch, words)) or (len(words) > 1 and all(map(_CODE.fullmatch, words)))


def _split_unit(text: str) -> tuple[str, str]:
    """Accountants write a negative amount as (1.275) or as 1.275-."""
    if len(text) > LONGEST_VALUE or NUMBER["."].fullmatch(text):
        return text, ""
    if is_missing_value(text):
        return "", ""
    text = tidy(text).translate(_SIGNS)
    bracketed = re.fullmatch(rf"([{_SYMBOLS}]?) ?\((.*)\)", text)
    match = _AMOUNT.fullmatch(bracketed[1] + bracketed[2] if bracketed else text)
    if match is None:
        return text, ""
    sign = "-" if bracketed or match["trailing_minus"] else ""
    unit = (match["currency"] or "") + (match["unit"] or "")
    return sign + match["sign"] + match["digits"], unit.strip()
