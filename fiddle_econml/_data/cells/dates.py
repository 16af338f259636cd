"""Dates and times as people and programs write them. A column settles what one cell leaves open."""

from __future__ import annotations

import datetime
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from fiddle_econml._data.cells.calendar import WrittenDate, split_date
from fiddle_econml._data.cells.clock import split_clocks
from fiddle_econml._data.cells.words import LONGEST_VALUE, is_missing_value
from fiddle_econml._stored import stored
from fiddle_econml._utils.shards import Array

DAY = 86_400
_EPOCH = datetime.date(1970, 1, 1).toordinal()
_MOSTLY = 0.9  # of the distinct values must be dates
_FEW_WORDS = 3  # such as "pending" and "never", which may stand among however few dates
_LATEST_SHORT_YEAR = 2040  # so a column whose last year is 45 ends in 1945
_MANY_DAYS = 15  # different numbers beside a month's name, from which they are days and not years


@dataclass
class Times:
    """What some texts say, in seconds since 1970. Both are NaN where a text is no time."""

    instants: Array  # in UTC
    local: Array  # as the text's own clock shows
    impossible: Array  # which texts have the shape of a date, but are in no calendar


@stored
@dataclass
class DateNotation:
    """How the dates of one column are written."""

    orders: dict[str, str] = field(default_factory=dict)  # of the numbers, in each shape of date
    usual_order: str | None = None  # for a shape that is not among those
    first_short_year: int = _LATEST_SHORT_YEAR - 99  # of the century in which two-digit years lie
    implied_year: int = 2001  # of a log's stamps, which have none
    is_clock: bool = False  # the texts are times of day, without dates

    @property
    def has_short_years(self) -> bool:
        return any(not shape.endswith(("yyyy", "ymd")) for shape in self.orders)

    def read(self, texts: Sequence[str] | Array) -> Times:
        array = _as_arrow(texts)
        if not self.is_clock and (seconds := _in_iso_form(array)) is not None:
            return Times(seconds, seconds, np.zeros(len(seconds), dtype=bool))
        clocks = split_clocks(array)
        if self.is_clock:
            has_shape = clocks.has_clock & (clocks.dates == "")
            days = np.where(has_shape, 0.0, np.nan)
        else:
            codes, distinct = pd.factorize(clocks.dates)
            dates = [split_date(text) for text in distinct]
            has_shape = np.array([date is not None for date in dates], dtype=bool)[codes]
            days = np.array([self._day_of(date) if date else np.nan for date in dates], dtype=float)[codes]
        local = DAY * days + clocks.seconds
        return Times(local - clocks.offsets, local, has_shape & np.isnan(local))

    def _day_of(self, date: WrittenDate) -> float:
        """A date of an unknown shape is read if it can mean only one day."""
        order = self.orders.get(date.shape, self.usual_order)
        if order in date.orders:
            return self.day_in(date, order)
        days = {day for order in date.orders if not np.isnan(day := self.day_in(date, order))}
        return days.pop() if len(days) == 1 else np.nan

    def day_in(self, date: WrittenDate, order: str) -> float:
        """Return the days since 1970 if the numbers are in this order, or NaN if there is no such day."""
        numbers = dict(zip(order, date.numbers, strict=True))
        year = numbers.get("y", self.implied_year)
        if date.has_short_year and "y" in numbers:
            year = self.first_short_year + (year - self.first_short_year) % 100
        try:
            return datetime.date(year, numbers["m"], numbers.get("d", 1)).toordinal() - _EPOCH
        except ValueError:
            return np.nan


@dataclass
class DateGuess:
    notation: DateNotation
    unclear: str | None  # a text whose day and month could be either way round, if the column does not tell
    real_fraction: float = 1.0  # of the texts are in the calendar

    @property
    def are_dates(self) -> bool:
        return self.real_fraction >= _MOSTLY

    @property
    def seem_dates(self) -> bool:
        """Codes such as 20-45-77 have the shape of dates, but few of them are real."""
        return self.real_fraction >= 0.5


