"""Test whether a block bears on a study at all, so that one that does not costs nothing.

Let r be the standardised residuals of a response after a linear pilot fit. The score of the block's column j
is z_j = sum_i b_ij r_i / sqrt(sum_i b_ij^2). Three statistics are tested, with null moments that allow for
unequal noise:

    sum_j z_j^2       many small effects on one response (a variance-component score test; Lin 1997),
    max_j z_j^2       one large effect,
    sum_j z_j z'_j    effects on the outcome that go with those on another response, which is confounding.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import stats

from fiddle_econml._utils.matrix import Covariates, as_dense, column_moments, column_sums, reciprocal
from fiddle_econml._utils.shards import Array, random_signs, row_blocks, total, totals, weighted_mean

_PILOT_COLUMNS = 100  # of a wider table, those that are most correlated with a response
_PILOT_BOUND = 5.0  # standard deviations, so that one typing error does not hide a column
_RESIDUAL_BOUND = 4.0  # standard deviations, so that a few huge outcomes do not hide a block
_SIGN_FLIPS = 32
_LEVELS_PER_KNOT = 6
_MOST_KNOTS = 8
_MOST_STEPS = 3
_STEP_Z2 = 15.0  # about what the best of a few hundred steps reaches by chance
_ROUNDING = 1e-12  # of a sum of squares
_DETERMINED = 0.99  # of the treatment's variance lies between the levels


@dataclass
class Responses:
    """What a covariate could bear on: the outcome first, then the treatment's columns and any others."""

    values: Array  # (rows, responses)
    used: Array  # (rows, responses): false for a row without weight or without an outcome
    treatment: slice  # the columns that the outcome's pilot fit adjusts for
    compared: slice  # those whose arms are compared: the instrument, if there is one
    clusters: Array | None = None  # if each of them is treated as a whole


@dataclass
class Relevance:
    """The evidence about one block."""

    pvalue: float  # of the strongest of the tests, times their number
    outcome_pvalue: float  # of the outcome's alone
    column_z2: Array  # each column's largest squared score over the responses
    diffuse_z: float  # standard normal if it has many small effects on no response

    def at_most(self, other: Relevance) -> Relevance:
        """Return the weaker of two tests' evidence."""
        return replace(
            self, pvalue=max(self.pvalue, other.pvalue), diffuse_z=min(self.diffuse_z, other.diffuse_z)
        )


def pilot_residuals(X: Covariates, responses: Responses) -> Array:
    """Return the (rows, responses) standardised residuals of least squares on the plain covariates `X`."""
    used = responses.used.astype(float)
    values = _standardised(responses.values, used)
    center, inverse_scale = column_moments(X)
    columns = np.flatnonzero(inverse_scale)
    if len(columns) > _PILOT_COLUMNS:
        sums = column_sums(X, lambda x, j: (x - center[j]) * inverse_scale[j], values.T)
        columns = np.sort(np.argsort(-np.abs(sums).max(axis=0), kind="stable")[:_PILOT_COLUMNS])

    def regressors(rows: slice) -> Array:
        standardised = (as_dense(X[rows][:, columns]) - center[columns]) * inverse_scale[columns]
        bounded = np.clip(standardised, -_PILOT_BOUND, _PILOT_BOUND)
        return np.column_stack([np.ones(len(bounded)), bounded, values[rows, responses.treatment]])

    blocks = list(row_blocks(X.shape[0], len(columns), min_rows=1024))
    outcome_gram = 0.0
    other_gram = 0.0
    right_sides = 0.0
    for rows in blocks:
        Z = regressors(rows)
        outcome_gram += (Z.T * used[rows, 0]) @ Z
        other_gram += (Z.T * used[rows, -1]) @ Z
        right_sides += Z.T @ values[rows]
    outcome_gram, other_gram, right_sides = totals(outcome_gram, other_gram, right_sides)

    coefficients = np.zeros_like(right_sides)
    ridge = np.eye(len(right_sides))  # one row's worth, which settles collinear columns
    ridge[0, 0] = 0
    covariates = slice(1 + len(columns))
    coefficients[:, 0] = np.linalg.solve(outcome_gram + ridge, right_sides[:, 0])
    coefficients[covariates, 1:] = np.linalg.solve(
        (other_gram + ridge)[covariates, covariates], right_sides[covariates, 1:]
    )
    residuals = values - np.vstack([regressors(rows) @ coefficients for rows in blocks])
    bounded = np.clip(_standardised(residuals, used), -_RESIDUAL_BOUND, _RESIDUAL_BOUND)
    return _standardised(bounded, used)


