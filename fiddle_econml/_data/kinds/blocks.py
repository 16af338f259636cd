"""Blocks: the sets of numeric columns that one part of a raw column becomes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from fiddle_econml._stored import stored
from fiddle_econml._utils.matrix import Covariates
from fiddle_econml._utils.shards import Array, totals, workers

FEWEST_ROWS_TO_NAME = 5
"""A word or a label from fewer rows could identify a person, so a model never holds its text."""

OWN_VARIANCE = 20
"""From this many columns on, a block's effects are random, with a variance of their own."""

WELL_FILLED = 20
"""Levels with so many rows on average can each be estimated, and gain little from their shared stems."""

_HASHED_AT_ONCE = 4096


@dataclass
class Occurrences:
    """Which levels occur in which rows: row `rows[i]` has the level `keys[i]`."""

    n_rows: int
    rows: Array
    keys: Array  # whole numbers, or hashes of text
    one_per_row: bool
    texts: dict[int, str] | None = None  # of each hash

    @classmethod
    def of_numbers(cls, numbers: Array, present: Array) -> Occurrences:
        rows = np.flatnonzero(present)
        return cls(len(numbers), rows, numbers[rows].astype(np.int64), one_per_row=True)

    @classmethod
    def of_texts(
        cls, n_rows: int, rows: Array, texts: Sequence[str] | Array, one_per_row: bool
    ) -> Occurrences:
        codes, distinct = pd.factorize(np.asarray(texts, dtype=object))
        hashes = hash_texts(distinct)
        return cls(
            n_rows, rows, hashes[codes], one_per_row, dict(zip(hashes.tolist(), distinct, strict=True))
        )


def hash_texts(texts: Sequence[str] | Array) -> Array:
    """Return a 64-bit hash of each text, which is the same in every process and release."""
    hashes = np.empty(len(texts), dtype=np.uint64)
    for start in range(0, len(texts), _HASHED_AT_ONCE):
        batch = slice(start, start + _HASHED_AT_ONCE)
        encoded = np.array([text.encode("utf-8", "surrogatepass") for text in texts[batch]], dtype=object)
        hashes[batch] = pd.util.hash_array(encoded, categorize=False)
    return hashes.view(np.int64)


def count_across_workers(counts: pd.Series) -> pd.Series:
    """Add up the workers' counts by their index, and sort by it."""
    parts = workers().gather(counts)
    if len(parts) == 1:
        return counts.sort_index()
    return pd.concat(parts).groupby(level=0).sum()


def most_frequent(counts: pd.Series, limit: int | None) -> pd.Series:
    """Keep the `limit` largest counts, in the order of their index."""
    if limit is None or len(counts) <= limit:
        return counts
    return counts.iloc[np.sort(np.argsort(-counts.to_numpy(), kind="stable")[:limit])]


@stored
@dataclass
class NumberBlock:
    """One quantity, such as a note's length. A missing value becomes the mean."""

    part: str
    mean: float
    path: tuple[str, ...] = ()  # the parts of its column that it comes from, such as a record's field

    @classmethod
    def fit(cls, part: str, values: Array) -> NumberBlock | None:
        """Return None if the quantity does not vary."""
        present = values[~np.isnan(values)]
        ends = np.array(workers().gather([present.min(initial=np.inf), present.max(initial=-np.inf)]))
        if not ends[:, 0].min() < ends[:, 1].max():
            return None
        value_sum, count = totals(present.sum(), len(present))
        return cls(part, float(value_sum / count))

    @property
    def width(self) -> int:
        return 1

    def encode(self, values: Array) -> Covariates:
        return np.where(np.isnan(values), self.mean, values)[:, None]

    def column_names(self, source: str) -> list[str]:
        return [_title(source, self)]

    def term_names(self, source: str) -> list[str]:
        return self.column_names(source)


