"""The variance of a sum of influences, with weights and clusters."""

from __future__ import annotations

import numpy as np

from fiddle_econml._base.shards import Array, cluster_sums, code_count, totals, weighted_mean
from fiddle_econml._data.rows import Rows

_MOST_SPENT = 0.6  # of the clusters' degrees of freedom; the variance is then already 39 times as large


def sandwich(influence: Array, rows: Rows, n_parameters: int = 1) -> tuple[Array, float]:
    """Return the covariance of a sum of influences (HC1, or CR1) and its degrees of freedom.

    Let the models spend a share s of the clusters' degrees of freedom. That shrinks the variance of the
    residuals by 1 - s, and the in-sample weights by about 1 - s, while the models' own error raises the
    estimate's variance by 1 / (1 - s). Together these make four powers.
    """
    if rows.clusters is None:
        n, products = totals(np.count_nonzero(rows.weight), influence.T @ influence)
        return products * rows.inflation * n / max(n - n_parameters, 1), np.inf
    both = cluster_sums(np.column_stack([rows.weight > 0, influence]), rows.clusters)
    n, count, sums = both[:, 0].sum(), int(np.count_nonzero(both[:, 0])), both[:, 1:]
    scale = count / max(count - 1, 1) * (n - 1) / max(n - n_parameters, 1) / (1 - rows.spent) ** 4
    return sums.T @ sums * rows.inflation * scale, max((count - 1) * (1 - rows.spent), min(count - 1, 1))


def spent_share(cluster_parameters: float, rows: Rows) -> float:
    """The share of the clusters' degrees of freedom spent, as far as whole clusters are treated."""
    if rows.clusters is None:
        return 0.0
    n_clusters = count_clusters(rows.weight, rows.clusters)
    return float(
        np.clip(assigned_by_cluster(rows) * cluster_parameters / max(n_clusters - 1, 1), 0, _MOST_SPENT)
    )


def assigned_by_cluster(rows: Rows) -> float:
    """The share of the treatment's variance that lies between clusters."""
    if rows.clusters is None:
        return 0.0
    exposure = rows.exposure(code_count(rows.t))
    exposure = exposure - weighted_mean(exposure, rows.weight)
    columns = np.column_stack([np.ones(len(exposure)), np.square(exposure).sum(axis=1), exposure])
    sums = cluster_sums(columns * rows.weight[:, None], rows.clusters)
    sums = sums[sums[:, 0] > 0]
    return float((np.square(sums[:, 2:]).sum(axis=1) / sums[:, 0]).sum() / sums[:, 1].sum())


def count_clusters(weight: Array, clusters: Array) -> int:
    return int(np.count_nonzero(cluster_sums(weight[:, None], clusters)))
