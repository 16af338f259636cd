"""Step 3 of FIDDLE: AIPW scores, and the arm means and covariances that follow from them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fiddle_econml._base.shards import Array, cluster_sums, code_count, total, totals
from fiddle_econml._data.inputs import Rows
from fiddle_econml._stored import stored

_MOST_SPENT = 0.6  # of the clusters' degrees of freedom; the variance is then already 39 times as large


def arm_scores(
    y: Array, t: Array, outcomes: Array, propensity: Array, among: int | None = None
) -> tuple[Array, Array]:
    """Return scores N of shape (rows, arms) and shares D, with E[Y(k) | target] = E[N_k] / E[D].

    For everyone, D = 1 and N_k = mu_k + 1[T = k] (y - mu_k) / pi_k.
    `among` arm a, D = 1[T = a] and N_k = D mu_k + 1[T = k] (y - mu_k) pi_a / pi_k.
    """
    received = t[:, None] == np.arange(outcomes.shape[1])
    correction = np.divide(y[:, None] - outcomes, propensity, out=np.zeros(outcomes.shape), where=received)
    if among is None:
        return outcomes + correction, np.ones(len(y))
    share = received[:, among].astype(float)
    return share[:, None] * outcomes + propensity[:, [among]] * correction, share


@stored
@dataclass
class Means:
    """Estimates with their joint covariance."""

    values: Array
    covariance: Array
    dof: float  # of Student's t; infinite without clusters
    n_rows: int


def ratio_of_means(scores: Array, share: Array, rows: Rows) -> tuple[Means, Array]:
    """Estimate E[scores] / E[share]; also return each row's influence on the estimates."""
    weight = rows.weight
    size, sums, n_rows = totals(weight @ share, weight @ scores, np.count_nonzero(weight * share))
    values = sums / size
    influence = (scores - share[:, None] * values) * (weight / size)[:, None]
    covariance, dof = sandwich(influence, rows)
    return Means(values, covariance, dof, int(n_rows)), influence


def sandwich(influence: Array, rows: Rows, n_parameters: int = 1) -> tuple[Array, float]:
    """Return the covariance of a sum of influences (HC1, or CR1) and its degrees of freedom.

    Let the models spend a share s of the clusters' degrees of freedom. That shrinks the variance of the
    residuals by 1 - s, and the in-sample weights by about 1 - s, while the models' own error raises the
    estimate's variance by 1 / (1 - s). Together these make four powers.
    """
    n = total(np.count_nonzero(rows.weight))
    if rows.clusters is None:
        return total(influence.T @ influence) * rows.inflation * n / max(n - n_parameters, 1), np.inf
    sums, count = cluster_sums(influence, rows.clusters), count_clusters(rows.weight, rows.clusters)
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
    member = np.eye(code_count(rows.t))[rows.t] * rows.weight[:, None]
    sizes = cluster_sums(member, rows.clusters)
    sizes = sizes[sizes.any(axis=1)]
    overall = sizes.sum(axis=0)
    mixing = sizes.sum() - (np.square(sizes).sum(axis=1) / sizes.sum(axis=1)).sum()
    return float(1 - mixing / (sizes.sum() - overall @ overall / sizes.sum()))


def count_clusters(weight: Array, clusters: Array) -> int:
    return int(np.count_nonzero(cluster_sums(weight[:, None], clusters)))


def default_clip(t: Array, weight: Array, n_arms: int) -> float:
    """5 / (sqrt(n) log n), which shrinks as data grow, but at most a fifth of the rarest arm's share."""
    n = total(np.count_nonzero(weight))
    shares = total(np.bincount(t, weight, n_arms)) / total(weight.sum())
    return float(min(5 / (np.sqrt(n) * np.log(n)), shares.min() / 5))
