"""The contour plot of the bound on an effect, against the strength of an unmeasured confounder."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib import rc_context
from matplotlib.figure import Figure

from fiddle_econml._aipw.sensitivity import Sensitivity
from fiddle_econml._result.drawing import BLUE, GREY, ORANGE, STYLE, new_figure, shortened
from fiddle_econml._utils.rounding import in_figures

_POINTS = 40  # along each axis
_LEAST_REACH = 0.05
_MARGIN = 1.35  # the axes reach so far beyond the furthest point


def draw_contours(
    analysis: Sensitivity, benchmarks: object, null: float, rho: float, alpha: float, kind: str
) -> Figure:
    """Draw the bound that is nearer to `null`. Beyond the thick line, it is on the other side."""
    points = _read_benchmarks(benchmarks)
    side = 0 if analysis.effect >= null else 1
    robustness = analysis.robustness_value(null, rho, alpha, kind)
    reach = np.clip(_MARGIN * np.max(points.to_numpy(), initial=robustness), _LEAST_REACH, 0.95)
    strengths = reach * np.linspace(0, 1, _POINTS) ** 2  # the bound changes fastest near zero
    bounds = np.array([[analysis.bounds(y, t, rho, alpha, kind)[side] for t in strengths] for y in strengths])

    with rc_context(STYLE):
        figure = new_figure((7, 6))
        axes = figure.subplots()
        if np.ptp(bounds):
            lines = axes.contour(
                strengths, strengths, bounds, 8, colors=GREY, linewidths=0.8, linestyles="solid"
            )
            axes.clabel(lines, [level for level in lines.levels if level != null], fmt=in_figures, fontsize=9)
        if bounds.min() < null < bounds.max():
            axes.contour(strengths, strengths, bounds, [null], colors=ORANGE, linewidths=2)
            label = f"The bound reaches {null:g}; robustness value {robustness:.2g}"
            axes.plot([robustness], [robustness], "o-", color=ORANGE, linewidth=2, label=label)
            figure.legend(loc="outside lower center")
        for name, (c_y, c_t, c_y_error, c_t_error) in points.iterrows():
            bound = analysis.bounds(c_y, c_t, rho, alpha, kind)[side]
            if c_y_error or c_t_error:
                axes.errorbar(c_t, c_y, c_y_error, c_t_error, color=BLUE, linewidth=1)
            axes.plot([c_t], [c_y], "D", color=BLUE, clip_on=False)
            axes.annotate(
                f"like {shortened(name)}: {in_figures(bound)}", (c_t, c_y), (7, 5), textcoords="offset points"
            )
        subject = f"the {100 * (1 - alpha):g}% interval" if kind == "ci" else "the estimate"
        axes.set(
            title=f"{('Lower', 'Upper')[side]} bound of {subject} under a confounder, with rho = {rho:g}",
            xlabel="c_t: the fraction of the weights' variance that it explains",
            ylabel="c_y: the fraction of the outcome's residual variance",
            xlim=(0, reach),
            ylim=(0, reach),
        )
    return figure


def _read_benchmarks(benchmarks: object) -> pd.DataFrame:
    columns = ["c_y", "c_t"]
    errors = ["c_y_stderr", "c_t_stderr"]
    if benchmarks is None:
        return pd.DataFrame(columns=columns + errors, dtype=float)
    tables = list(benchmarks) if isinstance(benchmarks, list | tuple) else [benchmarks]
    if not tables or not all(
        isinstance(table, pd.DataFrame) and set(columns) <= set(table) for table in tables
    ):
        raise ValueError(
            "benchmarks must be what sensitivity_benchmark returns, or a list of those: DataFrames with the "
            "columns c_y and c_t."
        )
    return (
        pd.concat(tables).reindex(columns=columns + errors).astype(float).fillna(dict.fromkeys(errors, 0.0))
    )
