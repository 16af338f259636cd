"""What all the methods of a fitted `FIDDLE` share."""

from __future__ import annotations

import copy
from typing import Any, Self

import numpy as np
import pandas as pd
from econml._cate_estimator import LinearCateEstimator
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError

from fiddle_econml._aipw.comparison import Comparison
from fiddle_econml._estimator.contrasts import Contrasts
from fiddle_econml._result.result import Result
from fiddle_econml._result.risks import at_time
from fiddle_econml._utils.types import Treatment


class FittedEstimator(BaseEstimator, LinearCateEstimator):
    _result: Result
    _pair: tuple[Any, Any] = (0, 1)  # the default arms' codes, or doses; a DoWhy estimate sets others
    _at: Any = None  # the default time of a risk; likewise
    _index: pd.Index | None = None  # of the fitted rows, which a saved file does not keep

    @property
    def _whole(self) -> Result:
        """The record of the fit. With several outcomes it is the first's, and holds the others'."""
        if not self.__sklearn_is_fitted__():
            raise NotFittedError(f"This {type(self).__name__} is not fitted yet. Call fit first.")
        return self._result

    @property
    def _fitted(self) -> Result:
        """The record of the only outcome."""
        return self._whole.of(None)

    def _of(self, outcome: object, at: Any) -> Result:
        """Return the record of one outcome, or that of the risk by a time."""
        return at_time(self._whole.of(outcome), self._at if at is None else at)

    def _of_one_or_all(self, outcome: object, at: Any) -> Result:
        """The same, but with several outcomes and none chosen, that of them all."""
        return (
            self._whole if outcome is None and at is None and self._whole.further else self._of(outcome, at)
        )

    def _by_outcome(self) -> list[Self]:
        """Return an estimator for each outcome, as if it had been the only one."""
        copies = [copy.copy(self) for _ in self._whole.by_outcome]
        for estimator, result in zip(copies, self._whole.by_outcome, strict=True):
            estimator._result = result
        return copies

    @property
    def _contrasts(self) -> Contrasts:
        return Contrasts(self._fitted, self._pair)

    def _compare(self, result: Result, T0: Treatment, T1: Treatment) -> Comparison:
        return result.treatment.compare(T0, T1, self._pair)

    # What the base classes ask for

    def __sklearn_is_fitted__(self) -> bool:
        return "_result" in vars(self)

    def _expand_treatments(self, X: Any = None, *Ts: Any, transform: bool = True) -> tuple[Any, ...]:
        return (X, *map(np.atleast_1d, Ts))

    @property
    def _input_names(self) -> dict[str, list[str] | None]:
        outcomes = [result.schema.outcome for result in self._whole.by_outcome]
        return Contrasts(self._whole, self._pair).names | {"output_names": outcomes}

    @property
    def _d_y(self) -> tuple[int, ...]:
        return (len(self._whole.by_outcome),) if self._whole.further else ()

    @property
    def _d_t(self) -> tuple[int, ...]:
        return Contrasts(self._whole, self._pair).of_all_arms.shape[:-1]
