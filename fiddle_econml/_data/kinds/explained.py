"""Take out of the residuals what a test must not count as evidence for a block."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from fiddle_econml._data.kinds.blocks import IndicatorBlock, Occurrences
from fiddle_econml._utils.matrix import Covariates, reciprocal
from fiddle_econml._utils.shards import Array, total, totals, workers

_RIDGE_STEPS = 20  # of conjugate gradients, which need only come near the fit
_RIDGE_TOLERANCE = 1e-6
_HASH_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)


def less_level_means(block: Covariates, residuals: Array) -> Array:
    """Take each level's mean out of the residuals, so that a finer block is tested for what it adds."""
    used = residuals != 0
    sums, sizes = totals(block.T @ residuals, block.T @ used.astype(float))
    return used * (residuals - block @ (sums / (sizes + 1)))


def less_ridge_fit(block: Covariates, residuals: Array) -> Array:
    """The same for indicators B that overlap, such as labels. Their effects solve (B'B + I) b = B'r."""
    return np.column_stack([_ridge_residual(block, residual) for residual in residuals.T])


def _ridge_residual(block: Covariates, residual: Array) -> Array:
    used = (residual != 0).astype(float)
    shape = (block.shape[1], block.shape[1])
    gram = LinearOperator(shape, lambda b: total(block.T @ (used * (block @ b))) + b, dtype=float)
    scores, sizes = totals(block.T @ residual, block.T @ used)
    inverse_diagonal = sparse.diags_array(1 / (sizes + 1))
    effects, _ = cg(gram, scores, rtol=_RIDGE_TOLERANCE, maxiter=_RIDGE_STEPS, M=inverse_diagonal)
    return used * (residual - block @ effects)


def repeats_as_one(blocks: Iterable[Covariates], residuals: Array) -> Array | None:
    """Let m rows that have the same level in all the `blocks` count as one row.

    One of them gets the residual sum(r) / sqrt(m), and the others get zero, which the tests skip. Return None
    if no two rows agree in all the blocks.
    """
    n_rows = len(residuals)
    keys = np.zeros(n_rows, dtype=np.uint64)
    for block in blocks:
        levels = block @ np.arange(1.0, block.shape[1] + 1)
        keys = (keys + levels.astype(np.uint64)) * _HASH_MULTIPLIER
    found = Occurrences(n_rows, np.arange(n_rows), keys.view(np.int64), one_per_row=False)
    repeated = IndicatorBlock.fit("combination", found, limit=None)
    if repeated is None:
        return None

    members = sparse.csc_array(repeated.encode(found))
    sums, sizes = totals(members.T @ residuals, members.T @ (residuals != 0).astype(float))
    # Each combination is carried by its first row, on the first worker that has any.
    first_worker = np.argmax(workers().gather(np.diff(members.indptr) > 0), axis=0)
    is_own = first_worker == workers().rank
    first_rows = members.indices[members.indptr[:-1][is_own]]

    merged = residuals.copy()
    merged[members.indices] = 0
    merged[first_rows] = (sums * reciprocal(np.sqrt(sizes)))[is_own]
    return merged
