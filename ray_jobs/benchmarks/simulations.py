"""The default beside the oracle on simulations, on fixed benchmark files, and in the paper's studies."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import pandas as pd

from ray_jobs.benchmarks import peers
from ray_jobs.benchmarks.pages import percent, rms_with_error
from ray_jobs.benchmarks.tasks import run
from ray_jobs.studies.cells import Cell
from ray_jobs.studies.presets import DIMENSIONS, STRESS
from ray_jobs.studies.sweep import run_cell

Block = tuple[str, int, int, int]
"""A scenario, its rows and columns, and the number of draws."""

ACCURACY: dict[str, Block] = {
    "`paper`": ("paper", 5000, 1000, 40),
    "`paper`, p = 10,000": ("paper", 5000, 10000, 8),
    "`paper`, n = 1000": ("paper", 1000, 1000, 30),
    "`curved`": ("curved", 5000, 1000, 20),
    "`no_factor`": ("no_factor", 5000, 1000, 20),
    "`dense`": ("dense", 5000, 1000, 20),
    "`dense`, n = 300, p = 5000": ("dense", 300, 5000, 20),
    "CIFAR-10": ("images", 5000, 3072, 6),
    "IHDP": ("ihdp", 747, 25, 100),
    "ACIC 2016, ATT": ("acic", 4802, 58, 5),
    "ACIC 2019, model 4": ("acic2019_4", 2000, 178, 30),
}
_PUBLISHED = dict(zip(DIMENSIONS, (0.447, 0.130, 0.080, 0.036, 0.030, 0.027, 0.026), strict=True))
_PUBLISHED_ORACLE = dict(zip(DIMENSIONS, (0.025, 0.028, 0.029, 0.027, 0.026, 0.024, 0.025), strict=True))
_PUBLISHED_BY_ROWS = {1000: (0.509, 0.388, 0.356), 2000: (0.153, 0.156, 0.065), 10000: (0.068, 0.020, 0.021)}


def draws_of(blocks: dict[Any, Block], folder: Path | None, seed: int) -> dict[Any, pd.DataFrame]:
    cells = [(key, Cell(*block[:3], k, "fiddle")) for key, block in blocks.items() for k in range(block[3])]
    table = pd.DataFrame(run([(run_cell, cell, seed, folder or Path()) for _, cell in cells]))
    error = table["estimate"] - table["truth"]
    oracle = table["oracle"].astype(float)
    table = table.assign(
        error=error,
        distance=table["estimate"] - oracle,
        oracle=oracle - table["truth"],
        covers=error.abs() <= 1.959964 * table["stderr"],
    )
    return {key: table[[own == key for own, _ in cells]] for key in blocks}


def _measures(draws: pd.DataFrame) -> dict[str, Any]:
    oracle = rms_with_error(draws["oracle"]) if draws["oracle"].notna().all() else ""
    return {
        "Draws": len(draws),
        "FIDDLE": rms_with_error(draws["error"]),
        "Oracle": oracle,
        "Covers": percent(draws["covers"]),
    }


def accuracy(folder: Path, seed: int) -> pd.DataFrame:
    return pd.DataFrame(
        {"RMSE": label}
        | _measures(draws)
        | dict.fromkeys(peers.ACCURACY_METHODS, "not run")
        | dict(zip(peers.ACCURACY_METHODS, map(peers.text, peers.ACCURACY.get(label, ())), strict=False))
        for label, draws in draws_of(ACCURACY, folder, seed).items()
    )


def stress(seed: int) -> pd.DataFrame:
    blocks: dict[str, Block] = {f"`{name}`": (name, 5000, 1000, 6) for name in STRESS}
    blocks |= {f"`{name}`, n = 300, p = 5000": (name, 300, 5000, 20) for name in ("paper", "dense")}
    return pd.DataFrame(
        {"RMSE": label} | _measures(draws) | {"Warns": f"{draws['warnings'].map(bool).mean():.0%}"}
        for label, draws in draws_of(blocks, None, seed).items()
    )


def by_columns(seed: int) -> dict[int, pd.DataFrame]:
    return draws_of({p: ("paper", 5000, p, 40 if p <= 1000 else 8) for p in DIMENSIONS}, None, seed)


def dimension(seed: int) -> pd.DataFrame:
    return pd.DataFrame(
        {"p": p}
        | _measures(draws)
        | {
            "Warns of bias": f"{draws['warnings'].map(str).str.contains('latent factors').mean():.0%}",
            "The paper's FIDDLE": f"{_PUBLISHED[p]:.3f}",
            "The paper's oracle": f"{_PUBLISHED_ORACLE[p]:.3f}",
        }
        for p, draws in by_columns(seed).items()
    )


def sample_size(seed: int) -> pd.DataFrame:
    columns = (100, 1000, 5000)
    draws = draws_of({(n, p): ("paper", n, p, 6) for n in _PUBLISHED_BY_ROWS for p in columns}, None, seed)
    return pd.DataFrame(
        {"n": n}
        | {
            f"p = {p}: ours; the paper's": f"{rms_with_error(draws[n, p]['error'])}; {value:.3f}"
            for p, value in zip(columns, published, strict=True)
        }
        for n, published in _PUBLISHED_BY_ROWS.items()
    )
