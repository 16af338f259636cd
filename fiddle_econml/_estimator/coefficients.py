"""The slopes and the intercept of the effect, in the shapes that EconML gives them."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from fiddle_econml._cate.linear import LinearEffects
from fiddle_econml._cate.supplied import RegressorEffects
from fiddle_econml._estimator.contrasts import Contrasts
from fiddle_econml._estimator.econml_results import _PointResults
from fiddle_econml._result.result import Result
from fiddle_econml._utils.types import Array, Treatment

SLOPES = slice(1, None)
INTERCEPT = 0


class _NoCoefficientsError(AttributeError, ValueError):
    """So that `hasattr(est, "coef_")` is false, and the methods refuse as the others do."""


class _Callable:
    """EconML's DML estimators have `coef_`, and its DR learners `coef_(T)`. These values serve both."""

    for_arm: Callable[[Any], Any]

    def __call__(self, T: Any = None) -> Any:
        return self.for_arm(T)


class _Array(_Callable, np.ndarray):
    def __array_wrap__(self, array: Array, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()]

    def __reduce_ex__(self, protocol: Any) -> Any:
        return np.asarray(self).__reduce_ex__(protocol)

    def __repr__(self) -> str:
        return repr(np.asarray(self))


class _Number(_Callable, float):
    def __reduce_ex__(self, protocol: Any) -> Any:
        return float, (float(self),)


def coefficient_values(by_outcome: list[Contrasts], part: slice | int) -> Any:
    """Return the `SLOPES` or the `INTERCEPT` of all arms, as a value that can be called with one arm."""

    def for_arm(T: Treatment) -> Any:
        values = [(_arm_contrasts(each, T) @ _coefficients(each.result)[0]).T[part].T for each in by_outcome]
        return np.stack(values) if len(values) > 1 else values[0]

    of_all_arms = for_arm(None)
    value = of_all_arms.view(_Array) if np.ndim(of_all_arms) else _Number(of_all_arms)
    value.for_arm = for_arm
    return value


def coefficient_inference(contrasts: Contrasts, T: Treatment, part: slice | int) -> _PointResults:
    """Return EconML's results for the `SLOPES` or the `INTERCEPT`, of the arm `T` or else of all."""
    result = contrasts.result
    by_arm = _arm_contrasts(contrasts, T)
    coefficients, covariance = _coefficients(result)
    if covariance is None:
        raise _NoCoefficientsError(RegressorEffects.refusal)
    variances = np.einsum("...a,aibi,...b->...i", by_arm, covariance, by_arm)
    values = (by_arm @ coefficients).T[part].T
    stderr = np.sqrt(np.maximum(variances, 0)).T[part].T

    names = contrasts.names | {"feature_names": result.modifier_names or None}
    if by_arm.ndim == 1 and T is not None and result.treatment.categories:
        names["treatment_names"] = [f"{result.schema.treatment}_{T}"]
    n_arms = len(by_arm) if by_arm.ndim > 1 else 1
    results = contrasts.results(
        n_arms, values, stderr, None, "intercept" if part == INTERCEPT else "coefficient", names
    )
    if result.effects is not None:
        results.instrumented = None  # these are no multiples of the average effect
    return results


def feature_names_of(result: Result, given: Sequence[str]) -> list[str]:
    """Return the names of what the final model reads, had the columns of X been called as `given`."""
    encoder = result.schema.modifiers
    names = list(given)
    if encoder is not None and len(names) == len(encoder.inputs):
        names = replace(encoder, inputs=names).outputs
    if result.featurizer is None:
        return names
    transformer = copy.copy(result.featurizer.transformer)
    vars(transformer).pop("feature_names_in_", None)  # or it would refuse any other names
    return list(transformer.get_feature_names_out(names))


def coefficient_tables(
    contrasts: Contrasts, T: Treatment, feature_names: Sequence[str] | None, **options: Any
) -> dict[str, pd.DataFrame]:
    """Return the two tables of EconML's summary. The `options` are those of its `summary_frame`."""
    result = contrasts.result
    tables = {}
    if result.modifier_names:
        slopes = coefficient_inference(contrasts, T, SLOPES)
        names = result.modifier_names if feature_names is None else feature_names_of(result, feature_names)
        if len(names) != len(result.modifier_names):
            raise ValueError(f"feature_names must have one name for each column of X; it has {len(names)}.")
        tables["Coefficient Results"] = slopes.summary_frame(feature_names=names, **options)
    tables["CATE Intercept Results"] = coefficient_inference(contrasts, T, INTERCEPT).summary_frame(**options)
    for table in tables.values():
        table.index = ["|".join(map(str, x)) if isinstance(x, tuple) else x for x in table.index]
    return tables


def _arm_contrasts(contrasts: Contrasts, T: Treatment) -> Array:
    """The arm `T` is compared with the control. Without it, several arms get a first axis."""
    if T is not None and contrasts.result.treatment.categories:
        return contrasts.between(None, T, None)[0]
    by_arm = np.atleast_2d(contrasts.of_all_arms)
    return by_arm[0] if len(by_arm) == 1 else by_arm


def _coefficients(result: Result) -> tuple[Array, Array | None]:
    """Return the (effects, 1 + features) coefficients, and their covariance if there is one."""
    model = result.effects
    if model is None:
        averages, covariance = result.everyone.against_control()
        return averages[:, None], covariance[:, None, :, None]
    if isinstance(model, LinearEffects):
        return model.in_original_units()
    if isinstance(model, RegressorEffects) and model.estimators and hasattr(model.estimators[0], "coef_"):
        by_effect = [
            np.append(getattr(fitted, "intercept_", 0.0), fitted.coef_) for fitted in model.estimators
        ]
        return np.array(by_effect), None
    raise _NoCoefficientsError(
        f"This fit's effect is not linear in X, so it has no coefficients. {model.refusal}"
    )
