"""Read a file's columns with the command's options. Where the cells leave a doubt, it asks for an option.

What counts as a number or a date is settled in `_data.cells`, as for every other table.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from fiddle_econml._data.cells.arrow import as_series
from fiddle_econml._data.cells.numbers import NUMBER, Amounts
from fiddle_econml._data.cells.records import are_records
from fiddle_econml._data.cells.vectors import are_written_vectors
from fiddle_econml._data.cells.words import MISSING, MISSING_NUMBER, tidy
from fiddle_econml._data.kinds.guess_text import guess_kind
from fiddle_econml._data.kinds.profile import FEW_LEVELS, SAMPLE_VALUES
from fiddle_econml._data.kinds.reader import check_cell_size
from fiddle_econml._io.plain_numbers import plain_numbers
from fiddle_econml._io.sheet import Sheet, is_text
from fiddle_econml._io.written import WrittenColumn
from fiddle_econml._utils.checks import listing
from fiddle_econml._utils.shards import Array

Use = Literal["any", "number", "arm", "identifier", "verbatim", "text", "time"]
"""What a column is for, which settles what its text leaves open."""

_USE_OF_KIND: dict[str | None, Use] = {
    None: "any",
    "number": "number",
    "category": "verbatim",
    "identifier": "identifier",
    "text": "text",
    "labels": "text",
    "parts": "text",
    "time": "time",
}

_SAMPLE = 200
_ENOUGH_COLUMNS = 20
_BATCH_CELLS = 2**17
_NEARLY_ALL = 0.9
_LONG_CODE = re.compile(r"\d{16,}")  # a float would lose its last digits


def label_key(label: object) -> str:
    return tidy(str(label)).casefold().rstrip(".") or "."


def _is_left_as_text(texts: list[str]) -> bool:
    """Whether these distinct values are long codes, vectors, records, free text or lists of labels."""
    sample = [text for text in texts[:: len(texts) // SAMPLE_VALUES + 1] if text]
    if not sample:
        return False
    if all(map(_LONG_CODE.fullmatch, sample)) or are_written_vectors(sample) or are_records(sample):
        return True
    amounts = Amounts.of(sample)
    if amounts.numeric.mean() > _NEARLY_ALL and len(amounts.unit_counts) <= 2:
        return amounts.are_lists
    return guess_kind(sample, has_few_levels=len(texts) <= FEW_LEVELS) is not None


def _has_lost_digits(numbers: Array) -> bool:
    """Whether the column holds whole numbers that are too long for a float."""
    largest = np.fmax.reduce(np.abs(numbers), initial=0)
    return bool(largest >= 2**53 and not (np.floor(numbers) < numbers).any())


class Columns:
    """A sheet's columns as typed values. What is read in a way that could surprise goes in `notes`."""

    def __init__(
        self, sheet: Sheet, decimal: str | None, dates: str | None, missing: Collection[str], notes: list[str]
    ) -> None:
        self._sheet = sheet
        self._decimal = decimal
        self._dates = dates
        self._notes = notes
        self._columns = sheet.table.columns
        self._names = sheet.table.column_names
        self._declared = {"", *(tidy(value).casefold() for value in missing)}
        self._missing_numbers = [
            float(v) for v in self._declared if re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+|inf)", v)
        ]

    def frame(self, positions: Sequence[int], kinds: Mapping[str, str]) -> pd.DataFrame:
        """Read many columns, some of declared `kinds`. Plain numbers are converted together."""
        special = {*kinds, *self._sheet.labels}
        usual = [j for j in positions if self._names[j] not in special and j not in self._sheet.faults]
        texts = [j for j in usual if is_text(self._columns[j])]
        size = max(_BATCH_CELLS // len(self._sheet.lines), 1)
        values = np.empty((len(positions), len(self._sheet.lines)))
        row_of = dict(zip(positions, range(len(positions)), strict=True))
        done = set()
        mark = self._mark

        def convert(batch: list[int]) -> None:
            if (numbers := plain_numbers([self._columns[j] for j in batch], mark)) is not None:
                values[[row_of[j] for j in batch]] = numbers
                done.update(batch)
            elif len(batch) > 1:
                convert(batch[: len(batch) // 2])
                convert(batch[len(batch) // 2 :])

        with ThreadPoolExecutor(pa.cpu_count()) as pool:
            list(pool.map(convert, (texts[k : k + size] for k in range(0, len(texts), size))))
        for j in usual:
            if pa.types.is_floating(self._columns[j].type) or pa.types.is_integer(self._columns[j].type):
                values[row_of[j]] = self._columns[j].to_numpy()
                done.add(j)
        if self._missing_numbers:
            values[np.isin(values, self._missing_numbers)] = np.nan
        done -= {j for j in done if _has_lost_digits(values[row_of[j]])}
        plain = [j for j in positions if j in done]
        rest = [j for j in positions if j not in done]
        numbers = pd.DataFrame(
            (values[[row_of[j] for j in plain]] if rest else values).T, columns=plain, copy=False
        )
        others = [self.read(j, _USE_OF_KIND[kinds.get(self._names[j])]).rename(j) for j in rest]
        frame = pd.concat([numbers, *others], axis=1)[list(positions)] if rest else numbers
        return frame.set_axis([self._names[j] for j in positions], axis=1)

    def read(self, position: int, use: Use = "any") -> pd.Series:
        column = self._columns[position]
        name = self._names[position]
        if position in self._sheet.faults:
            raise ValueError(self._sheet.faults[position])
        if not is_text(column):
            return self._typed(column, name, use).rename(name)
        numbers = plain_numbers([column], self._mark) if use in ("any", "number") else None
        if numbers is not None and (use == "number" or not _has_lost_digits(numbers[0])):
            return self._series(numbers[0], name)

        encoded = column.fill_null("").combine_chunks().dictionary_encode()
        codes = encoded.indices.to_numpy()
        written = encoded.dictionary.to_pylist()
        check_cell_size(name, max(map(len, written)))
        texts = [tidy(text) for text in written]
        missing = (
            self._declared | (set() if use == "verbatim" else MISSING) | ({"?"} if use == "arm" else set())
        )
        texts = ["" if text.casefold() in missing else text for text in texts]
        cells = WrittenColumn(name, texts, codes, self._sheet, self._notes)
        if use in ("any", "time") and (times := cells.as_times(self._dates)) is not None:
            return times
        if use == "text" or (use == "any" and _is_left_as_text(texts)):  # line breaks may separate labels
            kept = [cell if text else None for cell, text in zip(written, texts, strict=True)]
            return pd.Series(np.array(kept, dtype=object)[codes], name=name, dtype=object)
        if use not in ("identifier", "verbatim", "time"):
            is_proven = self._sheet.separator is None or bool(self._shown_marks[0])
            numbers = cells.as_numbers(use, self._decimal, self._mark, is_mark_proven=is_proven)
            if numbers is not None:
                return self._series(numbers, name)
            texts = self._one_spelling(name, texts, np.bincount(codes))
        levels = sorted(set(texts) - {""}, key=lambda text: (text.casefold(), text))
        return pd.Series(
            pd.Categorical.from_codes(pd.Index(levels).get_indexer(texts)[codes], levels), name=name
        )

    def _typed(self, column: Any, name: str, use: Use) -> pd.Series:
        values = as_series(column)
        if pa.types.is_duration(column.type):
            values = values.dt.total_seconds()
        if pa.types.is_nested(column.type):
            return values
        labels = self._sheet.labels.get(name, {})
        absent = [
            *self._missing_numbers,
            *(code for code, text in labels.items() if text.casefold() in self._declared),
        ]
        if isinstance(values.dtype, pd.CategoricalDtype):
            absent += [
                level
                for level in values.cat.categories
                if str(level).strip().casefold() in self._declared | (set() if use == "verbatim" else MISSING)
            ]
        if absent and (gaps := values.isin(absent)).any():
            values = values.mask(gaps)
        present = sorted(values.dropna().unique()) if labels and use != "identifier" else []
        if labelled := [code for code in present if code in labels]:
            levels = list(dict.fromkeys(labels[code] for code in labelled))
            if len(labelled) == len(present) and (use != "number" or len(levels) == 2):
                if len(levels) < len(present):
                    shared = [text for text, count in Counter(map(labels.get, present)).items() if count > 1]
                    self._notes.append(
                        f"In column {name!r}, the codes that share the label {listing(shared)} count as one."
                    )
                return values.map(labels).astype(pd.CategoricalDtype(levels))
            if len(labelled) < len(present):
                self._notes.append(
                    f"Column {name!r} has labels only for "
                    f"{listing(f'{code:g} = {labels[code]}' for code in labelled)}, and was read by its "
                    "codes. Give any that mean missing to --missing."
                )
        return values.astype("category") if use == "verbatim" else values

    def _series(self, numbers: Array, name: str) -> pd.Series:
        numbers = np.where(np.isin(numbers, self._missing_numbers), np.nan, numbers)
        if len(infinite := np.flatnonzero(np.isinf(numbers))):
            raise ValueError(f"Column {name!r} is infinite on {self._sheet.place(infinite[0])}. Correct it.")
        return pd.Series(numbers, name=name)

    @cached_property
    def _shown_marks(self) -> tuple[set[str], bool]:
        """The decimal marks that the top rows show beyond doubt, and whether any comma is in doubt."""
        shown = Counter[str]()
        doubted = False
        absent = self._declared | MISSING | MISSING_NUMBER
        columns = [column for column in self._columns if is_text(column)]
        for start in range(0, len(columns), _SAMPLE):
            tops = [column.slice(0, _SAMPLE) for column in columns[start : start + _SAMPLE]]
            cells = pa.chunked_array(
                [c.cast(pa.string()) if c.type != pa.string() else c for top in tops for c in top.chunks],
                pa.string(),
            )
            marked = pc.or_(pc.match_substring(cells, "."), pc.match_substring(cells, ",")).fill_null(False)
            for k in np.flatnonzero(marked.to_numpy().reshape(len(tops), -1).any(axis=1)):
                texts = {tidy(text or "") for text in tops[k].to_pylist()}
                texts = {text for text in texts if text.casefold() not in absent}
                fitting = [mark for mark, number in NUMBER.items() if all(map(number.fullmatch, texts))]
                shown.update(fitting if len(fitting) == 1 else ())
                doubted |= len(fitting) == 2 and any("," in text for text in texts)
                if shown.total() >= _ENOUGH_COLUMNS:
                    return set(shown), doubted
        return set(shown), doubted

    @property
    def _mark(self) -> str | None:
        if self._decimal:
            return self._decimal
        shown, doubted = self._shown_marks
        if not shown and not doubted and self._sheet.separator != ";":
            return "."
        return next(iter(shown)) if len(shown) == 1 else None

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
