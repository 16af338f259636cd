"""The names under which classes are stored, in pickles and in saved files.

A pickle holds each class's module. `stored` and `public` set that to this module or to the package,
which look the class up in `_HOMES`. So a class can move, but this file and the class's name must stay.
"""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any, TypeVar

_Class = TypeVar("_Class", bound=type)
_PACKAGE = "fiddle_econml"

_HOMES = {
    "_aipw.inference": "Effect",
    "_aipw.per_row": "PerRow",
    "_aipw.scores": "Means",
    "_base.warning": "FiddleWarning",
    "_data.doses": "Curve Doses",
    "_data.encoder": "Encoder",
    "_data.kinds.blocks": "IndicatorBlock NumberBlock WordBlock",
    "_data.kinds.integers": "DigitsReader IntegerReader",
    "_data.kinds.labels": "LabelsReader",
    "_data.kinds.reader": "DeclaredReader IdentifierReader",
    "_data.kinds.text": "TextReader",
    "_data.kinds.times": "TimeReader",
    "_data.rows": "Rows",
    "_data.schema": "Schema",
    "_dowhy.estimate": "FiddleEstimate",
    "_dowhy.estimator": "FiddleEstimator",
    "_dowhy.rows": "FittedRows Origin",
    "_effects.linear": "Fingerprint LinearEffects",
    "_effects.networks": "FlexibleEffects SelectedEffects",
    "_effects.supplied": "Featurizer RegressorEffects",
    "_result.diagnostics": "Diagnostics",
    "_estimator.dowhy_wrapper": "FiddleDoWhy",
    "_estimator.econml_results": "_MeanResults _PointResults",
    "_estimator.econml_summary": "Report _Table",
    "_estimator.fiddle": "FIDDLE",
    "_result.heterogeneity": "HeterogeneityTest",
    "_result.instrumented": "Instrumented",
    "_result.plot": "_Figure",
    "_result.result": "Result",
    "_factors.projection": "Projection",
    "_factors.ranks": "Ranks",
    "_factors.refinement": "Refinement",
    "_factors.transformer": "DiversifiedProjection",
    "_fastnn.background.views": "Background Kernel View",
    "_fastnn.calibration": "Link",
    "_fastnn.deep": "DeepInputs DeepNetwork GatedArchitecture",
    "_fastnn.design": "Atom Term",
    "_fastnn.estimators": "FASTNNClassifier FASTNNRegressor",
    "_fastnn.glm": "GLM",
    "_fastnn.layout": "Layout",
    "_fastnn.model": "Model",
    "_fastnn.network": "Architecture Network",
    "_fastnn.predictor": "Predictor",
    "_fastnn.treatment_columns": "TreatmentColumns",
    "_nuisances.feeds": "Feed",
    "_nuisances.learners": "OutcomeLearners PropensityLearner",
    "_joint.predictors": "OutcomeNetworks PropensityNetwork",
    "_nuisances.recipe": "Nuisances",
    "_joint.thin": "Thin",
    "_trust.balance": "Balance",
    "_trust.overlap": "Overlap",
    "_trust.populations": "Population",
    "distributed._tune": "TuneResult",
}
HOME_OF = {name: home for home, names in _HOMES.items() for name in names.split()}

FORMER_MODULES = {
    f"{_PACKAGE}.{module}"
    for module in (
        *("_diagnostics", "_dowhy_rows", "_dowhy_wrapper", "_econml", "_fiddle", "_heterogeneity"),
        *("_inference", "_inputs", "_learners", "_plot", "_report", "_scores", "_table"),
        *("_warnings", "_fastnn.projection", "_fastnn.ranks", "_fastnn.refinement", "_fastnn.study"),
        "_fastnn.transformer",
    )
}
"""Where release f66b5ae's pickles look for classes. `_dowhy`, `_nuisances` and `_result` are folders now."""


def stored(cls: _Class) -> _Class:
    """Mark a private class whose instances users may keep."""
    cls.__module__ = __name__
    return cls


def public(cls: _Class) -> _Class:
    """Mark a class that the package exports."""
    cls.__module__ = _PACKAGE
    return cls


def find(name: str) -> Any:
    if name not in HOME_OF:
        raise AttributeError(f"fiddle_econml stores no class {name!r}. A newer release may have written it.")
    return getattr(import_module(f"{_PACKAGE}.{HOME_OF[name]}"), name)


__getattr__ = find


class _FormerModules(MetaPathFinder, Loader):
    def find_spec(self, fullname: str, path: object = None, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(fullname, self) if fullname in FORMER_MODULES else None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = find


sys.meta_path.append(_FormerModules())
