"""The `tune` and `train` of DoWhy's `method_params`. Ray is imported only if one is given."""

from __future__ import annotations

import inspect
from collections.abc import Mapping
from typing import Any

from fiddle_econml._estimator.fiddle import FIDDLE
from fiddle_econml._utils.checks import nearest

_SET_HERE = {"estimator", "refit", "data", "sample_weight", "groups", "propensity"}


def check_options(name: str, options: Any) -> dict[str, Any]:
    """Return the options of the function `name`, which must be its keywords about Ray."""
    from fiddle_econml import distributed

    if not isinstance(options, Mapping):
        raise TypeError(
            f"{name} must be a dict of the options of distributed.{name}, or {{}}; got {options!r}."
        )
    parameters = inspect.signature(getattr(distributed, name)).parameters.values()
    known = {each.name for each in parameters if each.kind == each.KEYWORD_ONLY} - _SET_HERE
    for key in sorted(set(options) - known):
        raise TypeError(f"{name} has an unknown key {key!r}.{nearest(key, known)}")
    return dict(options)


def fit_with(estimator: FIDDLE, arguments: dict[str, Any], on_ray: dict[str, dict[str, Any]]) -> FIDDLE:
    """Tune the estimator if that is asked for, and then fit it here or on Ray Train."""
    if not on_ray:
        return estimator.fit(**arguments)
    from fiddle_econml.distributed import train, tune

    if "tune" in on_ray:
        if "Z" in arguments:
            raise ValueError(
                "tune searches the models of a treatment, and not of an instrument. Leave it out."
            )
        estimator = tune(
            **arguments, estimator=estimator, refit="train" not in on_ray, **on_ray["tune"]
        ).estimator
    return train(estimator, **arguments, **on_ray["train"]) if "train" in on_ray else estimator
