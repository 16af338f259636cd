"""Step 3: a variance-component score test of whether the residuals still follow the covariates.

Let Z be the features, D_k the prior variances of variance component k, and K = Z D_k Z' its kernel. With the
outcome's residuals r and the treatment's residuals v,

    r'Kr is large if the outcome has random effects of that component (Lin 1997), and
    r'Kv is large if the treatment shares them, which is confounding.

Flipping the signs of r at random gives both their null distributions, whatever the noise. If the component
acts like q independent columns, then (r'Kv / E[r'Kr]) q / sqrt(n) estimates its bias in standard errors.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fiddle_econml import _tuned as tuned
from fiddle_econml._fastnn.glm import Working, cross_products
from fiddle_econml._utils.arithmetic import ratio_or_zero
from fiddle_econml._utils.shards import Array, random_signs, total

_SIGN_FLIPS = 31  # a limit on time; the null standard deviations are then known to 13%
_FLIPPED_CELLS = 2**23  # a limit on memory, for the flipped residuals that are held at once
_SPANNED = (
    1e-3  # if the fixed effects leave less of a component's variance, its statistics are rounding error
)
_LEAST_SPREAD = 1e-12  # of a null distribution, so that a statistic that never varies has a z-score of zero


@dataclass
class ScoreTest:
    in_outcome: bool  # whether r'Kr is significant
    in_both: bool  # whether r'Kv is
    implied_bias: float  # what r'Kv implies if nothing is done, in standard errors
    possible_bias: float  # the same, or as much as the test could miss


def variance_component_test(
    rmatvec: Callable[[Array], Array],
    components: Array,
    feature_variances: Array,
    fixed_columns: Array,
    outcome: Working,
    treatment_scores: Array,
    clusters: Array | None,
    seed: int,
) -> ScoreTest:
    """Test each variance component, and their sum.

    Parameters
    ----------
    rmatvec : callable
        Maps (vectors, rows) to this worker's (vectors, features) products with Z.
    components : (components, features)
        Each row is the diagonal of one D_k.
    feature_variances : (features,)
    fixed_columns : (terms, rows)
        The fixed effects, whose fit left the residuals in `outcome`.
    treatment_scores : (treatments, rows)
        The weighted residuals v. A response that is fitted by itself has none.
    clusters : (rows,) or None
        Signs are flipped by cluster, if there are clusters.
    """
    n_rows = total(np.count_nonzero(outcome.weight.astype(np.float32)))
    residuals = np.vstack([outcome.score.astype(np.float32), treatment_scores.astype(np.float32)])
    observed = _feature_scores(rmatvec, residuals)
    flipped = _flipped_feature_scores(rmatvec, fixed_columns, outcome, clusters, n_rows, seed)
    # In this and the statistics below, the first row is the observed one and the others are its null draws.
    outcome_scores = np.vstack([observed[:1], flipped])

    variance_left = components @ np.square(outcome_scores[1:]).mean(axis=0)
    components = components[variance_left > _SPANNED * (components @ feature_variances)]
    if not len(components):
        return ScoreTest(False, False, 0.0, 0.0)

    rkr = np.square(outcome_scores) @ components.T  # (draws, components)
    # A chi-square's cube root is nearly normal (Wilson and Hilferty).
    in_outcome = bool(_alone_and_pooled(np.cbrt(rkr)).max() > tuned.OUTCOME_Z)
    if not len(treatment_scores):
        return ScoreTest(in_outcome, False, 0.0, 0.0)

    by_treatment = [(outcome_scores * scores) @ components.T for scores in observed[1:]]
    rkv = np.stack(by_treatment, axis=1)  # (draws, treatments, components)
    joint_z = _alone_and_pooled(rkv)

    # A chi-square with q degrees of freedom has 2 mean^2 / variance = q (Satterthwaite).
    null_mean = rkr[1:].mean(axis=0)
    null_variance = rkr[1:].var(axis=0, ddof=1)
    n_columns = np.minimum(
        ratio_or_zero(2 * null_mean**2, null_variance), np.count_nonzero(components, axis=1)
    )
    bias = ratio_or_zero(np.abs(rkv[0]), null_mean) * n_columns / np.sqrt(n_rows)
    # Part of each z-score is put down to chance, as in soft thresholding.
    beyond_chance = 1 - tuned.CHANCE_Z / np.maximum(np.abs(_z_scores(rkv)[0]), tuned.CHANCE_Z)
    implied_bias = (bias * beyond_chance).sum(axis=1).max()
    undetectable_bias = tuned.UNDETECTED_Z * np.sqrt(n_columns.max(initial=0) / n_rows)
    return ScoreTest(
        in_outcome=in_outcome,
        in_both=bool(np.abs(joint_z).max() > tuned.JOINT_Z),
        implied_bias=float(implied_bias),
        possible_bias=float(max(implied_bias, undetectable_bias)),
    )


def _feature_scores(rmatvec: Callable[[Array], Array], residuals: Array) -> Array:
    """Return Z'r / |r| for each row r of the (vectors, rows) `residuals`."""
    sums = total(rmatvec(residuals))
    lengths = np.sqrt(total(np.einsum("ij,ij->i", residuals, residuals)))
    return ratio_or_zero(sums, lengths[:, None])


def _flipped_feature_scores(
    rmatvec: Callable[[Array], Array],
    fixed_columns: Array,
    outcome: Working,
    clusters: Array | None,
    n_rows: float,
    seed: int,
) -> Array:
    """Return the (flips, features) scores of residuals with random signs.

    The real residuals are orthogonal to the fixed effects, so the flipped ones are made so too.
    """
    rng = np.random.default_rng(seed)
    score = outcome.score.astype(np.float32)
    weight = outcome.weight.astype(np.float32)
    gram = total(cross_products(fixed_columns, outcome))[:-1, :-1]
    inverse_gram = np.linalg.pinv(gram, rcond=1e-8, hermitian=True)

    n_batches = min(int(_SIGN_FLIPS * n_rows // _FLIPPED_CELLS) + 1, _SIGN_FLIPS)
    batches = []
    for batch in np.array_split(range(_SIGN_FLIPS), n_batches):
        flipped = random_signs(len(score), clusters, len(batch), rng) * score
        coefficients = (total(flipped @ fixed_columns.T) @ inverse_gram).astype(np.float32)
        flipped -= coefficients @ fixed_columns * weight
        batches.append(_feature_scores(rmatvec, flipped))
    return np.vstack(batches)


def _z_scores(statistics: Array) -> Array:
    """Standardise every row by the null draws, which are all rows but the first."""
    null = statistics[1:]
    return (statistics - null.mean(axis=0)) / (null.std(axis=0, ddof=1) + _LEAST_SPREAD)


def _alone_and_pooled(statistics: Array) -> Array:
    """Return the observed z-score of each component, which is the last axis, and then that of their sum."""
    alone = _z_scores(statistics)
    pooled = _z_scores(alone.sum(axis=-1, keepdims=True))
    return np.concatenate([alone, pooled], axis=-1)[0]
