"""The hazard of one way in which follow-up ends, given the arm and a few indices z of the covariates.

    hazard(u | z, arm) = baseline(u | arm) exp(z'slopes[arm, period of u]).

This is Cox's model in each arm, so the arms' hazards need not be proportional. Nor need the covariates',
since the slopes may change at the median time of these endings. The baseline is in product-limit form. So
without indices, exp(-cumulative hazard) is exactly Kaplan and Meier's estimate.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fiddle_econml._data.rows import CENSORED, COMPETING, EVENT, Rows
from fiddle_econml._stored import stored
from fiddle_econml._utils.arithmetic import ratio_or_zero
from fiddle_econml._utils.shards import Array, agreed, total, totals, weighted_mean

# An index is on the scale of a log hazard, so its slope is about one.
_SLOPE_PRECISION = 0.5
_CHANGE_PRECISION = 10.0  # of the difference between the two periods' slopes
_LARGEST_LOG_RATIO = 4.0
_NEARLY_ALL = 1 - 1e-9  # of those at risk, so that a cumulative hazard stays finite
_MOST_NEWTON_STEPS = 20
_CONVERGED = 1e-3


@dataclass
class RiskSets:
    """Which rows are at risk at each of the distinct times, and which end there.

    At a tied time, events come before censorings.
    """

    last: Array  # (rows,): the position of the last time at which each is at risk, or -1
    ends: Array  # (rows,): whether it ends in this way then
    weight: Array
    n_times: int

    @classmethod
    def of(cls, times: Array, rows: Rows, ending: int) -> RiskSets:
        """`rows.y` holds the times of follow-up."""
        last = np.searchsorted(times, rows.y)
        if ending == CENSORED:
            last = last - ((rows.status == EVENT) | (rows.status == COMPETING))
        return cls(last, np.asarray(rows.status == ending), rows.weight, len(times))

    def among(self, mask: Array) -> RiskSets:
        return RiskSets(self.last[mask], self.ends[mask], self.weight[mask], self.n_times)

    def at_risk(self, values: Array | float = 1.0) -> Array:
        """Return this worker's weighted sum of the (rows,) `values` over those at risk, at each time."""
        leaving = np.bincount(self.last + 1, self.weight * values, self.n_times + 1)[1:]
        return np.cumsum(leaving[::-1])[::-1]

    def ending(self) -> Array:
        """Return this worker's weighted number of endings at each time."""
        return np.bincount(self.last[self.ends], self.weight[self.ends], self.n_times)

    def hazards(self) -> Array:
        """Return the fraction of those at risk that end at each time (Nelson and Aalen)."""
        return ratio_or_zero(*totals(self.ending(), self.at_risk()))


def martingale_residuals(times: Array, rows: Rows, n_arms: int, ending: int) -> Array:
    """Return 1[the row ended so] less its arm's cumulative hazard, over the fraction of rows that end so.

    To first order, the mean of that given the covariates is their log hazard ratio.
    """
    sets = RiskSets.of(times, rows, ending)
    cumulative = np.array([np.cumsum(sets.among(rows.t == arm).hazards()) for arm in range(n_arms)])
    expected = np.pad(cumulative, [(0, 0), (1, 0)])[rows.t, sets.last + 1]
    return ratio_or_zero(sets.ends - expected, weighted_mean(sets.ends, rows.weight))


