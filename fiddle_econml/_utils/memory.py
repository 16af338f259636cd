"""Whether a table fits: in the machine's memory, and on its GPU."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import psutil
import torch
from scipy.sparse import issparse

from fiddle_econml._utils.devices import kept_on_host
from fiddle_econml._utils.shards import total, workers

_Result = TypeVar("_Result")

# The least that a fit takes, so that none is refused which could have run.
_BYTES_PER_ROW = 400
_BYTES_PER_CELL = 4
_NEGLIGIBLE = 2**28

_DEVICE_BYTES_PER_CELL = 16  # the table, two bases and the deep network's copy
_DEVICE_BYTES_PER_ROW = 500
_CONTROL_GROUP = Path("/sys/fs/cgroup")


def check_host_memory(tables: Sequence[Any]) -> None:
    """Refuse tables that cannot be fitted here, before any time is spent. Ray reserves a worker's memory."""
    sizes = [_size_of(table) for table in tables]
    n_rows = max((rows for rows, _ in sizes), default=0)
    needed = _BYTES_PER_ROW * n_rows + _BYTES_PER_CELL * sum(cells for _, cells in sizes)
    if needed > _NEGLIGIBLE and workers().size == 1 and needed > (free := free_host_bytes()):
        raise MemoryError(
            f"A fit of these {n_rows:,} rows needs at least {needed / 1e9:.1f} GB, and {free / 1e9:.1f} GB "
            "are free. Spread it over several machines with fiddle_econml.distributed.train, or fit a "
            "sample."
        )


def free_host_bytes() -> float:
    """A container may have less than its machine."""
    free = float(psutil.virtual_memory().available + psutil.swap_memory().free)
    with suppress(OSError, ValueError):  # there is no control group, or its limit is "max"
        limit = float((_CONTROL_GROUP / "memory.max").read_text())
        free = min(free, limit - psutil.Process().memory_info().rss)
    return free


def on_device_or_host(
    fit: Callable[[], _Result], device: torch.device | None, table: Any
) -> tuple[_Result, list[str]]:
    """Run `fit`, on the CPU if its `table` is too large for the GPU. Return its result and any notice.

    Workers must all take the same course, so with several the size alone decides.
    """
    if (
        device is None
        or device.type != "cuda"
        or not total(_device_bytes(table) > _free_device_bytes(device))
    ):
        try:
            return fit(), []
        except torch.OutOfMemoryError:
            if workers().size > 1:
                raise
        torch.cuda.empty_cache()  # only now is the failed fit's memory free
    with kept_on_host():
        return fit(), [
            "The table did not fit in the GPU's free memory, so the fit ran on the CPU. To use GPUs, spread "
            "its rows over several with fiddle_econml.distributed.train."
        ]


def _device_bytes(table: Any) -> int:
    n_rows, n_cells = _size_of(table)
    return _DEVICE_BYTES_PER_ROW * n_rows + _DEVICE_BYTES_PER_CELL * n_cells


def _free_device_bytes(device: torch.device) -> int:
    """What torch has reserved but does not use is free too."""
    idle = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return torch.cuda.mem_get_info(device)[0] + idle


def _size_of(table: Any) -> tuple[int, int]:
    """Return the rows and the cells. A sparse entry takes as much room as two cells, with its index."""
    shape = tuple(getattr(table, "shape", ()))
    if len(shape) != 2:
        return 0, 0
    return shape[0], 2 * table.nnz if issparse(table) else shape[0] * shape[1]
