"""The names under which classes are stored, and what earlier releases called them.

A plain pickle names the module of each class, which would tie every class to its file for good. So the
instances of a `@stored` class are pickled as a call of `blank` with the class's name, which is looked up in
`_HOMES`. A class or a field that is renamed gets a line in one of the tables below, and nothing else needs to
know.
"""

import copyreg
import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any, TypeVar

_Class = TypeVar("_Class", bound=type)
_PACKAGE = "fiddle_econml"

_HOMES = {
    "_aipw.balance": "Balance",
    "_aipw.inference": "Effect",
    "_aipw.predictions": "NuisancePredictions",
    "_aipw.response": "RowResponses",
    "_aipw.scores": "Means",
    "_assumptions.overlap": "Overlap",
    "_assumptions.populations": "Population",
    "_cate.linear": "Fingerprint LinearEffects",
    "_cate.networks": "FlexibleEffects SelectedEffects",
    "_cate.supplied": "Featurizer RegressorEffects",
    "_cate.systems": "MixedEffects",
    "_data.cells.dates": "DateNotation",
    "_data.doses": "Curve Doses",
    "_data.encoder": "Encoder",
    "_data.kinds.amounts": "NumberTextReader",
    "_data.kinds.blocks": "IndicatorBlock NumberBlock WordBlock",
    "_data.kinds.integers": "IntegerReader",
    "_data.kinds.labels": "LabelsReader",
    "_data.kinds.levels": "LevelsReader",
    "_data.kinds.parts": "Part PartsReader",
    "_data.kinds.reader": "DeclaredReader IdentifierReader",
    "_data.kinds.text": "TextReader",
    "_data.kinds.times": "TimeReader",
    "_data.rows": "Rows",
    "_data.schema": "Schema",
    "_data.splines": "DoseTerm",
    "_data.survival": "Survival Timing",
    "_decisions.policy": "Policy",
    "_decisions.ranking": "Ranking",
    "_decisions.tree": "Tree",
    "_decisions.value": "PolicyValue",
    "_designs.arm_scores": "ArmPredictions",
    "_designs.dose_scores": "DosePredictions",
    "_dowhy.estimate": "FiddleEstimate",
    "_dowhy.estimator": "FiddleEstimator",
    "_dowhy.refuters": "FirstInstruments",
    "_dowhy.rows": "FittedRows Origin",
    "_estimator.dowhy_wrapper": "FiddleDoWhy",
    "_estimator.econml_results": "_MeanResults _PointResults",
    "_estimator.econml_summary": "Report _Table",
    "_estimator.fiddle": "FIDDLE",
    "_estimator.older_fits": "FirstFormatResult OlderArmPredictions",
    "_factors.projection": "Projection",
    "_factors.ranks": "Ranks",
    "_factors.refinement": "Refinement",
    "_factors.transformer": "DiversifiedProjection",
    "_fastnn.calibration": "Link",
    "_fastnn.deep": "DeepInputs DeepNetwork GatedArchitecture",
    "_fastnn.design": "Atom Term",
    "_fastnn.glm": "GLM",
    "_fastnn.layout": "Layout",
    "_fastnn.limits": "Limits",
    "_fastnn.model": "Model",
    "_fastnn.network": "Architecture Network",
    "_fastnn.predictor": "Predictor",
    "_fastnn.random_effects.bases": "Basis Kernel RandomEffects",
    "_joint_fit.diffuse": "BiasAssessment",
    "_joint_fit.predictors": "OutcomeNetworks PropensityNetwork",
    "_nuisances.feeds": "Feed",
    "_nuisances.learners": "OutcomeLearners PropensityLearner",
    "_nuisances.recipe": "Nuisances",
    "_result.diagnostics": "Diagnostics",
    "_result.drawing": "_Figure",
    "_result.heterogeneity": "HeterogeneityTest",
    "_result.instrumented": "Instrumented",
    "_result.result": "Result",
    "_result.risk_table": "RiskTable",
    "_sklearn.estimators": "FASTNNClassifier FASTNNRegressor",
    "_sklearn.fitted_rows": "CounterfactualShift",
    "_sklearn.treatment_columns": "TreatmentColumns",
    "_survival.follow_up": "FollowUp",
    "_survival.hazards": "Hazard",
    "_utils.warning": "FiddleWarning",
    "datasets._study": "Study",
    "distributed._tune": "TuneResult",
}
HOME_OF = {name: f"{_PACKAGE}.{home}" for home, names in _HOMES.items() for name in names.split()}

RENAMED_CLASSES = {
    "Background": "RandomEffects",
    "Core": "FIDDLE",
    "DigitsReader": "NumberTextReader",
    "PerRow": "NuisancePredictions",
    "Thin": "BiasAssessment",
    "View": "Basis",
}

