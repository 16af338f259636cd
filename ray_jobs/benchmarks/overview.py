"""The README's table and the manual's pictures. The first two need only tables that come from packages."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ray_jobs.benchmarks import cases, fits, outcome_tables, routes, simulations, speed, survival
from ray_jobs.benchmarks.cases import Case
from ray_jobs.benchmarks.pages import percent, rms, rms_with_error

_METHODS = (fits.DEFAULT, "Oracle", fits.LIGHTGBM, fits.LASSO)
_SHORT_FROM_PACKAGES = ("returns", "survey", "genotypes")
_SIMULATED_DRAWS = 10  # a peer takes about a minute on each
_FURTHER_SEEDS = (11, 12, 13)  # which development never used

_PAPERS_METHODS = {
    "FIDDLE.paper()": (0.077, 0.031),
    "Vanilla-NN": (0.070, 0.319),
    "GANITE": (0.286, 0.347),
    "DR": (1.055, 1.041),
    "DML": (0.836, 0.890),
    "CF": (1.077, 1.097),
    "Factor-CF": (1.035, 1.089),
}
"""RMSE at p = 100 and 1000 in three draws, from `python -m ray_jobs.study reproduction`."""


def headline_cases(seed: int) -> dict[str, list[Case]]:
    outcomes = [name for name in outcome_tables.TABLES if name != "wealth"]  # which no package has
    return {
        "Raw columns": cases.raw(seed),
        "Real outcomes": cases.placebos(seed, outcomes),
        "Short real tables": cases.short(seed, _SHORT_FROM_PACKAGES),
        "Long real tables": cases.long(seed),
        "The paper's simulation": cases.scenario(seed, "paper", 5000, 1000, _SIMULATED_DRAWS),
        "Nonlinear simulation": cases.scenario(seed, "curved", 5000, 1000, _SIMULATED_DRAWS),
    }


def _compared(folder: Path, seed: int) -> dict[str, dict[str, pd.DataFrame]]:
    """Each row's fits, by method. A peer may have seen only some of the draws."""
    rows = {}
    for label, chosen in headline_cases(seed).items():
        own = fits.own_fits(chosen, folder)
        peers = {peer: fits.peer_fits(peer, own) for peer in (fits.LIGHTGBM, fits.LASSO)}
        seen = {peer: found for peer, found in peers.items() if len(found)}
        rows[label] = {fits.DEFAULT: own, "Oracle": fits.oracle_fits(own)} | seen
    return rows


def _cell(found: pd.DataFrame, n_draws: int) -> str:
    fewer = "" if len(found) == n_draws else f", in {len(found)} draws"
    return f"{rms_with_error(found['error'], 1)}; {percent(found['covers'])}{fewer}"


def headline(folder: Path, seed: int) -> pd.DataFrame:
    return pd.DataFrame(
        {"RMSE; covers": label, "Draws": len(row[fits.DEFAULT])}
        | {
            method: _cell(row[method], len(row[fits.DEFAULT])) if method in row else "not run"
            for method in _METHODS
        }
        for label, row in _compared(folder, seed).items()
    )


def further_seeds(folder: Path) -> pd.DataFrame:
    """The README's rows in more draws than the peers could fit, which pins down their coverage."""
    by_seed = [headline_cases(seed) for seed in _FURTHER_SEEDS]
    rows = []
    for label in by_seed[0]:
        chosen = [case for of_seed in by_seed for case in of_seed[label]]
        rows.append(fits.summary(label, fits.own_fits(chosen, folder)))
    return pd.DataFrame(rows)


def beyond_the_default(folder: Path, seed: int) -> pd.DataFrame:
    """The README's second table, whose rows each have a peer of their own."""
    fastnn, lightgbm = (routes.fits_by(route, folder, seed) for route in routes.INSIDE_ECONML)
    censored, _, _ = survival.censored_fits(survival.short_cases(seed), folder)
    grf = survival.grf_fits(censored)
    million = [
        "{:,.0f} seconds; {:,.0f} MB".format(*speed.narrow_figures(method, 1_000_000)[:2])
        for method in ("fiddle", "doubleml_lightgbm_untuned")
    ]
    rows = [
        ("FAST-NN in `LinearDRLearner(cv=1)`", len(fastnn), "LightGBM, with two folds", fastnn, lightgbm),
        ("A censored time", len(grf), "grf's survival forest", fits.same_draws(censored, grf), grf),
    ]
    lines = [(label, n, _cell(own, n), peer, _cell(other, n)) for label, n, peer, own, other in rows]
    lines.append(("A million rows: time; memory", 1, million[0], "DoubleML, untuned LightGBM", million[1]))
    return pd.DataFrame(lines, columns=["RMSE; covers", "Draws", "Ours", "Peer", "The peer's"])


def error_and_cover(folder: Path, seed: int) -> Figure:
    rows = _compared(folder, seed)
    figure = Figure(figsize=(9, 5.2), layout="constrained")
    errors, covers = figure.subplots(2, sharex=True)
    for k, (method, colour) in enumerate(zip(_METHODS, ("C0", "0.6", "C1", "C2"), strict=True)):
        ran = [row[method] for row in rows.values() if method in row]
        places = np.flatnonzero([method in row for row in rows.values()]) + 0.2 * (k - 1.5)
        bars = errors.bar(places, [rms(found["error"]) for found in ran], 0.19, color=colour, label=method)
        errors.bar_label(bars, fmt="%.1f", fontsize=8)
        bars = covers.bar(places, [100 * found["covers"].mean() for found in ran], 0.19, color=colour)
        covers.bar_label(bars, fmt="%.0f", fontsize=8)
    errors.set_ylabel("RMSE, in the oracle's\nstandard errors")
    errors.margins(y=0.12)
    covers.set_ylabel("95% intervals that cover, %")
    covers.margins(y=0.12)
    covers.set_xticks(range(len(rows)), ["\n".join(label.rsplit(" ", 1)) for label in rows])
    figure.legend(*errors.get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
    return figure


def rmse_by_p(seed: int) -> Figure:
    own = simulations.by_columns(seed)
    figure = Figure(figsize=(8, 4.5), layout="constrained")
    axes = figure.subplots()
    axes.plot(list(own), [rms(found["miss"]) for found in own.values()], "o-", label="FIDDLE")
    oracle = [rms(fits.oracle_fits(found)["miss"]) for found in own.values()]
    axes.plot(list(own), oracle, "--", label="Oracle AIPW")
    for method, errors in _PAPERS_METHODS.items():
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
