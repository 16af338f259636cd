"""One instrument from several, or from a category such as a judge: the leave-out first stage.

A regression of T on many instruments fits each row's own noise, which is what confounds it, and so pulls the
estimate back towards least squares. So each row's instrument is predicted from other rows alone:

    z_i = prediction_(-i)(instruments, covariates) - prediction_(-i)(covariates).

This is the form of Kolesar's (2013) unbiased jackknife, in which the covariates' own overfitting cancels too.
A twentieth of the rows is left out at a time, in whole clusters where that is possible. The covariates enter
these regressions linearly. The fit that follows adjusts z for them in full, as it does any instrument.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from fiddle_econml._data.rows import Rows
from fiddle_econml._utils.matrix import Covariates, as_dense, column_moments, column_sums, compact
from fiddle_econml._utils.shards import (
    Array,
    code_count,
    membership,
    row_count,
    total,
    totals,
    weighted_mean,
    workers,
)

_FOLDS = 20
_ROWS_PER_COVARIATE = 5
_MOST_COVARIATES = 1500  # a limit on time
_PRIOR_ROWS = 1.0  # by which a level's effect is shrunk, so that one with no other rows has none
_JITTER = 1e-8  # of a column's sum of squares, which settles collinear ones


def leave_out_instrument(
    treatment: Array, numbers: list[Array], categories: list[Array], X: Covariates, rows: Rows, seed: int
) -> Array:
    """Return z, for instruments that are `numbers`, and others that are the codes of `categories`."""
    treatment = treatment - weighted_mean(treatment, rows.weight)
    no_levels = np.zeros(len(treatment), dtype=np.int64)
    levels, *other_categories = sorted(categories, key=code_count, reverse=True) or [no_levels]
    instruments = [_centred(values[:, None], rows) for values in numbers]
    instruments += [_indicators(codes) for codes in other_categories]
    constant = np.ones((len(treatment), 1))
    folds = _folds(rows, levels if categories else None, seed)

    by_instruments = _held_out(treatment, [constant, *instruments], levels, rows.weight, folds)
    covariates = _centred(compact(X[:, _most_related(X, by_instruments, rows)]), rows)
    by_all = _held_out(treatment, [constant, covariates, *instruments], levels, rows.weight, folds)
    by_covariates = _held_out(treatment, [constant, covariates], no_levels, rows.weight, folds)
    return by_all - by_covariates


def _folds(rows: Rows, levels: Array | None, seed: int) -> Array:
    """Keep clusters whole, unless they hold whole levels, as when errors are clustered by judge."""
    if rows.clusters is not None:
        of_clusters = np.random.default_rng(seed).permutation(code_count(rows.clusters)) % _FOLDS
        folds = of_clusters[rows.clusters]
        if levels is None:
            return folds
        cells = levels * _FOLDS + folds
        sizes = total(np.bincount(cells, rows.weight, code_count(levels) * _FOLDS)).reshape(-1, _FOLDS)
        if sizes.max(axis=1).sum() < 0.9 * sizes.sum():
            return folds
    return np.random.default_rng([seed, workers().rank]).permutation(len(rows.y)) % _FOLDS


def _held_out(y: Array, parts: list[Covariates], levels: Array, weight: Array, folds: Array) -> Array:
    """Predict each fold by least squares on the others, with the `parts`' columns C and an effect for each
    level.

    The levels' indicators D have a diagonal Gram matrix N, so they are absorbed:

        (C'C - C'D N^-1 D'C) b = C'y - C'D N^-1 D'y,    effects = N^-1 D'(y - Cb).
    """
    is_sparse = any(map(sparse.issparse, parts))
    stack = [*parts, y[:, None]]
    table = sparse.hstack(list(map(sparse.csr_array, stack)), format="csr") if is_sparse else np.hstack(stack)
    table = table.astype(float)
    indicators = _indicators(levels)

    def moments(rows: Array) -> list[Array]:
        weighted = sparse.diags_array(weight[rows]) @ table[rows]
        by_level = indicators[rows].T
        return totals(
            as_dense(table[rows].T @ weighted), as_dense(by_level @ weighted), by_level @ weight[rows]
        )

    of_all = moments(np.arange(len(y)))
    jitter = np.diag(_JITTER * np.where(np.diag(of_all[0]) > 0, np.diag(of_all[0]), 1)[:-1])
    predictions = np.zeros(len(y))
    for fold in range(_FOLDS):
        rows = np.flatnonzero(folds == fold)
        gram, sums, sizes = (whole - part for whole, part in zip(of_all, moments(rows), strict=True))
        means = sums / (sizes[:, None] + _PRIOR_ROWS)
        within = gram - sums.T @ means
        slopes = np.linalg.solve(within[:-1, :-1] + jitter, within[:-1, -1])
        effects = means[:, -1] - means[:, :-1] @ slopes
        predictions[rows] = table[rows][:, :-1] @ slopes + effects[levels[rows]]
    return predictions


def _most_related(X: Covariates, prediction: Array, rows: Rows) -> Array:
    """Return as many covariates as the rows afford, by their correlation with the `prediction`."""
    count = min(row_count(X) // _ROWS_PER_COVARIATE, _MOST_COVARIATES)
    if X.shape[1] <= count:
        return np.arange(X.shape[1])
    center, inverse_scale = column_moments(X)
    deviations = prediction - weighted_mean(prediction, rows.weight)
    [sums] = column_sums(X, lambda x, j: (x - center[j]) * inverse_scale[j], deviations[None])
    return np.sort(np.argsort(-np.abs(sums), kind="stable")[:count])


def _centred(columns: Covariates, rows: Rows) -> Covariates:
    """A sparse table is left as it is."""
    return columns if sparse.issparse(columns) else columns - weighted_mean(columns, rows.weight)


def _indicators(codes: Array) -> sparse.csr_array:
    return membership(codes).T.tocsr()
