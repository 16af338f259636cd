"""The package's warning category, and the notes that a fit collects for its warnings."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

from fiddle_econml._stored import stored

_notes: ContextVar[list[str] | None] = ContextVar("notes", default=None)


@stored
class FiddleWarning(UserWarning):
    """The fit went through, but something about the data bears on how far to trust it."""


def warn(message: str) -> None:
    """Issue a warning that points at the caller's line, outside this package."""
    package = str(Path(__file__).parent.parent)
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, FiddleWarning, stacklevel=level)


@contextmanager
def collecting_notes() -> Iterator[list[str]]:
    """Yield a list that gathers each distinct `note`, so that a fit can keep its warnings."""
    notes: list[str] = []
    token = _notes.set(notes)
    try:
        yield notes
    finally:
        _notes.reset(token)


def note(message: str) -> None:
    """Hand a warning to the fit that is collecting them. Without one, issue it."""
    notes = _notes.get()
    if notes is None:
        warn(message)
    elif message not in notes:
        notes.append(message)
