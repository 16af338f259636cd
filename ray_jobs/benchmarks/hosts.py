"""A table of two million rows with a note in each, trained from Parquet on one host and on two.

Run it with RAY_ADDRESS set to an idle cluster of two hosts with one CPU each, and --out in a folder that both
reach.
"""

from __future__ import annotations

import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit
from threadpoolctl import threadpool_limits

from fiddle_econml import FIDDLE, datasets
from fiddle_econml.distributed import train
from ray_jobs.benchmarks.memory import in_new_process, peak_megabytes
from ray_jobs.benchmarks.tasks import alone

_ROWS = 2_000_000
_FILE_ROWS = 100_000
_NUMBERS = 8
_WORDS = 2000
_NOTE_LENGTH = 6
_SEED = 5000  # not used for tuning


def write_table(folder: Path, n_rows: int) -> str:
    """The confounder is the sum of a number, a bend and the words' effects. The effect is 1.

    Return the oracle's estimate.
    """
    rng = np.random.default_rng(_SEED)
    vocabulary = np.array(
        ["".join(rng.choice(list("bcdfgklmnprstaeiou"), 7)) for _ in range(_WORDS)], dtype=object
    )
    word_effects = rng.normal(size=_WORDS) / np.sqrt(_NOTE_LENGTH)
    folder.mkdir(parents=True, exist_ok=True)
    oracle_scores = []
    for start in range(0, n_rows, _FILE_ROWS):
        n = min(_FILE_ROWS, n_rows - start)
        words = (_WORDS ** rng.random((n, _NOTE_LENGTH))).astype(int)  # by Zipf's law
        numbers = rng.normal(size=(n, _NUMBERS))
        confounder = (numbers[:, 0] + np.abs(numbers[:, 1]) + word_effects[words].sum(axis=1)) / 1.5
        propensity = 0.1 + 0.8 * expit(1.2 * confounder)
        t = (rng.random(n) < propensity).astype(int)
        y = confounder + t + rng.normal(size=n)
        table = pd.DataFrame(numbers).add_prefix("x")
        table = table.assign(note=list(map(" ".join, vocabulary[words])), t=t, y=y)
        table.to_parquet(folder / f"{start:08}.parquet", index=False)
        study = datasets.Study(y, t, numbers, propensity, confounder, confounder + 1, 1.0)
        oracle_scores.append(study.oracle_scores())
    scores = np.concatenate(oracle_scores)
    return f"{scores.mean():.4f} ({scores.std() / np.sqrt(n_rows):.4f})"


def _fit_here(table: Path) -> dict[str, Any]:
    before = peak_megabytes()
    rows = pd.read_parquet(table)
    with threadpool_limits(1):
        effect = FIDDLE().fit(rows["y"], rows["t"], W=rows.drop(columns=["y", "t"])).average_effect()
    return {
        "Peak growth, MB": f"{peak_megabytes() - before:,.0f}",
        "Estimate": _shown(effect),
    }


def _local(table: Path, n_rows: int) -> dict[str, Any]:
    return in_new_process(_fit_here, table)


def _trained(table: Path, n_rows: int, n_workers: int) -> dict[str, Any]:
    with tempfile.TemporaryDirectory(dir=table.parent) as runs:
        started = time.perf_counter()
        fit = train(
            FIDDLE(), "y", "t", data=table, num_workers=n_workers, cpus_per_worker=1, storage_path=runs
        )
        seconds = time.perf_counter() - started
    workers = fit.train_run_["workers"]
    return {
        "Hosts": len({worker["node"] for worker in workers}),
        "Seconds": seconds,
        "Of them in the fit": workers[0]["seconds"],
        "Peak growth, MB": ", ".join(f"{worker['peak_bytes'] / 1e6:,.0f}" for worker in workers),
        "Exchanges": workers[0]["collectives"],
        "Their MB": workers[0]["bytes_sent"] / 1e6,
        "Gradient steps": workers[0]["gradient_steps"],
        "Estimate": _shown(fit.average_effect()),
    }


def _shown(effect: Any) -> str:
    return f"{effect.value:.4f} ({effect.stderr:.4f})"


def _written_once(table: Path) -> str:
    """Return the oracle's estimate. It is stored last, so an interrupted table is written again."""
    stored = table.with_suffix(".txt")
    if not (stored.exists() and table.is_dir()):
        stored.write_text(write_table(table, _ROWS))
    return stored.read_text()


def hosts(out: Path) -> pd.DataFrame:
    table = out / f"notes-{_ROWS}"
    oracle = _written_once(table)
    rows = [
        {"Fit": label} | alone(_trained, table, _ROWS, n)
        for label, n in (("Two workers", 2), ("One worker", 1))
    ]
    rows.append({"Fit": "Local"} | alone(_local, table, _ROWS))
    rows.append({"Fit": "Oracle", "Estimate": oracle})
    return pd.DataFrame(rows, dtype=object).fillna("")
