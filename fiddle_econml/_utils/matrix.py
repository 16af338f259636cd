"""One form for dense and sparse covariates, so that each pass over them is written once.

Centring a sparse table, or taking factors out of it, would fill it in. So a sparse `Matrix` keeps such
changes apart, as a product of two thin arrays. A dense one applies them in place. Results cover this
worker's rows only; callers pass them through `total`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from fiddle_econml._utils.shards import Array, row_blocks, row_count, total, workers

Covariates = Any
"""A 2-D NumPy array, or a SciPy CSR array."""

Entrywise = Callable[[Array, Any], Array]
"""Maps values, and an index of their columns that broadcasts against them, to new values."""

MOSTLY_ZEROS = 0.1  # a column or a table with a smaller fraction of its entries filled
_SPARSE = 0.04  # the fraction of entries below which sparse products beat dense ones
_COLLINEAR = 1e-11  # of a column's variance; less is rounding error
_FEW_VECTORS = 2
_READ_CELLS = 2**24


@dataclass
class Matrix:
    """`values - left @ right`. Dense products run through torch on `device`, or through NumPy without one."""

    values: Covariates
    device: Any = None
    left: Array | None = None
    right: Array | None = None
    _tensor: Any = field(default=None, repr=False)  # dense values on the device, or `_SparseOnDevice`
    _read: dict[int, Array] = field(default_factory=dict, init=False, repr=False)  # see `columns`

    @classmethod
    def of(
        cls,
        X: Covariates,
        function: Entrywise,
        columns: Array | None = None,
        dtype: Any = np.float32,
        device: Any = None,
    ) -> Matrix:
        """Apply `function` to every entry of some columns of `X`."""
        n = X.shape[0]
        p = X.shape[1] if columns is None else len(columns)
        if not sparse.issparse(X):
            values = np.empty((n, p), dtype=dtype)
            for rows in row_blocks(n, 8 * p):
                values[rows] = function(X[rows] if columns is None else X[rows].take(columns, 1), slice(None))
            return cls(values, device)
        X = X if columns is None else X[:, columns]
        # A column without zeros needs no offset, and one such as a timestamp would lose its digits to it.
        at_zero = np.where(np.bincount(X.indices, minlength=p) < n, function(np.zeros(p), slice(None)), 0)
        data = (function(X.data, X.indices) - at_zero[X.indices]).astype(dtype)
        values = sparse.csr_array((data, X.indices, X.indptr), shape=(n, p))
        return cls(values, device, np.ones((n, 1), dtype=dtype), -at_zero[None].astype(dtype))

    def __len__(self) -> int:
        return int(self.values.shape[0])

    @property
    def shape(self) -> tuple[int, int]:
        return self.values.shape

    @property
    def is_sparse(self) -> bool:
        return sparse.issparse(self.values)

    @property
    def is_nearly_empty(self) -> bool:
        return self.is_sparse and self.values.nnz < _SPARSE * self.shape[0] * self.shape[1]

    def subtracted(self) -> tuple[Array, Array]:
        """Return `left` and `right`, which have a rank of zero if nothing is subtracted."""
        if self.left is None or self.right is None:
            return np.empty((len(self), 0)), np.empty((0, self.shape[1]))
        return self.left, self.right

    def blocks(self, min_rows: int = 1) -> Iterator[slice]:
        return blocks_of(self.values, min_rows)

    def take(self, rows: slice | Array) -> Matrix:
        """A slice of the rows shares what is already on the device."""
        if isinstance(rows, slice) and rows.indices(len(self)) == (0, len(self), 1):
            return self
        tensor = self.on_device()[rows] if self._on_torch and isinstance(rows, slice) else None
        left = None if self.left is None else self.left[rows]
        return Matrix(self.values[rows], self.device, left, self.right, tensor)

    def matvec(self, vectors: Array) -> Array:
        """Return self @ vectors."""
        if self._on_torch:
            # For a few vectors, the transposed product is up to four times as quick.
            product = (self._to_device(np.ascontiguousarray(vectors.T)) @ self.on_device().T).cpu().numpy().T
        elif self._is_quick(vectors[0].size):
            product = self._sparse_on_device().by_row(self._to_device(vectors)).cpu().numpy()
        else:
            product = self.values @ (vectors if self.device is None else vectors.astype(self.values.dtype))
        if self.left is not None:
            product = product - self.left @ (self.right @ vectors).astype(product.dtype)
        return product

    def rmatvec(self, probes: Array) -> Array:
        """Return probes @ self."""
        if self._on_torch:
            product = (self._to_device(probes) @ self.on_device()).cpu().numpy()
        elif self._is_quick(probes[:, 0].size if probes.ndim > 1 else 1):
            product = self._sparse_on_device().by_column(self._to_device(probes.T)).cpu().numpy().T
        else:
            product = probes @ self.values
        return product if self.left is None else product - (probes @ self.left) @ self.right

    def _sparse_on_device(self) -> _SparseOnDevice:
        """Later results of `less` share it."""
        if self._tensor is None:
            self._tensor = _SparseOnDevice(self.values, self.device)
        return self._tensor

    def tensor(self) -> Any:
        """Return all columns as a dense tensor on the device. Take a few rows first."""
        values = self.on_device() if self._on_torch else self._to_device(as_dense(self.values))
        if self.left is None or self.right is None:
            return values
        return values.addmm(self._to_device(self.left), self._to_device(self.right), alpha=-1)

    def dense(self, columns: Array | None = None) -> Array:
        """Return some columns as an array. For all columns, take a few rows first."""
        if columns is None:
            values = as_dense(self.values)
        else:
            values = (
                self.values[:, columns].toarray() if self.is_sparse else self.values.take(columns, axis=1)
            )
        if self.left is None or self.right is None:
            return values
        return values - self.left @ (self.right if columns is None else self.right[:, columns])

    def columns(self, chosen: Array) -> Array:
        """Return a new (columns, rows) array. Columns are slow to read, so some are kept."""
        if (len(self._read) + len(chosen)) * len(self) > _READ_CELLS:
            self._read.clear()
        if len(chosen) * len(self) > _READ_CELLS or not len(chosen):
            return np.ascontiguousarray(self.dense(chosen).T)
        if new := sorted(set(chosen.tolist()) - self._read.keys()):
            self._read.update(zip(new, np.ascontiguousarray(self.dense(np.array(new)).T), strict=True))
        return np.stack([self._read[j] for j in chosen.tolist()])

    def squares(self, weights: Array) -> Array:
        """Return each column's sum of squares, under one vector of weights or each of several."""
        sums = np.zeros((*weights.shape[:-1], self.shape[1]))
        weights = weights.astype(self.values.dtype)
        for rows in self.blocks():
            block = self.values[rows]
            sums += weights[..., rows] @ (block * block)
        if self.left is not None and self.right is not None:
            for row, weight in zip(np.atleast_2d(sums), np.atleast_2d(weights), strict=True):
                weighted = self.left.T * weight
                row += (self.right * (weighted @ self.left @ self.right - 2 * (weighted @ self.values))).sum(
                    axis=0
                )
        return np.maximum(sums, 0)

    def less(self, left: Array, right: Array) -> Matrix:
        """Return self - left @ right, sharing the values."""
        if self.left is not None and self.right is not None:
            left = np.hstack([self.left, left])
            right = np.vstack([self.right, right])
        shared = self.on_device() if self._on_torch else self._sparse_on_device() if self.is_sparse else None
        return replace(self, left=left, right=right, _tensor=shared)

    def subtract(self, left: Array, right: Array) -> None:
        """Subtract left @ right, in place."""
        if (copy := self._changing()) is not None:
            copy.addmm_(self._to_device(left), self._to_device(right), alpha=-1)
        if self.is_sparse:
            vars(self).update(vars(self.less(left.copy(), right.copy())), _tensor=None)
        else:
            for rows in self.blocks():
                self.values[rows] -= left[rows] @ right

    def scale(self, factors: Array) -> None:
        """Multiply each column by its factor, in place."""
        if (copy := self._changing()) is not None:
            copy.mul_(self._to_device(factors))
        if self.is_sparse:
            self.values.data *= factors[self.values.indices]
        else:
            self.values *= factors
        if self.right is not None:
            self.right = self.right * factors

    def row_lengths(self) -> Array:
        """Of the `values`, for a table that is not centred."""
        return np.sqrt(np.concatenate([(self.values[rows] ** 2).sum(axis=1) for rows in self.blocks()]))

    def scale_rows(self, factors: Array) -> None:
        """Multiply each row of the `values` by its factor, in place."""
        self._tensor = None
        if self.is_sparse:
            self.values.data *= np.repeat(factors, np.diff(self.values.indptr))
        else:
            self.values *= factors[:, None]

    def reorder(self, order: Array) -> None:
        """Permute the columns, in place."""
        self._tensor = None
        self._read = {}
        if self.is_sparse:
            self.values = self.values[:, order]
        else:
            for rows in self.blocks():
                self.values[rows] = np.take(self.values[rows], order, axis=1)
        if self.right is not None:
            self.right = self.right[:, order]

    def _changing(self) -> Any:
        """Forget what was read of the values. Return their copy on a GPU, which must be changed alike."""
        self._tensor = self._tensor if self._on_torch else None
        self._read = {}
        return None if self._tensor is None or self._tensor.is_cpu else self._tensor

    def _is_quick(self, n_vectors: int) -> bool:
        """Whether torch beats SciPy at a sparse product."""
        return self.device is not None and self.values.dtype == np.float32 and n_vectors > _FEW_VECTORS

    @property
    def _on_torch(self) -> bool:
        return self.device is not None and not self.is_sparse

    def on_device(self) -> Any:
        """The dense `values`, uploaded once. On a CPU the tensor shares their memory."""
        if self._tensor is None:
            self._tensor = self._to_device(self.values)
        return self._tensor

    def _to_device(self, values: Array) -> Any:
        import torch

        plain = values if min(values.strides, default=0) >= 0 and values.flags.writeable else values.copy()
        return torch.from_numpy(plain.astype(self.values.dtype, copy=False)).to(self.device)


