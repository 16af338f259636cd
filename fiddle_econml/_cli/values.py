"""Decide what the text of each column means: numbers, dates or labels."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from fiddle_econml._base.checks import listing
from fiddle_econml._base.shards import Array
from fiddle_econml._cli.files import Sheet
from fiddle_econml._cli.names import tidy

_MISSING = {"", "na", "n/a", "#n/a", "<na>", "nan", "null"}
_MISSING_NUMBER = {".", "-", "\N{EN DASH}", "\N{EM DASH}", "?", "none"}  # among labels, these are labels
_GROUPING = {".": ", '", ",": ". '"}
_NUMBER = {
    mark: re.compile(
        rf"[-+]?((([1-9]\d{{0,2}}([{between}]\d{{3}})+|\d+)([{mark}]\d*)?|[{mark}]\d+)(e[-+]?\d+)?|inf(inity)?)",
        re.IGNORECASE | re.ASCII,
    )
    for mark, between in _GROUPING.items()
}
_WITH_UNIT = re.compile(r"([$£€¥] ?)?([-+]?[\d.,]*\d(?:[ ']\d{3}[\d.,]*)*)( ?[^\d\s.,+-][^\d]{0,11})?")
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d.*)?")
_OTHER_DATE = re.compile(r"\d{1,4}([-/.])\w{1,3}\1\d{1,4}( .*)?")
_FEW_LEVELS, _SAMPLE = 10, 200


def label_key(label: object) -> str:
    return tidy(str(label)).casefold().rstrip(".") or "."


class Columns:
    """A sheet's columns as typed values. What is read in a way that could surprise goes in `notes`."""

    def __init__(self, sheet: Sheet, decimal: str | None, missing: Collection[str], notes: list[str]) -> None:
        self._sheet, self._decimal, self._notes = sheet, decimal, notes
        self._declared_missing = {tidy(value).casefold() for value in missing}
        self._missing = _MISSING | self._declared_missing
        self._missing_numbers = [float(v) for v in self._declared_missing if _NUMBER["."].fullmatch(v)]

    def read(self, position: int, *, verbatim: bool = False) -> pd.Series:
        column, name = self._sheet.table.column(position), self._sheet.table.field(position).name
        if not _is_text(column):
            values = column.to_pandas()
            values = values.mask(values.isin(self._missing_numbers)) if self._missing_numbers else values
            return values.astype("category").rename(name) if verbatim else values.rename(name)
        if not verbatim and (numbers := self._plain_numbers(column)) is not None:
            return self._series(numbers, name)

        encoded = column.fill_null("").combine_chunks().dictionary_encode()
        codes, texts = encoded.indices.to_numpy(), [tidy(text) for text in encoded.dictionary.to_pylist()]
        texts = ["" if text.casefold() in self._missing else text for text in texts]
        if not verbatim:
            if (numbers := self._numbers(name, texts, codes)) is not None:
                return self._series(numbers[codes], name)
            if (dates := self._dates(name, texts)) is not None:
                return pd.Series(dates[codes], name=name)
            texts = self._one_spelling(name, texts, np.bincount(codes))
        levels = sorted(set(texts) - {""}, key=lambda text: (text.casefold(), text))
        codes = pd.Index(levels).get_indexer(texts)[codes]
        return pd.Series(pd.Categorical.from_codes(codes, levels), name=name)

    def _series(self, numbers: Array, name: str) -> pd.Series:
        if len(infinite := np.flatnonzero(np.isinf(numbers) & ~np.isin(numbers, self._missing_numbers))):
            raise ValueError(f"Column {name!r} is infinite on {self._sheet.place(infinite[0])}. Correct it.")
        return pd.Series(np.where(np.isin(numbers, self._missing_numbers), np.nan, numbers), name=name)

    def _plain_numbers(self, column: Any) -> Array | None:
        """The quick way, for a file that plainly uses decimal points."""
        if self._mark != ".":
            return None
        text = pc.ascii_trim_whitespace(column)
        absent = pc.is_in(text, pa.array(["", "NA"], text.type))
        try:
            return pc.if_else(absent, None, text).cast(pa.float64()).to_numpy()
        except pa.ArrowInvalid:
            return None

    @cached_property
    def _mark(self) -> str | None:
        """The decimal mark, if the top rows show just one; most files settle this in a few columns."""
        if self._decimal:
            return self._decimal
        shown: Counter[str] = Counter()
        grouped = False
        for column in filter(_is_text, self._sheet.table.slice(0, _SAMPLE).columns):
            texts = {tidy(text or "") for text in column.to_pylist()}
            texts = {text for text in texts if text.casefold() not in self._missing | _MISSING_NUMBER}
            fitting = [mark for mark, number in _NUMBER.items() if all(map(number.fullmatch, texts))]
            shown.update(fitting if len(fitting) == 1 else ())
            grouped |= len(fitting) == 2 and any("," in text for text in texts)
            if shown.total() >= 20:
                break
        if not shown and not grouped and self._sheet.separator != ";":
            return "."
        return next(iter(shown)) if len(shown) == 1 else None

    def _numbers(self, name: str, texts: list[str], codes: Array) -> Array | None:
        """Return a number for each distinct text, or None if the column holds labels."""
        texts = ["" if t.casefold() in _MISSING_NUMBER else t.replace("\N{MINUS SIGN}", "-") for t in texts]
        texts = self._without_unit(name, texts)
        present, counts = np.array([bool(text) for text in texts]), np.bincount(codes)
        readings = {mark: _parse(texts, mark) for mark in ([self._decimal] if self._decimal else _NUMBER)}
        unread = {mark: present & np.isnan(values) for mark, values in readings.items()}
        complete = [mark for mark in readings if not unread[mark].any()]

        def first(where: Array) -> str:
            row = int(where[codes].argmax())
            return f"{self._sheet.place(row)} holds {texts[codes[row]]!r}"

        if not complete:
            numeric = np.array([any(number.fullmatch(text) for number in _NUMBER.values()) for text in texts])
            if 2 * counts[numeric].sum() < counts[present].sum() and numeric.sum() <= _FEW_LEVELS:
                return None
            best = min(unread.values(), key=lambda where: counts[where].sum())
            raise ValueError(
                f"Column {name!r} holds numbers, but {first(best)} ({counts[best].sum()} such in all). "
                "Correct it, give the value to --missing, or give the column to --categorical or --exclude."
            )
        differs = present & (readings[complete[0]] != readings[complete[-1]])
        if differs.any() and self._mark is None:
            raise ValueError(
                f"In column {name!r}, {first(differs)}, where the mark may stand for decimals or for "
                "thousands. Give --decimal '.' or --decimal ','."
            )
        return readings[self._mark if self._mark in complete else complete[0]]

    def _without_unit(self, name: str, texts: list[str]) -> list[str]:
        matches = [_WITH_UNIT.fullmatch(text) for text in texts]
        units = Counter(f"{m[1] or ''}{m[3] or ''}".strip() for m in matches if m)
        with_unit = units.total() - units.pop("", 0)
        if with_unit <= max(_FEW_LEVELS, len(texts) / 2):
            return texts
        if len(units) > 1:
            raise ValueError(
                f"Column {name!r} holds numbers with different units: {listing(units)}. Convert them to "
                "one, or give the column to --categorical or --exclude."
            )
        self._notes.append(f"Column {name!r} was read as numbers, without the unit {listing(units)}.")
        return [match[2] if match else text for match, text in zip(matches, texts, strict=True)]

    def _dates(self, name: str, texts: list[str]) -> pd.DatetimeIndex | None:
        present = [text for text in texts if text]
        if all(map(_ISO_DATE.fullmatch, present)):
            try:
                return pd.to_datetime(texts, format="ISO8601", utc=True)
            except ValueError as error:
                raise ValueError(f"Column {name!r} has an impossible date: {error}") from None
        if len(present) > _FEW_LEVELS and (_OTHER_DATE.fullmatch(present[0]) or _ISO_DATE.match(present[0])):
            self._notes.append(
                f"Column {name!r} seems to hold dates, such as {present[0]!r}, and was read as categories. "
                "To adjust for time, write them all as YYYY-MM-DD."
            )
        return None

    def _one_spelling(self, name: str, texts: list[str], counts: Array) -> list[str]:
        """Labels that differ only in case, or by a final full stop, take the commonest spelling."""
        frequency: Counter[str] = Counter()
        for text, count in zip(texts, counts, strict=True):
            frequency[text] += count
        del frequency[""]
        usual = {label_key(text): text for text, _ in reversed(frequency.most_common())}
        changed = [text for text in frequency if usual[label_key(text)] != text]
        if changed:
            self._notes.append(
                f"In column {name!r}, {listing(changed, 3)} counted as "
                f"{listing([usual[label_key(text)] for text in changed], 3)}. If they differ in meaning, "
                "give the column to --categorical."
            )
        return [text and usual[label_key(text)] for text in texts]


def _is_text(column: Any) -> bool:
    return bool(pa.types.is_string(column.type) or pa.types.is_large_string(column.type))


def _parse(texts: list[str], mark: str) -> Array:
    table, matches = str.maketrans(mark, ".", _GROUPING[mark]), _NUMBER[mark].fullmatch
    return np.array([float(text.translate(table)) if matches(text) else np.nan for text in texts])
