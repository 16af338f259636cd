"""A treatment that is a quantity, or a few side by side. The outcome is linear in each."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy.special import logit

from fiddle_econml._aipw.comparison import Comparison
from fiddle_econml._aipw.inference import Effect, target_name
from fiddle_econml._aipw.predictions import NuisancePredictions
from fiddle_econml._aipw.regression import Regression
from fiddle_econml._aipw.scores import Key
from fiddle_econml._data.columns import as_column, called, name_of, read_dose
from fiddle_econml._data.doses import Doses, dose_columns, independent_doses
from fiddle_econml._data.inputs import MIN_ARM_ROWS
from fiddle_econml._data.parameters import Parameters
from fiddle_econml._data.rows import Rows
from fiddle_econml._data.schema import ANY_DOSE
from fiddle_econml._designs.curvature import curvature_concerns
from fiddle_econml._designs.dose_scores import DosePredictions
from fiddle_econml._designs.identification import check_doses_vary
from fiddle_econml._designs.treatment import Facts, Pair, Reading, Treatment, Words
from fiddle_econml._fastnn.calibration import LEAST_PROBABILITY
from fiddle_econml._fastnn.predictor import Units
from fiddle_econml._utils.checks import check_number, tidy
from fiddle_econml._utils.shards import Array, cluster_sums, total, workers

_NEED_ARMS = {
    "per_arm": (False, "a dose has no arms"),
    "categories": ("auto", "a dose has no arms"),
    "min_propensity": ("auto", "a dose has no propensity to clip"),
}
"""The value that each of these parameters must have with a dose, and why."""


class Dose(Treatment):
    """One dose, and the base of the others. Each column of doses is an assignment, which is a number."""

    words = Words(
        modelled="dose",
        noun="dose",
        before_label="",
        imbalance="Absolute correlation with the dose",
        unit="in correlation with the dose",
        adjusting="adjusting",
        still_imbalanced=(
            "The part of the dose that its model leaves still has a correlation of {size} with {name!r}."
        ),
    )
    targets = ("ate",)
    score = DosePredictions
    panels: ClassVar[tuple[str, ...]] = ("doses", "balance", "spectrum", "effects")
    fewest_effective_rows = 0  # a skewed dose's slope rests on few rows in any study
    metric = "squared error"
    left_by_a_leak = 0.02
    ate_is_mean_effect = False

    # Its checks

    @classmethod
    def check_parameters(cls, parameters: Parameters) -> None:
        for name, (required, reason) in _NEED_ARMS.items():
            value = getattr(parameters, name)
            if not (np.isscalar(value) and value == required):
                raise ValueError(f"With discrete_treatment=False, {name} must be {required!r}: {reason}.")

    @classmethod
    def columns_of(cls, T: Any) -> list[pd.Series]:
        return dose_columns(T)

    @classmethod
    def read(cls, T: Any, rows: Rows, parameters: Parameters, has_propensity: bool) -> Reading:
        values, names = read_doses(T, rows, has_propensity)
        if len(names) > 1:
            several = SeveralDoses(
                " and ".join(names), list(ANY_DOSE), independent_doses(values, names, rows)
            )
            return Reading(several, rows.with_doses(values))
        return Reading(cls(names[0], list(ANY_DOSE), None, np.ndim(T) == 2), rows.with_doses(values))

    def read_again(self, T: Any, rows: Rows) -> Rows:
        return rows.with_doses(read_dose(as_column(T, "T"))[:, None])

    def check_sizes(self, rows: Rows, subject: str, remedy: str) -> None:
        _check_spread(rows.doses[:, 0], rows, subject)

    def check_identified(self, rows: Rows, expected: Array, clip: float) -> None:
        check_doses_vary(rows, expected, [self.name])

    def concerns(self, predictions: NuisancePredictions) -> list[str]:
        return curvature_concerns(predictions)

    # Its assignments

    @property
    def n_classes(self) -> int:
        return 0

    def assignments(self, rows: Rows, mixing: Array | None = None) -> list[Array]:
        return list((rows.doses if mixing is None else rows.doses @ mixing).T)

    def as_offsets(self, known: Array, units: list[Units], mixing: Array) -> list[Array]:
        pairs = zip((known @ mixing).T, units, strict=True)
        return [((mixture - center) / scale)[:, None] for mixture, (center, scale) in pairs]

    def default_clip(self, rows: Rows) -> float:
        """Nothing is divided by an expected dose."""
        return 0.0

    def probability_observed(self, rows: Rows, by_covariates: Array, expected: Array) -> Array:
        """The model of being observed reads no dose, so a logistic regression adds what the dose tells."""
        if rows.observed is None or not total(rows.weight @ ~rows.observed):
            return by_covariates
        v = rows.doses - expected
        offset = logit(by_covariates.clip(LEAST_PROBABILITY, 1 - LEAST_PROBABILITY))
        columns = np.column_stack([v, np.square(v[:, 0])])
        return Regression.fit(columns, replace(rows, y=rows.observed.astype(float)), "logit", offset).fitted

    def row_losses(self, predicted: Array, rows: Rows) -> Array:
        return np.square(rows.doses - predicted).mean(axis=1)

    # Its comparisons

    @property
    def labels(self) -> list[Any]:
        return list(self.arms)

    @property
    def categories(self) -> list[Any]:
        return []

    def compare(self, T0: Any, T1: Any, default: Pair = (0, 1)) -> Comparison:
        low, high = _or_default(T0, T1, default)
        check_number("T0", low, -np.inf)
        check_number("T1", high, -np.inf)
        return Comparison((0, 1), (tidy(low), tidy(high)), float(high) - float(low), has_means=False)

    def comparisons(self, default: Pair = (0, 1)) -> list[Comparison]:
        return [self.compare(None, None, default)]

    def as_default(self, T0: Any, T1: Any) -> Pair:
        return self.compare(T0, T1).labels

    def all_contrasts(self, default: Pair) -> Array:
        """A dose that was given as a vector has no axis for the treatment, as in EconML."""
        return np.eye(1) if self.dose_axis else np.ones(1)

    def contrast_names(self, default: Pair) -> list[str]:
        return [self.name]

    def between(self, T0: Any, T1: Any, default: Pair, n_rows: int | None) -> Array:
        low, high = self._ends(T0, T1, default, n_rows, read_dose)
        return np.subtract(high, low, dtype=float)[:, None]

    # Its populations, and its refusals

    def key(self, target: str, pair: tuple[int, int]) -> Key:
        if target != "ate":
            raise ValueError(
                f"target={target!r} is defined by arms, and the treatment is a dose. Its effect already "
                "weights rows by how freely their dose varies. Use 'ate' or a subgroup."
            )
        return target

    def check_effect(self, comparison: Comparison, scale: str) -> None:
        if scale != "difference":
            raise ValueError(f"A dose's effect is a slope, so it has no {scale!r}. Use scale='difference'.")

    def check_means(self) -> None:
        raise ValueError("A dose has no arms, and its model gives only a slope. Use average_effect.")

    def scarcest(self, mask: Array, rows: Rows, pair: tuple[int, int]) -> tuple[int, int]:
        return 0, int(np.count_nonzero(rows.with_outcome.weight[mask]))

    # Its lines of the summary

    def label(self, effect: Effect) -> str:
        name = "Effect" if effect.target == "ate" else target_name(effect.target).split()[0]
        return f"{name}: {self._step(effect) or f'{effect.T1} vs {effect.T0}'}"

    def _step(self, effect: Effect) -> str | None:
        return "per unit" if (effect.T0, effect.T1) == (0, 1) else None

    def phrase(self, comparison: Comparison) -> str:
        return "a unit"

    def facts(self, populations: Facts, effect: Effect, predictions: NuisancePredictions | None) -> Facts:
        meaning = (
            "the change in the outcome for one more unit. If that differs between doses or rows, this is an "
            "average, weighted towards common doses and rows whose dose the covariates predict least"
        )
        return [("Effect of a dose", meaning)]

    def of_arm(self, arm: int) -> str:
        return ""

    def by_arm(self, values: Iterable[object]) -> str:
        return str(next(iter(values)))


class SeveralDoses(Dose):
    """The effect of each is that with the others held fixed. A curve's columns are fitted in the same way."""

    doses: Doses

    def read_again(self, T: Any, rows: Rows) -> Rows:
        return rows.with_doses(self.doses.columns(T, "T"))

    def check_identified(self, rows: Rows, expected: Array, clip: float) -> None:
        check_doses_vary(rows, expected, self.labels)

    def concerns(self, predictions: NuisancePredictions) -> list[str]:
        return []

    @property
    def labels(self) -> list[Any]:
        return self.doses.names

    def compare(self, T0: Any, T1: Any, default: Pair = (0, 1)) -> Comparison:
        given = _or_default(T0, T1, default)
        low, high = (self.doses.columns(end, role) for end, role in zip(given, ("T0", "T1"), strict=True))
        if len(low) != 1 or len(high) != 1:
            raise ValueError("T0 and T1 must each be one setting of the treatment.")
        labels = self._shown(given[0], low[0]), self._shown(given[1], high[0])
        return Comparison((0, 1), labels, change=(high - low)[0], has_means=False)

    def _shown(self, given: Any, columns: Array) -> Any:
        return [tidy(float(value)) for value in columns]

    def comparisons(self, default: Pair = (0, 1)) -> list[Comparison]:
        return self._usual_comparisons() if _is_unchosen(default) else super().comparisons(default)

    def _usual_comparisons(self) -> list[Comparison]:
        return [self.compare(0, unit) for unit in np.eye(len(self.labels))]

    def as_default(self, T0: Any, T1: Any) -> Pair:
        return (0, 1) if [T0, T1] == [0, 1] else super().as_default(T0, T1)

    def all_contrasts(self, default: Pair) -> Array:
        return np.eye(len(self.labels))

    def contrast_names(self, default: Pair) -> list[str]:
        return self.labels

    def between(self, T0: Any, T1: Any, default: Pair, n_rows: int | None) -> Array:
        start, end = _or_default(T0, T1, default)
        low = self.doses.columns(start, "T0")
        high = self.doses.columns(end, "T1")
        if len({len(low), len(high), n_rows or 1} - {1}) > 1:
            of_x = f", for {n_rows} rows of X" if n_rows else ""
            raise ValueError(
                f"T0 has {len(low)} rows, and T1 {len(high)}{of_x}. Give one, or as many of each."
            )
        return high - low

    def _step(self, effect: Effect) -> str | None:
        is_one_unit = not any(effect.T0) and sum(map(abs, effect.T1)) == max(effect.T1) == 1
        return f"per unit of {self.labels[effect.T1.index(1)]}" if is_one_unit else None

    def phrase(self, comparison: Comparison) -> str:
        return "{1!r} against {0!r}".format(*comparison.labels)

    def short_name(self, comparison: Comparison) -> str:
        return str(self.labels[comparison.labels[1].index(1)])

    def facts(self, populations: Facts, effect: Effect, predictions: NuisancePredictions | None) -> Facts:
        meaning = "the change in the outcome for one more unit, with the others held fixed"
        return [("Effect of each dose", meaning)]


