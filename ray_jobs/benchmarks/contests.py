"""Simulations that others designed: the ACIC 2016 contest, poor overlap, and each row's effect."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fiddle_econml import FIDDLE
from ray_jobs.benchmarks import cases, fits
from ray_jobs.benchmarks.fits import DEFAULT, LIGHTGBM
from ray_jobs.benchmarks.pages import percent, rms, rms_with_error, with_error
from ray_jobs.benchmarks.tasks import run

_SEED = 12_000
_IHDP_DRAWS = 10
_TARGETS = ("ate", "att", "overlap", "trimmed")
_LEADERS = 5  # entrants that are listed by name


def _entry(folder: Path, k: int) -> tuple[float, float, float]:
    file = np.load(folder / "acic2016_contest.npz")
    effect = FIDDLE().fit(file["y"][k], file["z"][k], W=pd.DataFrame(file["X"])).average_effect("att")
    return effect.value, *effect.conf_int


def contest(folder: Path) -> pd.DataFrame:
    """The sample ATT in one replication of each setting, in standard deviations of the outcome."""
    file = np.load(folder / "acic2016_contest.npz")
    used = np.flatnonzero(file["verified"])
    entries = {
        f"`{name}`": np.stack([file[part][used, j] for part in ("estimate", "lower", "upper")])
        for j, name in enumerate(file["entrants"])
    }
    entries[DEFAULT] = np.transpose(run([(_entry, folder, int(k)) for k in used]))
    rows = []
    for method, entry in entries.items():
        error, low, high = ((entry - file["satt"][used]) / file["sd_y"][used])[:, np.isfinite(entry[0])]
        covers = percent((low <= 0) & (high >= 0))
        rows.append(
            (rms(error), method, len(error), rms_with_error(error, 4), covers, np.nanmean(high - low))
        )
    ranked = [row[1:] for row in sorted(rows)]
    table = pd.DataFrame(ranked, columns=["Method", "Data sets", "RMSE", "Covers", "Length"])
    table.insert(0, "Rank", np.arange(1, len(table) + 1))
    place = table["Method"].str.startswith("`").cumsum()
    shown = (place <= _LEADERS) | table["Method"].isin([DEFAULT, "`bart`", "`linear_model`"])
    return table[shown]


def _targets(case: cases.Case, folder: Path) -> dict[str, Any]:
    draw = cases.make(case, folder)
    assert draw.study is not None
    fit = FIDDLE().fit(draw.Y, draw.T, W=draw.X)
    size, noise, _ = np.load(folder / "acic2017.npz")["params"][case.variant]
    record = fits.identify(case) | fits.describe(draw)
    record["design"] = f"{'Large' if size else 'Small'}; {'high' if noise else 'low'}"
    record["warns"] = any("Poor overlap" in text for text in fit.diagnostics().warnings)
    e = draw.study.propensity
    tilts = dict(zip(_TARGETS, (None, e, e * (1 - e), (e >= 0.1) & (e <= 0.9)), strict=True))
    for target, tilt in tilts.items():
        found = fit.average_effect(target)
        truth = np.average(draw.study.mu1 - draw.study.mu0, weights=tilt)
        record[f"{target} error"] = found.value - truth
        record[f"{target} covers"] = found.conf_int[0] <= truth <= found.conf_int[1]
    return record


def overlap(folder: Path) -> pd.DataFrame:
    """ACIC 2017 with strong selection. Each truth uses the true propensity."""

    def cell(errors: pd.Series, covers: pd.Series) -> str:
        return f"{rms_with_error(errors)}; {covers.sum()} of {len(covers)}"

    draws = pd.DataFrame(run([(_targets, case, folder) for case in cases.poor_overlap()]))
    rows = []
    for design, own in draws.groupby("design", sort=False):
        peer = fits.peer_fits(LIGHTGBM, own)
        row = {"Effect; noise": design}
        row |= {f"`{target}`": cell(own[f"{target} error"], own[f"{target} covers"]) for target in _TARGETS}
        row[f"`ate` by {LIGHTGBM}"] = (
            cell(peer["miss"], peer["covers"]) if len(peer) == len(own) else "not run"
        )
        row["Warns"] = f"{own['warns'].sum()} of {len(own)}"
        rows.append(row)
    return pd.DataFrame(rows)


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
    return pd.DataFrame(run(tasks)).groupby("Data").agg(with_error).reset_index()
