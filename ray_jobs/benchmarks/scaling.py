"""What Ray buys: a sweep's speed-up, and training from Parquet with a driver that stays small."""

from __future__ import annotations

import tempfile
import time
from pathlib import Path
from typing import Any

import pandas as pd

from fiddle_econml import FIDDLE, datasets
from fiddle_econml.distributed import session, train
from ray_jobs.benchmarks.long_tables import long_study
from ray_jobs.benchmarks.memory import in_new_process, peak_megabytes
from ray_jobs.benchmarks.tasks import alone
from ray_jobs.studies.presets import grid
from ray_jobs.studies.store import Store
from ray_jobs.studies.sweep import sweep

_SIZES = (20_000, 200_000)
_COLUMNS = 300


def _sweep_seconds(cpus: int) -> float:
    """Twenty default fits, after a few small ones have started the workers."""
    warm_up = grid(["paper"], [300], [50], ["fiddle"], 6)
    cells = grid(["paper"], [5000], [1000], ["fiddle"], 20)
    with tempfile.TemporaryDirectory() as folder, session("local", num_cpus=cpus):
        store = Store.open(Path(folder), warm_up + cells, 0, None)
        sweep(store, warm_up, None)
        started = time.perf_counter()
        sweep(store, cells, None)
        return time.perf_counter() - started


def sweep_speed() -> pd.DataFrame:
    one = alone(_sweep_seconds, 1)
    two = alone(_sweep_seconds, 2)
    return pd.DataFrame([(one, two, one / two)], columns=["Seconds on one CPU", "On two", "Speed-up"])


def _train_from(folder: Path) -> tuple[float, float, dict[str, Any]]:
    fitted = train(FIDDLE(), "y", "t", data=folder, num_workers=2)
    return fitted.ate(), peak_megabytes(), fitted.train_run_["workers"][0]


def _two_workers(label: str, n: int | None, data: Path) -> dict[str, Any]:
    if n:
        study = datasets.make_scenario(n=n, p=_COLUMNS, random_state=5000)
    else:
        study = long_study("flights", "trees", data, 5000)
    local = FIDDLE().fit(study.Y, study.T, W=study.X).average_effect()
    with tempfile.TemporaryDirectory() as folder:
        table = pd.DataFrame(study.X).add_prefix("x").assign(y=study.Y, t=study.T)
        table.to_parquet(Path(folder) / "table.parquet", index=False, row_group_size=_SIZES[0] // 2)
        value, peak, worker = in_new_process(_train_from, Path(folder))
    return {
        "Data": label,
        "Worker's growth": worker["peak_bytes"] / 1e6,
        "Driver's peak": peak,
        "Sent": worker["bytes_sent"] / 1e6,
        "Collectives": worker["collectives"],
        "Gradient steps": worker["gradient_steps"],
        "Seconds": worker["seconds"],
        "Two workers": f"{value:.3f}",
        "Local fit": f"{local.value:.3f} ({local.stderr:.3f})",
    }


def parquet(folder: Path | None = None) -> pd.DataFrame:
    """Two workers at two sizes ten times apart, and on a long real table; each beside a local fit."""
    sizes = {f"`paper`, {n:,} by {_COLUMNS}": n for n in _SIZES} | {"flights, trees": None}
    return pd.DataFrame([alone(_two_workers, label, n, folder) for label, n in sizes.items() if n or folder])
