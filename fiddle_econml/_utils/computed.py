"""A dense table that is too large to keep.

Its rows are computed anew, a block at a time, for each product.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fiddle_econml._utils.matrix import Matrix
from fiddle_econml._utils.shards import Array

_BLOCK_CELLS = {"cpu": 2**18}  # which stay in the processor's cache
_DEVICE_BLOCK_CELLS = 2**25


@dataclass
class ComputedMatrix:
    """`compute(rows) @ mixing`, with the products of a `Matrix`. They cover this worker's rows only."""

    compute: Callable[[slice], Tensor]
    rows: range
    n_columns: int
    device: torch.device
    mixing: Tensor | None = None  # square; a product applies it to its few vectors, and not to the rows
    width: int = 0  # of the table that `compute` reads, if that is wider
    is_sparse = False
    is_nearly_empty = False

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self), self.n_columns

    def take(self, rows: slice) -> ComputedMatrix:
        return replace(self, rows=self.rows[rows])

    def tensor(self) -> Tensor:
        """Return all columns as a tensor on the device. Take a few rows first."""
        values = self._unmixed(slice(None))
        return values if self.mixing is None else values @ self.mixing

    def stored(self, dtype: Any = np.float32) -> Matrix:
        values = np.empty(self.shape, dtype=dtype)
        self.write_to(values)
        return Matrix(values, self.device)

    def write_to(self, values: Array) -> None:
        for rows in self._blocks():
            values[rows] = self.take(rows).tensor().cpu().numpy()

    def matvec(self, vectors: Array) -> Array:
        """Return self @ vectors, for (columns, vectors)."""
        slopes = self._to_device(vectors)
        slopes = (slopes if self.mixing is None else self.mixing @ slopes).T.contiguous()
        product = slopes.new_empty(len(self), len(slopes))
        for rows in self._blocks():
            product[rows] = (slopes @ self._unmixed(rows).T).T
        return product.cpu().numpy()

    def rmatvec(self, probes: Array) -> Array:
        """Return probes @ self, for (vectors, rows)."""
        on_device = self._to_device(probes)
        sums = self._sum_over_blocks(lambda rows: on_device[:, rows] @ self._unmixed(rows), len(probes))
        return (sums if self.mixing is None else sums @ self.mixing).cpu().numpy()

    def squares(self, weights: Array) -> Array:
        """Return each column's sum of squares under (rows,) weights."""
        on_device = self._to_device(weights)
        [sums] = self._sum_over_blocks(lambda rows: on_device[rows] @ self.take(rows).tensor().square(), 1)
        return sums.cpu().numpy().astype(float)

    def _sum_over_blocks(self, of_block: Callable[[slice], Tensor], n_vectors: int) -> Tensor:
        """Add up (vectors, columns) terms.

        They go into one tensor. Small ones that outlived their blocks would keep the heap from using each
        block's memory again.
        """
        blocks = list(self._blocks())
        terms = torch.empty(len(blocks), n_vectors, self.n_columns, dtype=torch.float32, device=self.device)
        for k, rows in enumerate(blocks):
            terms[k] = of_block(rows)
        return terms.sum(dim=0)

    def _blocks(self) -> Iterator[slice]:
        cells = _BLOCK_CELLS.get(self.device.type, _DEVICE_BLOCK_CELLS) * torch.get_num_threads()
        step = max(cells // max(self.n_columns, self.width, 1), 256)
        return (slice(start, start + step) for start in range(0, max(len(self), 1), step))

    def _unmixed(self, rows: slice) -> Tensor:
        chosen = self.rows[rows]
        return self.compute(slice(chosen.start, chosen.stop, chosen.step))

    def _to_device(self, values: Array) -> Tensor:
        return torch.from_numpy(np.require(values, np.float32, "W")).to(self.device)