_OF_RESULTS = {"kept": "row_predictions", "thin": "bias", "events": None}
RENAMED_FIELDS: dict[str, dict[str, str | None]] = {
    "BiasAssessment": {"inflation": None, "inflations": None},
    "Instrumented": _OF_RESULTS,
    "Kernel": {"on_view": "on_basis"},
    "Model": {"n_weak": None, "cluster_parameters": None},
    "NuisancePredictions": {
        "inflations": "variance_factors",
        "allowances": "squared_biases",
        "dof_shares": "dof_fractions",
        "excesses": "extra_variances",
    },
    "NumberTextReader": {"repeats": "as_category"},
    "Nuisances": {"thin": "bias"},
    "Predictor": {"background": "random_effects", "deep_share": "deep_weight"},
    "PropensityLearner": {"is_dose": "predicts_means"},
    "PropensityNetwork": {"guide_units": "outcome_units"},
    "RandomEffects": {"views": "bases"},
    "Result": _OF_RESULTS,
    "Rows": {"spent": "legacy_leverage", "inflation": "variance_factor", "dof_share": "dof_fraction"},
    "TreatmentColumns": {"shares": "means"},
}
"""By the class's present name. None marks a field that nothing reads any more."""

_UPGRADED = ("Instrumented", "NuisancePredictions", "Result", "Rows")
"""Classes whose older instances need more than new names; see `_estimator/older_fits.py`."""

FORMER_MODULES = {
    f"{_PACKAGE}.{module}"
    for module in (
        *("_diagnostics", "_dowhy_rows", "_dowhy_wrapper", "_econml", "_fiddle", "_heterogeneity"),
        *("_inference", "_inputs", "_learners", "_plot", "_report", "_scores", "_table"),
        *("_warnings", "_fastnn.projection", "_fastnn.ranks", "_fastnn.refinement", "_fastnn.study"),
        *("_fastnn.transformer", "_estimator.core", "_fastnn.estimators", "_fastnn.treatment_columns"),
        "_assumptions.balance",
    )
}
"""Modules that are gone, but that stored files name. `_dowhy`, `_nuisances` and `_result` are folders now.

skops, and a pickle of a class itself, name the class's real module. So a home that goes must be listed here.
"""


def stored(cls: _Class) -> _Class:
    """Mark a class whose instances users may keep. It must be listed in `_HOMES`."""
    methods: dict[str, Any] = {"__reduce_ex__": _reduce_by_name}
    if cls.__name__ in RENAMED_FIELDS:
        methods["__setstate__"] = _set_present_fields
    for name, method in methods.items():
        setattr(cls, name, method)
    return cls


def find(name: str) -> Any:
    """Return the class that has, or once had, this name."""
    name = RENAMED_CLASSES.get(name, name)
    if name not in HOME_OF:
        raise AttributeError(f"fiddle_econml stores no class {name!r}. A newer release may have written it.")
    return getattr(import_module(HOME_OF[name]), name)


def present_form(name: str, fields: dict[str, Any]) -> tuple[str, dict[str, Any]]:
    """Return the class that a stored object has today, and its `fields` under their present names."""
    renamed = RENAMED_FIELDS.get(name, {})
    fields = {new: value for old, value in fields.items() if (new := renamed.get(old, old)) is not None}
    if name in _UPGRADED:
        return import_module(f"{_PACKAGE}._estimator.older_fits").upgraded(name, fields)
    return name, fields


def blank(name: str, *arguments: Any) -> Any:
    """Make an instance for pickle to fill.

    Pickles name this function, so it must keep its name and its module.
    """
    cls = find(name)
    return cls.__new__(cls, *arguments)


def _reduce_by_name(self: object, protocol: int) -> Any:
    usual: Any = object.__reduce_ex__(self, max(protocol, 2))
    cls = type(self)
    is_ours = HOME_OF.get(cls.__name__) == cls.__module__  # a user's subclass is pickled as usual
    if not is_ours:
        return usual
    constructor, arguments, *state = usual
    if constructor is copyreg.__newobj__:  # type: ignore[attr-defined]
        arguments = arguments[1:]
    return (blank, (cls.__name__, *arguments), *state)


def _set_present_fields(self: object, state: dict[str, Any]) -> None:
    name, fields = present_form(type(self).__name__, state)
    if name != type(self).__name__:
        self.__class__ = find(name)
    vars(self).update(fields)


__getattr__ = find  # releases f2f406c and 464046e name this module as every private class's


class _FormerModules(MetaPathFinder, Loader):
    def find_spec(self, fullname: str, path: object = None, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(fullname, self) if fullname in FORMER_MODULES else None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = find


sys.meta_path.append(_FormerModules())
