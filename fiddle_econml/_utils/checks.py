"""Checks of scalar parameters, with errors that name the parameter and what it accepts."""

from __future__ import annotations

from collections.abc import Iterable
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any

import numpy as np


def check_choice(name: str, value: Any, choices: tuple[Any, ...]) -> None:
    if not np.isscalar(value) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")


def check_integer(name: str, value: Any, low: int, also: tuple[Any, ...] = ()) -> None:
    if _is_one_of(value, also):
        return
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < low:
        raise ValueError(f"{name} must be an integer of at least {low}{_or(also)}; got {value!r}.")


def check_number(
    name: str,
    value: Any,
    low: float,
    high: float = np.inf,
    *,
    closed: bool = False,
    also: tuple[Any, ...] = (),
) -> None:
    """Require low < value < high; with `closed`, value may equal low."""
    if _is_one_of(value, also):
        return
    if not isinstance(value, Real) or not (low < float(value) < high or (closed and value == low)):
        interval = f"{'[' if closed else '('}{low:g}, {high:g})"
        raise ValueError(f"{name} must be a number in {interval}{_or(also)}; got {value!r}.")


def as_seed(random_state: Any) -> int:
    """Turn `random_state` into an integer. As in scikit-learn, None draws from NumPy's global state."""
    if random_state is None:
        return int(np.random.randint(2**31))  # noqa: NPY002
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31))
    if isinstance(random_state, np.random.Generator):
        return int(random_state.integers(2**31))
    check_integer("random_state", random_state, 0, also=(None,))
    return int(random_state) % 2**32


def nearest(name: object, known: Iterable[object]) -> str:
    """Suggest the known name that is closest to a misspelt one."""
    by_case = {str(option).casefold(): option for option in known}
    close = get_close_matches(str(name).casefold(), by_case, n=1, cutoff=0.5)
    return f" Did you mean {by_case[close[0]]!r}?" if close else ""


def tidy(label: Any) -> Any:
    """A label as people write it: a float column's 0.0 is arm 0."""
    return int(label) if isinstance(label, float) and label.is_integer() and abs(label) < 2**53 else label


def listing(items: Iterable[object], limit: int = 6) -> str:
    shown = [repr(tidy(item)) for item in items]
    return ", ".join(shown[:limit]) + (f" and {len(shown) - limit} more" if len(shown) > limit else "")


def _is_one_of(value: Any, options: tuple[Any, ...]) -> bool:
    return (value is None or isinstance(value, str)) and value in options


def _or(options: tuple[Any, ...]) -> str:
    return "".join(f", or {option!r}" for option in options)
