"""The effect that a DoWhy estimate asks for, with its interval, from the scores of one fit."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any, Self

import numpy as np
import pandas as pd
from dowhy.causal_estimator import CausalEstimate, CausalEstimator

from fiddle_econml._aipw.inference import Effect, contrast
from fiddle_econml._data.survival import Survival
from fiddle_econml._designs.treatment import TARGETS
from fiddle_econml._dowhy.rows import FittedRows, Origin, subgroup_means
from fiddle_econml._estimator.fiddle import FIDDLE
from fiddle_econml._result.result import Result
from fiddle_econml._utils.checks import check_number, listing, nearest
from fiddle_econml._utils.matrix import as_dense


class Targets(CausalEstimator):
    fiddle: FIDDLE
    _scale: str
    _outcome: str | list[str]
    _treatment: str | list[str]
    _controls: list[str]
    _origin: Origin | None = None
    _survival: dict[str, Any] | None = None  # the options `status`, `cause` and `at`

    @property
    def _outcomes(self) -> list[str]:
        return self._outcome if isinstance(self._outcome, list) else [self._outcome]

    def _read_outcome(self, data: pd.DataFrame) -> Any:
        """Return what `fit` takes as Y."""
        options = self._survival or {}
        if (status := options.get("status")) is None:
            for name in (name for name, value in options.items() if value is not None):
                raise ValueError(
                    f"{name} is for a time to an event. Name the column of events as status too."
                )
            return data[self._outcome]
        if len(self._outcomes) > 1:
            raise ValueError("status is for one time to an event, which cannot be one of several outcomes.")
        if status not in data.columns:
            raise ValueError(f"status={status!r} is not a column of the data.{nearest(status, data.columns)}")
        return Survival(data[self._outcome], data[status], cause=options.get("cause"))

    def _for_each_outcome(self, answer: Callable[[Self], Any]) -> Any:
        """Return the `answer` of the only outcome. Those of several are stacked along a last axis."""
        if len(self._outcomes) == 1:
            return answer(self)
        answers = []
        for name, fiddle in zip(self._outcomes, self.fiddle._by_outcome(), strict=True):
            one = copy.copy(self)
            one._outcome = name
            one.fiddle = fiddle
            answers.append(answer(one))
        if isinstance(answers[0], pd.Series):
            return pd.concat(answers, axis=1, keys=self._outcomes)
        return np.stack(answers, axis=-1)

    @property
    def _record(self) -> Result:
        """That of the only outcome, or of the risk `at` a time."""
        return self.fiddle._of(None, None)

    def _covariates(self, data: pd.DataFrame) -> tuple[pd.DataFrame | None, pd.DataFrame | None]:
        X, W = (data[names] if names else None for names in (self._effect_modifier_names, self._controls))
        return X, W

    def _mask(self, units: Any) -> Any:
        if isinstance(units, FittedRows) and self._origin:
            return units(self._data.set_axis(self._origin.labels_of(self._data)))
        return units(self._data)

    def _arms(self) -> dict[str, Any]:
        """DoWhy passes 0 and 1 unless told otherwise; with two other labels they mean control and treated."""
        arms = self.fiddle.categories_
        values = [
            np.ravel(v)[0] if np.size(v) == 1 and np.ndim(v) else v
            for v in (self._control_value, self._treatment_value)
        ]
        if len(arms) == 2 and 0 not in arms and 1 not in arms and list(values) == [0, 1]:
            values = arms
        for name, value in zip(("control_value", "treatment_value"), values, strict=True):
            if not arms and not self.fiddle._whole.schema.doses:
                check_number(name, value, -np.inf)
            elif arms and (np.ndim(value) or value not in arms):
                raise ValueError(
                    f"{name}={value!r} is not a treatment arm. The arms are {listing(arms, 20)}."
                )
        return {"T0": values[0], "T1": values[1]}

    @property
    def _predicts_effects(self) -> bool:
        """Whether `effect(X)` is on the estimate's own scale."""
        return bool(self._effect_modifier_names) and self._scale == "difference" and self.fiddle._at is None

    def _average(self, alpha: float) -> Effect:
        units = self._target_units
        arms = self._arms()
        if not isinstance(units, pd.DataFrame):
            if not (callable(units) or isinstance(units, str)):
                raise ValueError(
                    f"target_units must be {listing(TARGETS)}, a function of the data or a DataFrame."
                )
            target = self._mask(units) if callable(units) else units
            return self.fiddle.average_effect(target, self._scale, alpha=alpha, **arms)
        if not self._predicts_effects:
            raise ValueError(
                "A DataFrame as target_units must be rows of the model's data. Other rows need "
                "effect_modifiers, scale='difference', and no risk at a time."
            )
        inference = self.fiddle.ate_inference(units, **arms)
        low, high = inference.conf_int_mean(alpha=alpha)
        value = float(inference.mean_point)
        stderr = float(inference.stderr_mean)
        p = float(inference.pvalue())
        return Effect(
            value,
            stderr,
            (float(low), float(high)),
            p,
            alpha,
            "new rows",
            "difference",
            arms["T0"],
            arms["T1"],
            None,
            len(units),
        )

    def estimate_effect_naive(self, data: pd.DataFrame) -> CausalEstimate:
        """Return the unadjusted contrast, on the estimate's scale."""
        value = self._for_each_outcome(Targets._unadjusted)
        return CausalEstimate(data, None, None, value, None, None, *self._arms().values())

    def _unadjusted(self) -> float:
        result = self._record
        arms = self._arms()
        result.require_means("the fraction of the unadjusted contrast that is causal")
        comparison = result.treatment.compare(**arms)
        means = result.unadjusted or result.predictions.unadjusted().scores().means()
        return contrast(means, comparison, result.outcome.is_binary, "unadjusted", self._scale, 0.05).value

    def _evaluate_effect_strength(
        self, data: pd.DataFrame, estimate: Any, method: str = "fraction-effect"
    ) -> Any:
        """Ratios are compared by their logarithms, so that no effect is a fraction of zero."""
        if self._scale == "difference" or method != "fraction-effect":
            return super()._evaluate_effect_strength(data, estimate, method)
        return np.log(estimate.value) / np.log(self.estimate_effect_naive(data).value)

    @property
    def _observed_common_causes(self) -> pd.DataFrame:
        """The encoded covariates, for DoWhy's non-parametric sensitivity analysis."""
        effect = self._average(0.05)
        schema = self.fiddle._fitted.schema
        if (effect.target, effect.scale, effect.T0, effect.T1, len(schema.arms)) != (
            "ate",
            "difference",
            0,
            1,
            2,
        ):
            raise ValueError(
                "DoWhy's non-parametric analysis is for the ATE of 1 against 0, as a difference. "
                "Use estimate.estimator.sensitivity_interval()."
            )
        encoded = as_dense(schema.encode(*self._covariates(self._data)))
        return pd.DataFrame(encoded[:, : len(schema.features)], self._data.index, schema.features)

    def _estimate_confidence_intervals(
        self, confidence_level: float | None = None, method: Any = None, **_: Any
    ) -> tuple[Any, Any]:
        alpha = 1 - (confidence_level or self.confidence_level)
        low, high = self._for_each_outcome(lambda one: one._average(alpha).conf_int)
        return low, high

    def _estimate_std_error(self, method: Any = None, **_: Any) -> Any:
        return self._for_each_outcome(lambda one: one._average(0.05).stderr)

    def _test_significance(self, estimate_value: float, method: Any = None, **_: Any) -> dict[str, Any]:
        return {"p_value": self._for_each_outcome(lambda one: one._average(0.05).pvalue)}

    def _estimate_conditional_effects(
        self,
        data: pd.DataFrame,
        estimate_effect_fn: Any = None,
        effect_modifier_names: Any = None,
        num_quantiles: int | None = None,
    ) -> pd.Series | pd.DataFrame:
        names = self._effect_modifier_names if effect_modifier_names is None else effect_modifier_names
        quantiles = num_quantiles or self.num_quantiles_to_discretize_cont_cols
        names = [names] if isinstance(names, str) else names
        return self._for_each_outcome(
            lambda one: subgroup_means(one._record, data, names, quantiles, one._arms(), one._scale)
        )

    def _do(self, x: Any, data_df: pd.DataFrame | None = None) -> Any:
        return self._for_each_outcome(lambda one: one._mean_under(x, data_df))

    def _mean_under(self, x: Any, data_df: pd.DataFrame | None) -> float:
        arms = self.fiddle.categories_
        self.fiddle._fitted.require_means("the mean outcome under an intervention")
        if not arms:
            raise ValueError(
                "A dose's model gives only a slope, and no outcome at a dose. Use estimate_effect."
            )
        if x not in arms:
            raise ValueError(f"x={x!r} is not a treatment arm. The arms are {listing(arms, 20)}.")
        if data_df is None or data_df is self._data:
            return float(self.fiddle.arm_means()["estimate"].iloc[arms.index(x)])
        if self.fiddle._at is not None:
            raise ValueError(
                "The risk at a time is known only for the fitted rows. Leave out the other data."
            )
        return float(self.fiddle.predict_nuisances(*self._covariates(data_df))[0][:, arms.index(x)].mean())
