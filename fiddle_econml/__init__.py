"""Average treatment effects from many correlated covariates, with FIDDLE.

Importing the package starts nothing. torch, EconML, DoWhy and Ray load when a name that needs them
is first used.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from fiddle_econml._registration import register_with_dowhy
from fiddle_econml._warnings import FiddleWarning

if TYPE_CHECKING:
    from fiddle_econml._dowhy import FiddleEstimator
    from fiddle_econml._fastnn.estimators import FASTNNClassifier, FASTNNRegressor
    from fiddle_econml._fastnn.transformer import DiversifiedProjection
    from fiddle_econml._fiddle import FIDDLE
    from fiddle_econml._storage import load

__version__ = "0.1.0"
__all__ = [
    "FIDDLE",
    "DiversifiedProjection",
    "FASTNNClassifier",
    "FASTNNRegressor",
    "FiddleEstimator",
    "FiddleWarning",
    "load",
]

_HOMES = {
    "FIDDLE": "_fiddle",
    "DiversifiedProjection": "_fastnn.transformer",
    "FASTNNClassifier": "_fastnn.estimators",
    "FASTNNRegressor": "_fastnn.estimators",
    "FiddleEstimator": "_dowhy",
    "load": "_storage",
}


def __getattr__(name: str) -> Any:
    if name in ("datasets", "distributed"):
        return import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "datasets", "distributed"]


register_with_dowhy()