def relevance_of_levels(block: Covariates, residuals: Array, numbers: Array | None) -> Relevance:
    """Test indicators that exclude each other, whose scores are therefore independent.

    If the levels are `numbers`, a smooth curve and a few steps in them are taken out of the scores first. The
    selected terms can fit those, so the levels count only for what they add. A level of one row is no
    evidence.
    """
    powers = np.hstack([residuals, residuals**2, residuals**4, residuals != 0, residuals * residuals[:, :1]])
    level_sums = total(block.T @ np.column_stack([powers, np.ones(len(powers))]))
    repeats = level_sums[:, -1] > 1
    sums, squares, fourths, sizes, products = np.split(level_sums[repeats, :-1], 5, axis=1)
    inverse_lengths = reciprocal(np.sqrt(sizes))
    z = sums * inverse_lengths
    noise = squares * inverse_lengths**2
    # Under random signs, a level's squared sum has mean sum r^2 and variance 2 ((sum r^2)^2 - sum r^4).
    means = noise.sum(axis=0)
    variances = 2 * ((squares**2 - fourths) * inverse_lengths**4).sum(axis=0)
    if numbers is not None:
        for k, n_levels in enumerate(np.count_nonzero(sizes, axis=0)):
            z[:, k], n_fitted = _beyond_the_number(z[:, k], np.sqrt(sizes[:, k]), numbers[repeats])
            fraction_left = max(1 - n_fitted / max(n_levels, 1), 0)
            means[k] *= fraction_left
            variances[k] *= fraction_left
    joint = _joint_statistics(z, products, inverse_lengths)
    joint_variances = noise[:, 0] @ noise[:, 1:]
    return _relevance(z, noise, means, variances, joint**2 * reciprocal(joint_variances))


def relevance_of_overlapping(block: Covariates, residuals: Array, clusters: Array | None = None) -> Relevance:
    """Test columns that may be correlated, such as words. Random signs give the statistics' null moments.

    With `clusters` the signs are theirs, so that only what recurs in several of them is evidence.
    """
    powers = np.hstack([residuals**2, residuals != 0, residuals * residuals[:, :1]], dtype=np.float32)
    squares, sizes, products = np.split(total(block.power(2).T @ powers), 3, axis=1)
    inverse_lengths = reciprocal(np.sqrt(sizes))
    z = total(block.T @ residuals.astype(np.float32)) * inverse_lengths
    noise = squares * inverse_lengths**2
    rng = np.random.default_rng(0)
    means = []
    variances = []
    joint_variances = []
    for k, residual in enumerate(residuals.T):
        flipped = random_signs(len(residual), clusters, _SIGN_FLIPS, rng).T * residual[:, None].astype(
            np.float32
        )
        flipped -= weighted_mean(flipped, np.ones(len(flipped), dtype=np.float32)).astype(np.float32)
        null_z = total(block.T @ flipped) * inverse_lengths[:, [k]]
        if clusters is not None:
            noise[:, k] = np.square(null_z).mean(axis=1)
        null_statistics = np.square(null_z).sum(axis=0)
        means.append(null_statistics.mean())
        variances.append(null_statistics.var(ddof=1))
        joint_variances.append(np.mean(np.square(z[:, 0] @ null_z)))
    joint_z2 = _joint_statistics(z, products, inverse_lengths) ** 2 * reciprocal(
        np.array(joint_variances[1:])
    )
    return _relevance(z, noise, np.array(means), np.array(variances), joint_z2)


