"""For step 4: a long table's principal component scores and its rest, neither of which is kept.

For a centred table B and its principal axes V, the scores are B V and the rest is B - B V V'.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from fiddle_econml._utils.computed import ComputedMatrix
from fiddle_econml._utils.matrix import Matrix, sparse_matvec
from fiddle_econml._utils.shards import Array, row_blocks

_BLOCK_ROWS = 2**15  # at least, since each block also costs a product with the whole of V


@dataclass
class SparseRest:
    """The rest of a sparse table. It stays sparse values less a thin product, and is made when it is read."""

    centred: Matrix
    scores: ComputedMatrix
    vectors: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.centred.shape

    def take(self, rows: slice) -> Matrix:
        return self.centred.take(rows).less(self.scores.take(rows).stored().values, self.vectors.T)

    def squares(self, weights: Array) -> Array:
        """Return each column's sum of squares under (rows,) weights."""
        sums = np.zeros(self.shape[1])
        for rows in row_blocks(*self.scores.shape, min_rows=_BLOCK_ROWS):
            sums += self.take(rows).squares(weights[rows])
        return sums


def sparse_parts(centred: Matrix, vectors: Array) -> tuple[ComputedMatrix, SparseRest]:
    """Return the scores and the rest of a table that is sparse values S less a thin product L R."""
    left, right = centred.subtracted()
    axes, left_on_device, right_on_axes = (
        torch.from_numpy(part.astype(np.float32, copy=False)).to(centred.device)
        for part in (vectors, left, right @ vectors)
    )

    def scores_at(rows: slice) -> Tensor:
        """B V = S V - L (R V)."""
        return sparse_matvec(centred.values[rows], axes) - left_on_device[rows] @ right_on_axes

    scores = ComputedMatrix(scores_at, range(len(centred)), vectors.shape[1], centred.device)
    return scores, SparseRest(centred, scores, vectors)


def dense_parts(
    values: Matrix | ComputedMatrix, mean: Array, vectors: Array
) -> tuple[ComputedMatrix, ComputedMatrix]:
    """Return the scores and the rest of a dense table, which is centred as it is read."""
    center, axes = (torch.from_numpy(part).to(values.device) for part in (mean, vectors))

    def scores_at(rows: slice) -> Tensor:
        return (values.take(rows).tensor() - center) @ axes

    def rest_at(rows: slice) -> Tensor:
        centred = values.take(rows).tensor() - center
        return centred.addmm_(centred @ axes, axes.T, alpha=-1)

    n_rows, n_columns = values.shape
    return (
        ComputedMatrix(scores_at, range(n_rows), vectors.shape[1], values.device, width=n_columns),
        ComputedMatrix(rest_at, range(n_rows), n_columns, values.device),
    )
