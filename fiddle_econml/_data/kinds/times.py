"""Dates and times: their trend, their cycles, and shocks to single days."""

from __future__ import annotations

import re
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from fiddle_econml._data.kinds.blocks import Occurrences
from fiddle_econml._data.kinds.reader import Parts, Reader, as_texts, common_values
from fiddle_econml._data.table import DATES, as_numbers, inferred_kind
from fiddle_econml._stored import stored
from fiddle_econml._utils.shards import Array

_HOUR = 3600
_DAY = 24 * _HOUR
_YEAR = 365.2425 * _DAY
_THURSDAY = 3  # the weekday of 1 January 1970, counting from Monday

_ISO = re.compile(r"\d{4}-(0[1-9]|1[0-2])(-\d\d([T ]\d.*)?)?")
_CLOCK = re.compile(r"\d\d?:\d\d(:\d\d(\.\d+)?)?")
_WITH_YEAR = re.compile(r"(?=.*\b(1[6-9]|2[01])\d\d\b)\w{1,9}[-/., ]+\w{1,9}([-/., ]+\d{1,4}\b.{0,30})?")
_OFFSET = r"(?<=\d)\s*(?:Z|UTC|[-+]\d\d(?::?\d\d)?)$"
_MOSTLY = 0.9  # of the distinct values must be dates; the others count as missing
_TRIED_FORMATS = 12  # values from which pandas guesses a format


class AmbiguousDates(ValueError):
    """The day and the month could be either way round."""


@stored
@dataclass
class TimeReader(Reader):
    """Reads cycles from the column's own clock, and the trend from the seconds since 1970 in UTC."""

    text_format: str | None = None  # as pandas.to_datetime takes it, or "clock" for a time of day
    zone: str | None = None  # of the fitted column; new rows in another zone are converted to it
    as_category: bool = False  # an effect modifier whose dates were text or periods stays a category

    @property
    def kind(self) -> str:
        return "time"

    def plain(self, column: pd.Series) -> pd.Series:
        if self.as_category:
            return common_values(column, as_texts(column), None)
        return pd.Series(self.seconds(column)[0], column.index, name=column.name)

    def parts(self, column: pd.Series) -> Parts:
        """The levels run from coarse to fine, since each is tested on what the earlier ones leave."""
        instant, local = self.seconds(column)
        present = ~np.isnan(local)
        seconds = np.floor(np.where(present, local, 0)).astype(np.int64)
        days = seconds // _DAY
        months = days.astype("datetime64[D]").astype("datetime64[M]")
        day_of_month = days - months.astype("datetime64[D]").astype(np.int64) + 1
        month = months.astype(np.int64) % 12 + 1
        weekday = (days + _THURSDAY) % 7
        hour = seconds % _DAY // _HOUR
        season = 2 * np.pi * (days * _DAY % _YEAR) / _YEAR

        quantities = {
            "season (cosine)": np.cos(season),
            "season (sine)": np.sin(season),
            "weekday": weekday,
            "hour": hour,
        }
        if self.as_category:
            quantities = {"trend": instant} | quantities
        levels = {
            "weekday": weekday,
            "hour": hour,
            "month": month,
            "day of the month": day_of_month,
            "single month": months.astype(np.int64),
            "quarter of an hour": seconds % _DAY // (_HOUR // 4),
            "hour of the week": 24 * weekday + hour,
            "day of the year": 100 * month + day_of_month,
            "single day": days,
            "single hour": seconds // _HOUR,
        }
        parts: Parts = {name: np.where(present, values, np.nan) for name, values in quantities.items()}
        for name, values in levels.items():
            parts[f"{name} levels"] = Occurrences.of_numbers(values, present)
        return parts

    def describe(self) -> str:
        parts = self._listed_parts()
        if self.as_category:
            return f"a category, and also a time: {parts}" if parts else "a category"
        return f"a time: its trend, with {parts}" if parts else "a time: its trend"

    def seconds(self, column: pd.Series) -> tuple[Array, Array]:
        """Return the seconds since 1970 in UTC, and those that the local clock shows."""
        subject = f"Column {column.name!r}"
        if isinstance(column.dtype, pd.CategoricalDtype):
            column = column.astype(object)
        if inferred_kind(column) == "period":
            column = pd.Series(pd.PeriodIndex(column).to_timestamp())
        if inferred_kind(column) not in DATES:
            instants, local = _parse(column, self.text_format)
            return as_numbers(instants, subject), as_numbers(local, subject)

        local = column
        if isinstance(column.dtype, pd.DatetimeTZDtype):
            with suppress(KeyError, ValueError):  # a zone without a name that pandas knows
                local = column.dt.tz_convert(self.zone or column.dt.tz)
            local = local.dt.tz_localize(None)
        elif column.dtype == object and inferred_kind(column) == "datetime":
            local = column.map(lambda time: time.replace(tzinfo=None), na_action="ignore")
        return as_numbers(column, subject), as_numbers(local, subject)


