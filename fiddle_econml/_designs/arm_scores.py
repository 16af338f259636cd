"""The AIPW score of arms.

A population is a weight h(x) on the rows. Its mean outcome in arm k is E[N_k] / E[D], with

    N_k = D mu_k + 1[T = k] h (y - mu_k) / pi_k,    D = h + sum_j dh/dpi_j (1[T = j] - pi_j),

so that errors in the nuisances cancel to first order. Everyone has h = 1, the rows of arm a have h = pi_a,
and the overlap population h = 1 / sum_j (1 / pi_j). Where outcomes are missing, the residual is also divided
by the probability of being observed.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fiddle_econml import _tuned as tuned
from fiddle_econml._aipw.balance import Balance, standardised_differences
from fiddle_econml._aipw.predictions import Adjustment, NuisancePredictions, Places, Representer
from fiddle_econml._aipw.scores import Key, Scores, trimming_bound
from fiddle_econml._data.rows import Rows
from fiddle_econml._stored import stored
from fiddle_econml._utils.matrix import Covariates, column_range
from fiddle_econml._utils.shards import Array, weighted_mean

_TINY = 1e-12
_MOST_OUTSIDE = 0.95  # of the rows; with more, the trimmed ones are too few to go by


@stored
@dataclass
class ArmPredictions(NuisancePredictions):
    """`outcomes` holds mu and `propensity` holds pi, each with a column for every arm."""

    @property
    def keys(self) -> list[Key]:
        return ["ate", "overlap", "trimmed", *range(self.n_arms)]

    @property
    def is_trimmed_in(self) -> Array:
        return self.raw.min(axis=1) >= trimming_bound(self.n_arms)

    def adjustment(self, key: Key = "ate", mask: Array | None = None) -> Adjustment:
        """Everyone's adjustment exceeds the trimmed rows' for the sake of the other rows.

        So a subgroup takes that excess only as far as it has its share of those.
        """
        of_everyone = super().adjustment(key, mask)
        if key != "ate" or mask is None or "trimmed" not in (self.variance_factors or {}):
            return of_everyone
        is_outside = ~self.is_trimmed_in
        kinds = np.column_stack([mask, is_outside, mask & is_outside])
        share, outside, in_both = weighted_mean(kinds, self.rows.weight)
        if in_both >= share * outside or outside > _MOST_OUTSIDE:
            return of_everyone
        of_trimmed = self._adjustment("trimmed", min(share / (1 - outside), 1.0))
        return of_trimmed.towards(of_everyone, in_both / (share * outside))

    def _scores(self, rows: Rows, key: Key, adjustment: Adjustment) -> Scores:
        if key == "trimmed":
            rows = rows.only(self.is_trimmed_in)
        received = rows.t[:, None] == np.arange(self.n_arms)
        propensity = np.maximum(self.raw if key == "overlap" else self.propensity, _TINY)
        of_received = propensity[received]
        if key == "overlap":
            tilt = 1 / (1 / propensity).sum(axis=1)
            denominator = np.square(tilt / of_received)
        elif isinstance(key, str):
            tilt = np.ones(len(of_received))
            denominator = tilt
        else:
            tilt = propensity[:, key]
            denominator = received[:, key].astype(float)
        balancing = tilt / of_received
        if self.response is not None:
            balancing = balancing * self.response
        values = denominator[:, None] * self.outcomes
        values[received] += balancing * (rows.y - self.outcomes[received])
        return Scores(rows, values, denominator, tilt, balancing, propensity, adjustment.extra_variance)

    @property
    def residuals(self) -> Array:
        return self.rows.y - self.fitted_outcome

    @property
    def exposure(self) -> Array:
        return np.eye(self.n_arms)[self.rows.t]

    @property
    def expected_doses(self) -> Array:
        return self.propensity[:, :0]

    @property
    def treatment_residuals(self) -> Array:
        """The columns of two arms differ only in their sign."""
        residuals = self.exposure - self.raw
        return residuals[:, 1:] if self.n_arms == 2 else residuals

    def _contrasts(self, key: Key, balancing: Array) -> tuple[slice | list[int], Array, Array, Array]:
        """Among a treated arm's rows, its effect stands for all."""
        chosen = slice(None) if isinstance(key, str) or key == 0 else [key - 1]
        arms = np.eye(self.n_arms)
        contrasts = (arms[:, 1:] - arms[:, :1])[:, chosen]
        return chosen, contrasts, contrasts[:0], balancing * contrasts[self.rows.t]

    def fraction_without_counterparts(self) -> float:
        arm_fractions = weighted_mean(self.exposure, self.rows.weight)
        lacks_counterparts = (self.raw < tuned.UNLIKELY_ARM * arm_fractions).any(axis=1)
        return float(weighted_mean(lacks_counterparts, self.rows.weight))

    def row_weights(self, scores: Scores) -> Array:
        return scores.balancing

    def balances(self, X: Covariates, populations: list[Array], n_features: int) -> list[Balance]:
        return standardised_differences(X, self.rows, self.n_arms, populations, n_features)

    def places(self) -> Places:
        """There is a histogram of each arm's propensity, among each arm's rows."""
        return Places(self.raw.T, self.rows.t, self.rows.weight > 0, *column_range(self.raw))

    def representer(self, scores: Scores, pair: tuple[int, int], effect: float) -> Representer:
        assert scores.probabilities is not None
        rows = scores.rows
        t0, t1 = pair
        size = np.average(scores.denominator, weights=rows.weight)
        sign = (rows.t == t1).astype(float) - (rows.t == t0)
        inverse = 1 / scores.probabilities
        as_a_model = scores.denominator * scores.tilt / size**2 * (inverse[:, t0] + inverse[:, t1])
        return Representer(sign * (scores.balancing / size), as_a_model, self.residuals)

    def bias_from_errors(self, outcomes: Array, treatments: Array, weight: Array, clip: float) -> Array:
        """The mean of arm k is off by the mean of Cov(mu_k, pi_k) / pi_k."""
        pi_up, pi_down = np.maximum(treatments, max(clip, 1e-6))
        covariance = (outcomes[0] - outcomes[1]) * (pi_up - pi_down) / 4
        by_arm = weighted_mean(2 * covariance / (pi_up + pi_down), weight)
        return by_arm[1:] - by_arm[0]
