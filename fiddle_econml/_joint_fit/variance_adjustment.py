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

from collections.abc import Callable
from dataclasses import astuple, dataclass, replace
from functools import reduce
from operator import add

import numpy as np

from fiddle_econml._aipw.predictions import LinearForm, NuisancePredictions
from fiddle_econml._aipw.scores import Key
from fiddle_econml._data.rows import Rows
from fiddle_econml._joint_fit.smoother import ModelInfluence, Smoother
from fiddle_econml._utils.arithmetic import correlations, ratio_or_zero
from fiddle_econml._utils.progress import stage
from fiddle_econml._utils.shards import Array, random_signs, sum_of_unit_products, total, unit_sums

_FLIPPED_UNITS = 4000  # signs in all the bootstrap's draws, which give the mean leverage to about 0.01
_DRAWS = (2, 48)  # the fewest and the most
_MOST_LEVERAGE = 0.9  # so that a fit which leaves no residuals still has a finite variance
_COLLINEAR = 1e-6  # of the largest eigenvalue of the effects' correlations


@dataclass
class VarianceAdjustment:
    """For one population. Arrays run over its effects.

    With several columns of doses, `extra_variance` and `dof_fractions` run over their `Directions` instead.
    """

    stderr: Array
    variance_factor: float  # by which the scores' variance of every effect is multiplied
    extra_variance: Array  # the fraction by which an arm's needs more, as when its mean is extrapolated
    dof_fractions: Array  # of the units' degrees of freedom
    correction: Array  # how far the first correction moved each effect
    doubtful_correction: Array  # the part of that which hints at further bias
    correction_error: Array  # the standard error of that move
    correlation: Array  # (effects, effects)
    noise_factor: float  # the outcome's noise variance over that of its residuals: 1 / (1 - h)
    squared_bias: float = 0.0  # that may be left, over the variance

    def in_standard_errors(self, move: Array) -> float:
        """The most standard errors by which a move shifts any contrast of the effects (Mahalanobis's norm).

        A spline's coefficients are nearly collinear, so each can move little while the curve moves far.
        """
        z = ratio_or_zero(move, self.stderr)
        return float(np.sqrt(abs(z @ np.linalg.pinv(self.correlation, _COLLINEAR, hermitian=True) @ z)))


def adjust_variances(
    predictions: NuisancePredictions, smoother: Smoother, seed: int
) -> dict[Key, VarianceAdjustment]:
    """Return each population's adjustment."""
    stage("finding the standard errors")
    return _adjust(predictions, smoother.influence_on, _refitted_residuals(predictions, smoother, seed))


def fold_influence(predictions: NuisancePredictions, smoother: Smoother, held_out: Array) -> ModelInfluence:
    """Follow the part of each effect that a fold's `held_out` rows score back to its training outcomes."""
    form, _ = _stacked_forms(predictions)
    scored = held_out[:, None]
    form = replace(
        form, averaging=np.where(scored, form.averaging, 0), balancing=np.where(scored, form.balancing, 0)
    )
    return smoother.influence_on(form, held_out=True)


def influence_of_folds(folds: list[ModelInfluence], n_repeats: int) -> ModelInfluence:
    """Add up the folds, and average the repeats. All folds extrapolate alike, so those errors add in full."""
    model = ModelInfluence(*(part / n_repeats for part in vars(reduce(add, folds)).values()))
    model.shrinkage_covariance *= len(folds) / n_repeats
    return model


def adjust_held_out_variances(
    predictions: NuisancePredictions, influence: ModelInfluence
) -> dict[Key, VarianceAdjustment]:
    """The same under cross-fitting, where each outcome also has a weight through the other folds' models.

    Held-out residuals have no leverage.
    """
    return _adjust(predictions, lambda _: influence, _observed_residuals(predictions))


def _adjust(
    predictions: NuisancePredictions, influence_on: Callable[[LinearForm], ModelInfluence], refitted: Array
) -> dict[Key, VarianceAdjustment]:
    """The effects of all populations are taken at once, in (rows, effects) arrays.

    On a long table those are large, so each is dropped once it has been used.
    """
    rows = predictions.rows
    residuals = _observed_residuals(predictions)
    form, effects_of = _stacked_forms(predictions)
    model = influence_on(form)

    # How far the first correction moved each effect, and the standard error of that move.
    correction = model.correction
    doubtful_correction = model.doubtful_correction
    model.correction_weights *= residuals[:, None]
    correction_error = np.sqrt(_sandwich(model.correction_weights, rows))

    # Each outcome's whole weight w, in the directions in which the effects are judged.
    sums = _WeightedSums(
        form.balancing, form.balancing + model.weights, form.influence, model.shrinkage_covariance
    )
    del form, model
    directions = predictions.directions_of(sums.balancing)
    if directions is not None:
        sums = sums.rotated(directions)

    variances = _Variances.of(sums, residuals, refitted, rows)
    covariance = variances.covariance
    if directions is not None:
        to_effects = np.linalg.inv(directions).T
        covariance = to_effects @ covariance @ to_effects.T
    correlation = correlations(covariance)
    noise_factor = _noise_factor(residuals, refitted, rows)

    # A population's least factor serves all its effects, and any that needs more gets the rest by itself.
    adjustments = {}
    for key, effects in effects_of.items():
        common = float(variances.factors[effects].min())
        adjustments[key] = VarianceAdjustment(
            stderr=np.sqrt(np.diag(covariance)[effects]),
            variance_factor=common,
            extra_variance=variances.factors[effects] / common - 1,
            dof_fractions=variances.dof_fractions[effects],
            correction=correction[effects],
            doubtful_correction=doubtful_correction[effects],
            correction_error=correction_error[effects],
            correlation=correlation[effects, effects],
            noise_factor=noise_factor,
        )
    return adjustments


