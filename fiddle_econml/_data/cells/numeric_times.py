"""Times that are stored as numbers: day serials, epochs, and digits such as YYYYMMDD."""

from __future__ import annotations

import re

import numpy as np

from fiddle_econml._data.cells.dates import DAY
from fiddle_econml._utils.shards import Array

_SERIAL_OF_1970 = 25_569  # a spreadsheet counts its days from the end of 1899
_TICKS = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}
_DIGIT_FORMATS = {"%Y%m": 6, "%Y%m%d": 8, "%Y%m%d%H": 10, "%Y%m%d%H%M": 12, "%Y%m%d%H%M%S": 14}
_YEAR = 365.2425 * DAY
_USUAL_YEARS = (
    1990,
    2040,
)  # within which a whole column must lie, if its name does not say that it is a time
_POSSIBLE_YEARS = {"serial": (1927, 2100), "epoch": (1973, 2100), "digits": (1800, 2200)}
_TIME_WORDS = {"date", "datetime", "day", "time", "timestamp", "stamp", "month", "period", "epoch", "when"}
_TIME_WORDS |= {"at", "on", "dt", "ts", "dob", "born", "created", "updated", "yyyymm", "yyyymmdd"}
_OTHER_WORDS = {"id", "key", "code", "number", "zip", "zipcode", "postcode", "fips", "npi", "phone", "store"}
_OTHER_WORDS |= {"income", "salary", "wage", "price", "cost", "amount", "revenue", "count", "population"}


def seconds_of(numbers: Array, unit: str) -> Array:
    """Return the seconds since 1970, or NaN where a number is no time in this `unit`."""
    if unit == "serial":
        return np.round((numbers - _SERIAL_OF_1970) * DAY, 3)
    if unit in _TICKS:
        return numbers / _TICKS[unit]

    n_digits = _DIGIT_FORMATS[unit]
    is_possible = (numbers == np.rint(numbers)) & (10 ** (n_digits - 1) <= numbers) & (numbers < 10**n_digits)
    digits = np.where(is_possible, numbers, 0).astype(np.int64) * 10 ** (14 - n_digits)
    year = digits // 10**10
    month, day, hour, minute, second = (digits // 10**place % 100 for place in (8, 6, 4, 2, 0))
    day = np.ones_like(day) if unit == "%Y%m" else day
    months = (12 * (year - 1970) + month - 1).astype("datetime64[M]")
    first_day = months.astype("datetime64[D]").astype(np.int64)
    n_days = (months + 1).astype("datetime64[D]").astype(np.int64) - first_day
    is_possible &= (month >= 1) & (month <= 12) & (day >= 1) & (day <= n_days)
    is_possible &= (hour < 24) & (minute < 60) & (second < 60)
    return np.where(is_possible, (first_day + day - 1) * DAY + 3600 * hour + 60 * minute + second, np.nan)


def is_numeric_unit(unit: str | None) -> bool:
    return unit == "serial" or unit in _TICKS or unit in _DIGIT_FORMATS


def is_named_like_a_time(name: str) -> bool:
    words = _words_of(name)
    return bool(words & _TIME_WORDS) and not words & _OTHER_WORDS


def could_be_times(lowest: Array, highest: Array) -> Array:
    """A quick test of many columns by their ends. Zero may stand for a time that there is not."""
    return (highest >= 10_000) & ((lowest >= 10_000) | (lowest == 0)) & np.isfinite(highest)


def guess_unit(distinct: Array, name: str) -> str | None:
    """Return the unit in which these distinct numbers are times, or None if they may as well be others."""
    is_named = is_named_like_a_time(name)
    if not is_named and _words_of(name) & _OTHER_WORDS:
        return None
    numbers = _without_placeholders(distinct)
    if len(numbers) < 6:
        return None
    for unit in (*_DIGIT_FORMATS, "serial", *_TICKS):
        family = "digits" if unit in _DIGIT_FORMATS else "epoch" if unit in _TICKS else "serial"
        years = _POSSIBLE_YEARS[family] if is_named or family == "digits" else _USUAL_YEARS
        seconds = seconds_of(numbers, unit)
        if not _lie_within(seconds, years):
            continue
        # A fraction of a day is a whole number of seconds. Prices have two decimals, which would be too.
        are_whole = (numbers == np.rint(numbers)).all()
        are_clocks = (seconds == np.rint(seconds)).all() and (numbers != np.round(numbers, 2)).any()
        if is_named or are_whole or family == "epoch" or (unit == "serial" and are_clocks):
            return unit
    return None


def declared_unit(distinct: Array) -> str:
    """Return the unit of numbers that the caller calls times. If no other fits, they count from 1970."""
    numbers = _without_placeholders(distinct)
    for unit in _DIGIT_FORMATS:
        is_real = ~np.isnan(seconds_of(numbers, unit))
        if is_real.sum() >= 0.9 * len(numbers) > 0 and _lie_within(
            seconds_of(numbers[is_real], unit), (1600, 2200)
        ):
            return unit
    if len(numbers) and _lie_within(seconds_of(numbers, "serial"), _POSSIBLE_YEARS["serial"]):
        return "serial"
    typical = abs(np.median(numbers)) if len(numbers) else 0
    return next((unit for unit, ticks in _TICKS.items() if typical < 1e11 * ticks), "ns")


def _without_placeholders(distinct: Array) -> Array:
    """Leave out zero, the last day that a spreadsheet has, and numbers such as 99991231."""
    is_nines = np.array([f"{number:.0f}".startswith("9999") for number in distinct[-3:]], dtype=bool)
    placeholders = [0, 2_958_465, *distinct[-3:][is_nines]]
    return distinct[~np.isin(distinct, placeholders)]


def _lie_within(seconds: Array, years: tuple[int, int]) -> bool:
    calendar_years = 1970 + seconds / _YEAR
    return bool(((years[0] <= calendar_years) & (calendar_years <= years[1])).all())


def _words_of(name: str) -> set[str]:
    """Split `createdAt`, `visit_date` and `VISIT DATE` alike."""
    return {word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)}
