"""The variance of a sum of influences, with weights and clusters."""

from __future__ import annotations

import numpy as np

from fiddle_econml._data.rows import Rows
from fiddle_econml._utils.shards import Array, cluster_sums, totals

_NEAR_NORMAL = 100  # degrees of freedom of independent rows; beyond, Student's t is within 1% of the normal


def sandwich(influence: Array, rows: Rows, n_parameters: int = 1) -> tuple[Array, float]:
    """Return the covariance of a sum of (rows, estimates) influences, and its degrees of freedom.

    For n independent rows it is HC1, and for G clusters it is CR1 (Cameron and Miller 2015):

        n / (n - k) sum_i psi_i psi_i',    G / (G - 1) (n - 1) / (n - k) sum_g psi_g psi_g'.

    Both are multiplied by the rows' `variance_factor`, which comes from step 8.
    """
    if rows.clusters is None:
        n_rows, products = totals(np.count_nonzero(rows.weight), influence.T @ influence)
        covariance = products * rows.variance_factor * n_rows / max(n_rows - n_parameters, 1)
        return covariance, degrees_of_freedom(n_rows, rows)

    by_cluster = cluster_sums(np.column_stack([rows.weight > 0, influence]), rows.clusters)
    sizes = by_cluster[:, 0]
    sums = by_cluster[:, 1:]
    n_rows = sizes.sum()
    n_clusters = int(np.count_nonzero(sizes))
    small_sample = n_clusters / max(n_clusters - 1, 1) * (n_rows - 1) / max(n_rows - n_parameters, 1)
    return sums.T @ sums * rows.variance_factor * small_sample, degrees_of_freedom(n_clusters, rows)


def degrees_of_freedom(n_units: float, rows: Rows) -> float:
    """Of Student's t, for so many rows or clusters, of which step 8 may count only a fraction."""
    if rows.clusters is None:
        dof = np.inf if rows.dof_fraction is None else max((n_units - 1) * rows.dof_fraction, 1)
        return dof if dof < _NEAR_NORMAL else np.inf
    dof = (n_units - 1) * (rows.dof_fraction or 1)
    return max(dof, min(n_units - 1, 1))


def count_clusters(weight: Array, clusters: Array) -> int:
    return int(np.count_nonzero(cluster_sums(weight[:, None], clusters)))
