"""Settings of the whole process that a fit needs, and then restores."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController


def _shared(setting: Callable[[], AbstractContextManager[Any]]) -> Callable[[], Any]:
    """Among fits that overlap, the first to start makes the setting, and the last to end restores it."""
    lock = threading.Lock()
    holders = set[object]()
    undo = ExitStack()

    @contextmanager
    def held() -> Iterator[None]:
        holder = object()
        with lock:
            if not holders:
                undo.enter_context(setting())
            holders.add(holder)
        try:
            yield
        finally:
            with lock:
                holders.remove(holder)
                if not holders:
                    undo.close()

    return held


@cache
def _rival_pools() -> ThreadpoolController:
    """A BLAS that uses OpenMP shares torch's threads, and is left alone."""
    import scipy.linalg  # noqa: F401  (it loads a BLAS of its own)

    return ThreadpoolController().select(threading_layer="pthreads")


@_shared
def one_pool() -> AbstractContextManager[Any]:
    """NumPy's and SciPy's OpenBLAS each keep threads that spin after every product, and so does torch.

    Taking turns on the same cores, they make a fit several times slower than on one thread. So the large
    products go through torch, and OpenBLAS is held to one thread meanwhile.
    """
    return _rival_pools().limit(limits=1)


@_shared
@contextmanager
def full_precision() -> Iterator[None]:
    """A caller may let torch round the factors of float32 products, which would move the estimate."""
    import torch

    backends: list[Any] = [torch.backends.cuda.matmul, torch.backends.mkldnn.matmul]  # type: ignore[attr-defined]
    precisions = [backend.fp32_precision for backend in backends]
    if set(precisions) <= {"none", "ieee"}:
        yield
        return

    # torch keeps an older setting beside these, and its CUDA products raise an error if the two disagree.
    try:
        older = torch.get_float32_matmul_precision()
    except RuntimeError:  # the caller has used only the newer settings
        older = "highest"
    torch.set_float32_matmul_precision("highest")
    try:
        yield
    finally:
        torch.set_float32_matmul_precision(older)
        for backend, precision in zip(backends, precisions, strict=True):
            backend.fp32_precision = precision
