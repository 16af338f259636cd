"""The panels that show a curve with its band: over doses, or over time."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from fiddle_econml._designs.time_to_event import TimeToEvent
from fiddle_econml._result.curve import dose_response
from fiddle_econml._result.drawing import BLUE, GREY, Names, colour_of, legend_below, wrapped
from fiddle_econml._result.summary import Findings

_COUNTED_TIMES = 5  # at which the rows at risk are shown
_LINE = 12  # points


def dose_curve(axes: Axes, findings: Findings, names: Names) -> None:
    alpha = findings.asked[0].alpha
    table = dose_response(findings.result, None, None, alpha)
    _shaded(axes, table, table.index, BLUE, alpha)
    axes.plot(table.index, table["estimate"], color=BLUE, linewidth=2)
    axes.axhline(0, color=GREY, linestyle=":")
    axes.set(
        title=f"Effect against a dose of {table.attrs['reference']:.3g}",
        xlabel=wrapped(names(findings.schema.treatment), 55),
        ylabel=wrapped(f"Difference in {names(findings.schema.outcome)}", 38),
    )
    legend_below(axes)


def risks(axes: Axes, findings: Findings, names: Names) -> None:
    """Each arm's curve. Under the axis are the numbers at risk, each line in its arm's colour."""
    arms = findings.treatment.labels
    curves = _curves(findings)[: len(arms)]
    horizon = _over_time(axes, findings, names)
    ticks = np.linspace(0, horizon, _COUNTED_TIMES)
    axes.set_xticks(ticks, [f"{time:.4g}" if time < 1e4 else f"{time:.0f}" for time in ticks])
    below = axes.get_xaxis_transform()
    first_line = -_LINE * (3.2 + axes.get_xlabel().count("\n"))
    style = {"textcoords": "offset points", "fontsize": 8, "va": "top", "annotation_clip": False}
    axes.annotate("Numbers at risk", (0, 0), (-14, first_line), below, **style)  # type: ignore[arg-type]
    for k, (arm, curve) in enumerate(zip(arms, curves, strict=True)):
        colour = colour_of(k)
        time = curve["time"]
        axes.step(
            time,
            curve["estimate"],
            where="post",
            color=colour,
            linewidth=2,
            label=wrapped(names.arm(arm), 55, 2),
        )
        shade = 0.18 if len(arms) == 2 else 0.08
        axes.fill_between(
            time, curve["ci_lower"], curve["ci_upper"], step="post", color=colour, alpha=shade, linewidth=0
        )
        for tick, count in zip(ticks, np.interp(ticks, time, curve["at_risk"]), strict=True):
            place = (0, first_line - _LINE * (k + 1))
            axes.annotate(f"{count:,.0f}", (tick, 0), place, below, ha="center", color=colour, **style)  # type: ignore[arg-type]
    outcome = findings.outcome
    assert isinstance(outcome, TimeToEvent)
    level = f"{100 * (1 - findings.asked[0].alpha):g}%"
    axes.set(
        title=f"Adjusted risk, with {level} pointwise intervals",
        ylabel=wrapped(f"Risk of {outcome.event_name}", 38),
        ylim=(0, None),
    )
    legend_below(axes, len(arms) + 2)


def risk_differences(axes: Axes, findings: Findings, names: Names) -> None:
    """With several arms, only the bands are shaded."""
    n_arms = len(findings.treatment.labels)
    alpha = findings.asked[0].alpha
    comparisons = findings.treatment.comparisons(findings.comparisons[0].pair)
    _over_time(axes, findings, names)
    for comparison, curve in zip(comparisons, _curves(findings)[n_arms:], strict=True):
        colour = colour_of(comparison.pair[1])
        label = wrapped(names.arm(comparison.labels[1]), 55, 2)
        axes.step(curve["time"], curve["estimate"], where="post", color=colour, linewidth=2, label=label)
        if n_arms == 2:
            _shaded(axes, curve, curve["time"], colour, alpha, "post")
        else:
            ends = curve["band_lower"], curve["band_upper"]
            axes.fill_between(curve["time"], *ends, step="post", color=colour, alpha=0.08, linewidth=0)
    axes.axhline(0, color=GREY, linestyle=":")
    bands = "" if n_arms == 2 else f", with {100 * (1 - alpha):g}% bands"
    title = f"Difference in risk from {names.arm(comparisons[0].labels[0])}{bands}"
    axes.set(title=wrapped(title, 50), ylabel="Risk difference")
    legend_below(axes)


def _curves(findings: Findings) -> list[pd.DataFrame]:
    """The arms' curves, and then their differences."""
    table = findings.risk_curves
    n_times = table["time"].nunique()
    return [table.iloc[start : start + n_times] for start in range(0, len(table), n_times)]


def _over_time(axes: Axes, findings: Findings, names: Names) -> float:
    timing = findings.schema.timing
    assert timing is not None
    name = "Time" if "Y" in (findings.schema.unnamed or []) else names(findings.schema.outcome)
    axes.set(xlabel=wrapped(f"{name} (days)" if timing.in_days else name, 55), xlim=(0, timing.horizon))
    return timing.horizon


def _shaded(
    axes: Axes,
    table: pd.DataFrame,
    places: pd.Index | pd.Series,
    colour: str,
    alpha: float,
    step: str | None = None,
) -> None:
    for kind, label, shade in (("band", "simultaneous band", 0.12), ("ci", "pointwise intervals", 0.25)):
        ends = table[f"{kind}_lower"], table[f"{kind}_upper"]
        label = f"{100 * (1 - alpha):g}% {label}"
        axes.fill_between(places, *ends, step=step, color=colour, alpha=shade, linewidth=0, label=label)  # type: ignore[arg-type]
