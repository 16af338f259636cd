"""The `tune` and `train` of DoWhy's `method_params`. Ray is imported only if one is given."""

from __future__ import annotations

import inspect
from collections.abc import Mapping
from typing import Any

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
