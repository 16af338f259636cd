"""Test whether a number that was found inside a text bears on a study.

With u for the number's rank between 0 and 1, the scores are z_k = sum_i cos(k pi u_i) r_i over their robust
standard errors, for the first few k. The largest is compared with Bonferroni's bound.
"""

from __future__ import annotations

import numpy as np
from scipy import stats

from fiddle_econml._data.kinds.relevance import Responses
from fiddle_econml._utils.matrix import reciprocal
from fiddle_econml._utils.shards import Array, quantiles, sample_of, totals

_FREQUENCIES = 6
_BINS = 200
_SMOOTH_TREATMENT = 0.1  # von Neumann's ratio, which is one if neighbours are no more alike than any two rows
_SMOOTH_OUTCOME = 0.02


def trend_basis(values: Array) -> Array:
    """Return the (rows, frequencies) centred cosines of the values' ranks."""
    edges = quantiles(values, np.linspace(0, 1, _BINS))
    ranks = (np.searchsorted(edges, values, "left") + np.searchsorted(edges, values, "right")) / (2 * _BINS)
    basis = np.cos(np.pi * np.outer(ranks, np.arange(1, _FREQUENCIES + 1)))
    sums, n_rows = totals(basis.sum(axis=0), len(basis))
    return basis - sums / n_rows


def trend_pvalue(basis: Array, residuals: Array) -> float:
    scores, variances = totals(basis.T @ residuals, np.square(basis).T @ np.square(residuals))
    z2 = np.square(scores) * reciprocal(variances) * (variances > 1e-8)
    return float(z2.size * stats.chi2.sf(z2.max(), 1))


def less_trend(basis: Array, residuals: Array) -> Array:
    """Take the fitted trend out of the residuals, so that the number's stems are tested for what they add."""
    gram, scores = totals(basis.T @ basis, basis.T @ residuals)
    return (residuals != 0) * (residuals - basis @ np.linalg.solve(gram + np.eye(len(gram)), scores))


def follows_the_order(values: Array, responses: Responses) -> bool:
    """Whether rows with neighbouring values have next to the same treatment or outcome.

    That is the mark of a key that was handed out after the rows were sorted by one of them.
    """
    columns = [0, *range(responses.values.shape[1])[responses.compared]]
    is_used = responses.used[:, columns].all(axis=1)
    sample = sample_of(np.column_stack([values, responses.values[:, columns]])[is_used])
    if 2 * len(np.unique(sample[:, 0])) <= len(sample):  # ties would keep the order of the file
        return False
    ordered = stats.rankdata(sample[np.argsort(sample[:, 0], kind="stable"), 1:], axis=0)
    variances = ordered.var(axis=0)
    ratios = np.mean(np.diff(ordered, axis=0) ** 2, axis=0) / 2 * reciprocal(variances)
    bounds = np.where(np.arange(len(columns)) == 0, _SMOOTH_OUTCOME, _SMOOTH_TREATMENT)
    return bool(np.any((ratios < bounds) & (variances > 0)))
