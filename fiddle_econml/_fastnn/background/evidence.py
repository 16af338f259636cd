"""Step 3: a variance-component score test of whether the residuals still follow the covariates.

For a family of features with kernel K, r'Kr is large if the outcome's residuals r follow it, and r'Kv
if the treatment's residuals v follow it too. Flipping the signs of r at random gives both their null
distributions, whatever the noise. If the family acts like q independent columns, r'Kv q / sqrt(n)
estimates the bias that it causes, in standard errors.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fiddle_econml._base.shards import Array, random_signs, total
from fiddle_econml._fastnn.glm import Working, cross_products

_FLIPS, _PROBE_CELLS = 31, 2**23
_OUTCOME_Z, _JOINT_Z = 2.5, 3.0  # a false alarm costs only time and some precision
_CHANCE_Z = 2.0  # so much of a joint z-score is put down to chance
_SPANNED = 1e-3  # of a family's variance; if the terms leave less, its statistics are rounding error
_UNSEEN = 0.5  # of the bias that would raise a joint z-score by one: it may always be there


@dataclass
class Evidence:
    in_outcome: bool
    in_both: bool
    seen: float  # the bias that r'Kv implies if nothing is done, in standard errors
    bias: float  # the same, or as much as could go unseen


def weigh_evidence(
    against: Callable[[Array], Array],
    families: Array,
    variances: Array,
    terms: Array,
    outcome: Working,
    treatment: Array,
    clusters: Array | None,
    seed: int,
) -> Evidence:
    """`against` maps (probes, rows) to sums with features that have these `variances`. `outcome` is the fit
    of the (terms, rows) `terms`, and `treatment` holds (arms, rows) scores. Signs are flipped by cluster, if
    there are clusters.
    """
    score, weight = outcome.score.astype(np.float32), outcome.weight.astype(np.float32)
    rng = np.random.default_rng(seed)
    inverse = np.linalg.pinv(total(cross_products(terms, outcome))[:-1, :-1], rcond=1e-8, hermitian=True)

    def unit_sums(probes: Array) -> Array:
        return total(against(probes)) / np.sqrt(total(np.einsum("ij,ij->i", probes, probes)) + 1e-30)[:, None]

    real, flipped = unit_sums(np.vstack([score, treatment.astype(np.float32)])), []
    n = total(np.count_nonzero(weight))
    for batch in np.array_split(range(_FLIPS), min(int(_FLIPS * n // _PROBE_CELLS) + 1, _FLIPS)):
        probes = random_signs(len(score), clusters, len(batch), rng) * score
        probes -= (total(probes @ terms.T) @ inverse).astype(np.float32) @ terms * weight
        flipped.append(unit_sums(probes))
    own = np.vstack([real[:1], *flipped])
    families = families[families @ np.square(own[1:]).mean(axis=0) > _SPANNED * (families @ variances)]
    if not len(families):
        return Evidence(False, False, 0.0, 0.0)

    squares = np.square(own) @ families.T
    products = np.stack([(own * arm) @ families.T for arm in real[1:]], axis=1)
    joint_z = np.abs(_z_scores(products)[0])
    level = squares[1:].mean(axis=0) + 1e-30
    columns = np.minimum(
        2 * level**2 / (squares[1:].var(axis=0, ddof=1) + 1e-60), np.count_nonzero(families, axis=1)
    )
    seen = (
        np.abs(products[0]) / level * columns / np.sqrt(n) * (1 - _CHANCE_Z / np.maximum(joint_z, _CHANCE_Z))
    )
    return Evidence(
        in_outcome=bool(_alone_and_pooled(np.cbrt(squares)).max() > _OUTCOME_Z),  # cube roots are near normal
        in_both=bool(np.abs(_alone_and_pooled(products)).max() > _JOINT_Z),
        seen=float(seen.sum(axis=1).max()),
        bias=float(max(seen.sum(axis=1).max(), _UNSEEN * np.sqrt(columns.max(initial=0) / n))),
    )


def _z_scores(statistics: Array) -> Array:
    """The first row is the real one, and the others are its null distribution."""
    return (statistics - statistics[1:].mean(axis=0)) / (statistics[1:].std(axis=0, ddof=1) + 1e-12)


def _alone_and_pooled(statistics: Array) -> Array:
    z = _z_scores(statistics)
    return np.concatenate([z, _z_scores(z.sum(axis=-1, keepdims=True))], axis=-1)[0]
