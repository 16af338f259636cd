"""The estimate that DoWhy's user holds."""

from __future__ import annotations

from typing import Any

import pandas as pd
from dowhy import CausalModel
from dowhy.causal_estimator import CausalEstimate

from fiddle_econml._dowhy.graphs import running_call
from fiddle_econml._dowhy.refuters import check_refuter
from fiddle_econml._stored import stored


@stored
class FiddleEstimate(CausalEstimate):
    @property
    def value(self) -> Any:
        """The estimate. `refute_estimate` reads it first, which is the one chance to stop with a remedy."""
        if (call := running_call(CausalModel.refute_estimate)) and call["estimate"] is self:
            check_refuter(self.estimator, call)
        return self.__dict__["value"]

    @value.setter
    def value(self, value: Any) -> None:
        self.__dict__["value"] = value

    def estimate_conditional_effects(self, effect_modifiers: Any = None, num_quantiles: int = 5) -> pd.Series:
        """Return the average effect in each cell of the effect modifiers, on the estimate's scale."""
        return self.estimator._estimate_conditional_effects(self._data, None, effect_modifiers, num_quantiles)

    def interpret(self, method_name: Any = None, **options: Any) -> None:
        """Say what the estimate means. DoWhy's own sentence fits only a difference between numeric arms."""
        effect = self.estimator._average(0.05)
        plain = effect.scale == "difference" and effect.target == "ate" and not isinstance(effect.T1, str)
        if plain or method_name not in (None, "textual_effect_interpreter", ["textual_effect_interpreter"]):
            super().interpret(method_name, **options)
            return
        verb = {
            "difference": "changes the mean",
            "ratio": "multiplies the mean",
            "odds_ratio": "multiplies the odds",
        }
        among = {
            "late": "compliers",
            "instrumented": "those whose treatment the instrument moves",
            "ate": "everyone",
            "att": f"those in arm {effect.T1!r}",
            "atc": f"those in arm {effect.T0!r}",
            "overlap": "rows weighted towards those that could have been in any arm",
            "trimmed": "those with a fair probability of every arm",
        }
        print(
            f"Changing {self.estimator._treatment} from {effect.T0!r} to {effect.T1!r} "
            f"{verb[effect.scale]} of {self.estimator._outcome} by {effect.value:.5g}, among "
            f"{among.get(effect.target, 'the target units')}."
        )
