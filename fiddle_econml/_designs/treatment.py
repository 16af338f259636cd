"""What every kind of treatment supplies. docs/development.md says how to add one."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from fiddle_econml._aipw.comparison import Comparison
from fiddle_econml._aipw.inference import Effect
from fiddle_econml._aipw.predictions import NuisancePredictions
from fiddle_econml._aipw.scores import Key
from fiddle_econml._data.columns import as_column
from fiddle_econml._data.doses import Doses
from fiddle_econml._data.parameters import Parameters
from fiddle_econml._data.rows import Rows
from fiddle_econml._fastnn.predictor import Units
from fiddle_econml._utils.shards import Array
from fiddle_econml._utils.warning import warn

TARGETS = ("ate", "att", "atc", "overlap", "trimmed")

Facts = list[tuple[str, str]]
"""Lines of the summary, each with its heading."""

Pair = tuple[Any, Any]
"""The default arms' codes, or the default doses."""


class Words(NamedTuple):
    """How the diagnostics speak of a kind of treatment."""

    modelled: str  # what its model predicts
    noun: str
    before_label: str  # as in "arm 1"
    imbalance: str  # the measure, as an axis names it
    unit: str  # the same after a number
    adjusting: str
    still_imbalanced: str  # a sentence about the `size` that is left in a covariate of that `name`


@dataclass
class Reading:
    """The caller's treatment, once it is validated."""

    treatment: Treatment
    rows: Rows
    notes: list[str] = field(default_factory=list)
    curve_dose: Array | None = None


