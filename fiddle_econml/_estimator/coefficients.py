"""The slopes and the intercept of the effect, under EconML's names."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from econml.inference import NormalInferenceResults

from fiddle_econml._base.shards import Array
from fiddle_econml._effects.linear import LinearEffects
from fiddle_econml._effects.supplied import RegressorEffects
from fiddle_econml._estimator.econml_methods import EconMLMethods
from fiddle_econml._estimator.econml_results import _PointResults

_SLOPES, _INTERCEPT = slice(1, None), 0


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


class Coefficients(EconMLMethods):
    """`T` is an arm, compared with the control. Without it, several arms get a first axis of their own."""

    @property
    def coef_(self) -> Any:
        """The slope of the effect on each of `cate_feature_names()`. Call it with an arm for that arm's."""
        return self._value(_SLOPES)

    @property
    def intercept_(self) -> Any:
        """The effect where all those features are zero; without `X`, the average effect."""
        return self._value(_INTERCEPT)

    def coef__interval(self, T: Any = None, *, alpha: float = 0.05) -> tuple[Array, Array]:
        """Return intervals for `coef_`."""
        return self.coef__inference(T).conf_int(alpha)

    def intercept__interval(self, T: Any = None, *, alpha: float = 0.05) -> tuple[Any, Any]:
        """Return the interval for `intercept_`."""
        return self.intercept__inference(T).conf_int(alpha)

    def coef__inference(self, T: Any = None) -> NormalInferenceResults:
        """Return EconML's inference results for `coef_`."""
        return self._inference_of(T, _SLOPES, "coefficient")

    def intercept__inference(self, T: Any = None) -> NormalInferenceResults:
        """Return EconML's inference results for `intercept_`."""
        return self._inference_of(T, _INTERCEPT, "intercept")

    def cate_feature_names(self, feature_names: Any = None) -> list[str] | None:
        """Return the names of what the final model reads: X, encoded and featurized."""
        result = self._fitted
        if feature_names is None:
            return result.modifier_names or None
        if result.featurizer is None:
            return list(feature_names)
        return list(result.featurizer.transformer.get_feature_names_out(feature_names))

    def _value(self, part: slice | int) -> Any:
        def for_arm(T: Any) -> Any:
            return (self._arm_rows(T) @ self._coefficients()[0]).T[part].T

        plain = for_arm(None)
        value = plain.view(_Array) if np.ndim(plain) else _Number(plain)
        value.for_arm = for_arm
        return value

    def _inference_of(self, T: Any, part: slice | int, kind: str) -> _PointResults:
        rows, (values, covariance) = self._arm_rows(T), self._coefficients()
        if covariance is None:
            raise _NoCoefficientsError(RegressorEffects.refusal)
        variance = np.einsum("...a,aibi,...b->...i", rows, covariance, rows)
        value, stderr = (array.T[part].T for array in (rows @ values, np.sqrt(np.maximum(variance, 0))))
        names = self._input_names | {"feature_names": self.cate_feature_names()}
        if rows.ndim == 1 and T is not None and not self._fitted.schema.is_dose:
            names["treatment_names"] = [f"{self._fitted.schema.treatment}_{T}"]
        results = _PointResults(len(rows) if rows.ndim > 1 else 1, 1, value, stderr, None, kind, **names)
        return self._with_reference(results)

    def _arm_rows(self, T: Any) -> Array:
        if T is not None and not self._fitted.schema.is_dose:
            return self._contrasts(None, T, None)[0]
        rows = np.atleast_2d(self._all_contrasts)
        return rows[0] if len(rows) == 1 else rows

    def _coefficients(self) -> tuple[Array, Array | None]:
        """(effects, 1 + features) values, and their covariance if there is one."""
        model = self._fitted.effects
        if model is None:
            values, covariance = self._fitted.everyone.against_control()
            return values[:, None], covariance[:, None, :, None]
        if isinstance(model, LinearEffects):
            return model.in_own_units()
        if isinstance(model, RegressorEffects) and model.estimators and hasattr(model.estimators[0], "coef_"):
            return np.array(
                [np.append(getattr(m, "intercept_", 0.0), m.coef_) for m in model.estimators]
            ), None
        raise _NoCoefficientsError(
            f"This fit's effect is not linear in X, so it has no coefficients. {model.refusal}"
        )
