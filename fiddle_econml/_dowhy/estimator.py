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

from fiddle_econml._aipw.inference import SCALES
from fiddle_econml._dowhy.bootstrap import Bootstrap
from fiddle_econml._dowhy.delegation import Delegation
from fiddle_econml._dowhy.estimand import (
    as_names,
    choose_instruments,
    present,
    read_estimand,
    with_named_instruments,
)
from fiddle_econml._dowhy.estimate import FiddleEstimate
from fiddle_econml._dowhy.graphs import (
    adjustment_concern,
    calling_models_graph,
    common_causes,
    instrument_concern,
)
from fiddle_econml._dowhy.on_ray import check_options
from fiddle_econml._dowhy.refuters import FirstInstruments, coded_floats, without_noise
from fiddle_econml._dowhy.rows import FittedRows, Origin, by_label, for_rows
from fiddle_econml._estimator.fiddle import FIDDLE
from fiddle_econml._nuisances.learners import gives_classes
from fiddle_econml._stored import stored
from fiddle_econml._utils.checks import check_choice, listing, nearest
from fiddle_econml._utils.shards import Array
from fiddle_econml._utils.warning import FiddleWarning, warn

_ROUTING = ("init_params", "fit_params", "fiddle_econml_estimator")
_PER_ROW = ("sample_weight", "groups", "propensity")
_ON_RAY = ("tune", "train")
_FOR_INSTRUMENT = ("iv_instrument_name", "common_causes")
_FOR_SURVIVAL = ("status", "cause", "at")
_BASE_OPTIONS = set(inspect.signature(CausalEstimator.__init__).parameters) - {"self", "_"}
_MAX_CROSSED_MODIFIERS = 3


