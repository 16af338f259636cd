"""One line that says which stage a long fit is in."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from tqdm import tqdm

_DELAY = 3.0  # seconds; a fit that ends sooner shows nothing
_line: ContextVar[Any] = ContextVar("progress", default=None)


def _is_watched() -> bool:
    """A notebook's output is no terminal, but someone reads it all the same."""
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return hasattr(shell, "kernel") or getattr(sys.stderr, "isatty", lambda: False)()


@contextmanager
def showing_progress() -> Iterator[None]:
    if _line.get() is not None or not _is_watched():
        yield
        return
    layout = "FIDDLE, after {elapsed}: {desc}"
    with tqdm(bar_format=layout, delay=_DELAY, mininterval=0, miniters=0, leave=False) as line:
        token = _line.set(line)
        try:
            yield
        finally:
            _line.reset(token)


def stage(name: str | None = None) -> None:
    """Name the work that starts now. Without a name, only the clock moves on."""
    if (line := _line.get()) is not None:
        line.desc = name or line.desc
        line.update()
