"""Step 5 ends by turning logits into probabilities that are no more extreme than held-out rows bear out."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.optimize import minimize
from scipy.special import expit

from fiddle_econml._fastnn.design import Target
from fiddle_econml._stored import stored
from fiddle_econml._utils.shards import Array, agreed, alone, total, weighted_mean, workers

LEAST_PROBABILITY = 1e-9
_BIN_EDGES = np.linspace(-12, 12, 1201)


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
        return np.clip(
            self.floor + (1 - self.floor - self.headroom) * curve, LEAST_PROBABILITY, 1 - LEAST_PROBABILITY
        )


def fit_link(logit: Array, target: Target) -> Link:
    """Fit the link to (rows,) held-out logits.

        P(y = 1) = floor + (1 - floor - headroom) expit(intercept + slope logit).

    The loss is the negative log likelihood, plus a weak penalty that draws the curve towards the plain
    logistic one. With the floor and the headroom at zero, this would be Platt's (1999) scaling.
    """
    if workers().size > 1:  # the search then needs no exchanges, and cannot take other turns on another host
        logit, target = _pooled_in_bins(logit, target)
        with alone():
            link = fit_link(logit, target)
        return agreed(link)

    y = target.values
    weight = target.weight
    prevalence = weighted_mean(y, weight)
    n_rows = total(weight.sum())
    units = np.array([1, 1, prevalence / 2, (1 - prevalence) / 2])  # put the four parameters on one scale

    def loss_and_gradient(scaled: Array) -> tuple[float, Array]:
        link = Link(*(scaled * units))
        fitted = link(logit)
        curve = expit(link.intercept + link.slope * logit)
        by_fitted = weight * (fitted - y) / (fitted * (1 - fitted))  # each row's derivative of the loss
        by_index = by_fitted * (1 - link.floor - link.headroom) * curve * (1 - curve)
        gradient = [by_index.sum(), by_index @ logit, by_fitted @ (1 - curve), -by_fitted @ curve]
        sums = total([weight @ binary_losses(y, fitted), *gradient])
        departure = np.array([0, scaled[1] - 1, scaled[2], scaled[3]])
        return (sums[0] + departure @ departure) / n_rows, (sums[1:] * units + 2 * departure) / n_rows

    start = np.array([0, 1, 0.1, 0.1])
    bounds = [(None, None), (0, 4), (0, 1.6), (0, 1.6)]  # the floor stays below 80% of the prevalence
    result = minimize(loss_and_gradient, start, jac=True, bounds=bounds, method="L-BFGS-B")
    return Link(*map(float, result.x * units))


def _pooled_in_bins(logit: Array, target: Target) -> tuple[Array, Target]:
    """Return one row for each class in each narrow bin of the logit, with the weight of all workers' rows."""
    bins = np.searchsorted(_BIN_EDGES, logit) * 2 + target.values.astype(int)
    n_cells = 2 * (len(_BIN_EDGES) + 1)
    weight, sums = total(
        [np.bincount(bins, values, n_cells) for values in (target.weight, target.weight * logit)]
    )
    cells = np.flatnonzero(weight)
    return sums[cells] / weight[cells], Target(cells % 2.0, weight[cells], None, n_classes=2)


def least_probabilities(held_out: Array, target: Target) -> Array:
    """Return the least probability of each class that the (rows, classes) `held_out` ones bear out.

    Among the m rows in which a class is least likely, let it occur k times. Laplace's rule of succession,
    centred on the class's prevalence p, gives (k + 2p) / (m + 2), and the least of these over m counts. So a
    probability near zero must rest on many rows, and not on one extreme logit.
    """
    n_bins = len(_BIN_EDGES) + 1
    bins = np.searchsorted(_BIN_EDGES, special.logit(held_out.clip(0, 1)))
    by_class = [
        [np.bincount(own, weight, n_bins) for weight in (target.weight * (target.values == k), target.weight)]
        for k, own in enumerate(bins.T)
    ]
    events, rows = np.cumsum(total(by_class), axis=2).transpose(1, 0, 2)
    prevalences = events[:, -1:] / rows[:, -1:]
    return ((events + 2 * prevalences) / (rows + 2)).min(axis=1)


def binary_losses(y: Array, probability: Array) -> Array:
    return -np.log(np.where(y > 0, probability, 1 - probability))
