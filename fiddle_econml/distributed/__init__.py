"""Tuning and data-parallel training on Ray, on a laptop or a cluster."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from fiddle_econml._ray.cluster import require_resources
from fiddle_econml._ray.session import session

if TYPE_CHECKING:
    from fiddle_econml.distributed._train import train
    from fiddle_econml.distributed._tune import TuneResult, tune

__all__ = ["TuneResult", "require_resources", "session", "train", "tune"]

_MODULES = {"train": "_train", "tune": "_tune", "TuneResult": "_tune"}


def __getattr__(name: str) -> Any:
    """These load EconML, which takes seconds. Ray's workers import this package too, and do not need them."""
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