@stored
@dataclass
class IndicatorBlock:
    """An indicator of each level. Any level that is new has none."""

    part: str
    keys: Array  # sorted
    one_per_row: bool  # true of stores and hours, and false of a patient's diagnoses
    texts: list[str] | None = None  # of keys that are hashes; empty for a level that is too rare to name
    path: tuple[str, ...] = ()

    @classmethod
    def fit(cls, part: str, found: Occurrences, limit: int | None) -> IndicatorBlock | None:
        """Keep the `limit` most frequent levels that repeat. Return None if none tells some rows from others.

        Without a limit, a unit that has one row gets a level too, if enough others repeat to show how far
        units differ. Its effect cannot be told from noise, but it confounds as theirs do.
        """
        counts = count_across_workers(pd.Series(found.keys).value_counts(sort=False))
        n_levels = len(counts)
        if limit is not None or not found.one_per_row or np.count_nonzero(counts > 1) < OWN_VARIANCE:
            counts = most_frequent(counts[counts > 1], limit)
        if counts.empty or (found.one_per_row and n_levels == 1):
            return None
        keys = counts.index.to_numpy(dtype=np.int64)
        if found.texts is None:
            return cls(part, keys, found.one_per_row)

        common = keys[counts.to_numpy() >= FEWEST_ROWS_TO_NAME].tolist()
        known: dict[int, str] = {}
        for texts in workers().gather({key: found.texts[key] for key in common if key in found.texts}):
            known.update(texts)
        return cls(part, keys, found.one_per_row, [known.get(key, "") for key in keys.tolist()])

    @property
    def width(self) -> int:
        return len(self.keys)

    def encode(self, found: Occurrences) -> Covariates:
        columns = pd.Index(self.keys).get_indexer(found.keys)
        known = columns >= 0
        places = found.rows[known].astype(np.int32), columns[known].astype(np.int32)
        ones = np.ones(len(places[0]), dtype=np.float32)
        return sparse.csr_array((ones, places), shape=(found.n_rows, self.width))

    def column_names(self, source: str) -> list[str]:
        if self.texts is not None:
            origin = _origin(source, self)
            return [
                f'{origin}: "{text}"' if text else f"{origin}: rare {self.part} {number}"
                for number, text in enumerate(self.texts, 1)
            ]
        show = _SHOW_KEY.get(self.part, str)
        title = _title(source, self)
        return [f"{title}={show(key)}" for key in self.keys.tolist()]

    def term_names(self, source: str) -> list[str]:
        """Levels that exclude each other are reported together, as a category's are."""
        if self.one_per_row:
            return [_title(source, self)] * self.width
        return self.column_names(source)


@stored
@dataclass
class WordBlock:
    """A column for each word or pair of words: its presence, or with `idf` its tf-idf weight."""

    part: str
    words: list[str]
    idf: Array | None = None
    path: tuple[str, ...] = ()

    @property
    def width(self) -> int:
        return len(self.words)

    def encode(self, counts: Covariates) -> Covariates:
        """Map (rows, words) counts to 1[count > 0], or to (1 + log count) idf with rows of length one."""
        from sklearn.preprocessing import normalize

        if self.idf is None:
            values = np.ones_like(counts.data)
        else:
            values = (1 + np.log(counts.data)) * self.idf[counts.indices]
        block = sparse.csr_array((values, counts.indices, counts.indptr), shape=counts.shape)
        return block if self.idf is None else normalize(block, copy=False)

    def column_names(self, source: str) -> list[str]:
        suffix = "" if self.idf is None else " (tf-idf)"
        return [name + suffix for name in self.term_names(source)]

    def term_names(self, source: str) -> list[str]:
        return [f'{_origin(source, self)}: "{word}"' for word in self.words]


Block: TypeAlias = NumberBlock | IndicatorBlock | WordBlock


def is_exclusive(block: Block) -> bool:
    """Whether it holds levels of which a row has one at most."""
    return isinstance(block, IndicatorBlock) and block.one_per_row


def _origin(source: str, block: Block) -> str:
    return ": ".join([source, *block.path])


def _title(source: str, block: Block) -> str:
    origin = _origin(source, block)
    return origin if block.part in ("level", "value", "own value") else f"{origin}: {block.part}"


_WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
_SHOW_KEY: dict[str, Callable[[int], str]] = {
    "weekday": lambda day: _WEEKDAYS[day],
    "quarter of an hour": lambda quarter: f"{quarter // 4:02}:{15 * (quarter % 4):02}",
    "hour of the week": lambda hour: f"{_WEEKDAYS[hour // 24]} {hour % 24:02}:00",
    "day of the year": lambda day: f"{day // 100:02}-{day % 100:02}",
    "single month": lambda month: str(np.datetime64(month, "M")),
    "single day": lambda day: str(np.datetime64(day, "D")),
    "single hour": lambda hour: f"{np.datetime64(hour, 'h')}:00",
}
