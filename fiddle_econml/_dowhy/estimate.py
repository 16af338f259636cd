"""The estimate that DoWhy's user holds."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
from dowhy import CausalModel
from dowhy.causal_estimator import CausalEstimate

from fiddle_econml._dowhy.refuters import check_refuter
from fiddle_econml._stored import stored


@stored
class FiddleEstimate(CausalEstimate):
    def estimate_conditional_effects(self, effect_modifiers: Any = None, num_quantiles: int = 5) -> Any:
        """Return the average effect in each cell of the effect modifiers, on the estimate's scale.

        It is a Series, or with several outcomes a DataFrame.
        """
        return self.estimator._estimate_conditional_effects(self._data, None, effect_modifiers, num_quantiles)

    def interpret(self, method_name: Any = None, **options: Any) -> None:
        """Say what the estimate means. DoWhy's own sentence fits only a difference between numeric arms."""
        if len(self.estimator._outcomes) > 1 or self.estimator.fiddle._whole.schema.timing is not None:
            effects = np.ravel(self.estimator._for_each_outcome(lambda one: one._average(0.05)))
            for outcome, effect in zip(self.estimator._outcomes, effects, strict=True):
                print(f"{outcome}: {effect}")
            return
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


def _check_refuters_first() -> None:
    """DoWhy gives an estimator no say before a refuter runs, so its `refute_estimate` is wrapped.

    The estimates of other methods pass through untouched.
    """
    refute = CausalModel.refute_estimate

    @functools.wraps(refute)
    def checked(
        self: CausalModel, estimand: Any, estimate: Any, method_name: Any = None, *rest: Any, **options: Any
    ) -> Any:
        if isinstance(estimate, FiddleEstimate):
            check_refuter(estimate.estimator, estimand, method_name, options)
        return refute(self, estimand, estimate, method_name, *rest, **options)

    CausalModel.refute_estimate = checked


_check_refuters_first()
