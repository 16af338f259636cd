"""Average treatment effects from many correlated covariates, with FIDDLE.

Importing the package starts nothing. torch, EconML, DoWhy and Ray load when a name that needs them
is first used.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from fiddle_econml._dowhy.registration import register_with_dowhy
from fiddle_econml._stored import find
from fiddle_econml._utils.warning import FiddleWarning

if TYPE_CHECKING:
    from fiddle_econml._aipw.inference import Effect
    from fiddle_econml._data.survival import Survival
    from fiddle_econml._decisions.policy import Policy
    from fiddle_econml._decisions.ranking import Ranking
    from fiddle_econml._decisions.value import PolicyValue
    from fiddle_econml._dowhy.estimator import FiddleEstimator
    from fiddle_econml._estimator.fiddle import FIDDLE, load
    from fiddle_econml._factors.transformer import DiversifiedProjection
    from fiddle_econml._result.diagnostics import Diagnostics
    from fiddle_econml._result.heterogeneity import HeterogeneityTest
    from fiddle_econml._sklearn.estimators import FASTNNClassifier, FASTNNRegressor

__version__ = "0.5.0"
__all__ = [
    "FIDDLE",
    "Diagnostics",
    "DiversifiedProjection",
    "Effect",
    "FASTNNClassifier",
    "FASTNNRegressor",
    "FiddleEstimator",
    "FiddleWarning",
    "HeterogeneityTest",
    "Policy",
    "PolicyValue",
    "Ranking",
    "Survival",
    "load",
]


def __getattr__(name: str) -> Any:
    if name in ("datasets", "distributed"):
        return import_module(f"{__name__}.{name}")
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return import_module(f"{__name__}._estimator.fiddle").load if name == "load" else find(name)


def __dir__() -> list[str]:
    return [*__all__, "datasets", "distributed"]


register_with_dowhy()
