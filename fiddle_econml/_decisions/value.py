"""What the caller's own rule would earn."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from fiddle_econml._aipw.inference import Effect, interval
from fiddle_econml._decisions.rewards import RULE, Rewards, arms_of
from fiddle_econml._result.result import Result
from fiddle_econml._stored import stored
from fiddle_econml._utils.rounding import rounded
from fiddle_econml._utils.shards import Array
from fiddle_econml._utils.warning import warn

_FEWEST_DISTINCT = 20  # predicted effects; with fewer they are a category's own, by which anyone might choose


@stored
@dataclass(frozen=True, kw_only=True)
class PolicyValue(Effect):
    """An `Effect` whose `value` is the mean outcome under a rule, net of costs.

    Attributes
    ----------
    T0 : arm label
        The single arm that would be best for everyone.
    arm_means : tuple of float
        The net mean outcome with everyone in that arm, and under the rule.
    gain : Effect
        How much better the rule does than that arm. `pvalue` is this one's.
    """

    gain: Effect

    def __str__(self) -> str:
        value, low, high = (rounded(x, self.stderr) for x in (self.value, *self.conf_int))
        usual = rounded((self.arm_means or (np.nan,))[0], self.stderr)
        return (
            f"Value of the rule, net of costs: {value}, {100 * (1 - self.alpha):g}% interval {low} to "
            f"{high}. With everyone in the best single arm, {self.T0!r}, it is {usual}.\n{self.gain}"
        )


def policy_value(
    result: Result, actions: Any, cost: Any, maximize: bool, control: int, alpha: float
) -> PolicyValue:
    treatment = arms_of(result, "policy_value")
    rewards = Rewards.of(result, cost, maximize, control)
    if np.ndim(actions) == 0:
        actions = [actions] * len(rewards.net)
    codes = treatment.codes(result.predictions.aligned(actions, "actions"), "actions")
    _warn_if_chosen_here(result, codes)
    shares = np.eye(len(treatment.arms))[codes]
    best = rewards.best_arm()
    gain = rewards.gain(shares, rewards.everyone_in(best), treatment.labels[best], alpha)
    mean = rewards.value(shares)
    value = float(mean.values[0])
    stderr = float(np.sqrt(mean.covariance[0, 0]))
    low, high = interval(value, stderr, mean.dof, alpha)
    own: dict[str, Any] = {
        "value": value,
        "stderr": stderr,
        "conf_int": (float(low), float(high)),
        "target": "value",
        "T1": RULE,
    }
    return PolicyValue(**vars(gain) | own, gain=gain)


def _warn_if_chosen_here(result: Result, codes: Array) -> None:
    """A rule that cuts the fit's own predicted effects, or its scores, was chosen by these rows' noise."""
    predictions = result.predictions
    suspects = [predictions.scores().effects]
    if predictions.effects is not None and len(result.modifier_names) > 1:
        suspects.append(predictions.effects)
    for effects in suspects:
        for arm, effect in enumerate(effects.T, 1):
            chosen, others = effect[codes == arm], effect[codes == 0]
            if not len(chosen) or not len(others) or len(np.unique(effect)) < _FEWEST_DISTINCT:
                continue
            if chosen.min() >= others.max() or chosen.max() <= others.min():
                warn(
                    "These actions cut this fit's own effect(X) or scores(). If they were chosen so, their "
                    "value "
                    "is too good, and its interval does not hold. Use learn_policy, whose gain is held out."
                )
                return
