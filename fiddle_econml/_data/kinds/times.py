"""Dates and times: their trend, their cycles, and shocks to single days."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd

from fiddle_econml._data.cells.dates import DAY, DateNotation
from fiddle_econml._data.cells.numeric_times import is_named_like_a_time, is_numeric_unit, seconds_of
from fiddle_econml._data.kinds.blocks import Occurrences, is_exclusive
from fiddle_econml._data.kinds.integers import is_whole
from fiddle_econml._data.kinds.reader import (
    Parts,
    Reader,
    as_texts,
    common_values,
    first_examples,
    unread_cells,
)
from fiddle_econml._data.table import DATES, NUMBERS, as_numbers, inferred_kind
from fiddle_econml._stored import stored
from fiddle_econml._utils.checks import listing
from fiddle_econml._utils.shards import Array, total, workers

_HOUR = 3600
_YEAR = 365.2425 * DAY
_THURSDAY = 3  # the weekday of 1 January 1970, counting from Monday

_SAMPLE_VALUES = 2000
_REAL_YEARS = (1000, 2500)  # a date outside them always stands for something else
_ROUND_DAYS = ("01-01", "12-30", "12-31")
_FAR_APART = 20  # times the usual distance between two of a column's times
_MOST_PLACEHOLDERS = 3  # at each end


@stored
@dataclass
class TimeReader(Reader):
    """Reads cycles from the column's own clock, and the trend from the seconds since 1970 in UTC."""

    text_format: str | None = None  # the unit of numbers; in format version 4, also pandas' format of text
    zone: str | None = None  # of the fitted column; new rows in another zone are converted to it
    as_category: bool = False  # an effect modifier whose dates were text or periods stays a category
    notation: DateNotation | None = None  # of text
    placeholders: tuple[float, ...] = ()  # instants such as 9999-12-31, which stand for something else
    keeps_number: bool = False  # the plain column is the caller's own number
    may_be_codes: bool = False  # nothing but their size says that these numbers are times
    is_quantity = True

    @classmethod
    def of_numbers(cls, column: pd.Series, unit: str) -> TimeReader:
        """For numbers that the caller has not declared a time."""
        is_sure = is_named_like_a_time(str(column.name)) or unit.startswith("%")
        return cls(unit, keeps_number=True, may_be_codes=not is_sure)

    @property
    def kind(self) -> str:
        parts = {block.part for block in self.blocks if is_exclusive(block)}
        if not self.may_be_codes or (parts and not parts & {"single day", "single hour", "level"}):
            return "time"
        return "category" if parts else "number"

    def learn_placeholders(self, column: pd.Series) -> list[str]:
        """Find the times that stand for something else. Return warnings of those, and of unreadable text."""
        instants = self._read(column)[0]
        self.placeholders = _placeholders(distinct_numbers(instants))
        notes = []
        if self.placeholders:
            notes.append(
                f"In column {column.name!r}, {listing(map(_as_date, self.placeholders))} was taken to stand "
                "for something other than a date, and has an indicator of its own."
            )
        is_unread = self._unread(column, instants)
        if n_unread := int(total(is_unread.sum())):
            examples = first_examples(as_texts(column)[is_unread])
            notes.append(
                f"Column {column.name!r} holds times, but also {listing(examples, 3)}. Those {n_unread} rows "
                "share one indicator. Correct them if they are slips."
            )
        return notes

    def plain(self, column: pd.Series) -> pd.Series:
        if self.as_category:
            return common_values(column, as_texts(column), None)
        instants = self._read(column)[0]
        values = _as_numbers(column) if self.keeps_number else instants
        is_no_time = np.isin(instants, self.placeholders) | (self.keeps_number & (values == 0))
        return pd.Series(np.where(is_no_time, np.nan, values), column.index, name=column.name)

    def parts(self, column: pd.Series) -> Parts:
        instants, local = self._read(column)
        present = ~np.isnan(local) & ~np.isin(instants, self.placeholders)
        parts: Parts = {}
        if self.as_category or (self.keeps_number and str(self.text_format).startswith("%")):
            parts["trend"] = np.where(present, instants, np.nan)
        for placeholder in self.placeholders:
            parts[f"whether it is {_as_date(placeholder)}"] = (instants == placeholder).astype(float)
        parts["whether it is no time"] = self._unread(column, instants).astype(float)
        parts |= _calendar_parts(local, present)
        if self.may_be_codes and self.text_format != "serial":
            numbers = _as_numbers(column)
            parts["level levels"] = Occurrences.of_numbers(numbers, is_whole(numbers))
        return parts

    def describe(self) -> str:
        parts = self._listed_parts()
        if self.as_category:
            return f"a category, and also a time: {parts}" if parts else "a category"
        if self.may_be_codes:
            return f"a number, and also a time: {parts}" if parts else "a number"
        parts = parts.removeprefix("trend").lstrip(", ").removeprefix("and ")
        return f"a time: its trend, with {parts}" if parts else "a time: its trend"

    def _read(self, column: pd.Series) -> tuple[Array, Array]:
        """Return the seconds since 1970 in UTC, and those that the local clock shows."""
        subject = f"Column {column.name!r}"
        if isinstance(column.dtype, pd.CategoricalDtype):
            column = column.astype(object)
        if inferred_kind(column) == "period":
            column = pd.Series(pd.PeriodIndex(column).to_timestamp())
        if inferred_kind(column) not in DATES:
            return self._read_numbers_or_text(column)

        local = column
        if isinstance(column.dtype, pd.DatetimeTZDtype):
            with suppress(KeyError, ValueError):  # a zone without a name that pandas knows
                local = column.dt.tz_convert(self.zone or column.dt.tz)
            local = local.dt.tz_localize(None)
        elif column.dtype == object and inferred_kind(column) == "datetime":
            local = column.map(lambda time: time.replace(tzinfo=None), na_action="ignore")
        return as_numbers(column, subject), as_numbers(local, subject)

    def _read_numbers_or_text(self, column: pd.Series) -> tuple[Array, Array]:
        if is_numeric_unit(self.text_format):
            numbers = _as_numbers(column)
            numbers = np.where(self.keeps_number & (numbers == 0), np.nan, numbers)
            seconds = seconds_of(numbers, str(self.text_format))
            return seconds, seconds
        codes, texts = pd.factorize(as_texts(column))
        times = (self.notation or _notation_of(self.text_format)).read(texts)
        return times.instants[codes], times.local[codes]

    def _unread(self, column: pd.Series, instants: Array) -> Array:
        """Which cells hold something that is neither a time nor a word for a missing value."""
        is_unread = np.isnan(instants) & column.notna().to_numpy()
        texts = np.array([str(cell) for cell in column[is_unread]], dtype=object)
        is_unread[is_unread] = unread_cells(texts, instants[is_unread])
        return is_unread