class _SparseOnDevice:
    """Sparse values by row and by column.

    Each form is made, and sent to the device, when it is first used.
    """

    def __init__(self, values: Covariates, device: Any) -> None:
        self._values = values
        self._device = device

    @cached_property
    def by_row(self) -> Callable[[Any], Any]:
        return sparse_product(self._values, self._device)

    @cached_property
    def by_column(self) -> Callable[[Any], Any]:
        return sparse_product(self._values.T.tocsr(), self._device)


def sparse_product(X: Covariates, device: Any) -> Callable[[Any], Any]:
    """Return the function that multiplies sparse rows by a tensor.

    It is several times faster than SciPy's.
    """
    import torch

    parts = X.indices, X.indptr.astype(X.indices.dtype, copy=False), X.data
    columns, starts, entries = (
        torch.from_numpy(np.require(part, requirements="W")).to(device) for part in parts
    )
    return lambda vectors: torch.nn.functional.embedding_bag(
        columns,
        vectors.contiguous(),
        starts,
        mode="sum",
        per_sample_weights=entries,
        include_last_offset=True,
    )


def sparse_matvec(X: Covariates, vectors: Any) -> Any:
    """The same for one product, on the tensor's device."""
    return sparse_product(X, vectors.device)(vectors)


def blocks_of(X: Covariates, min_rows: int = 1) -> Iterator[slice]:
    """Cut a table into row blocks by what it stores."""
    n, p = X.shape
    if sparse.issparse(X):  # each block also costs a pass over p sums
        return row_blocks(n, X.nnz // max(n, 1), max(min_rows, 4 * n * p // max(X.nnz, 1)))
    return row_blocks(n, p, min_rows)


def as_rows(X: Any) -> Covariates:
    """Turn any SciPy sparse form into a CSR array with each entry once, leaving the original as it is."""
    if not sparse.issparse(X):
        return X
    rows = sparse.csr_array(X)
    rows = rows if rows.dtype.kind == "f" else rows.astype(np.float64)
    if not rows.has_canonical_format:
        rows = rows.copy()
        rows.sum_duplicates()
    return rows


def compact(X: Covariates) -> Covariates:
    """Store a table of nearly all zeros as sparse, which is then faster."""
    if sparse.issparse(X):
        return X
    sample = X[:: max(len(X) // 256, 1)]
    filled, cells = total([np.count_nonzero(sample), sample.size])
    return as_rows(sparse.csr_array(X.astype(float, copy=False))) if filled < _SPARSE * cells else X


def as_dense(part: Covariates) -> Array:
    """For a few rows or a few columns."""
    return part.toarray() if sparse.issparse(part) else part


def beside(parts: list[Covariates], order: Array | None = None) -> Covariates:
    """Join tables side by side, with their columns in some `order`. The result is sparse if any part is.

    Sparse rows are joined a few at a time, since SciPy's `hstack` would hold several further copies
    meanwhile.
    """
    if not any(map(sparse.issparse, parts)):
        return np.hstack(parts) if order is None else np.hstack(parts)[:, order]
    parts = [sparse.csr_array(part) if sparse.issparse(part) else part for part in parts]
    n_rows = parts[0].shape[0]
    n_entries = sum(int(part.nnz if sparse.issparse(part) else np.count_nonzero(part)) for part in parts)

    def joined(rows: slice) -> Covariates:
        block = sparse.hstack([sparse.csr_array(part[rows]) for part in parts], format="csr")
        return block if order is None else block[:, order].sorted_indices()

    blocks = map(joined, row_blocks(n_rows, n_entries // max(n_rows, 1)))
    shape = n_rows, sum(part.shape[1] for part in parts)
    return stacked_rows(blocks, shape, n_entries, np.result_type(*(part.dtype for part in parts)))


def stacked_rows(
    blocks: Iterable[Covariates], shape: tuple[int, int], n_entries: int, dtype: Any
) -> Covariates:
    """Put sparse blocks of rows below each other, holding only one of them at a time."""
    index_type = np.int32 if n_entries < 2**31 else np.int64
    entries = np.empty(n_entries, dtype=dtype)
    columns = np.empty(n_entries, dtype=index_type)
    starts = np.zeros(shape[0] + 1, dtype=index_type)
    row = 0
    for block in blocks:
        first = starts[row]
        starts[row + 1 : row + 1 + block.shape[0]] = first + block.indptr[1:]
        entries[first : first + block.nnz] = block.data
        columns[first : first + block.nnz] = block.indices
        row += block.shape[0]
    return sparse.csr_array((entries, columns, starts), shape=shape)


def dense_columns(X: Covariates, columns: Array) -> Array:
    """Return some columns as an array, without a sparse copy of them all meanwhile."""
    if not sparse.issparse(X):
        return X[:, columns]
    values = np.empty((X.shape[0], len(columns)), dtype=X.dtype)
    for rows in blocks_of(X):
        values[rows] = X[rows][:, columns].toarray()
    return values


def sum_by_column(X: Covariates) -> Array:
    """Return this worker's sums in float64. SciPy would add a float32 table's in float32."""
    if not sparse.issparse(X):
        return X.sum(axis=0, dtype=np.float64)
    sums = np.zeros(X.shape[1])
    for entries in row_blocks(X.nnz, 1):
        sums += np.bincount(X.indices[entries], X.data[entries], X.shape[1])
    return sums


def column_sums(X: Covariates, function: Entrywise, weights: Array | None = None) -> Array:
    """Return the sums over all workers' rows of `function` of each entry, for each row of `weights`."""
    weights = np.ones((1, X.shape[0])) if weights is None else weights
    sums = np.zeros((len(weights), X.shape[1]))
    for rows in blocks_of(X, min_rows=16):
        sums += Matrix.of(X[rows], function, dtype=np.float64).rmatvec(weights[:, rows])
    return total(sums)


def first_row(X: Covariates) -> Array:
    """Measuring from a real row keeps the digits of columns such as timestamps."""
    return workers().gather(as_dense(X[:1])[0].astype(np.float64))[0]


def column_moments(X: Covariates) -> tuple[Array, Array]:
    """Return column means and reciprocal standard deviations (zero for a constant column)."""
    n = row_count(X)
    origin = first_row(X)
    sums = np.zeros((2, X.shape[1]))
    for rows in blocks_of(X):
        block = Matrix.of(X[rows], lambda x, j: x - origin[j], dtype=np.float64)
        ones = np.ones(len(block))
        with np.errstate(over="ignore", invalid="ignore"):
            sums += block.rmatvec(ones), block.squares(ones)
    shift, square = total(sums) / n
    if not np.isfinite(square).all():
        raise ValueError(
            f"Covariate {np.isfinite(square).argmin()} has values beyond 1e150. Rescale or correct it."
        )
    scale = np.sqrt(np.maximum(square - shift**2, 0))
    scale[scale <= 1e-14 * np.abs(origin)] = 0
    return origin + shift, reciprocal(scale)


def column_range(X: Covariates) -> tuple[Array, Array]:
    ranges = workers().gather([as_dense(end).ravel() for end in (X.min(axis=0), X.max(axis=0))])
    return np.min([r[0] for r in ranges], axis=0), np.max([r[1] for r in ranges], axis=0)


def nonzero_counts(X: Covariates) -> Array:
    if sparse.issparse(X):
        return total(np.bincount(X.indices[X.data != 0], minlength=X.shape[1]))
    return total(sum((X[rows] != 0).sum(axis=0, dtype=np.int32) for rows in blocks_of(X)))


def independent_columns(X: Array) -> Array:
    """Return the positions of the columns that are no linear function of a constant and the earlier ones."""
    Z = standardise(X, *column_moments(X), dtype=np.float64).values
    left = total(Z.T @ Z) / row_count(Z)
    kept = []
    for j in range(len(left)):
        if left[j, j] > _COLLINEAR:
            kept.append(j)
            left -= np.outer(left[j], left[j] / left[j, j])
    return np.array(kept, dtype=np.int64)


def standardise(X: Covariates, center: Array, inverse_scale: Array, **options: Any) -> Matrix:
    return Matrix.of(X, lambda x, j: (x - center[j]) * inverse_scale[j], **options)


def reciprocal(values: Array) -> Array:
    return np.divide(1, values, out=np.zeros_like(values), where=values > 0)