@dataclass
class Treatment(ABC):
    """A treatment owns its checks, its assignments, its score, its comparisons and its lines of the summary.

    Its fields are stored in the `Schema`, from which `treatment_of` makes it again.
    """

    name: str
    arms: list[Any]
    doses: Doses | None = None
    dose_axis: bool = False

    words: ClassVar[Words]
    targets: ClassVar[tuple[str, ...]]  # the populations that it defines
    score: ClassVar[type[NuisancePredictions]]
    panels: ClassVar[tuple[str, ...]]  # of `plot`
    fewest_effective_rows: ClassVar[int]  # in an arm, for an interval that has step 8's degrees of freedom
    metric: ClassVar[str]  # the name of its `row_losses`
    left_by_a_leak: ClassVar[float]  # of its variance; see `Outcome`
    has_constant_slopes: ClassVar[bool] = True
    ate_is_mean_effect: ClassVar[bool]  # whether the average effect weighs all rows alike

    # Its checks

    @classmethod
    @abstractmethod
    def check_parameters(cls, parameters: Parameters) -> None:
        """Refuse those that make no sense for this kind."""

    @classmethod
    @abstractmethod
    def columns_of(cls, T: Any) -> list[pd.Series]:
        """Split the caller's `T` into its columns."""

    @classmethod
    @abstractmethod
    def read(cls, T: Any, rows: Rows, parameters: Parameters, has_propensity: bool) -> Reading:
        """Validate `T`, and put it into the `rows`."""

    @abstractmethod
    def read_again(self, T: Any, rows: Rows) -> Rows:
        """The same for new rows of a study that is fitted."""

    @abstractmethod
    def check_sizes(self, rows: Rows, subject: str, remedy: str) -> None:
        """Raise an error about the `subject` unless these rows are enough to fit."""

    @abstractmethod
    def check_identified(self, rows: Rows, expected: Array, clip: float) -> None:
        """Raise an error if what its model `expected` leaves nothing to compare."""

    @abstractmethod
    def concerns(self, predictions: NuisancePredictions) -> list[str]:
        """Return its own warnings about a fit."""

    # Its assignments

    @property
    @abstractmethod
    def n_classes(self) -> int:
        """Of each assignment. It is zero if they are numbers."""

    @abstractmethod
    def assignments(self, rows: Rows, mixing: Array | None = None) -> list[Array]:
        """Return the responses that its models learn. Doses are first multiplied by any `mixing`."""

    @abstractmethod
    def as_offsets(self, known: Array, units: list[Units], mixing: Array) -> list[Array]:
        """Return known predictions as each assignment's (rows, tasks) linear predictors."""

    @abstractmethod
    def default_clip(self, rows: Rows) -> float:
        """Return the least propensity that the scores divide by."""

    @abstractmethod
    def row_losses(self, predicted: Array, rows: Rows) -> Array:
        """Return each row's loss under its model's predictions."""

    def probability_observed(self, rows: Rows, by_covariates: Array, expected: Array) -> Array:
        """Return each row's probability of having an outcome, from that given its covariates and its arm."""
        return by_covariates

    # Its comparisons

    @property
    @abstractmethod
    def labels(self) -> list[Any]:
        """The arms or the doses' columns, as they are shown."""

    @property
    @abstractmethod
    def categories(self) -> list[Any]:
        """The arms as the caller gave them, if it has any."""

    @abstractmethod
    def compare(self, T0: Any, T1: Any, default: Pair = (0, 1)) -> Comparison:
        """Code two arms or doses."""

    @abstractmethod
    def comparisons(self, default: Pair = (0, 1)) -> list[Comparison]:
        """Return those that a summary shows."""

    @abstractmethod
    def as_default(self, T0: Any, T1: Any) -> Pair:
        """Return the `default` that makes these two what is compared."""

    @abstractmethod
    def all_contrasts(self, default: Pair) -> Array:
        """Return the contrasts of the fit's effects that make EconML's constant marginal effect."""

    @abstractmethod
    def contrast_names(self, default: Pair) -> list[str]:
        """Return EconML's name for each of those."""

    @abstractmethod
    def between(self, T0: Any, T1: Any, default: Pair, n_rows: int | None) -> Array:
        """Return the (1 or rows, effects) contrasts of `T1` against `T0`, each given once or by row."""

    def slopes_at(self, T: Any) -> Array:
        """Return the (doses, effects) contrasts that give the derivative at `T`, if that is not constant."""
        raise NotImplementedError

    # Its populations, and its refusals

    @abstractmethod
    def key(self, target: str, pair: tuple[int, int]) -> Key:
        """Return the scores' name for one of the `TARGETS`."""

    @abstractmethod
    def check_effect(self, comparison: Comparison, scale: str) -> None:
        """Raise an error, or warn, if this effect cannot be given."""

    @abstractmethod
    def check_means(self) -> None:
        """Raise an error unless there is a mean outcome under each treatment."""

    def target_of(self, mask: Array, rows: Rows, pair: tuple[int, int]) -> str | None:
        """Return the target whose rows a subgroup is, if it is one's."""
        return None

    @abstractmethod
    def scarcest(self, mask: Array, rows: Rows, pair: tuple[int, int]) -> tuple[int, int]:
        """Return the compared arm that has the fewest outcomes in a subgroup, and their number."""

    def varies_in(self, mask: Array, rows: Rows) -> bool:
        """Whether a subgroup's rows differ in every column of doses."""
        doses = rows.doses[mask & (rows.with_outcome.weight > 0)]
        return bool((doses != doses[:1]).any(axis=0).all())

    def remedy_for_poor_overlap(self, supported: list[Key]) -> str:
        """Advise on other populations, of which the `supported` ones have enough overlap."""
        return ""

    # Its lines of the summary

    @abstractmethod
    def label(self, effect: Effect) -> str:
        """Name an effect, for a row of a table."""

    @abstractmethod
    def phrase(self, comparison: Comparison) -> str:
        """Name what is compared, to follow "the effect of"."""

    @abstractmethod
    def facts(self, populations: Facts, effect: Effect, predictions: NuisancePredictions | None) -> Facts:
        """Say what its effects mean. `populations` describes those that are shown."""

    def contrast_name(self, comparison: Comparison) -> str:
        """Name what is compared, for a cell of a table."""
        return self.phrase(comparison)

    def short_name(self, comparison: Comparison) -> str:
        """Tell one of its usual `comparisons` from the others."""
        return str(comparison.labels[1])

    def weighting_facts(self, effective_sizes: Iterable[float]) -> Facts:
        return []

    @abstractmethod
    def of_arm(self, arm: int) -> str:
        """Return words such as " of arm 1", to follow a count of rows."""

    @abstractmethod
    def by_arm(self, values: Iterable[object]) -> str:
        """List one value for each arm."""

    def _ends(
        self, T0: Any, T1: Any, default: Pair, n_rows: int | None, read: Callable[[pd.Series, str], Array]
    ) -> tuple[list[Any], list[Any]]:
        """Return what `read` makes of `T0` and of `T1`, which each have one value or one for each row."""
        ends = []
        for name, given, usual in zip(("T0", "T1"), (T0, T1), default, strict=True):
            column = as_column([given] if np.ndim(given) == 0 else given, name)
            if len(column) != 1:
                n_rows = n_rows or len(column) or 1
                if len(column) != n_rows:
                    raise ValueError(
                        f"{name} has {len(column)} values for {n_rows} rows. Give one, or one for each row."
                    )
            ends.append([usual] if given is None else read(column, name).tolist())
        low, high = ends
        if (T0 is None) != (T1 is None) and low == high:
            both = self.labels[low[0]] if self.categories else low[0]
            warn(f"T0 and T1 are both {both!r}, one by default, so the effect is zero. Give both.")
        return low, high