@dataclass
class _WeightedSums:
    """Some effects as weighted sums of the outcomes. The first three are (rows, effects)."""

    balancing: Array  # b
    weights: Array  # w
    influence: Array  # of the scores: d + b e
    shrinkage_covariance: Array

    def rotated(self, directions: Array) -> _WeightedSums:
        by_row = [values @ directions for values in (self.balancing, self.weights, self.influence)]
        return _WeightedSums(
            by_row[0], by_row[1], by_row[2], directions.T @ self.shrinkage_covariance @ directions
        )


@dataclass
class _Variances:
    covariance: Array  # V on its diagonal, with the scores' correlations
    factors: Array  # V over the scores' variance
    dof_fractions: Array

    @classmethod
    def of(cls, sums: _WeightedSums, residuals: Array, refitted: Array, rows: Rows) -> _Variances:
        """Apply the formula at the top of this file. It uses up the `influence` of the `sums`."""
        influence = sums.influence
        sums.influence = np.empty(0)
        of_scores = _sandwich(influence, rows)
        correlation = correlations(total(np.matmul(influence.T, influence, dtype=float)))

        # In the scores' influence d + b e, the whole weight, raised for the leverage, takes the place of b.
        one_minus_leverage = _one_minus_leverage(sums.weights, residuals, refitted, rows)
        for k, root in enumerate(np.sqrt(one_minus_leverage)):
            influence[:, k] += (sums.weights[:, k] / root - sums.balancing[:, k]) * residuals
        whole = _sandwich(influence, rows) + np.diag(sums.shrinkage_covariance)
        del influence

        variance = np.maximum(whole, of_scores)
        equal_units = _satterthwaite(sums.weights, residuals, whole, rows)
        return cls(
            covariance=correlation * np.sqrt(np.outer(variance, variance)),
            factors=np.maximum(ratio_or_zero(variance, of_scores), 1),
            dof_fractions=np.minimum(equal_units * one_minus_leverage / rows.unit_count(), 1),
        )


def _noise_factor(residuals: Array, refitted: Array, rows: Rows) -> float:
    """Return 1 / (1 - h), for the rows' mean leverage h."""
    before, after = total([rows.weight @ residuals**2, rows.weight @ (residuals * refitted)])
    return float(np.clip(ratio_or_zero(before, after), 1, 1 / (1 - _MOST_LEVERAGE)))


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


def _stacked_forms(predictions: NuisancePredictions) -> tuple[LinearForm, dict[Key, slice]]:
    return LinearForm.stacked({key: predictions.linear_form(key) for key in predictions.keys})


def _observed_residuals(predictions: NuisancePredictions) -> Array:
    return np.where(predictions.rows.with_outcome.weight > 0, predictions.residuals, 0)


def _refitted_residuals(predictions: NuisancePredictions, smoother: Smoother, seed: int) -> Array:
    """Return (I - H_gg) e_g for each unit g. That is the mean of s (I - H)(s e), for the units' random signs
    s.
    """
    rows = predictions.rows
    n_draws = int(np.clip(_FLIPPED_UNITS / rows.unit_count(), *_DRAWS))
    signs = random_signs(len(rows.y), rows.clusters, n_draws, np.random.default_rng(seed)).T
    flipped = signs * _observed_residuals(predictions)[:, None].astype(np.float32)
    return (signs * smoother.residuals(flipped)).mean(axis=1)


def _one_minus_leverage(weights: Array, residuals: Array, refitted: Array, rows: Rows) -> Array:
    """Return 1 - h for each effect: the fraction of its weighted residuals that a refit leaves in place.

    1 - h = sum_g (w_g'e_g) w_g'(I - H_gg) e_g / sum_g (w_g'e_g)^2.
    """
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

    parts = covariance * np.square(unit_sums(weights, rows.clusters), dtype=float)
    parts += (noise - covariance) * unit_sums(np.square(weights), rows.clusters)
    expected, sum_of_squares = total([parts.sum(axis=0), np.einsum("ij,ij->j", parts, parts)])
    # Without any noise, the variance is that of the predicted effects, to which every unit adds.
    units = np.full(len(variance), float(rows.unit_count()))
    return np.divide(np.maximum(expected, variance) ** 2, sum_of_squares, out=units, where=sum_of_squares > 0)
