"""The package's warning category."""

import inspect
import warnings
from pathlib import Path

from fiddle_econml._stored import stored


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
