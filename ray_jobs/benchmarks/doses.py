"""Coverage of a dose-response curve, of two doses and of an instrument, on real covariates."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from fiddle_econml import FIDDLE, datasets
from ray_jobs.benchmarks import long_tables
from ray_jobs.benchmarks.tasks import run
from ray_jobs.studies.cells import MATRICES, matrix

_SEED = 31_000
_DRAWS = {"speech": 16, "returns": 16, "diamonds": 4}

Findings = dict[str, bool]


def _covers(effect: Any, truth: float) -> bool:
    return bool(effect.conf_int[0] <= truth <= effect.conf_int[1])


def curve(W: Any, c: Any, rng: np.random.Generator) -> Findings:
    T = 0.7 * c + rng.normal(size=len(c))
    doses = np.linspace(-1.5, 1.5, 7)
    Y = c + np.tanh(T / 2) + rng.normal(size=len(c))
    fit = FIDDLE(discrete_treatment=False, treatment_featurizer="spline").fit(Y, T, W=W)
    found = fit.dose_response(doses)
    truth = np.tanh(doses / 2) - np.tanh(doses[0] / 2)
    return {
        "A curve, between two doses": _covers(fit.average_effect(T0=0, T1=1), np.tanh(0.5)),
        "Its band, at all of six doses": bool(
            ((found["band_lower"] <= truth) & (truth <= found["band_upper"])).iloc[1:].all()
        ),
    }


def two_doses(W: Any, c: Any, rng: np.random.Generator) -> Findings:
    T = np.outer(c, [0.7, -0.4]) + rng.normal(size=(len(c), 2)) @ [[1, 0.5], [0, 1]]
    fit = FIDDLE(discrete_treatment=False).fit(c + T @ [1, -0.5] + rng.normal(size=len(c)), T, W=W)
    return {"The first of two doses": _covers(fit.average_effect(T0=[0, 0], T1=[1, 0]), 1)}


def instrument(W: Any, c: Any, rng: np.random.Generator) -> Findings:
    """An unmeasured u moves both uptake and the outcome. The effect is 1 for everyone."""
    Z = rng.random(len(c)) < 0.1 + 0.8 * expit(1.2 * c)
    u = rng.normal(size=len(c))
    T = 1.8 * Z + 0.3 * c + u > 0.9
    Y = T + c + 0.6 * u + 0.8 * rng.normal(size=len(c))
    return {"An instrument": _covers(FIDDLE().fit(Y, T, W=W, Z=Z).average_effect(), 1)}


def _once(design: Callable[..., Findings], name: str, folder: Path, k: int) -> list[tuple[str, str, bool]]:
    if name in MATRICES:
        study = datasets.simulate_on(matrix(name, folder), datasets.CONFOUNDINGS[k % 4], _SEED + k)
        W = study.X
        c = (study.mu1 - study.mu0 - 1) / 0.3
    else:
        table = long_tables.long_table(name, folder)
        W = table.X
        c = long_tables.taught_confounder(table, long_tables.TEACHERS[k % 2], _SEED + k)
    return [
        (label, name, covers) for label, covers in design(W, c, np.random.default_rng([_SEED, k])).items()
    ]


def doses(folder: Path) -> pd.DataFrame:
    designs = curve, two_doses, instrument
    tasks = [
        (_once, d, name, folder, k) for name, draws in _DRAWS.items() for d in designs for k in range(draws)
    ]
    table = pd.DataFrame([row for rows in run(tasks) for row in rows], columns=["Covers", "table", "value"])
    cells = table.groupby(["Covers", "table"], sort=False)["value"]
    return cells.agg(lambda v: f"{v.sum()} of {len(v)}").unstack(sort=False).reset_index()
