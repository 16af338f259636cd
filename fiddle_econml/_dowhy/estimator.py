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

from fiddle_econml._aipw.inference import SCALES, Effect, contrast
from fiddle_econml._base.checks import check_choice, check_number, listing, nearest
from fiddle_econml._base.matrix import as_dense
from fiddle_econml._base.shards import Array
from fiddle_econml._base.warning import FiddleWarning, warn
from fiddle_econml._dowhy.bootstrap import Bootstrap
from fiddle_econml._dowhy.estimand import read_estimand
from fiddle_econml._dowhy.estimate import FiddleEstimate
from fiddle_econml._dowhy.graphs import adjustment_concern, calling_models_graph
from fiddle_econml._dowhy.rows import FittedRows, Origin, by_label, for_rows, subgroup_means
from fiddle_econml._estimator.fiddle import FIDDLE
from fiddle_econml._nuisances.learners import gives_classes
from fiddle_econml._result.result import TARGETS
from fiddle_econml._stored import public

_ROUTING = ("init_params", "fit_params", "fiddle_econml_estimator")
_PER_ROW = ("sample_weight", "groups", "propensity")
_BASE_OPTIONS = set(inspect.signature(CausalEstimator.__init__).parameters) - {"self", "_"}
_DELEGATED = {name for name in dir(FIDDLE) if not name.startswith("_")} - {"dowhy", "paper"}
_MAX_CROSSED_MODIFIERS = 3


