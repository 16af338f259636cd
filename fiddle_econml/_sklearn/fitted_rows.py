"""How a scikit-learn estimator passes the second correction on to a doubly robust learner.

That correction, like the allowance for poor overlap, exists only for the fitted rows. It moves each arm's
AIPW mean, and it makes single predictions noisy. But EconML sees nothing except `predict`, which it calls for
every fitted row in every arm. So the estimator knows those rows again, by a digest of their covariates, and
adds

    shift[a] * (the fraction of the rows with these covariates that did not receive arm a)

to their prediction in arm a. The shifts are the constants that give AIPW the same moves. A row's prediction
in the arm that it received stays as it is, unless it has a twin in another arm. So do all those of new rows.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from fiddle_econml._aipw.predictions import NuisancePredictions
from fiddle_econml._stored import stored
from fiddle_econml._utils.arithmetic import ratio_or_zero
from fiddle_econml._utils.matrix import Covariates, blocks_of
from fiddle_econml._utils.shards import Array, membership, weighted_mean

_LEAST_RESPONSE = 0.1  # of that without twins; below it, twins in other arms have left nothing to correct


@stored
@dataclass
class CounterfactualShift:
    digests: Array  # (distinct rows,), sorted
    in_other_arms: Array  # (distinct rows, arms): the fractions
    shift: Array  # (arms,)

    @classmethod
    def of(cls, X: Covariates, corrected: NuisancePredictions, plain: Array) -> CounterfactualShift:
        """Find the shifts that give the (rows, arms) `plain` predictions the `corrected` ones' AIPW means."""
        rows = corrected.rows
        is_other = 1 - corrected.exposure
        digests, position, counts = np.unique(row_digests(X), return_inverse=True, return_counts=True)
        in_other_arms = membership(position) @ is_other / counts[:, None]

        def arm_means(outcomes: Array) -> Array:
            return replace(corrected, outcomes=outcomes).scores().means().values

        # Each arm's mean is linear in that arm's predictions.
        before = arm_means(plain)
        moves = arm_means(corrected.outcomes) - before
        response = arm_means(plain + in_other_arms[position]) - before
        responds = response > _LEAST_RESPONSE * weighted_mean(is_other, rows.weight)
        return cls(digests, in_other_arms.astype(np.float32), ratio_or_zero(moves, responds * response))

    def at(self, X: Covariates) -> Array:
        """Return what to add to the (rows, arms) predictions for `X`."""
        digests = row_digests(X)
        position = np.searchsorted(self.digests, digests).clip(max=len(self.digests) - 1)
        was_fitted = self.digests[position] == digests
        return was_fitted[:, None] * self.in_other_arms[position] * self.shift


def row_digests(X: Covariates) -> Array:
    """Return a 64-bit digest of each row, which is the same whether the table is dense or sparse.

    It is the sum of a hash of each entry that is not zero, together with its column. Entries count by their
    value in float32, so a table may come back in either precision.
    """
    digests = np.zeros(X.shape[0], dtype=np.uint64)
    for rows in blocks_of(X):
        with np.errstate(over="ignore"):
            entries = sparse.coo_array(X[rows].astype(np.float32))
        entries.eliminate_zeros()
        keys = entries.col.astype(np.uint64) << np.uint64(32) | entries.data.view(np.uint32)
        np.add.at(digests[rows], entries.row, pd.util.hash_array(keys))
    return digests
