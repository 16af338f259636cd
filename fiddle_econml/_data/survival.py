"""An outcome that is the time until an event, as the caller gives it."""

from __future__ import annotations

import datetime
from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from pandas.api import types

from fiddle_econml._data.columns import as_column, called, check_aligned, distinct_values
from fiddle_econml._data.rows import CENSORED, COMPETING, EVENT
from fiddle_econml._data.table import DATES, as_numbers, inferred_kind
from fiddle_econml._stored import stored
from fiddle_econml._utils.checks import listing, nearest, tidy
from fiddle_econml._utils.shards import Array, total
from fiddle_econml._utils.types import Column

_DAY = pd.Timedelta(days=1)
_NO_EVENT = ("0", "0.0", "", "censored", "censor")


@stored
class Survival:
    """The time until an event, which is censored for those who were last seen without it.

    Pass it to `FIDDLE.fit` as `Y`, and give the estimator a `horizon`.

    Parameters
    ----------
    time : array-like of shape (n,)
        From the treatment to the event, or to the end of follow-up: numbers, or durations, which are counted
        in days. It may instead be scikit-survival's structured array, which holds the events too. For
        `distributed.train` with `data=`, this and `event` are the names of columns.
    event : array-like of shape (n,)
        True or 1 where the event was seen, and false or 0 where the time is censored. With a `cause`, it says
        which of several events was seen; 0, "censored" or a missing value then means none.
    cause : label, optional
        The event of interest. The others compete with it: whoever has one of them can no longer have this.

    Examples
    --------
    >>> Y = Survival([5, 8, 12], ["relapse", "death", None], cause="relapse")
    >>> len(Y[Y.time > 6])
    2
    """

    def __init__(
        self, time: Column | str, event: Column | str | None = None, *, cause: Hashable | None = None
    ) -> None:
        if event is None:
            time, event = _fields_of(time)
        self.time: Any = time if isinstance(time, str | pd.Series) else _as_array(time, "time")
        self.event: Any = event if isinstance(event, str | pd.Series) else _as_array(event, "event")
        self.cause = cause
        check_aligned(time=self.time, event=self.event)

    def __len__(self) -> int:
        if isinstance(self.time, str):
            raise TypeError("This Survival holds the names of columns. Give fit the columns themselves.")
        return len(self.time)

    def __getitem__(self, rows: Any) -> Survival:
        """Take some rows, by a mask, a slice or their positions."""
        rows = rows if isinstance(rows, slice) else np.atleast_1d(rows)
        time, event = (getattr(each, "iloc", each)[rows] for each in (self.time, self.event))
        return Survival(time, event, cause=self.cause)

    def __repr__(self) -> str:
        rows = f"{self.time!r}, {self.event!r}" if isinstance(self.time, str) else f"{len(self)} rows"
        return f"Survival({rows}{'' if self.cause is None else f', cause={self.cause!r}'})"

    @property
    def index(self) -> pd.Index | None:
        """The rows' labels, if the time or the event is a pandas column."""
        return check_aligned(time=self.time, event=self.event)

    @property
    def columns(self) -> tuple[pd.Series, pd.Series]:
        """The time and the event, as pandas columns."""
        return as_column(self.time, "Survival's time"), as_column(self.event, "Survival's event")


Outcomes: TypeAlias = Column | Survival
"""What `fit` takes as Y: one outcome, a table of several, or a time to an event."""

Time: TypeAlias = float | datetime.timedelta | np.timedelta64 | str
"""A number in the unit of the times; or if those are durations, a duration."""


@stored
@dataclass
class Timing:
    """What a fit to a time until an event is about."""

    horizon: float
    cause: Any  # None if there are no competing events
    in_days: bool  # whether the times were durations
    competing: list[str]  # the labels of those
    at: float | None = None  # the outcome is then the risk by this time, and not a restricted mean

    def phrase(self, time: float) -> str:
        return f"day {time:g}" if self.in_days else f"time {time:g}"


def as_survival(Y: Any) -> Any:
    """Take scikit-survival's structured array as a `Survival`. Anything else is returned as it is."""
    return Survival(Y) if _is_structured(Y) else Y


def has_durations(time: pd.Series) -> bool:
    return types.is_timedelta64_dtype(time.dtype) or inferred_kind(time) in ("timedelta", "timedelta64")


