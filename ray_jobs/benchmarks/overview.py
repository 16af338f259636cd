"""The README's table and the manual's pictures, from the draws of the other parts."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ray_jobs.benchmarks import on_real, peers, simulations
from ray_jobs.benchmarks.pages import rms

_METHODS = (on_real.DEFAULT, "Oracle", on_real.LIGHTGBM, "DoubleML, lasso")


def _short(folder: Path, seed: int) -> dict[str, tuple[float, float]]:
    kept = {method: (error, covers) for method, (_, error, covers, _) in peers.ON_SHORT_TABLES.items()}
    return _error_and_cover(on_real.wide_draws(folder, seed)) | kept


def _error_and_cover(draws: pd.DataFrame) -> dict[str, tuple[float, float]]:
    oracle = draws["oracle"][draws["method"] == on_real.DEFAULT]
    found = {method: (rms(part["error"]), part["covers"].mean()) for method, part in draws.groupby("method")}
    return found | {"Oracle": (rms(oracle), (oracle.abs() <= 1.959964).mean())}


def headline(folder: Path, seed: int) -> pd.DataFrame:
    real = {"Eight short real tables": _short(folder, seed)}
    real["Four long real tables"] = _error_and_cover(on_real.long_draws(folder, seed))
    rows = [
        [
            f"{label}: RMSE; cover",
            *("{:.1f}; {:.0%}".format(*found[m]) if m in found else "not run" for m in _METHODS),
        ]
        for label, found in real.items()
    ]
    simulated = {"The paper's simulation": "`paper`", "Simulated nonlinear confounding": "`curved`"}
    draws = simulations.draws_of({key: simulations.ACCURACY[key] for key in simulated.values()}, folder, seed)
    for label, key in simulated.items():
        lasso, lightgbm, _ = peers.ACCURACY[key]
        errors = rms(draws[key]["error"]), rms(draws[key]["oracle"]), lightgbm[0], lasso[0]
        rows.append([f"{label}: RMSE", *(f"{error:.3f}" for error in errors)])
    return pd.DataFrame(rows, columns=["", *_METHODS])


def error_and_cover(folder: Path, seed: int) -> Figure:
    long = on_real.long_draws(folder, seed)
    groups = {"Short tables\n1,257 to 4,000 rows": _short(folder, seed)} | {
        f"{name}\n{rows:,}": _error_and_cover(long[long["table"] == name])
        for name, rows in {
            "reviews": 20_000,
            "diamonds": 40_000,
            "clothes": 60_000,
            "flights": 100_000,
        }.items()
    }
    figure = Figure(figsize=(8, 5.2), layout="constrained")
    panels = figure.subplots(2, sharex=True)
    for k, (method, colour) in enumerate(zip(_METHODS, ("C0", "0.6", "C1", "C2"), strict=True)):
        values = np.array([found.get(method, (np.nan, np.nan)) for found in groups.values()]) * [1, 100]
        for axes, heights, form in zip(panels, values.T, ("{:.1f}", "{:.0f}"), strict=True):
            bars = axes.bar(
                np.arange(len(groups)) + 0.2 * (k - 1.5), heights, 0.19, color=colour, label=method
            )
            axes.bar_label(bars, ["" if np.isnan(h) else form.format(h) for h in heights], fontsize=8)
            axes.margins(y=0.12)
    panels[0].set_ylabel("RMSE, in the oracle's\nstandard errors")
    panels[1].set_ylabel("95% intervals that cover, %")
    panels[1].set_xticks(range(len(groups)), list(groups))
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
    return figure


def rmse_by_p(seed: int) -> Figure:
    draws = simulations.by_columns(seed)
    figure = Figure(figsize=(8, 4.5), layout="constrained")
    axes = figure.subplots()
    for label, column, style in (("FIDDLE", "error", "o-"), ("Oracle AIPW", "oracle", "--")):
        axes.plot(list(draws), [rms(part[column]) for part in draws.values()], style, label=label)
    for method, errors in peers.AGAINST_P.items():
        axes.plot([100, 1000], errors, "s:", label=method)
    axes.set(
        xscale="log",
        yscale="log",
        xlabel="Covariates p",
        ylabel="RMSE",
        title="The paper's simulation, n = 5000",
    )
    figure.legend(loc="outside right center", frameon=False)
    return figure
