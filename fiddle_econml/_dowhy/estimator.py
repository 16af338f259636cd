"""FIDDLE as a DoWhy estimation method."""

from __future__ import annotations

import copy
import inspect
import re
import warnings
from typing import Any, Self

import numpy as np
import pandas as pd
from dowhy.causal_estimator import CausalEstimate, CausalEstimator
from sklearn.base import clone

from fiddle_econml._aipw.inference import Effect
from fiddle_econml._base.checks import listing, nearest
from fiddle_econml._base.warning import FiddleWarning
from fiddle_econml._dowhy.rows import FittedRows, by_label, for_rows, subgroup_means
from fiddle_econml._estimator.fiddle import FIDDLE
from fiddle_econml._stored import public, stored

_PER_ROW = ("sample_weight", "groups", "propensity")
_BASE_OPTIONS = set(inspect.signature(CausalEstimator.__init__).parameters) - {"self", "_"}
_DELEGATED = {name for name in dir(FIDDLE) if not name.startswith("_")} - {"dowhy", "paper"}
_MAX_CROSSED_MODIFIERS = 3


@stored
class FiddleEstimate(CausalEstimate):
    def estimate_conditional_effects(self, effect_modifiers: Any = None, num_quantiles: int = 5) -> pd.Series:
        """Return the average effect in each cell of the effect modifiers."""
        return self.estimator._estimate_conditional_effects(self._data, None, effect_modifiers, num_quantiles)


