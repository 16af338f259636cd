"""The panels that show effects with their intervals: on average, by their prediction, and by subgroup."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from fiddle_econml._aipw.comparison import Comparison
from fiddle_econml._aipw.inference import Effect
from fiddle_econml._result.drawing import BLUE, GREY, Names, colour_of, legend_below, shortened, wrapped
from fiddle_econml._result.summary import Findings
from fiddle_econml._utils.rounding import pvalue_phrase, with_interval

_MOST_WITH_UNADJUSTED = 7  # effects in one panel
_FARTHEST = 10  # standard errors, at which an interval without a bound is cut
_WIDE_RATIOS = 5  # of the largest end over the least, from which a log axis has ticks of its own


def shown_effects(findings: Findings) -> list[Effect]:
    """Beside what the summary shows, two arms get their ATE, ATT and ATC."""
    effects = findings.asked + findings.overlap
    first = findings.asked[0]
    for target in (
        ("ate", "att", "atc") if len(findings.schema.arms) == 2 and not first.anderson_rubin else ()
    ):
        with suppress(ValueError):  # a ratio that this target lacks
            if target != first.target:
                effects.append(
                    findings.result.effect(target, findings.comparisons[0], first.scale, first.alpha)
                )
    if len(effects + findings.unadjusted) <= _MOST_WITH_UNADJUSTED:
        effects += findings.unadjusted
    return effects


def effects(axes: Axes, findings: Findings, names: Names) -> None:
    """Arms with long names are named once, in the title, as far as they can be."""
    shown = shown_effects(findings)
    first = shown[0]
    for row, effect in enumerate(shown):
        _point(
            axes,
            row,
            effect.value,
            effect.conf_int,
            effect.stderr,
            GREY if effect.target == "unadjusted" else BLUE,
        )
        text = with_interval(effect.value, *effect.conf_int, effect.stderr)
        axes.annotate(text, (effect.value, row), (0, 7), "data", "offset points", ha="center", fontsize=9)
    bounds = np.array([effect.conf_int for effect in shown])
    null = float(first.scale != "difference")
    # Mark "no effect" only if it is near the intervals: from afar it would shrink them to dots.
    if np.isinf(bounds).any() or bounds.min() - 2 * np.ptp(bounds) <= null <= bounds.max() + 2 * np.ptp(
        bounds
    ):
        axes.axvline(null, color=GREY, linestyle=":", zorder=0)

    title = f"Effects, with {_level(first)} intervals"
    labels = [
        findings.label(replace(each, T0=_named(each.T0, names), T1=_named(each.T1, names))) for each in shown
    ]
    if findings.treatment.categories and max(map(len, labels)) > 30:
        ending = f" vs {_named(first.T0, names)}"
        labels = [label.removesuffix(ending) for label in labels]
        of = ""
        if len(findings.comparisons) == 1:
            labels = [label.partition(": ")[0] for label in labels]
            of = f" of {names.arm(first.T1)}"
        title = wrapped(f"Effects{of} against {names.arm(first.T0)}, with {_level(first)} intervals", 48, 4)
    axes.set_yticks(range(len(shown)), [wrapped(label, 28) for label in labels], fontsize=9, parse_math=False)
    axes.margins(x=0.3)
    axes.set(ylim=(len(shown) - 0.5, -0.7), xlabel=axis_label(findings, first, names), title=title)


def variation(axes: Axes, findings: Findings, names: Names) -> None:
    """The average effect in each quantile of its held-out prediction."""
    tests = [(comparison, findings.heterogeneity(comparison)) for comparison in findings.comparisons]
    offsets = np.linspace(-0.2, 0.2, len(tests)) if len(tests) > 1 else [0.0]
    difference = findings.result.effect("ate", findings.comparisons[0], "difference", findings.asked[0].alpha)
    for k, ((comparison, test), offset) in enumerate(zip(tests, offsets, strict=True)):
        if test is None:
            continue
        table = test.effects
        reach = np.minimum(
            [table["estimate"] - table["ci_lower"], table["ci_upper"] - table["estimate"]],
            _FARTHEST * table["stderr"].to_numpy(),
        )
        colour = (
            colour_of(comparison.pair[1] if findings.treatment.categories else k) if len(tests) > 1 else BLUE
        )
        label = f"{_compared(findings, comparison, names)} ({pvalue_phrase(test.pvalue)})"
        axes.errorbar(
            table.index + offset,
            table["estimate"],
            reach,
            fmt="o",
            color=colour,
            capsize=3,
            label=wrapped(label, 55),
        )
    if len(tests) == 1:
        axes.axhline(difference.value, color=GREY, linestyle="--", label="the average effect")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.margins(x=0.15)
    axes.set(
        title="Variation with X, on held-out rows\n(p is against a constant effect)",
        xlabel="Quantile of the predicted effect, from the lowest",
        ylabel=axis_label(findings, difference, names, 38),
    )
    legend_below(axes)


def subgroups(axes: Axes, findings: Findings, names: Names, table: pd.DataFrame) -> None:
    """A forest plot of `subgroup_table`, with the counts and the estimates in columns beside it."""
    first = findings.asked[0]
    comparison = findings.comparisons[0]
    overall = findings.result.effect("ate", comparison, first.scale, first.alpha)
    by_variable = [(table.index.name or "Subgroup", table)]
    if table.index.nlevels > 1:
        by_variable = [(name, own.droplevel(0)) for name, own in table.groupby(level=0, sort=False)]
    arms = [arm for arm in comparison.labels[::-1] if f"n_{arm}" in table]
    has_events = any(f"events_{arm}" in table for arm in arms)
    places = [12 + 78 * k for k in range(max(len(arms), 1) + 1)]  # in points to the right of the axes

    def write(row: float, column: int, text: str, **style: str) -> None:
        at = axes.get_yaxis_transform()
        options = {"va": "center", "fontsize": 9, "annotation_clip": False} | style
        axes.annotate(text, (1, row), (places[column], 0), at, "offset points", **options)  # type: ignore[arg-type]

    counted = "events / rows" if has_events else "rows"
    for column, heading in enumerate(
        [f"{wrapped(names.arm(arm), 14, 4)}\n{counted}" for arm in arms] or ["Rows"]
    ):
        write(-0.6, column, heading, va="bottom", color="#444444")
    write(-0.6, -1, f"Estimate ({_level(first)} interval)", va="bottom", color="#444444")

    labels: list[str] = []
    headings = []
    for name, own in by_variable:
        headings.append(len(labels))
        if not np.isnan(p := own["pvalue_interaction"].iloc[0]):
            write(len(labels), -1, f"interaction: {pvalue_phrase(p)}", style="italic")
        labels.append(wrapped(names(name), 36, 2))
        for level, line in own.iterrows():
            row = len(labels)
            labels.append(shortened(names.level(name, level, findings.treatment.labels), 45))
            for column, arm in enumerate(arms):
                write(
                    row,
                    column,
                    (f"{line[f'events_{arm}']:,.0f} / " if has_events else "") + f"{line[f'n_{arm}']:,.0f}",
                )
            if not arms:
                write(row, 0, f"{line['n']:,.0f}")
            if np.isnan(line["estimate"]):
                write(row, -1, "too few rows or events", color=GREY)
                continue
            ends = line["ci_lower"], line["ci_upper"]
            _point(axes, row, line["estimate"], ends, line["stderr"], BLUE)
            write(row, -1, with_interval(line["estimate"], *ends, line["stderr"]))
    headings.append(len(labels))
    _point(axes, len(labels), overall.value, overall.conf_int, overall.stderr, "black", "D")
    write(len(labels), -1, with_interval(overall.value, *overall.conf_int, overall.stderr), weight="bold")
    labels.append("All rows")

    axes.set_yticks(range(len(labels)), labels, fontsize=9, linespacing=0.9, parse_math=False)
    for row in headings:
        axes.get_yticklabels()[row].set_fontweight("bold")
    axes.tick_params(axis="y", length=0)
    axes.spines["left"].set_visible(False)
    axes.axvline(float(first.scale != "difference"), color=GREY, linestyle=":", zorder=0)
    axes.axvline(overall.value, color="#CCCCCC", linewidth=1, zorder=0)
    if first.scale != "difference":
        _logarithmic(axes)
    title = wrapped(f"Subgroups: {_compared(findings, comparison, names, True)}", 45, 4)
    axes.set(ylim=(len(labels) - 0.4, -0.6), xlabel=axis_label(findings, first, names), title=title)


def axis_label(findings: Findings, effect: Effect, names: Names, width: int = 48) -> str:
    measure = effect.measure[0].upper() + effect.measure[1:]
    link = "in" if effect.scale == "difference" else "for" if effect.binary else "of"
    return wrapped(
        measure if effect.quantity else f"{measure} {link} {names(findings.schema.outcome)}", width
    )


def _point(
    axes: Axes,
    row: int,
    value: float,
    ends: tuple[float, float],
    stderr: float,
    colour: str,
    marker: str = "o",
) -> None:
    reach = np.array([[value - ends[0]], [ends[1] - value]])
    reach = np.where(
        np.isfinite(reach), reach, _FARTHEST * stderr
    )  # an instrument's interval may be unbounded
    axes.errorbar(value, row, xerr=np.abs(reach), fmt=marker, color=colour, capsize=3, markersize=5)


def _logarithmic(axes: Axes) -> None:
    """A ratio and its inverse are then as far from one."""
    axes.set_xscale("log")
    low, high = axes.get_xlim()
    is_wide = high > _WIDE_RATIOS * low
    subs = (1, 2, 5) if high < 300 * low else (1,)
    axes.xaxis.set_major_locator(
        LogLocator(subs=subs) if is_wide else MaxNLocator(6, steps=[1, 2, 2.5, 5, 10])
    )
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.tick_params(axis="x", which="minor", length=0)


def _compared(findings: Findings, comparison: Comparison, names: Names, in_full: bool = False) -> str:
    if not findings.treatment.categories:
        return f"the effect of {findings.treatment.phrase(comparison)}"
    control, treated = map(names.arm, comparison.labels)
    return f"{treated} against {control}" if in_full else treated


def _named(label: object, names: Names) -> object:
    return label if isinstance(label, list) or names(label) == str(label) else names(label)


def _level(effect: Effect) -> str:
    return f"{100 * (1 - effect.alpha):g}%"
