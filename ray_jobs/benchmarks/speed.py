"""The time of a default fit beside its peers, on one thread. Run these on an idle machine."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits
from torch.utils._python_dispatch import TorchDispatchMode

from fiddle_econml import FIDDLE, datasets
from ray_jobs.benchmarks import long_tables
from ray_jobs.benchmarks.tasks import alone, run
from ray_jobs.studies.cells import MATRICES, Draw, draw, matrix, nhefs
from ray_jobs.studies.methods import METHODS

_SEED = 5000  # the first of those used here; none was used for tuning
_TIMED_ROWS = 20_000  # of a long table
_NAMES = {
    "fiddle": "FIDDLE",
    "fiddle_paper": "`FIDDLE.paper()`",
    "doubleml_lasso": "DoubleML, lasso",
    "doubleml_lightgbm": "DoubleML, LightGBM",
}


def _paper(n: int, p: int, replication: int) -> Draw:
    return draw("paper", n, p, replication, _SEED + replication, None)


def _seconds(method: str, make: Callable[[int], Draw], repeats: int) -> float:
    """The median over draws, after a small fit has loaded the libraries."""
    times = []
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        METHODS[method](_paper(120, 40, 0), 0)
        for replication in range(repeats):
            sample = make(replication)
            started = time.perf_counter()
            with threadpool_limits(1):
                METHODS[method](sample, replication)
            times.append(time.perf_counter() - started)
    return float(np.median(times))


def _on_paper(method: str, n: int, p: int, repeats: int) -> float:
    return _seconds(method, lambda k: _paper(n, p, k), repeats)


def _on_nhefs() -> float:
    return _seconds("fiddle", lambda _: nhefs(), 7)


def _table(work: list[tuple[str, int, int, int]]) -> pd.DataFrame:
    rows = [
        (f"`paper`, {n:,} by {p:,}", _NAMES[method], repeats, alone(_on_paper, method, n, p, repeats))
        for method, n, p, repeats in [("fiddle", 5000, 1000, 7), *work]
    ]
    rows.append(("NHEFS", "FIDDLE", 7, alone(_on_nhefs)))
    table = pd.DataFrame(rows, columns=["Data", "Method", "Fits", "Median seconds"])
    return table.assign(**{"Times the first row": table["Median seconds"] / table["Median seconds"][0]})


def speed() -> pd.DataFrame:
    sizes = [(5000, 10_000, 3), (50_000, 1000, 1), (174_013, 42, 1)]
    return _table([("doubleml_lasso", 5000, 1000, 1), *(("fiddle", *size) for size in sizes)])


def slow_peers() -> pd.DataFrame:
    return _table(
        [
            ("doubleml_lightgbm", 5000, 1000, 1),
            ("fiddle_paper", 5000, 1000, 1),
            ("doubleml_lightgbm", 174_013, 42, 1),
        ]
    )


def _on_short(name: str, folder: Path) -> dict[str, Any]:
    def sample(k: int) -> Draw:
        return draw(f"{name}-{datasets.CONFOUNDINGS[k]}", 0, 0, k, _SEED + k, folder)

    own = _seconds("fiddle", sample, 3)
    peer = _seconds("doubleml_lightgbm", sample, 1)
    return {"Seconds": name, "FIDDLE": own, "DoubleML, LightGBM": peer}


def short_tables(folder: Path) -> pd.DataFrame:
    """Both methods run with every core busy. DoubleML takes minutes on the two widest, which are left out."""
    names = [name for name in MATRICES if name not in ("genotypes", "cells")]
    table = pd.DataFrame(run([(_on_short, name, folder) for name in names])).set_index("Seconds")
    table.loc["All"] = table.sum()
    table["Ratio"] = table["DoubleML, LightGBM"] / table["FIDDLE"]
    return table.T.reset_index(names="Seconds")


class _TorchClock(TorchDispatchMode):
    """Adds up the time inside torch's operations, which are what `device` moves."""

    seconds = 0.0

    def __torch_dispatch__(self, operation: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        started = time.perf_counter()
        result = operation(*args, **(kwargs or {}))
        self.seconds += time.perf_counter() - started
        return result


def _with_threads(name: str, folder: Path) -> dict[str, Any]:
    if name in MATRICES:
        study = datasets.simulate_on(matrix(name, folder), "diffuse", _SEED)
    else:
        table = long_tables.long_table(name, folder)
        c = long_tables.taught_confounder(table, "network", _SEED)
        study = long_tables.confounded_by(table.X[:_TIMED_ROWS], c[:_TIMED_ROWS], _SEED)

    def seconds() -> float:
        started = time.perf_counter()
        FIDDLE().fit(study.Y, study.T, W=study.X)
        return time.perf_counter() - started

    METHODS["fiddle"](_paper(120, 40, 0), 0)
    left_alone = seconds()
    with threadpool_limits(1):
        one = seconds()
        with _TorchClock() as clock:
            seconds()
    return {
        "Seconds": name,
        "One thread": one,
        "Threads left alone": left_alone,
        "Speed-up": one / left_alone,
        "Share in torch": f"{clock.seconds / one:.0%}",
    }


def threads(folder: Path) -> pd.DataFrame:
    return pd.DataFrame([alone(_with_threads, name, folder) for name in ("speech", "flights", "clothes")])
