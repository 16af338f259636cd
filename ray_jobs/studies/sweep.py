"""Run the cells that a study lacks, as Ray tasks."""

from __future__ import annotations

import math
import os
import time
import warnings
from collections import Counter, deque
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import ray
from tqdm.auto import tqdm

from fiddle_econml import FiddleWarning
from fiddle_econml.distributed import require_resources
from ray_jobs.studies.cells import Cell, draw
from ray_jobs.studies.methods import METHODS, NETWORKS
from ray_jobs.studies.store import Store

_RETRIES = 3  # of a cell whose worker died; an exception is recorded at once
_LEAST_WINDOW = 64  # cells submitted at a time: more than the CPUs, so that an autoscaler sees demand
_LOST = ray.exceptions.ObjectLostError, ray.exceptions.NodeDiedError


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
    """Store each result as soon as it arrives. Needs a Ray session. Only networks reserve `gpus`."""
    require_resources(1, gpus=gpus * any(cell.method in NETWORKS for cell in cells), purpose="task")
    on_cpu = ray.remote(num_cpus=1, max_retries=_RETRIES)(run_cell)
    # CUDA reads its visible devices once, so a worker that was used again could compute on another's GPU.
    on_gpu = (
        ray.remote(num_cpus=1, num_gpus=gpus, max_retries=_RETRIES, max_calls=1)(run_cell) if gpus else on_cpu
    )
    waiting = deque(cells)
    running = dict[Any, Cell]()
    losses = Counter[Cell]()
    try:
        with tqdm(total=len(cells), unit="cell", disable=None) as bar:
            while waiting or running:
                window = max(_LEAST_WINDOW, 2 * ray.cluster_resources().get("CPU", 0))
                while waiting and len(running) < window:
                    cell = waiting.popleft()
                    task = on_gpu if cell.method in NETWORKS else on_cpu
                    running[task.remote(cell, store.manifest["seed"], data)] = cell
                [finished], _ = ray.wait(list(running))
                cell = running.pop(finished)
                try:
                    record = ray.get(finished)
                except ray.exceptions.RayError as error:
                    losses[cell] += 1
                    if isinstance(error, _LOST) and losses[cell] <= _RETRIES:
                        waiting.appendleft(cell)
                        continue
                    cause = getattr(error, "cause", error)
                    record = {"status": "failed", "error": f"{type(cause).__name__}: {cause}"}
                store.add(cell, record)
                bar.update()
    finally:
        for reference in running:
            ray.cancel(reference)
