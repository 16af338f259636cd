"""Tell each column's kind from its type and its values, unless the caller has declared it."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from fiddle_econml._data.kinds.blocks import FEWEST_ROWS_TO_NAME, hash_texts
from fiddle_econml._data.kinds.integers import DigitsReader, IntegerReader, integer_columns
from fiddle_econml._data.kinds.labels import (
    LabelsReader,
    find_separator,
    holds_containers,
    joined_containers,
)
from fiddle_econml._data.kinds.reader import KINDS, DeclaredReader, IdentifierReader, Reader, as_texts
from fiddle_econml._data.kinds.text import TextReader, lacks_spaces, words_in
from fiddle_econml._data.kinds.times import AmbiguousDates, TimeReader, find_number_format, find_text_format
from fiddle_econml._data.table import DATES, NUMBERS, Table, column_at, inferred_kind
from fiddle_econml._utils.checks import check_choice, listing, nearest
from fiddle_econml._utils.shards import Array, total, workers

FEW_LEVELS = 50  # up to which every value of a category has an indicator, however rare it is
_FEW_DIGITS = 10  # distinct values up to which digits that are kept as text are only a category
_UNIQUE = 0.98  # of the rows have a value of their own, in a key; a few rows may have been entered twice
_SENTENCE = 6  # words in the average value, from which even a column of few values is text
SAMPLE_VALUES = 2000
_SAMPLE_CHARACTERS = 2000  # of each
_DIGITS = re.compile(r"\s*[-+]?\d{1,30}\s*")
_NUMBER = re.compile(r"\s*[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?\s*", re.IGNORECASE)


@dataclass
class Profile:
    """What all workers together have in a column that is neither numbers nor typed dates."""

    hashes: Array  # of the distinct values, sorted
    counts: Array  # of their rows
    sample: list[str]  # the values with the lowest hashes, so that the rows' order does not matter
    has_containers: bool = False

    @classmethod
    def of(cls, column: pd.Series) -> Profile:
        """Describe this worker's rows."""
        has_containers = holds_containers(column)
        texts = as_texts(joined_containers(column, ";") if has_containers else column)
        codes, distinct = pd.factorize(texts[texts != ""])
        hashes = hash_texts(distinct)
        order = np.argsort(hashes)
        sample = [text[:_SAMPLE_CHARACTERS] for text in distinct[order[:SAMPLE_VALUES]]]
        return cls(hashes[order], np.bincount(codes, minlength=len(order))[order], sample, has_containers)

    @classmethod
    def merged(cls, parts: Sequence[Profile]) -> Profile:
        if len(parts) == 1:
            return parts[0]
        hashes, codes = np.unique(np.concatenate([part.hashes for part in parts]), return_inverse=True)
        counts = np.bincount(codes, np.concatenate([part.counts for part in parts])).astype(np.int64)
        texts = {key: text for part in parts for key, text in zip(part.hashes, part.sample, strict=False)}
        sample = [texts[key] for key in hashes[:SAMPLE_VALUES]]
        return cls(hashes, counts, sample, any(part.has_containers for part in parts))

    @property
    def unique_fraction(self) -> float:
        """The fraction of the rows whose value no other row has."""
        return np.count_nonzero(self.counts == 1) / max(int(self.counts.sum()), 1)

    @property
    def mostly_repeats(self) -> bool:
        return self.unique_fraction <= 0.5

    @property
    def has_few_levels(self) -> bool:
        return len(self.counts) <= FEW_LEVELS and self.mostly_repeats

    def common_values(self, column: pd.Series) -> list[str]:
        """Return the values that are categories too: those of enough rows, if the column mostly repeats."""
        if not self.mostly_repeats:
            return []
        distinct = pd.unique(as_texts(column))
        is_common = np.isin(hash_texts(distinct), self.hashes[self.counts >= FEWEST_ROWS_TO_NAME])
        return sorted({text for texts in workers().gather(distinct[is_common].tolist()) for text in texts})


def check_column_kinds(column_kinds: Any) -> None:
    if column_kinds is None:
        return
    if not isinstance(column_kinds, Mapping):
        raise ValueError(
            f"column_kinds must be None or a dict, such as {{'note': 'text'}}; got {column_kinds!r}."
        )
    for name, kind in column_kinds.items():
        check_choice(f"column_kinds[{name!r}]", kind, KINDS)


def unexpanded_columns(column_kinds: Mapping[Any, str] | None) -> list[str]:
    """The columns whose lists of numbers are not embeddings, since the caller has said what they are."""
    return [str(name) for name, kind in (column_kinds or {}).items() if kind != "number"]


def check_declared_columns(declared: Mapping[str, str], names: Sequence[str]) -> None:
    """An embedding `e` has become the columns e[0], e[1], ..., and may be declared a number."""
    known = {*names, *(name.rpartition("[")[0] for name in names if name.endswith("]"))}
    for name in declared:
        if name not in known:
            hint = nearest(name, known) or f" They have {listing(names)}."
            raise ValueError(f"column_kinds names {name!r}, which is not a column of X or W.{hint}")