def read_doses(T: Any, rows: Rows, has_propensity: bool) -> tuple[Array, list[str]]:
    """Return the (rows, doses) values, and their names."""
    if has_propensity:
        raise ValueError("propensity is the probability of an arm, which a dose does not have. Leave it out.")
    columns = dose_columns(T)
    values = np.column_stack([read_dose(column) for column in columns])
    for column, dose in zip(columns, values.T, strict=True):
        _check_spread(dose, rows, called(column, "T"))
    return values, [name_of(column, "T") for column in columns]


def _check_spread(dose: Array, rows: Rows, subject: str) -> None:
    """A slope needs as many rows away from the usual dose as an arm needs."""
    used = rows.with_outcome.weight > 0
    values, counts = np.unique(dose[used], return_counts=True)
    usual = np.concatenate(workers().gather(values[np.argsort(-counts)[:1]]))[0]
    others, n = total([np.count_nonzero(dose[used] != usual), np.count_nonzero(used)]).astype(int)
    if others < MIN_ARM_ROWS or n < 2 * MIN_ARM_ROWS:
        raise ValueError(
            f"The dose in {subject} is {usual:g} in {n - others} of {n} rows. The effect of a unit needs "
            f"at least {2 * MIN_ARM_ROWS} rows, and {MIN_ARM_ROWS} of them with other doses."
        )
    if rows.clusters is not None and np.count_nonzero(cluster_sums(used[:, None] * 1.0, rows.clusters)) < 3:
        raise ValueError(
            f"The dose in {subject} is spread over fewer than three groups, too few for an interval."
        )


def _or_default(T0: Any, T1: Any, default: Pair) -> Pair:
    return default[0] if T0 is None else T0, default[1] if T1 is None else T1


def _is_unchosen(default: Pair) -> bool:
    """Doses that DoWhy chose are lists or tidied numbers, and never this very tuple of whole numbers."""
    return str(default) == "(0, 1)"
