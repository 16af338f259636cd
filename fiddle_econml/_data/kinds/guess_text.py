"""Tell what a column of text holds: records, numbers, times, labels, prose, or names and their parts."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from fiddle_econml._data.cells.dates import guess_dates
from fiddle_econml._data.cells.numeric_times import declared_unit, guess_unit
from fiddle_econml._data.cells.records import are_records
from fiddle_econml._data.kinds import structure
from fiddle_econml._data.kinds.amounts import NumberTextReader, are_digits, guess_numbers
from fiddle_econml._data.kinds.blocks import (
    FEWEST_ROWS_TO_NAME,
    WELL_FILLED,
    count_across_workers,
    most_frequent,
)
from fiddle_econml._data.kinds.labels import LabelsReader, find_separator, joined_containers, split_labels
from fiddle_econml._data.kinds.levels import LevelsReader
from fiddle_econml._data.kinds.parts import Part, PartsReader, columns_of
from fiddle_econml._data.kinds.profile import FEW_LEVELS, MAX_LEVELS, Profile
from fiddle_econml._data.kinds.reader import DeclaredReader, IdentifierReader, Reader, as_texts
from fiddle_econml._data.kinds.text import TextReader, lacks_spaces, words_in
from fiddle_econml._data.kinds.times import TimeReader, distinct_numbers
from fiddle_econml._data.table import inferred_kind
from fiddle_econml._utils.checks import listing
from fiddle_econml._utils.shards import total, workers

_SENTENCE = 6  # words in the average value, from which even a column of few values is text
_MOST_FIELDS = 200
_MOST_LABEL_STEMS = 3
_DATE_REMEDY = "Convert it with pandas.to_datetime, or write it as YYYY-MM-DD."


@dataclass(frozen=True)
class Place:
    """Where a column stands, which settles some of how it is read."""

    is_modifier: bool = False  # so its plain form is what the effect varies with, and stays a category
    every_level: bool = False  # the learners can take a level for every unit
    is_field: bool = False  # of a record


def reader_of_text(
    column: pd.Series, profile: Profile, declared: str | None, place: Place, notes: list[str]
) -> Reader | None:
    """Return None for an ordinary category."""
    if declared == "category":
        return _category_reader(profile, place) or DeclaredReader(declared)
    may_be_record = declared in (None, "parts") and not place.is_field and not profile.has_containers
    if may_be_record and are_records(profile.sample):
        return _record_reader(column, profile, place, notes)
    if declared in (None, "number", "time") and not profile.has_containers:
        reader = _number_reader(column, profile, declared, place, notes)
        if reader is None and declared != "number":
            reader = _time_reader(column, profile, declared is not None, place, notes)
        if reader is not None:
            return reader
    if declared == "number":
        return DeclaredReader(declared)  # which names the cells that are no numbers

    whole = _whole_reader(column, profile, declared, place)
    parts = _parts_of(profile, whole, is_declared=declared == "parts")
    if not parts:
        return whole
    keeps_kind = declared != "parts" and (
        profile.mostly_repeats or isinstance(whole, TextReader | LabelsReader)
    )
    return PartsReader(whole or DeclaredReader("category"), parts, keeps_kind)


def guess_kind(texts: Sequence[str], has_few_levels: bool) -> str | None:
    """Return "labels" or "text" if these distinct `texts` are either, and otherwise None."""
    if find_separator(texts):
        return "labels"
    n_words = np.array([words_in(text) for text in texts])
    if has_few_levels:
        return "text" if len(texts) and n_words.mean() >= _SENTENCE else None
    # Short answers, as in "ok" and "thanks", may outnumber the longer ones.
    return "text" if np.mean(n_words >= 2) > 0.3 else None


def _number_reader(
    column: pd.Series, profile: Profile, declared: str | None, place: Place, notes: list[str]
) -> Reader | None:
    """Digits that repeat, and the levels of a categorical, stay a category beside their number."""
    is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
    is_strict = declared == "number" or not (is_categorical or place.is_field)
    is_certain = declared is not None or place.is_field
    reader = guess_numbers(column, profile, notes, is_certain=is_certain, is_strict=is_strict)
    if reader is None:
        return None
    if declared == "number":
        return replace(reader, has_levels=False)
    if time_reader := _numeric_time_reader(column, reader, declared is not None):
        return replace(time_reader, as_category=not declared and place.is_modifier and profile.mostly_repeats)

    are_names = is_categorical or are_digits(profile.sample)
    is_few_amounts = (
        place.is_modifier and profile.has_few_levels and (bool(reader.unit) or reader.mark == ",")
    )
    if place.is_field or not (are_names or is_few_amounts) or not profile.mostly_repeats:
        return reader
    if is_categorical and profile.has_few_levels and not are_digits(profile.sample):
        return None
    return replace(reader, as_category=True, has_levels=_category_reader(profile, place) is not None)


def _numeric_time_reader(column: pd.Series, reader: NumberTextReader, is_declared: bool) -> TimeReader | None:
    distinct = distinct_numbers(reader.numbers(column))
    if is_declared:
        return TimeReader(declared_unit(distinct))
    unit = None if reader.unit or reader.mark == "," else guess_unit(distinct, str(column.name))
    return None if unit is None else TimeReader.of_numbers(column, unit)


def _time_reader(
    column: pd.Series, profile: Profile, is_declared: bool, place: Place, notes: list[str]
) -> TimeReader | None:
    """Return the reader of periods, or of dates that are written as text; None if they are neither."""
    stays_category = profile.has_few_levels or (place.is_modifier and profile.mostly_repeats)
    as_category = stays_category and not is_declared
    if total(inferred_kind(column) == "period"):
        return TimeReader(as_category=as_category)
    guess = guess_dates(profile.sample)
    if guess is not None and guess.are_dates and guess.unclear is None:
        return TimeReader(as_category=as_category, notation=guess.notation)

    if guess is not None and guess.are_dates:
        doubt = f"in {guess.unclear!r}, the order of day and month is not clear"
        if is_declared:
            raise ValueError(f"Column {column.name!r} cannot be read as a time: {doubt}. {_DATE_REMEDY}")
        notes.append(
            f"Column {column.name!r} seems to hold dates, but was not read so: {doubt}. {_DATE_REMEDY}"
        )
    elif is_declared:
        raise ValueError(
            f"Column {column.name!r} holds {listing(profile.sample, 3)}, and no times. {_DATE_REMEDY}"
        )
    elif guess is not None and guess.seem_dates:
        notes.append(
            f"Column {column.name!r} seems to hold dates, but was not read so: no one order of day and month "
            f"makes them all real. {_DATE_REMEDY}"
        )
    return None


def _whole_reader(column: pd.Series, profile: Profile, declared: str | None, place: Place) -> Reader | None:
    """Return how each cell is read as a whole: as text, as labels or as a name. None is a plain category."""
    kind = declared if declared in ("text", "labels") else None
    kind = kind or (
        "labels" if profile.has_containers else guess_kind(profile.sample, profile.has_few_levels)
    )
    if kind == "text":
        common = profile.common_values(column) if profile.mostly_repeats else []
        return TextReader(common, 3 if lacks_spaces(profile.sample) else 2)
    if kind == "labels":
        separator = ";" if profile.has_containers else find_separator(profile.sample, kind == declared) or ";"
        if profile.has_few_levels and declared is None and not profile.has_containers:
            return LabelsReader(separator, None)
        joined = joined_containers(column, separator)
        return LabelsReader(separator, profile.common_values(joined) if profile.mostly_repeats else [])
    if profile.mostly_repeats or len(profile.counts) <= FEW_LEVELS:
        return _category_reader(profile, place)
    if place.is_modifier and not profile.is_key:
        return LevelsReader(None)
    key_size = (len(profile.counts), profile.n_rows) if profile.is_key else None
    return LevelsReader(profile.common_values(column), key_size)


def _category_reader(profile: Profile, place: Place) -> Reader | None:
    """An effect modifier's indicators are dense, so only its frequent values have one. All get a level."""
    has_rare_values = len(profile.counts) > MAX_LEVELS or (
        len(profile.counts) > FEW_LEVELS and profile.counts.min() == 1
    )
    return LevelsReader(None) if place.is_modifier and place.every_level and has_rare_values else None


