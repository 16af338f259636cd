"""The fixed effects' design matrix X: a model's terms at the fitted rows."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from fiddle_econml._fastnn.design import ALL_ARMS, Design, Term
from fiddle_econml._utils.matrix import Matrix
from fiddle_econml._utils.shards import Array, row_blocks

_CACHED_CELLS = 2**25  # a limit on memory; a larger matrix is made anew, block by block, for each product
_BLOCK_ROWS = 4096


class FixedEffects:
    """A (rows, columns) matrix of `terms` and then `extra` columns, each as it is in the arm received.

    In arm a, extra column j is multiplied by `extra_by_arm[j, a]`.
    """

    def __init__(
        self,
        design: Design,
        terms: Sequence[Term],
        extra: Array | None = None,
        extra_by_arm: Array | None = None,
    ) -> None:
        self._design = design
        self._terms = terms
        self._extra = np.empty((len(design), 0), np.float32) if extra is None else extra.astype(np.float32)
        self._by_arm = arm_factors(terms, design.n_arms)  # (columns, arms)
        if extra_by_arm is not None:
            self._by_arm = np.vstack([self._by_arm, extra_by_arm])
        self.shape = len(design), len(self._by_arm)
        self.device = design.idiosyncratic.device
        self._cached: Matrix | None = None
        if len(design) * self.shape[1] <= _CACHED_CELLS:
            self._cached = self.take(slice(None))

    def take(self, rows: slice) -> Matrix:
        if self._cached is not None:
            return self._cached.take(rows)
        design = self._design.take(rows)
        values = design.evaluate(self._terms)
        if self._extra.shape[1]:
            factors = self._by_arm[len(self._terms) :].astype(np.float32) @ design.arms.T
            values = np.vstack([values, self._extra[rows].T * factors])
        return Matrix(values.T, self.device)

    def blocks(self) -> Iterator[tuple[slice, Matrix]]:
        for rows in row_blocks(*self.shape, min_rows=_BLOCK_ROWS):
            yield rows, self.take(rows)

    def matvec(self, coefficients: Array) -> Array:
        """Return X beta."""
        if self._cached is not None:
            return self._cached.matvec(coefficients)
        return np.concatenate([block.matvec(coefficients) for _, block in self.blocks()])

    def rmatvec(self, vectors: Array) -> Array:
        """Return (vectors, rows) times X, as (vectors, columns), for this worker."""
        if self._cached is not None:
            return self._cached.rmatvec(vectors)
        return np.sum([block.rmatvec(vectors[:, rows]) for rows, block in self.blocks()], axis=0, dtype=float)

    def matvec_in_arms(self, coefficients: Array) -> Array:
        """Return the (rows, arms) prediction of one vector of coefficients, had each row been in each arm."""
        by_arm = (coefficients[:, None] * self._by_arm).astype(np.float32)
        return np.vstack([block.T @ by_arm for _, block in self._blocks_without_arms()], dtype=float)

    def rmatvec_in_arms(self, vectors: Array) -> Array:
        """The transpose of that: map (rows, arms, vectors) to this worker's (columns, vectors) sums."""
        blocks = self._blocks_without_arms()
        sums = sum(np.tensordot(block, vectors[rows], 1).astype(float) for rows, block in blocks)
        return np.einsum("jak,ja->jk", sums, self._by_arm)

    def _blocks_without_arms(self) -> Iterator[tuple[slice, Array]]:
        """Yield (columns, rows) values before any arm's factor is applied."""
        for rows in row_blocks(*self.shape, min_rows=_BLOCK_ROWS):
            terms = self._design.take(rows).evaluate(self._terms, in_received_arm=False)
            yield rows, np.vstack([terms, self._extra[rows].T])


def arm_factors(terms: Sequence[Term], n_arms: int) -> Array:
    """Return a (terms, arms) array that is one where a term acts."""
    arm = np.array([term.arm for term in terms])[:, None]
    return ((arm == ALL_ARMS) | (arm == np.arange(n_arms))).astype(float)
