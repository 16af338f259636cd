"""How far a fitted model follows a new row beyond the rows that it has seen.

A slope on a count was fitted within that count's range, and often rests on a few rows. A document that is a
hundred times as long as any other, or a typing error, would multiply it out of all proportion.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from fiddle_econml._factors.projection import Projection
from fiddle_econml._fastnn.random_effects.bases import LONG_TAIL
from fiddle_econml._stored import stored
from fiddle_econml._utils.matrix import Covariates, column_range, column_sums
from fiddle_econml._utils.shards import Array, row_count, workers

_SAMPLE_ROWS = 200  # that show which columns are counts
_SKEWED = 2.0  # the ratio of a column's reach above its mean to that below it


@stored
@dataclass
class Limits:
    lowest: Array  # (covariates,); infinite for a column that is followed without limit
    highest: Array
    least_output: Array  # (outputs,): the range of the fitted rows' predictions
    most_output: Array

    @classmethod
    def of(cls, column_limits: tuple[Array, Array], fitted: Array) -> Limits:
        """`fitted` holds the model's (rows, arms, outputs) predictions, in the response's units."""
        ends = np.array(workers().gather([fitted.min(axis=(0, 1)), fitted.max(axis=(0, 1))]))
        return cls(*column_limits, ends[:, 0].min(axis=0), ends[:, 1].max(axis=0))

    def bounded(self, X: Covariates) -> tuple[Covariates, Array]:
        """Return a copy of `X` with each column within its limits, and a mask of the rows that were not."""
        if not sparse.issparse(X):
            return np.clip(X, self.lowest, self.highest), ((self.lowest > X) | (self.highest < X)).any(axis=1)
        entries = np.clip(X.data, self.lowest[X.indices], self.highest[X.indices])
        changed = sparse.csr_array((entries != X.data, X.indices, X.indptr), shape=X.shape)
        return sparse.csr_array((entries, X.indices, X.indptr), shape=X.shape), changed.sum(axis=1) > 0

    def held(self, predictions: Array, is_beyond: Array) -> Array:
        """Keep the predictions of those rows within the fitted ones. Many columns may be at their limits."""
        within = np.clip(predictions, self.least_output, self.most_output)
        return np.where(is_beyond[:, None, None], within, predictions)


def column_limits(X: Covariates, projection: Projection) -> tuple[Array, Array]:
    """Return the lowest and the highest value at which each column is read.

    A column with a long tail stops at its fitted range. Any other count, which may be a year, goes on for
    that range once more. Other columns have no limits.
    """
    lowest, highest = (end.astype(float) for end in column_range(X))
    position = np.argsort(projection.order)[: X.shape[1]]
    above = highest - projection.center[position]
    below = projection.center[position] - lowest
    is_far = np.maximum(above, below) * projection.inverse_scale[position] > LONG_TAIL
    has_long_tail = is_far | ((lowest >= 0) & (above > _SKEWED * below))

    sample = X[:: max(row_count(X) // _SAMPLE_ROWS, 1)]
    is_count = (lowest >= 0) & (column_sums(sample, lambda x, j: x != np.rint(x))[0] == 0)
    margin = np.select([has_long_tail, is_count], [0.0, highest - lowest], np.inf)
    return lowest - margin, highest + margin
