"""Poor overlap and each row's effect, on simulations that others designed."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fiddle_econml import FIDDLE
from ray_jobs.benchmarks.tasks import run

_STRONG_SELECTION, _REPLICATIONS = (1, 3, 5, 7), 10
_SEED, _IHDP_DRAWS = 12_000, 20


def _targets(folder: Path, setting: int, replication: int) -> list[dict[str, Any]]:
    file = np.load(folder / "acic2017.npz")
    fit = FIDDLE().fit(file["y"][setting, replication], file["t"][setting, replication], W=file["X"])
    e, effect, rows = file["e"][setting], file["mu1"][setting] - file["mu0"][setting], []
    tilts = {"ate": None, "att": e, "overlap": e * (1 - e), "trimmed": (e >= 0.1) & (e <= 0.9)}
    size, noise, _ = file["params"][setting]
    for target, tilt in tilts.items():
        found, truth = fit.average_effect(target), np.average(effect, weights=tilt)
        rows.append(
            {
                "setting": f"{'large' if size else 'small'} effect, {'high' if noise else 'low'} noise",
                "target": target,
                "squared error": (found.value - truth) ** 2,
                "covers": found.conf_int[0] <= truth <= found.conf_int[1],
                "warns": any("Poor overlap" in text for text in fit.diagnostics().warnings),
            }
        )
    return rows


def overlap(folder: Path) -> pd.DataFrame:
    """ACIC 2017 with strong selection. Each truth uses the true propensity."""
    tasks = [(_targets, folder.resolve(), s, k) for s in _STRONG_SELECTION for k in range(_REPLICATIONS)]
    means = pd.DataFrame([row for rows in run(tasks) for row in rows]).groupby(["setting", "target"]).mean()
    return means.assign(rmse=np.sqrt(means.pop("squared error"))).reset_index()


def _acic(folder: Path, k: int) -> tuple[Any, ...]:
    rows = pd.read_csv(folder / "acic2016" / f"zymu_{k + 1}.csv")
    X, effect = pd.read_csv(folder / "acic2016" / "x.csv"), rows["mu1"] - rows["mu0"]
    return np.where(rows["z"], rows["y1"], rows["y0"]), rows["z"].to_numpy(), X, effect.to_numpy()


def _ihdp(folder: Path, k: int) -> tuple[Any, ...]:
    """Hill's surface B, drawn anew, since the file holds no effect for each row."""
    file, rng = np.load(folder / "ihdp_100.npz"), np.random.default_rng([_SEED, k])
    X, T = file["X"].astype(float), file["t"][0].astype(int)
    slopes = rng.choice([0, 0.1, 0.2, 0.3, 0.4], X.shape[1], p=[0.6, 0.1, 0.1, 0.1, 0.1])
    mu0 = np.exp((X + 0.5) @ slopes)
    effect = X @ slopes - mu0
    effect += 4 - effect[T == 1].mean()
    return mu0 + T * effect + rng.normal(size=len(T)), T, X, effect


def _errors(name: str, folder: Path, k: int) -> dict[str, Any]:
    Y, T, X, effect = {"ACIC 2016": _acic, "IHDP": _ihdp}[name](folder, k)
    seen = np.random.default_rng([_SEED, k]).random(len(Y)) < 0.8
    default, flexible = FIDDLE().fit(Y, T, X), FIDDLE(model_final="flexible").fit(Y, T, X)
    part = FIDDLE(model_final="flexible").fit(Y[seen], T[seen], X[seen])
    errors = {
        "default": default.effect(X) - effect,
        "outcome model": np.diff(default.outcomes_)[:, 0] - effect,
        "flexible": flexible.effect(X) - effect,
        "flexible, new rows": part.effect(X[~seen]) - effect[~seen],
    }
    return {"data": name} | {method: np.sqrt(np.mean(np.square(error))) for method, error in errors.items()}


def row_effects(folder: Path) -> pd.DataFrame:
    """The mean over data sets of the RMS error of each row's effect, with all covariates as X."""
    counts = {"ACIC 2016": 5, "IHDP": _IHDP_DRAWS}
    tasks = [(_errors, name, folder.resolve(), k) for name, count in counts.items() for k in range(count)]
    return pd.DataFrame(run(tasks)).groupby("data").mean().reset_index()
