"""Step 5 ends by turning logits into probabilities that are no more extreme than held-out rows bear out."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

from fiddle_econml._base.shards import Array, total, weighted_mean
from fiddle_econml._fastnn.design import Target
from fiddle_econml._stored import stored

LEAST_CHANCE = 1e-9


@stored
class Link(NamedTuple):
    """A four-parameter logistic curve, which can level off short of zero and one.

    A plain logistic model runs to 0 or 1 with its index even where rows of the other class keep
    turning up, and those rows would then get huge inverse-probability weights.
    """

    intercept: float = 0.0
    slope: float = 1.0
    floor: float = 0.0
    headroom: float = 0.0

    def __call__(self, logit: Array) -> Array:
        curve = expit(self.intercept + self.slope * logit)
        return np.clip(self.floor + (1 - self.floor - self.headroom) * curve, LEAST_CHANCE, 1 - LEAST_CHANCE)


def fit_link(logit: Array, target: Target) -> Link:
    """Maximise the likelihood of out-of-sample logits, with a weak pull towards slope one."""
    y, weight = target.values, target.weight
    share, n = weighted_mean(y, weight), total(weight.sum())
    unit = np.array([1, 1, share / 2, (1 - share) / 2])  # puts the parameters on one scale

    def loss(scaled: Array) -> tuple[float, Array]:
        link = Link(*(scaled * unit))
        fitted, curve = link(logit), expit(link.intercept + link.slope * logit)
        pull = weight * (fitted - y) / (fitted * (1 - fitted))
        bend = pull * (1 - link.floor - link.headroom) * curve * (1 - curve)
        value = weight @ log_losses(y, fitted)
        sums = total([value, bend.sum(), bend @ logit, pull @ (1 - curve), -pull @ curve])
        prior = np.array([0, scaled[1] - 1, scaled[2], scaled[3]])
        return (sums[0] + prior @ prior) / n, (sums[1:] * unit + 2 * prior) / n

    bounds = [(None, None), (0, 4), (0, 1.6), (0, 1.6)]
    result = minimize(loss, np.array([0, 1, 0.1, 0.1]), jac=True, bounds=bounds, method="L-BFGS-B")
    return Link(*map(float, result.x * unit))


def log_losses(y: Array, probability: Array) -> Array:
    return -np.log(np.where(y > 0, probability, 1 - probability))
