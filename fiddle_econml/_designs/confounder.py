"""How far a confounder that predicts the arms so well would spread the inverse-probability weights.

The weights' second moment nu^2 rests on the few rows with extreme propensities, so a difference between two
fits' is mostly noise. But the gain in the Brier score is steady, and it is the variance that the confounder
adds to the propensity. So the confounder is taken to add normal noise to each row's log odds, with the one
spread that gives this gain. The weights then follow.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.optimize import brentq
from scipy.special import softmax
from scipy.stats import norm, qmc

from fiddle_econml._aipw.predictions import NuisancePredictions
from fiddle_econml._aipw.scores import Key, clip_propensity
from fiddle_econml._utils.shards import Array, weighted_mean

_DRAWS = 32
_MOST_ROWS = 20_000
_LARGEST_SPREAD = 8.0


def gain_in_weights(
    short: NuisancePredictions, brier_gain: float, key: Key, pair: tuple[int, int], clip: float
) -> float:
    """Return c_t, which is the fraction by which nu^2 rises beyond that of the `short` model."""
    if brier_gain <= 0:
        return 0.0
    sample = np.arange(0, len(short.raw), max(len(short.raw) // _MOST_ROWS, 1))
    short = type(short)(short.rows.take(sample), short.outcomes[sample], short.propensity[sample])
    levels = qmc.Halton(short.n_arms, seed=0).random(_DRAWS // 2)
    noise = np.vstack([norm.ppf(levels), -norm.ppf(levels)])

    def with_confounder(spread: float) -> Array:
        """Return the (draws, rows, arms) propensities."""
        return softmax(np.log(short.propensity) + spread * noise[:, None], axis=2)

    def shortfall(spread: float) -> float:
        added_variance = with_confounder(spread).var(axis=0).sum(axis=1)
        return float(weighted_mean(added_variance, short.rows.weight)) - brier_gain

    def nu_squared(draws: Array) -> float:
        """For a population with the weight h, it is E[h^2 (1 / pi_0 + 1 / pi_1)] / E[h]^2."""
        moments = []
        for propensity in clip_propensity(draws, clip):
            same_rows = short.propensity if key == "trimmed" else None
            scores = replace(short, propensity=propensity, unclipped=same_rows).scores(key)
            squares = np.square(scores.tilt) * (1 / propensity[:, list(pair)]).sum(axis=1)
            moments.append(weighted_mean(np.column_stack([squares, scores.tilt]), scores.rows.weight))
        second, first = np.mean(moments, axis=0)
        return float(second / first**2)

    spread = _LARGEST_SPREAD
    if shortfall(spread) > 0:
        spread = brentq(shortfall, 0, spread, rtol=1e-4)
    draws = with_confounder(spread)
    return max(nu_squared(draws) / nu_squared(draws.mean(axis=0, keepdims=True)) - 1, 0.0)
