"""The workers' sums and gathers, over torch.distributed.

Every exchange starts with the same collective: each worker sends all others one slot of a fixed size. It
names the line of code that asks, and holds the content too if that is small. So workers that have fallen out
of step get an error at their next exchange, and never wait for each other in different collectives.
"""

from __future__ import annotations

import inspect
import pickle
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.distributed as dist

from fiddle_econml._utils.shards import Array, Workers

_SLOT = 2**13  # bytes; so few take no longer to send than none
_HEADER = 512  # bytes of it, for the caller's name and the content's length
_PLUMBING = {"shards.py", "_collectives.py", "contextlib.py"}


class OutOfStepError(RuntimeError):
    """Workers asked for different exchanges."""


@contextmanager
def collective() -> Iterator[None]:
    """When a peer dies, torch may raise ValueError, which must not be taken for bad input."""
    try:
        yield
    except (ValueError, TypeError) as error:
        raise ConnectionError(f"Lost contact with another worker: {error}") from error


class TorchWorkers(Workers):
    """Gradients use the default backend. Sums of NumPy arrays are on the host, so they use gloo."""

    def __init__(self) -> None:
        self.rank = dist.get_rank()
        self.size = dist.get_world_size()
        self._host = None if dist.get_backend() == "gloo" else dist.new_group(backend="gloo")
        self.traffic = {"collectives": 0, "long_collectives": 0, "bytes_sent": 0, "gradient_steps": 0}
        """A long collective takes a second message. The first three leave gradients out."""

    def total(self, values: Array) -> Array:
        is_short = values.nbytes <= _SLOT - _HEADER
        parts, _ = self._begin(f"a sum of shape {values.shape}", values.tobytes() if is_short else b"")
        if is_short:
            return np.sum([np.frombuffer(part, values.dtype) for part in parts], axis=0).reshape(values.shape)
        sums = values.copy(order="C")  # torch takes no reversed view, and every worker needs one layout
        with collective():
            dist.all_reduce(torch.from_numpy(sums), group=self._host)
        self._count("long_collectives", values.nbytes)
        return sums

    def gather(self, item: Any) -> list[Any]:
        content = pickle.dumps(item)
        parts, lengths = self._begin("a gather", content)
        if max(lengths) > _SLOT - _HEADER:
            parts = self._exchange(content, max(lengths))
            self._count("long_collectives", max(lengths))
        return [pickle.loads(part[:length]) for part, length in zip(parts, lengths, strict=True)]

    @collective()
    def average_gradient(self, gradient: Any) -> None:
        """A round of training is a fixed number of these between two sums, so they need no check."""
        dist.all_reduce(gradient, group=self._host if gradient.is_cpu else None)
        gradient /= self.size
        self.traffic["gradient_steps"] += 1

    def _begin(self, kind: str, content: bytes) -> tuple[list[bytes], list[int]]:
        """Return as much of each worker's content as fits a slot, and the whole lengths."""
        header = len(content).to_bytes(8) + f"{kind} in {_caller()}".encode()
        slots = self._exchange(header[:_HEADER].ljust(_HEADER) + content, _SLOT)
        self._count("collectives", _SLOT)
        requests = [slot[8:_HEADER].decode().rstrip() for slot in slots]
        for rank, request in enumerate(requests):
            if request != requests[0]:
                raise OutOfStepError(
                    f"The workers are out of step: worker 0 asked for {requests[0]}, and worker {rank} for "
                    f"{request}. Check that all hosts have the same release of fiddle-econml and of its "
                    "libraries. If they do, use hosts of one kind, and report this."
                )
        lengths = [int.from_bytes(slot[:8]) for slot in slots]
        return [slot[_HEADER : _HEADER + n] for slot, n in zip(slots, lengths, strict=True)], lengths

    def _exchange(self, content: bytes, size: int) -> list[bytes]:
        mine = torch.frombuffer(bytearray(content[:size].ljust(size)), dtype=torch.uint8)
        parts = [torch.empty_like(mine) for _ in range(self.size)]
        with collective():
            dist.all_gather(parts, mine, group=self._host)
        return [part.numpy().tobytes() for part in parts]

    def _count(self, kind: str, n_bytes: int) -> None:
        self.traffic[kind] += 1
        self.traffic["bytes_sent"] += n_bytes


def _caller() -> str:
    frame = inspect.currentframe()
    while frame is not None and Path(frame.f_code.co_filename).name in _PLUMBING:
        frame = frame.f_back
    return "?" if frame is None else f"{Path(frame.f_code.co_filename).name}, line {frame.f_lineno}"
