"""For step 7: the few columns that the forests read, however wide the table is.

If the columns are few, apart from large categories and wide blocks, the forests first read them all. But a
tree finds nothing among dozens of columns of noise. So if they are many, or the first forests have found
nothing, the forests read those that pass a screen. A category or a block enters that through a few scores.
No score depends on a response, since a row's own noise could then predict itself.
"""

from __future__ import annotations

from collections.abc import Iterable
from itertools import combinations, product
from typing import Any

import numpy as np
from scipy.stats import chi2

from fiddle_econml import _tuned as tuned
from fiddle_econml._factors.projection import subspace_iteration
from fiddle_econml._fastnn.design import Design
from fiddle_econml._fastnn.layout import sparse_block
from fiddle_econml._fastnn.selection.shapes import BINS, bins_of, sums_by_bin
from fiddle_econml._joint_fit.problem import Problem
from fiddle_econml._utils.arithmetic import ratio_or_zero
from fiddle_econml._utils.matrix import Matrix
from fiddle_econml._utils.shards import Array, agreed, row_count, total, weighted_mean

# Limits on time.
_SCREENED_COLUMNS = 128
_SCREENED_ROWS = 10_000

_COARSE = 4  # bins of a column, in which a smooth interaction shows better than in fine ones


def all_columns(problem: Problem, selected: list[int], residuals: Array) -> Array | None:
    """Return the standardised (rows, columns) inputs of the forests, or None if they would be too many.

    `selected` holds the covariates that the models read, and one of each category or block whose random
    effects matter. `residuals` are both models' weighted ones, as (rows, responses).
    """
    columns = _single_columns(problem)
    return problem.design.raw_tile(columns) if 0 < len(columns) <= tuned.FEW_COVARIATES else None