def choose_readers(
    table: Table, names: list[str], declared: Mapping[str, str], are_modifiers: bool
) -> tuple[dict[int, Reader], list[str]]:
    """Return a reader for each column that is more than a plain number or category, and any warnings."""
    kinds = {j: declared[name] for j, name in enumerate(names) if name in declared}
    readers: dict[int, Reader] = {j: IntegerReader() for j in integer_columns(table) if j not in kinds}
    notes: list[str] = []

    dtypes = enumerate(table.dtypes) if isinstance(table, pd.DataFrame) else ()
    positions = sorted({*kinds, *(j for j, dtype in dtypes if not _is_quantity(dtype))})
    columns = {j: column_at(table, j, names[j]) for j in positions}
    own = {j: _look_at(column, kinds.get(j)) for j, column in columns.items()}
    everyones = workers().gather(own) if positions else []
    for j, column in columns.items():
        found = [looks[j] for looks in everyones]
        profiles = [look for look in found if isinstance(look, Profile)]
        profile = Profile.merged(profiles) if profiles else None
        if kinds.get(j) in ("number", "category"):
            readers[j] = DeclaredReader(kinds[j])
        elif kinds.get(j) == "identifier":
            readers[j] = IdentifierReader()
        elif profile is not None:
            reader = _read_by_profile(column, profile, kinds.get(j), are_modifiers, notes)
            readers |= {j: reader} if reader else {}
        elif "dates" in found:
            readers[j] = TimeReader(zone=str(column.dt.tz) if hasattr(column.dtype, "tz") else None)
        elif kinds.get(j) == "time":
            typical = np.nanmedian(workers().gather(float(pd.to_numeric(column).median())))
            readers[j] = TimeReader(find_number_format(typical))
    return dict(sorted(readers.items())), notes


def guess_kind(texts: Sequence[str], has_few_levels: bool) -> str | None:
    """Return "labels" or "text" if these distinct `texts` are either, and otherwise None."""
    if find_separator(texts):
        return "labels"
    n_words = np.array([words_in(text) for text in texts])
    if has_few_levels:
        return "text" if len(texts) and n_words.mean() >= _SENTENCE else None
    # Short answers, as in "ok" and "thanks", may outnumber the longer ones.
    return "text" if np.mean(n_words >= 2) > 0.3 else None


def _is_quantity(dtype: Any) -> bool:
    return bool(types.is_numeric_dtype(dtype) or dtype.kind == "m")


def _look_at(column: pd.Series, declared: str | None) -> Profile | str:
    """Return "dates" or "numbers" for a column of those, and otherwise its profile."""
    if declared in ("text", "labels"):
        return Profile.of(column)
    if declared not in (None, "time"):
        return "declared"
    if not isinstance(column.dtype, pd.CategoricalDtype):
        if inferred_kind(column) in DATES:
            return "dates"
        if inferred_kind(column) in NUMBERS:
            return "numbers"
    return Profile.of(column)


def _read_by_profile(
    column: pd.Series, profile: Profile, declared: str | None, is_modifier: bool, notes: list[str]
) -> Reader | None:
    """Return None for an ordinary category, and for decimals that are kept as text."""
    sample = profile.sample
    if declared == "time" or (declared is None and not profile.has_containers):
        as_category = declared is None and (
            profile.has_few_levels or (is_modifier and profile.mostly_repeats)
        )
        if reader := _time_reader(column, sample, declared is not None, as_category, notes):
            return reader

    kind = declared or ("labels" if profile.has_containers else guess_kind(sample, profile.has_few_levels))
    if kind == "text":
        return TextReader(profile.common_values(column), 3 if lacks_spaces(sample) else 2)
    if kind == "labels":
        separator = ";" if profile.has_containers else find_separator(sample, declared is not None) or ";"
        if profile.has_few_levels and declared is None and not profile.has_containers:
            return LabelsReader(separator, None)
        return LabelsReader(separator, profile.common_values(joined_containers(column, separator)))

    if len(sample) > _FEW_DIGITS and all(map(_DIGITS.fullmatch, sample)):
        return DigitsReader(profile.mostly_repeats)
    are_numbers = 2 * sum(bool(_NUMBER.fullmatch(text)) for text in sample) > len(sample)
    if profile.unique_fraction >= _UNIQUE and len(profile.counts) > FEW_LEVELS and not are_numbers:
        notes.append(
            f"Column {column.name!r} has {len(profile.counts)} different values in {profile.counts.sum()} "
            "rows and looks like an identifier, so it was left out. If it is not one, declare its kind in "
            "column_kinds."
        )
        return IdentifierReader()
    return None


def _time_reader(
    column: pd.Series, sample: list[str], declared: bool, as_category: bool, notes: list[str]
) -> TimeReader | None:
    """Return the reader of periods, or of dates that are written as text; None if they are neither."""
    if total(inferred_kind(column) == "period"):
        return TimeReader(as_category=as_category)
    remedy = "Convert it with pandas.to_datetime, or write it as YYYY-MM-DD."
    try:
        text_format = find_text_format(sample)
    except AmbiguousDates as doubt:
        if declared:
            raise ValueError(f"Column {column.name!r} cannot be read as a time: {doubt}. {remedy}") from None
        notes.append(f"Column {column.name!r} seems to hold dates, but was not read so: {doubt}. {remedy}")
        return None
    if text_format is None:
        if declared:
            raise ValueError(f"Column {column.name!r} holds {listing(sample, 3)}, and no times. {remedy}")
        return None
    return TimeReader(text_format, as_category=as_category)
