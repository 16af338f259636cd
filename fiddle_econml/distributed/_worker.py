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
import torch.distributed as dist

from fiddle_econml._data.parameters import Parameters
from fiddle_econml._estimator.fitting import fit_study
from fiddle_econml._fastnn.training import Observer, State, observed_by
from fiddle_econml._utils.shards import Array, Workers, spread_over
from fiddle_econml._utils.warning import FiddleWarning, warn
from fiddle_econml.distributed._share import arguments_from

ERROR_FILE = "input_error.json"
_PAYLOAD = "payload.pkl"
_SLOT = 2**14  # bytes; so few take no longer to send than none


@contextmanager
def _collective() -> Iterator[None]:
    """When a peer dies, torch may raise ValueError, which must not be taken for bad input."""
    try:
        yield
    except (ValueError, TypeError) as error:
        raise ConnectionError(f"Lost contact with another worker: {error}") from error


class TorchWorkers(Workers):
    """Gradients use the trainer's backend. Sums of NumPy arrays are on the host, so they use gloo."""

    def __init__(self) -> None:
        self.rank = dist.get_rank()
        self.size = dist.get_world_size()
        self._host = None if dist.get_backend() == "gloo" else dist.new_group(backend="gloo")
        self.traffic = {"collectives": 0, "bytes_sent": 0, "gradient_steps": 0}
        """The first two leave gradients out."""

    @_collective()
    def total(self, values: Array) -> Array:
        tensor = torch.tensor(values).contiguous()
        dist.all_reduce(tensor, group=self._host)
        self._count(values.nbytes)
        return tensor.numpy()

    @_collective()
    def gather(self, item: Any) -> list[Any]:
        """Most items are small, and go with their lengths in one exchange. Longer ones need a second."""
        content = pickle.dumps(item)
        firsts = self._exchange(len(content).to_bytes(8) + content, 8 + _SLOT)
        lengths = [int.from_bytes(first[:8]) for first in firsts]
        contents = [first[8:] for first in firsts]
        if max(lengths) > _SLOT:
            contents = self._exchange(content, max(lengths))
        return [pickle.loads(part[:length]) for part, length in zip(contents, lengths, strict=True)]

    def _exchange(self, content: bytes, size: int) -> list[bytes]:
        mine = torch.frombuffer(bytearray(content[:size].ljust(size)), dtype=torch.uint8)
        parts = [torch.empty_like(mine) for _ in range(self.size)]
        dist.all_gather(parts, mine, group=self._host)
        self._count(size)
        return [part.numpy().tobytes() for part in parts]

    def _count(self, n_bytes: int) -> None:
        self.traffic["collectives"] += 1
        self.traffic["bytes_sent"] += n_bytes

    @_collective()
    def average_gradient(self, gradient: Any) -> None:
        dist.all_reduce(gradient, group=self._host if gradient.is_cpu else None)
        gradient /= self.size
        self.traffic["gradient_steps"] += 1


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


def train_shard(config: dict[str, Any]) -> None:
    run = config["run"]
    checkpoint = ray.train.get_checkpoint()
    saved = {"states": []} if checkpoint is None else read_payload(checkpoint)
    if "estimator" in saved or run.read(ERROR_FILE):
        return
    group = TorchWorkers()
    checkpointer = Checkpointer(group, config["checkpoint_interval"], saved["states"])
    try:
        with (
            spread_over(group),
            observed_by(checkpointer),
            warnings.catch_warnings(record=True) as caught,
            _peak_growth() as peak,
        ):
            warnings.simplefilter("always")
            started = time.perf_counter()
            arguments = _arguments(config["shards"][group.rank], config["columns"]) | config["constants"]
            estimator = _fit(config["estimator"], arguments)
    except (ValueError, TypeError, FloatingPointError) as error:
        # Bad input would fail every retry. The note ends the next one, and reaches the caller.
        run.write(ERROR_FILE, json.dumps(str(error)))
        raise

    per_row = None
    traffic = dict(group.traffic)
    if hasattr(estimator, "_result"):
        per_row = group.gather(estimator._result.row_predictions) if config["columns"] is None else None
        estimator._result.row_predictions = None
    placement = {
        "node": ray.get_runtime_context().get_node_id(),
        "pid": os.getpid(),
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
        "resumed_steps": sum(int(state.history[-1]["step"]) for state in saved["states"]),
    }
    _report({"finished": True}, payload, group)


def _fit(estimator: Any, arguments: dict[str, Any]) -> Any:
    """Return an object with the fitted attributes. A plain FIDDLE comes as its parameters."""
    if not isinstance(estimator, Parameters):
        return estimator.fit(**arguments)
    result = fit_study(estimator, **arguments)
    for message in result.warnings:
        warn(message)
    return SimpleNamespace(_result=result)


def read_payload(checkpoint: Any) -> dict[str, Any]:
    with checkpoint.as_directory() as folder:
        return pickle.loads((Path(folder) / _PAYLOAD).read_bytes())


@_collective()
def _report(metrics: dict[str, Any], payload: dict[str, Any], group: Workers) -> None:
    with tempfile.TemporaryDirectory() as folder:
        if group.rank == 0:
            (Path(folder) / _PAYLOAD).write_bytes(pickle.dumps(payload))
        ray.train.report(metrics, ray.train.Checkpoint.from_directory(folder) if group.rank == 0 else None)


def _arguments(references: list[Any], columns: dict[str, Any] | None) -> dict[str, Any]:
    """Fetch this worker's rows: ready arguments, or Arrow blocks and the columns that each one names."""
    if columns is None:
        return ray.get(references[0])
    return arguments_from(lambda: map(ray.get, references), columns)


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
