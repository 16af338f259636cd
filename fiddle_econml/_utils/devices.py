"""Which GPUs this process may use."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_kept_on_host = ContextVar("kept_on_host", default=False)


@contextmanager
def kept_on_host() -> Iterator[None]:
    """Every model that is fitted meanwhile takes the CPU, whatever its `device`."""
    token = _kept_on_host.set(True)
    try:
        yield
    finally:
        _kept_on_host.reset(token)


def is_kept_on_host() -> bool:
    return _kept_on_host.get()


def in_ray_worker() -> bool:
    ray = sys.modules.get("ray")
    if ray is None or not ray.is_initialized():
        return False
    return getattr(ray.get_runtime_context().worker, "mode", None) == ray.WORKER_MODE


def is_ray_task_without_gpu() -> bool:
    """Ray leaves every GPU visible to a task that reserved none, and all such tasks would take the first."""
    return in_ray_worker() and not sys.modules["ray"].get_gpu_ids()


def has_reserved_gpu() -> bool:
    return in_ray_worker() and bool(sys.modules["ray"].get_gpu_ids())


def is_host(device: Any) -> bool:
    return bool(device.type == "cpu")


def float64_device(device: Any) -> Any:
    """Return `device`, or the CPU if it has no float64, as Apple's GPUs do not."""
    import torch

    try:
        torch.zeros(1, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return torch.device("cpu")
    return device


def named_devices(estimator: Any, kind: str) -> dict[str, str]:
    """Return each parameter, of the estimator or of a model inside it, that names a device of this `kind`."""
    devices = {k: str(v) for k, v in estimator.get_params().items() if k.split("__")[-1] == "device"}
    return {name: device for name, device in devices.items() if device.startswith(kind)}


def cuda_devices(estimator: Any) -> dict[str, str]:
    return named_devices(estimator, "cuda")


def on_reserved_gpu(estimator: Any) -> Any:
    """Drop the devices' numbers, in place. Ray gives each task its own GPU, which is then plain "cuda"."""
    return estimator.set_params(**dict.fromkeys(cuda_devices(estimator), "cuda"))
