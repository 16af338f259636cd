"""How far the covariates follow the treatment, before and after weighting."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.stats import chi2

from fiddle_econml._data.rows import Rows
from fiddle_econml._stored import stored
from fiddle_econml._utils.arithmetic import ratio_or_zero
from fiddle_econml._utils.matrix import Covariates, Matrix, as_dense, blocks_of, first_row
from fiddle_econml._utils.shards import Array, sum_of_unit_products, total, totals, weighted_mean

_TESTED = 10
_LEVEL = 0.05


@stored
@dataclass
class Balance:
    before: Array  # (arms - 1, features)
    after: Array
    shift: Array | None = None  # the population's mean less everyone's, in standard deviations
    means: Array | None = None  # (2, arms, features), before and after weighting; None with doses
    variances: Array | None = None


def standardised_differences(
    X: Covariates, rows: Rows, n_arms: int, populations: list[Array], n_features: int
) -> list[Balance]:
    """Compare each arm with the control, in units of the two arms' pooled unweighted standard deviation.

    Each of the `populations` holds two weights for each row: in its arm, and in the population.
    """
    member = rows.t == np.arange(n_arms)[:, None]
    pairs = [np.array([rows.weight] * 2, np.float32), *populations]
    weights = np.vstack([part for in_arm, overall in pairs for part in (member * in_arm, overall)])
    means, variances = (
        each.reshape(len(pairs), n_arms + 1, n_features) for each in _moments(X, weights, n_features)
    )
    variance = variances[0]
    difference = means[:, 1:-1] - means[:, :1]
    # A column that is constant within arms but differs between them gets a large finite value.
    pooled = np.maximum(np.sqrt((variance[1:-1] + variance[:1]) / 2), np.abs(difference[0]) / 100)
    before, *afters = ratio_or_zero(difference, pooled)
    shifts = ratio_or_zero(means[1:, -1] - means[0, -1], np.sqrt(variance[-1]))
    means += first_row(X)[:n_features]
    return [
        Balance(before, after, shift, means[[0, k], :-1], variances[[0, k], :-1])
        for k, (after, shift) in enumerate(zip(afters, shifts, strict=True), 1)
    ]


def correlations(X: Covariates, rows: Rows, expected: Array, n_features: int) -> Balance:
    """Correlate each feature with each dose, and with the part of it that was not `expected`."""
    parts = np.hstack([rows.doses, rows.doses - expected])
    parts -= weighted_mean(parts, rows.weight)
    parts = ratio_or_zero(parts, np.sqrt(weighted_mean(parts**2, rows.weight)))
    # Weights of 1 + z, for a standardised z, move a mean by its covariance with z.
    means, variance = _moments(X, rows.weight * np.vstack([np.ones(len(parts)), 1 + parts.T]), n_features)
    return Balance(*np.split(ratio_or_zero(means[1:] - means[0], np.sqrt(variance[0])), 2))


def significant_imbalances(X: Covariates, rows: Rows, balancing: Array, sizes: Array) -> Array:
    """Mark the features whose imbalance is significant, allowing for their number, weights and clusters.

    `balancing` holds each effect's signed weights. Only the features with the largest `sizes` are tested.
    """
    tested = np.argsort(-sizes, kind="stable")[:_TESTED]
    marks = np.zeros(len(sizes), dtype=bool)
    values = as_dense(X[:, tested]).astype(float)
    for weight in balancing.T.astype(float):
        parts = weight[:, None] * (values - weighted_mean(values, np.abs(weight)))
        variance = sum_of_unit_products(parts, [parts], rows.clusters)[0]
        marks[tested] |= total(parts.sum(axis=0)) ** 2 > chi2.isf(_LEVEL / len(sizes), 1) * variance
    return marks


def _moments(X: Covariates, weights: Array, n_features: int) -> tuple[Array, Array]:
    """The columns' means under each row of `weights`, less the first row of X; and their variances."""
    origin = first_row(X)
    sums = np.zeros((len(weights), X.shape[1]))
    squares = np.zeros(sums.shape)
    for part in blocks_of(X, min_rows=16):
        block = Matrix.of(X[part], lambda x, j: x - origin[j], dtype=float)
        weight = weights[:, part].astype(float)
        sums += block.rmatvec(weight)
        squares += block.squares(weight)
    sums, squares, sizes = totals(sums, squares, weights.sum(axis=1, dtype=float, keepdims=True))
    means = ratio_or_zero(sums, sizes)
    variance = np.maximum(ratio_or_zero(squares, sizes) - means**2, 0)
    return means[:, :n_features], variance[:, :n_features]