def distinct_numbers(numbers: Array) -> Array:
    """Return the sorted distinct values of all workers; of many, an even sample with those at both ends."""

    def thinned(values: Array) -> Array:
        ends = _MOST_PLACEHOLDERS + 1
        even = values[:: len(values) // _SAMPLE_VALUES + 1]
        return np.unique(np.concatenate([values[:ends], even, values[-ends:]]))

    return np.unique(np.concatenate(workers().gather(thinned(np.unique(numbers[np.isfinite(numbers)])))))


def _calendar_parts(local: Array, present: Array) -> Parts:
    """The levels run from coarse to fine, since each is tested on what the earlier ones leave."""
    seconds = np.floor(np.where(present, local, 0)).astype(np.int64)
    days = seconds // DAY
    months = days.astype("datetime64[D]").astype("datetime64[M]")
    day_of_month = days - months.astype("datetime64[D]").astype(np.int64) + 1
    month = months.astype(np.int64) % 12 + 1
    weekday = (days + _THURSDAY) % 7
    hour = seconds % DAY // _HOUR
    season = 2 * np.pi * (days * DAY % _YEAR) / _YEAR

    quantities = {
        "season (cosine)": np.cos(season),
        "season (sine)": np.sin(season),
        "weekday": weekday,
        "hour": hour,
    }
    levels = {
        "weekday": weekday,
        "hour": hour,
        "month": month,
        "day of the month": day_of_month,
        "single month": months.astype(np.int64),
        "quarter of an hour": seconds % DAY // (_HOUR // 4),
        "hour of the week": 24 * weekday + hour,
        "day of the year": 100 * month + day_of_month,
        "single day": days,
        "single hour": seconds // _HOUR,
    }
    parts: Parts = {name: np.where(present, values, np.nan) for name, values in quantities.items()}
    for name, values in levels.items():
        parts[f"{name} levels"] = Occurrences.of_numbers(values, present)
    return parts


def _placeholders(distinct: Array) -> tuple[float, ...]:
    """A placeholder lies in no real year; or it is the turn of a year, far from all other times."""
    years = 1970 + distinct / _YEAR
    is_real = (_REAL_YEARS[0] < years) & (years < _REAL_YEARS[1])
    found = list(distinct[~is_real]) if np.count_nonzero(~is_real) <= 2 * _MOST_PLACEHOLDERS else []
    times = distinct[is_real]
    if len(times) < _FAR_APART:
        return tuple(map(float, found))
    least_gap = max(_YEAR, _FAR_APART * np.median(np.diff(times)))
    for inward in (times, times[::-1]):
        n_round = 0
        while n_round < _MOST_PLACEHOLDERS and _as_date(inward[n_round]).endswith(_ROUND_DAYS):
            n_round += 1
        is_apart = np.abs(np.diff(inward[: n_round + 1])) > least_gap
        found += list(inward[: np.flatnonzero(is_apart)[-1] + 1]) if is_apart.any() else []
    return tuple(sorted(map(float, found)))


def _as_date(seconds: float) -> str:
    return str(np.datetime64(int(seconds // DAY), "D"))


def _as_numbers(column: pd.Series) -> Array:
    if inferred_kind(column) in NUMBERS:
        return as_numbers(column, f"Column {column.name!r}")
    return pd.to_numeric(pd.Series(as_texts(column), dtype=object), errors="coerce").to_numpy(dtype=float)


def _notation_of(text_format: str | None) -> DateNotation:
    """What a format of pandas' says, such as "%d/%m/%Y"."""
    if text_format is None or "%d" not in text_format or "%m" not in text_format:
        return DateNotation(is_clock=text_format == "clock")
    return DateNotation(usual_order="dmy" if text_format.index("%d") < text_format.index("%m") else "mdy")
