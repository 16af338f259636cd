"""Step 2 ends with a look for what leaves no linear or quadratic trace: any shape in a column, and any pair.

These two screens cost far more than a round of selection, so they run once, on its residuals.
"""

from __future__ import annotations

import numpy as np
from scipy.stats import chi2

from fiddle_econml._base.shards import Array, row_blocks, row_count, total
from fiddle_econml._fastnn.design import LINEAR, SIGN, Atom, Design, Term
from fiddle_econml._fastnn.selection.screening import left_out_variances, strongest

_BINS, _REACH = 32, 2.4  # of equal width, out to this many standard deviations
_FALSE_ALARMS = 0.01  # expected in one screen; each costs a further selection
_SHAPE_CELLS, _PAIR_PRODUCTS = 2**24, 2.5e10  # beyond these costs, rows are thinned
_MAX_PAIRED = 2100  # columns
_PAIR_BOUND = 3.0  # in standard deviations, so that a rare pair of extreme values does not lead the list
_SHORTLIST, _MAX_PAIRS, _MAX_CURVES = 200, 8, 3


def curved_columns(design: Design, score: Array, design_effect: float) -> list[int]:
    """Return the columns within whose bins the mean of `score` varies by more than chance."""
    columns = design.filled
    design, score = _thinned(design, score, len(columns) / _SHAPE_CELLS)
    sums, counts = np.zeros((2, len(columns) * _BINS))
    for rows in row_blocks(len(design), 4 * len(columns), min_rows=2 * _BINS):
        values = design.take(rows).raw_tile(columns)
        values *= _BINS / (2 * _REACH)
        values += _BINS / 2
        bins = np.clip(values, 0, _BINS - 1, out=values).astype(np.intp)
        bins += np.arange(len(columns)) * _BINS
        sums += np.bincount(bins.ravel(), np.repeat(score[rows], len(columns)), len(sums))
        counts += np.bincount(bins.ravel(), minlength=len(sums))
    sums, counts = total([sums, counts]).reshape(2, -1, _BINS)
    noise = design_effect * total(score @ score) / row_count(design) + 1e-30
    statistic, used = (sums**2 / np.maximum(counts, 1)).sum(axis=1) / noise, np.count_nonzero(counts, axis=1)
    excess = statistic - chi2.isf(_FALSE_ALARMS / max(len(columns), 1), np.maximum(used - 1, 1))
    return [int(columns[j]) for (j,) in strongest(excess * (used > 2), _MAX_CURVES, 0)]


def interacting_pairs(design: Design, score: Array) -> list[Term]:
    """Nominate the products of two columns, and of their signs, that fit `score` best."""
    columns = np.arange(design.p) if design.p <= _MAX_PAIRED else design.filled
    if not 2 <= len(columns) <= _MAX_PAIRED:
        return []
    design, score = _thinned(design, score, len(columns) ** 2 / _PAIR_PRODUCTS)
    sums = np.zeros((len(columns),) * 2, dtype=np.float32)
    apart = design.projection.leaves_only_noise  # else the factors are no part of how columns act
    for sign in (1, -1):  # a matrix times its own transpose costs half of another product
        side = np.flatnonzero(sign * score > 0)
        for block in row_blocks(len(side), len(columns), min_rows=1024):
            part = design.take(side[block])
            values = np.clip(
                part.tile(columns) if apart else part.raw_tile(columns), -_PAIR_BOUND, _PAIR_BOUND
            )
            values *= np.sqrt(sign * score[side[block], None]).astype(np.float32)
            sums += sign * (values.T @ values)
    threshold = chi2.isf(_FALSE_ALARMS / len(columns) ** 2 * 2, 1)
    rough = np.triu(total(sums), 1) ** 2 / (total(score @ score) + 1e-30)
    shortlist = [columns[list(pair)].tolist() for pair in strongest(rough, _SHORTLIST, threshold / 2)]
    if not shortlist:
        return []
    variable = int if apart else design.raw
    products = design.evaluate([Term((Atom(variable(i)), Atom(variable(j)))) for i, j in shortlist])
    products -= (total(products.sum(axis=1)) / row_count(design))[:, None].astype(np.float32)
    z2 = total(products @ score) ** 2 / (left_out_variances(products, score, np.ones(len(score))) + 1e-30)
    return [
        Term(tuple(Atom(form(j), shape) for j in shortlist[k]))
        for (k,) in strongest(z2, _MAX_PAIRS, threshold)
        for form in (int, design.raw)
        for shape in (LINEAR, SIGN)
    ]


def _thinned(design: Design, score: Array, cost_of_a_row: float) -> tuple[Design, Array]:
    """Keep as many rows as cost one in all, and centre their scores."""
    rows = slice(None, None, max(round(row_count(design) * cost_of_a_row), 1))
    score = score[rows]
    return design.take(rows), score - total(score.sum()) / row_count(score)
