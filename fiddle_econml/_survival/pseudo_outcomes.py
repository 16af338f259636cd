"""Doubly robust stand-ins for the risk by a time, and for the time lost before the horizon.

Let Z be either of those, G(u) the probability of being uncensored just before u, and m(u) the mean of Z among
rows like this one that have had no event by u. With the censoring martingale M, the pseudo-outcome

    Z* = 1[Z was seen] Z / G(its time) + integral of m(u) / G(u) dM(u)

has the mean of Z if either G or m is right (Robins and Rotnitzky 1992; Rubin and van der Laan 2007).

It is found by walking through time, so that nothing is held for each row and time at once. In each interval
a row hands over the mass c = integral of dM / G. That is positive if it is censored there, and otherwise a
little below zero. The mass then has its events at the model's hazards.

Suppose that the model's m(0) is off by d, and m(u) by the fraction s(u) of that, which falls from one to
zero. Then Z* - m(0) has the mean d f, where

    f = 1 - integral of s(u) / G(u) dM(u)

says how much of the row's follow-up was seen, weighted to stand for the rest. It is never negative, and its
mean is one. If all censoring is at the start, it is 1[observed] / P(observed), the weight for missing
outcomes.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fiddle_econml._data.rows import COMPETING, EVENT
from fiddle_econml._survival.follow_up import FollowUp
from fiddle_econml._utils.arithmetic import ratio_or_zero
from fiddle_econml._utils.shards import Array

_LARGEST_RELATIVE_WEIGHT = 10.0  # a row's 1 / G, over that of an average row in its arm
_LARGEST_WEIGHT = 1e6  # it is reached only by rows without weight, after all others are censored
_EVEN_HAZARD = 0.1  # of the event's, spread over all intervals in s(u), so that this always falls
_LEAST_HAZARD = 1e-3
_BEFORE_ZERO = -1.0


@dataclass
class PseudoOutcome:
    values: Array  # (rows,): Z*
    followed: Array  # (rows,): f
    predicted: Array  # (rows, arms): m(0)


@dataclass
class _Mass:
    """A mass that has had no event yet, with its risk so far and the time that it has lost to the event."""

    free: Array
    risk: Array
    lost: Array

    @classmethod
    def of(cls, free: Array) -> _Mass:
        return cls(free, np.zeros(free.shape), np.zeros(free.shape))

    def after(
        self,
        hazards: tuple[Array, Array],
        time_left: float,
        early: Array | float = 0.0,
        late: Array | float = 0.0,
    ) -> _Mass:
        """Pass an interval's `hazards`, of the event and of any. More mass comes `early` or `late`."""
        of_event, of_any = hazards
        free = self.free + early
        events = free * of_event
        return _Mass(free * (1 - of_any) + late, self.risk + events, self.lost + time_left * events)


@dataclass
class _State:
    time: float
    weight: Array  # (rows,): 1 / G for those that are still followed, and otherwise zero
    model: _Mass  # (rows, arms): a mass of one from the start, which gives m(0)
    handed_over: _Mass  # (rows,): the masses c, at the row's own hazards
    typical: _Mass  # (arms,): a mass of one, at the hazards that define s(u)
    unseen: _Mass  # (rows,): the masses c, at those hazards


