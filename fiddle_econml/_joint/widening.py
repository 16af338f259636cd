"""Step 8: the variance of each effect, allowing for what the outcome model has fitted of the noise.

The scores' variance takes the fitted models as known. Given the treatments, though, the estimate is a
weighted sum of the outcomes, sum_i w_i y_i, in which w is the inverse-probability weight plus the row's pull
through the outcome model. And a fit shrinks its own residuals e by their leverage h. So the variance is

    sum over units of (sum_i w_i e_i)^2 / (1 - h)  +  the variance from shrunk effects,

beside that of the rows' own effects. A unit is a cluster, or else a row. This is HC2, or CR2, with one
leverage for all units: their mean, found by refitting residuals whose signs are flipped at random by unit
(a wild bootstrap). The degrees of freedom are Satterthwaite's, as in Bell and McCaffrey (2002).
"""

from __future__ import annotations

from dataclasses import astuple, dataclass

import numpy as np

from fiddle_econml._aipw.per_row import PerRow
from fiddle_econml._aipw.scores import Key
from fiddle_econml._base.shards import (
    Array,
    random_signs,
    sum_of_unit_products,
    total,
    unit_sums,
)
from fiddle_econml._data.rows import Rows
from fiddle_econml._joint.smoother import Smoother

_FLIPPED_UNITS, _FLIPS = 4000, (2, 48)  # so many signs in all, in so many draws at least and at most
_MOST_LEVERAGE = 0.9


@dataclass
class Widening:
    """For one population. Arrays run over its effects."""

    stderr: Array
    inflation: float  # of the scores' variance
    excess: Array  # the share by which an arm's effect needs more than that, as when its mean is extrapolated
    dof_share: float  # of the units' degrees of freedom
    correction: Array  # how far the background's correction moved each effect
    correction_error: Array  # the standard error of that move
    correlation: Array  # (effects, effects)
    allowance: float = 0.0  # the squared bias that may be left, over the variance

    def size(self, move: Array) -> float:
        """The most standard errors by which a move shifts any contrast of the effects (Mahalanobis's norm).

        A spline's coefficients are nearly collinear, so each can move little while the curve moves far.
        """
        z = move / self.stderr
        return float(np.sqrt(abs(z @ np.linalg.pinv(self.correlation, 1e-6, hermitian=True) @ z)))


def widen(kept: PerRow, smoothers: list[Smoother], seed: int) -> dict[Key, Widening]:
    """Arrays here are (rows, the effects of all populations), and are dropped as soon as they are spent."""
    rows, residual = kept.rows, kept.residuals * (kept.rows.seen.weight > 0)
    forms = [kept.linear_form(key) for key in kept.keys]
    ends = np.cumsum([0, *(form[0].shape[1] for form in forms)])
    shares, contrasts, balancing, influence = (np.hstack(part) for part in zip(*forms, strict=True))
    del forms
    weights, shrunk, moved, correcting = (
        np.sum(part, axis=0)
        for part in zip(*(s.sensitivity(shares, contrasts, balancing) for s in smoothers), strict=True)
    )
    weights = balancing + weights
    correcting *= residual[:, None]
    move_error = np.sqrt(sum_of_unit_products(correcting, [correcting], rows.clusters)[0])
    del shares, correcting
    kept_share = _kept_share(weights, residual, rows, smoothers, seed)

    nominal = sum_of_unit_products(influence, [influence], rows.clusters)[0] + 1e-300
    products = total(np.matmul(influence.T, influence, dtype=float))
    influence += (weights / np.sqrt(kept_share) - balancing) * residual[:, None]
    needed = sum_of_unit_products(influence, [influence], rows.clusters)[0] + 1e-300
    del influence, balancing
    variance = np.maximum(needed + shrunk, nominal)
    dof_share = _satterthwaite(weights, residual, needed, rows) * kept_share / rows.unit_count()

    spread = np.sqrt(np.diag(products)) + 1e-150
    correlation, found = products / np.outer(spread, spread), {}
    for key, own in zip(kept.keys, map(slice, ends[:-1], ends[1:]), strict=True):
        ratios, share = variance[own] / nominal[own], float(min(dof_share[own].min(), 1))
        # A curve's coefficients are nearly collinear, so noise of their own would swamp their contrasts.
        ratios = ratios if rows.dose is None else np.full(len(ratios), ratios.mean())
        least, stderr = float(ratios.min()), np.sqrt(variance[own])
        found[key] = Widening(
            stderr, least, ratios / least - 1, share, moved[own], move_error[own], correlation[own, own]
        )
    return found


def _kept_share(weights: Array, residual: Array, rows: Rows, smoothers: list[Smoother], seed: int) -> Array:
    """Return 1 - h for each effect: the share of sign-flipped residuals that a refit leaves in place."""
    count = int(np.clip(_FLIPPED_UNITS / rows.unit_count(), *_FLIPS))
    signs = random_signs(len(residual), rows.clusters, count, np.random.default_rng(seed)).T
    flipped = signs * residual[:, None].astype(np.float32)
    refitted = signs * sum(s.residuals(flipped) * (s.target.weight > 0)[:, None] for s in smoothers)
    terms = weights * residual[:, None]
    shown, left = sum_of_unit_products(
        terms, [terms, weights * refitted.mean(axis=1)[:, None]], rows.clusters
    )
    return np.clip(left / (shown + 1e-300), 1 - _MOST_LEVERAGE, 1)


def mean_widenings(repeats: list[dict[Key, Widening]]) -> dict[Key, Widening]:
    return {
        key: Widening(
            *(np.mean(part, axis=0) for part in zip(*(astuple(r[key]) for r in repeats), strict=True))
        )
        for key in repeats[0]
    }


def _satterthwaite(weights: Array, residual: Array, variance: Array, rows: Rows) -> Array:
    """The number of equal units that would give as steady a `variance`, were their noise alike."""
    seen = (rows.seen.weight > 0) * 1.0
    sizes, sums, squares = unit_sums(np.column_stack([seen, residual, np.square(residual)]), rows.clusters).T
    own, pairs = total([squares.sum(), np.sum(sums**2 - squares)]) / np.maximum(
        total([sizes.sum(), sizes @ (sizes - 1)]), 1
    )
    shared = np.clip(pairs, 0, own)  # the covariance of two rows of a cluster
    whole, apart = np.split(unit_sums(np.hstack([weights, np.square(weights)]), rows.clusters), 2, axis=1)
    expected = shared * np.square(whole, dtype=float) + (own - shared) * apart
    first, second = total([expected.sum(axis=0), np.square(expected).sum(axis=0)])
    return np.maximum(first, variance) ** 2 / (second + 1e-300)