@public
class FiddleEstimator(Bootstrap):
    """The method `"backdoor.fiddle"`, or `"backdoor.fiddle_econml.FiddleEstimator"`.

    `method_params` may be flat, or nested under "init_params" and "fit_params". It takes

    - any parameter of `FIDDLE`, or `estimator`, a `FIDDLE` to copy;
    - `sample_weight`, `groups` and `propensity`, as column names or values;
    - `scale`: "difference", "ratio" or "odds_ratio";
    - `graph`, a NetworkX graph to check the adjustment set in; by default the `CausalModel`'s;
    - DoWhy's own options, such as `confidence_level`.

    An estimate's `estimator` has the fitted FIDDLE as `fiddle`, and answers for its methods with the
    estimate's arms as their default.
    """

    _origin: Origin | None = None
    _graph: Any = None  # until the first fit has been checked against it
    _is_refit = False

    def __init__(self, identified_estimand: Any, **method_params: Any) -> None:
        nested = (method_params.get("init_params") or {}) | (method_params.get("fit_params") or {})
        options = {k: v for k, v in (method_params | nested).items() if k not in _ROUTING}
        super().__init__(identified_estimand, **{k: options.pop(k) for k in _BASE_OPTIONS & set(options)})
        self._fit_params: dict[str, Any] = {}
        self._already_warned: list[str] = []
        self._scale, self._template, self._graph = "difference", FIDDLE(), calling_models_graph()
        self._configure(options, "method_params")
        self._configured = set(options)

    def _configure(self, options: dict[str, Any], where: str) -> None:
        options = {k: v for k, v in options.items() if k not in ("inference", "cache_values")}  # EconML's
        self._fit_params = self._fit_params | {
            name: options.pop(name) for name in _PER_ROW if name in options
        }
        self._scale, self._graph = options.pop("scale", self._scale), options.pop("graph", self._graph)
        check_choice("scale", self._scale, SCALES)
        self._template = clone(options.pop("estimator", self._template))
        known = self._template.get_params()
        for name in sorted(set(options) - set(known)):
            choices = [*known, *_PER_ROW, *_BASE_OPTIONS, "scale", "estimator", "graph"]
            raise TypeError(f"{where} has an unknown key {name!r}.{nearest(name, choices)}")
        self._template.set_params(**options)

    def __getattr__(self, name: str) -> Any:
        if name in _DELEGATED and "fiddle" in vars(self):
            return getattr(self._with_own_arms(), name)
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def fit(
        self, data: pd.DataFrame, effect_modifier_names: list[str] | None = None, **fit_params: Any
    ) -> Self:
        """Fit FIDDLE on the estimand's adjustment set and the effect modifiers."""
        # DoWhy passes the constructor's fit_params once more.
        repeated = (vars(self).get("_configured", set()) | _BASE_OPTIONS) - set(_PER_ROW)
        self._configure({k: v for k, v in fit_params.items() if k not in repeated}, "fit_params")
        self._treatment, self._outcome, self._effect_modifier_names, self._controls = read_estimand(
            self._target_estimand, data, effect_modifier_names
        )
        if self._is_refit:
            self._adapt_to_refuter(data)
        elif self._origin is None or set(fit_params) & set(_PER_ROW):
            self._origin = Origin.of(
                data, [self._outcome, self._treatment, *self._effect_modifier_names, *self._controls]
            )
        self._fit_params = {name: by_label(value, data) for name, value in self._fit_params.items()}
        self._data, labels = data, self._origin.labels_of(data) if self._origin else data.index
        self._bootstrap_estimates, self._refits = None, {}
        with warnings.catch_warnings():
            for opening in self._already_warned:
                warnings.filterwarnings("ignore", re.escape(opening), FiddleWarning)
            self.fiddle: FIDDLE = clone(self._template).fit(
                data[self._outcome],
                data[self._treatment],
                *self._covariates(data),
                **{name: for_rows(name, value, data, labels) for name, value in self._fit_params.items()},
            )
        graph, self._graph, adjusted = self._graph, None, {*self._effect_modifier_names, *self._controls}
        if graph is not None and (
            concern := adjustment_concern(graph, self._treatment, self._outcome, adjusted)
        ):
            self.fiddle._fitted.warnings.insert(0, concern)
            warn(concern)
        return self

    def _adapt_to_refuter(self, data: pd.DataFrame) -> None:
        """Refuters add noise to a binary outcome, and test a placebo or a dummy outcome against zero."""
        if self._treatment == "placebo" and data["placebo"].nunique() == 1:
            raise ValueError(
                "The placebo treatment has only one value: DoWhy's default placebo for a float "
                'treatment is all zeros. Pass placebo_type="permute" to refute_estimate.'
            )
        if self._scale != "difference" and (self._treatment == "placebo" or self._outcome == "dummy_outcome"):
            self._scale = "difference"
            warn("This refuter tests against zero, so its new effect is a difference and not a ratio.")
        if self._template.discrete_outcome and data[self._outcome].nunique() != 2:
            self._template.set_params(discrete_outcome=False)
            if gives_classes(self._template.model_regression):
                self._template.set_params(model_regression="auto")

    def estimate_effect(
        self,
        data: pd.DataFrame | None = None,
        treatment_value: Any = 1,
        control_value: Any = 0,
        target_units: Any = "ate",
        **_: Any,
    ) -> CausalEstimate:
        """Return an estimate that keeps its own target, whatever is estimated later.

        AIPW needs each row's own residuals, so other `data` than those fitted get a fit of their own.
        """
        if "fiddle" not in vars(self):
            raise ValueError(
                "There is no fitted estimator to reuse. Call estimate_effect once with fit_estimator=True."
            )
        if data is not None and data is not self._data and not data.equals(self._data):
            if absent := [name for name in (self._outcome, self._treatment) if name not in data.columns]:
                raise ValueError(
                    f"The data lack {listing(absent)}. Pass rows of effect modifiers as target_units."
                )
            other = copy.copy(self).fit(data, self._effect_modifier_names)
            return other.estimate_effect(data, treatment_value, control_value, target_units)
        modifiers, conditional, extra = self._effect_modifier_names, None, {}
        if isinstance(target_units, pd.DataFrame) and not set(target_units.columns) <= set(modifiers):
            target_units = FittedRows.find(target_units, self._data, self._outcome) or target_units
        self.update_input(treatment_value, control_value, target_units)
        self._bootstrap_estimates, self._refits = None, {}
        own = copy.copy(self)
        effect = own._average(1 - self.confidence_level)
        if modifiers and self._scale == "difference":
            units = target_units if isinstance(target_units, pd.DataFrame) else self._data
            if callable(target_units):
                units = units[np.asarray(self._mask(target_units))]
            elif isinstance(target_units, str) and effect.target in ("att", "atc"):
                units = units[units[self._treatment] == (effect.T1 if effect.target == "att" else effect.T0)]
            extra["cate_estimates"] = self.fiddle.effect(units[modifiers], T0=effect.T0, T1=effect.T1)
        wanted = self.need_conditional_estimates
        if (
            modifiers
            and not self._is_refit
            and (wanted is True or (wanted == "auto" and len(modifiers) <= _MAX_CROSSED_MODIFIERS))
        ):
            conditional = own._estimate_conditional_effects(self._data)
        noun = "arm" if self.fiddle.discrete_treatment else "dose"
        compared = f"\nThe {effect.measure} of {noun} {effect.T1!r} against {noun} {effect.T0!r}"
        estimate = FiddleEstimate(
            data=self._data,
            treatment_name=self._target_estimand.treatment_variable,
            outcome_name=self._target_estimand.outcome_variable,
            estimate=effect.value,
            target_estimand=self._target_estimand,
            realized_estimand_expr=self.construct_symbolic_estimator(self._target_estimand) + compared,
            control_value=effect.T0,
            treatment_value=effect.T1,
            conditional_estimates=conditional,
            _estimator_object=own._with_own_arms(),
            **extra,
        )
        estimate.add_estimator(own)
        return estimate

    def summary(self, alpha: float = 0.05, **options: Any) -> Any:
        """`FIDDLE.summary`, by default for this estimate's target and scale."""
        return self._with_own_arms().summary(alpha, **self._shown() | options)

    def plot(self, **options: Any) -> Any:
        """`FIDDLE.plot`, by default for this estimate's target and scale."""
        return self._with_own_arms().plot(**self._shown() | options)

    def sensitivity_interval(self, T: Any = None, *args: Any, **options: Any) -> tuple[float, float]:
        """`FIDDLE.sensitivity_interval`, by default for this estimate's target. It bounds the difference."""
        return self._with_own_arms().sensitivity_interval(T, *args, **self._with_target(options))

    def robustness_value(self, T: Any = None, *args: Any, **options: Any) -> float:
        """`FIDDLE.robustness_value`, by default for this estimate's target."""
        return self._with_own_arms().robustness_value(T, *args, **self._with_target(options))

    def sensitivity_summary(self, T: Any = None, *args: Any, **options: Any) -> Any:
        """`FIDDLE.sensitivity_summary`, by default for this estimate's target."""
        return self._with_own_arms().sensitivity_summary(T, *args, **self._with_target(options))

    def diagnostics(self, **options: Any) -> Any:
        """`FIDDLE.diagnostics`, by default for this estimate's target."""
        return self._with_own_arms().diagnostics(**self._named_target() | options)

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
        bare._is_refit = True
        for name in ("fiddle", "_data", "_refits"):
            bare.__dict__.pop(name, None)
        return CausalEstimator.get_new_estimator_object(bare, *args, **kwargs)

    def estimate_effect_naive(self, data: pd.DataFrame) -> CausalEstimate:
        """Return the unadjusted contrast, on the estimate's scale."""
        result, arms = self.fiddle._fitted, self._arms()
        comparison, means = result.schema.compare(**arms), result.per_row.unadjusted().scores().means()
        value = contrast(means, comparison, result.schema, "unadjusted", self._scale, 0.05).value
        return CausalEstimate(data, None, None, value, None, None, *arms.values())

    def _evaluate_effect_strength(
        self, data: pd.DataFrame, estimate: Any, method: str = "fraction-effect"
    ) -> Any:
        """Ratios are compared by their logarithms, so that no effect is a share of zero."""
        if self._scale == "difference" or method != "fraction-effect":
            return super()._evaluate_effect_strength(data, estimate, method)
        return np.log(estimate.value) / np.log(self.estimate_effect_naive(data).value)

    @property
    def _observed_common_causes(self) -> pd.DataFrame:
        """The encoded covariates, for DoWhy's non-parametric sensitivity analysis."""
        effect, schema = self._average(0.05), self.fiddle._fitted.schema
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

    def _with_own_arms(self) -> FIDDLE:
        """The fitted FIDDLE, with this estimate's arms as the default in every method."""
        if "_control_value" not in vars(self):
            return self.fiddle
        view = copy.copy(self.fiddle)
        comparison = view._fitted.schema.compare(**self._arms())
        view._pair = comparison.labels if view._fitted.schema.is_dose else comparison.pair
        return view

    def _mask(self, units: Any) -> Any:
        if isinstance(units, FittedRows) and self._origin:
            return units(self._data.set_axis(self._origin.labels_of(self._data)))
        return units(self._data)

    def _refit(self, rows: Array, groups: Array | None) -> float:
        """Estimate again on some of the rows, with their weights, chances and target."""
        other, data = (
            self.get_new_estimator_object(self._target_estimand),
            self._data.iloc[rows].reset_index(drop=True),
        )
        kept, units, arms = self.fiddle._fitted.per_row, self._target_units, self._arms()
        by_row = {
            "sample_weight": kept.rows.weight[rows],
            "propensity": kept.propensity[rows],
            "groups": groups,
        }
        other._origin, other._fit_params = (
            None,
            {name: by_row[name] for name in self._fit_params if self._fit_params[name] is not None},
        )
        if callable(units):
            units = FittedRows(data.index, np.asarray(self._mask(units))[rows], data.index)
        other.fit(data, self._effect_modifier_names)
        return other.estimate_effect(data, arms["T1"], arms["T0"], units).value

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
            if not arms:
                check_number(name, value, -np.inf)
            elif np.ndim(value) or value not in arms:
                raise ValueError(
                    f"{name}={value!r} is not a treatment arm. The arms are {listing(arms, 20)}."
                )
        return {"T0": values[0], "T1": values[1]}

    def _average(self, alpha: float) -> Effect:
        units, arms = self._target_units, self._arms()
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
        units = vars(self).get("_target_units")
        return {"target": units} if isinstance(units, str) else {}

    def _shown(self) -> dict[str, Any]:
        return {"scale": self._scale, **self._named_target()}

    def _with_target(self, options: dict[str, Any]) -> dict[str, Any]:
        if "target" not in (options := self._named_target() | options):
            raise ValueError(f"Sensitivity analysis covers {listing(TARGETS)}. Pass one of them as target.")
        return options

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
        if not arms:
            raise ValueError(
                "A dose's model gives only a slope, and no outcome at a dose. Use estimate_effect."
            )
        if x not in arms:
            raise ValueError(f"x={x!r} is not a treatment arm. The arms are {listing(arms, 20)}.")
        if data_df is None or data_df is self._data:
            return float(self.fiddle.arm_means()["estimate"].iloc[arms.index(x)])
        return float(self.fiddle.predict_nuisances(*self._covariates(data_df))[0][:, arms.index(x)].mean())