class Walk:
    def __init__(self, follow_up: FollowUp, arm: Array) -> None:
        """`arm` codes the one that each row received."""
        self._follow_up = follow_up
        self._arm = arm
        self._received = np.arange(len(arm)), arm
        self._arms = np.arange(follow_up.indices.shape[1])
        self._event_ratios = follow_up.event.ratios(follow_up.indices)
        self._competing_ratios = follow_up.competing.ratios(follow_up.indices)
        self._censoring_ratios = follow_up.censoring.ratios(follow_up.indices)[:, *self._received]
        has_event = (follow_up.status == EVENT) | (follow_up.status == COMPETING)
        self._event_weight = has_event * self._inverse_probability(follow_up.time)

    def time_lost(self) -> PseudoOutcome:
        """For Z = (horizon - time) 1[the event came before it]."""
        follow_up = self._follow_up
        [state] = self._states(follow_up.edges[-1:])
        seen = self._event_weight * (follow_up.status == EVENT) * (follow_up.horizon - follow_up.time)
        unseen = ratio_or_zero(state.unseen.lost, state.typical.lost[self._arm])
        return PseudoOutcome(seen + state.handed_over.lost, 1 - unseen, state.model.lost)

    def risks(self, times: Array) -> Iterator[PseudoOutcome]:
        """For Z = 1[the event came by then], at each of the rising `times`."""
        follow_up = self._follow_up
        weight = self._event_weight * (follow_up.status == EVENT)
        for state in self._states(times):
            seen = weight * (follow_up.time <= state.time)
            unseen = ratio_or_zero(state.unseen.risk, state.typical.risk[self._arm])
            yield PseudoOutcome(seen + state.handed_over.risk, 1 - unseen, state.model.risk)

    def chances(self, time: float) -> tuple[Array, Array]:
        """Return each row's probabilities of no event by a `time`, and of no censoring before it."""
        follow_up = self._follow_up
        of_events = follow_up.event.cumulative(time, self._arms, self._event_ratios)
        of_events += follow_up.competing.cumulative(time, self._arms, self._competing_ratios)
        of_censoring = follow_up.censoring.cumulative(time, self._arm, self._censoring_ratios, before=True)
        return np.exp(-of_events[self._received]), np.exp(-of_censoring)

    def _states(self, times: Array) -> Iterator[_State]:
        """A time within an interval takes a side step, so that no answer depends on what else is asked."""
        edges = self._follow_up.edges
        n_rows, n_arms, _ = self._follow_up.indices.shape
        nothing = _Mass.of(np.zeros(n_rows))
        everyone = _Mass.of(np.ones((n_rows, n_arms)))
        state = _State(_BEFORE_ZERO, np.ones(n_rows), everyone, nothing, _Mass.of(np.ones(n_arms)), nothing)
        k = 0
        for time in times:
            while k < len(edges) and edges[k] <= time:
                state = self._step(state, k, edges[k])
                k += 1
            yield state if state.time == time else self._step(state, k, time)

    def _step(self, state: _State, k: int, end: float) -> _State:
        """Go on to the `end` of interval k, or to a time within it."""
        follow_up = self._follow_up
        start = state.time

        # Whatever weight neither goes on, nor has an event, is handed over.
        weight = follow_up.is_followed_past(end) * self._inverse_probability(end)
        with_event = self._event_weight * ((follow_up.time > start) & (follow_up.time <= end))
        handed_over = state.weight - weight - with_event
        late = follow_up.lags[k] * handed_over
        early = handed_over - late

        time_left = follow_up.horizon - follow_up.event_times[k]
        of_event, of_any = self._hazards(start, end)
        typical = self._typical_hazard(start, end)
        own = of_event[self._received], of_any[self._received]
        return _State(
            end,
            weight,
            state.model.after((of_event, of_any), time_left),
            state.handed_over.after(own, time_left, early, late),
            state.typical.after((typical, typical), time_left),
            state.unseen.after((typical[self._arm],) * 2, time_left, early, late),
        )

    def _hazards(self, start: float, end: float) -> tuple[Array, Array]:
        """Return the (rows, arms) probabilities of the event in an interval, and of any event."""
        follow_up = self._follow_up
        of_event, of_others = (
            hazard.cumulative(end, self._arms, ratios) - hazard.cumulative(start, self._arms, ratios)
            for hazard, ratios in (
                (follow_up.event, self._event_ratios),
                (follow_up.competing, self._competing_ratios),
            )
        )
        of_any = -np.expm1(-of_event - of_others)
        return of_any * ratio_or_zero(of_event, of_event + of_others), of_any

    def _typical_hazard(self, start: float, end: float) -> Array:
        """Return each arm's probability of the event in an interval, were it alone, at average indices."""
        follow_up = self._follow_up
        event = follow_up.event
        length = (end - max(start, 0)) / follow_up.horizon
        even = length * _EVEN_HAZARD * max(follow_up.pooled_risk[-1], _LEAST_HAZARD)
        baseline = event.cumulative(end, self._arms, None) - event.cumulative(start, self._arms, None)
        return -np.expm1(-np.minimum(baseline, 1) - even)

    def _inverse_probability(self, time: Array | float) -> Array:
        """Return 1 / G, for each row at one time or at its own."""
        censoring = self._follow_up.censoring
        own = censoring.cumulative(time, self._arm, self._censoring_ratios, before=True)
        average = censoring.cumulative(time, self._arm, None, before=True)
        most = np.minimum(average + np.log(_LARGEST_RELATIVE_WEIGHT), np.log(_LARGEST_WEIGHT))
        return np.exp(np.minimum(own, most))
