"""Give the results of EconML's methods an axis for the outcomes, where there are several."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np

from fiddle_econml._estimator.base import FittedEstimator
from fiddle_econml._estimator.econml_results import _MeanResults, _PointResults, stacked_results

_Method = TypeVar("_Method", bound=Callable[..., Any])


def for_each_outcome(axis: int) -> Callable[[_Method], _Method]:
    """Make a method for one outcome serve several, whose results it puts side by side along an `axis`."""

    def decorate(method: _Method) -> _Method:
        @functools.wraps(method)
        def for_all(self: FittedEstimator, *arguments: Any, **options: Any) -> Any:
            if not self._whole.further:
                return method(self, *arguments, **options)
            return stacked([method(one, *arguments, **options) for one in self._by_outcome()], axis)

        return cast(_Method, for_all)

    return decorate


def stacked(parts: list[Any], axis: int) -> Any:
    first = parts[0]
    if isinstance(first, tuple):
        return tuple(stacked(list(ends), axis) for ends in zip(*parts, strict=True))
    if len({np.shape(getattr(part, "pred", part)) for part in parts}) > 1:
        raise ValueError(
            "The outcomes' curves have different columns, so they cannot share this array. Use effect, "
            "marginal_effect or dose_response."
        )
    if isinstance(first, _PointResults | _MeanResults):
        return stacked_results(parts, axis)
    return np.stack(parts, axis)
