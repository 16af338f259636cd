"""Fit the nuisance models as the design needs them, and join their predictions to the rows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from fiddle_econml._aipw.predictions import NuisancePredictions
from fiddle_econml._data.inputs import Inputs, sharing_designs
from fiddle_econml._data.parameters import Parameters
from fiddle_econml._data.schema import Schema
from fiddle_econml._data.survival import Timing
from fiddle_econml._designs.choice import treatment_of
from fiddle_econml._designs.curve import DoseCurve
from fiddle_econml._designs.curve_fit import fit_curve
from fiddle_econml._nuisances.crossfit import Fitted, fit_nuisances
from fiddle_econml._nuisances.indices import hazard_indices
from fiddle_econml._nuisances.recipe import Recipe
from fiddle_econml._survival.follow_up import FollowUp
from fiddle_econml._survival.pseudo_outcomes import Walk
from fiddle_econml._survival.risks import anchor_rows, working_rows
from fiddle_econml._survival.support import follow_up_concerns
from fiddle_econml._utils.shards import Array

_Fit = Callable[[list[Inputs]], list[Fitted]]


class Modelled(NamedTuple):
    inputs: Inputs  # as they finally are
    fitted: Fitted
    predictions: NuisancePredictions
    follow_up: FollowUp | None = None


def fit_models(
    parameters: Parameters, studies: list[Inputs], seed: int, second_correction: bool
) -> list[Modelled]:
    """Outcomes are fitted together, except with a curve, whose basis depends on the outcome."""
    fit = partial(fit_nuisances, parameters, seed=seed, second_correction=second_correction)
    first = studies[0]
    if first.schema.timing is not None:
        return [_with_censoring(first, first.schema.timing, Recipe.resolve(parameters, first, seed), fit)]
    if isinstance(treatment_of(first.schema), DoseCurve):
        return [_with_curve(inputs, fit) for inputs in studies]
    return [
        Modelled(inputs, fitted, fitted.beside(inputs))
        for inputs, fitted in zip(studies, fit(studies), strict=True)
    ]


def kaplan_meier(
    follow_up: FollowUp, predictions: NuisancePredictions, schema: Schema
) -> NuisancePredictions:
    """Return the comparison without any covariates, whose means are areas under the arms' own curves."""
    assert schema.timing is not None
    rows = predictions.rows
    lost = Walk(follow_up.without_covariates(rows), rows.t).time_lost()
    rows = replace(rows, y=_reported(lost.values, schema.timing), followed=None)
    return replace(predictions, rows=rows).unadjusted()


def _with_curve(inputs: Inputs, fit: _Fit) -> Modelled:
    fits: list[Fitted] = []

    def fit_basis(inputs: Inputs) -> NuisancePredictions:
        fits[:] = fit([inputs])
        return fits[0].beside(inputs)

    treatment = treatment_of(inputs.schema)
    assert isinstance(treatment, DoseCurve)
    inputs, predictions = fit_curve(inputs, treatment.curve, fit_basis)
    return Modelled(inputs, fits[0], predictions)


def _with_censoring(inputs: Inputs, timing: Timing, recipe: Recipe, fit: _Fit) -> Modelled:
    """Model the hazards, and then fit the pseudo-outcomes as any others; see `_survival/risks.py`."""
    [inputs] = sharing_designs([inputs])
    rows = inputs.rows
    follow_up = FollowUp.fit(rows, timing.horizon, hazard_indices(inputs, recipe.hazard_settings))
    walk = Walk(follow_up, rows.t)
    lost = walk.time_lost()

    working = working_rows(lost, rows, weighs_follow_up=recipe.is_joint)
    notes = follow_up_concerns(follow_up, walk, rows, timing, treatment_of(inputs.schema).labels)
    main = replace(inputs, rows=replace(working, y=_reported(working.y, timing)), notes=inputs.notes + notes)
    anchors = [
        replace(inputs, rows=own, is_auxiliary=True) for own in anchor_rows(follow_up, walk, lost, rows)
    ]
    fitted, *of_anchors = fit([main, *anchors])
    predictions = fitted.beside(main)

    beyond_hazards = _reported(predictions.outcomes, timing) - lost.predicted
    follow_up.additions = np.stack(
        [beyond_hazards, *(one.predictions.outcomes for one in of_anchors)], axis=2
    )
    every = [predictions, *(one.beside(own) for one, own in zip(of_anchors, anchors, strict=True))]
    follow_up.variance_factors = {
        key: max(one.adjustment(key).variance_factor for one in every) for key in predictions.keys
    }
    return Modelled(replace(main, shared=None), fitted, predictions, follow_up)


def _reported(lost: Array, timing: Timing) -> Array:
    """Without competing events, report the time survived in place of the time lost, or the reverse."""
    return timing.horizon - lost if timing.cause is None else lost
