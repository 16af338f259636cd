"""For step 2: which candidates a round of selection tests, and how far their z-scores can be trusted."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from fiddle_econml import _tuned as tuned
from fiddle_econml._fastnn.design import LINEAR, Design, Term, linear_term, variables_of
from fiddle_econml._fastnn.glm import Working
from fiddle_econml._fastnn.selection.screening import Screen, left_out_variances
from fiddle_econml._utils.arithmetic import ratio_or_zero
from fiddle_econml._utils.matrix import reciprocal
from fiddle_econml._utils.shards import Array, agreed, cluster_sums, row_blocks, total

# Limits on time. Terms and variables come strongest first, and only so many of them take part.
_MOST_DEGREE = 3
_LEADING_FACTORS = 12
_PARENTS = 48
_POOLED_VARIABLES = 48
_POOLED_COLUMNS = 24
_ALL_COLUMNS_POOLED = 100  # in a table with no more
_CUBED_VARIABLES = 12
_TERMS_WITH_MOVED_KNOTS = 20
_TERMS_WITH_NUDGED_STEPS = 4
_TERMS_TRIED_BY_ARM = 8
_TERMS_TRIED_BY_RANK = 10
_VARIABLES_TRIED_BY_RANK = 36
_NEW_COLUMNS_POOLED = 8

_LEAST_VARIANCE = 1e-18  # of a candidate that the model already spans
_NO_CLUSTERING = 1e-9  # of the mean cluster size less one


def nominate(screen: Screen, chosen: list[Term], preselected: Sequence[Term], residuals: Array) -> list[Term]:
    """Return the candidates for the next round, given the `chosen` terms' (rows,) weighted `residuals`.

    As in MARS (Friedman 1991), a candidate is a parent term times one more variable, step or hinge. The
    parents are the intercepts, the active variables and the chosen terms. The pool holds the variables to
    try.
    """
    design = screen.design
    intercepts = [Term()]
    if design.n_arms > 1:
        intercepts += [Term((), arm) for arm in range(design.n_arms)]
    in_use = [atom.variable for term in (*chosen, *preselected) for atom in term.atoms]
    factors = design.factor_variables
    active = list(dict.fromkeys(factors[:_LEADING_FACTORS] + in_use + factors))

    # The parents. Only the simple ones are tried with every one of the p columns.
    slopes = [linear_term(variable) for variable in active[: _PARENTS // 2]]
    growable = [term for term in chosen if len(term.atoms) < _MOST_DEGREE]
    parents = list(dict.fromkeys(intercepts + slopes + growable))[: len(intercepts) + _PARENTS]
    probes = screen.probes(parents, residuals)
    simple = slice(len(intercepts) + len(slopes))
    with_any_column = screen.columns(parents[simple], probes[simple])
    if design.p > _ALL_COLUMNS_POOLED:
        with_any_column = agreed(with_any_column)

    pool = _pool(design, active, in_use, with_any_column)
    cubed = list(dict.fromkeys(in_use + active))[:_CUBED_VARIABLES]
    found = [
        *with_any_column,
        *_at_smaller_ranks(design, chosen),
        *screen.products(parents, probes, pool),
        *screen.thresholds(parents, probes, pool),
        *(linear_term(j) for j in design.columns_of(active)),
        *preselected,
        *screen.cubes(intercepts, residuals, cubed),
        *_variants(screen, chosen, intercepts),
    ]
    return agreed(found)


def _pool(design: Design, active: list[int], in_use: list[int], with_any_column: list[Term]) -> list[int]:
    """Return the variables that every parent is tried with.

    They are the active ones and the raw columns. Of a wide table, only the columns that look promising count.
    """
    columns: Iterable[int] = range(design.p)
    if design.p > _ALL_COLUMNS_POOLED:
        promising = variables_of(with_any_column[:_NEW_COLUMNS_POOLED])
        columns = design.columns_of(active[:_POOLED_COLUMNS] + promising)
    pool = active[:_POOLED_VARIABLES] + [design.raw(j) for j in columns]

    # Once a term is chosen at a smaller number of factors, the other columns are tried at that number too.
    at_smaller_rank = [variable for variable in in_use if variable < 0]
    if at_smaller_rank and not design.projection.rank_is_clear:
        first_at_that_rank = at_smaller_rank[0] // design.p * design.p
        pool += [first_at_that_rank + j for j in design.columns_of(active[:_VARIABLES_TRIED_BY_RANK])]
    return list(dict.fromkeys(pool))


def _at_smaller_ranks(design: Design, chosen: list[Term]) -> list[Term]:
    """If the number of factors is in doubt, so are the idiosyncratic parts. Products try each smaller one."""
    if design.projection.rank_is_clear:
        return []
    products = [term for term in chosen if _is_plain_product(term)]
    ranks = range(1, min(design.projection.rank, _LEADING_FACTORS))
    return [design.with_rank(term, rank) for term in products[:_TERMS_TRIED_BY_RANK] for rank in ranks]


def _variants(screen: Screen, chosen: list[Term], intercepts: list[Term]) -> list[Term]:
    """Return the chosen terms with their knots moved, and in other arms."""
    variants = []
    for term in chosen[:_TERMS_WITH_MOVED_KNOTS]:
        variants += screen.neighbours(term)
    for term in chosen[:_TERMS_WITH_NUDGED_STEPS]:
        variants += screen.nudged(term)
    if len(intercepts) > 1:  # a term that was found in one arm may belong in all, and the other way round
        variants += [Term(term.atoms) for term in chosen]
        for term in chosen[:_TERMS_TRIED_BY_ARM]:
            variants += [Term(term.atoms, intercept.arm) for intercept in intercepts]
    return variants


def _is_plain_product(term: Term) -> bool:
    return len(term.atoms) > 1 and all(atom.shape == LINEAR for atom in term.atoms)


def variance_ratios(
    columns: Array, gram: Array, n_in_model: int, working: Working, clusters: Array | None, noise: float
) -> Array:
    """Return each candidate's sandwich variance over its model-based one, or one if that is more.

    `columns` is (terms, rows), with the model's terms before the candidates, and `gram` is their X'WX. Let z
    be a candidate less its regression on the model's terms, and r the weighted residuals. Its score is z'r,
    and

        model-based variance = noise z'Wz,    sandwich variance = sum_i (z_i r_i)^2 (White 1980).

    Raising a price by their ratio keeps out terms that rest on a few outliers, heavy weights or clusters.
    """
    model = slice(n_in_model)
    new = slice(n_in_model, len(columns))
    regression = np.linalg.solve(gram[model, model], gram[model, new])
    unexplained = np.diag(gram)[new] - np.einsum("ij,ij->j", gram[model, new], regression)
    on_model = regression.T.astype(np.float32)  # (candidates, model's terms)
    candidates = columns[new]
    residuals = working.score.astype(np.float32)

    sandwich = np.zeros(len(candidates))
    row_scores = np.empty_like(candidates if clusters is not None else candidates[:0])
    for rows in row_blocks(columns.shape[1], len(columns), min_rows=1024):
        block = (candidates[:, rows] - on_model @ columns[model, rows]) * residuals[rows]
        sandwich += np.einsum("ij,ij->i", block, block)
        if clusters is not None:
            row_scores[:, rows] = block
    sandwich = total(sandwich)

    design_effect = np.ones(len(candidates))
    if clusters is not None:
        sums = cluster_sums(row_scores.T, clusters)
        observed = ratio_or_zero(np.square(sums).sum(axis=0), sandwich)
        expected = _moulton_factors((candidates - on_model @ columns[model]).T, working, clusters)
        for_students_tails = 1 + tuned.FEW_CLUSTERS / len(sums)
        design_effect = np.maximum(np.maximum(observed, expected) * for_students_tails, 1)

    # These residuals still hold the candidate's own effect, which matters if it is large and on few rows.
    doubtful = agreed(np.flatnonzero(sandwich > tuned.DOUBTFUL_SANDWICH * noise * unexplained))
    if len(doubtful):
        residualised = candidates[doubtful] - on_model[doubtful] @ columns[model]
        left_out = left_out_variances(residualised, residuals, working.weight)
        sandwich[doubtful] = np.minimum(sandwich[doubtful], left_out)
    # A sandwich that is small by luck must not cancel the design effect.
    return design_effect * np.maximum(sandwich / np.maximum(noise * unexplained, _LEAST_VARIANCE), 1)


def _moulton_factors(columns: Array, working: Working, clusters: Array) -> Array:
    """Return the design effect of each of the (rows, columns), were the residuals equicorrelated in clusters.

    For a vector a, let c(a) = sum over clusters of (their sum of a)^2 / a'a - 1. Moulton's (1986) factor is
    1 + rho c(column), with the residuals' correlation rho = c(residuals) / c(ones). A sandwich can be small
    by luck for a term that picks out a few clusters, and this cannot.
    """
    root = np.sqrt(working.weight)
    vectors = np.column_stack([root > 0, working.score * reciprocal(root), columns * root[:, None]])
    squares = total(np.square(vectors).sum(axis=0))
    clustering = ratio_or_zero(np.square(cluster_sums(vectors, clusters)).sum(axis=0), squares) - 1
    of_ones = max(clustering[0], _NO_CLUSTERING)
    correlation = np.clip(clustering[1] / of_ones, 0, 1)
    return 1 + correlation * clustering[2:]
