"""The fit of a curve: its nuisance models, the terms that the data add, and each row's own response."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fiddle_econml import _tuned as tuned
from fiddle_econml._aipw.predictions import NuisancePredictions
from fiddle_econml._aipw.regression import Regression
from fiddle_econml._aipw.response import RowResponses, spans_the_basis
from fiddle_econml._data.doses import Curve, curve_columns
from fiddle_econml._data.inputs import Inputs
from fiddle_econml._data.rows import Rows
from fiddle_econml._data.splines import term_values
from fiddle_econml._designs.curve_shape import choose_link, choose_modifiers, missing_terms
from fiddle_econml._designs.dose_scores import DosePredictions
from fiddle_econml._utils.progress import stage
from fiddle_econml._utils.shards import Array, quantiles, total, workers

_KINDS_OF_ROWS = 5  # by their expected dose
_MOST_PRODUCTS = 120  # a limit on time and memory


def fit_curve(
    inputs: Inputs, curve: Curve, fit_nuisances: Callable[[Inputs], NuisancePredictions]
) -> tuple[Inputs, NuisancePredictions]:
    """Return the inputs with the final basis and any warning, and what enters the scores."""
    dose = inputs.curve_dose
    assert dose is not None
    inputs = replace(inputs, shared={})
    predictions = fit_nuisances(inputs)
    stage("choosing the curve's shape")
    responses = choose_link(predictions, curve)

    # Each further term needs a model of its expected value, so the nuisances are fitted again.
    if curve.knots is not None and (terms := missing_terms(responses, predictions.complete_rows, dose)):
        curve = curve.with_terms(terms, dose[inputs.rows.weight > 0])
        columns, doses = curve_columns(curve, dose, inputs.schema.treatment)
        inputs = replace(
            inputs, rows=inputs.rows.with_doses(columns), schema=replace(inputs.schema, doses=doses)
        )
        predictions = fit_nuisances(inputs)
        responses = choose_link(predictions, curve)

    rows = predictions.complete_rows
    terms = missing_terms(responses, rows, dose, tuned.MISFIT_PRICE)
    further = term_values(terms, dose)
    expected_dose = Regression.fit(rows.doses, replace(rows, y=dose), "identity").predictor(
        predictions.propensity
    )
    one_shape = responses
    responses = choose_modifiers(one_shape, predictions, expected_dose, further)
    if responses.modifiers.size:  # they may explain what those terms did
        terms = missing_terms(responses, rows, dose, tuned.MISFIT_PRICE)
    if terms:
        inputs = replace(inputs, notes=[*inputs.notes, _misfit(responses, rows, dose, further, curve)])
    if (responses.link != "identity" or responses.modifiers.size) and spans_the_basis(responses.grid):
        assert isinstance(predictions, DosePredictions)
        if (
            responses.link == "identity"
            and (with_x := _products_with(inputs.modifiers, predictions)) is not None
        ):
            beyond_x = choose_modifiers(one_shape, predictions, expected_dose, np.hstack([further, with_x]))
            responses = replace(responses, are_due_to_x=not beyond_x.modifiers.size)
        predictions = replace(predictions, row_responses=responses)
    curve.common_range = _common_range(curve, rows, dose, expected_dose)
    return replace(inputs, shared=None), predictions


def _products_with(X: Array | None, predictions: NuisancePredictions) -> Array | None:
    """Return X, and its products with the basis and with the expected basis; or None if those are many."""
    columns = np.column_stack(
        [np.ones(len(predictions.propensity)), predictions.rows.doses, predictions.propensity]
    )
    if X is None or X.shape[1] * columns.shape[1] > _MOST_PRODUCTS:
        return None
    return (X[:, :, None] * columns[:, None, :]).reshape(len(X), -1)


def _misfit(responses: RowResponses, rows: Rows, dose: Array, further: Array, curve: Curve) -> str:
    """Say where a richer curve differs most, among the tenths of the rows by dose."""
    richer = Regression.fit(np.hstack([responses.columns(rows.doses), further]), rows, responses.link)
    differences = np.abs(richer.fitted - responses.fit(rows).fitted)
    tenths = np.searchsorted(curve.percentiles[10:100:10], dose)
    sums, sizes = total(
        [np.bincount(tenths, weight, 10) for weight in (rows.weight * differences, rows.weight)]
    )
    means = sums / np.maximum(sizes, 1)
    worst = int(means.argmax())
    remedy = (
        "Use treatment_featurizer='spline', which adds the terms that the data call for"
        if curve.knots is None
        else "Pass a transformer with the shape that you expect, or group the doses into arms"
    )
    return (
        f"The curve's shape does not fit: a richer one differs from it by about {means[worst]:.2g} near a "
        f"dose of {curve.percentiles[10 * worst + 5]:.3g}, which its intervals leave out. {remedy}."
    )


def _common_range(curve: Curve, rows: Rows, dose: Array, expected_dose: Array) -> Array:
    """Return the doses between which each fifth of the rows, by expected dose, is found. Heaps aside."""
    used = (rows.weight > 0) & ~np.isin(dose, curve.heaps)
    cuts = quantiles(expected_dose[used], np.arange(1, _KINDS_OF_ROWS) / _KINDS_OF_ROWS)
    kinds = np.searchsorted(cuts, expected_dose)
    by_kind = [dose[used & (kinds == kind)] for kind in range(_KINDS_OF_ROWS)]
    lowest = np.min(workers().gather([doses.min(initial=np.inf) for doses in by_kind]), axis=0)
    highest = np.max(workers().gather([doses.max(initial=-np.inf) for doses in by_kind]), axis=0)
    has_rows = np.isfinite(lowest)
    return np.array([lowest[has_rows].max(), highest[has_rows].min()])
