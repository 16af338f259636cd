"""What each Ray Train worker runs: the ordinary `fit`, on its own rows, with sums shared."""

from __future__ import annotations

import copy
import json
import os
import pickle
import tempfile
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import psutil
import ray
import ray.train
import torch

from fiddle_econml._data.parameters import Parameters
from fiddle_econml._data.survival import Survival
from fiddle_econml._estimator.fitting import fit_study
from fiddle_econml._fastnn.network import resolve_device
from fiddle_econml._fastnn.training import Observer, State, observed_by
from fiddle_econml._result.result import Result
from fiddle_econml._result.risks import with_risk_tables
from fiddle_econml._utils.shards import Workers, spread_over
from fiddle_econml._utils.warning import FiddleWarning, warn
from fiddle_econml.distributed._collectives import OutOfStepError, TorchWorkers, collective
from fiddle_econml.distributed._input_errors import ERROR_FILE
from fiddle_econml.distributed._per_row import rows_of, without_rows
from fiddle_econml.distributed._rendezvous import UnreachableError, process_group
from fiddle_econml.distributed._share import arguments_from

_PAYLOAD = "payload.pkl"


class Checkpointer(Observer):
    """Keeps the state of each network so far. The steps between networks are simply redone."""

    def __init__(self, group: Workers, interval: float, saved: list[State]) -> None:
        self._group = group
        self._interval = interval
        self._last = time.monotonic()
        self._states = list(saved)
        self._current = -1

    def resume(self) -> State | None:
        self._current += 1
        return copy.deepcopy(self._states[self._current]) if self._current < len(self._states) else None

    def after_round(self, state: State) -> None:
        due = self._group.total(np.array(float(time.monotonic() - self._last >= self._interval)))
        if due or state.finished:
            self._states[self._current :] = [state.to(torch.device("cpu"))]
        if due:
            _report({"network": self._current, **state.history[-1]}, {"states": self._states}, self._group)
            self._last = time.monotonic()


def train_shard(job: dict[str, Any], shards: list[list[Any]]) -> None:
    run = job["run"]
    checkpoint = ray.train.get_checkpoint()
    saved = {"states": []} if checkpoint is None else read_payload(checkpoint)
    if "estimator" in saved:
        return
    try:
        _take_resources(job)
        with process_group(job["backend"], job["interfaces"]):
            _fit_and_report(job, shards, saved["states"])
    except (ValueError, TypeError, FloatingPointError, UnreachableError, OutOfStepError) as error:
        # Every retry would fail alike. The note ends the run, and reaches the caller.
        kind = {UnreachableError: "network", OutOfStepError: "step"}.get(type(error), "input")
        run.write(ERROR_FILE, json.dumps([kind, str(error)]))
        raise


def _take_resources(job: dict[str, Any]) -> None:
    """Use as many threads as this worker has CPUs, and its own among the host's visible GPUs."""
    torch.set_num_threads(max(int(job["cpus"]), 1))
    if job["backend"] == "nccl":
        resolve_device("auto")  # it raises an error if the GPU cannot be used
    if ray.get_gpu_ids() and torch.cuda.is_available():
        from ray.train.torch import get_device

        torch.cuda.set_device(get_device())


def _fit_and_report(job: dict[str, Any], shards: list[list[Any]], states: list[State]) -> None:
    group = TorchWorkers()
    with (
        spread_over(group),
        observed_by(Checkpointer(group, job["checkpoint_interval"], states)),
        warnings.catch_warnings(record=True) as caught,
        _peak_growth() as peak,
    ):
        warnings.simplefilter("always")
        started = time.perf_counter()
        arguments = _arguments(shards[group.rank], job["columns"]) | job["constants"]
        if "cause" in arguments:  # the columns of a Survival were read one by one
            arguments["Y"] = Survival(arguments["Y"], arguments.pop("event"), cause=arguments.pop("cause"))
        estimator = _fit(job["estimator"], arguments)
        if job["columns"] is not None and hasattr(estimator, "_result"):
            estimator._result = with_risk_tables(estimator._result)

    traffic = dict(group.traffic)
    per_row = []
    if (result := getattr(estimator, "_result", None)) is not None:
        per_row = [group.gather(rows_of(one)) for one in result.by_outcome if job["columns"] is None]
        estimator._result = Result.of_outcomes([without_rows(one) for one in result.by_outcome])
    placement = {
        "node": ray.get_runtime_context().get_node_id(),
        "pid": os.getpid(),
        "cpus": job["cpus"],
        "threads": torch.get_num_threads(),
        "gpus": ray.get_gpu_ids(),
        "seconds": time.perf_counter() - started,
        "peak_bytes": peak[0],
        **traffic,
    }
    placement["rows"] = len(arguments["Y" if "Y" in arguments else "y"])
    payload = {
        "estimator": estimator,
        "per_row": per_row,
        "warnings": [str(w.message) for w in caught if w.category is FiddleWarning],
        "workers": group.gather(placement),
        "resumed_steps": sum(int(state.history[-1]["step"]) for state in states),
    }
    _report({"finished": True}, payload, group)


def _fit(estimator: Any, arguments: dict[str, Any]) -> Any:
    """Return an object with the fitted attributes. A plain FIDDLE comes as its parameters."""
    if not isinstance(estimator, Parameters):
        return estimator.fit(**arguments)
    result = fit_study(estimator, **arguments)
    for message in result.all_warnings:
        warn(message)
    return SimpleNamespace(_result=result)


def read_payload(checkpoint: Any) -> dict[str, Any]:
    with checkpoint.as_directory() as folder:
        return pickle.loads((Path(folder) / _PAYLOAD).read_bytes())


@collective()
def _report(metrics: dict[str, Any], payload: dict[str, Any], group: Workers) -> None:
    with tempfile.TemporaryDirectory() as folder:
        if group.rank == 0:
            (Path(folder) / _PAYLOAD).write_bytes(pickle.dumps(payload))
        ray.train.report(metrics, ray.train.Checkpoint.from_directory(folder) if group.rank == 0 else None)


def _arguments(references: list[Any], columns: dict[str, Any] | None) -> dict[str, Any]:
    """Fetch this worker's rows: ready arguments, or Arrow blocks and the columns that each one names."""
    if columns is None:
        return ray.get(references[0])
    try:
        return arguments_from(lambda: map(ray.get, references), columns)
    except ray.exceptions.RayTaskError as error:  # a file could not be read
        raise error.cause from None


@contextmanager
def _peak_growth() -> Iterator[list[float]]:
    """Follow the growth of this process's own memory in bytes, apart from shared and file-backed pages."""
    process = psutil.Process()
    done = threading.Event()
    peak = [0.0]

    def private_bytes() -> float:
        memory = process.memory_info()
        return float(memory.rss - getattr(memory, "shared", 0))

    def follow(before: float) -> None:
        while not done.wait(0.02):
            peak[0] = max(peak[0], private_bytes() - before)

    threading.Thread(target=follow, args=(private_bytes(),), daemon=True).start()
    try:
        yield peak
    finally:
        done.set()
