"""Take the time of day, and its zone, out of written times. Arrow's patterns take linear time on any text."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from fiddle_econml._utils.shards import Array

_REWRITINGS = (
    (r"^(\d{4})(\d\d)(\d\d)[T _-](\d\d)(\d\d)(\d\d)", r"\1-\2-\3 \4:\5:\6"),  # 20170504T103000
    (r"^(\S{7,10}\d)[T _-](\d\d)[.-](\d\d)[.-](\d\d)", r"\1 \2:\3:\4"),  # 2017-05-04-10.30.00
    (r"(?i)(^| )(\d\d?) ?([ap]\.?m\b)", r"\1\2:00 \3"),  # 3 PM
    (r"\[[A-Za-z_/]+\]$| \([A-Za-z ]+\)$| [A-Z][a-z]+/[A-Za-z_/]+$", ""),  # a zone's full name
)
_CLOCK = (
    r"^(?P<before>|.*?[ T_:,\[])"
    r"(?P<hour>\d\d?)[:h](?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?"
    r" ?(?:(?P<half>[AaPp])\.?[Mm]\b\.?)?"
    r" ?(?P<zone>(?:(?:Z|UTC|MSK|[A-Z]{1,4}T)\b)? ?(?:[-+]\d\d?(?::?\d\d)?)?(?: [A-Z]{2,4}T\b| UTC\b)?)"
    r"(?P<after>|[ ,\]].*)$"
)
_OFFSET = re.compile(r"([-+])(\d\d?):?(\d\d)?\b")
_ZONE_HOURS = {
    **{"EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7},
    **{"AKST": -9, "AKDT": -8, "HST": -10, "AST": -4, "ADT": -3, "BRT": -3},
    **{"WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3, "SAST": 2, "MSK": 3, "IST": 5.5},
    **{"SGT": 8, "HKT": 8, "JST": 9, "KST": 9, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13},
}
"""Hours east of UTC. Any other name counts as UTC, which moves the trend by hours and no cycle at all."""


@dataclass
class Clocks:
    """What each of some texts says beside its date."""

    dates: Array  # the text that is left
    seconds: Array  # since midnight; NaN for an impossible time, and zero for none
    offsets: Array  # seconds east of UTC
    has_clock: Array


def split_clocks(texts: pa.Array) -> Clocks:
    for pattern, replacement in _REWRITINGS:
        texts = pc.replace_substring_regex(texts, pattern, replacement, max_replacements=1)
    found = pc.extract_regex(texts, _CLOCK)
    has_clock = found.is_valid()

    def group(name: str) -> pa.Array:
        return pc.struct_field(found, name).fill_null("")

    def number(name: str) -> Array:
        digits = pc.replace_substring(group(name), ",", ".")
        return pc.if_else(pc.equal(digits, ""), "0", digits).cast(pa.float64()).to_numpy()

    hour, minute, second = number("hour"), number("minute"), number("second")
    half = pc.ascii_lower(group("half")).to_numpy(zero_copy_only=False)
    is_possible = (hour <= 24) & (minute < 60) & (second < 61)
    hour = np.where((half == "a") & (hour == 12), 0, hour)
    hour = np.where((half == "p") & (hour < 12), hour + 12, hour)
    seconds = np.where(is_possible, 3600 * hour + 60 * minute + second, np.nan)

    codes, zones = pd.factorize(group("zone").to_numpy(zero_copy_only=False))
    offsets = np.array([_offset_of(zone) for zone in zones], dtype=float)[codes]

    before = pc.replace_substring_regex(group("before"), r"(\d)T$|[_:]$", r"\1")
    rest = pc.binary_join_element_wise(before, group("after"), pa.scalar(" ", before.type))
    dates = pc.if_else(has_clock, pc.utf8_trim(rest, " ,[]"), texts)
    return Clocks(
        dates.to_numpy(zero_copy_only=False), seconds, offsets, has_clock.to_numpy(zero_copy_only=False)
    )


def _offset_of(zone: str) -> float:
    if match := _OFFSET.search(zone):
        seconds = 3600 * int(match[2]) + 60 * int(match[3] or 0)
        return -seconds if match[1] == "-" else seconds
    return 3600 * _ZONE_HOURS.get(zone.strip(), 0)
