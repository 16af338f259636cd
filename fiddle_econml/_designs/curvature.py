"""Whether the outcome bends with the dose, so that no one slope is the effect at every dose."""

from __future__ import annotations

import numpy as np
from scipy import stats

from fiddle_econml._aipw.predictions import NuisancePredictions
from fiddle_econml._aipw.variance import sandwich
from fiddle_econml._utils.shards import Array, row_count, total, weighted_mean, workers

_LEVEL = 0.01
_SAMPLE_ROWS = 10_000
_FEWEST_ROWS = 100
_NOTABLE = 0.2  # of the largest slope; in a long table, a smaller difference is significant but harmless


def curvature_concerns(predictions: NuisancePredictions) -> list[str]:
    """Give the dose a slope in each third of its range, beside the expected dose, and test that they agree.

    With the dose t, its expected value g and the residual v = t - g, it is a robust score test of the hinges
    in

        y - E[y | x] = a v + sum_k b_k max(t - knot_k, 0) + f(g) + v h(g).

    The splines f and h are there because an effect that varies with g would otherwise look like a bend.
    """
    rows = predictions.complete_rows
    expected = predictions.propensity[:, 0]
    dose = rows.doses[:, 0]
    used = dose[rows.weight > 0]
    weight = rows.weight
    if (n := row_count(used)) < _FEWEST_ROWS:
        return []
    knots = _knots(np.concatenate(workers().gather(used[:: max(n // _SAMPLE_ROWS, 1)])))
    if not len(knots):
        return []
    center = weighted_mean(dose, weight)
    unit = np.sqrt(weighted_mean((dose - center) ** 2, weight))

    def hinges(values: Array) -> Array:
        return np.column_stack([values - center, np.maximum(values[:, None] - knots, 0)]) / unit

    n_knots = len(knots)
    g = (expected - center) / unit
    v = (dose - expected) / unit
    of_dose = hinges(dose)  # the line, and then a hinge at each knot
    of_expected = np.column_stack([np.ones(len(g)), g**2, hinges(expected)])
    controls = np.column_stack([of_expected, v[:, None] * hinges(expected)])
    residual = (rows.y - predictions.outcomes[:, 0])[:, None]

    # Take the straight-line model out of the residual and out of each hinge, and test what is left.
    straight = np.hstack([controls, v[:, None]])
    both = np.hstack([residual, of_dose[:, 1:]])
    residual_left, hinges_left = np.split(both - straight @ _regress(both, straight, weight), [1], axis=1)
    row_scores = hinges_left * weight[:, None] * residual_left
    covariance, dof = sandwich(row_scores, rows, controls.shape[1])
    scores = total(row_scores.sum(axis=0))
    statistic = scores @ np.linalg.pinv(covariance, rcond=1e-9, hermitian=True) @ scores
    pvalue = stats.f.sf(statistic / n_knots, n_knots, min(dof, n))

    coefficients = _regress(residual, np.hstack([of_dose, of_expected]), weight)[: n_knots + 1, 0]
    slopes = np.cumsum(coefficients) / unit
    if pvalue > _LEVEL or np.ptp(slopes) < _NOTABLE * np.abs(slopes).max():
        return []
    ranges = [f"at doses up to {knot:.3g}" for knot in knots] + ["at higher ones"]
    described = ", ".join(f"{slope:.3g} {where}" for slope, where in zip(slopes, ranges, strict=True))
    return [
        f"The response to the dose is not linear (p = {pvalue:.1g}): a unit changes the outcome by about "
        f"{described}. The estimate is a weighted average of such slopes, and holds at no dose in "
        "particular. For the whole curve, set treatment_featurizer='spline'."
    ]


def _knots(sample: Array) -> Array:
    """Thirds of the rows between the lowest dose and the highest, at which many rows may be heaped."""
    inside = sample[(sample > sample.min()) & (sample < sample.max())]
    if len(inside) < _FEWEST_ROWS / 10:
        return np.empty(0)
    return np.unique(np.quantile(inside, [1 / 3, 2 / 3], method="nearest"))


def _regress(targets: Array, columns: Array, weight: Array) -> Array:
    """Return the (columns, targets) coefficients of weighted least squares."""
    products = total((columns * weight[:, None]).T @ np.hstack([columns, targets]))
    gram, right_sides = np.split(products, [columns.shape[1]], axis=1)
    return np.linalg.pinv(gram, rcond=1e-10, hermitian=True) @ right_sides
