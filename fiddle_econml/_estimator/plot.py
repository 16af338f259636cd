"""One figure: overlap, balance, the factor spectrum and the effects."""

from __future__ import annotations

import io
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from fiddle_econml._aipw.inference import Effect
from fiddle_econml._estimator.report import Diagnostics
from fiddle_econml._stored import stored

_NAMED, _BLUE, _ORANGE, _GREY = 15, "#0072B2", "#D55E00", "#888888"


@stored
class _Figure(Figure):
    """A figure that pyplot does not track, and that a notebook shows all the same."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def draw(diagnostics: Diagnostics, effects: list[Effect]) -> Figure:
    style: Any = {"text.parse_math": False, "axes.spines.top": False, "axes.spines.right": False}
    with rc_context(style | {"axes.titlelocation": "left", "legend.frameon": False}):
        figure = _Figure(figsize=(11, 7.5), layout="constrained")
        FigureCanvasAgg(figure)
        (overlap, balance), (spectrum, estimates) = figure.subplots(2, 2)
        _overlap(overlap, diagnostics)
        _balance(balance, diagnostics)
        _spectrum(spectrum, diagnostics)
        _effects(estimates, effects)
    return figure


def _overlap(axes: Axes, diagnostics: Diagnostics) -> None:
    arms, histograms = diagnostics.overlap.index.tolist(), diagnostics.propensity_histograms
    if len(arms) == 2:
        counts, quantity = histograms[1], f"Propensity of arm {_short(arms[1])}"
    else:
        counts, quantity = histograms.sum(axis=1), "Propensity of each arm, over all rows"
    n_bins, occupied = counts.shape[1], np.flatnonzero(counts.sum(axis=0))
    merge = next(size for size in (1, 2, 4, 5) if occupied[-1] - occupied[0] < 40 * size)
    edges = np.linspace(0, 1, n_bins // merge + 1)
    for k, (arm, row) in enumerate(zip(arms, counts, strict=True)):
        shares = row.reshape(-1, merge).sum(axis=1) / row.sum()
        colour = (_BLUE, _ORANGE)[k] if len(arms) == 2 else f"C{k}"
        axes.stairs(shares, edges, color=colour, linewidth=1.5, label=f"arm {_short(arm)}")
        axes.stairs(shares, edges, color=colour, fill=True, alpha=0.15)
    if diagnostics.n_clipped:
        for bound in (diagnostics.min_propensity, 1 - diagnostics.min_propensity):
            axes.axvline(bound, color=_GREY, linestyle=":")
    axes.set_xlim(0, min(1.0, (occupied[-1] + 1) / n_bins + 0.1))
    axes.set(title=f"Overlap ({diagnostics.n_clipped} rows clipped)", xlabel=quantity, ylabel="Share of rows")
    axes.margins(y=0.2)
    axes.legend(ncols=min(len(arms), 4), loc="upper center")


def _balance(axes: Axes, diagnostics: Diagnostics) -> None:
    worst = diagnostics.balance.abs().groupby(level="covariate", sort=False).max()
    if worst.empty:
        return _absent(axes, "Balance", "No covariates")
    quantity = "Absolute standardised difference"
    if len(worst) <= 8 * _NAMED:
        shown = worst.loc[worst.max(axis=1).sort_values(kind="stable").index[-_NAMED:]]
        rows = np.arange(len(shown))
        axes.hlines(rows, shown["before"], shown["after"], color="#CCCCCC", zorder=1)
        axes.scatter(shown["before"], rows, color=_GREY, label="before weighting")
        axes.scatter(shown["after"], rows, color=_BLUE, label="after weighting")
        axes.set_yticks(rows, [_short(name) for name in shown.index], fontsize=9, parse_math=False)
        axes.axvline(0.1, color=_GREY, linestyle=":")
        axes.set(xlabel=quantity, xlim=(0, None), title=f"Balance (worst {len(shown)} of {len(worst)})")
        axes.legend(loc="lower right")
        return None
    ranks = np.arange(1, len(worst) + 1)
    for name, colour in (("before", _GREY), ("after", _BLUE)):
        axes.plot(ranks, np.sort(worst[name])[::-1], color=colour, linewidth=2, label=f"{name} weighting")
    axes.axhline(0.1, color=_GREY, linestyle=":")
    axes.set(xlabel="Covariates, from least balanced", ylabel=quantity, xlim=(0, len(worst)), ylim=(0, None))
    axes.set_title(f"Balance ({len(worst):,} covariates)")
    axes.legend()
    return None


def _spectrum(axes: Axes, diagnostics: Diagnostics) -> None:
    rank = diagnostics.n_factors
    values = diagnostics.eigenvalues[diagnostics.eigenvalues > 1e-6][: max(20, (rank or 0) + 10)]
    if rank is None or not len(values):
        return _absent(axes, "Factor spectrum", "No factor model was fitted")
    order = np.arange(1, len(values) + 1)
    axes.bar(order, values, color=[_BLUE if k <= rank else "#BBBBBB" for k in order])
    axes.set_yscale("log" if values[0] > 30 * values[-1] else "linear")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    used = f"{rank} used as factors" if rank else "no factors used"
    axes.set(title=f"Factor spectrum ({used})", xlabel="Principal component", ylabel="Eigenvalue")
    return None


def _effects(axes: Axes, effects: list[Effect]) -> None:
    rows, values = np.arange(len(effects)), np.array([effect.value for effect in effects])
    bounds, scale = np.array([effect.conf_int for effect in effects]).T, effects[0].scale
    axes.errorbar(values, rows, xerr=np.abs(bounds - values), fmt="o", color=_BLUE, capsize=4)
    for row, effect in zip(rows, effects, strict=True):
        text = "{:.4g} ({:.4g} to {:.4g})".format(effect.value, *effect.conf_int)
        axes.annotate(text, (effect.value, row), (0, 8), textcoords="offset points", ha="center", fontsize=9)
    null, span = float(scale != "difference"), np.ptp(bounds)
    if bounds.min() - 2 * span <= null <= bounds.max() + 2 * span:  # further off, it would hide the intervals
        axes.axvline(null, color=_GREY, linestyle=":")
    labels = [f"{e.target.upper()}: {_short(e.T1, 12)} vs {_short(e.T0, 12)}" for e in effects]
    axes.set_yticks(rows, labels, parse_math=False)
    axes.margins(x=0.15)
    axes.set(ylim=(len(effects) - 0.5, -0.7), xlabel=scale.replace("_", " ").capitalize())
    axes.set_title(f"Effects, with {100 * (1 - effects[0].alpha):g}% intervals")


def _absent(axes: Axes, title: str, reason: str) -> None:
    axes.set_title(title)
    axes.text(0.5, 0.5, reason, ha="center", color=_GREY, transform=axes.transAxes)
    axes.set_axis_off()


def _short(label: object, limit: int = 26) -> str:
    text = str(label)
    return text if len(text) <= limit else text[: limit - 1] + "…"
