"""Step 8: the variance of each effect, allowing for what the outcome model has fitted of the noise.

The scores' variance takes the fitted models as known. Given the treatments, though, the estimate is a
weighted sum of the outcomes, sum_i w_i y_i, in which w is the inverse-probability weight plus the row's
weight through the outcome model. And a fit shrinks its own residuals e by their leverage h. With d_i for the
row's predicted effect less the average, over n, the variance is

    sum over units of (sum_i d_i + w_i e_i / sqrt(1 - h))^2  +  the variance from shrunk effects.

A unit is a cluster, or else a row. This is HC2, or CR2, with one leverage for all units: their mean, found by
refitting residuals whose signs are flipped at random by unit (a wild bootstrap). It is never taken below the
scores' variance. The degrees of freedom are Satterthwaite's, as in Bell and McCaffrey (2002).
"""

from __future__ import annotations

from dataclasses import astuple, dataclass
from functools import reduce
from operator import add

import numpy as np

from fiddle_econml._aipw.predictions import LinearForm, NuisancePredictions
from fiddle_econml._aipw.scores import Key
from fiddle_econml._data.rows import Rows
from fiddle_econml._joint_fit.smoother import Smoother
from fiddle_econml._utils.arithmetic import ratio_or_zero
from fiddle_econml._utils.progress import stage
from fiddle_econml._utils.shards import Array, random_signs, sum_of_unit_products, total, unit_sums

_FLIPPED_UNITS = 4000  # signs in all the bootstrap's draws, which give the mean leverage to about 0.01
_DRAWS = (2, 48)  # the fewest and the most
_MOST_LEVERAGE = 0.9  # so that a fit which leaves no residuals still has a finite variance
_COLLINEAR = 1e-6  # of the largest eigenvalue of the effects' correlations


@dataclass
class VarianceAdjustment:
    """For one population. Arrays run over its effects."""

    stderr: Array
    variance_factor: float  # by which the scores' variance of every effect is multiplied
    extra_variance: Array  # the fraction by which an arm's needs more, as when its mean is extrapolated
    dof_fraction: float  # of the units' degrees of freedom
    correction: Array  # how far the first correction moved each effect
    correction_error: Array  # the standard error of that move
    correlation: Array  # (effects, effects)
    squared_bias: float = 0.0  # that may be left, over the variance

    def in_standard_errors(self, move: Array) -> float:
        """The most standard errors by which a move shifts any contrast of the effects (Mahalanobis's norm).

        A spline's coefficients are nearly collinear, so each can move little while the curve moves far.
        """
        z = ratio_or_zero(move, self.stderr)
        return float(np.sqrt(abs(z @ np.linalg.pinv(self.correlation, _COLLINEAR, hermitian=True) @ z)))


def adjust_variances(
    predictions: NuisancePredictions, smoothers: list[Smoother], seed: int
) -> dict[Key, VarianceAdjustment]:
    """Return each population's adjustment. There is one smoother for all arms, or one for each.

    The effects of all populations are taken at once, in (rows, effects) arrays. On a long table those are
    large, so each is dropped once it has been used.
    """
    stage("finding the standard errors")
    rows = predictions.rows
    residuals = np.where(rows.with_outcome.weight > 0, predictions.residuals, 0)
    form, effects_of = LinearForm.stacked({key: predictions.linear_form(key) for key in predictions.keys})
    model = reduce(add, (smoother.influence_on(form) for smoother in smoothers))
    balancing = form.balancing
    influence = form.influence
    weights = balancing + model.weights
    shrinkage_variance = model.shrinkage_variance
    correction = model.correction
    model.correction_weights *= residuals[:, None]
    correction_error = np.sqrt(_sandwich(model.correction_weights, rows))
    del form, model

    one_minus_leverage = _one_minus_leverage(weights, residuals, rows, smoothers, seed)
    score_variance = _sandwich(influence, rows)
    products = total(np.matmul(influence.T, influence, dtype=float))
    # The scores' influence is d + balancing e. The whole weight, raised for the leverage, takes that one's
    # place.
    influence += (weights / np.sqrt(one_minus_leverage) - balancing) * residuals[:, None]
    sampling_variance = _sandwich(influence, rows)
    del influence, balancing

    variance = np.maximum(sampling_variance + shrinkage_variance, score_variance)
    factors = np.maximum(ratio_or_zero(variance, score_variance), 1)
    equal_units = _satterthwaite(weights, residuals, sampling_variance, rows)
    dof_fractions = equal_units * one_minus_leverage / rows.unit_count()
    spread = np.sqrt(np.diag(products))
    correlation = ratio_or_zero(products, np.outer(spread, spread))

    adjustments = {}
    for key, effects in effects_of.items():
        by_effect = factors[effects]
        if rows.dose is not None:  # a curve's coefficients are nearly collinear, so they take one factor
            by_effect = np.full(len(by_effect), by_effect.mean())
        common = float(by_effect.min())
        adjustments[key] = VarianceAdjustment(
            stderr=np.sqrt(variance[effects]),
            variance_factor=common,
            extra_variance=by_effect / common - 1,
            dof_fraction=float(min(dof_fractions[effects].min(), 1)),
            correction=correction[effects],
            correction_error=correction_error[effects],
            correlation=correlation[effects, effects],
        )
    return adjustments


