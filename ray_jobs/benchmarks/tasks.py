"""Run a benchmark's draws side by side."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import ray

from fiddle_econml.distributed import session


def _quietly(function: Callable[..., Any], *arguments: Any) -> Any:
    with warnings.catch_warnings(action="ignore"):
        return function(*arguments)


def run(tasks: list[Any]) -> list[Any]:
    """Each task is a function, followed by its arguments."""
    with session():
        task = ray.remote(num_cpus=1)(_quietly)
        return ray.get([task.remote(*arguments) for arguments in tasks])
