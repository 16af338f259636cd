"""The caller's columns, as they can be read back from an encoder's plain outputs."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fiddle_econml._data.encoder import Encoder
from fiddle_econml._data.kinds.reader import OTHER_VALUE
from fiddle_econml._data.kinds.times import TimeReader
from fiddle_econml._utils.shards import Array

MISSING = "(missing)"
OTHER = "(other)"
_WITHOUT_A_NUMBER = ("text", "labels", "parts", "identifier")


@dataclass
class Variable:
    name: str
    outputs: Array  # one for a number, and one for each level but the `rest`
    fill: Array  # what they hold where the value is missing
    missing: int | None  # the output that marks those rows, if there were any
    levels: list[str] | None  # None for a number
    rest: str | None  # the label of the rows that have none of the levels, if any do
    is_time: bool  # whether the number counts seconds since 1970


def variables_of(encoder: Encoder) -> list[Variable]:
    """A column with no plain form, such as an identifier or most free text, is left out."""
    n_plain = len(encoder.means)
    starts = np.searchsorted(encoder.sources[:n_plain], np.arange(len(encoder.inputs) + 1))
    marks = {j: n_plain + k for k, j in enumerate(encoder.missing)}
    variables = []
    for j, name in enumerate(encoder.inputs):
        levels = encoder.levels.get(j)
        reader = (encoder.readers or {}).get(j)
        is_constant = levels is None and reader is not None and reader.kind in _WITHOUT_A_NUMBER
        if is_constant or levels == [""]:
            continue
        others = encoder.others.get(j, [])
        rest = None if not others else others[0] if len(others) == 1 and OTHER_VALUE not in others else OTHER
        is_time = levels is None and isinstance(reader, TimeReader) and not reader.keeps_number
        outputs = np.arange(starts[j], starts[j + 1])
        variables.append(Variable(name, outputs, encoder.means[outputs], marks.get(j), levels, rest, is_time))
    return variables


def as_date(seconds: float) -> str:
    """The day, and the time of day unless that is midnight."""
    return str(np.datetime64(round(seconds), "s")).replace("T", " ").removesuffix(" 00:00:00")
