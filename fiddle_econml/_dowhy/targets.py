"""The effect that a DoWhy estimate asks for, with its interval, from the scores of one fit."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from dowhy.causal_estimator import CausalEstimate, CausalEstimator

from fiddle_econml._aipw.inference import Effect, contrast
from fiddle_econml._designs.treatment import TARGETS
from fiddle_econml._dowhy.rows import FittedRows, Origin, subgroup_means
from fiddle_econml._estimator.fiddle import FIDDLE
from fiddle_econml._utils.checks import check_number, listing
from fiddle_econml._utils.matrix import as_dense


class Targets(CausalEstimator):
    fiddle: FIDDLE
    _scale: str
    _outcome: str
    _treatment: str | list[str]
    _controls: list[str]
    _origin: Origin | None = None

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
            if not arms and not self.fiddle._fitted.schema.doses:
                check_number(name, value, -np.inf)
            elif arms and (np.ndim(value) or value not in arms):
                raise ValueError(
                    f"{name}={value!r} is not a treatment arm. The arms are {listing(arms, 20)}."
                )
        return {"T0": values[0], "T1": values[1]}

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
        if not self._effect_modifier_names or self._scale != "difference":
            raise ValueError(
                "A DataFrame as target_units must be rows of the model's data. Other rows need "
                "effect_modifiers, and scale='difference'."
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
        result = self.fiddle._fitted
        arms = self._arms()
        result.require_means("the fraction of the unadjusted contrast that is causal")
        comparison = result.treatment.compare(**arms)
        means = result.predictions.unadjusted().scores().means()
        value = contrast(means, comparison, result.outcome.is_binary, "unadjusted", self._scale, 0.05).value
        return CausalEstimate(data, None, None, value, None, None, *arms.values())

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
    ) -> tuple[float, float]:
        return self._average(1 - (confidence_level or self.confidence_level)).conf_int

    def _estimate_std_error(self, method: Any = None, **_: Any) -> float:
        return self._average(0.05).stderr

    def _test_significance(self, estimate_value: float, method: Any = None, **_: Any) -> dict[str, float]:
        return {"p_value": self._average(0.05).pvalue}

    def _estimate_conditional_effects(
        self,
        data: pd.DataFrame,
        estimate_effect_fn: Any = None,
        effect_modifier_names: Any = None,
        num_quantiles: int | None = None,
    ) -> pd.Series:
        names = self._effect_modifier_names if effect_modifier_names is None else effect_modifier_names
        quantiles = num_quantiles or self.num_quantiles_to_discretize_cont_cols
        return subgroup_means(
            self.fiddle,
            data,
            [names] if isinstance(names, str) else names,
            quantiles,
            self._arms(),
            self._scale,
        )

    def _do(self, x: Any, data_df: pd.DataFrame | None = None) -> float:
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
        return float(self.fiddle.predict_nuisances(*self._covariates(data_df))[0][:, arms.index(x)].mean())
