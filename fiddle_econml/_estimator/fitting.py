"""From the caller's parameters and data to the record of a fit."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from fiddle_econml._cate.supplied import check_final
from fiddle_econml._data.columns import check_aligned
from fiddle_econml._data.inputs import Inputs
from fiddle_econml._data.kinds.declared import check_column_kinds
from fiddle_econml._data.parameters import Parameters
from fiddle_econml._data.survival import Outcomes
from fiddle_econml._designs.choice import treatment_kind
from fiddle_econml._designs.instrument import read_stages
from fiddle_econml._designs.reading import read_inputs
from fiddle_econml._estimator.instrument import estimate_with_instrument
from fiddle_econml._estimator.steps import estimate
from fiddle_econml._fastnn.network import resolve_device
from fiddle_econml._nuisances.recipe import is_working_set
from fiddle_econml._result.result import Result
from fiddle_econml._utils.checks import as_seed, check_choice, check_integer, check_number
from fiddle_econml._utils.memory import check_host_memory, on_device_or_host
from fiddle_econml._utils.progress import showing_progress
from fiddle_econml._utils.types import Column, Table


def fit_study(
    parameters: Parameters,
    Y: Outcomes,
    T: Column,
    X: Table | None = None,
    W: Table | None = None,
    *,
    Z: Table | Column | None = None,
    sample_weight: Column | None = None,
    groups: Column | None = None,
    propensity: float | Column | None = None,
    inference: str | None = "auto",
    cache_values: bool = False,
) -> Result:
    """Do what `FIDDLE.fit` documents. The result holds the warnings, which the caller raises."""
    check_parameters(parameters)
    check_inference(inference)
    check_host_memory([X, W])
    studies = read_data(parameters, Y, T, X, W, sample_weight, groups, propensity if Z is None else None, Z)

    def fit() -> Result:
        if Z is None:
            return Result.of_outcomes(estimate(parameters, studies))
        check_aligned(T=T, W=W, Z=Z, propensity=propensity if hasattr(propensity, "iloc") else None)
        seed = as_seed(parameters.random_state)
        stages = [read_stages(inputs, Z, W, propensity, parameters.column_kinds, seed) for inputs in studies]
        return Result.of_outcomes(estimate_with_instrument(parameters, studies, stages, seed))

    device = None if parameters.use_ray else resolve_device(parameters.device)
    with showing_progress():
        result, notes = on_device_or_host(fit, device, studies[0].covariates)
    result.add_warnings(notes)
    return result


def read_data(parameters: Parameters, *data: Any) -> list[Inputs]:
    """Validate and encode Y, T, X, W, the weights, the groups, the propensity and any Z, for each outcome."""
    return read_inputs(parameters, is_working_set(parameters.model_regression), *data)


def check_inference(inference: str | None) -> None:
    if inference is not None:
        check_choice("inference", inference, ("auto", "statsmodels"))


def check_parameters(parameters: Parameters) -> None:
    for name in ("per_arm", "discrete_outcome", "discrete_treatment", "use_ray"):
        check_choice(name, getattr(parameters, name), (False, True))
    cv = parameters.cv
    if isinstance(cv, str) or not (hasattr(cv, "split") or isinstance(cv, Iterable)):
        check_integer("cv", cv, 1)
    check_integer("mc_iters", parameters.mc_iters, 1, also=(None,))
    check_number("min_propensity", parameters.min_propensity, 0, 0.5, closed=True, also=("auto", "paper"))
    check_choice("missing_outcome", parameters.missing_outcome, ("error", "weight"))
    check_column_kinds(parameters.column_kinds)
    check_final(parameters.model_final, parameters.featurizer, parameters.treatment_featurizer)
    treatment_kind(parameters).check_parameters(parameters)
    if not parameters.use_ray:  # with Ray, the device may exist only on the workers
        resolve_device(parameters.device)
