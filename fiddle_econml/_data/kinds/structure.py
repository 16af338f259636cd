"""Find the parts of a text, and take them out: its numbers, a date in it, its stems and its segments."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from itertools import islice
from typing import Any

import numpy as np

from fiddle_econml._data.cells.records import fields_of
from fiddle_econml._data.kinds.blocks import FEWEST_ROWS_TO_NAME
from fiddle_econml._data.kinds.labels import split_labels
from fiddle_econml._data.kinds.reader import label_of
from fiddle_econml._utils.shards import Array

_NUMBER = re.compile(  # with one class of characters first, Python skips quickly to the next digit
    r"[0-9](?:\d{0,2}(?:,\d{3}){1,5}(?!\d)(?:\.\d{1,20})?|\d{0,19}(?:\.\d{1,20}|,\d\d?(?![\d,.]))?)"
)
_WORD_BEFORE = re.compile(r"([^\W\d_]{1,20}|[<>≤≥~#$€£¥])[\s:=_(#$€£¥\"'-]{0,3}$")
_WORD_AFTER = re.compile(r"[ -]?([^\W\d_]{1,20}|[%°€$£])")
_DATE = re.compile(
    r"(?<!\d)(?:(?:19|20)\d\d([-/.]?)[01]\d\1[0-3]\d|\d\d?([-/.])(?:\d\d?|[A-Za-z]{3})\2(?:19|20)\d\d)"
    r"(?:[ T:]\d\d?:\d\d(?::\d\d)?)?(?!\d)"
)
_SEGMENT = re.compile(r"[^\W_]+")
_PLACES = ("first", "second", "third", "fourth", "fifth", "sixth")

_LONGEST_CODE = 300  # characters, within which stems and segments are looked for
_LONGEST_PREFIX = 12
_MOST_NUMBERS_READ = 30  # of one cell
_MOST_NUMBERS = 8
_MOST_CUTS = 10
_LONGEST_VECTOR = 2000
_NAMED_IN = 0.1  # of the texts must have a number beside a word, for that word to name a part
_PLACED_IN = 0.5  # and so many must have a number in a place
_FINER = 1.3  # times as many levels as the last stem, for a longer one to be a part too


def numbers_in(text: str) -> dict[str, float]:
    """Return each number of a text under every name that it has: by the words beside it, and by its place."""
    numbers: dict[str, float] = {}
    for place, match in enumerate(islice(_NUMBER.finditer(text), _MOST_NUMBERS_READ)):
        before = text[max(match.start() - 24, 0) : match.start()]
        value = float(re.sub(r",(?=\d{3})", "", match[0]).replace(",", "."))
        if before[-1:] in ("-", "\N{MINUS SIGN}") and not before[-2:-1].isalnum():
            value = -value
        if word := _WORD_BEFORE.search(before):
            numbers.setdefault(f'the number after "{word[1].casefold()}"', value)
        if word := _WORD_AFTER.match(text, match.end()):
            numbers.setdefault(f'the number before "{word[1].casefold()}"', value)
        if place < len(_PLACES):
            numbers[f"the {_PLACES[place]} number"] = value
        numbers["the last number"] = value
    return numbers


def common_numbers(texts: Sequence[str]) -> list[str]:
    """Return the names of the numbers that many of these distinct texts hold. Each number has one name."""
    found = [numbers_in(text) for text in texts]
    counts = Counter(name for numbers in found for name in numbers)
    chosen: dict[tuple[float | None, ...], str] = {}
    for name in sorted(counts, key=lambda name: (-counts[name], '"' not in name, name)):
        needed = max((_NAMED_IN if '"' in name else _PLACED_IN) * len(texts), FEWEST_ROWS_TO_NAME)
        values = tuple(numbers.get(name) for numbers in found) if counts[name] >= needed else ()
        if len(set(values) - {None}) > 2:
            chosen.setdefault(values, name)
    return list(chosen.values())[:_MOST_NUMBERS]


def date_in(text: str) -> str:
    match = _DATE.search(text, 0, _LONGEST_CODE)
    return match[0] if match else ""


def cut(text: str, method: str, size: int) -> str:
    """Return one piece of a code or a path, which is empty if it has no such piece."""
    text = text[:_LONGEST_CODE].strip()
    if method == "characters":
        return text[:size]
    if method == "pattern":
        return re.sub(r"\d+(?:[.,]\d+)*", "9", text)
    if method == "last segment":
        return "".join(_SEGMENT.findall(text)[-1:])
    segments = list(islice(_SEGMENT.finditer(text), size))
    if method == "segments":
        return text[: segments[-1].end()] if segments else ""
    return segments[-1][0] if len(segments) == size else ""


def name_of_cut(method: str, size: int) -> str:
    if method in ("pattern", "last segment"):
        return f"the {method}"
    if method == "segment":
        return f"the {_PLACES[size - 1]} segment"
    return f"the first {method[:-1]}" if size == 1 else f"the first {size} {method}"


def useful_cuts(texts: Sequence[str], stems_only: bool = False) -> list[tuple[str, int]]:
    """Return the cuts that put these distinct texts into groups, each in another way, from coarse to fine."""
    n_segments = np.median([len(_SEGMENT.findall(text[:_LONGEST_CODE])) for text in texts])
    sizes = range(1, min(int(n_segments), len(_PLACES)) + 1)
    families = [[("segments", size) for size in sizes]]
    if not stems_only:
        families += [
            [cut] for cut in (*(("segment", k) for k in sizes[1:]), ("last segment", 0), ("pattern", 0))
        ]
    families.append([("characters", size) for size in range(1, _LONGEST_PREFIX + 1)])

    chosen: dict[bytes, tuple[int, tuple[str, int]]] = {}
    for family in families:
        n_coarser = 1
        for method, size in family:
            codes = _codes_of([cut(text, method, size) for text in texts])
            n_levels = int(codes.max()) + 1
            if _FINER * n_coarser < n_levels <= 0.7 * len(texts):
                chosen.setdefault(codes.tobytes(), (n_levels, (method, size)))
                n_coarser = n_levels
    return [cut for _, cut in sorted(list(chosen.values())[:_MOST_CUTS])]


def stems_of_labels(text: str, separator: str, method: str, size: int) -> str:
    return ";".join(sorted({cut(label, method, size) for label in split_labels(text, separator)}))


def field_texts(text: str) -> dict[str, str]:
    """Return a record's fields as text. A list of measurements gives a field for each place."""
    texts: dict[str, str] = {}
    for name, value in fields_of(text).items():
        if isinstance(value, list | tuple) and any(isinstance(item, float) for item in value):
            texts |= {f"{name}[{k}]": _as_text(item) for k, item in enumerate(value[:_LONGEST_VECTOR])}
        else:
            texts[name] = _as_text(value)
    return texts


def _as_text(value: Any) -> str:
    if isinstance(value, list | tuple | set):
        return ";".join(sorted(map(label_of, value)))
    return "" if value is None else label_of(value)


def _codes_of(values: list[str]) -> Array:
    """Number the values as they first appear, so that two cuts that group alike have equal codes."""
    numbers: dict[str, int] = {}
    return np.array([numbers.setdefault(value, len(numbers)) for value in values])
