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

    An effect that varies with the expected dose would look like a bend, so the test allows for that too.
    """
    rows = predictions.rows
    expected = predictions.propensity[:, 0]
    assert rows.dose is not None
    dose = rows.dose
    used = rows.dose[rows.weight > 0]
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

    g = (expected - center) / unit
    v = (dose - expected) / unit
    pieces = hinges(dose)
    controls = np.column_stack([np.ones(len(g)), g**2, hinges(expected), v[:, None] * hinges(expected)])
    residual = (rows.y - predictions.outcomes[:, 0])[:, None]
    both = np.hstack([residual, pieces[:, 1:]])
    straight = np.hstack([controls, v[:, None]])
    left = both - straight @ _regress(both, straight, weight)
    products = left[:, 1:] * weight[:, None]
    covariance, dof = sandwich(products * left[:, :1], rows, controls.shape[1])
    sums = total(products.T @ left[:, 0])
    rank = len(knots)
    statistic = sums @ np.linalg.pinv(covariance, rcond=1e-9, hermitian=True) @ sums
    pvalue = stats.f.sf(statistic / rank, rank, min(dof, n))

    slopes = (
        np.cumsum(_regress(residual, np.hstack([pieces, controls[:, : 3 + rank]]), weight)[: rank + 1, 0])
        / unit
    )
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
    products = total((columns * weight[:, None]).T @ np.hstack([columns, targets]))
    return (
        np.linalg.pinv(products[:, : columns.shape[1]], rcond=1e-10, hermitian=True)
        @ products[:, columns.shape[1] :]
    )
