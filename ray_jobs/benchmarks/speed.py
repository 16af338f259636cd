"""Time and memory of a default fit beside its peers, on one thread. Run these on an idle machine."""

from __future__ import annotations

import multiprocessing
import resource
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from threadpoolctl import threadpool_limits

from fiddle_econml import datasets
from ray_jobs.studies.cells import Draw, draw, nhefs
from ray_jobs.studies.methods import METHODS

_SEED = 5000  # the first of those used here; none was used for tuning


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def peak_megabytes() -> float:
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, getrusage starts from the parent's peak
        return float(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    return (
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6
    )


def _paper(n: int, p: int, replication: int) -> Draw:
    return draw("paper", n, p, replication, _SEED + replication, None)


def _seconds(method: str, make: Callable[[int], Draw], repeats: int) -> float:
    """The median over draws, after a small fit has loaded the libraries."""
    times = []
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        METHODS[method](_paper(120, 40, 0), 0)
        for replication in range(repeats):
            sample, started = make(replication), time.perf_counter()
            with threadpool_limits(1):
                METHODS[method](sample, replication)
            times.append(time.perf_counter() - started)
    return float(np.median(times))


def speed() -> pd.DataFrame:
    work = [
        (5000, 1000, "fiddle", 7),
        (5000, 1000, "doubleml_lasso", 1),
        (5000, 10_000, "fiddle", 3),
        (50_000, 1000, "fiddle", 1),
        (174_013, 42, "fiddle", 1),
    ]
    return _table(work, [("NHEFS", "fiddle", 7, _seconds("fiddle", lambda _: nhefs(), 7))])


def slow_peers() -> pd.DataFrame:
    work = [
        (5000, 1000, "fiddle", 7),
        (5000, 1000, "doubleml_lightgbm", 1),
        (5000, 1000, "fiddle_paper", 1),
        (174_013, 42, "doubleml_lightgbm", 1),
    ]
    return _table(work, [])


def _table(work: list[tuple[int, int, str, int]], others: list[tuple[str, str, int, float]]) -> pd.DataFrame:
    rows = [
        (f"paper, {n} x {p}", method, repeats, _seconds(method, lambda k, n=n, p=p: _paper(n, p, k), repeats))  # type: ignore[misc]
        for n, p, method, repeats in work
    ]
    table = pd.DataFrame(rows + others, columns=["data", "method", "fits", "median seconds"])
    return table.assign(**{"times the first row": table["median seconds"] / table["median seconds"][0]})


def _extra_memory(path: Path) -> float:
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        METHODS["fiddle"](_paper(120, 40, 0), 0)
        sample = Draw(**{name: np.load(path / f"{name}.npy") for name in "YTX"}, truth=5)
        before = peak_megabytes()
        METHODS["fiddle"](sample, 0)
    return peak_megabytes() - before


def memory() -> pd.DataFrame:
    """Growth of the peak resident size during a fit, in a new process that already holds the data."""
    rows = []
    for n, p in ((5000, 10_000), (500, 100_000), (1_000_000, 50)):
        with tempfile.TemporaryDirectory() as folder:
            study = datasets.make_scenario(n=n, p=p, random_state=_SEED)
            for name in "YTX":
                np.save(Path(folder) / name, getattr(study, name))
            rows.append(
                (f"{n} x {p}", in_new_process(_extra_memory, Path(folder)), 2.5 * 4 * n * p / 1e6 + 300)
            )
    return pd.DataFrame(rows, columns=["covariates", "peak extra MB", "allowed MB"])


def _fit_sparse(path: Path) -> tuple[float, ...]:
    W, Y, T = sparse.load_npz(path / "W.npz"), np.load(path / "Y.npy"), np.load(path / "T.npy")
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        started = time.perf_counter()
        estimate, stderr = METHODS["fiddle"](Draw(Y, T, W, 1), 0)
    return time.perf_counter() - started, peak_megabytes(), estimate, stderr or 0


def sparse_table() -> pd.DataFrame:
    """Counts of 50,000 words, by Zipf's law, in 100,000 documents that each mix three of 200 topics."""
    rng, n, p = np.random.default_rng(_SEED), 100_000, 50_000
    rows = np.repeat(np.arange(n), 112)
    topic = rng.integers(200, size=(n, 3))[rows, rng.integers(3, size=len(rows))]
    word = ((p ** rng.random(len(rows))).astype(int) + 997 * topic * (rng.random(len(rows)) < 0.7)) % p
    W = sparse.csr_array((np.ones(len(rows)), (rows, word)), shape=(n, p))
    study = datasets.simulate_on(W, "diffuse", _SEED)
    with tempfile.TemporaryDirectory() as folder:
        sparse.save_npz(Path(folder) / "W", W, compressed=False)
        for name in "YT":
            np.save(Path(folder) / name, getattr(study, name))
        row = (W.nnz, *in_new_process(_fit_sparse, Path(folder)), study.oracle_scores().mean())
    return pd.DataFrame([row], columns=["entries", "seconds", "peak MB", "estimate", "stderr", "oracle"])
