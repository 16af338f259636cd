"""What a fit keeps of a study whose outcome is a censored time."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from fiddle_econml._data.rows import CENSORED, COMPETING, EVENT, EVENT_FREE, Rows
from fiddle_econml._stored import stored
from fiddle_econml._survival.hazards import Hazard, RiskSets
from fiddle_econml._utils.arithmetic import ratio_or_zero
from fiddle_econml._utils.shards import Array, sample_of, total

_STEPS = 20  # each of the events' and the censorings' quantiles, and half as many equal ones; a limit on time
_ANCHORS = (0.35, 1.0)  # fractions of the risk by the horizon


@stored
@dataclass
class FollowUp:
    """Each row's follow-up, cut at the horizon, and the models of how it ends.

    Interval k holds the events in (edges[k - 1], edges[k]], and the censorings in [edges[k - 1], edges[k]).
    The first edge is zero, and the last is the horizon.
    """

    time: Array
    status: Array
    indices: Array  # (rows, arms, indices): predictions of the log hazards, each made without its own row
    censoring: Hazard
    event: Hazard
    competing: Hazard
    edges: Array
    event_times: Array  # (intervals,): the mean time of the events in each
    lags: Array  # (intervals,): the mean fraction of each that has passed at its censorings
    pooled_risk: Array  # (1 + times,): of all rows together, before the hazards' first time and after each
    pooled_slope: Array  # the same for the risk's derivative by the time lost, were the hazards proportional
    additions: Array | None = None  # (rows, arms, 1 + anchors); see `risks.py`
    variance_factors: dict[Any, float] | None = (
        None  # of the risks, by population, with the allowance for bias
    )

    BY_ROW: ClassVar[tuple[str, ...]] = ("time", "status", "indices", "additions")

    @classmethod
    def fit(cls, rows: Rows, horizon: float, indices: Array) -> FollowUp:
        """`rows.y` holds the times of follow-up."""
        assert rows.status is not None
        times = distinct_times(rows, horizon)
        edges = _edges(rows, horizon)
        return cls(
            rows.y,
            rows.status,
            indices,
            Hazard.fit(times, rows, indices, CENSORED),
            Hazard.fit(times, rows, indices, EVENT),
            Hazard.fit(times, rows, indices, COMPETING),
            edges,
            _mean_times(rows, edges, EVENT),
            ratio_or_zero(_mean_times(rows, edges, CENSORED) - _starts(edges), edges - _starts(edges)),
            *_pooled(times, rows),
        )

    @property
    def horizon(self) -> float:
        return float(self.edges[-1])

    def without_covariates(self, rows: Rows) -> FollowUp:
        """Return the models of Kaplan and Meier. `rows` gives the arms and the weights."""
        followed = replace(rows, y=self.time, status=self.status)
        return FollowUp.fit(followed, self.horizon, self.indices[:, :, :0])

    def is_followed_past(self, time: float) -> Array:
        """Mark the rows that are known to have had no event by then."""
        has_no_event = (self.status == CENSORED) | (self.status == EVENT_FREE)
        return (self.time > time) | ((self.time == time) & has_no_event)

    def status_at(self, time: float) -> Array:
        return np.where(self.is_followed_past(time), EVENT_FREE, self.status).astype(np.int8)

    @property
    def anchors(self) -> Array:
        """The times at which the risk gets a model of its own: an early one, and that of the last event."""
        if not self.pooled_risk[-1]:
            return np.empty(0)
        positions = np.searchsorted(self.pooled_risk[1:], np.multiply(_ANCHORS, self.pooled_risk[-1]))
        return self.event.times[np.unique(positions)]

    def slope_at(self, time: float) -> float:
        return float(self.pooled_slope[np.searchsorted(self.event.times, time, "right")])

    def anchor_weights(self, time: float) -> Array:
        """Interpolate between no risk and the anchors, on the scale of the pooled risk."""
        positions = np.searchsorted(self.event.times, np.append(self.anchors, time), "right")
        *knots, risk = self.pooled_risk[positions]
        return np.array([np.interp(risk, [0, *knots], unit) for unit in np.eye(1 + len(knots))[1:]])


def distinct_times(rows: Rows, horizon: float) -> Array:
    return np.union1d(sample_of(rows.y), [horizon])


def quantiles_of_times(times: Array, count: int) -> Array:
    """Return all the distinct times if they are few, and otherwise so many that divide them evenly."""
    sample = sample_of(times)
    distinct = np.unique(sample)
    return (
        distinct if len(distinct) <= count else np.quantile(sample, np.linspace(0, 1, count), method="lower")
    )


def _edges(rows: Rows, horizon: float) -> Array:
    is_counted = rows.weight > 0
    has_event = (rows.status == EVENT) | (rows.status == COMPETING)
    of_endings = [
        quantiles_of_times(rows.y[is_counted & ends], _STEPS) for ends in (has_event, rows.status == CENSORED)
    ]
    return np.unique(np.concatenate([np.linspace(0, horizon, _STEPS // 2 + 1), *of_endings]))


def _starts(edges: Array) -> Array:
    return np.append(0, edges[:-1])


def _mean_times(rows: Rows, edges: Array, ending: int) -> Array:
    """Of each interval's endings of one kind. An interval that has none gets its middle."""
    ends = rows.status == ending
    intervals = np.searchsorted(edges, rows.y[ends], "right" if ending == CENSORED else "left")
    weight = rows.weight[ends]
    sums, sizes = total(
        [np.bincount(intervals, each, len(edges)) for each in (weight * rows.y[ends], weight)]
    )
    return np.where(sizes > 0, ratio_or_zero(sums, sizes), (_starts(edges) + edges) / 2)


def _pooled(times: Array, rows: Rows) -> tuple[Array, Array]:
    """Return Aalen and Johansen's risk F, and dF / dL for the time lost L as the event's hazard is scaled.

    With that hazard's cumulative value A, the derivative of F by its logarithm is the integral of (1 - A) dF.
    """
    of_event, of_others = (RiskSets.of(times, rows, ending).hazards() for ending in (EVENT, COMPETING))
    surviving = np.cumprod(np.append(1, 1 - of_event - of_others))[:-1]
    rises = surviving * of_event
    by_log_hazard = np.maximum(np.cumsum(rises * (1 - np.cumsum(of_event) + of_event / 2)), 0)
    of_time_lost = by_log_hazard[:-1] @ np.diff(times)
    return np.append(0, np.cumsum(rises)), np.append(0, ratio_or_zero(by_log_hazard, of_time_lost))