def guess_dates(texts: Sequence[str], order: str | None = None) -> DateGuess | None:
    """Return None unless nearly all of the distinct `texts` have the shape of dates or times.

    `order`, "dmy" or "mdy", settles what the numbers leave open.
    """
    texts = [text for text in dict.fromkeys(texts) if not is_missing_value(text)]
    wordless = [text for text in texts if any(map(str.isdigit, text[:LONGEST_VALUE]))]
    if len(texts) - len(wordless) <= min(_FEW_WORDS, len(wordless) - 1):
        texts = wordless
    needed = _MOSTLY * len(texts)
    if not texts or sum(len(text) <= LONGEST_VALUE for text in wordless) < needed:
        return None

    clocks = split_clocks(_as_arrow(texts))
    if np.count_nonzero((clocks.dates == "") & clocks.has_clock & ~np.isnan(clocks.seconds)) >= needed:
        return DateGuess(DateNotation(is_clock=True), None)
    by_shape: dict[str, dict[str, WrittenDate]] = defaultdict(dict)
    for text, date_text in zip(texts, clocks.dates, strict=True):
        if date := split_date(date_text):
            by_shape[date.shape][text] = date
    if sum(map(len, by_shape.values())) < needed:
        return None

    notation = DateNotation(usual_order=order)
    if any(date.numbers == (2, 29) for date in by_shape.get("name", {}).values()):
        notation.implied_year = 2000
    unclear = _choose_orders(notation, by_shape, bool(clocks.has_clock.any()))
    short_years = [
        date.numbers[notation.orders[shape].index("y")]
        for shape, dates in by_shape.items()
        for date in dates.values()
        if date.has_short_year and "y" in notation.orders[shape]
    ]
    if short_years:
        notation.first_short_year = _first_year(short_years)
    n_read = np.count_nonzero(~np.isnan(notation.read(texts).local))
    n_zeros = sum(map(is_zero_date, texts))
    return DateGuess(notation, unclear, (n_read + n_zeros) / len(texts) if n_read else 0.0)


def is_zero_date(text: str) -> bool:
    """Some databases write 0000-00-00 for a date that there is not."""
    return text.startswith("00") and not text.strip("0-/.: ")


def _choose_orders(
    notation: DateNotation, by_shape: dict[str, dict[str, WrittenDate]], has_clocks: bool
) -> str | None:
    """Set the order of each shape. Return a text that the column leaves unclear, if there is one."""
    best = {shape: _best_orders(notation, dates, has_clocks) for shape, dates in by_shape.items()}
    unclear = None
    for shape, orders in best.items():
        # 03/04/21 follows 13/04/2021, and dates with full stops have the day first.
        alike = [other[0] for key, other in best.items() if key[0] == shape[0] and len(other) == 1]
        hints = [notation.usual_order, *alike, "dmy" if shape[0] in ".n" else None]
        hinted = [hint for hint in hints if hint is not None and hint in orders]
        notation.orders[shape] = (hinted or orders)[0]
        for text, date in {} if hinted else by_shape[shape].items():
            days = {notation.day_in(date, order) for order in orders}
            if len({day for day in days if not np.isnan(day)}) > 1:
                unclear = unclear or text
    return unclear


def _best_orders(notation: DateNotation, written: dict[str, WrittenDate], has_clocks: bool) -> list[str]:
    """The orders that make the most dates real. Of those, the ones whose years lie closest together."""
    dates = list(set(written.values()))
    orders = dates[0].orders
    if dates[0].shape == "name":
        numbers = {date.numbers[1] for date in dates}
        are_days = has_clocks or (len(numbers) >= _MANY_DAYS and 1 <= min(numbers) <= max(numbers) <= 31)
        return ["md" if are_days else "my"]
    n_real = {order: sum(not np.isnan(notation.day_in(date, order)) for date in dates) for order in orders}
    best = [order for order in orders if n_real[order] == max(n_real.values())]
    n_years = {order: len({date.numbers[order.index("y")] for date in dates}) for order in best}
    last = [order for order in best if order != "ymd"]
    # The year seldom comes first. It does if that gives far fewer years than the alternative.
    if not last or ("ymd" in best and dates[0].shape[0] != "n" and 2 * n_years["ymd"] < n_years[last[0]]):
        return ["ymd"]
    return last


def _first_year(short_years: list[int]) -> int:
    """Return the start of a century that keeps the years together: it is cut in their widest gap."""
    years = np.unique(short_years)
    gaps = np.diff(years, append=years[0] + 100)
    if gaps.max() == 1:
        return _LATEST_SHORT_YEAR - 99
    last_short = int(years[gaps.argmax()])
    last = _LATEST_SHORT_YEAR - (_LATEST_SHORT_YEAR - last_short) % 100
    return last + int(gaps.max()) // 2 - 99


def _as_arrow(texts: Sequence[str] | Array) -> pa.Array:
    short = [text if len(text) <= LONGEST_VALUE else "" for text in texts]
    try:
        array = pa.array(short, pa.large_string())
    except UnicodeEncodeError:  # half of a surrogate pair
        array = pa.array([text.encode(errors="replace").decode() for text in short], pa.large_string())
    return pc.utf8_trim_whitespace(pc.replace_substring_regex(array, "[\\s\xa0\u202f]{2,}|[\xa0\u202f]", " "))


def _in_iso_form(texts: pa.Array) -> Array | None:
    """The quick way, for texts that are all empty or as in 2017-05-04 10:30:00."""
    try:
        times = pc.if_else(pc.equal(texts, ""), None, texts).cast(pa.timestamp("us"))
    except pa.ArrowInvalid:
        return None
    return times.cast(pa.int64()).cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False) / 1e6
