"""The time of a default fit, and of its peers side by side. Run these on an idle machine."""

from __future__ import annotations

import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits
from torch.utils._python_dispatch import TorchDispatchMode

from fiddle_econml import FIDDLE, datasets
from ray_jobs.benchmarks import long_tables, narrow
from ray_jobs.benchmarks.tasks import alone
from ray_jobs.studies.cells import MATRICES, Draw, draw, matrix, nhefs
from ray_jobs.studies.methods import METHODS

_SEED = 5000  # the first of those used here; none was used for tuning
_TIMED_ROWS = 20_000  # of a long table
_COLUMNS = ["Data", "Method", "Fits", "Median seconds", "Times FIDDLE's"]
_NAMES = {
    "fiddle": "FIDDLE",
    "fiddle_paper": "`FIDDLE.paper()`",
    "doubleml_lasso": "DoubleML, lasso",
    "doubleml_lasso_untuned": "DoubleML, lasso, untuned",
    "doubleml_lightgbm": "DoubleML, LightGBM",
    "doubleml_lightgbm_untuned": "DoubleML, LightGBM, untuned",
}

Work = tuple[str, tuple[int, int] | str, int]
"""A method; a size of the paper's simulation, or the name of a table; and the number of fits."""


def _paper(n: int, p: int, replication: int) -> Draw:
    return draw("paper", n, p, replication, _SEED + replication, None)


def _sample(data: tuple[int, int] | str, folder: Path, replication: int) -> Draw:
    if data == "NHEFS":
        return nhefs()
    if data in MATRICES:
        scenario = f"{data}-{datasets.CONFOUNDINGS[replication]}"
        return draw(scenario, 0, 0, replication, _SEED + replication, folder)
    if isinstance(data, str):
        return Draw.of(long_tables.long_study(data, "trees", folder, _SEED + replication))
    return _paper(*data, replication)


def _seconds(method: str, data: tuple[int, int] | str, repeats: int, folder: Path) -> float:
    """The median over draws on one thread, after a small fit has loaded the libraries."""
    METHODS[method](_paper(120, 40, 0), 0)
    times = []
    for replication in range(repeats):
        sample = _sample(data, folder, replication)
        with threadpool_limits(1):
            started = time.perf_counter()
            METHODS[method](sample, replication)
            times.append(time.perf_counter() - started)
    return float(np.median(times))


def _table(work: list[Work], folder: Path) -> pd.DataFrame:
    """The default comes first on each table, and its peers are measured against it."""
    rows = []
    default_seconds = {}
    for method, data, repeats in work:
        seconds = alone(_seconds, method, data, repeats, folder)
        if method == "fiddle":
            default_seconds[data] = seconds
        label = data if isinstance(data, str) else "`paper`, {:,} by {:,}".format(*data)
        ratio = np.nan if method == "fiddle" else seconds / default_seconds[data]
        rows.append((label, _NAMES[method], repeats, seconds, ratio))
    return pd.DataFrame(rows, columns=_COLUMNS)


def speed(folder: Path | None = None) -> pd.DataFrame:
    """The flights are left out if there is no folder of data."""
    work: list[Work] = [
        ("fiddle", (5000, 1000), 7),
        ("doubleml_lasso", (5000, 1000), 1),
        ("doubleml_lasso_untuned", (5000, 1000), 1),
        ("fiddle", "flights", 1),
        ("doubleml_lightgbm", "flights", 1),
        ("doubleml_lightgbm_untuned", "flights", 1),
        ("fiddle", (5000, 10_000), 3),
        ("fiddle", (50_000, 1000), 1),
        ("fiddle", (174_013, 42), 1),
        ("fiddle", "NHEFS", 7),
    ]
    table = _table([item for item in work if folder or item[1] != "flights"], folder or Path())
    return pd.concat([table, _narrow_table([100_000, 1_000_000], ["fiddle", "doubleml_lightgbm_untuned"])])


def narrow_figures(method: str, n_rows: int) -> list[float]:
    return alone(narrow.measure, method, n_rows, _SEED)


def _narrow_table(sizes: list[int], methods: list[str]) -> pd.DataFrame:
    rows = []
    for n_rows in sizes:
        measured = {method: narrow_figures(method, n_rows) for method in methods}
        for method, (seconds, megabytes, distance) in measured.items():
            ratio = np.nan if method == "fiddle" else seconds / measured["fiddle"][0]
            rows.append((f"stores, {n_rows:,} rows", _NAMES[method], 1, seconds, ratio, megabytes, distance))
    return pd.DataFrame(rows, columns=[*_COLUMNS, "Extra MB", "Distance"])


def five_million() -> pd.DataFrame:
    return _narrow_table([5_000_000], ["fiddle"])


def short_tables(folder: Path) -> pd.DataFrame:
    """DoubleML takes minutes on the two widest tables, which are left out."""
    work: list[Work] = [
        (method, name, repeats)
        for name in MATRICES
        if name not in ("genotypes", "cells")
        for method, repeats in (("fiddle", 3), ("doubleml_lightgbm", 1))
    ]
    return _table(work, folder)


def slow_peers() -> pd.DataFrame:
    work: list[Work] = [
        ("fiddle", (5000, 1000), 7),
        ("doubleml_lightgbm", (5000, 1000), 1),
        ("fiddle_paper", (5000, 1000), 1),
        ("fiddle", (174_013, 42), 1),
        ("doubleml_lightgbm", (174_013, 42), 1),
    ]
    return _table(work, Path())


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
