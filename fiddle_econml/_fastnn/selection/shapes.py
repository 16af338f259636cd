"""Step 2 ends with a look for what leaves no linear or quadratic trace: any curve in a column, and any pair.

These two screens cost far more than a round of selection, so they run once, on its residuals.
"""

from __future__ import annotations

import numpy as np
from scipy.stats import chi2

from fiddle_econml import _tuned as tuned
from fiddle_econml._fastnn.design import LINEAR, SIGN, Atom, Design, Term
from fiddle_econml._fastnn.selection.screening import left_out_variances, strongest
from fiddle_econml._utils.arithmetic import ratio_or_zero
from fiddle_econml._utils.shards import Array, row_blocks, row_count, total, totals

BINS = 32  # of equal width
_BINNED_RANGE = 2.4  # standard deviations to either side; the outer bins take the 2% of normal values beyond
_PAIR_BOUND = 3.0  # in standard deviations, so that a rare pair of extreme values does not lead the list

# Limits on time. Beyond the first two, the rows are sampled.
_CURVE_CELLS = 2**24
_PAIR_PRODUCTS = 2.5e10
_MOST_PAIRED_COLUMNS = 2100
_SHORTLIST = 200
_MOST_PAIRS = 8
_MOST_CURVES = 3


def curved_columns(design: Design, residuals: Array, design_effect: float) -> list[int]:
    """Return the columns between whose bins the mean of the (rows,) `residuals` varies significantly.

    It is a one-way analysis of variance for each column, with Bonferroni's threshold:

        sum over bins of (the bin's sum of residuals)^2 / (its rows) / noise  ~  chi-square(bins - 1).
    """
    columns = design.filled
    design, residuals = _sampled(design, residuals, len(columns) / _CURVE_CELLS)
    sums, counts = sums_by_bin(design, columns, residuals)
    sum_of_squares, n_rows = totals(residuals @ residuals, len(design))
    noise = design_effect * sum_of_squares / n_rows
    statistic = ratio_or_zero((sums**2 / np.maximum(counts, 1)).sum(axis=1), noise)
    n_bins = np.count_nonzero(counts, axis=1)
    threshold = chi2.isf(tuned.FALSE_ALARMS / max(len(columns), 1), np.maximum(n_bins - 1, 1))
    surplus = np.where(n_bins > 2, statistic - threshold, 0)  # two values can show no curve
    return [int(columns[j]) for (j,) in strongest(surplus, _MOST_CURVES, 0)]


def interacting_pairs(design: Design, residuals: Array) -> list[Term]:
    """Nominate the products of two columns, and of their signs, that fit the (rows,) `residuals` best.

    With residuals r, the matrix X' diag(r) X holds every pair's score at once. The pairs that it shortlists
    are tested with a sandwich variance, against Bonferroni's threshold.
    """
    columns = np.arange(design.p) if design.p <= _MOST_PAIRED_COLUMNS else design.filled
    if not 2 <= len(columns) <= _MOST_PAIRED_COLUMNS:
        return []
    design, residuals = _sampled(design, residuals, len(columns) ** 2 / _PAIR_PRODUCTS)
    # Unless the factors are clear, they are no part of how columns act, and the columns themselves are
    # paired.
    idiosyncratic = design.projection.leaves_only_noise
    scores = np.triu(_pair_scores(design, columns, residuals, idiosyncratic), 1)
    rough_squared_z = ratio_or_zero(scores**2, total(residuals @ residuals))
    threshold = chi2.isf(tuned.FALSE_ALARMS / len(columns) ** 2 * 2, 1)
    shortlist = [
        columns[list(pair)].tolist() for pair in strongest(rough_squared_z, _SHORTLIST, threshold / 2)
    ]
    if not shortlist:
        return []

    variable = int if idiosyncratic else design.raw
    products = design.evaluate([Term((Atom(variable(i)), Atom(variable(j)))) for i, j in shortlist])
    product_sums, n_rows = totals(products.sum(axis=1), len(design))
    products -= (product_sums / n_rows)[:, None].astype(np.float32)
    sums = total(products @ residuals)
    squared_z = ratio_or_zero(sums**2, left_out_variances(products, residuals, np.ones(len(residuals))))
    return [
        Term(tuple(Atom(form(j), shape) for j in shortlist[k]))
        for (k,) in strongest(squared_z, _MOST_PAIRS, threshold)
        for form in (int, design.raw)
        for shape in (LINEAR, SIGN)
    ]


def sums_by_bin(design: Design, columns: Array, residuals: Array) -> tuple[Array, Array]:
    """Return the (columns, bins) sums of the residuals, and the counts of rows."""
    sums = np.zeros(len(columns) * BINS)
    counts = np.zeros(len(columns) * BINS)
    for rows in row_blocks(len(design), 4 * len(columns), min_rows=2 * BINS):
        bins = bins_of(design.take(rows).raw_tile(columns))
        bins += np.arange(len(columns)) * BINS
        sums += np.bincount(bins.ravel(), np.repeat(residuals[rows], len(columns)), len(sums))
        counts += np.bincount(bins.ravel(), minlength=len(sums))
    sums, counts = total([sums, counts]).reshape(2, -1, BINS)
    return sums, counts


def bins_of(values: Array) -> Array:
    """Return the bin of each of some standardised values, which are overwritten."""
    values *= BINS / (2 * _BINNED_RANGE)
    values += BINS / 2
    return np.clip(values, 0, BINS - 1, out=values).astype(np.intp)


def _pair_scores(design: Design, columns: Array, residuals: Array, idiosyncratic: bool) -> Array:
    """Return X' diag(r) X. The rows of each sign are taken apart, as A'A costs half of another product."""
    sums = np.zeros((len(columns), len(columns)), dtype=np.float32)
    for sign in (1, -1):
        side = np.flatnonzero(sign * residuals > 0)
        for block in row_blocks(len(side), len(columns), min_rows=1024):
            part = design.take(side[block])
            values = part.tile(columns) if idiosyncratic else part.raw_tile(columns)
            values = np.clip(values, -_PAIR_BOUND, _PAIR_BOUND)
            values *= np.sqrt(sign * residuals[side[block], None]).astype(np.float32)
            sums += sign * (values.T @ values)
    return total(sums)


def _sampled(design: Design, residuals: Array, cost_of_a_row: float) -> tuple[Design, Array]:
    """Take as many evenly spaced rows as cost one in all, and centre their residuals."""
    stride = max(round(row_count(design) * cost_of_a_row), 1)
    residuals = residuals[::stride]
    residual_sum, n_sampled = totals(residuals.sum(), len(residuals))
    return design.take(slice(None, None, stride)), residuals - residual_sum / n_sampled
