"""Choose a fit's panels, and lay them out in one figure or on the caller's axes."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fiddle_econml._result import curve_panels, design_panels, effect_panels
from fiddle_econml._result.drawing import STYLE, Names, figure_of, keep_as_text, new_figure, wrapped
from fiddle_econml._result.summary import Findings
from fiddle_econml._utils.checks import listing, nearest

_DRAWN_BY: dict[str, Callable[[Axes, Findings, Names], None]] = {
    "overlap": design_panels.overlap,
    "doses": design_panels.doses,
    "balance": design_panels.balance,
    "spectrum": design_panels.spectrum,
    "effects": effect_panels.effects,
    "variation": effect_panels.variation,
    "curve": curve_panels.dose_curve,
    "risks": curve_panels.risks,
    "risk_differences": curve_panels.risk_differences,
}
_FOR_EACH_OUTCOME = ("effects", "variation", "curve")
_WIDTH = 6.0  # inches, of one panel
_HEIGHT = 4.4
_LINE = 0.2
_FEW_COVARIATES = 10


@dataclass
class _Panel:
    draw: Callable[[Axes], None]
    height: float
    is_wide: bool = False


def draw(
    by_outcome: list[Findings],
    panels: Sequence[str] | str | None = None,
    labels: Mapping[Any, str] | None = None,
    ax: Axes | Sequence[Axes] | None = None,
    subgroups: pd.DataFrame | None = None,
) -> Figure:
    """Of several outcomes, each gets a panel of its effects. `subgroups` is a `subgroup_table`."""
    first = by_outcome[0]
    names = Names(labels)
    chosen = [
        panel
        for name in _read_panels(panels, first, subgroups is not None, len(by_outcome) > 1)
        for panel in _panels(name, by_outcome, names, subgroups)
    ]
    with rc_context(STYLE):
        places = _laid_out(chosen) if ax is None else list(np.ravel(np.array(ax, dtype=object)))
        if len(places) != len(chosen):
            raise ValueError(
                f"ax has {len(places)} axes for {len(chosen)} panels. Choose as many with panels=."
            )
        figure = figure_of(places[0])
        for panel, axes in zip(chosen, places, strict=True):
            panel.draw(axes)
            keep_as_text(axes)
        if ax is None and len(chosen) > 1:
            outcome = names(first.schema.outcome) if len(by_outcome) == 1 else f"{len(by_outcome)} outcomes"
            figure.suptitle(
                wrapped(f"The effect of {names(first.schema.treatment)} on {outcome}", 95, 2), fontsize=14
            )
    return figure


def usual_panels(findings: Findings) -> list[str]:
    """All that a fit has, apart from subgroups."""
    available = [] if findings.schema.timing is None else ["risks", "risk_differences"]
    lacking = {"balance": not findings.schema.features, "spectrum": not findings.diagnostics.n_factors}
    available += [name for name in findings.result.diagnosed.treatment.panels if not lacking.get(name)]
    if findings.heterogeneity(findings.comparisons[0]) is not None:
        available.append("variation")
    return available


def _read_panels(
    given: Sequence[str] | str | None, findings: Findings, has_subgroups: bool, has_several: bool
) -> list[str]:
    available = usual_panels(findings)
    if given is None:
        return (
            ["subgroups"]
            if has_subgroups
            else [name for name in available if name != "variation" or not has_several]
        )
    chosen = [given] if isinstance(given, str) else list(given)
    if ("subgroups" in chosen) != has_subgroups:
        raise ValueError(
            "The panel 'subgroups' draws the variables that are given as by=. Give both, or neither."
        )
    for name in (name for name in chosen or [""] if name not in (*available, "subgroups")):
        raise ValueError(
            f"panels has {name!r}, but this fit's are "
            f"{listing([*available, 'subgroups'], 12)}.{nearest(name, available)}"
        )
    return chosen


def _panels(
    name: str, by_outcome: list[Findings], names: Names, subgroups: pd.DataFrame | None
) -> list[_Panel]:
    first = by_outcome[0]
    if name == "subgroups" and subgroups is not None:
        n_variables = subgroups.index.get_level_values(0).nunique() if subgroups.index.nlevels > 1 else 1
        forest = partial(effect_panels.subgroups, findings=first, names=names, table=subgroups)
        return [_Panel(forest, 1.7 + 0.25 * (len(subgroups) + n_variables + 1), is_wide=True)]
    further_arms = max(len(first.schema.arms) - 2, 0)
    height = _HEIGHT + _LINE * further_arms * (2 if name == "risks" else 1) + 3 * _LINE * (name == "risks")
    if name == "balance" and len(set(first.schema.feature_terms)) > _FEW_COVARIATES:
        height += 4 * _LINE
    if name == "effects":
        height = 1.3 + 0.5 * len(effect_panels.shown_effects(first))
    shown = by_outcome if name in _FOR_EACH_OUTCOME else [first]
    return [_Panel(partial(_draw, name, findings, names), height) for findings in shown]


def _draw(name: str, findings: Findings, names: Names, axes: Axes) -> None:
    _DRAWN_BY[name](axes, findings, names)


def _laid_out(panels: list[_Panel]) -> list[Axes]:
    """Two to a line, apart from a wide one. Each has a subfigure, so its long labels squeeze no other."""
    lines: list[list[_Panel]] = []
    for panel in panels:
        if lines and len(lines[-1]) == 1 and not (panel.is_wide or lines[-1][0].is_wide):
            lines[-1].append(panel)
        else:
            lines.append([panel])
    heights = [max(panel.height for panel in line) for line in lines]
    if len(panels) == 1:
        return [new_figure((_WIDTH * (1.8 if panels[0].is_wide else 1.1), heights[0])).subplots()]
    figure = new_figure((2 * _WIDTH, sum(heights) + 0.5))
    grid = figure.add_gridspec(len(lines), 4, height_ratios=heights)
    places = []
    for k, line in enumerate(lines):
        spans = [slice(2), slice(2, 4)] if len(line) == 2 else [slice(4) if line[0].is_wide else slice(1, 3)]
        places += [figure.add_subfigure(grid[k, span]).subplots() for span in spans]
    return places
