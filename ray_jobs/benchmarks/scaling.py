"""What Ray buys: a sweep's speed-up, and training from Parquet with a driver that stays small."""

from __future__ import annotations

import tempfile
import time
from pathlib import Path
from typing import Any

import pandas as pd

from fiddle_econml import FIDDLE, datasets
from fiddle_econml.distributed import session, train
from ray_jobs.benchmarks.speed import in_new_process, peak_megabytes
from ray_jobs.studies.presets import grid
from ray_jobs.studies.store import Store
from ray_jobs.studies.sweep import sweep

_SIZES, _COLUMNS = (20_000, 200_000), 300


def sweep_speed() -> pd.DataFrame:
    """Forty default fits on one CPU and on two, after a few small ones have started the workers."""
    warm_up, cells = (
        grid(["paper"], [300], [50], ["fiddle"], 6),
        grid(["paper"], [5000], [1000], ["fiddle"], 40),
    )
    rows = []
    for cpus in (1, 2):
        with tempfile.TemporaryDirectory() as folder, session("local", num_cpus=cpus):
            store = Store.open(Path(folder), warm_up + cells, 0, None)
            sweep(store, warm_up, None)
            started = time.perf_counter()
            sweep(store, cells, None)
            rows.append((cpus, time.perf_counter() - started))
    table = pd.DataFrame(rows, columns=["CPUs", "seconds"])
    return table.assign(**{"speed-up": table["seconds"][0] / table["seconds"]})


def _train_from(folder: Path) -> tuple[float, float, dict[str, Any]]:
    fitted = train(FIDDLE(), "y", "t", data=folder, num_workers=2)
    return fitted.ate(), peak_megabytes(), fitted.train_run_["workers"][0]


def parquet() -> pd.DataFrame:
    """Two workers at two sizes ten times apart, and with thin confounding; each beside a local fit."""
    studies = {f"paper, {n}": datasets.make_scenario(n=n, p=_COLUMNS, random_state=5000) for n in _SIZES}
    studies["dense, 5000"] = datasets.make_scenario("dense", n=5000, p=_COLUMNS, random_state=5000)
    rows = []
    for name, study in studies.items():
        local = FIDDLE().fit(study.Y, study.T, W=study.X).average_effect()
        with tempfile.TemporaryDirectory() as folder:
            table = pd.DataFrame(study.X).add_prefix("x").assign(y=study.Y, t=study.T)
            table.to_parquet(Path(folder) / "table.parquet", index=False, row_group_size=_SIZES[0] // 2)
            value, peak, worker = in_new_process(_train_from, Path(folder))
        rows.append(
            {
                "data": name,
                "share, MB in float32": 4 * study.X.size / 2e6,
                "worker's growth, MB": worker["peak_bytes"] / 1e6,
                "driver's peak, MB": peak,
                "collectives": worker["collectives"],
                "MB sent": worker["bytes_sent"] / 1e6,
                "gradient steps": worker["gradient_steps"],
                "seconds": worker["seconds"],
                "two workers": value,
                "local": local.value,
                "standard error": local.stderr,
            }
        )
    return pd.DataFrame(rows)