def read_times(column: pd.Series, may_lack: bool) -> Array:
    """Return the times as numbers. If they `may_lack`, a missing one is NaN."""
    subject = called(column, "The time")
    if types.is_datetime64_any_dtype(column.dtype) or inferred_kind(column) in DATES:
        raise ValueError(f"{subject} holds dates. Subtract each row's date of treatment, to make durations.")
    if has_durations(column):
        column = pd.to_timedelta(column) / _DAY
    times = as_numbers(column, subject)
    missing, negative, infinite = total([np.isnan(times).sum(), (times < 0).sum(), np.isinf(times).sum()])
    if negative:
        raise ValueError(f"{subject} is negative in {negative:.0f} rows. Correct or drop those rows.")
    if infinite:
        raise ValueError(f"{subject} is infinite in {infinite:.0f} rows. Give the time when last seen.")
    if missing and not may_lack:
        raise ValueError(
            f"{subject} is missing (NaN) in {missing:.0f} rows. Give the time at which each was last seen. "
            "To count them as censored at the start, set missing_outcome='weight'."
        )
    return times


def read_status(column: pd.Series, cause: Any) -> Array:
    """Return `CENSORED`, `EVENT` or `COMPETING` for each row."""
    subject = called(column, "The event")
    is_missing = column.isna().to_numpy()
    values = distinct_values(column[~is_missing].astype(object).map(_as_label), "The event")
    events = [value for value in values if value != "0"]
    if cause is None:
        if n_missing := total(is_missing.sum()):
            raise ValueError(
                f"{subject} is missing in {n_missing:.0f} rows. Give 1 where it was seen, and 0 where the "
                "time is censored."
            )
        if set(events) - {"1"}:
            raise ValueError(
                f"{subject} must be true or 1 where it was seen, and otherwise false or 0, but has "
                f"{listing(distinct_values(column.astype(str), 'The event'))}. Compare it with the value "
                "that marks the event; or for competing events, name one as the cause."
            )
    elif _as_label(cause) not in events:
        raise ValueError(
            f"cause={cause!r} is not among the events in {subject}, which are {listing(events) or 'none'}."
            + nearest(cause, events)
        )
    codes, labels = pd.factorize(column)
    wanted = "1" if cause is None else _as_label(cause)
    statuses = [{"0": CENSORED, wanted: EVENT}.get(_as_label(label), COMPETING) for label in labels]
    return np.array([*statuses, CENSORED], dtype=np.int8)[codes]


def competing_labels(Y: Survival) -> list[str]:
    """The events that compete with the cause."""
    labels = distinct_values(Y.columns[1].dropna().astype(object).map(_as_label), "The event")
    return [] if Y.cause is None else [x for x in labels if x not in ("0", _as_label(Y.cause))]


def as_time(value: Any, name: str, in_days: bool) -> float:
    """Read a horizon, or another time. Where the rows have durations, it may be one too."""
    if isinstance(value, datetime.timedelta | np.timedelta64 | str):
        if not in_days:
            raise ValueError(
                f"The times are numbers, so {name} must be a number in their unit; got {value!r}."
            )
        with suppress(ValueError):
            is_number = str(value).replace(".", "", 1).isdigit()
            return float(str(value)) if is_number else pd.Timedelta(value) / _DAY
    elif isinstance(value, Real) and not isinstance(value, bool) and np.isfinite(float(value)):
        return float(value)
    raise ValueError(f"{name} must be a number, or with durations a duration; got {value!r}.")


def rounded_down(time: float) -> float:
    """To two digits, as a suggested horizon is."""
    unit = 10 ** (np.floor(np.log10(time)) - 1) if time > 0 else 1
    return float(f"{np.floor(time / unit + 1e-9) * unit:.2g}")


def _as_label(label: Any) -> str:
    """A status as text, in which 1, 1.0 and True are the same, and so are all ways to say "no event"."""
    label = label.item() if isinstance(label, np.generic) else label
    text = str(int(label) if isinstance(label, bool) else tidy(label))
    return "0" if text.strip().casefold() in _NO_EVENT else text


def _as_array(values: Any, name: str) -> Any:
    """A column without an index stays without one, so that it can stand beside any pandas table."""
    column = as_column(values, f"Survival's {name}")
    return column if isinstance(values, pd.DataFrame) else column.to_numpy()


def _is_structured(values: Any) -> bool:
    fields = (
        getattr(getattr(values, "dtype", None), "names", None) if isinstance(values, np.ndarray) else None
    )
    return fields is not None and len(fields) == 2 and values.dtype[0].kind == "b"


def _fields_of(values: Any) -> tuple[Array, Array]:
    if not _is_structured(values):
        raise TypeError(
            "Survival needs the event too, as in Survival(time, event); or a structured array that has a "
            "boolean event and then the time."
        )
    event, time = values.dtype.names
    return values[time], values[event]
