"""A fit with an instrument: two ordinary fits of the instrument's effect, and their ratio."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from fiddle_econml._aipw.predictions import NuisancePredictions
from fiddle_econml._aipw.ratio import WEAK, joint_effects, ratio, strength
from fiddle_econml._assumptions.concerns import bias_concerns
from fiddle_econml._data.inputs import Inputs
from fiddle_econml._data.parameters import Parameters
from fiddle_econml._designs.instrument import Stages
from fiddle_econml._estimator.refitting import with_new_final_model
from fiddle_econml._estimator.steps import estimate
from fiddle_econml._fastnn.network import plain_torch
from fiddle_econml._nuisances.crossfit import Fitted, fit_nuisances
from fiddle_econml._result.instrumented import Instrumented
from fiddle_econml._result.result import Result
from fiddle_econml._sklearn.estimators import FASTNNClassifier, FASTNNRegressor


@plain_torch()
def estimate_with_instrument(
    parameters: Parameters, studies: list[Inputs], by_outcome: list[Stages], seed: int
) -> list[Result]:
    """`model_propensity` models both the instrument and the treatment. All outcomes share the first stage."""
    stages = by_outcome[0]
    stages.check_parameters(parameters)
    parameters = replace(parameters, random_state=seed)
    if not stages.has_arms:
        parameters = replace(
            parameters,
            model_regression=_as_regressor(parameters.model_regression),
            model_propensity=_as_regressor(parameters.model_propensity),
        )
    reduced_forms = estimate(parameters, [each.reduced_form for each in by_outcome], with_final_model=False)
    for_treatment = replace(
        parameters, model_regression=parameters.model_propensity, discrete_outcome=stages.has_arms
    )
    [fitted] = fit_nuisances(for_treatment, [stages.first_stage], seed)
    uptake = stages.settled(fitted.beside(stages.first_stage))
    return [
        with_new_final_model(parameters, _ratio(inputs, stages, result, fitted, uptake), inputs.covariates)
        for inputs, result in zip(studies, reduced_forms, strict=True)
    ]


def _ratio(
    inputs: Inputs, stages: Stages, result: Result, fitted: Fitted, uptake: NuisancePredictions
) -> Result:
    """Join one outcome's reduced form, the `result`, to the `fitted` first stage."""
    joint = joint_effects(result.predictions, uptake, stages.is_leave_out)
    name = stages.reduced_form.schema.treatment
    notes = inputs.notes + [
        f"With the instrument {name!r} as the treatment: {note}" for note in result.warnings
    ]
    notes += [f"In the first stage: {note}" for note in fitted.notes + bias_concerns(fitted.bias)]
    if strength(joint) < WEAK:
        weak = (
            f"The instrument {name!r} is weak: its first stage has F = {strength(joint):.2g}, "
            f"below {WEAK}. The estimate and its standard error are unreliable. The interval is "
            "Anderson and Rubin's, which holds all the same, and may be unbounded."
        )
        if not stages.has_arms and not stages.is_leave_out:
            weak += " If its values only label judges or the like, declare it a category in column_kinds."
        notes.insert(0, weak)
    of_treatment = replace(result, schema=inputs.schema, everyone=ratio(joint), by_arm=[], warnings=notes)
    return Instrumented(
        **vars(of_treatment),
        instrument=result.schema,
        uptake=uptake,
        is_leave_out=stages.is_leave_out,
        stages=joint,
    )


def _as_regressor(model: Any) -> Any:
    """The partially linear form regresses each variable on the covariates, even one with two values."""
    return FASTNNRegressor(**model.get_params()) if isinstance(model, FASTNNClassifier) else model
