"""An outcome that is a number or an event, with or without missing values."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from fiddle_econml._aipw.inference import SCALES, Effect
from fiddle_econml._aipw.scores import Means, response_floor
from fiddle_econml._data.columns import as_column, name_of, read_outcome
from fiddle_econml._data.parameters import Parameters
from fiddle_econml._data.rows import Rows
from fiddle_econml._designs.treatment import Facts, Treatment
from fiddle_econml._utils.checks import check_choice, tidy
from fiddle_econml._utils.shards import Array, total
from fiddle_econml._utils.warning import warn

FEW_EVENTS = 10  # below it, the normal approximation is poor
_RARELY_OBSERVED = 0.01  # of the rows; fewer cannot move the average much


def about_outcome(name: str, message: str) -> str:
    """Say which of several outcomes a warning or an error is about."""
    return f"For the outcome {name!r}: {message}"


@contextmanager
def naming_outcome(outcome: str | None) -> Iterator[None]:
    """Say in an error which of several outcomes it is about."""
    try:
        yield
    except ValueError as error:
        if outcome is None:
            raise
        raise ValueError(about_outcome(outcome, str(error))) from None


def merged_warnings(by_outcome: dict[str, list[str]]) -> list[str]:
    """Give once the warnings that all the outcomes have, and then the others with their outcomes' names."""
    first, *others = by_outcome.values()
    common = [note for note in first if all(note in notes for notes in others)]
    own = [(name, note) for name, notes in by_outcome.items() for note in notes if note not in common]
    return common + [about_outcome(name, note) for name, note in own]


@dataclass
class Outcome:
    """A number, and the base of the other kinds. It owns its checks, its scales and its lines of the summary.

    Its fields are stored in the `Schema`, from which `outcome_of` makes it again.
    """

    name: str
    event: Any = None  # the value that counts as one

    is_binary: ClassVar[bool] = False
    left_by_a_leak: ClassVar[float] = 0.02
    """The fraction of its variance that a leak leaves. Honest predictors leave more."""
    left_by_all: ClassVar[float] = 1e-3
    """The same for all the covariates together, as a fraction of the held-out loss without them."""

    @classmethod
    def columns_of(cls, Y: Any) -> list[pd.Series]:
        """The caller's columns behind one outcome."""
        return [as_column(Y, "Y")]

    @classmethod
    def read(cls, Y: Any, parameters: Parameters) -> tuple[Outcome, Rows]:
        """Validate `Y`. The rows have no treatment, weights or clusters yet."""
        if parameters.horizon is not None:
            raise ValueError(
                "horizon is for a time to an event. Pass Y as Survival(time, event), or leave it out."
            )
        column = as_column(Y, "Y")
        if np.ndim(Y) == 2:
            warn(
                "Y has shape (n, 1), but results have no axis for the outcome, as EconML's would. Pass a "
                "1-D Y."
            )
        y, event, observed = read_outcome(
            column, parameters.discrete_outcome, parameters.missing_outcome == "weight"
        )
        kind = Outcome if event is None else Event
        return kind(name_of(column, "Y"), event), Rows.of_outcome(y, observed)

    @property
    def in_schema(self) -> dict[str, Any]:
        """Its fields, as the `Schema` calls them."""
        return {"outcome" if name == "name" else name: value for name, value in vars(self).items()}

    def read_again(self, Y: Any, may_lack: bool) -> Rows:
        """The same for new rows of a study that is fitted."""
        y, _, observed = read_outcome(self._as_numbers(as_column(Y, "Y")), False, may_lack)
        return Rows.of_outcome(y, observed)

    def _as_numbers(self, column: pd.Series) -> pd.Series:
        return column

    def screened(self, rows: Rows, n_arms: int) -> list[Array]:
        """Return what raw columns' blocks are tested against: the outcome, and what else bears on it."""
        return [rows.y]

    @property
    def mean_name(self) -> str:
        return "Risk" if self.is_binary else "Mean outcome"

    @property
    def is_zero_without_events(self) -> bool:
        return True

    def labelled(self, effect: Effect) -> Effect:
        """Say in the effect what it is an effect on, unless the outcome's name says that."""
        return effect

    def widened(self, means: Means, events: Array, effective_sizes: Array) -> Means:
        """Add any variance that the scores cannot show. The arrays are a `Population`'s."""
        return means

    def check_scale(self, scale: str) -> None:
        check_choice("scale", scale, SCALES)
        if scale == "odds_ratio" and not self.is_binary:
            raise ValueError("scale='odds_ratio' needs a binary outcome. Use 'difference' or 'ratio'.")

    def concerns(self, rows: Rows, events: Array, p_observed: Array, treatment: Treatment) -> list[str]:
        """Return its own warnings about a fit.

        `events` counts each arm's outcomes that are not zero, and those that are not one.
        """
        if rows.observed is None:
            return []
        floor = response_floor(rows)
        rare, n = total([np.count_nonzero(rows.weight[p_observed < floor]), np.count_nonzero(rows.weight)])
        if rare < _RARELY_OBSERVED * n:
            return []
        return [
            f"{rare:.0f} of {n:.0f} rows had a probability below {floor:.2g} of having an outcome. "
            "For such rows the estimate rests on extrapolation, which the interval leaves out. "
            "Consider a narrower population."
        ]

    def facts(self, sizes: Array, observed: Array, events: Array | None, treatment: Treatment) -> Facts:
        """Describe a population, from each arm's rows, those with an outcome, and their `events`."""
        if not (lost := sizes - observed).any():
            return []
        return [
            ("Missing outcomes", f"{treatment.by_arm(lost)}; similar rows that have one stand in for them")
        ]


class Event(Outcome):
    """An outcome with two values, whose mean is a risk."""

    is_binary = True
    left_by_a_leak = 0.1
    left_by_all = 0.1

    def _as_numbers(self, column: pd.Series) -> pd.Series:
        if column.nunique() > 2 or (column.nunique() == 2 and not (column == self.event).any()):
            raise ValueError(
                f"Y must have the two values that it had at fit, of which {self.event!r} is the event."
            )
        return (column == self.event).astype(float).where(column.notna())

    def concerns(self, rows: Rows, events: Array, p_observed: Array, treatment: Treatment) -> list[str]:
        """The interval rests on the rarer value, in each arm."""
        notes = super().concerns(rows, events, p_observed, treatment)
        arm, has_event = np.unravel_index(events[:, ::-1].argmin(), events.shape)
        if events.min() >= FEW_EVENTS:
            return notes
        return [
            f"Only {events.min():.0f} rows{treatment.of_arm(int(arm))} {'have' if has_event else 'lack'} the "
            "event, so the interval is unreliable, above all for ratios.",
            *notes,
        ]

    def facts(self, sizes: Array, observed: Array, events: Array | None, treatment: Treatment) -> Facts:
        facts = super().facts(sizes, observed, events, treatment)
        facts.append(("Event", f"{self.name} = {tidy(self.event)!r}"))
        if events is not None:
            counts = (f"{k} ({k / max(n, 1):.1%})" for k, n in zip(events[:, 0], observed, strict=True))
            facts.append(("Events", treatment.by_arm(counts)))
        return facts
