"""A fit with an instrument: two ordinary fits of the instrument's effect, and their ratio."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from fiddle_econml._aipw.ratio import joint_effects, ratio, strength
from fiddle_econml._assumptions.concerns import bias_concerns
from fiddle_econml._data.inputs import Inputs
from fiddle_econml._data.parameters import Parameters
from fiddle_econml._estimator.steps import estimate
from fiddle_econml._fastnn.estimators import FASTNNClassifier, FASTNNRegressor
from fiddle_econml._fastnn.network import plain_torch
from fiddle_econml._nuisances.crossfit import fit_nuisances
from fiddle_econml._result.instrumented import Instrumented
from fiddle_econml._utils.checks import as_seed

_WEAK = 10  # Staiger and Stock's mark for the first stage's F statistic


@plain_torch()
def estimate_with_instrument(
    parameters: Parameters, inputs: Inputs, reduced_form: Inputs, first_stage: Inputs
) -> Instrumented:
    """`model_propensity` models both the instrument and the treatment."""
    has_arms = not reduced_form.schema.is_dose
    seed = as_seed(parameters.random_state)
    parameters = replace(parameters, random_state=seed)
    if not has_arms:
        if parameters.per_arm or parameters.min_propensity != "auto":
            raise ValueError("per_arm and min_propensity need an instrument with two values. Leave them out.")
        parameters = replace(
            parameters,
            model_regression=_as_regressor(parameters.model_regression),
            model_propensity=_as_regressor(parameters.model_propensity),
        )
    result = estimate(parameters, reduced_form, linear=False)
    for_treatment = replace(
        parameters, model_regression=parameters.model_propensity, discrete_outcome=has_arms
    )
    fitted = fit_nuisances(for_treatment, first_stage, seed)
    uptake = fitted.beside(first_stage.rows)
    # With one-sided noncompliance, nobody or everybody is treated in one arm of the instrument.
    for arm in (0, 1) if has_arms else ():
        treated = uptake.rows.y[(uptake.rows.t == arm) & (uptake.rows.weight > 0)]
        if not np.ptp(treated):
            uptake.outcomes[:, arm] = treated[0]

    joint = joint_effects(result.predictions, uptake)
    name = reduced_form.schema.treatment
    notes = inputs.notes + [
        f"With the instrument {name!r} as the treatment: {note}" for note in result.warnings
    ]
    notes += [f"In the first stage: {note}" for note in fitted.notes + bias_concerns(fitted.bias)]
    if strength(joint) < _WEAK:
        notes.insert(
            0,
            f"The instrument {name!r} is weak: its first stage has F = {strength(joint):.2g}, "
            f"below {_WEAK}. The estimate and its standard error are unreliable. The interval is "
            "Anderson and Rubin's, which holds all the same, and may be unbounded.",
        )
    of_treatment = replace(result, schema=inputs.schema, everyone=ratio(joint), by_arm=[], warnings=notes)
    return Instrumented(**vars(of_treatment), instrument=result.schema, uptake=uptake)


def _as_regressor(model: Any) -> Any:
    """The partially linear form regresses each variable on the covariates, even one with two values."""
    return FASTNNRegressor(**model.get_params()) if isinstance(model, FASTNNClassifier) else model