def levels_fix_the_treatment(block: Covariates, responses: Responses) -> bool:
    """Whether rows of one level all have the same treatment, so that none can be compared within it."""
    repeats = total(block.sum(axis=0)) > 1
    used = responses.used[:, responses.compared] & (block @ repeats.astype(float) > 0)[:, None]
    treatment = responses.values[:, responses.compared] * used
    sums, sizes, squares = totals(
        block.T @ treatment, block.T @ used.astype(float), np.sum(treatment**2, axis=0)
    )
    of_mean = sums.sum(axis=0) ** 2 * reciprocal(sizes.sum(axis=0))
    between = np.sum(sums**2 * reciprocal(sizes), axis=0) - of_mean
    whole = squares - of_mean
    varies = whole > _ROUNDING * squares
    return bool(varies.any() and np.mean(between[varies] / whole[varies]) > _DETERMINED)


def _joint_statistics(z: Array, products: Array, inverse_lengths: Array) -> Array:
    """Return sum_j z_j z'_j for each response but the outcome, without each row's product with itself."""
    own_rows = inverse_lengths[:, 0] @ (products * inverse_lengths)
    return (z[:, 0] @ z - own_rows)[1:]


def _relevance(z: Array, noise: Array, means: Array, variances: Array, joint_z2: Array) -> Relevance:
    """Refer each sum of squares to the scaled chi-square with its null mean and variance (Satterthwaite).

    `noise` estimates each score's variance from its own rows.
    """
    z2 = np.square(z) / np.maximum(noise, 1)
    testable = (means > 0) & (variances > 0)
    scale = variances[testable] / (2 * means[testable])
    diffuse = np.ones(len(means))
    diffuse[testable] = stats.chi2.sf(np.square(z).sum(axis=0)[testable] / scale, means[testable] / scale)
    single = len(z2) * stats.chi2.sf(z2.max(axis=0), 1)
    joint = stats.chi2.sf(joint_z2, 1)
    pvalues = np.concatenate([diffuse, single, joint])
    normal_scores = stats.norm.isf(np.clip(diffuse[testable], 1e-12, 1 - 1e-12))
    return Relevance(
        pvalue=float(len(pvalues) * pvalues.min()),
        outcome_pvalue=float(2 * min(diffuse[0], single[0])),
        column_z2=z2.max(axis=1),
        diffuse_z=float(normal_scores.sum() / np.sqrt(max(len(normal_scores), 1))),
    )


def _beyond_the_number(z: Array, slopes: Array, numbers: Array) -> tuple[Array, int]:
    """Return what a linear spline and a few steps in the `numbers` leave of z, and their number of terms.

    An effect f(number) moves a level's score by `slopes` times f.
    """
    ranks = np.linspace(0, 1, len(numbers))
    n_knots = min(len(numbers) // _LEVELS_PER_KNOT, _MOST_KNOTS)
    hinges = np.maximum(ranks[:, None] - np.linspace(0, 1, n_knots + 2)[:-1], 0)
    scaled = (numbers - float(numbers[0])) / max(float(numbers[-1]) - float(numbers[0]), 1)
    basis = slopes[:, None] * np.column_stack([np.ones(len(z)), scaled, hinges])
    n_steps = min(len(numbers) // _LEVELS_PER_KNOT, _MOST_STEPS)
    while True:
        directions, singular_values, _ = np.linalg.svd(basis, full_matrices=False)
        directions = directions[:, singular_values > 1e-8 * singular_values[0]]
        residual = z - directions @ (directions.T @ z)
        # A step at level l is slopes * 1[level <= l]. Its score and its length are cumulative sums.
        lengths = np.cumsum(slopes**2) - np.square(np.cumsum(slopes[:, None] * directions, axis=0)).sum(
            axis=1
        )
        gains = np.square(np.cumsum(slopes * residual)) / np.maximum(lengths, 1e-6 * (1 + slopes @ slopes))
        if not n_steps or gains.max() < _STEP_Z2:
            return residual, directions.shape[1]
        basis = np.column_stack([basis, np.where(np.arange(len(z)) <= gains.argmax(), slopes, 0)])
        n_steps -= 1


def _standardised(values: Array, used: Array) -> Array:
    """Give each column mean zero and variance one over its `used` rows, and zero in the others."""
    sums, sizes = totals((values * used).sum(axis=0), used.sum(axis=0))
    centred = (values - sums * reciprocal(sizes)) * used
    return centred * reciprocal(np.sqrt(total(np.square(centred).sum(axis=0)) * reciprocal(sizes)))
