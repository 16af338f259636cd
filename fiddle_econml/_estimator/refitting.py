"""Fit another final model to the scores that a fit already has."""

from __future__ import annotations

from dataclasses import replace

from fiddle_econml._cate.fitting import FINAL_MODEL_WARNING, check_modifiers, fit_effects
from fiddle_econml._cate.supplied import check_final
from fiddle_econml._data.inputs import Inputs
from fiddle_econml._data.parameters import Parameters
from fiddle_econml._fastnn.network import plain_torch
from fiddle_econml._result.result import Result
from fiddle_econml._utils.checks import as_seed
from fiddle_econml._utils.matrix import Covariates


@plain_torch()
def with_new_final_model(parameters: Parameters, result: Result, covariates: Covariates) -> Result:
    """Return a copy of the `result` with another final model. `covariates` are its encoded ones."""
    check_final(parameters.model_final, parameters.featurizer, None)
    check_modifiers(parameters, result.schema)
    if result.schema.modifiers is None:
        return result
    predictions = replace(result.predictions)
    notes = [note for note in result.warnings if not note.startswith(FINAL_MODEL_WARNING)]
    inputs = Inputs(result.schema, predictions.rows, covariates, None, False, None, notes)
    seed = as_seed(parameters.random_state)
    effects, featurizer = fit_effects(
        parameters, inputs, predictions, result.equations(), result.models, seed
    )
    return replace(
        result, effects=effects, featurizer=featurizer, row_predictions=predictions, warnings=notes
    )
