"""EconML's result types, with our reference distribution."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
from econml.inference import NormalInferenceResults, PopulationSummaryResults

from fiddle_econml._aipw.inference import interval, pvalue
from fiddle_econml._estimator.econml_summary import escaping
from fiddle_econml._stored import stored


@stored
class _MeanResults(PopulationSummaryResults):
    """EconML's result for a mean, with Student's t in place of the normal when there are clusters."""

    dof = np.inf
    center: Any = None  # the AIPW estimate, where the rows are those that were fitted

    @property
    def mean_point(self) -> Any:
        return super().mean_point if self.center is None else self.center

    def conf_int_mean(self, *, alpha: float | None = None) -> tuple[Any, Any]:
        return interval(self.mean_point, self.stderr_mean, self.dof, self.alpha if alpha is None else alpha)

    def pvalue(self, *, value: float | None = None) -> Any:
        return pvalue(self.mean_point - (self.value if value is None else value), self.stderr_mean, self.dof)

    def _print(self, **options: Any) -> Any:
        return escaping(super()._print(**options))


@stored
class _PointResults(NormalInferenceResults):
    """The same for effects at given rows."""

    dof = np.inf

    def conf_int(self, alpha: float = 0.05) -> tuple[Any, Any]:
        return interval(self.point_estimate, self.stderr, self.dof, alpha)

    def pvalue(self, value: float = 0) -> Any:
        return pvalue(self.point_estimate - value, self.stderr, self.dof)

    def population_summary(self, *args: Any, **kwargs: Any) -> _MeanResults:
        fields = vars(super().population_summary(*args, **kwargs))
        summary = _MeanResults(**{name: value for name, value in fields.items() if name != "_d_t"})
        summary.dof = self.dof
        return summary

    def _expand_outputs(self, n_rows: int) -> _PointResults:
        expanded = copy.copy(self)
        expanded.pred, expanded.pred_stderr = (
            np.repeat(a, n_rows, axis=0) for a in (self.pred, self.pred_stderr)
        )
        return expanded