@stored
class FiddleEstimator(Delegation, Bootstrap):
    """The method `"backdoor.fiddle"`, or `"backdoor.fiddle_econml.FiddleEstimator"`; and `"iv.fiddle"`.

    `method_params` may be flat, or nested under "init_params" and "fit_params". It takes

    - any parameter of `FIDDLE`, or `estimator`, a `FIDDLE` to copy;
    - `sample_weight`, `groups` and `propensity`, as column names or values;
    - `scale`: "difference", "ratio" or "odds_ratio";
    - for an outcome that is a censored time, `status`, the name of its column of events, with `horizon`; and
      optionally a `cause`, and `at` for the risk by a time;
    - `graph`, a NetworkX graph to check the adjustment set in; by default the `CausalModel`'s;
    - for `"iv.fiddle"`, `iv_instrument_name` to choose the instruments, and `common_causes`, the
      columns to adjust for; by default the graph's observed common causes of treatment and outcome;
    - `tune` or `train`, a dict of that function's options, to fit on Ray;
    - DoWhy's own options, such as `confidence_level`.

    An estimate's `estimator` has the fitted FIDDLE as `fiddle`, and answers for its methods with the
    estimate's arms as their default.
    """

    _graph: Any = None  # until the first fit has been checked against it
    _is_refit = False
    _instrument_options: dict[str, Any] | None = None
    _on_ray: dict[str, dict[str, Any]] | None = None
    _instrument: str | list[str] | None = None
    _modifiers_as_controls: tuple[str, ...] = ()  # earlier releases fitted some designs so
    _first_instruments: FirstInstruments | None = None  # in a refuter's copy
    _first_codes: pd.DataFrame | None = None  # likewise, the covariates that noise must not change

    def __init__(self, identified_estimand: Any, **method_params: Any) -> None:
        nested = (method_params.get("init_params") or {}) | (method_params.get("fit_params") or {})
        options = {k: v for k, v in (method_params | nested).items() if k not in _ROUTING}
        identified_estimand = with_named_instruments(identified_estimand, options.get("iv_instrument_name"))
        super().__init__(identified_estimand, **{k: options.pop(k) for k in _BASE_OPTIONS & set(options)})
        self._fit_params: dict[str, Any] = {}
        self._already_warned: list[str] = []
        self._scale = "difference"
        self._template = FIDDLE()
        self._graph = calling_models_graph()
        self._configure(options, "method_params")
        self._configured = set(options)

    def _configure(self, options: dict[str, Any], where: str) -> None:
        options = {k: v for k, v in options.items() if k not in ("inference", "cache_values")}  # EconML's
        self._fit_params = self._fit_params | {
            name: options.pop(name) for name in _PER_ROW if name in options
        }
        self._scale = options.pop("scale", self._scale)
        self._graph = options.pop("graph", self._graph)
        check_choice("scale", self._scale, SCALES)
        given = {name: options.pop(name) for name in _FOR_INSTRUMENT if name in options}
        self._instrument_options = (self._instrument_options or {}) | given
        self._survival = (self._survival or {}) | {
            name: options.pop(name) for name in _FOR_SURVIVAL if name in options
        }
        on_ray = {name: check_options(name, options.pop(name)) for name in _ON_RAY if name in options}
        self._on_ray = (self._on_ray or {}) | on_ray
        self._template = clone(options.pop("estimator", self._template))
        known = self._template.get_params()
        for name in sorted(set(options) - set(known)):
            choices = [
                *known,
                *_PER_ROW,
                *_BASE_OPTIONS,
                *_FOR_INSTRUMENT,
                *_FOR_SURVIVAL,
                *_ON_RAY,
                "scale",
                "estimator",
                "graph",
            ]
            raise TypeError(f"{where} has an unknown key {name!r}.{nearest(name, choices)}")
        self._template.set_params(**options)

    def fit(
        self, data: pd.DataFrame, effect_modifier_names: list[str] | None = None, **fit_params: Any
    ) -> Self:
        """Fit FIDDLE on the estimand's adjustment set and the effect modifiers."""
        # DoWhy passes the constructor's fit_params once more.
        repeated = (vars(self).get("_configured", set()) | _BASE_OPTIONS) - set(_PER_ROW)
        self._configure({k: v for k, v in fit_params.items() if k not in repeated}, "fit_params")
        data = self._mended(data)
        self._read_estimand(data, effect_modifier_names)
        if self._is_refit:
            self._adapt_to_refuter(data)
        elif self._origin is None or set(fit_params) & set(_PER_ROW):
            self._origin = Origin.of(
                data, [*self._outcomes, *self._treatments, *self._effect_modifier_names, *self._controls]
            )
        self._fit_params = {name: by_label(value, data) for name, value in self._fit_params.items()}
        self._data = data
        labels = self._origin.labels_of(data) if self._origin else data.index
        self._bootstrap_estimates = None
        self._refits = {}
        with warnings.catch_warnings():
            for opening in self._already_warned:
                warnings.filterwarnings("ignore", re.escape(opening), FiddleWarning)
            X, W = self._covariates(data)
            arguments = {"Y": self._read_outcome(data), "T": data[self._treatment], "X": X, "W": W}
            arguments |= {} if self._instrument is None else {"Z": data[self._instrument]}
            arguments |= {
                name: for_rows(name, value, data, labels) for name, value in self._fit_params.items()
            }
            self.fiddle: FIDDLE = self._fitted_to(arguments)
        self.fiddle._at = (self._survival or {}).get("at")
        graph = self._graph
        self._graph = None
        adjusted = {*self._effect_modifier_names, *self._controls}
        if graph is None:
            return self
        for outcome, result in zip(self._outcomes, self.fiddle._whole.by_outcome, strict=True):
            if self._instruments:
                concern = instrument_concern(graph, self._instruments, self._treatments[0], outcome, adjusted)
            else:
                concern = adjustment_concern(graph, self._treatments, outcome, adjusted)
            if concern:
                result.warnings.insert(0, concern)
                warn(concern)
        return self

    def _fitted_to(self, arguments: dict[str, Any]) -> FIDDLE:
        if not self._on_ray:
            return self._unfitted().fit(**arguments)
        from fiddle_econml.distributed._in_turn import fit_on_ray

        return fit_on_ray(self._unfitted(), arguments, self._on_ray)

    def _mended(self, data: pd.DataFrame) -> pd.DataFrame:
        """Undo what a refuter should not have done to the data that it hands over."""
        data = data if self._first_instruments is None else self._first_instruments.mended(data)
        return data if self._first_codes is None else without_noise(data, self._first_codes)

    def _unfitted(self) -> FIDDLE:
        """A placebo's instruments are of the kinds that were declared for the real ones."""
        placebos = {name.removeprefix("placebo_"): name for name in self._instruments}
        if not self._template.column_kinds:
            return clone(self._template)
        kinds = {placebos.get(name, name): kind for name, kind in self._template.column_kinds.items()}
        return clone(self._template).set_params(column_kinds=kinds)

    def _read_estimand(self, data: pd.DataFrame, modifier_names: list[str] | None) -> None:
        estimand = self._target_estimand
        options = dict(self._instrument_options or {})
        treatments, outcomes, adjusted = read_estimand(estimand, data)
        self._outcome = outcomes[0] if len(outcomes) == 1 else outcomes
        self._treatment = treatments[0] if len(treatments) == 1 else treatments
        if len(treatments) > 1 and self._template.discrete_treatment:
            raise ValueError(
                "FIDDLE takes one treatment with arms. Combine several into arms, or for doses set "
                "discrete_treatment=False."
            )
        self._instrument = None
        modifiers = set(modifier_names or ())
        if estimand.identifier_method == "iv":
            instruments = choose_instruments(estimand, data, options.get("iv_instrument_name"))
            self._instrument = instruments[0] if len(instruments) == 1 else instruments
            options["iv_instrument_name"] = [name.removeprefix("placebo_") for name in instruments]
            if "common_causes" not in options:
                of_each = (common_causes(self._graph, treatments, outcome) for outcome in outcomes)
                options["common_causes"] = set().union(*of_each) & set(data)
            self._instrument_options = options  # refuters have no graph
            adjusted = present(options["common_causes"], data) | (
                {"w_random"} & set(data) if self._is_refit else set()
            )
        adjusted = (adjusted | set(self._modifiers_as_controls)) - set(self._instruments)
        modifiers -= set(self._instruments)
        # DoWhy's sets come in an order that differs between processes. The data's order does not.
        self._effect_modifier_names = [name for name in data.columns if name in modifiers]
        self._controls = [name for name in data.columns if name in adjusted - modifiers]

    @property
    def _treatments(self) -> list[str]:
        return self._treatment if isinstance(self._treatment, list) else [self._treatment]

    @property
    def _instruments(self) -> list[str]:
        return as_names(self._instrument or [])

    @property
    def estimating_instrument_names(self) -> list[str]:
        """What DoWhy's placebo shuffles together with the treatment."""
        return self._instruments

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
        if self._outcome == "dummy_outcome":  # which is a plain number
            self._survival = None
            self._template.set_params(horizon=None)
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
        data = None if data is None else self._mended(data)
        if data is not None and data is not self._data and not data.equals(self._data):
            if absent := [name for name in (*self._outcomes, *self._treatments) if name not in data.columns]:
                raise ValueError(
                    f"The data lack {listing(absent)}. Pass rows of effect modifiers as target_units."
                )
            other = self._for_other_rows().fit(data, self._effect_modifier_names)
            return other.estimate_effect(data, treatment_value, control_value, target_units)
        modifiers = self._effect_modifier_names
        conditional = None
        extra = {}
        if isinstance(target_units, pd.DataFrame) and not set(target_units.columns) <= set(modifiers):
            target_units = FittedRows.find(target_units, self._data, self._outcomes[0]) or target_units
        self.update_input(treatment_value, control_value, target_units)
        self._bootstrap_estimates = None
        self._refits = {}
        frozen = copy.copy(self)
        effects = np.ravel(frozen._for_each_outcome(lambda one: one._average(1 - self.confidence_level)))
        effect = effects[0]
        if self._predicts_effects:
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
            conditional = frozen._estimate_conditional_effects(self._data)
        noun = "arm" if self.fiddle.discrete_treatment else "dose"
        measure = effect.measure if len(effects) == 1 else effect.scale.replace("_", " ")
        compared = f"\nThe {measure} of {noun} {effect.T1!r} against {noun} {effect.T0!r}"
        estimate = FiddleEstimate(
            data=self._data,
            treatment_name=self._target_estimand.treatment_variable,
            outcome_name=self._target_estimand.outcome_variable,
            estimate=effect.value if len(effects) == 1 else np.array([each.value for each in effects]),
            target_estimand=self._target_estimand,
            realized_estimand_expr=self.construct_symbolic_estimator(self._target_estimand) + compared,
            control_value=effect.T0,
            treatment_value=effect.T1,
            conditional_estimates=conditional,
            _estimator_object=frozen._with_estimate_arms(),
            **extra,
        )
        estimate.add_estimator(frozen)
        return estimate

    def construct_symbolic_estimator(self, estimand: Any) -> str:
        names = self._effect_modifier_names + self._controls
        treatment = " + ".join(self._treatments)
        if self._instrument:
            treatment += f", instrumented by {' + '.join(self._instruments)}"
        return f"FIDDLE: {', '.join(self._outcomes)} ~ {treatment} | {listing(names, 10) or 'no covariates'}"

    def _for_other_rows(self) -> Self:
        """A copy that keeps any tuned settings, and trains under a name of its own."""
        other = copy.copy(self)
        on_ray = self._on_ray or {}
        if "tune" in on_ray and "fiddle" in vars(self):
            other._template = clone(self.fiddle)
            on_ray = {name: options for name, options in on_ray.items() if name != "tune"}
        other._on_ray = {name: options | {"name": None} for name, options in on_ray.items()}
        return other

    def get_new_estimator_object(self, *args: Any, **kwargs: Any) -> Any:
        """Refuters fit each copy anew, so the data and the fit need not be copied.

        Nor need a hundred refits repeat the warnings of the first.
        """
        bare = self._for_other_rows()
        if "fiddle" in vars(self):
            bare._already_warned = [message[:20] for message in self.fiddle._whole.warnings]
            bare._first_codes = self._data[coded_floats(self)]
        bare._is_refit = True
        if self._instruments and "_data" in vars(self):
            values = self._data[self._instruments]
            kinds = self._template.column_kinds or {}
            labelled = [
                name for name in values if values[name].nunique() == 2 or kinds.get(name) == "category"
            ]
            bare._first_instruments = FirstInstruments(
                values, labelled, self._data.dtypes, self._treatments[0]
            )
        for name in ("fiddle", "_data", "_refits"):
            bare.__dict__.pop(name, None)
        return CausalEstimator.get_new_estimator_object(bare, *args, **kwargs)

    def _refit(self, rows: Array, groups: Array | None) -> float:
        """Estimate again on some of the rows, with their weights, probabilities and target."""
        other = self.get_new_estimator_object(self._target_estimand)
        data = self._data.iloc[rows].reset_index(drop=True)
        predictions = self.fiddle._fitted.predictions
        units = self._target_units
        arms = self._arms()
        by_row = {
            "sample_weight": predictions.rows.weight[rows],
            "propensity": predictions.propensity[rows],
            "groups": groups,
        }
        other._origin = None
        other._fit_params = {
            name: by_row[name] for name in self._fit_params if self._fit_params[name] is not None
        }
        if callable(units):
            units = FittedRows(data.index, np.asarray(self._mask(units))[rows], data.index)
        other.fit(data, self._effect_modifier_names)
        return other.estimate_effect(data, arms["T1"], arms["T0"], units).value
