"""Which covariates the networks' design reads, and which enter only as random effects."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from fiddle_econml._data.kinds.blocks import IndicatorBlock, WordBlock
from fiddle_econml._data.schema import Schema
from fiddle_econml._stored import stored
from fiddle_econml._utils.matrix import Covariates, Matrix, as_rows, blocks_of, dense_columns, stacked_rows
from fiddle_econml._utils.shards import Array, row_blocks, total

_DENSE = 0.1  # the fraction of filled entries from which the core is worth storing as an array


@stored
@dataclass
class Layout:
    """Keeps wide blocks, and a long table's large categories, out of the factors and the selection.

    Thousands of words would otherwise raise the price of every term, and drown a few numeric columns. So the
    design is made of the `core` alone, and each block has random effects with variances of its own.
    """

    core: Array  # the plain covariates, the narrow blocks, and the wide blocks' prominent columns
    blocks: list[Array]  # the other columns of each wide block
    overlapping: list[bool]  # whether a row can have several of a block's columns, so that they correlate
    for_deep_network: list[int]  # the blocks that it reads
    dense_core: bool

    @classmethod
    def of(cls, schema: Schema, X: Covariates) -> Layout | None:
        """Return None if there is no wide block."""
        wide = schema.wide_blocks
        categories = schema.indexed_categories
        if not wide and not categories:
            return None
        prominent = schema.prominent or []
        blocks = [np.setdiff1d(columns, prominent) for _, columns in wide] + categories
        if sum(map(len, blocks)) == X.shape[1]:  # a design needs a column
            blocks[-1] = blocks[-1][1:]
        core = np.setdiff1d(np.arange(X.shape[1]), np.concatenate(blocks))
        overlapping = [not (isinstance(block, IndicatorBlock) and block.one_per_row) for block, _ in wide]
        for_deep_network = [
            k
            for k, (block, _) in enumerate(wide)
            if (block.idf is not None if isinstance(block, WordBlock) else overlapping[k])
        ]
        for_deep_network += range(len(wide), len(blocks))
        overlapping += [False] * len(categories)
        dense_core = True
        if sparse.issparse(X):
            filled, cells = total([X[:, core].nnz, X.shape[0] * len(core)])
            dense_core = bool(filled > _DENSE * cells)
        return cls(core, blocks, overlapping, for_deep_network, dense_core)

    def core_of(self, X: Covariates) -> Covariates:
        return dense_columns(X, self.core) if self.dense_core else as_rows(X[:, self.core])

    def within_core(self, categories: list[Array]) -> list[Array]:
        """Return those of the `categories` that the design reads. They come before any that it does not."""
        return [levels for levels in categories if np.isin(levels, self.core).all()]

    def blocks_of(self, X: Covariates, like: Matrix) -> list[Matrix]:
        """Return each wide block as a sparse matrix, with the precision and the device of `like`."""
        return [Matrix(sparse_block(X, columns, like.values.dtype), like.device) for columns in self.blocks]


def sparse_block(X: Covariates, columns: Array, dtype: Any) -> Covariates:
    """Take some columns a few rows at a time, so that no further copy of the table is held."""
    if not sparse.issparse(X):
        return sparse.csr_array(X[:, columns], dtype=dtype)
    is_taken = np.zeros(X.shape[1], dtype=bool)
    is_taken[columns] = True
    n_entries = sum(np.count_nonzero(is_taken[X.indices[entries]]) for entries in row_blocks(X.nnz, 1))
    parts = (X[rows][:, columns] for rows in blocks_of(X))
    return stacked_rows(parts, (X.shape[0], len(columns)), int(n_entries), dtype)