def mean_adjustments(repeats: list[dict[Key, VarianceAdjustment]]) -> dict[Key, VarianceAdjustment]:
    """Average every field over repeated fits."""
    means = {}
    for key in repeats[0]:
        by_field = zip(*(astuple(repeat[key]) for repeat in repeats), strict=True)
        means[key] = VarianceAdjustment(*(np.mean(values, axis=0) for values in by_field))
    return means


def _sandwich(influence: Array, rows: Rows) -> Array:
    """Return the sum over units of their squared sums of the (rows, effects) `influence`."""
    return sum_of_unit_products(influence, [influence], rows.clusters)[0]


def _one_minus_leverage(
    weights: Array, residuals: Array, rows: Rows, smoothers: list[Smoother], seed: int
) -> Array:
    """Return 1 - h for each effect: the fraction of its weighted residuals that a refit leaves in place.

    With random signs s for the units, s (I - H)(s e) has the mean (I - H_gg) e_g in each unit g, so that

        1 - h = sum_g (w_g'e_g) w_g'(I - H_gg) e_g / sum_g (w_g'e_g)^2.
    """
    n_draws = int(np.clip(_FLIPPED_UNITS / rows.unit_count(), *_DRAWS))
    signs = random_signs(len(residuals), rows.clusters, n_draws, np.random.default_rng(seed)).T
    flipped = signs * residuals[:, None].astype(np.float32)
    refitted = (signs * sum(smoother.residuals(flipped) for smoother in smoothers)).mean(axis=1)
    weighted = weights * residuals[:, None]
    before, after = sum_of_unit_products(weighted, [weighted, weights * refitted[:, None]], rows.clusters)
    return np.clip(ratio_or_zero(after, before), 1 - _MOST_LEVERAGE, 1)


def _satterthwaite(weights: Array, residuals: Array, variance: Array, rows: Rows) -> Array:
    """Return the number of equal units that would give as steady an estimate of each effect's `variance`.

    It is (sum_g V_g)^2 / sum_g V_g^2. A unit's expected part V_g of the variance is taken from a working
    model, in which all residuals have one variance, and those of one cluster have one covariance.
    """
    has_outcome = (rows.with_outcome.weight > 0).astype(float)
    moments = np.column_stack([has_outcome, residuals, np.square(residuals)])
    sizes, sums, squares = unit_sums(moments, rows.clusters).T
    products = total([squares.sum(), np.sum(sums**2 - squares)])  # of a row with itself, and with its cluster
    counts = total([sizes.sum(), sizes @ (sizes - 1)])
    noise, covariance = products / np.maximum(counts, 1)
    covariance = np.clip(covariance, 0, noise)

    by_unit = unit_sums(np.hstack([weights, np.square(weights)]), rows.clusters)
    weight_sums, weight_squares = np.split(by_unit, 2, axis=1)
    parts = covariance * np.square(weight_sums, dtype=float) + (noise - covariance) * weight_squares
    expected, sum_of_squares = total([parts.sum(axis=0), np.square(parts).sum(axis=0)])
    # Without any noise, the variance is that of the predicted effects, to which every unit adds.
    units = np.full(len(variance), float(rows.unit_count()))
    return np.divide(np.maximum(expected, variance) ** 2, sum_of_squares, out=units, where=sum_of_squares > 0)