def screened_columns(problem: Problem, selected: list[int], residuals: Array) -> Array | None:
    """The same for the columns and scores that are in a significant pair, or None if there is none.

    Pairs are sought among a few candidates, and then between those that were found and any other column. Of
    many columns, the selected candidates are read too. Of few, the models read all, so that says nothing.
    """
    design = problem.design
    columns = _single_columns(problem)
    scores = _scores(problem, selected)
    if len(columns) <= tuned.FOREST_CANDIDATES and not scores.size:
        return None
    rows = slice(None, None, max(row_count(design) // _SCREENED_ROWS, 1))
    sample = design.take(rows)
    residuals = residuals[rows]
    is_candidate = np.ones(len(columns), dtype=bool)
    is_kept = ~is_candidate
    if len(columns) > tuned.FEW_COVARIATES:
        columns, is_selected = _shortlist(problem, columns, selected)
        is_candidate = _are_candidates(sample, columns, is_selected, residuals)
        is_kept = is_candidate & is_selected

    bins = np.ascontiguousarray(bins_of(np.hstack([sample.raw_tile(columns), scores[rows]])).T)
    is_candidate = np.append(is_candidate, np.ones(scores.shape[1], dtype=bool))
    is_paired = _in_a_significant_pair(bins, combinations(np.flatnonzero(is_candidate), 2), residuals)
    if not is_paired.any():
        return None
    further_pairs = product(np.flatnonzero(is_paired), np.flatnonzero(~is_candidate))
    is_paired |= _in_a_significant_pair(bins, further_pairs, residuals)
    of_columns, of_scores = np.split(is_paired, [len(columns)])
    return np.hstack([design.raw_tile(columns[is_kept | of_columns]), scores[:, of_scores]])


def _single_columns(problem: Problem) -> Array:
    """Return the design's columns that are not read through scores. A table of few columns has no others.

    Indicators of a whole number's values would only crowd out the number, in which a tree finds them anyway.
    """
    design = problem.design
    is_single = ~np.isin(_covariates(problem), problem.designs.inputs.schema.numbered_levels)
    if design.p > tuned.FEW_COVARIATES:
        is_single &= ~problem.are_levels & (design.projection.inverse_scale > 0)
    return np.flatnonzero(is_single)


def _covariates(problem: Problem) -> Array:
    """Return the covariate behind each of the design's columns."""
    inputs = problem.design.projection.inputs
    return inputs if problem.layout is None else problem.layout.core[inputs]


def _shortlist(problem: Problem, columns: Array, selected: list[int]) -> tuple[Array, Array]:
    """Return as many of the sorted `columns` as there is time to screen, and mark the selected among them.

    A column that the factors explain is seen through them already, so those come last.
    """
    design = problem.design
    is_selected = _are_selected(problem, selected)[columns]
    is_filled = np.isin(columns, design.filled)
    order = np.lexsort([-design.projection.residual_scale[columns], ~is_filled, ~is_selected])
    chosen = agreed(np.sort(order[:_SCREENED_COLUMNS]))
    return columns[chosen], is_selected[chosen]


def _are_candidates(sample: Design, columns: Array, is_selected: Array, residuals: Array) -> Array:
    """Mark the few selected columns, and the few others, between whose bins the residuals differ most.

    Residuals that differ far less than chance allows count too. They show bins that a model has fitted.
    """
    z = sum(np.abs(_z_of_bins(sample, columns, column)) for column in residuals.T)
    ranked = agreed(np.argsort(-z, kind="stable"))
    best = [ranked[is_selected[ranked] == kind][: tuned.FOREST_CANDIDATES] for kind in (True, False)]
    return np.isin(np.arange(len(columns)), np.concatenate(best))


def _are_selected(problem: Problem, selected: list[int]) -> Array:
    """Mark the design's columns that are `selected`, or that stand beside blocks of their own raw column.

    The levels of a month's number, say, take its place in the models, but a tree does better with the number.
    """
    schema = problem.designs.inputs.schema
    with_blocks = np.isin(schema.feature_sources[: schema.n_plain], [source for source, _ in schema.blocks])
    return np.isin(_covariates(problem), [*selected, *np.flatnonzero(with_blocks)])


def _z_of_bins(sample: Design, columns: Array, residuals: Array) -> Array:
    """Return each column's one-way analysis of variance of the (rows,) `residuals`, as a z-score."""
    sums, counts = sums_by_bin(sample, columns, residuals)
    noise = total(residuals @ residuals) / row_count(sample)
    statistic = ratio_or_zero(ratio_or_zero(sums**2, counts).sum(axis=1), noise)
    dof = np.count_nonzero(counts, axis=1)
    return (statistic - dof) / np.sqrt(2 * dof)


def _in_a_significant_pair(bins: Array, tried: Iterable[tuple[Any, Any]], residuals: Array) -> Array:
    """Mark the few columns that add most to a partner, if that is significant. `bins` is (columns, rows).

    A pair cuts the rows into cells, on a fine grid and on a coarse one. If the residuals ignore them,

        sum over cells of (the cell's sum of residuals)^2 / (its rows) / noise  ~  chi-square(cells).

    A column adds the excess of that over its partner's own statistic, or any noise would pass beside a column
    that matters alone. The threshold is Bonferroni's.
    """
    pairs = np.array(list(tried))
    if not len(pairs):
        return np.zeros(len(bins), dtype=bool)
    pvalues = np.ones(len(bins))
    for column in residuals.T:
        standardised = ratio_or_zero(column, np.sqrt(total(column @ column) / row_count(column)))
        by_pair = (bins[i] * BINS + bins[j] for i, j in pairs)
        by_cell = total(
            [[np.bincount(cells, each, BINS**2) for each in (standardised, None)] for cells in by_pair]
        )
        fine = by_cell.reshape(len(pairs), 2, BINS, BINS)
        coarse = by_cell.reshape(len(pairs), 2, *(_COARSE, BINS // _COARSE) * 2).sum(axis=(3, 5))
        for grid in (fine, coarse):
            of_pair = _chi_square(grid)
            for k in (0, 1):  # summing over one column's bins leaves its partner's
                excess, dof = of_pair - _chi_square(grid.sum(axis=2 + k))
                np.minimum.at(pvalues, pairs[:, k], chi2.sf(excess, np.maximum(dof, 1)))
    is_significant = pvalues < tuned.FOREST_PAIR_LEVEL / (4 * len(pairs) * residuals.shape[1])
    ranks = np.argsort(np.argsort(pvalues, kind="stable"))
    return agreed(is_significant & (ranks < tuned.FOREST_CANDIDATES))


def _chi_square(grid: Array) -> Array:
    """Return each pair's statistic and number of cells, from its (pairs, 2, ...) sums and counts of rows."""
    sums, counts = grid.reshape(len(grid), 2, -1).transpose(1, 0, 2)
    return np.array([ratio_or_zero(sums**2, counts).sum(axis=1), np.count_nonzero(counts, axis=1)])


def _scores(problem: Problem, selected: list[int]) -> Array:
    """Return standardised scores for each large category or wide block that is among the `selected`."""
    design = problem.design
    rng = np.random.default_rng(problem.outcome_settings.seed)
    groups = [(levels, False) for levels in problem.designs.categories(problem.outcome_settings)]
    if design.p <= tuned.FEW_COVARIATES:  # their levels are read as they are
        groups = []
    if problem.layout is not None:
        groups += zip(problem.layout.blocks, problem.layout.overlapping, strict=True)

    parts = [np.empty((len(design), 0))]
    for columns, overlapping in groups:
        if columns[0] in selected:
            block = Matrix(sparse_block(problem.designs.covariates, columns, np.float32))
            parts.append(_principal_scores(block, rng) if overlapping else _level_scores(block, rng))
    scores = np.hstack(parts)
    if not scores.shape[1]:
        return scores
    ones = np.ones(len(scores))
    scores -= weighted_mean(scores, ones)
    return ratio_or_zero(scores, np.sqrt(weighted_mean(np.square(scores), ones)))


def _level_scores(indicators: Matrix, rng: np.random.Generator) -> Array:
    """Order the levels by their size, and at random. A few splits in either order set any level apart."""
    sizes = total(indicators.rmatvec(np.ones(len(indicators))))
    return indicators.matvec(np.column_stack([np.log1p(sizes), rng.permutation(len(sizes)) / len(sizes)]))


def _principal_scores(block: Matrix, rng: np.random.Generator) -> Array:
    _, vectors = subspace_iteration(block, tuned.FOREST_BLOCK_SCORES, rng)
    return block.matvec(vectors)
