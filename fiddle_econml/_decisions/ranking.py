"""Whether the rows that a ranking puts first gain more from the treatment (Yadlowsky et al. 2025).

With the effect's scores G, the targeting curve TOC(q) is their mean in the top fraction q of the rows, less
their mean in all. Its area is the AUTOC, and the area under q TOC(q) is the Qini coefficient. Rows of equal
priority share their scores. As in grf, the errors come from random halves of the rows, or of the clusters.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fiddle_econml._aipw.comparison import Comparison
from fiddle_econml._aipw.inference import Effect, contrast
from fiddle_econml._aipw.scores import Means
from fiddle_econml._data.table import as_numbers
from fiddle_econml._result.drawing import BLUE, GREY, legend_below, one_panel
from fiddle_econml._result.heterogeneity import held_out_effects
from fiddle_econml._result.page import Page, ShownAsPage
from fiddle_econml._result.result import Result
from fiddle_econml._result.tables import effect_row, estimates
from fiddle_econml._stored import stored
from fiddle_econml._utils.arithmetic import ratio_or_zero
from fiddle_econml._utils.checks import check_choice
from fiddle_econml._utils.rounding import with_interval
from fiddle_econml._utils.shards import Array, random_signs
from fiddle_econml._utils.warning import warn

_HALVES = 400
_FRACTIONS = np.arange(1, 21) / 20
_SAME_RANKS = 0.999  # a rank correlation
_FEWEST_DISTINCT = 20  # predicted effects; with fewer they are a category's own, by which anyone might rank


@stored
@dataclass(frozen=True, repr=False)
class Ranking(ShownAsPage):
    """How much more the rows that are ranked first gain from the treatment than all rows do.

    Attributes
    ----------
    autoc : Effect
        The area under the targeting curve. It has most power where a few rows gain much.
    qini : Effect
        The same with each fraction weighted by its size. It has most power where many rows gain a little.
    curve : DataFrame
        For each top fraction of the rows, their average effect less that of all, with a pointwise interval.
    """

    autoc: Effect
    qini: Effect
    curve: pd.DataFrame

    def plot(self, *, ax: Axes | None = None) -> Figure:
        """Draw the targeting curve.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Your own axes to draw on.

        Returns
        -------
        figure : matplotlib.figure.Figure
        """
        curve = self.curve
        area = self.autoc
        percent = 100 * curve.index
        with one_panel(ax) as (figure, axes):
            label = f"{100 * (1 - area.alpha):g}% pointwise intervals"
            axes.fill_between(
                percent, curve["ci_lower"], curve["ci_upper"], color=BLUE, alpha=0.2, linewidth=0, label=label
            )
            axes.plot(percent, curve["estimate"], color=BLUE, linewidth=2)
            axes.axhline(0, color=GREY, linestyle=":")
            axes.set(
                xlabel="Rows that are ranked first, %",
                ylabel="Their gain, less that of all rows",
                xlim=(0, 100),
            )
            axes.set_title(
                f"Targeting curve, with area {with_interval(area.value, *area.conf_int, area.stderr)}"
            )
            legend_below(axes)
        return figure

    def _report(self) -> Page:
        areas = pd.DataFrame(map(effect_row, (self.autoc, self.qini)), index=["AUTOC", "Qini"])
        facts = [
            ("Effect", f"{self.autoc.T1!r} against {self.autoc.T0!r} ({self.autoc.measure})"),
            ("Rows", str(self.autoc.n)),
        ]
        return Page("Do the rows that are ranked first gain more?", facts, {"Areas": areas}, [])


def rank_effect(
    result: Result, priority: Any, comparison: Comparison, maximize: bool, alpha: float, seed: int
) -> Ranking:
    check_choice("maximize", maximize, (False, True))
    sign = 1 if maximize else -1
    mask = None
    if priority is None:
        priority, mask = _own_priority(result, comparison, sign)
    else:
        priority = as_numbers(result.predictions.aligned(priority, "priority"), "priority")
        _warn_if_own(result, priority, comparison)
    scores = result.predictions.scores(mask=mask)
    weights = comparison.weights(scores.effects.shape[1])
    rows = scores.rows

    used = np.flatnonzero(rows.weight)
    order = used[np.argsort(-priority[used], kind="stable")]
    ties = np.cumsum(np.append(True, priority[order][1:] != priority[order][:-1])) - 1
    gains = sign * (scores.effects @ weights)[order]
    weight = rows.weight[order]
    values = _statistics(gains, weight, ties)

    rng = np.random.default_rng(seed)
    clusters = None if rows.clusters is None else rows.clusters[order]
    halves = (random_signs(len(order), clusters, 1, rng)[0] > 0 for _ in range(_HALVES))
    by_half = [_statistics(gains, weight * half, ties) for half in halves if half.any()]
    extra = 0 if scores.extra_variance is None else np.max(scores.extra_variance * (weights != 0))
    stderr = np.std(by_half, axis=0, ddof=1) * np.sqrt(rows.variance_factor * (1 + extra))
    dof = scores.means().dof

    def area(k: int, name: str) -> Effect:
        means = Means(np.array([0, values[k]]), np.diag([0, stderr[k] ** 2]), dof, len(order))
        effect = contrast(
            means, Comparison((0, 1), comparison.labels), result.outcome.is_binary, name, "difference", alpha
        )
        return replace(result.outcome.labelled(effect), arm_means=None)

    curve = estimates(values[2:], stderr[2:], dof, alpha, pd.Index(_FRACTIONS, name="fraction"))
    return Ranking(area(0, "autoc"), area(1, "qini"), curve)


def _statistics(gains: Array, weight: Array, ties: Array) -> Array:
    """Return the AUTOC, the Qini coefficient, and the curve at `_FRACTIONS`, for rows that are in order."""
    if not ties[-1]:  # a ranking that tells no rows apart
        return np.zeros(2 + len(_FRACTIONS))
    weight = weight / weight.sum()
    shared = ratio_or_zero(np.bincount(ties, weight * gains), np.bincount(ties, weight))[ties]
    fractions = np.cumsum(weight)
    excess = np.cumsum(weight * (shared - weight @ gains))  # q TOC(q)
    curve = np.interp(_FRACTIONS[:-1], np.append(0, fractions), np.append(0, excess)) / _FRACTIONS[:-1]
    return np.array([weight @ ratio_or_zero(excess, fractions), weight @ excess, *curve, 0])


def _own_priority(result: Result, comparison: Comparison, sign: int) -> tuple[Array, Array]:
    """Rank each block by what the blocks before it predict. Return the ranks, and a mask of those blocks."""
    if result.schema.modifiers is None:
        raise ValueError(
            "X was None at fit, so the fit has no ranking of its own. Give a priority, or fit with X."
        )
    predicted, block = held_out_effects(result, comparison)
    by_block = pd.Series(sign * predicted.astype(np.float32)).groupby(block)
    return ((by_block.rank() - 0.5) / by_block.transform("size")).to_numpy(), block > 0


def _warn_if_own(result: Result, priority: Array, comparison: Comparison) -> None:
    effects = result.predictions.effects
    if effects is None or len(result.modifier_names) < 2:
        return
    own = pd.Series(effects @ comparison.weights(effects.shape[1]))
    if min(own.nunique(), len(np.unique(priority))) < _FEWEST_DISTINCT:
        return
    if abs(own.corr(pd.Series(priority), method="spearman")) > _SAME_RANKS:
        warn(
            "This priority ranks the rows as this fit's own effect(X) does. If it was chosen so, it seems "
            "to work "
            "even when the effect is constant. Leave priority out, to rank each row by a model that has not "
            "seen it."
        )
