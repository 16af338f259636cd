"""The risk by any time, from the record of a fit to a censored time."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from fiddle_econml._aipw.predictions import NuisancePredictions
from fiddle_econml._aipw.scores import Key, ratio_of_means
from fiddle_econml._assumptions.populations import Population
from fiddle_econml._data.rows import EVENT
from fiddle_econml._data.survival import Timing, as_time
from fiddle_econml._result.result import Result
from fiddle_econml._result.risk_table import RiskTable
from fiddle_econml._survival.follow_up import FollowUp, quantiles_of_times
from fiddle_econml._survival.risks import risks_by
from fiddle_econml._utils.checks import listing
from fiddle_econml._utils.shards import Array, row_count, total, unit_sums
from fiddle_econml._utils.warning import warn

_UNADJUSTED = "unadjusted"
_EVENT_TIMES = 40
_EQUAL_STEPS = 24
_SAMPLED_UNITS = 10_000  # for the correlations between times, so that memory does not grow with the rows


def timing_of(result: Result, asked: str) -> Timing:
    if result.schema.timing is None:
        raise ValueError(f"{asked} is for a time to an event. Fit with Y as Survival(time, event).")
    return result.schema.timing


def read_times(given: Any, name: str, timing: Timing) -> Array:
    """Return one time or several as numbers, in the order in which they were given."""
    times = np.array(
        [as_time(time, name, timing.in_days) for time in ([given] if np.ndim(given) == 0 else given)]
    )
    if not len(times):
        raise ValueError(f"{name} is empty. Give one time or more, or leave it out.")
    if len(outside := times[(times < 0) | (times > timing.horizon)]):
        raise ValueError(
            f"{name} must lie between 0 and the horizon, {timing.horizon:g}; got "
            f"{listing(outside.tolist())}. For a later time, fit with a later horizon."
        )
    return times


def usual_times(result: Result) -> Array:
    """Equal steps up to the horizon, and times that divide the events evenly."""
    if result.risk_tables is not None:
        return result.risk_tables["ate"].times
    follow_up = _follow_up(result)
    of_events = quantiles_of_times(follow_up.time[follow_up.status == EVENT], _EVENT_TIMES)
    return np.union1d(of_events, np.linspace(0, follow_up.horizon, _EQUAL_STEPS + 1))


def at_time(result: Result, at: Any) -> Result:
    """Return the `result` as it is, or with a time `at` that of the risk by then."""
    if at is None:
        return result
    timing = timing_of(result, "at")
    if np.ndim(at):
        raise ValueError("at must be one time. For several, use risk_curves or tidy.")
    return risk_by(result, float(read_times(at, "at", timing)[0]))


def risk_by(result: Result, time: float) -> Result:
    """Return the record that a fit to the risk by this time would have, with the same propensity."""
    assert result.populations is not None
    times = np.array([time])
    populations = dict(result.populations)
    keys = [key for key, population in populations.items() if population.means is not None]
    predictions = None
    if result.risk_tables is None:
        [predictions] = _predictions(result, times)
        tables = _tabulate(result, times, [predictions], keys) | _unadjusted(result, times)
    else:
        tables = _stored_tables(result, times)
    for key in keys:
        populations[key] = replace(populations[key], means=tables[key].means(0), events=tables[key].events[0])
    return replace(
        result,
        schema=replace(result.schema, timing=replace(timing_of(result, "at"), at=time)),
        everyone=tables["ate"].means(0),
        by_arm=[tables[key].means(0) for key in keys if isinstance(key, int)],
        effects=None,
        row_predictions=predictions,
        populations=populations,
        plain=tables[_UNADJUSTED].means(0),
    )


def risk_table(result: Result, times: Array, key: Key, mask: Array | None) -> RiskTable:
    """Return the risks at the rising `times`, in a population or in its subgroup `mask`."""
    if result.risk_tables is not None:
        return _stored_tables(result, times)[key]
    return _tabulate(result, times, _predictions(result, times), [key], mask)[key]


def with_risk_tables(result: Result) -> Result:
    """Tabulate the risks at the usual times, for a fit that is about to lose its rows."""
    if result.follow_up is None:
        return result
    assert result.populations is not None
    times = usual_times(result)
    keys = [key for key, population in result.populations.items() if population.means is not None]
    tables = _tabulate(result, times, _predictions(result, times), keys) | _unadjusted(result, times)
    return replace(result, risk_tables=tables)


def _follow_up(result: Result) -> FollowUp:
    assert result.follow_up is not None
    return result.follow_up


def _stored_tables(result: Result, times: Array) -> dict[Key, RiskTable]:
    assert result.risk_tables is not None
    kept = result.risk_tables["ate"].times
    if not np.isclose(times[:, None], kept).any(axis=1).all():
        warn(
            f"A fit from Parquet keeps the risks at {len(kept)} times, and others are interpolated between "
            "those. risk_curves() lists them."
        )
    return {key: table.interpolated(times) for key, table in result.risk_tables.items()}


def _predictions(result: Result, times: Array) -> Iterator[NuisancePredictions]:
    """Yield what enters the scores of the risk by each time."""
    follow_up = _follow_up(result)
    for rows, outcomes in risks_by(times, follow_up, result.predictions.rows):
        yield replace(
            result.predictions,
            rows=rows,
            outcomes=outcomes,
            response=None,
            held_out=None,
            effects=None,
            variance_factors=follow_up.variance_factors,
            squared_biases=None,
        )


def _unadjusted(result: Result, times: Array) -> dict[Key, RiskTable]:
    """The curves of Kaplan and Meier, or with competing events those of Aalen and Johansen."""
    rows = result.predictions.rows
    by_time = (
        replace(result.predictions, rows=own).unadjusted()
        for own, _ in risks_by(times, _follow_up(result).without_covariates(rows), rows)
    )
    return {_UNADJUSTED: _tabulate(result, times, by_time, ["ate"])["ate"]}


def _tabulate(
    result: Result,
    times: Array,
    by_time: Iterable[NuisancePredictions],
    keys: list[Key],
    mask: Array | None = None,
) -> dict[Key, RiskTable]:
    """Only one time's scores are held at once."""
    found: dict[Key, list[tuple[Population, Array, Array]]] = {key: [] for key in keys}
    followed = _follow_up(result).time
    for time, predictions in zip(times, by_time, strict=True):
        for key in keys:
            scores = predictions.scores(key, mask)
            rows = scores.rows
            at_risk = total(np.bincount(rows.t, (rows.weight > 0) & (followed >= time), predictions.n_arms))
            _, influence = ratio_of_means(scores.values, scores.denominator, rows)
            units = (
                unit_sums(influence, rows.clusters)
                if rows.clusters is not None
                else influence[rows.weight > 0]
            )
            sample = units[:: max(row_count(units) // _SAMPLED_UNITS, 1)].copy()
            found[key].append((Population.measure(predictions, key, scores), at_risk, sample))
    return {key: _table(times, *zip(*parts, strict=True)) for key, parts in found.items()}


def _table(
    times: Array, populations: tuple[Population, ...], at_risk: tuple[Array, ...], samples: tuple[Array, ...]
) -> RiskTable:
    means = [population.means for population in populations if population.means is not None]
    risks = np.array([each.values for each in means])
    sample = np.hstack(samples)
    return RiskTable(
        times,
        risks,
        np.array([each.covariance for each in means]),
        np.array([population.events for population in populations]),
        np.array(at_risk, dtype=np.int64),
        total(sample.T @ sample).reshape(*risks.shape, *risks.shape),
        populations[0].effective_sizes,
        means[0].dof,
        means[0].n_rows,
    )
