"""What a study's columns were called and how they were coded, so that new rows can be coded alike."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fiddle_econml._data.columns import check_aligned
from fiddle_econml._data.doses import Doses
from fiddle_econml._data.encoder import Encoder
from fiddle_econml._data.kinds.blocks import OWN_VARIANCE, Block
from fiddle_econml._data.kinds.expansion import join_blocks
from fiddle_econml._data.survival import Timing
from fiddle_econml._data.table import Table
from fiddle_econml._stored import stored
from fiddle_econml._utils.matrix import Covariates, beside
from fiddle_econml._utils.shards import Array

ANY_DOSE = ["any dose"]
"""The single arm of a study whose treatment is a dose."""


@stored
@dataclass
class Schema:
    """What the columns of a study were called, and how they were coded."""

    outcome: str
    treatment: str
    arms: list[Any]
    event: Any  # the outcome value that counts as one, or None if the outcome is not binary
    modifiers: Encoder | None
    controls: Encoder | None
    doses: Doses | None = None  # None for arms, and for one dose with a linear effect
    bounded: bool = False  # the blocks of raw columns are narrow and dense, for learners other than FAST-NN
    prominent: list[int] | None = None  # the blocks' features that stand out on their own
    dose_axis: bool = False  # one dose was given as (n, 1), so EconML's marginal effects keep that axis
    unnamed: list[str] | None = None  # those of "Y" and "T" that came without a name
    is_instrument: bool = False  # whether what stands as the treatment is another treatment's instrument
    timing: Timing | None = None  # None unless the outcome is a censored time

    @property
    def encoders(self) -> list[Encoder]:
        return [encoder for encoder in (self.modifiers, self.controls) if encoder is not None]

    @property
    def blocks(self) -> list[tuple[str, Block]]:
        """The blocks of the raw columns, each with its column's name. They follow the plain features."""
        return [named for encoder in self.encoders for named in encoder.blocks]

    @property
    def n_plain(self) -> int:
        return sum(len(encoder.sources) for encoder in self.encoders)

    @property
    def features(self) -> list[str]:
        plain = [name for encoder in self.encoders for name in encoder.outputs]
        return plain + [name for source, block in self.blocks for name in block.column_names(source)]

    @property
    def wide_blocks(self) -> list[tuple[Block, Array]]:
        """The blocks that get a variance of their own, each with the positions of its features."""
        wide = []
        start = self.n_plain
        for _, block in self.blocks:
            if block.width >= OWN_VARIANCE:
                wide.append((block, np.arange(start, start + block.width)))
            start += block.width
        return wide

    @property
    def numbered_levels(self) -> Array:
        """The features that each mark one value of a column of whole numbers."""
        marks = [block.part == "level" for _, block in self.blocks]
        widths = [block.width for _, block in self.blocks]
        return self.n_plain + np.flatnonzero(np.repeat(marks, np.array(widths, dtype=int)))

    @property
    def column_kinds(self) -> dict[str, str]:
        """An embedding's places, e[0], e[1] and so on, count as its one column."""
        kinds = {name: kind for encoder in self.encoders for name, kind in encoder.kinds.items()}
        return {_source_of(name, kinds): kind for name, kind in kinds.items()}

    @property
    def readings(self) -> dict[str, str]:
        """A line about each column that is not plain numbers, on how it was read."""
        names = set(self.input_names)
        places = Counter(_source_of(name, names) for name in self.input_names if name.endswith("]"))
        lines = {name: f"a list of {count:,} numbers" for name, count in places.items() if name not in names}
        return {name: line for encoder in self.encoders for name, line in encoder.readings.items()} | lines

    @property
    def large_categories(self) -> list[Array]:
        """The features of each covariate that has many levels."""
        return [start + c for start, encoder in self._by_start() for c in encoder.large_categories]

    @property
    def indexed_categories(self) -> list[Array]:
        """Those of them that a long table keeps as indices."""
        return [start + c for start, encoder in self._by_start() for c in encoder.indexed_categories]

    def _by_start(self) -> Iterator[tuple[int, Encoder]]:
        """Each encoder, with the position of its first feature."""
        starts = np.cumsum([0, *(len(encoder.sources) for encoder in self.encoders)])
        return zip(starts, self.encoders, strict=False)

    @property
    def feature_sources(self) -> list[str]:
        """The caller's column behind each feature."""
        plain = [encoder.inputs[j] for encoder in self.encoders for j in encoder.sources]
        return plain + [source for source, block in self.blocks for _ in range(block.width)]

    @property
    def feature_terms(self) -> list[str]:
        """The same, with the part of a raw column, as in `created_at: hour` or `note: "refund"`."""
        plain = [encoder.inputs[j] for encoder in self.encoders for j in encoder.sources]
        return plain + [name for source, block in self.blocks for name in block.term_names(source)]

    @property
    def input_names(self) -> list[str]:
        return list(dict.fromkeys(name for encoder in self.encoders for name in encoder.inputs))

    def term_names(self, features: list[int]) -> list[str]:
        names = self.feature_terms
        return list(dict.fromkeys(names[k] for k in features))

    def named(self, X: Any, W: Any) -> Named | None:
        """The covariates as they were given, if they have names."""
        given = [(e, data) for e, data in ((self.modifiers, X), (self.controls, W)) if e is not None]
        if not given or not all(encoder.named for encoder, _ in given):
            return None
        return Named([(encoder, encoder.as_table(data)) for encoder, data in given])

    def encode(self, X: Any, W: Any) -> Array:
        """Encode the covariates of new rows."""
        check_aligned(X=X, W=W)
        plain = []
        blocks = []
        for role, encoder, data in (("X", self.modifiers, X), ("W", self.controls, W)):
            if (encoder is None) != (data is None):
                raise ValueError(
                    f"{role} was {'None' if encoder is None else 'given'} at fit, and must be here too."
                )
            if encoder is not None:
                table = encoder.as_table(data)
                plain.append(encoder.transform(table))
                blocks += encoder.transform_blocks(table)
        return join_blocks(side_by_side(plain, 1), blocks, self.bounded)


@dataclass
class Named:
    """The caller's own columns, for learners that pick them by name. Nothing is copied until one does."""

    tables: list[tuple[Encoder, Table]]
    rows: Array | None = None

    def take(self, index: Array) -> Named:
        return Named(self.tables, index if self.rows is None else self.rows[index])

    def frame(self) -> pd.DataFrame:
        parts = [pd.DataFrame(e.in_order(table)).set_axis(e.inputs, axis=1) for e, table in self.tables]
        frame = pd.concat([part.reset_index(drop=True) for part in parts], axis=1)
        return frame if self.rows is None else frame.iloc[self.rows].reset_index(drop=True)


def _source_of(name: str, names: Collection[str]) -> str:
    match = re.fullmatch(r"(.*)\[\d+\]", name)
    return match[1] if match and f"{match[1]}[0]" in names else name


def side_by_side(parts: list[Covariates], n_rows: int) -> Covariates:
    """Join encoded tables. With none, a constant column lets every model fit its intercept."""
    if len(parts) == 1:
        return parts[0]
    return beside(parts) if parts else np.zeros((n_rows, 1))
