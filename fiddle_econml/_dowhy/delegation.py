"""FIDDLE's own methods on a DoWhy estimator, with the estimate's arms, target and scale as their defaults."""

from __future__ import annotations

import copy
from typing import Any

from fiddle_econml._designs.treatment import TARGETS
from fiddle_econml._dowhy.targets import Targets
from fiddle_econml._estimator.fiddle import FIDDLE
from fiddle_econml._utils.checks import listing

_DELEGATED = {name for name in dir(FIDDLE) if not name.startswith("_")} - {"dowhy", "paper"}


class Delegation(Targets):
    def __getattr__(self, name: str) -> Any:
        if name in _DELEGATED and "fiddle" in vars(self):
            return getattr(self._with_estimate_arms(), name)
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def summary(self, alpha: float = 0.05, **options: Any) -> Any:
        """`FIDDLE.summary`, by default for this estimate's target and scale."""
        return self._with_estimate_arms().summary(alpha, **self._shown() | options)

    def plot(self, panels: Any = None, **options: Any) -> Any:
        """`FIDDLE.plot`, by default for this estimate's target and scale."""
        return self._with_estimate_arms().plot(panels, **self._shown() | options)

    def sensitivity_interval(self, T: Any = None, *args: Any, **options: Any) -> tuple[float, float]:
        """`FIDDLE.sensitivity_interval`, by default for this estimate's target. It bounds the difference."""
        return self._with_estimate_arms().sensitivity_interval(T, *args, **self._with_target(options))

    def robustness_value(self, T: Any = None, *args: Any, **options: Any) -> float:
        """`FIDDLE.robustness_value`, by default for this estimate's target."""
        return self._with_estimate_arms().robustness_value(T, *args, **self._with_target(options))

    def sensitivity_summary(self, T: Any = None, *args: Any, **options: Any) -> Any:
        """`FIDDLE.sensitivity_summary`, by default for this estimate's target."""
        return self._with_estimate_arms().sensitivity_summary(T, *args, **self._with_target(options))

    def sensitivity_benchmark(self, columns: Any, *data: Any, **options: Any) -> Any:
        """`FIDDLE.sensitivity_benchmark`, by default for this estimate's data and target."""
        if not data and "Y" not in options:
            data = (
                self._read_outcome(self._data),
                self._data[self._treatment],
                *self._covariates(self._data),
            )
        return self._with_estimate_arms().sensitivity_benchmark(columns, *data, **self._with_target(options))

    def plot_sensitivity(self, benchmarks: Any = None, **options: Any) -> Any:
        """`FIDDLE.plot_sensitivity`, by default for this estimate's target."""
        return self._with_estimate_arms().plot_sensitivity(benchmarks, **self._with_target(options))

    def diagnostics(self, **options: Any) -> Any:
        """`FIDDLE.diagnostics`, by default for this estimate's target."""
        return self._with_estimate_arms().diagnostics(**self._named_target() | options)

    def _with_estimate_arms(self) -> FIDDLE:
        """The fitted FIDDLE, with this estimate's arms as the default in every method."""
        if "_control_value" not in vars(self):
            return self.fiddle
        copied = copy.copy(self.fiddle)
        copied._pair = copied._whole.treatment.as_default(**self._arms())
        return copied

    def _named_target(self) -> dict[str, str]:
        units = vars(self).get("_target_units")
        return {"target": units} if isinstance(units, str) else {}

    def _shown(self) -> dict[str, Any]:
        return {"scale": self._scale, **self._named_target()}

    def _with_target(self, options: dict[str, Any]) -> dict[str, Any]:
        if "target" not in (options := self._named_target() | options):
            raise ValueError(f"Sensitivity analysis covers {listing(TARGETS)}. Pass one of them as target.")
        return options
