"""Let the data choose a curve's link, its further terms and what modifies it.

Each choice is made in the second stage of `_aipw/response.py`, by robust score tests. A term enters if its
squared z-score exceeds 2 + 2 log(candidates), as in step 2.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from fiddle_econml import _tuned as tuned
from fiddle_econml._aipw.predictions import NuisancePredictions
from fiddle_econml._aipw.regression import Regression, apply_link
from fiddle_econml._aipw.response import RowResponses
from fiddle_econml._data.doses import Curve
from fiddle_econml._data.rows import Rows
from fiddle_econml._data.splines import DoseTerm, candidate_terms, natural_spline, term_values
from fiddle_econml._utils.shards import Array, quantiles, total, weighted_mean, z_of_sum

_INDEX_KNOTS = (0.1, 0.5, 0.9)  # quantiles of the expected outcome
_LEAST_MEAN = 0.05  # of the mean outcome; a linear first stage can predict less than zero
_SCORE_LEVELS = np.linspace(0.005, 0.995, 100)  # at which a normal score is interpolated
_BATCH = 16  # candidates that are tested at once; a limit on memory
_EXACT_FIT = 1e-10  # of the outcome's variance; what is left is then rounding error


def choose_link(predictions: NuisancePredictions, curve: Curve) -> RowResponses:
    """Return the second stage without modifiers.

    An outcome from 0 to 1 that is mostly at those ends gets the logit. One that is never negative gets the
    logarithm, if that fits better than the identity.
    """
    rows = predictions.complete_rows
    additive = _without_modifiers(predictions, curve, "identity")
    kinds = np.column_stack([rows.y < 0, rows.y > 1, rows.y == 0, rows.y == 1])
    negative, above_one, zeros, ones = weighted_mean(kinds, rows.weight)
    if negative or max(zeros, ones) == 1:
        return additive
    if not above_one and zeros + ones > 0.5:
        return _without_modifiers(predictions, curve, "logit")

    multiplicative = _without_modifiers(predictions, curve, "log")
    by_sum = additive.fit(rows)
    by_product = multiplicative.fit(rows)
    gains = (by_sum.residuals**2 - by_product.residuals**2) / _bounded_mean(predictions, "log")
    return multiplicative if z_of_sum(rows.weight * gains, rows.clusters) > tuned.LOG_LINK_Z else additive


def missing_terms(responses: RowResponses, rows: Rows, dose: Array, price: float = 1.0) -> list[DoseTerm]:
    """Add further functions of the dose one at a time, and return those that earn `price` times the usual."""
    candidates = candidate_terms(dose[rows.weight > 0])
    n_jumps = sum(term.kind == "jump" for term in candidates)
    # A jump has many places to choose from, and is believed less readily than a bend.
    of_jump = tuned.JUMP_PRICE * _price(n_jumps)
    prices = price * np.where(
        [term.kind == "jump" for term in candidates], of_jump, _price(len(candidates) - n_jumps)
    )
    batches = [candidates[start : start + _BATCH] for start in range(0, len(candidates), _BATCH)]

    chosen: list[DoseTerm] = []
    while len(chosen) < tuned.MOST_FURTHER_TERMS:
        columns = np.hstack([responses.columns(rows.doses), term_values(chosen, dose)])
        regression = Regression.fit(columns, rows, responses.link)
        surplus = (
            np.concatenate([regression.squared_z(term_values(batch, dose)) for batch in batches]) - prices
        )
        if _is_exact(regression) or surplus.max() <= 0:
            break
        chosen.append(candidates[surplus.argmax()])
    return chosen


def choose_modifiers(
    responses: RowResponses, predictions: NuisancePredictions, expected_dose: Array, further: Array
) -> RowResponses:
    """Let the response vary with the expected dose or the expected outcome, where the data show that it does.

    Only a modifier that goes with the dose can bias the curve. The first candidate, a slope that varies with
    the expected dose, is the commonest, and has a lower price. The (rows, terms) `further` functions of the
    dose are held fixed in each test, so that a curve of the wrong shape does not pass for one that varies.
    """
    rows = predictions.complete_rows
    slopes = predictions.scores().means().values[1:]
    baseline = predictions.outcomes[:, 0] - predictions.propensity @ slopes
    modifiers = [expected_dose, _normal_scores(expected_dose, rows), baseline]
    first_column, *other_columns = np.eye(len(slopes))
    candidates = [(s, d) for s in modifiers for d in (first_column, slopes, *other_columns)]
    prices = np.full(len(candidates), _price(len(candidates)))
    prices[0] = tuned.FIRST_MODIFIER_PRICE

    def with_modifier(modifier: Array, direction: Array) -> RowResponses:
        modifier = modifier - weighted_mean(modifier, rows.weight)
        expected_product = modifier * (predictions.propensity @ direction)
        return replace(
            responses,
            controls=np.column_stack([responses.controls, modifier, expected_product]),
            modifiers=np.column_stack([responses.modifiers, modifier]),
            directions=np.column_stack([responses.directions, direction]),
        )

    def squared_z(richer: RowResponses) -> float:
        others, product = np.split(richer.columns(rows.doses), [-1], axis=1)
        regression = Regression.fit(np.hstack([others, further]), rows, responses.link)
        return 0.0 if _is_exact(regression) else float(regression.squared_z(product)[0])

    for _ in range(tuned.MOST_FURTHER_TERMS):
        surplus = np.array([squared_z(with_modifier(*candidate)) for candidate in candidates]) - prices
        if surplus.max() <= 0:
            break
        responses = with_modifier(*candidates[surplus.argmax()])
    return responses


def _without_modifiers(predictions: NuisancePredictions, curve: Curve, link: str) -> RowResponses:
    rows = predictions.complete_rows
    expected = predictions.outcomes[:, 0]
    knots = np.unique(quantiles(expected[rows.weight > 0], _INDEX_KNOTS))
    controls = [predictions.propensity, natural_spline(expected, knots)]
    if link != "identity":
        controls.append(apply_link(link, _bounded_mean(predictions, link))[:, None])
    grid = curve.basis(curve.percentiles)
    return RowResponses(
        link, grid, np.hstack(controls), np.empty((len(expected), 0)), np.empty((grid.shape[1], 0))
    )


def _bounded_mean(predictions: NuisancePredictions, link: str) -> Array:
    """The expected outcome, kept inside the link's range."""
    mean = weighted_mean(predictions.complete_rows.y, predictions.complete_rows.weight)
    highest = 1 - _LEAST_MEAN * (1 - mean) if link == "logit" else np.inf
    return predictions.outcomes[:, 0].clip(_LEAST_MEAN * mean, highest)


def _normal_scores(values: Array, rows: Rows) -> Array:
    return np.interp(values, quantiles(values[rows.weight > 0], _SCORE_LEVELS), ndtri(_SCORE_LEVELS))


def _price(n_candidates: int) -> float:
    return 2 + 2 * np.log(n_candidates)


def _is_exact(regression: Regression) -> bool:
    rows = regression.rows
    deviations = rows.y - weighted_mean(rows.y, rows.weight)
    left, whole = total([rows.weight @ regression.residuals**2, rows.weight @ deviations**2])
    return bool(left <= _EXACT_FIT * whole)