def find_text_format(texts: Sequence[str]) -> str | None:
    """Return the format in which nearly all `texts` are dates or times, or None if there is none."""

    def most_match(pattern: re.Pattern[str]) -> bool:
        return sum(bool(pattern.fullmatch(text.strip())) for text in texts) >= _MOSTLY * len(texts) > 0

    if most_match(_ISO):
        candidates = ["ISO8601"]
    elif most_match(_CLOCK):
        candidates = ["clock"]
    elif most_match(_WITH_YEAR):
        candidates = _guessed_formats(texts[:_TRIED_FORMATS])
    else:
        return None

    column = pd.Series(texts, dtype=object)
    readings = {form: _parse(column, form)[1] for form in candidates}
    most_read = max((times.count() for times in readings.values()), default=0)
    if most_read < _MOSTLY * len(texts):
        return None
    best = [form for form, times in readings.items() if times.count() == most_read]
    if not all(readings[form].equals(readings[best[0]]) for form in best):
        raise AmbiguousDates(f"in {texts[0]!r}, the order of day and month is not clear")
    return best[0]


def find_number_format(typical: float) -> str:
    """Return how numbers of about this size count time: as YYYYMMDD, or in some unit since 1970."""
    if 1600_01_01 <= typical <= 2199_12_31:
        return "%Y%m%d"
    for unit, largest in (("s", 1e11), ("ms", 1e14), ("us", 1e17)):
        if abs(typical) < largest:
            return unit
    return "ns"


def _guessed_formats(texts: Sequence[str]) -> list[str]:
    with warnings.catch_warnings(action="ignore"):  # that the day cannot come first, or must
        guesses = [guess_datetime_format(text.strip(), first) for text in texts for first in (False, True)]
    return [form for form in dict.fromkeys(guesses) if form and not re.match("%Y.%d", form)]


def _parse(column: pd.Series, text_format: str | None) -> tuple[pd.Series, pd.Series]:
    """Return each cell's instant, and the time that it shows without its offset. Other cells are NaT."""
    if text_format in ("s", "ms", "us", "ns"):
        numbers = pd.Series(as_numbers(column, f"Column {column.name!r}"))
        times = pd.to_datetime(numbers, unit=text_format, errors="coerce")
        return times, times
    texts = pd.Series(as_texts(column), dtype=object).str.strip()
    if text_format == "clock":
        texts = "1970-01-01 " + texts.str.replace(r"^(\d):", r"0\1:", regex=True)
        texts = texts.where(texts.str.contains(":"))
    if text_format in (None, "clock"):
        text_format = "ISO8601"
    instants = pd.to_datetime(texts, format=text_format, errors="coerce", utc=True)
    has_offset = texts.str.contains(r":\d\d.*?" + _OFFSET, na=False)
    if not has_offset.any():
        return instants, instants
    bare = texts.mask(has_offset, texts.str.replace(_OFFSET, "", regex=True))
    bare_format = re.sub(r" ?%[zZ]", "", text_format)
    return instants, pd.to_datetime(bare, format=bare_format, errors="coerce", utc=True)
