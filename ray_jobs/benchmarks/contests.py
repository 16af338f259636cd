"""Simulations that others designed: the ACIC 2016 contest, poor overlap, and each row's effect."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fiddle_econml import FIDDLE
from ray_jobs.benchmarks.on_real import DEFAULT, LIGHTGBM, NO_NETWORK, estimator
from ray_jobs.benchmarks.pages import rms
from ray_jobs.benchmarks.tasks import run
from ray_jobs.studies.cells import Draw
from ray_jobs.studies.methods import doubleml_lightgbm

_STRONG_SELECTION = (1, 3, 5, 7)
_REPLICATIONS = 10
_SEED = 12_000
_IHDP_DRAWS = 10
_LEADERS = 5  # entrants that are listed by name


def _entry(method: str, folder: Path, k: int) -> tuple[float, float, float]:
    file = np.load(folder / "acic2016_contest.npz")
    effect = (
        estimator(method).fit(file["y"][k], file["z"][k], W=pd.DataFrame(file["X"])).average_effect("att")
    )
    return effect.value, *effect.conf_int


def contest(folder: Path) -> pd.DataFrame:
    """The sample ATT in one replication of each setting, in standard deviations of the outcome."""
    file = np.load(folder / "acic2016_contest.npz")
    used = np.flatnonzero(file["verified"])
    entries = {
        f"`{name}`": np.stack([file[part][used, j] for part in ("estimate", "lower", "upper")])
        for j, name in enumerate(file["entrants"])
    }
    entries |= {
        m: np.transpose(run([(_entry, m, folder, int(k)) for k in used])) for m in (DEFAULT, NO_NETWORK)
    }
    rows = []
    for method, entry in entries.items():
        error, low, high = ((entry - file["satt"][used]) / file["sd_y"][used])[:, np.isfinite(entry[0])]
        covers = np.mean((low <= 0) & (high >= 0))
        length = np.nanmean(high - low)
        rows.append((method, len(error), rms(error), f"{covers:.0%}", length))
    table = pd.DataFrame(rows, columns=["Method", "Data sets", "RMSE", "Covers", "Length"]).sort_values(
        "RMSE"
    )
    table.insert(0, "Rank", np.arange(1, len(table) + 1))
    place = table["Method"].str.startswith("`").cumsum()
    shown = (place <= _LEADERS) | table["Method"].isin([DEFAULT, NO_NETWORK, "`bart`", "`linear_model`"])
    return table[shown]


def _targets(folder: Path, setting: int, replication: int) -> list[dict[str, Any]]:
    file = np.load(folder / "acic2017.npz")
    fit = FIDDLE().fit(file["y"][setting, replication], file["t"][setting, replication], W=file["X"])
    e = file["e"][setting]
    effect = file["mu1"][setting] - file["mu0"][setting]
    rows = []
    tilts = {"ate": None, "att": e, "overlap": e * (1 - e), "trimmed": (e >= 0.1) & (e <= 0.9)}
    size, noise, _ = file["params"][setting]
    for target, tilt in tilts.items():
        found = fit.average_effect(target)
        truth = np.average(effect, weights=tilt)
        rows.append(
            {
                "Effect; noise": f"{'Large' if size else 'Small'}; {'high' if noise else 'low'}",
                "target": f"`{target}`",
                "error": found.value - truth,
                "covers": found.conf_int[0] <= truth <= found.conf_int[1],
                "warns": any("Poor overlap" in text for text in fit.diagnostics().warnings),
            }
        )
    draw = Draw(file["y"][setting, replication], file["t"][setting, replication], file["X"], effect.mean())
    value, stderr = doubleml_lightgbm(draw, replication)
    error = value - draw.truth
    rows.append(
        rows[0]
        | {"target": f"`ate` by {LIGHTGBM}", "error": error, "covers": abs(error) < 1.959964 * (stderr or 0)}
    )
    return rows


def overlap(folder: Path) -> pd.DataFrame:
    """ACIC 2017 with strong selection. Each truth uses the true propensity."""
    tasks = [(_targets, folder.resolve(), s, k) for s in _STRONG_SELECTION for k in range(_REPLICATIONS)]
    cells = pd.DataFrame([row for rows in run(tasks) for row in rows]).groupby(
        ["Effect; noise", "target"], sort=False
    )
    texts = cells.apply(lambda cell: f"{rms(cell['error']):.3f}, {cell['covers'].mean():.0%}")
    warns = cells["warns"].mean().groupby(level=0).mean().map("{:.0%}".format)
    return texts.unstack(sort=False).assign(Warns=warns).reset_index()


def _acic(folder: Path, k: int) -> tuple[Any, ...]:
    rows = pd.read_csv(folder / "acic2016" / f"zymu_{k + 1}.csv")
    X = pd.read_csv(folder / "acic2016" / "x.csv")
    effect = rows["mu1"] - rows["mu0"]
    return np.where(rows["z"], rows["y1"], rows["y0"]), rows["z"].to_numpy(), X, effect.to_numpy()


def _ihdp(folder: Path, k: int) -> tuple[Any, ...]:
    """Hill's surface B, drawn anew, since the file holds no effect for each row."""
    file = np.load(folder / "ihdp_100.npz")
    rng = np.random.default_rng([_SEED, k])
    X = file["X"].astype(float)
    T = file["t"][0].astype(int)
    slopes = rng.choice([0, 0.1, 0.2, 0.3, 0.4], X.shape[1], p=[0.6, 0.1, 0.1, 0.1, 0.1])
    mu0 = np.exp((X + 0.5) @ slopes)
    effect = X @ slopes - mu0
    effect += 4 - effect[T == 1].mean()
    return mu0 + T * effect + rng.normal(size=len(T)), T, X, effect


def _errors(name: str, folder: Path, k: int) -> dict[str, Any]:
    Y, T, X, effect = {"ACIC 2016": _acic, "IHDP": _ihdp}[name](folder, k)
    seen = np.random.default_rng([_SEED, k]).random(len(Y)) < 0.8
    default = FIDDLE().fit(Y, T, X)
    flexible = FIDDLE(model_final="flexible").fit(Y, T, X)
    part = FIDDLE(model_final="flexible").fit(Y[seen], T[seen], X[seen])
    errors = {
        '`"auto"`': default.effect(X) - effect,
        "One outcome model": np.diff(default.outcomes_)[:, 0] - effect,
        '`"flexible"`': flexible.effect(X) - effect,
        "The same, on new rows": part.effect(X[~seen]) - effect[~seen],
    }
    return {"Data": name} | {method: np.sqrt(np.mean(np.square(error))) for method, error in errors.items()}


def row_effects(folder: Path) -> pd.DataFrame:
    """The mean over data sets of the RMS error of each row's effect, with all covariates as X."""
    counts = {"ACIC 2016": 5, "IHDP": _IHDP_DRAWS}
    tasks = [(_errors, name, folder.resolve(), k) for name, count in counts.items() for k in range(count)]
    return pd.DataFrame(run(tasks)).groupby("Data").mean().reset_index()
