"""The table that a network's first layer Theta reads. It stays on the device, and gives mini-batches.

`take` returns something that multiplies (members, columns, units) weights, as (members, rows, columns) values
would. Nothing here waits for the device, or sends it more than row numbers.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from scipy import sparse
from torch import Tensor
from torch.nn import functional

from fiddle_econml._utils.devices import is_host
from fiddle_econml._utils.matrix import Covariates, Matrix, sparse_matvec
from fiddle_econml._utils.shards import Array


class RowNumbers(NamedTuple):
    """Each member's rows, as (members, rows). The host's copy tells how large a sparse batch is."""

    on_host: Array
    on_device: Tensor

    @classmethod
    def of(cls, rows: Array, device: torch.device) -> RowNumbers:
        return cls(rows, torch.as_tensor(np.ascontiguousarray(rows)).to(device))


class WideRows(Protocol):
    @property
    def n_columns(self) -> int: ...

    @property
    def n_filled(self) -> int:
        """The columns that a batch holds as a dense table."""

    def take(self, rows: RowNumbers) -> Any: ...


@dataclass
class _Product:
    """A batch that is known only by its product with Theta."""

    with_theta: Callable[[Tensor], Tensor]

    def __matmul__(self, theta: Tensor) -> Tensor:
        return self.with_theta(theta)


def rows_on_device(table: Matrix, device: torch.device) -> WideRows:
    if table.is_sparse:
        return SparseRows(table, device)
    return DenseRows(
        table.on_device() if table.device == device else torch.as_tensor(table.values).to(device)
    )


@dataclass
class DenseRows:
    values: Tensor

    @property
    def n_columns(self) -> int:
        return self.values.shape[1]

    @property
    def n_filled(self) -> int:
        return self.n_columns

    def take(self, rows: RowNumbers) -> Tensor:
        return _rows_of(self.values, rows)


@dataclass
class LevelRows:
    """A category. Each row has one entry at most, so its product is one row of Theta, found by its index."""

    levels: Tensor
    entries: Tensor  # zero in a row without a level
    n_columns: int
    n_filled = 0

    @classmethod
    def of(cls, block: Covariates, device: torch.device) -> LevelRows:
        has_level = np.diff(block.indptr) > 0
        levels = np.zeros(block.shape[0], dtype=np.int32)
        entries = np.zeros(block.shape[0], dtype=block.dtype)
        levels[has_level] = block.indices
        entries[has_level] = block.data
        return cls(torch.from_numpy(levels).to(device), torch.from_numpy(entries).to(device), block.shape[1])

    def take(self, rows: RowNumbers) -> _Product:
        levels, entries = (_rows_of(values, rows)[..., None] for values in (self.levels, self.entries))
        return _Product(partial(sum_of_rows, levels, entries))


def sum_of_rows(indices: Tensor, weights: Tensor, table: Tensor) -> Tensor:
    """Return sum_k weights[m, i, k] table[m, indices[m, i, k]], for each member m and row i."""
    members, n_rows, n_entries = indices.shape
    first_rows = table.shape[1] * torch.arange(members, dtype=indices.dtype, device=indices.device)
    stacked = (indices + first_rows[:, None, None]).flatten(0, 1)
    if not is_host(table.device) or not table.requires_grad:
        sums = functional.embedding_bag(
            stacked, table.flatten(0, 1), mode="sum", per_sample_weights=weights.flatten(0, 1)
        )
    else:  # on a CPU, torch's own gradient of that is several times slower
        starts = np.arange(0, stacked.numel() + 1, n_entries, dtype=np.int32)
        entries = weights.flatten().numpy(), stacked.flatten().numpy(), starts
        X = sparse.csr_array(entries, shape=(len(stacked), members * table.shape[1]))
        sums = _SparseProduct.apply(X, table.flatten(0, 1))
    return sums.unflatten(0, (members, n_rows))


class SparseRows:
    """Each member's rows are moved to columns of their own, so that one sparse product serves all."""

    n_filled = 0

    def __init__(self, table: Matrix, device: torch.device) -> None:
        values = table.values
        self.n_columns = values.shape[1]
        self._values = values
        self._lengths = np.diff(values.indptr)
        self._subtracted: list[Tensor] = []
        if table.right is not None and table.right.any():
            self._subtracted = [
                torch.tensor(part.astype(values.dtype), device=device) for part in table.subtracted()
            ]
        self._on_device: list[Tensor] = []
        if not is_host(device):
            parts = values.indptr.astype(np.int64), values.indices, values.data
            self._on_device = [torch.tensor(part, device=device) for part in parts]

    def take(self, rows: RowNumbers) -> _Product:
        of_entries = self._gathered_on_device(rows) if self._on_device else self._sliced_on_host(rows)

        def with_theta(theta: Tensor) -> Tensor:
            product = of_entries(theta.flatten(0, 1)).unflatten(0, rows.on_host.shape)
            if not self._subtracted:
                return product
            left, right = self._subtracted
            return product - _rows_of(left, rows) @ (right @ theta)

        return _Product(with_theta)

    def _sliced_on_host(self, rows: RowNumbers) -> Callable[[Tensor], Tensor]:
        """On a CPU, SciPy slices and transposes a batch several times faster than torch does."""
        members, n_rows = rows.on_host.shape
        batch = self._values[rows.on_host.ravel()]
        own = np.repeat(np.arange(members, dtype=np.int32) * self.n_columns, np.diff(batch.indptr[::n_rows]))
        shape = members * n_rows, members * self.n_columns
        apart = type(batch)((batch.data, batch.indices + own, batch.indptr), shape=shape)
        return lambda theta: _SparseProduct.apply(apart, theta)

    def _gathered_on_device(self, rows: RowNumbers) -> Callable[[Tensor], Tensor]:
        starts, columns, entries = self._on_device
        n_entries = int(self._lengths[rows.on_host].sum())
        flat = rows.on_device.flatten()
        firsts = starts[flat]
        lengths = starts[flat + 1] - firsts
        offsets = lengths.cumsum(dim=0) - lengths
        owners = torch.repeat_interleave(lengths, output_size=n_entries)
        sources = (firsts - offsets)[owners] + torch.arange(n_entries, device=flat.device)
        apart = columns[sources] + owners // rows.on_host.shape[1] * self.n_columns
        weights = entries[sources]
        return lambda theta: functional.embedding_bag(
            apart, theta, offsets, mode="sum", per_sample_weights=weights
        )


class _SparseProduct(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, X: Any, theta: Tensor) -> Tensor:
        context.X = X
        return sparse_matvec(X, theta)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[None, Tensor]:
        return None, sparse_matvec(context.X.T.tocsr(), gradient)


@dataclass
class SideBySide:
    """Several tables, each in its own form. Each reads its own rows of Theta."""

    parts: list[WideRows]

    @property
    def n_columns(self) -> int:
        return sum(part.n_columns for part in self.parts)

    @property
    def n_filled(self) -> int:
        return sum(part.n_filled for part in self.parts)

    def take(self, rows: RowNumbers) -> _Product:
        batches = [part.take(rows) for part in self.parts]

        def with_theta(theta: Tensor) -> Tensor:
            pieces = theta.split([part.n_columns for part in self.parts], dim=1)
            first, *others = (batch @ piece for batch, piece in zip(batches, pieces, strict=True))
            return sum(others, first)

        return _Product(with_theta)


def _rows_of(values: Tensor, rows: RowNumbers) -> Tensor:
    return values.index_select(0, rows.on_device.flatten()).unflatten(0, rows.on_device.shape)
