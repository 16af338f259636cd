"""Run the cells that a study lacks, as Ray tasks."""

from __future__ import annotations

import math
import os
import time
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import ray
from tqdm.auto import tqdm

from fiddle_econml import FiddleWarning
from fiddle_econml.distributed import require_resources
from ray_jobs.cells import Cell, draw
from ray_jobs.methods import METHODS
from ray_jobs.store import Store

_RETRIES = 3  # of a cell whose worker died; an exception is recorded at once


def run_cell(cell: Cell, seed: int, data: Path | None) -> dict[str, Any]:
    context = ray.get_runtime_context()
    record: dict[str, Any] = {"node": context.get_node_id(), "pid": os.getpid(), "gpus": ray.get_gpu_ids()}
    sample = draw(cell.scenario, cell.n, cell.p, cell.replication, cell.seed(seed), data)
    started = time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        estimate, stderr = METHODS[cell.method](sample, cell.seed(seed))
    if not math.isfinite(estimate + (stderr or 0)):
        raise ArithmeticError(f"The method returned {estimate} with standard error {stderr}.")
    seconds = time.perf_counter() - started
    oracle, oracle_stderr = (None, None) if sample.study is None else METHODS["oracle_aipw"](sample, 0)
    return record | {
        "status": "ok",
        "estimate": estimate,
        "stderr": stderr,
        "truth": float(sample.truth),
        "oracle": oracle,
        "oracle_stderr": oracle_stderr,
        "warnings": [str(w.message) for w in caught if w.category is FiddleWarning],
        "seconds": seconds,
    }


def sweep(store: Store, cells: Sequence[Cell], data: Path | None, gpus: float = 0) -> None:
    """Store each result as soon as it arrives. Needs a Ray session."""
    require_resources(1, gpus=gpus, purpose="task")
    task = ray.remote(num_cpus=1, num_gpus=gpus, max_retries=_RETRIES, max_calls=0)(run_cell)
    running = {task.remote(cell, store.manifest["seed"], data): cell for cell in cells}
    try:
        for _ in tqdm(range(len(running)), unit="cell", disable=None):
            [finished], _ = ray.wait(list(running))
            try:
                record = ray.get(finished)
            except (
                ray.exceptions.RayTaskError,
                ray.exceptions.WorkerCrashedError,
                ray.exceptions.OutOfMemoryError,
            ) as error:
                cause = getattr(error, "cause", error)
                record = {"status": "failed", "error": f"{type(cause).__name__}: {cause}"}
            store.add(running.pop(finished), record)
    finally:
        for reference in running:
            ray.cancel(reference)
