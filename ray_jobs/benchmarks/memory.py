"""Memory of a default fit, and a large sparse table. Run these on an idle machine."""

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
from ray_jobs.benchmarks.tasks import alone
from ray_jobs.studies.cells import Draw, draw
from ray_jobs.studies.methods import METHODS

_SEED = 5000  # not used for tuning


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


def _extra_memory(path: Path) -> float:
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        METHODS["fiddle"](draw("paper", 120, 40, 0, _SEED, None), 0)
        sample = Draw(**{name: np.load(path / f"{name}.npy") for name in "YTX"}, truth=5)
        before = peak_megabytes()
        METHODS["fiddle"](sample, 0)
    return peak_megabytes() - before


def _memory_at(n: int, p: int) -> float:
    with tempfile.TemporaryDirectory() as folder:
        study = datasets.make_scenario(n=n, p=p, random_state=_SEED)
        for name in "YTX":
            np.save(Path(folder) / name, getattr(study, name))
        return in_new_process(_extra_memory, Path(folder))


def memory() -> pd.DataFrame:
    """Growth of the peak resident size during a fit, in a new process that already holds the data."""
    sizes = (5000, 10_000), (500, 100_000), (1_000_000, 50)
    rows = [(f"{n:,} by {p:,}", 4 * n * p / 1e6, alone(_memory_at, n, p)) for n, p in sizes]
    return pd.DataFrame(rows, columns=["Covariates", "MB in float32", "Peak extra MB"])


def _fit_sparse(path: Path) -> tuple[float, ...]:
    W = sparse.load_npz(path / "W.npz")
    Y = np.load(path / "Y.npy")
    T = np.load(path / "T.npy")
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        started = time.perf_counter()
        estimate, stderr = METHODS["fiddle"](Draw(Y, T, W, 1), 0)
    return time.perf_counter() - started, peak_megabytes(), estimate, stderr or 0


def _documents() -> tuple[float, ...]:
    """Counts of 50,000 words, by Zipf's law, in 100,000 documents that each mix three of 200 topics."""
    rng = np.random.default_rng(_SEED)
    n = 100_000
    p = 50_000
    rows = np.repeat(np.arange(n), 112)
    topic = rng.integers(200, size=(n, 3))[rows, rng.integers(3, size=len(rows))]
    word = ((p ** rng.random(len(rows))).astype(int) + 997 * topic * (rng.random(len(rows)) < 0.7)) % p
    W = sparse.csr_array((np.ones(len(rows)), (rows, word)), shape=(n, p))
    study = datasets.simulate_on(W, "diffuse", _SEED)
    with tempfile.TemporaryDirectory() as folder:
        sparse.save_npz(Path(folder) / "W", W, compressed=False)
        for name in "YT":
            np.save(Path(folder) / name, getattr(study, name))
        return float(W.nnz), *in_new_process(_fit_sparse, Path(folder)), study.oracle_scores().mean()


def sparse_table() -> pd.DataFrame:
    *sizes, estimate, stderr, oracle = alone(_documents)
    row = *sizes, f"{estimate:.3f} ({stderr:.3f})", f"{oracle:.3f}"
    return pd.DataFrame([row], columns=["Entries", "Seconds", "Peak MB", "Estimate", "Oracle"])
