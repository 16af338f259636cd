"""A linear model's own columns: its terms at the fitted rows, made in blocks if too many to keep."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from fiddle_econml._base.matrix import Matrix
from fiddle_econml._base.shards import Array, row_blocks
from fiddle_econml._fastnn.design import ALL_ARMS, Design, Term

_KEPT_CELLS = 2**25


class Columns:
    """A (rows, columns) matrix of `terms` and then `extra` columns, each as it is in the row's own arm.

    An extra column is multiplied by its factor in each arm, from the (extra, arms) array `by_arm`.
    """

    def __init__(
        self, design: Design, terms: Sequence[Term], extra: Array | None = None, by_arm: Array | None = None
    ) -> None:
        self._design, self._terms = design, terms
        self._extra = np.empty((len(design), 0), np.float32) if extra is None else extra.astype(np.float32)
        self._by_arm = np.vstack([arm_factors(terms, design.n_arms), *([] if by_arm is None else by_arm)])
        self.shape, self.device = (len(design), len(self._by_arm)), design.idiosyncratic.device
        self._kept: Matrix | None = None
        if len(design) * self.shape[1] <= _KEPT_CELLS:
            self._kept = self.take(slice(None))

    def take(self, rows: slice) -> Matrix:
        if self._kept is not None:
            return self._kept.take(rows)
        design, n_terms = self._design.take(rows), len(self._terms)
        values = design.evaluate(self._terms)
        if self._extra.shape[1]:
            factors = self._by_arm[n_terms:].astype(np.float32) @ design.arms.T
            values = np.vstack([values, self._extra[rows].T * factors])
        return Matrix(values.T, self.device)

    def blocks(self) -> Iterator[tuple[slice, Matrix]]:
        for rows in row_blocks(*self.shape, min_rows=4096):
            yield rows, self.take(rows)

    def times(self, coefficients: Array) -> Array:
        if self._kept is not None:
            return self._kept.times(coefficients)
        return np.concatenate([block.times(coefficients) for _, block in self.blocks()])

    def against(self, probes: Array) -> Array:
        """Map (probes, rows) to this worker's (probes, columns) sums."""
        if self._kept is not None:
            return self._kept.against(probes)
        return np.sum([block.against(probes[:, rows]) for rows, block in self.blocks()], axis=0, dtype=float)

    def times_in_arms(self, coefficients: Array) -> Array:
        """Return the (rows, arms) prediction of one vector of coefficients, had each row been in each arm."""
        by_arm = (coefficients[:, None] * self._by_arm).astype(np.float32)
        return np.vstack([block.T @ by_arm for _, block in self._unmasked()], dtype=float)

    def against_in_arms(self, probes: Array) -> Array:
        """The transpose of that: map (rows, arms, probes) to this worker's (columns, probes) sums."""
        sums = sum(np.tensordot(block, probes[rows], 1).astype(float) for rows, block in self._unmasked())
        return np.einsum("jak,ja->jk", sums, self._by_arm)

    def _unmasked(self) -> Iterator[tuple[slice, Array]]:
        for rows in row_blocks(*self.shape, min_rows=4096):
            yield (
                rows,
                np.vstack(
                    [self._design.take(rows).evaluate(self._terms, in_own_arm=False), self._extra[rows].T]
                ),
            )


def arm_factors(terms: Sequence[Term], n_arms: int) -> Array:
    """Return a (terms, arms) array that is one where a term acts."""
    arm = np.array([term.arm for term in terms])[:, None]
    return ((arm == ALL_ARMS) | (arm == np.arange(n_arms))).astype(float)
