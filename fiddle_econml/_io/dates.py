"""Dates as people and programs write them."""

from __future__ import annotations

import re
from datetime import datetime, timedelta, timezone

import numpy as np

from fiddle_econml._utils.shards import Array

_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_MONTH = {name[:length]: k for k, name in enumerate(_MONTHS, 1) for length in (3, 4, len(name))}
_TIME = (
    r"(?:[ T:]\s*(?P<H>\d\d?):(?P<M>\d\d)(?::(?P<S>\d\d(?:\.\d+)?))?\s*(?P<half>[ap]m)?\s*"
    r"(?:Z|UTC|(?P<sign>[-+])(?P<zH>\d\d):?(?P<zM>\d\d)?)?)?"
)
_FORMS = [
    re.compile(form + _TIME, re.IGNORECASE | re.ASCII)
    for form in (
        r"(?P<y>\d{4})([-/.])(?P<m>\d\d?)\2(?P<d>\d\d?)",
        r"(?P<y>(?:1[6-9]|2[01])\d\d)[-/m](?P<m>0?[1-9]|1[0-2])",
        r"(?P<m>0[1-9]|1[0-2])/(?P<y>(?:19|20)\d\d)",
        r"(?:(?P<d>\d\d?)\.?[- /]?)?(?P<name>[a-z]{3,9})\.?[- /,]*(?P<y>\d{4})",
        r"(?P<name>[a-z]{3,9})\.?[- /](?P<d>\d\d?),?[- /](?P<y>\d{4})",
        r"(?P<d>\d\d?)\.(?P<m>\d\d?)\.(?P<y>\d{4})",
        r"(?P<first>\d\d?)([-/])(?P<second>\d\d?)\2(?P<y>\d{4})",
    )
]
_ROUGHLY = re.compile(
    r"\d{1,4}([-/.])\w{1,3}\1\d{1,4}( .*)?|\d\d?[a-z]{3}\d\d|\d{4}-\d\d-\d\d.*", re.IGNORECASE
)


class UnclearDates(Exception):
    """The texts seem to be dates, but cannot be read as such."""


def read_dates(texts: list[str], order: str | None) -> Array | None:
    """Return the time of each text, with NaT for "", or None if they are not dates.

    If any has an offset from UTC, they come back as datetimes that keep their offsets, so that the local
    clock still shows. `order`, "dmy" or "mdy", settles what the numbers leave open.
    """
    parts: list[dict[str, str | None] | None] = []
    for text in texts:
        match = next(filter(None, (form.fullmatch(text) for form in _FORMS)), None)
        fields = match and match.groupdict()
        if text and (not fields or (fields.get("name") or "may").casefold() not in _MONTH):
            if any(parts) or _ROUGHLY.fullmatch(text):
                raise UnclearDates(
                    f"{text!r} is no date with a year of four digits. Write them as YYYY-MM-DD"
                )
            return None
        parts.append(fields or None)
    open_ones = np.array(
        [[int(p["first"] or 0), int(p["second"] or 0)] for p in parts if p and "first" in p]
    ).reshape(-1, 2)
    first_is_day, second_is_day = (bool((numbers > 12).any()) for numbers in open_ones.T)
    if order is None and first_is_day == second_is_day and (open_ones[:, 0] != open_ones[:, 1]).any():
        raise UnclearDates("the order of day and month is not clear. Give --dates dmy or --dates mdy")
    day_first = first_is_day if first_is_day != second_is_day or order is None else order == "dmy"
    times = np.full(len(texts), np.datetime64("NaT", "ms"))
    for k, fields in enumerate(parts):
        try:
            times[k] = _time(fields, day_first) if fields else times[k]
        except ValueError:
            raise ValueError(f"an impossible date, {texts[k]!r}") from None
    offsets = [_offset(fields) if fields else 0 for fields in parts]
    if not any(offsets):
        return times
    written = [
        time.astype(datetime).replace(tzinfo=timezone(timedelta(minutes=offset))) if fields else None
        for time, offset, fields in zip(times, offsets, parts, strict=True)
    ]
    return np.array(written, dtype=object)


def _offset(fields: dict[str, str | None]) -> int:
    """In minutes, east of UTC."""
    minutes = 60 * int(fields["zH"] or 0) + int(fields["zM"] or 0)
    return -minutes if fields["sign"] == "-" else minutes


def _time(fields: dict[str, str | None], day_first: bool) -> np.datetime64:
    def number(key: str, default: int = 0) -> int:
        return int(fields.get(key) or default)

    day = number("d", 1)
    month = _MONTH.get((fields.get("name") or "").casefold()) or number("m")
    if "first" in fields:
        day, month = (number("first"), number("second"))[:: 1 if day_first else -1]
    hour = number("H")
    half = (fields["half"] or "").casefold()
    if half:
        hour = hour % 12 + (12 if half == "pm" else 0)
    milliseconds = 60_000 * (60 * hour + number("M")) + round(1000 * float(fields["S"] or 0))
    return np.datetime64(f"{number('y'):04}-{month:02}-{day:02}", "ms") + np.timedelta64(milliseconds, "ms")
