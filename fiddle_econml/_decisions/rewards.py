"""What each row would earn in each arm, net of costs, and the mean of that under a rule."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from fiddle_econml._aipw.comparison import Comparison
from fiddle_econml._aipw.inference import Effect, contrast
from fiddle_econml._aipw.scores import Means, Scores, ratio_of_means
from fiddle_econml._designs.arms import Arms
from fiddle_econml._result.result import Result
from fiddle_econml._utils.checks import check_choice, listing
from fiddle_econml._utils.shards import Array

RULE = "the rule"


def arms_of(result: Result, asked: str) -> Arms:
    """Return the treatment, if each row has a score in each of its arms."""
    result.require_means(f"each row's score, which {asked} needs,")
    if not isinstance(result.treatment, Arms):
        raise ValueError(f"{asked} needs arms, and a dose has none. Group the dose into arms, and fit again.")
    return result.treatment


@dataclass
class Rewards:
    """A rule is given by its (rows, arms) shares, which are each row's probabilities of the arms."""

    result: Result
    net: Array  # (rows, arms): the scores less the costs, or if less is better, plus them
    sign: int  # one if more is better, and otherwise minus one

    @classmethod
    def of(cls, result: Result, cost: Any, maximize: bool, control: int) -> Rewards:
        check_choice("maximize", maximize, (False, True))
        sign = 1 if maximize else -1
        return cls(
            result, result.predictions.scores().values - sign * _read_costs(cost, result, control), sign
        )

    @property
    def weight(self) -> Array:
        return self.result.predictions.rows.weight

    def everyone_in(self, arm: int) -> Array:
        return np.broadcast_to(np.eye(self.net.shape[1])[arm], self.net.shape)

    def best_arm(self, mask: Array | float = 1.0) -> int:
        return int(np.argmax(self.sign * (self.weight * mask) @ self.net))

    def value(self, shares: Array) -> Means:
        """Return a rule's mean net outcome. As for an arm's mean, step 8's factor spares the plain level."""
        scores = self.result.predictions.scores()
        rows = scores.rows
        mean = self._mean(shares, scores)
        if rows.variance_factor > 1:
            received = np.bincount(rows.t, rows.weight, shares.shape[1]) / rows.weight.sum()
            kept = 1 / rows.variance_factor
            departure = self._mean(shares - received, scores)
            mean.covariance = kept * mean.covariance + (1 - kept) * departure.covariance
        return mean

    def gain(
        self, shares: Array, usual: Array, label: Any, alpha: float, mask: Array | None = None
    ) -> Effect:
        """Return how much better a rule does than the `usual` one, which has that `label`, in the `mask`."""
        scores = self.result.predictions.scores(mask=mask)
        mean = self._mean(self.sign * (shares - usual), scores)
        means = Means(np.append(0, mean.values), np.pad(mean.covariance, (1, 0)), mean.dof, mean.n_rows)
        outcome = self.result.outcome
        gain = contrast(
            means, Comparison((0, 1), (label, RULE)), outcome.is_binary, "gain", "difference", alpha
        )
        before, after = (float(self._mean(each, scores).values[0]) for each in (usual, shares))
        return replace(outcome.labelled(gain), arm_means=(before, after))

    def _mean(self, shares: Array, scores: Scores) -> Means:
        """Return the mean of sum_k shares_k net_k, as one value.

        Step 8 gives a treated arm a further variance, in proportion to that of its effect. So each arm's
        shares are taken as a statistic of every arm's scores, and the sum picks out its own.
        """
        n_rows, n_arms = self.net.shape
        products = (self.net[:, :, None] * shares[:, None, :]).reshape(n_rows, -1)
        means, influence = ratio_of_means(products, scores.denominator, scores.rows)
        covariance, dof = scores.covariance(influence.reshape(n_rows, n_arms, n_arms))
        value = np.trace(means.reshape(n_arms, n_arms))
        variance = max(np.einsum("aabb->", covariance), 0)
        return Means(
            np.array([value]), np.array([[variance]]), dof, int(np.count_nonzero(scores.rows.weight))
        )


def _read_costs(cost: Any, result: Result, control: int) -> Array:
    """Return the (rows, arms) costs. A number, or one for each row, is for every arm but the `control`."""
    predictions = result.predictions
    treatment = arms_of(result, "a cost")
    shape = predictions.outcomes.shape
    if isinstance(cost, Mapping) or (isinstance(cost, pd.Series) and len(cost) != shape[0]):
        by_arm = {treatment.code(label, "cost", control): value for label, value in dict(cost).items()}
        cost = [by_arm.get(arm, 0) for arm in range(shape[1])]
    elif isinstance(cost, pd.Series | pd.DataFrame):
        predictions.aligned(pd.DataFrame(cost).iloc[:, 0], "cost")
        if isinstance(cost, pd.DataFrame) and set(cost.columns) == set(treatment.arms):
            cost = cost[treatment.arms]
    forms = (
        f"cost must be a number, one for each of the arms {listing(treatment.arms)}, one for each of the "
        f"{shape[0]} rows, or a table of rows by arms"
    )
    try:
        values = np.array(cost, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"{forms}; it is not numeric.") from None
    if not np.isfinite(values).all():
        raise ValueError(f"{forms}; it has missing or infinite values.")
    if values.shape in ((), shape[:1], (shape[0], 1)):
        values = values.reshape(-1, 1) * (np.arange(shape[1]) != control)
    elif values.shape not in (shape[1:], shape):
        raise ValueError(f"{forms}; got shape {values.shape}.")
    return np.broadcast_to(values, shape)
