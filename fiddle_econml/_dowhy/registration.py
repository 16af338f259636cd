"""Make `method_name="backdoor.fiddle"` resolve, without importing DoWhy."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

_MODULE = "dowhy.causal_estimators.fiddle_estimator"


class _Finder(MetaPathFinder, Loader):
    """DoWhy has no entry points: it imports a short method name from its own package."""

    def find_spec(self, fullname: str, path: object = None, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(fullname, self) if fullname == _MODULE else None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["FiddleEstimator"] = import_module("fiddle_econml._dowhy.estimator").FiddleEstimator


def register_with_dowhy() -> None:
    if not any(isinstance(finder, _Finder) for finder in sys.meta_path):
        sys.meta_path.append(_Finder())
