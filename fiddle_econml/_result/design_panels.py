"""The panels that show who was compared: overlap, balance and the factors."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from fiddle_econml._result.diagnostics import BALANCED
from fiddle_econml._result.drawing import BLUE, GREY, Names, colour_of, legend_below, shortened, wrapped
from fiddle_econml._result.summary import Findings
from fiddle_econml._utils.shards import Array

_NAMED = 15  # covariates
_MOST_NAMEABLE = 120  # with more, naming a few would say little of the others


def overlap(axes: Axes, findings: Findings, names: Names) -> None:
    diagnostics = findings.diagnostics
    treatment = names(findings.result.diagnosed.treatment.name)
    arms = diagnostics.overlap.index.tolist()
    histograms = diagnostics.propensity_histograms
    if len(arms) == 2:
        counts = histograms[1]
        quantity = f"Propensity of {treatment} = {names(arms[1])}"
    else:
        counts = histograms.sum(axis=1)
        quantity = f"Propensity of each arm of {treatment}, over all rows"
    n_bins = counts.shape[1]
    occupied = np.flatnonzero(counts.sum(axis=0))
    merge = next(size for size in (1, 2, 4, 5) if occupied[-1] - occupied[0] < 40 * size)
    for k, (arm, row) in enumerate(zip(arms, counts, strict=True)):
        _histogram(
            axes, row.reshape(-1, merge).sum(axis=1), (0, 1), colour_of(k), wrapped(names.arm(arm), 55, 2)
        )
    if diagnostics.n_clipped:
        for bound in (diagnostics.min_propensity, 1 - diagnostics.min_propensity):
            axes.axvline(bound, color=GREY, linestyle=":")
    axes.set_xlim(0, min(1.0, (occupied[-1] + 1) / n_bins + 0.1))
    axes.set(
        title=f"Overlap ({diagnostics.n_clipped} rows clipped)",
        xlabel=wrapped(quantity, 55),
        ylabel="Share of rows",
    )
    legend_below(axes)


def doses(axes: Axes, findings: Findings, names: Names) -> None:
    """Of several doses, the first is shown."""
    compared = findings.result.diagnosed.treatment
    axes.set_ylabel("Share of rows")
    if compared.doses is not None and (curve := compared.doses.curve) is not None:
        _histogram(axes, curve.histogram, tuple(curve.percentiles[[0, -1]]), GREY, "the dose")
        axes.set(title="Doses", xlabel=wrapped(names(compared.name), 55))
        return
    diagnostics = findings.diagnostics
    low, high = diagnostics.overlap.iloc[0][["lowest_dose", "highest_dose"]]
    labels = "the dose", "what the covariates leave of it"
    for counts, colour, label in zip(
        diagnostics.propensity_histograms[:, 0], (GREY, BLUE), labels, strict=True
    ):
        _histogram(axes, counts.reshape(-1, 5).sum(axis=1), (low, high), colour, label)
    name = compared.labels[0] if compared.doses else compared.name
    axes.set(title="Variation in the dose", xlabel=wrapped(names(name), 55))
    legend_below(axes)


def balance(axes: Axes, findings: Findings, names: Names) -> None:
    """Each column, or part of a raw one, stands for its least balanced level, in its least balanced arm."""
    diagnostics = findings.diagnostics
    sources = findings.schema.feature_terms
    sizes = diagnostics.balance.abs().to_numpy().reshape(-1, len(sources), 2).max(axis=0)
    worst = pd.DataFrame(sizes, sources, ["before", "after"]).groupby(level=0, sort=False).max()
    step = diagnostics._words.adjusting
    quantity = diagnostics._words.imbalance
    has_levels = len(worst) < len(sources)
    has_arms = len(diagnostics.balance) > len(sources)
    if over := " and ".join(
        ["levels"] * has_levels + [f"{diagnostics._words.before_label.strip() or 'dose'}s"] * has_arms
    ):
        quantity += f"\n(the largest over {over})"

    if len(worst) > _MOST_NAMEABLE:
        ranks = np.arange(1, len(worst) + 1)
        for stage, colour in (("before", GREY), ("after", BLUE)):
            label = f"{stage} {step} (worst: {shortened(names(worst[stage].idxmax()), 30)})"
            axes.plot(ranks, np.sort(worst[stage])[::-1], color=colour, linewidth=2, label=label)
        axes.axhline(BALANCED, color=GREY, linestyle=":")
        axes.set(
            xlabel="Covariates, from least balanced", ylabel=quantity, xlim=(0, len(worst)), ylim=(0, None)
        )
        axes.set_title(f"Balance ({len(worst):,} covariates)")
        legend_below(axes)
        return

    places = worst.rank(ascending=False, method="first").min(axis=1)  # the worst before and after take turns
    shown = worst.loc[places.sort_values(kind="stable").index[:_NAMED]].sort_values("before", kind="stable")
    rows = np.arange(len(shown))
    axes.hlines(rows, shown["before"], shown["after"], color="#CCCCCC", zorder=1)
    axes.scatter(shown["before"], rows, color=GREY, label=f"before {step}", clip_on=False)
    axes.scatter(shown["after"], rows, color=BLUE, label=f"after {step}", clip_on=False)
    axes.set_yticks(
        rows,
        [wrapped(names(name), 32, 2) for name in shown.index],
        fontsize=8,
        linespacing=0.9,
        parse_math=False,
    )
    axes.axvline(BALANCED, color=GREY, linestyle=":")
    title = f"Balance (all {len(worst)} covariates)" if len(worst) > 1 else "Balance"
    if len(shown) < len(worst):
        title = f"Balance: the {len(shown)} of {len(worst)} covariates that are\n"
        title += f"least balanced, before or after {step}"
    axes.set(xlabel=quantity, xlim=(0, None), ylim=(-0.6, len(shown) - 0.4), title=title)
    legend_below(axes)


def spectrum(axes: Axes, findings: Findings, names: Names) -> None:
    diagnostics = findings.diagnostics
    rank = diagnostics.n_factors or 0
    values = diagnostics.eigenvalues[diagnostics.eigenvalues > 1e-6][: max(20, rank + 10)]
    order = np.arange(1, len(values) + 1)
    axes.bar(order, values, color=[BLUE if k <= rank else "#BBBBBB" for k in order])
    axes.set_yscale("log" if len(values) and values[0] > 30 * values[-1] else "linear")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(
        title=f"Factor spectrum ({rank} used as factors)", xlabel="Principal component", ylabel="Eigenvalue"
    )


def _histogram(axes: Axes, counts: Array, ends: tuple[float, float], colour: str, label: str) -> None:
    fractions = counts / counts.sum()
    edges = np.linspace(*ends, len(counts) + 1)
    axes.stairs(fractions, edges, color=colour, linewidth=1.5, label=label)
    axes.stairs(fractions, edges, color=colour, fill=True, alpha=0.15)
