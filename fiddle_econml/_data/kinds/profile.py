"""A summary of a column of text, from which all workers tell its kind alike."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from fiddle_econml._data.kinds.blocks import FEWEST_ROWS_TO_NAME, hash_texts
from fiddle_econml._data.kinds.labels import holds_containers, joined_containers
from fiddle_econml._data.kinds.reader import as_texts
from fiddle_econml._utils.shards import Array, workers

FEW_LEVELS = 50  # up to which every value of a category has an indicator, however rare it is
MAX_LEVELS = 2000  # of a category in a dense table
SAMPLE_VALUES = 2000
_SAMPLE_CHARACTERS = 2000  # of each
_UNIQUE = 0.98  # of the rows have a value of their own, in a key; a few rows may have been entered twice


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
    def n_rows(self) -> int:
        """Those that have a value."""
        return int(self.counts.sum())

    @property
    def sample_counts(self) -> Array:
        return self.counts[: len(self.sample)]

    @property
    def unique_fraction(self) -> float:
        """The fraction of the rows whose value no other row has."""
        return np.count_nonzero(self.counts == 1) / max(self.n_rows, 1)

    @property
    def mostly_repeats(self) -> bool:
        return self.unique_fraction <= 0.5

    @property
    def has_few_levels(self) -> bool:
        return len(self.counts) <= FEW_LEVELS and self.mostly_repeats

    @property
    def is_key(self) -> bool:
        return self.unique_fraction >= _UNIQUE and len(self.counts) > FEW_LEVELS

    def common_values(self, column: pd.Series) -> list[str]:
        """Return the values of so many rows that a model may hold their text."""
        distinct = pd.unique(as_texts(column))
        is_common = np.isin(hash_texts(distinct), self.hashes[self.counts >= FEWEST_ROWS_TO_NAME])
        return sorted({text for texts in workers().gather(distinct[is_common].tolist()) for text in texts})
