"""What Ray buys: a sweep's speed-up, and training from Parquet with a driver that stays small."""

from __future__ import annotations

import tempfile
import time
from pathlib import Path

import pandas as pd

from fiddle_econml import FIDDLE, datasets
from fiddle_econml.distributed import session, train
from ray_jobs.presets import grid
from ray_jobs.speed import in_new_process, peak_megabytes
from ray_jobs.store import Store
from ray_jobs.sweep import sweep

_SHARD_ROWS, _COLUMNS = 20_000, 200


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


def _train_from(folder: Path) -> tuple[float, float]:
    return train(FIDDLE(), "y", "t", data=folder, num_workers=2).ate(), peak_megabytes()


def parquet() -> pd.DataFrame:
    """Two workers on one shard and on ten, each beside a local fit of the same rows."""
    rows = []
    for shards in (1, 10):
        study = datasets.make_scenario(n=shards * _SHARD_ROWS, p=_COLUMNS, random_state=5000)
        local = FIDDLE().fit(study.Y, study.T, W=study.X).average_effect()
        table = pd.DataFrame(study.X).add_prefix("x").assign(y=study.Y, t=study.T)
        with tempfile.TemporaryDirectory() as folder:
            for k in range(shards):
                table[k * _SHARD_ROWS : (k + 1) * _SHARD_ROWS].to_parquet(
                    Path(folder) / f"{k}.parquet", index=False
                )
            value, peak = in_new_process(_train_from, Path(folder))
        rows.append((len(table), study.X.nbytes / 1e6, peak, value, local.value, local.stderr))
    columns = ["rows", "table MB", "driver's peak MB", "two workers", "local", "standard error"]
    return pd.DataFrame(rows, columns=columns)
