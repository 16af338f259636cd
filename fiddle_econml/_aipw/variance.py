"""The variance of a sum of influences, with weights and clusters."""

from __future__ import annotations

import numpy as np

from fiddle_econml._base.shards import Array, cluster_sums, totals
from fiddle_econml._data.rows import Rows

_NEAR_NORMAL = 100  # degrees of freedom of independent rows; beyond, Student's t is within 1% of the normal


def sandwich(influence: Array, rows: Rows, n_parameters: int = 1) -> tuple[Array, float]:
    """Return the covariance of a sum of influences (HC1, or CR1) and its degrees of freedom."""
    if rows.clusters is None:
        n, products = totals(np.count_nonzero(rows.weight), influence.T @ influence)
        dof = np.inf if rows.dof_share is None else max((n - 1) * rows.dof_share, 1)
        return products * rows.inflation * n / max(n - n_parameters, 1), dof if dof < _NEAR_NORMAL else np.inf
    both = cluster_sums(np.column_stack([rows.weight > 0, influence]), rows.clusters)
    n, count, sums = both[:, 0].sum(), int(np.count_nonzero(both[:, 0])), both[:, 1:]
    scale = count / max(count - 1, 1) * (n - 1) / max(n - n_parameters, 1)
    scale /= (1 - rows.spent) ** 4  # how older fits allowed for leverage; new ones spend nothing
    dof = (count - 1) * (rows.dof_share or 1 - rows.spent)
    return sums.T @ sums * rows.inflation * scale, max(dof, min(count - 1, 1))


def count_clusters(weight: Array, clusters: Array) -> int:
    return int(np.count_nonzero(cluster_sums(weight[:, None], clusters)))
