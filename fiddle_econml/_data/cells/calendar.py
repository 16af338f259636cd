"""Split a written date into its numbers, and say which of them can be the day, the month and the year."""

from __future__ import annotations

import datetime
import re
import unicodedata
from typing import NamedTuple

_MONTH_NAMES = (
    "january february march april may june july august september october november december",
    "januar februar marz april mai juni juli august september oktober november dezember",
    "janvier fevrier mars avril mai juin juillet aout septembre octobre novembre decembre",
    "enero febrero marzo abril mayo junio julio agosto septiembre octubre noviembre diciembre",
    "janeiro fevereiro marco abril maio junho julho agosto setembro outubro novembro dezembro",
    "gennaio febbraio marzo aprile maggio giugno luglio agosto settembre ottobre novembre dicembre",
    "januari februari maart april mei juni juli augustus september oktober november december",
)
_MONTHS = {
    name[:length]: month
    for names in _MONTH_NAMES
    for month, name in enumerate(names.split(), 1)
    for length in (3, 4, 5, len(name))
    if name[:length] != "jui"  # juin or juillet
} | {"mrz": 3, "mrt": 3}
_WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_FILLERS = {name[:length] for name in _WEEKDAYS for length in (3, 4, 5, len(name))}
_FILLERS |= {"st", "nd", "rd", "th", "er", "of", "the", "at", "de", "del", "um"}

_YEAR = r"(?:1[6-9]|2[01])\d\d"
_YEAR_AND_MONTH = re.compile(rf"({_YEAR})[-/m年] ?(\d\d?)月?")
_MONTH_AND_YEAR = re.compile(rf"(\d\d?)[-/]({_YEAR})")
_QUARTER = re.compile(rf"({_YEAR})[- /]?q([1-4])|q([1-4])[- /]?({_YEAR})")
_WEEK = re.compile(rf"({_YEAR})[- ]?w(\d\d?)(?:-([1-7]))?")
_COMPACT = re.compile(rf"({_YEAR}|9999)(\d\d)(\d\d)")
_THREE_NUMBERS = re.compile(r"(\d{1,4})([-/. ]) ?(\d\d?)\2 ?(\d{1,4})\.?")
_WITH_CHARACTERS = re.compile(r"(\d{4})[年년] ?(\d\d?)[月월] ?(\d\d?)[日일]")
_WEEKDAY = re.compile(rf"\b({'|'.join(sorted(_FILLERS - {'st', 'nd', 'rd', 'th', 'er'}))})\b[.,]?")


class WrittenDate(NamedTuple):
    """Dates of one `shape` have their numbers in the same one of the possible `orders`, such as "dmy"."""

    numbers: tuple[int, ...]
    shape: str
    orders: tuple[str, ...]
    has_short_year: bool = False


def split_date(text: str) -> WrittenDate | None:
    """Return None if the text has no shape of a date."""
    text = "".join(c for c in unicodedata.normalize("NFD", text) if not "\u0300" <= c <= "\u036f")
    text = unicodedata.normalize("NFKC", text).casefold()
    text = _WEEKDAY.sub("", text).strip(" ,[]\"'")

    if match := _COMPACT.fullmatch(text) or _WITH_CHARACTERS.fullmatch(text):
        return _certain(*map(int, match.groups()))
    if match := _YEAR_AND_MONTH.fullmatch(text):
        return _certain(int(match[1]), int(match[2]), 1)
    if match := _MONTH_AND_YEAR.fullmatch(text):
        return _certain(int(match[2]), int(match[1]), 1)
    if match := _QUARTER.fullmatch(text):
        return _certain(int(match[1] or match[4]), 3 * int(match[2] or match[3]) - 2, 1)
    if match := _WEEK.fullmatch(text):
        first_monday = datetime.date.fromisocalendar(int(match[1]), 1, 1)
        day = first_monday + datetime.timedelta(weeks=int(match[2]) - 1, days=int(match[3] or 1) - 1)
        return _certain(day.year, day.month, day.day) if int(match[2]) <= 53 else None
    if match := _THREE_NUMBERS.fullmatch(text):
        return _of_three_numbers(match[1], match[3], match[4], separator=match[2])
    return _with_named_month(text)


def _certain(year: int, month: int, day: int) -> WrittenDate:
    return WrittenDate((year, month, day), "ymd", ("ymd",))


def _of_three_numbers(first: str, second: str, third: str, separator: str) -> WrittenDate | None:
    numbers = (int(first), int(second), int(third))
    if len(first) == 4 and len(third) <= 2:
        return _certain(*numbers)
    if len(first) <= 2 and len(third) == 4:
        return WrittenDate(numbers, f"{separator}yyyy", ("dmy", "mdy"))
    if len(first) <= 2 and len(third) == 2 and separator != " ":
        return WrittenDate(numbers, f"{separator}yy", ("dmy", "mdy", "ymd"), has_short_year=True)
    return None


def _with_named_month(text: str) -> WrittenDate | None:
    if not re.fullmatch(r"[a-z0-9 .,/'-]+", text):
        return None
    words = [word for word in re.findall(r"[a-z]+", text) if word not in _FILLERS]
    digits = re.findall(r"\d+", text)
    if len(words) != 1 or words[0] not in _MONTHS:
        return None
    month = _MONTHS[words[0]]
    long = [int(number) for number in digits if len(number) == 4]
    short = [int(number) for number in digits if len(number) <= 2]
    if len(long) + len(short) != len(digits):
        return None
    if len(long) == 1 and len(short) <= 1:
        return _certain(long[0], month, short[0] if short else 1)
    if not long and len(short) == 2:
        return WrittenDate((short[0], month, short[1]), "name yy", ("dmy", "ymd"), has_short_year=True)
    if not long and len(short) == 1:  # May 17 is a day without a year, or a month of 2017
        return WrittenDate((month, short[0]), "name", ("md", "my"), has_short_year=True)
    return None
