"""Where whole clusters are treated, a level that only one cluster has would give its treatment away.

Such a level can be no confounder that anything could adjust for. The cluster-robust interval allows for it.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from fiddle_econml._utils.shards import Array, cluster_sums, workers

_ROUNDING = 1e-10  # of the treatment's sum of squares
_LEAST_SIZE = 1.2  # of the clusters, on average; smaller ones are as good as single rows


def are_treated_whole(treatment: Array, used: Array, clusters: Array) -> bool:
    """Whether the `used` rows of each cluster all have the same (rows, columns) `treatment`."""
    values = np.where(used[:, None], treatment - np.concatenate(workers().gather(treatment[:1]))[0], 0)
    by_cluster = cluster_sums(np.column_stack([used, values, np.square(values)]).astype(float), clusters)
    by_cluster = by_cluster[by_cluster[:, 0] > 0]
    sizes = by_cluster[:, :1]
    sums, squares = np.split(by_cluster[:, 1:], 2, axis=1)
    within = (squares - np.square(sums) / sizes).sum(axis=0)
    return bool(sizes.mean() >= _LEAST_SIZE and (within <= _ROUNDING * squares.sum(axis=0)).all())


def levels_of_one_cluster(codes: Array, labels: list[str], clusters: Array) -> set[str]:
    """Return the `labels` whose rows all lie in one cluster. A code of -1 is a missing value."""
    present = codes >= 0
    ranges = pd.Series(clusters[present]).groupby(codes[present]).agg(["min", "max"])
    ranges.index = pd.Index(np.array(labels, dtype=object)[ranges.index])
    ranges = pd.concat(workers().gather(ranges)).groupby(level=0).agg({"min": "min", "max": "max"})
    return set(ranges.index[ranges["min"] == ranges["max"]])
