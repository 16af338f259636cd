"""One pool of threads during a fit.

NumPy's and SciPy's OpenBLAS each keep threads that spin after every product, and so does torch. Taking turns
on the same cores, they made a fit several times slower than on one thread. So the large products go through
torch, and OpenBLAS is held to one thread meanwhile.
"""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

_lock, _holders, _limits = threading.Lock(), set[object](), ExitStack()


@cache
def _rival_pools() -> ThreadpoolController:
    """A BLAS that uses OpenMP shares torch's threads, and is left alone."""
    import scipy.linalg  # noqa: F401  (it loads a BLAS of its own)

    return ThreadpoolController().select(threading_layer="pthreads")


@contextmanager
def one_pool() -> Iterator[None]:
    """The setting is the whole process's, so among fits that overlap, the last to end restores it."""
    holder = object()
    with _lock:
        if not _holders:
            _limits.enter_context(_rival_pools().limit(limits=1))
        _holders.add(holder)
    try:
        yield
    finally:
        with _lock:
            _holders.remove(holder)
            if not _holders:
                _limits.close()
