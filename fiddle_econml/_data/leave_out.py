"""One instrument from several, or from a category such as a judge: the leave-out first stage.

A regression of T on many instruments fits each row's own noise, which is what confounds it, and so pulls the
estimate back towards least squares. So each row's instrument is predicted from other rows alone:

    z_i = prediction_(-i)(instruments, covariates) - prediction_(-i)(covariates).

This is the form of Kolesar's (2013) unbiased jackknife, in which the covariates' own overfitting cancels too.
A twentieth of the rows is left out at a time, in whole clusters where that is possible. The covariates enter
these regressions linearly. The fit that follows adjusts z for them in full, as it does any instrument.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, cg

from fiddle_econml._data.rows import Rows
from fiddle_econml._utils.matrix import Covariates, as_dense, beside, column_moments, column_sums, compact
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
_TOLERANCE = 1e-8  # of conjugate gradients
_JITTER = 1e-8  # of a column's sum of squares, which settles collinear ones


def leave_out_instrument(
    treatment: Array, numbers: list[Array], categories: list[Array], X: Covariates, rows: Rows, seed: int
) -> Array:
    """Return z, for instruments that are `numbers`, and others that are the codes of `categories`."""
    treatment = treatment - weighted_mean(treatment, rows.weight)
    no_levels = np.zeros(len(treatment), dtype=np.int64)
    levels, *other_categories = sorted(categories, key=code_count, reverse=True) or [no_levels]
    instruments = [_centred(values[:, None], rows) for values in numbers]
    constant = np.ones((len(treatment), 1))
    folds = _folds(rows, levels if categories else None, seed)

    by_instruments = _held_out(
        treatment, [constant, *instruments], [levels, *other_categories], rows.weight, folds
    )
    covariates = _centred(compact(X[:, _most_related(X, by_instruments, rows)]), rows)
    by_all = _held_out(
        treatment, [constant, covariates, *instruments], [levels, *other_categories], rows.weight, folds
    )
    by_covariates = _held_out(treatment, [constant, covariates], [no_levels], rows.weight, folds)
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


@dataclass
class _Moments:
    """Weighted sums over some rows, of the table A = [C y] and of the indicators F of all levels."""

    gram: Array  # A'WA
    by_level: Array  # F'WA
    of_levels: sparse.csr_array  # F'WF

    @classmethod
    def of(cls, table: Covariates, indicators: sparse.csr_array, weight: Array) -> _Moments:
        weights = sparse.diags_array(weight)
        weighted = weights @ table
        gram, by_level = totals(as_dense(table.T @ weighted), as_dense(indicators.T @ weighted))
        first, *others = workers().gather(sparse.csr_array(indicators.T @ weights @ indicators))
        return cls(gram, by_level, sum(others, first))

    def __sub__(self, part: _Moments) -> _Moments:
        return _Moments(self.gram - part.gram, self.by_level - part.by_level, self.of_levels - part.of_levels)


def _held_out(
    y: Array, parts: list[Covariates], categories: list[Array], weight: Array, folds: Array
) -> Array:
    """Predict each fold by least squares on the others, with the `parts` and an effect for each level."""
    table = beside([*parts, y[:, None]]).astype(float)
    by_category = [_indicators(codes) for codes in categories]
    indicators = sparse.hstack(by_category, format="csr")
    of_all = _Moments.of(table, indicators, weight)
    squares = np.diag(of_all.gram)[:-1]
    jitter = _JITTER * np.where(squares > 0, squares, 1)

    predictions = np.zeros(len(y))
    for fold in range(_FOLDS):
        rows = np.flatnonzero(folds == fold)
        training = of_all - _Moments.of(table[rows], indicators[rows], weight[rows])
        slopes, effects = _least_squares(training, by_category[0].shape[1], jitter)
        predictions[rows] = table[rows][:, :-1] @ slopes + indicators[rows] @ effects
    return predictions


def _least_squares(moments: _Moments, n_absorbed: int, jitter: Array) -> tuple[Array, Array]:
    """Return the slopes of the columns C, and the effects of all levels.

    The first category's indicators D have a diagonal Gram matrix N, so they are absorbed. With B = [C E] for
    the columns and the other categories' indicators,

        (B'B - B'D N^-1 D'B) b = B'y - B'D N^-1 D'y,    D's effects = N^-1 D'(y - B b).

    Conjugate gradients solve that without filling in E's part. They are exact in one step if there is no E.
    """
    of_d, of_e = np.split(moments.by_level, [n_absorbed])
    sizes_of_d, sizes_of_e = np.split(moments.of_levels.diagonal() + _PRIOR_ROWS, [n_absorbed])
    crossed = moments.of_levels[:n_absorbed, n_absorbed:]  # D'E
    among_e = moments.of_levels[n_absorbed:, n_absorbed:]
    means = of_d / sizes_of_d[:, None]
    within = moments.gram - of_d.T @ means
    within_e = of_e - crossed.T @ means
    of_columns = within[:-1, :-1] + np.diag(jitter)
    factor = linalg.lu_factor(of_columns)

    def times(b: Array) -> Array:
        slopes, effects = np.split(b, [len(jitter)])
        on_levels = among_e @ effects + _PRIOR_ROWS * effects - crossed.T @ (crossed @ effects / sizes_of_d)
        return np.append(
            of_columns @ slopes + effects @ within_e[:, :-1], within_e[:, :-1] @ slopes + on_levels
        )

    def precondition(gradient: Array) -> Array:
        return np.append(
            linalg.lu_solve(factor, gradient[: len(jitter)]), gradient[len(jitter) :] / sizes_of_e
        )

    right_side = np.append(within[:-1, -1], within_e[:, -1])
    system, preconditioner = (
        LinearOperator((len(right_side),) * 2, f, dtype=float) for f in (times, precondition)
    )
    b, _ = cg(system, right_side, precondition(right_side), rtol=_TOLERANCE, M=preconditioner)
    slopes, other_effects = np.split(b, [len(jitter)])
    effects = means[:, -1] - means[:, :-1] @ slopes - crossed @ other_effects / sizes_of_d
    return slopes, np.append(effects, other_effects)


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
