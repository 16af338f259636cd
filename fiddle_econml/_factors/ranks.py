"""Rank copies of the columns whose scale is set by a few extreme values.

One typing error, a code such as -9999 or a long tail squeezes a standardised column's other values
together, and a confounder then goes unseen. Such a column is kept as it is, since the outcome may
well be linear in it, and its normal scores are offered beside it. If most columns are skewed, as
raw counts are, the factors are unlikely to act linearly on their scale, and all get such copies.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.special import ndtri

from fiddle_econml import _tuned as tuned
from fiddle_econml._stored import stored
from fiddle_econml._utils.matrix import Covariates, as_dense, column_range
from fiddle_econml._utils.shards import Array, row_blocks, row_count, workers

# Limits on time and on the size of a stored model.
_PROBE_ROWS = 128
_KNOT_ROWS = 4096
_KNOTS = 200


@stored
@dataclass
class Ranks:
    columns: Array
    knots: Array  # (columns, knots): quantiles
    scores: Array  # the normal score of each

    @classmethod
    def none(cls) -> Ranks:
        return cls(np.empty(0, dtype=np.int64), np.empty((0, 0)), np.empty((0, 0)))

    @classmethod
    def fit(cls, X: Array, center: Array, inverse_scale: Array, for_factors: bool) -> Ranks:
        columns = _extreme_columns(X, center, inverse_scale, for_factors)
        if not len(columns):
            return cls.none()
        some_rows = _sampled(X, _KNOT_ROWS)
        knots = []
        scores = []
        for block in row_blocks(len(columns), _KNOT_ROWS):
            sample = np.vstack(workers().gather(as_dense(some_rows[:, columns[block]]))).astype(float)
            n = len(sample)
            positions = np.linspace(0, n - 1, min(_KNOTS, n)).round().astype(int)
            for values in np.sort(sample.T, axis=1):
                knots.append(values[positions])
                ranks = [np.searchsorted(values, knots[-1], side) for side in ("left", "right")]
                scores.append(ndtri((ranks[0] + ranks[1]) / (2 * n)))
        return cls(columns, np.array(knots), np.array(scores, dtype=np.float32))

    def of(self, X: Covariates, out: Array | None = None) -> Array:
        """Return the (rows, columns) normal scores."""
        out = np.empty((X.shape[0], len(self.columns)), dtype=np.float32) if out is None else out
        for block in row_blocks(len(self.columns), X.shape[0], min_rows=8):
            parts = zip(
                as_dense(X[:, self.columns[block]]).T, self.knots[block], self.scores[block], strict=True
            )
            out[:, block] = np.transpose([np.interp(*part) for part in parts])
        return out

    def appended(self, X: Covariates) -> tuple[Covariates, Array]:
        """Return `X` with the normal scores beside it, and what was taken off each column to keep zeros."""
        if not len(self.columns):
            return X, np.zeros(X.shape[1])
        if not sparse.issparse(X):
            return np.hstack([X, self.of(X)]), np.zeros(X.shape[1] + len(self.columns))
        copies = X[:, self.columns].tocsc().astype(float)
        at_zero = self.of(np.zeros((1, X.shape[1])))[0]
        for k, (knots, scores) in enumerate(zip(self.knots, self.scores, strict=True)):
            entries = copies.data[copies.indptr[k] : copies.indptr[k + 1]]
            entries[:] = np.interp(entries, knots, scores) - at_zero[k]
        return sparse.hstack([X, copies], format="csr"), np.append(np.zeros(X.shape[1]), at_zero)


def _sampled(X: Array, n_rows: int) -> Array:
    return X[:: max(row_count(X) // n_rows, 1)]


def _deciles(X: Array, center: Array, inverse_scale: Array) -> Array:
    """Return the (columns, 9) standardised deciles of a small sample."""
    parts = workers().gather(_sampled(X, _PROBE_ROWS))
    out = np.empty((X.shape[1], 9))
    size = sum(part.shape[0] for part in parts)
    for block in row_blocks(X.shape[1], size):
        sample = np.vstack([as_dense(part[:, block]) for part in parts])
        probe = (sample - center[block]) * inverse_scale[block]
        out[block] = np.sort(probe.T, axis=1)[:, np.arange(1, 10) * size // 10]
    return out


def _extreme_columns(X: Array, center: Array, inverse_scale: Array, for_factors: bool) -> Array:
    """Return the columns that get a rank copy.

    Only a table that is used `for_factors` gets them for skewness.
    """
    deciles = _deciles(X, center, inverse_scale)
    gaps = np.diff(deciles, axis=1)
    n_gaps = np.count_nonzero(gaps, axis=1)  # ties are no gap
    ordered_gaps = np.sort(np.where(gaps > 0, gaps, np.inf), axis=1)
    median_gap = ordered_gaps[np.arange(len(gaps)), np.maximum(n_gaps - 1, 0) // 2]
    is_squeezed = median_gap * tuned.SQUEEZED < 1

    low, high = column_range(X)
    farthest = np.maximum(high - center, center - low) * inverse_scale
    has_outlier = (farthest > tuned.OUTLIER_Z) & (farthest**2 > tuned.OUTLIER_VARIANCE * row_count(X))
    gets_copy = (n_gaps > 0) & (has_outlier | is_squeezed)

    bottom, middle, top = deciles[:, ::4].T
    is_graded = n_gaps >= 3
    is_skewed = is_graded & (np.abs(top + bottom - 2 * middle) > tuned.SKEWED * (top - bottom))
    if for_factors and is_skewed.mean() > 0.5:
        gets_copy |= is_graded
    return np.flatnonzero(gets_copy)
