"""Measure how much of a column reached the models, whichever rule read it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from fiddle_econml._data.kinds.blocks import Block, NumberBlock, is_exclusive
from fiddle_econml._data.kinds.labels import joined_containers
from fiddle_econml._data.kinds.reader import Reader, as_texts
from fiddle_econml._utils.matrix import Covariates
from fiddle_econml._utils.shards import Array, total, totals


@dataclass
class Reach:
    """The rows of a column whose value the models were given, or was tested and found not to matter."""

    present: Array  # the rows that have a value
    reached: Array
    is_quantity: bool
    is_cut: bool = False  # levels that matter were cut down to the most frequent, for other learners

    @classmethod
    def of(cls, reader: Reader, column: pd.Series) -> Reach:
        present = column.notna().to_numpy()
        if not reader.is_quantity:
            present = as_texts(joined_containers(column, ";")) != ""
        return cls(present, np.zeros(len(column), dtype=bool), reader.is_quantity)

    def add(self, block: Block, matrix: Covariates, is_kept: bool, limit: int | None) -> None:
        """A text's length does not stand for it. Nor can a level of one row be found not to matter."""
        if is_kept and block.part in ("level", "value") and block.width == limit:
            self.is_cut = True
        elif self.is_quantity:
            return
        if isinstance(block, NumberBlock):
            if block.path and not block.part.startswith(("whether", "length", "number of", "emptiness")):
                self.reached |= matrix[:, 0] != block.mean
            return
        counted = (
            np.ones(block.width) if is_kept or not is_exclusive(block) else total(matrix.sum(axis=0)) > 1
        )
        self.reached |= matrix @ counted.astype(np.float32) > 0

    @property
    def fraction(self) -> float:
        if self.is_quantity and not self.is_cut:
            return 1.0
        n_reached, n_present = totals(np.count_nonzero(self.reached & self.present), self.present.sum())
        return float(n_reached / n_present) if n_present else 1.0