@public
class FiddleEstimator(CausalEstimator):
    """The method `"backdoor.fiddle"`, or `"backdoor.fiddle_econml.FiddleEstimator"`.

    `method_params` may be flat, or nested under "init_params" and "fit_params". It takes

    - any parameter of `FIDDLE`, or `estimator`, a `FIDDLE` to copy;
    - `sample_weight`, `groups` and `propensity`, as column names or values;
    - `scale`: "difference", "ratio" or "odds_ratio";
    - DoWhy's own options, such as `confidence_level`.

    An estimate's `estimator` has the fitted FIDDLE as `fiddle`, and answers for its methods.
    """

    def __init__(self, identified_estimand: Any, **method_params: Any) -> None:
        options = (
            method_params | (method_params.get("init_params") or {}) | (method_params.get("fit_params") or {})
        )
        for name in ("init_params", "fit_params", "fiddle_econml_estimator"):
            options.pop(name, None)
        super().__init__(identified_estimand, **{k: options.pop(k) for k in _BASE_OPTIONS & set(options)})
        self._fit_params = {name: options.pop(name) for name in _PER_ROW if name in options}
        self._already_warned: list[str] = []
        self._scale = options.pop("scale", "difference")
        self._template: FIDDLE = clone(options.pop("estimator", FIDDLE()))
        for name in ("inference", "cache_values"):  # EconML's fit options, which change nothing here
            options.pop(name, None)
        known = self._template.get_params()
        for name in sorted(set(options) - set(known)):
            choices = [*known, *_PER_ROW, *_BASE_OPTIONS, "scale", "estimator"]
            raise TypeError(f"method_params has an unknown key {name!r}.{nearest(name, choices)}")
        self._template.set_params(**options)

    def __getattr__(self, name: str) -> Any:
        if name in _DELEGATED and "fiddle" in vars(self):
            return getattr(self.fiddle, name)
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def fit(
        self, data: pd.DataFrame, effect_modifier_names: list[str] | None = None, **fit_params: Any
    ) -> Self:
        """Fit FIDDLE on the estimand's adjustment set and the effect modifiers."""
        estimand = self._target_estimand
        if estimand.identifier_method not in ("backdoor", "general_adjustment"):
            raise ValueError(
                f"FIDDLE adjusts for confounders; use 'backdoor.fiddle', not {estimand.identifier_method!r}."
            )
        if len(estimand.treatment_variable) != 1 or len(estimand.outcome_variable) != 1:
            raise ValueError(
                "FIDDLE takes one treatment and one outcome. Combine several treatments into arms."
            )
        [self._treatment], [self._outcome] = estimand.treatment_variable, estimand.outcome_variable
        if self._treatment == "placebo" and data["placebo"].nunique() == 1:
            raise ValueError(
                "The placebo treatment has only one value: DoWhy's default placebo for a float "
                'treatment is all zeros. Pass placebo_type="permute" to refute_estimate.'
            )
        # DoWhy's sets come in an order that differs between processes. The data's order does not.
        adjusted, modifiers = set(estimand.get_adjustment_set()), set(effect_modifier_names or ())
        if absent := sorted(adjusted - set(data.columns)):
            raise ValueError(f"The adjustment set has columns that the data lack: {listing(absent)}.")
        self._effect_modifier_names = [name for name in data.columns if name in modifiers]
        self._controls = [name for name in data.columns if name in adjusted and name not in modifiers]

        given = self._fit_params | {k: v for k, v in fit_params.items() if k in _PER_ROW}
        self._fit_params = {name: by_label(value, data) for name, value in given.items()}
        self._data = data
        self._bootstrap_estimates = self._bootstrap_null_estimates = None
        with warnings.catch_warnings():
            for opening in self._already_warned:
                warnings.filterwarnings("ignore", re.escape(opening), FiddleWarning)
            self.fiddle: FIDDLE = clone(self._template).fit(
                data[self._outcome],
                data[self._treatment],
                *self._covariates(data),
                **{name: for_rows(name, value, data) for name, value in self._fit_params.items()},
            )
        return self

    def estimate_effect(
        self,
        data: pd.DataFrame | None = None,
        treatment_value: Any = 1,
        control_value: Any = 0,
        target_units: Any = "ate",
        **_: Any,
    ) -> CausalEstimate:
        """Return an estimate that keeps its own target, whatever is estimated later."""
        if "fiddle" not in vars(self):
            raise ValueError(
                "There is no fitted estimator to reuse. Call estimate_effect once with fit_estimator=True."
            )
        if isinstance(target_units, pd.DataFrame):
            target_units = FittedRows.find(target_units, self._data, self._outcome) or target_units
        self.update_input(treatment_value, control_value, target_units)
        self._bootstrap_estimates = self._bootstrap_null_estimates = None
        own = copy.copy(self)
        modifiers, conditional, extra = self._effect_modifier_names, None, {}
        effect = own._average(1 - self.confidence_level)
        wanted = self.need_conditional_estimates
        if modifiers and self._scale == "difference":
            units = target_units if isinstance(target_units, pd.DataFrame) else self._data
            if callable(target_units):
                units = units[np.asarray(target_units(units))]
            elif isinstance(target_units, str) and effect.target != "ate":
                units = units[units[self._treatment] == (effect.T1 if effect.target == "att" else effect.T0)]
            extra["cate_estimates"] = self.fiddle.effect(units[modifiers], T0=effect.T0, T1=effect.T1)
            if wanted is True or (wanted == "auto" and len(modifiers) <= _MAX_CROSSED_MODIFIERS):
                conditional = own._estimate_conditional_effects(self._data)
        estimate = FiddleEstimate(
            data=self._data,
            treatment_name=self._target_estimand.treatment_variable,
            outcome_name=self._target_estimand.outcome_variable,
            estimate=effect.value,
            target_estimand=self._target_estimand,
            realized_estimand_expr=self.construct_symbolic_estimator(self._target_estimand),
            control_value=control_value,
            treatment_value=treatment_value,
            conditional_estimates=conditional,
            _estimator_object=self.fiddle,
            **extra,
        )
        estimate.add_estimator(own)
        return estimate

    def summary(self, alpha: float = 0.05, **options: Any) -> Any:
        """`FIDDLE.summary`, by default for this estimate's target and scale."""
        defaults: dict[str, Any] = {"scale": self._scale, **self._named_target()}
        return self.fiddle.summary(alpha, **defaults | options)

    def sensitivity_interval(self, T: Any = None, *args: Any, **options: Any) -> tuple[float, float]:
        """`FIDDLE.sensitivity_interval`, by default for this estimate's target and arms."""
        T, options = self._sensitivity_defaults(T, options)
        return self.fiddle.sensitivity_interval(T, *args, **options)

    def robustness_value(self, T: Any = None, *args: Any, **options: Any) -> float:
        """`FIDDLE.robustness_value`, by default for this estimate's target and arms."""
        T, options = self._sensitivity_defaults(T, options)
        return self.fiddle.robustness_value(T, *args, **options)

    def construct_symbolic_estimator(self, estimand: Any) -> str:
        names = self._effect_modifier_names + self._controls
        return f"FIDDLE: {self._outcome} ~ {self._treatment} | {listing(names, 10) or 'no covariates'}"

    def get_new_estimator_object(self, *args: Any, **kwargs: Any) -> Any:
        """Refuters fit each copy anew, so the data and the fit need not be copied.

        Nor need a hundred refits repeat the warnings of the first.
        """
        bare = copy.copy(self)
        if "fiddle" in vars(self):
            bare._already_warned = [message[:20] for message in self.fiddle._fitted.warnings]
        for name in ("fiddle", "_data"):
            bare.__dict__.pop(name, None)
        return CausalEstimator.get_new_estimator_object(bare, *args, **kwargs)

    def estimate_effect_naive(self, data: pd.DataFrame) -> CausalEstimate:
        """Return the unadjusted difference in means."""
        outcome, arms = data[self._outcome], self._arms()
        if self.fiddle.discrete_outcome:
            outcome = outcome == self.fiddle._fitted.schema.event
        control, treated = (
            outcome[data[self._treatment] == arm].astype(float).mean() for arm in arms.values()
        )
        return CausalEstimate(data, None, None, treated - control, None, None, *arms.values())

    def _covariates(self, data: pd.DataFrame) -> list[pd.DataFrame | None]:
        return [data[names] if names else None for names in (self._effect_modifier_names, self._controls)]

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
            if np.ndim(value) or value not in arms:
                raise ValueError(
                    f"{name}={value!r} is not a treatment arm. The arms are {listing(arms, 20)}."
                )
        return {"T0": values[0], "T1": values[1]}

    def _average(self, alpha: float) -> Effect:
        units, arms = self._target_units, self._arms()
        if not isinstance(units, pd.DataFrame):
            if not (callable(units) or isinstance(units, str)):
                raise ValueError(
                    "target_units must be 'ate', 'att', 'atc', a function of the data or a DataFrame."
                )
            target = units(self._data) if callable(units) else units
            return self.fiddle.average_effect(target, self._scale, alpha=alpha, **arms)
        if not self._effect_modifier_names or self._scale != "difference":
            raise ValueError(
                "A DataFrame as target_units must be rows of the model's data. Other rows need "
                "effect_modifiers, and scale='difference'."
            )
        inference = self.fiddle.ate_inference(units, **arms)
        low, high = inference.conf_int_mean(alpha=alpha)
        value, stderr, p = (
            float(inference.mean_point),
            float(inference.stderr_mean),
            float(inference.pvalue()),
        )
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

    def _named_target(self) -> dict[str, str]:
        return {"target": self._target_units} if isinstance(self._target_units, str) else {}

    def _sensitivity_defaults(self, T: Any, options: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
        options, arms = self._named_target() | options, self._arms()
        if "target" not in options:
            raise ValueError("Sensitivity analysis covers the ATE, ATT and ATC. Pass one of them as target.")
        return arms["T1"] if T is None else T, {"T0": arms["T0"]} | options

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
            self.fiddle, data, [names] if isinstance(names, str) else names, quantiles, self._arms()
        )

    def _do(self, x: Any, data_df: pd.DataFrame | None = None) -> float:
        arms = self.fiddle.categories_
        if x not in arms:
            raise ValueError(f"x={x!r} is not a treatment arm. The arms are {listing(arms, 20)}.")
        if data_df is None or data_df is self._data:
            return float(self.fiddle.arm_means()["estimate"].iloc[arms.index(x)])
        return float(self.fiddle.predict_nuisances(*self._covariates(data_df))[0][:, arms.index(x)].mean())
