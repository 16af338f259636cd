"""For step 6 under poor overlap: random effects along the propensity.

Where one arm has no rows, the estimate rests on the outcome model alone, and two things go wrong. Whatever
bends with the propensity can be fitted just as well by terms that act in one arm, and those then pass for
effects of the treatment. And the model's own variance takes it that the effect goes on as it does elsewhere.

So the outcome model gains two random walks in the logit l of the propensity. One acts in all arms, and is
nearly free, as in a penalised spline of the propensity (Little and An 2004; Hahn, Murray and Carvalho 2020).
The other lets each arm drift from the rest, with the variance

    Var(drift(l) - drift(l')) = s^2 |l - l'|.

The data pin the drift down only where the arms overlap. Beyond that it keeps its prior variance, which step 8
counts among the effects that were shrunk.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import logit

from fiddle_econml import _tuned as tuned
from fiddle_econml._aipw.predictions import NuisancePredictions
from fiddle_econml._fastnn.calibration import LEAST_PROBABILITY
from fiddle_econml._joint_fit.problem import Problem
from fiddle_econml._utils.shards import Array, quantiles, weighted_mean

_CONSTANT = 1e-6  # a standard deviation that is rounding error


@dataclass
class Walks:
    """Further columns of the outcome model, whose coefficients have a prior variance of one."""

    columns: Array  # (rows, columns), in units of the standardised outcome, or of its logit
    by_arm: Array  # (columns, arms): each column's factor in each arm

    @classmethod
    def joined(cls, parts: list[Walks | None]) -> Walks | None:
        present = [part for part in parts if part is not None]
        if not present:
            return None
        return cls(np.hstack([p.columns for p in present]), np.vstack([p.by_arm for p in present]))


def known_index(problem: Problem) -> Walks | None:
    """Return the linear predictors of a known propensity, standardised, or None if they do not vary.

    The first correction recovers from the treatments what they tell of the outcome's random effects. A known
    propensity tells that directly, so it takes the correction's place as a covariate.
    """
    offsets = [target.offset for target in problem.treatments if target.offset is not None]
    if not offsets:
        return None
    weight = problem.treatments[0].weight
    columns = np.hstack(offsets)
    columns = columns - weighted_mean(columns, weight)
    spreads = np.sqrt(weighted_mean(np.square(columns), weight))
    varies = spreads > _CONSTANT
    if not varies.any():
        return None
    return Walks(columns[:, varies] / spreads[varies], np.ones((varies.sum(), problem.design.n_arms)))


def propensity_walks(problem: Problem, predictions: NuisancePredictions) -> Walks | None:
    """Return the walks' steps, or None if nearly every row has counterparts in the other arms."""
    if not problem.wants_random_effects:
        return None
    if predictions.fraction_without_counterparts() < tuned.WITHOUT_COUNTERPARTS:
        return None
    if not problem.has_many_assignments(predictions):
        return None

    rows = predictions.rows
    propensity = predictions.raw.clip(LEAST_PROBABILITY, 1 - LEAST_PROBABILITY)
    n_arms = predictions.n_arms
    contrasts = np.eye(n_arms) - 1 / n_arms
    columns = []
    by_arm = []
    for arm in range(n_arms) if n_arms > 2 else [1]:  # two arms have one logit
        ramps, lengths = _ramps(logit(propensity[:, arm]), rows.weight)
        columns += [tuned.COMMON_WALK * ramps, tuned.DRIFT * np.sqrt(lengths) * ramps]
        by_arm += [np.ones((len(lengths), n_arms)), np.tile(contrasts[arm], (len(lengths), 1))]
    return Walks(np.hstack(columns), np.vstack(by_arm))


def _ramps(logits: Array, weight: Array) -> tuple[Array, Array]:
    """Return (rows, steps) columns that each rise by one between two quantiles, and the steps' lengths."""
    knots = np.unique(quantiles(logits[weight > 0], np.linspace(0, 1, tuned.WALK_STEPS + 1)))
    ramps = np.clip((logits[:, None] - knots[:-1]) / np.diff(knots), 0, 1)
    lengths = np.diff(knots.clip(-tuned.FARTHEST_LOGIT, tuned.FARTHEST_LOGIT))
    return ramps - weighted_mean(ramps, weight), lengths
