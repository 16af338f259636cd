"""Tuning and data-parallel training on Ray, on a laptop or a cluster."""

from fiddle_econml._ray.cluster import require_resources
from fiddle_econml._ray.session import session
from fiddle_econml.distributed._train import train
from fiddle_econml.distributed._tune import TuneResult, tune

__all__ = ["TuneResult", "require_resources", "session", "train", "tune"]
