"""EconML's result types, with our reference distribution."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
from econml.inference import NormalInferenceResults, PopulationSummaryResults

from fiddle_econml._aipw.inference import interval, pvalue
from fiddle_econml._aipw.ratio import anderson_rubin, anderson_rubin_pvalue, is_strong, ratio
from fiddle_econml._aipw.scores import Means
from fiddle_econml._estimator.econml_summary import escaping
from fiddle_econml._stored import stored


class _Reference:
    dof: Any = np.inf  # one number, or with several columns of doses one for each estimate
    instrumented: Means | None = None  # an instrument's effects on the outcome and on the treatment
    by_outcome: list[Any] | None = None  # of several outcomes, each one's own results
    axis: int = 0  # the outcomes', in the estimates

    def _of_each(self, name: str, *arguments: Any, **options: Any) -> Any:
        """Put the outcomes' own answers side by side, since each has its own reference distribution."""
        answers = [getattr(part, name)(*arguments, **options) for part in self.by_outcome or []]
        if isinstance(answers[0], tuple):
            return tuple(np.stack(ends, self.axis) for ends in zip(*answers, strict=True))
        return np.stack(answers, self.axis)

    def _interval(self, value: Any, stderr: Any, alpha: float) -> tuple[Any, Any]:
        if (joint := self.instrumented) is None or is_strong(joint):
            return interval(value, stderr, self.dof, alpha)
        pieces = anderson_rubin(joint, alpha)
        factor = self._factor(value)
        with np.errstate(invalid="ignore"):
            ends = [np.where(factor, factor * end, 0) for end in (pieces[0][0], pieces[-1][1])]
        return np.minimum(*ends), np.maximum(*ends)

    def _pvalue(self, value: Any, stderr: Any, null: float) -> Any:
        if (joint := self.instrumented) is None or is_strong(joint):
            return pvalue(value - null, stderr, self.dof)
        return anderson_rubin_pvalue(joint, self._factor(value), null)

    def _factor(self, value: Any) -> Any:
        """Every effect of an instrumented fit is a multiple of one ratio."""
        assert self.instrumented is not None
        return value / (ratio(self.instrumented).values[1] or 1.0)


@stored
class _MeanResults(_Reference, PopulationSummaryResults):
    """EconML's result for a mean, with Student's t in place of the normal when there are clusters."""

    center: Any = None  # the AIPW estimate, where the rows are those that were fitted

    @property
    def mean_point(self) -> Any:
        return super().mean_point if self.center is None else self.center

    def conf_int_mean(self, *, alpha: float | None = None) -> tuple[Any, Any]:
        if self.by_outcome:
            return self._of_each("conf_int_mean", alpha=alpha)
        return self._interval(self.mean_point, self.stderr_mean, self.alpha if alpha is None else alpha)

    def pvalue(self, *, value: float | None = None) -> Any:
        if self.by_outcome:
            return self._of_each("pvalue", value=value)
        return self._pvalue(self.mean_point, self.stderr_mean, self.value if value is None else value)

    def _print(self, **options: Any) -> Any:
        return escaping(super()._print(**options))


@stored
class _PointResults(_Reference, NormalInferenceResults):
    """The same for effects at given rows."""

    dof_of_mean: Any = None  # if the rows have degrees of freedom of their own

    def conf_int(self, alpha: float = 0.05) -> tuple[Any, Any]:
        if self.by_outcome:
            return self._of_each("conf_int", alpha)
        return self._interval(self.point_estimate, self.stderr, alpha)

    def pvalue(self, value: float = 0) -> Any:
        if self.by_outcome:
            return self._of_each("pvalue", value)
        return self._pvalue(self.point_estimate, self.stderr, value)

    def population_summary(self, *args: Any, **kwargs: Any) -> _MeanResults:
        fields = vars(super().population_summary(*args, **kwargs))
        summary = _MeanResults(**{name: value for name, value in fields.items() if name != "_d_t"})
        summary.dof = self.dof if self.dof_of_mean is None else self.dof_of_mean
        summary.instrumented = self.instrumented
        if self.by_outcome:
            summary.by_outcome = [part.population_summary(*args, **kwargs) for part in self.by_outcome]
        return summary

    def _expand_outputs(self, n_rows: int) -> _PointResults:
        expanded = copy.copy(self)
        expanded.pred, expanded.pred_stderr = (
            np.repeat(a, n_rows, axis=0) for a in (self.pred, self.pred_stderr)
        )
        return expanded


def stacked_results(parts: list[Any], axis: int) -> Any:
    """Join the outcomes' results of one kind. Those of a mean keep their rows, which precede the `axis`."""
    whole = copy.copy(parts[0])
    is_mean = isinstance(whole, _MeanResults)
    whole.by_outcome = parts
    whole.axis = axis
    whole.d_y = len(parts)
    whole.output_names = [name for part in parts for name in part.output_names]
    whole.pred = np.stack([part.pred for part in parts], axis + is_mean)
    whole.pred_stderr = np.stack([part.pred_stderr for part in parts], axis + is_mean)
    if whole.mean_pred_stderr is not None:
        whole.mean_pred_stderr = np.stack([part.mean_pred_stderr for part in parts])
    if is_mean:
        whole.center = np.stack([part.mean_point for part in parts])
    return whole
