"""Placebo treatments on tables with real outcomes, where the effect is exactly zero."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fiddle_econml import datasets
from ray_jobs.benchmarks.on_real import DEFAULT, LIGHTGBM, scored
from ray_jobs.benchmarks.outcome_tables import DEVELOPED_ON, HELD_BACK
from ray_jobs.benchmarks.pages import percent, rms
from ray_jobs.benchmarks.tasks import run

_TABLES = DEVELOPED_ON | HELD_BACK
_ROWS = (1000, 6000)  # or all that a table has beside its teacher's third
_DRAWS = 16
_FIRST = 100  # times the run's seed; lower seeds were used in development


def placebo(name: str, n_rows: int, folder: Path, seed: int) -> datasets.Study:
    """The teacher reads a third of the whole table, and the study is a sample of the rest."""
    X, y = _TABLES[name](folder)
    study = datasets.simulate_on(X, random_state=seed, outcome=y)
    rows = np.random.default_rng([seed, 6]).permutation(len(study.Y))[:n_rows]
    by_row = {key: getattr(study, key)[rows] for key in ("Y", "T", "propensity", "mu0", "mu1")}
    return replace(study, X=pd.DataFrame(study.X).iloc[rows].reset_index(drop=True), **by_row)


def one_draw(name: str, n_rows: int, folder: Path, seed: int) -> dict[str, Any]:
    study = placebo(name, n_rows, folder, seed)
    as_numbers = replace(study, X=pd.get_dummies(study.X).to_numpy(dtype=float))
    peer = scored(LIGHTGBM, as_numbers, seed)
    record = {"table": name, "rows": len(study.Y), "peer": peer["error"], "peer covers": peer["covers"]}
    return scored(DEFAULT, study, seed) | record


def summarise(draws: pd.DataFrame) -> pd.DataFrame:
    """Errors and widths are in the oracle's standard errors."""

    def row(label: str, part: pd.DataFrame) -> dict[str, Any]:
        return {
            "Outcome, rows": label,
            "Draws": len(part),
            "Mean error": f"{part['error'].mean():.2f} ({part['error'].sem():.2f})",
            "RMSE": f"{rms(part['error']):.2f}",
            "Covers": percent(part["covers"]),
            "Width": f"{part['width'].mean():.2f}",
            "The oracle covers": percent(part["oracle"].abs() < 1.959964),
            "LightGBM: mean error": f"{part['peer'].mean():.2f}",
            "Its RMSE": f"{rms(part['peer']):.2f}",
            "It covers": percent(part["peer covers"]),
        }

    cells = draws.groupby(["table", "rows"], sort=False)
    rows = [row(f"{name}, {n_rows:,}", part) for (name, n_rows), part in cells]
    rows.append(row("Developed on", draws[draws["table"].isin(DEVELOPED_ON)]))
    rows.append(row("Held back", draws[draws["table"].isin(HELD_BACK)]))
    return pd.DataFrame(rows)


def _draws(folder: Path, seed: int) -> pd.DataFrame:
    seeds = range(_FIRST * seed, _FIRST * seed + _DRAWS)
    tasks = [(one_draw, name, n_rows, folder, k) for name in _TABLES for n_rows in _ROWS for k in seeds]
    return pd.DataFrame(run(tasks))


def real_outcomes(folder: Path, seed: int) -> pd.DataFrame:
    return summarise(_draws(folder, seed))


def warnings(folder: Path, seed: int) -> pd.DataFrame:
    draws = _draws(folder, seed)
    warns = draws["warns"]
    found = {
        "Far misses that warn": f"{warns[draws['far']].sum()} of {draws['far'].sum()}",
        "Covering fits that warn of bias": percent(warns[draws["covers"]]),
    }
    return pd.DataFrame([found])