def _parts_of(profile: Profile, whole: Reader | None, is_declared: bool) -> list[Part]:
    """Return the parts that are worth a test: numbers first, and then groups from coarse to fine."""
    sample = profile.sample
    has_thin_levels = len(profile.counts) > max(FEW_LEVELS, profile.n_rows / WELL_FILLED)
    if not sample or not (has_thin_levels or is_declared):
        return []
    parts = []
    dates = [date for date in map(structure.date_in, sample) if date]
    guess = guess_dates(sorted(set(dates))) if 2 * len(dates) > len(sample) else None
    if guess is not None and guess.are_dates and guess.unclear is None:
        parts.append(Part("the date", "date", TimeReader(notation=guess.notation)))
    parts += [Part(name, "number", DeclaredReader("number")) for name in structure.common_numbers(sample)]

    if isinstance(whole, LabelsReader) and not is_declared:
        return [part for part in parts if "/" in whole.separator or '"' in part.name] + _label_stems(
            profile, whole
        )
    if isinstance(whole, TextReader) and not is_declared:
        return parts
    for method, size in structure.useful_cuts(sample):
        parts.append(Part(structure.name_of_cut(method, size), method, DeclaredReader("category"), size))
    return parts


def _label_stems(profile: Profile, whole: LabelsReader) -> list[Part]:
    counts = Counter(label for text in profile.sample for label in split_labels(text, whole.separator))
    if len(counts) <= max(FEW_LEVELS, counts.total() * profile.n_rows / len(profile.sample) / WELL_FILLED):
        return []
    return [
        Part(
            f"{structure.name_of_cut(method, size)} of each label",
            method,
            LabelsReader(";", []),
            size,
            whole.separator,
        )
        for method, size in structure.useful_cuts(sorted(counts), stems_only=True)[-_MOST_LABEL_STEMS:]
    ]


