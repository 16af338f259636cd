"""An outcome that is a censored time. Its mean is restricted to a horizon, or is the risk by some time."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from fiddle_econml._aipw.inference import Effect
from fiddle_econml._aipw.scores import Means
from fiddle_econml._data.columns import name_of
from fiddle_econml._data.parameters import Parameters
from fiddle_econml._data.rows import CENSORED, COMPETING, EVENT, EVENT_FREE, Rows
from fiddle_econml._data.survival import (
    Survival,
    Timing,
    as_time,
    competing_labels,
    has_durations,
    read_status,
    read_times,
    rounded_down,
)
from fiddle_econml._designs.outcome import FEW_EVENTS, Outcome
from fiddle_econml._designs.treatment import Facts, Treatment
from fiddle_econml._survival.follow_up import distinct_times
from fiddle_econml._survival.hazards import martingale_residuals
from fiddle_econml._utils.checks import listing, tidy
from fiddle_econml._utils.shards import Array, sample_of, total, workers

_STILL_FOLLOWED = 0.2  # of the rows, at a horizon that is suggested
_ENOUGH_EVENTS = 30  # in an arm, for the scores' own variance of its risk
_UNSEEN_EVENTS = 4.0  # whose variance an arm without any is given, as by Agresti and Coull


@dataclass(kw_only=True)
class TimeToEvent(Outcome):
    """The restricted mean survival time; or with competing events, the time lost to one of them."""

    timing: Timing

    @classmethod
    def read(cls, Y: Survival, parameters: Parameters) -> tuple[Outcome, Rows]:
        """The rows' `y` is their time of follow-up, cut at the horizon."""
        if parameters.discrete_outcome:
            raise ValueError(
                "discrete_outcome is for an outcome with two values. With Survival, leave it out."
            )
        if not parameters.discrete_treatment:
            raise ValueError(
                "A Survival outcome cannot be combined with a dose. Group the dose into arms, and set "
                "discrete_treatment=True."
            )
        time_column, event_column = Y.columns
        time = read_times(time_column, may_lack=parameters.missing_outcome == "weight")
        has_time = ~np.isnan(time)
        status = np.full(len(time), CENSORED, dtype=np.int8)
        status[has_time] = read_status(event_column[has_time], Y.cause)
        time = np.nan_to_num(time)

        in_days = any(workers().gather(has_durations(time_column)))
        horizon = _read_horizon(parameters.horizon, time, status, in_days)
        status[(time > horizon) | ((time == horizon) & (status == CENSORED))] = EVENT_FREE
        timing = Timing(horizon, Y.cause, in_days, competing_labels(Y))
        rows = replace(Rows.of_outcome(np.minimum(time, horizon), None), status=status)
        return cls(name_of(time_column, "Y"), timing=timing), rows

    @classmethod
    def columns_of(cls, Y: Survival) -> list[pd.Series]:
        return list(Y.columns)

    def read_again(self, Y: Any, may_lack: bool) -> Rows:
        raise ValueError(
            "score cannot be used with a Survival outcome, since a fit keeps no model of new rows' "
            "censoring. Use heterogeneity_test() or rank_effect(), which judge effect(X) on held-out rows."
        )

    def screened(self, rows: Rows, n_arms: int) -> list[Array]:
        """Without censoring or competing events that is the time itself, as for any number."""
        assert rows.status is not None
        if not total(np.count_nonzero((rows.status == CENSORED) | (rows.status == COMPETING))):
            return [rows.y]
        times = distinct_times(rows, self.timing.horizon)
        return [martingale_residuals(times, rows, n_arms, ending) for ending in (EVENT, CENSORED)]

    @property
    def mean_name(self) -> str:
        end = self.timing.phrase(self.timing.horizon)
        if self.timing.cause is None:
            return f"Restricted mean survival time up to {end}"
        return f"Mean time lost to {self.event_name} up to {end}"

    @property
    def event_name(self) -> str:
        return "the event" if self.timing.cause is None else repr(tidy(self.timing.cause))

    @property
    def is_zero_without_events(self) -> bool:
        return self.timing.cause is not None

    def labelled(self, effect: Effect) -> Effect:
        return replace(effect, quantity=self.mean_name[0].lower() + self.mean_name[1:])

    def check_scale(self, scale: str) -> None:
        if scale == "odds_ratio" and not self.is_binary:
            raise ValueError("scale='odds_ratio' needs a risk. Give the time by which it is wanted, as at=.")
        super().check_scale(scale)

    def concerns(self, rows: Rows, events: Array, p_observed: Array, treatment: Treatment) -> list[str]:
        arm = int(events[:, 0].argmin())
        if events[arm, 0] >= FEW_EVENTS:
            return []
        return [
            f"Only {events[arm, 0]:.0f} rows{treatment.of_arm(arm)} have {self.event_name} by the horizon, "
            "so the interval is unreliable, above all for ratios."
        ]

    def facts(self, sizes: Array, observed: Array, events: Array | None, treatment: Treatment) -> Facts:
        assert events is not None
        timing = self.timing
        end = timing.phrase(timing.horizon if timing.at is None else timing.at)
        facts = [("Events", f"{treatment.by_arm(events[:, 0])}, by {end}")]
        if timing.competing:
            facts.append(
                ("Competing events", f"{listing(timing.competing)}, which rule out {self.event_name}")
            )
        return facts


class RiskByTime(TimeToEvent):
    """The probability of the event by a time: one less the survival, or the cumulative incidence."""

    is_binary = True

    @property
    def mean_name(self) -> str:
        return f"Risk of {self._event_by_then}"

    @property
    def is_zero_without_events(self) -> bool:
        return True

    def labelled(self, effect: Effect) -> Effect:
        return replace(effect, quantity=self._event_by_then)

    def widened(self, means: Means, events: Array, effective_sizes: Array) -> Means:
        """Early in a study an arm may have had no event yet, and its scores then have next to no variance."""
        unseen = _UNSEEN_EVENTS * np.maximum(1 - events[:, 0] / _ENOUGH_EVENTS, 0)
        variances = unseen / np.maximum(effective_sizes, _UNSEEN_EVENTS) ** 2
        return replace(means, covariance=means.covariance + np.diag(variances))

    @property
    def _event_by_then(self) -> str:
        assert self.timing.at is not None
        return f"{self.event_name} by {self.timing.phrase(self.timing.at)}"


def _read_horizon(given: Any, time: Array, status: Array, in_days: bool) -> float:
    sample = sample_of(time)
    longest = max(workers().gather(time.max(initial=0)))
    if not longest:
        raise ValueError("The time is zero or missing in every row, so nobody was followed at all.")
    suggested = rounded_down(np.quantile(sample, 1 - _STILL_FOLLOWED) or longest)
    advice = (
        f"Try horizon={suggested:g}{' (days)' if in_days else ''}, to which "
        f"{np.mean(sample >= suggested):.0%} of the rows are followed."
    )
    if given is None:
        raise ValueError(
            f"A Survival outcome needs a horizon, the time up to which the arms are compared. {advice}"
        )
    horizon = as_time(given, "horizon", in_days)
    if horizon <= 0:
        raise ValueError(f"horizon must be above zero; got {given!r}. {advice}")
    if horizon > longest and total(np.count_nonzero((time == longest) & (status == CENSORED))):
        raise ValueError(
            f"horizon={given!r} is beyond the longest follow-up, which is {longest:g}, so the data say "
            f"nothing of the time in between. {advice}"
        )
    return horizon
