"""One figure: overlap, balance, the effects, and the factor spectrum if factors are used."""

from __future__ import annotations

import io
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from fiddle_econml._result.curve import dose_response
from fiddle_econml._result.diagnostics import BALANCED, Diagnostics
from fiddle_econml._result.summary import Findings
from fiddle_econml._stored import stored
from fiddle_econml._utils.checks import tidy
from fiddle_econml._utils.shards import Array

_NAMED = 15
BLUE = "#0072B2"
ORANGE = "#D55E00"
GREY = "#888888"
STYLE: Any = {
    "text.parse_math": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlelocation": "left",
    "legend.frameon": False,
}


@stored
class _Figure(Figure):
    """A figure that pyplot does not track, and that a notebook shows all the same."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def new_figure(size: tuple[float, float]) -> Figure:
    figure = _Figure(figsize=size, layout="constrained")
    FigureCanvasAgg(figure)
    return figure


def draw(findings: Findings) -> Figure:
    diagnostics = findings.diagnostics
    schema = findings.schema
    compared = findings.result.diagnosed.treatment
    with rc_context(STYLE):
        figure = new_figure((11, 7.5))
        figure.suptitle(
            f"The effect of {shortened(schema.treatment, 40)} on {shortened(schema.outcome, 40)}", fontsize=14
        )
        if "curve" in compared.panels:
            panels = figure.subplot_mosaic("cb;cb;cb;hb" if schema.features else "c;c;c;h")
            _curve(panels["c"], panels["h"], findings)
            if "b" in panels:
                _balance(panels["b"], diagnostics, schema.feature_terms)
            return figure
        panels = figure.subplot_mosaic(
            "ob;se" if diagnostics.n_factors else "ob;eb" if schema.features else "o;e"
        )
        first = shortened(compared.labels[0] if compared.doses else compared.name)
        (_doses if "doses" in compared.panels else _overlap)(panels["o"], diagnostics, first)
        if "b" in panels:
            _balance(panels["b"], diagnostics, schema.feature_terms)
        if "s" in panels:
            _spectrum(panels["s"], diagnostics)
        _effects(panels["e"], findings)
    return figure


def _curve(axes: Axes, below: Axes, findings: Findings) -> None:
    schema = findings.schema
    alpha = findings.asked[0].alpha
    assert schema.doses is not None
    curve = schema.doses.curve
    assert curve is not None
    table = dose_response(findings.result, None, None, alpha)
    for kind, label, shade in (("band", "simultaneous band", 0.12), ("ci", "pointwise intervals", 0.25)):
        ends = table[f"{kind}_lower"], table[f"{kind}_upper"]
        axes.fill_between(
            table.index, *ends, color=BLUE, alpha=shade, linewidth=0, label=f"{100 * (1 - alpha):g}% {label}"
        )
    axes.plot(table.index, table["estimate"], color=BLUE, linewidth=2)
    axes.axhline(0, color=GREY, linestyle=":")
    axes.set(
        title=f"Effect against a dose of {table.attrs['reference']:.3g}",
        ylabel=f"Difference in {shortened(schema.outcome)}",
    )
    axes.legend()
    below.sharex(axes)
    _histogram(below, curve.histogram, tuple(curve.percentiles[[0, -1]]), GREY, "the dose")
    below.set(xlabel=shortened(schema.treatment), ylabel="Share of rows")
    below.set_xlim(table.index[0] - np.ptp(table.index) / 20, table.index[-1] + np.ptp(table.index) / 20)


def _doses(axes: Axes, diagnostics: Diagnostics, treatment: str) -> None:
    low, high = diagnostics.overlap.iloc[0][["lowest_dose", "highest_dose"]]
    labels = "the dose", "what the covariates leave of it"
    for counts, colour, label in zip(
        diagnostics.propensity_histograms[:, 0], (GREY, BLUE), labels, strict=True
    ):
        _histogram(axes, counts.reshape(-1, 5).sum(axis=1), (low, high), colour, label)
    axes.set(title="Variation in the dose", xlabel=treatment, ylabel="Share of rows")
    axes.margins(y=0.2)
    axes.legend(ncols=2, loc="upper center")


def _histogram(axes: Axes, counts: Array, ends: tuple[float, float], colour: str, label: str) -> None:
    fractions = counts / counts.sum()
    edges = np.linspace(*ends, len(counts) + 1)
    axes.stairs(fractions, edges, color=colour, linewidth=1.5, label=label)
    axes.stairs(fractions, edges, color=colour, fill=True, alpha=0.15)


def _overlap(axes: Axes, diagnostics: Diagnostics, treatment: str) -> None:
    arms = diagnostics.overlap.index.tolist()
    histograms = diagnostics.propensity_histograms
    if len(arms) == 2:
        counts = histograms[1]
        quantity = f"Propensity of {treatment} = {shortened(arms[1])}"
    else:
        counts = histograms.sum(axis=1)
        quantity = f"Propensity of each arm of {treatment}, over all rows"
    n_bins = counts.shape[1]
    occupied = np.flatnonzero(counts.sum(axis=0))
    merge = next(size for size in (1, 2, 4, 5) if occupied[-1] - occupied[0] < 40 * size)
    for k, (arm, row) in enumerate(zip(arms, counts, strict=True)):
        colour = (BLUE, ORANGE)[k] if len(arms) == 2 else f"C{k}"
        _histogram(axes, row.reshape(-1, merge).sum(axis=1), (0, 1), colour, f"arm {shortened(arm)}")
    if diagnostics.n_clipped:
        for bound in (diagnostics.min_propensity, 1 - diagnostics.min_propensity):
            axes.axvline(bound, color=GREY, linestyle=":")
    axes.set_xlim(0, min(1.0, (occupied[-1] + 1) / n_bins + 0.1))
    axes.set(title=f"Overlap ({diagnostics.n_clipped} rows clipped)", xlabel=quantity, ylabel="Share of rows")
    axes.margins(y=0.2)
    axes.legend(ncols=min(len(arms), 4), loc="upper center")


def _balance(axes: Axes, diagnostics: Diagnostics, sources: list[str]) -> None:
    """Each column, or part of a raw one, stands for its least balanced level, in its least balanced arm."""
    sizes = diagnostics.balance.abs().to_numpy().reshape(-1, len(sources), 2).max(axis=0)
    worst = pd.DataFrame(sizes, sources, ["before", "after"]).groupby(level=0, sort=False).max()
    quantity, step = diagnostics._words.imbalance, diagnostics._words.adjusting
    if len(worst) <= 8 * _NAMED:
        # The worst before and after take turns.
        places = worst.rank(ascending=False, method="first").min(axis=1)
        shown = worst.loc[places.sort_values(kind="stable").index[:_NAMED]].sort_values(
            "before", kind="stable"
        )
        rows = np.arange(len(shown))
        axes.hlines(rows, shown["before"], shown["after"], color="#CCCCCC", zorder=1)
        axes.scatter(shown["before"], rows, color=GREY, label=f"before {step}")
        axes.scatter(shown["after"], rows, color=BLUE, label=f"after {step}")
        axes.set_yticks(rows, [shortened(name) for name in shown.index], fontsize=9, parse_math=False)
        axes.axvline(BALANCED, color=GREY, linestyle=":")
        part = f"worst {len(shown)} of " if len(shown) < len(worst) else ""
        axes.set(xlabel=quantity, xlim=(0, None), title=f"Balance ({part}{len(worst)} covariates)")
        axes.legend(loc="lower right")
        return
    ranks = np.arange(1, len(worst) + 1)
    for name, colour in (("before", GREY), ("after", BLUE)):
        label = f"{name} {step} (worst: {shortened(worst[name].idxmax(), 20)})"
        axes.plot(ranks, np.sort(worst[name])[::-1], color=colour, linewidth=2, label=label)
    axes.axhline(BALANCED, color=GREY, linestyle=":")
    axes.set(xlabel="Covariates, from least balanced", ylabel=quantity, xlim=(0, len(worst)), ylim=(0, None))
    axes.set_title(f"Balance ({len(worst):,} covariates)")
    axes.legend()


def _spectrum(axes: Axes, diagnostics: Diagnostics) -> None:
    rank = diagnostics.n_factors or 0
    values = diagnostics.eigenvalues[diagnostics.eigenvalues > 1e-6][: max(20, rank + 10)]
    order = np.arange(1, len(values) + 1)
    axes.bar(order, values, color=[BLUE if k <= rank else "#BBBBBB" for k in order])
    axes.set_yscale("log" if len(values) and values[0] > 30 * values[-1] else "linear")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(
        title=f"Factor spectrum ({rank} used as factors)", xlabel="Principal component", ylabel="Eigenvalue"
    )


def _effects(axes: Axes, findings: Findings) -> None:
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
    if len(effects + findings.unadjusted) <= _NAMED // 2:
        effects += findings.unadjusted
    for row, effect in enumerate(effects):
        colour = GREY if effect.target == "unadjusted" else BLUE
        low, high = effect.conf_int
        # An instrument's interval may be unbounded.
        reach = np.minimum([[effect.value - low], [high - effect.value]], 10 * effect.stderr)
        axes.errorbar(
            effect.value,
            row,
            xerr=reach if effect.anderson_rubin else [[effect.value - low], [high - effect.value]],
            fmt="o",
            color=colour,
            capsize=4,
        )
        axes.annotate(
            f"{in_figures(effect.value)} ({in_figures(low)} to {in_figures(high)})",
            (effect.value, row),
            (0, 8),
            "data",
            "offset points",
            ha="center",
            fontsize=9,
        )
    bounds = np.array([effect.conf_int for effect in effects])
    null = float(first.scale != "difference")
    # Mark "no effect" only if it is near the intervals: from afar it would shrink them to dots.
    if np.isinf(bounds).any() or (
        bounds.min() - 2 * np.ptp(bounds) <= null <= bounds.max() + 2 * np.ptp(bounds)
    ):
        axes.axvline(null, color=GREY, linestyle=":")
    labels = [shortened(findings.label(replace(e, T0=_cut(e.T0), T1=_cut(e.T1))), 80) for e in effects]
    axes.set_yticks(range(len(effects)), labels, parse_math=False)
    axes.margins(x=0.25)
    axes.set(
        ylim=(len(effects) - 0.5, -0.7),
        xlabel=f"{first.measure.capitalize()} in {shortened(findings.schema.outcome)}",
    )
    axes.set_title(f"Effects, with {100 * (1 - first.alpha):g}% intervals")


def in_figures(value: float) -> str:
    """Four digits, or a whole amount in the thousands without an exponent."""
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e9 else f"{value:.4g}"


def _cut(label: object) -> object:
    return shortened(label, 12) if isinstance(label, str) else label


def shortened(label: object, limit: int = 26) -> str:
    """A control character becomes a space, since an SVG file cannot hold one."""
    text = "".join(character if character.isprintable() else " " for character in str(tidy(label)))
    return text if len(text) <= limit else text[: limit - 1] + "…"
