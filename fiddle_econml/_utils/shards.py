"""Reductions over rows, whether the rows are in one process or spread over several.

Fitting code passes every sum over rows through `total`. In an ordinary fit that is the identity.
Inside `spread_over`, each worker runs the same code on its own rows, `total` adds across workers,
and so all of them take the same decisions and end with the same model.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
_T = TypeVar("_T")

_BLOCK_CELLS = 2**19
_SAMPLE_ROWS = 20_000  # from which quantiles are taken


class Workers:
    """The processes that share a table. This base class is a single process."""

    rank = 0
    size = 1

    def total(self, values: Array) -> Array:
        return values

    def gather(self, item: _T) -> list[_T]:
        return [item]

    def average_gradient(self, gradient: Any) -> None:
        """Replace a torch tensor by its mean over workers, without leaving its device."""


_ALONE = Workers()
_current: ContextVar[Workers] = ContextVar("workers", default=_ALONE)


def workers() -> Workers:
    return _current.get()


@contextmanager
def spread_over(group: Workers) -> Iterator[None]:
    token = _current.set(group)
    try:
        yield
    finally:
        _current.reset(token)


def alone() -> AbstractContextManager[None]:
    """Work on rows that every worker holds in full, without any exchange."""
    return spread_over(_ALONE)


def agreed(value: _T) -> _T:
    """Return the first worker's `value`.

    Unlike processors round differently. So whatever is computed locally, and then decides a branch, a choice
    or a sign, must come through here.
    """
    group = workers()
    return value if group.size == 1 else group.gather(None if group.rank else value)[0]  # type: ignore[return-value]


def total(values: Any) -> Any:
    """Add a number or an array across workers, in float64."""
    return workers().total(np.asarray(values, dtype=np.float64))[()]


def totals(*parts: Any) -> list[Any]:
    """The same for several, in one exchange."""
    arrays = [np.asarray(part, dtype=np.float64) for part in parts]
    if workers().size == 1:
        return [array[()] for array in arrays]
    sums = np.split(
        total(np.concatenate([a.ravel() for a in arrays])), np.cumsum([a.size for a in arrays])[:-1]
    )
    return [part.reshape(array.shape)[()] for part, array in zip(sums, arrays, strict=True)]


def row_count(rows: Any) -> int:
    """Count the rows of all workers."""
    return int(total(rows.shape[0] if hasattr(rows, "shape") else len(rows)))


def code_count(codes: Array) -> int:
    """Count the arms or clusters that are coded 0, 1, ... across workers."""
    return int(max(workers().gather(codes.max(initial=0)))) + 1


def weighted_mean(values: Array, weight: Array) -> Any:
    sums, size = totals(weight @ values, weight.sum())
    return sums / size


def sample_of(values: Array) -> Array:
    """Return the rows of all workers, or from a long table an even sample of them."""
    stride = max(row_count(values) // _SAMPLE_ROWS, 1)
    return np.concatenate(workers().gather(values[::stride]))


def quantiles(values: Array, levels: Any) -> Array:
    return np.quantile(sample_of(values), levels)


def row_blocks(n_rows: int, n_columns: int, min_rows: int = 1) -> Iterator[slice]:
    """Cut a table into row blocks small enough that temporaries stay in cache."""
    step = max(min_rows, _BLOCK_CELLS // max(n_columns, 1))
    for start in range(0, n_rows, step):
        yield slice(start, min(start + step, n_rows))


def membership(codes: Array) -> Any:
    """Return the sparse (levels, rows) indicators of levels that are coded 0, 1, ... across workers."""
    from scipy.sparse import csr_array

    n = len(codes)
    return csr_array((np.ones(n), (codes, np.arange(n))), shape=(code_count(codes), n))


def cluster_sums(values: Array, clusters: Array) -> Array:
    """Sum the rows of a 2-D array within clusters."""
    return total(membership(clusters) @ values)


def unit_sums(values: Array, clusters: Array | None) -> Array:
    """Return this worker's part of the independent units' sums: its rows, or some of the clusters."""
    return values if clusters is None else cluster_sums(values, clusters)[workers().rank :: workers().size]


def sum_of_unit_products(values: Array, others: list[Array], clusters: Array | None) -> Array:
    """Multiply each unit's (columns,) sums of `values` by its sums of each of `others`, and add them up."""
    first, rest = values, others
    if clusters is not None:
        first, *rest = np.split(cluster_sums(np.hstack([values, *others]), clusters), 1 + len(others), axis=1)
    return total([np.einsum("ij,ij->j", first, part, dtype=float) for part in rest])


def z_of_sum(terms: Array, clusters: Array | None) -> float:
    """Return the sum of the (rows,) `terms` over its sandwich standard error, or zero if all are zero."""
    column = terms[:, None]
    variance = sum_of_unit_products(column, [column], clusters)[0, 0]
    return float(total(terms.sum()) / np.sqrt(variance)) if variance > 0 else 0.0


def random_signs(n_rows: int, clusters: Array | None, draws: int, rng: np.random.Generator) -> Array:
    """Return (draws, rows) signs that are the same within a cluster. All workers pass the same `rng`."""
    if clusters is None:
        return (
            2 * rng.spawn(workers().size)[workers().rank].integers(2, size=(draws, n_rows), dtype=np.int8) - 1
        )
    return 2 * rng.integers(2, size=(draws, code_count(clusters)), dtype=np.int8)[:, clusters] - 1
