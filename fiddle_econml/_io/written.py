"""A file's column of text as numbers or as times, or the question that the command must ask about it."""

from __future__ import annotations

import datetime
from dataclasses import dataclass

import numpy as np
import pandas as pd

from fiddle_econml._data.cells.dates import Times, guess_dates, is_zero_date
from fiddle_econml._data.cells.numbers import NUMBER, Amounts, belong_among_numbers, is_number
from fiddle_econml._data.cells.words import is_missing_value
from fiddle_econml._data.kinds.amounts import FEW_NUMBERS
from fiddle_econml._data.kinds.profile import SAMPLE_VALUES
from fiddle_econml._io.sheet import Sheet
from fiddle_econml._utils.checks import listing
from fiddle_econml._utils.shards import Array


@dataclass
class WrittenColumn:
    """Row i holds `texts[codes[i]]`, which is empty if it is missing. Warnings go in `notes`."""

    name: str
    texts: list[str]
    codes: Array
    sheet: Sheet
    notes: list[str]

    def as_numbers(
        self, use: str, decimal: str | None, mark: str | None, is_mark_proven: bool
    ) -> Array | None:
        """Return each row's number, or None if the column holds labels.

        `decimal` is the option of that name, and `mark` the one that the whole file seems to use.
        """
        amounts = Amounts.of(self.texts)
        if use == "arm" and "none" in map(str.casefold, self.texts) and not (amounts.values(".") == 0).any():
            return None  # beside doses, "None" is the control
        if use == "number" and (seconds := self._clock_seconds()) is not None:
            return seconds[self.codes]
        if use != "number" and amounts.padded.any():
            self.notes.append(
                f"Column {self.name!r} was read as labels, since {self._first(amounts.padded)}, with a "
                "leading zero."
            )
            return None
        if use == "any" and self._has_parts(amounts):
            return None
        amounts = self._with_one_unit(amounts)

        readings = {mark: amounts.values(mark) for mark in ([decimal] if decimal else NUMBER)}
        unread = {mark: amounts.present & np.isnan(values) for mark, values in readings.items()}
        complete = [mark for mark in readings if not unread[mark].any()]
        if not complete:
            self._refuse_numbers_among_words(amounts, list(unread.values()))
            return None
        if len(complete) == 2 and (differs := amounts.depend_on_the_mark()).any():
            may_be_grouped = mark is None or amounts.seem_grouped(mark)
            if may_be_grouped or (not is_mark_proven and amounts.marked_beside_whole(str(mark))):
                raise ValueError(
                    f"In column {self.name!r}, {self._first(differs)}, where the mark may stand for decimals "
                    "or for thousands. Give --decimal '.' or --decimal ','."
                )
        return readings[mark if mark in complete else complete[0]][self.codes]

    def as_times(self, order: str | None) -> pd.Series | None:
        """Return each row's time, or None if the column holds no dates. `order` is the option --dates."""
        sample = self.texts[:: len(self.texts) // (50 * SAMPLE_VALUES) + 1]
        if all(is_number(text) or is_missing_value(text) for text in sample):
            return None
        guess = guess_dates(sample, order)
        if guess is None or not guess.seem_dates:
            return None
        if guess.notation.is_clock:
            return pd.Series(
                np.array([text or None for text in self.texts], dtype=object)[self.codes], name=self.name
            )
        times = guess.notation.read(self.texts)
        impossible = times.impossible & ~np.array([is_zero_date(text) for text in self.texts])
        if impossible.any() and (guess.are_dates or not guess.notation.has_short_years):
            raise ValueError(
                f"Column {self.name!r} has an impossible date, {self.texts[impossible.argmax()]!r}. Correct "
                "it, or give it to --missing."
            )
        if guess.are_dates and guess.unclear and len(self.texts) > FEW_NUMBERS:
            self.notes.append(
                f"In column {self.name!r}, the order of day and month is not clear. Give --dates dmy or "
                "--dates mdy."
            )
        if not guess.are_dates or guess.unclear:
            return None
        return pd.Series(self._typed(times)[self.codes], name=self.name)

    def _typed(self, times: Times) -> Array:
        """Times keep their offsets, so that the local clock still shows. Beside words, they are ISO text."""
        is_time = ~np.isnan(times.local)
        local = np.where(is_time, np.rint(1000 * times.local), 0).astype(np.int64).astype("datetime64[ms]")
        offsets = np.rint(np.where(is_time, times.local - times.instants, 0))
        words = [
            None if read or is_missing_value(text) else text
            for text, read in zip(self.texts, is_time, strict=True)
        ]
        if not offsets.any() and not any(words):
            return np.where(is_time, local, np.datetime64("NaT", "ms"))
        typed = np.array(words, dtype=object)
        for k in np.flatnonzero(is_time):
            zone = datetime.timezone(datetime.timedelta(seconds=offsets[k]))
            typed[k] = local[k].astype(datetime.datetime).replace(tzinfo=zone)
        if any(words):
            typed[is_time] = [time.isoformat() for time in typed[is_time]]
        return typed

    def _clock_seconds(self) -> Array | None:
        """Where a quantity is wanted, 1:30:00 is its seconds."""
        guess = guess_dates(self.texts[:SAMPLE_VALUES])
        if guess is None or not guess.notation.is_clock:
            return None
        seconds = guess.notation.read(self.texts).local
        return None if np.isnan(seconds[np.array([bool(text) for text in self.texts])]).any() else seconds

    def _has_parts(self, amounts: Amounts) -> bool:
        """The fit reads numbers of several units, or beside bounds such as <0.5, by their parts."""
        words = [self.texts[k] for k in np.flatnonzero(amounts.present & ~amounts.numeric)]
        return len(set(amounts.unit_counts) - {""}) > 1 or belong_among_numbers(words)

    def _with_one_unit(self, amounts: Amounts) -> Amounts:
        """If few of the texts have a unit, those count as words."""
        units = amounts.unit_counts
        n_bare = units.pop("", 0)
        if units.total() <= max(FEW_NUMBERS, len(self.texts) / 2):
            written = zip(self.texts, amounts.digits, amounts.units, strict=True)
            return Amounts(
                [text if unit else digits for text, digits, unit in written], [""] * len(self.texts)
            )
        if not amounts.have_one_unit:
            raise ValueError(
                f"Column {self.name!r} holds numbers with different units: "
                f"{listing(units)}{', and none' if n_bare else ''}. Convert them to one, or give the column "
                "to --categorical or --exclude."
            )
        self.notes.append(f"Column {self.name!r} was read as numbers, without the unit {listing(units)}.")
        return amounts

    def _refuse_numbers_among_words(self, amounts: Amounts, unread: list[Array]) -> None:
        counts = np.bincount(self.codes)
        numeric = amounts.numeric
        if 2 * counts[numeric].sum() < counts[amounts.present].sum():
            return
        fewest = min(unread, key=lambda where: counts[where].sum())
        raise ValueError(
            f"Column {self.name!r} holds numbers, but {self._first(fewest)} ({counts[fewest].sum()} such in "
            "all). Correct it, give the value to --missing, or give the column to --categorical or "
            "--exclude."
        )

    def _first(self, where: Array) -> str:
        row = int(where[self.codes].argmax())
        return f"{self.sheet.place(row)} holds {self.texts[self.codes[row]]!r}"