def _record_reader(column: pd.Series, profile: Profile, place: Place, notes: list[str]) -> PartsReader:
    """Each field is read as a column of text would be."""
    parts = [Part(name, "field", IdentifierReader()) for name in _field_names(column, notes)]
    fields = list(columns_of(column, parts))
    everyones = workers().gather([Profile.of(field) for field in fields])
    of_field = Place(every_level=place.every_level, is_field=True)
    for k, (part, field) in enumerate(zip(parts, fields, strict=True)):
        merged = Profile.merged([profiles[k] for profiles in everyones])
        part.reader = reader_of_text(field, merged, None, of_field, notes) or DeclaredReader("category")
        if isinstance(part.reader, TimeReader):
            notes += part.reader.learn_placeholders(field)
    stays_category = place.is_modifier and profile.mostly_repeats
    return PartsReader(DeclaredReader("category") if stays_category else IdentifierReader(), parts)


def _field_names(column: pd.Series, notes: list[str]) -> list[str]:
    """Return the fields that enough rows have. Warn of any others, and of cells that are no records."""
    codes, texts = pd.factorize(as_texts(column))
    counts = Counter[str]()
    n_unread = 0
    for text, n_rows in zip(texts, np.bincount(codes).tolist(), strict=True):
        fields = structure.field_texts(text)
        counts.update(dict.fromkeys(fields, n_rows))
        n_unread += n_rows * bool(not fields and text.strip("{} "))
    if n_unread := int(total(n_unread)):
        notes.append(
            f"Column {column.name!r} holds records, but {n_unread} rows could not be read as one, so their "
            "fields count as missing. Write each as a JSON object."
        )
    rows = count_across_workers(pd.Series(counts, dtype=np.int64).rename_axis(None))
    kept = most_frequent(rows[rows >= FEWEST_ROWS_TO_NAME], _MOST_FIELDS)
    if len(kept) < len(rows):
        notes.append(
            f"Column {column.name!r} has {len(rows):,} fields, and only the {len(kept)} most frequent were "
            "read. Give any other that matters a column of its own."
        )
    return list(kept.index)