@stored
@dataclass
class Hazard:
    times: Array  # the distinct times of follow-up; of a long table, an even sample of them
    baseline: Array  # (arms, 1 + times): the cumulative hazard before the first time, and after each
    change: int  # the number of times in the first period
    center: Array  # (arms, indices)
    slopes: Array  # (arms, 2, indices)

    @classmethod
    def fit(cls, times: Array, rows: Rows, indices: Array, ending: int) -> Hazard:
        """`indices` is (rows, arms, indices), and `ending` a status."""
        _, n_arms, n_indices = indices.shape
        sets = RiskSets.of(times, rows, ending)
        so_far = np.cumsum(total(sets.ending()))
        change = int(np.searchsorted(so_far, so_far[-1] / 2)) + 1
        periods = slice(change), slice(change, None)

        increments = np.zeros((n_arms, 1 + len(times)))
        center = np.zeros((n_arms, n_indices))
        slopes = np.zeros((n_arms, 2, n_indices))
        for arm in range(n_arms):
            in_arm = sets.among(rows.t == arm)
            z = indices[rows.t == arm, arm].astype(float)
            center[arm] = weighted_mean(z, in_arm.weight)
            z -= center[arm]
            slopes[arm] = _partial_likelihood_slopes(in_arm, z, periods)

            # Breslow's increment is ending / sum(ratios). This is its product-limit form.
            ending_now, at_risk = totals(in_arm.ending(), in_arm.at_risk())
            marginal = -np.log1p(-np.minimum(ratio_or_zero(ending_now, at_risk), _NEARLY_ALL))
            for period, period_slopes in zip(periods, slopes[arm], strict=True):
                mean_ratio = ratio_or_zero(total(in_arm.at_risk(_ratios(z @ period_slopes))), at_risk)
                increments[arm, 1:][period] = ratio_or_zero(marginal, mean_ratio)[period]
        return cls(times, np.cumsum(increments, axis=1), change, center, slopes)

    def ratios(self, indices: Array) -> Array:
        """Return the (2, rows, arms) hazard ratios in each period."""
        return _ratios(np.einsum("iaj,apj->pia", indices - self.center, self.slopes))

    def cumulative(
        self, time: Array | float, arm: Array, ratios: Array | None, *, before: bool = False
    ) -> Array:
        """Return the cumulative hazard through a `time`, or just `before` it; without `ratios`, the baseline.

        `time`, `arm` and each period's `ratios` are broadcast against each other.
        """
        position = np.searchsorted(self.times, time, "left" if before else "right")
        whole = self.baseline[arm, position]
        if ratios is None:
            return whole
        early = self.baseline[arm, np.minimum(position, self.change)]
        return early * ratios[0] + (whole - early) * ratios[1]


def _ratios(log_ratios: Array) -> Array:
    return np.exp(log_ratios.clip(-_LARGEST_LOG_RATIO, _LARGEST_LOG_RATIO))


def _partial_likelihood_slopes(sets: RiskSets, z: Array, periods: tuple[slice, slice]) -> Array:
    """Return the (2, indices) slopes that maximise Cox's partial likelihood, with a ridge."""
    n_indices = z.shape[1]
    by_period = _SLOPE_PRECISION / 2 * np.eye(2) + _CHANGE_PRECISION * np.array([[1, -1], [-1, 1]])
    penalty = np.kron(by_period, np.eye(n_indices))
    slopes = np.zeros(2 * n_indices)
    for _ in range(_MOST_NEWTON_STEPS if n_indices else 0):
        score = -penalty @ slopes
        information = penalty.copy()
        for period, own in zip(periods, (slice(n_indices), slice(n_indices, None)), strict=True):
            period_score, period_information = _score_and_information(sets, z, slopes[own], period)
            score[own] += period_score
            information[own, own] += period_information
        step = np.linalg.solve(information, score)
        length = np.linalg.norm(step)
        slopes += step / max(length, 1)
        if agreed(length < _CONVERGED):
            break
    return slopes.reshape(2, n_indices)


def _score_and_information(sets: RiskSets, z: Array, slopes: Array, period: slice) -> tuple[Array, Array]:
    """Each ending adds its z less the mean of those at risk, and to the information their variance."""
    ratios = _ratios(z @ slopes)
    is_in_period = np.zeros(sets.n_times + 1, dtype=bool)  # the last stands for a position of -1
    is_in_period[:-1][period] = True
    ending, size, sums = totals(
        sets.ending() * is_in_period[:-1],
        sets.at_risk(ratios),
        [sets.at_risk(ratios * column) for column in z.T],
    )
    means = ratio_or_zero(sums, size)  # (indices, times)
    exposure = sets.weight * ratios * np.append(np.cumsum(ratio_or_zero(ending, size)), 0)[sets.last]
    observed, second_moments = totals(
        sets.weight * sets.ends * is_in_period[sets.last] @ z, z.T * exposure @ z
    )
    return observed - means @ ending, second_moments - means * ending @ means.T
