"""A treatment that puts each row in one of a few arms."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logit

from fiddle_econml import _tuned as tuned
from fiddle_econml._aipw.comparison import Comparison
from fiddle_econml._aipw.inference import Effect, target_name
from fiddle_econml._aipw.predictions import NuisancePredictions
from fiddle_econml._aipw.scores import Key, least_probability
from fiddle_econml._data.columns import (
    as_column,
    called,
    doubt_control,
    has_own_order,
    name_of,
    read_treatment,
)
from fiddle_econml._data.inputs import MIN_ARM_ROWS
from fiddle_econml._data.parameters import Parameters
from fiddle_econml._data.rows import Rows
from fiddle_econml._designs.arm_scores import ArmPredictions
from fiddle_econml._designs.likelihoods import log_losses
from fiddle_econml._designs.treatment import TARGETS, Facts, Pair, Reading, Treatment, Words
from fiddle_econml._fastnn.predictor import Units
from fiddle_econml._utils.checks import listing, tidy
from fiddle_econml._utils.shards import Array, cluster_sums, total, totals


class Arms(Treatment):
    """The first arm is the control. There is one assignment, which is a class."""

    words = Words(
        modelled="propensity",
        noun="treatment",
        before_label="arm ",
        imbalance="Absolute standardised difference",
        unit="standard deviations",
        adjusting="weighting",
        still_imbalanced="After weighting, the arms still differ by {size} standard deviations in {name!r}.",
    )
    targets = TARGETS
    score = ArmPredictions
    panels = ("overlap", "balance", "spectrum", "effects")
    fewest_effective_rows = 10
    metric = "log loss"
    left_by_a_leak = 0.1
    ate_is_mean_effect = True

    # Its checks

    @classmethod
    def check_parameters(cls, parameters: Parameters) -> None:
        if parameters.treatment_featurizer is not None:
            raise ValueError("treatment_featurizer gives the curve of a dose. Set discrete_treatment=False.")

    @classmethod
    def columns_of(cls, T: Any) -> list[pd.Series]:
        return [as_column(T, "T")]

    @classmethod
    def read(cls, T: Any, rows: Rows, parameters: Parameters, has_propensity: bool) -> Reading:
        column = as_column(T, "T")
        t, arms = read_treatment(column, parameters.categories)
        reading = Reading(cls(name_of(column, "T"), arms), rows.with_treatment(t))
        reading.treatment.check_sizes(reading.rows, called(column, "T"), "Drop or merge that arm.")
        if isinstance(parameters.categories, str) and not has_own_order(column):
            reading.notes += doubt_control(arms)
        return reading

    def read_again(self, T: Any, rows: Rows) -> Rows:
        return rows.with_treatment(self.codes(as_column(T, "T"), "T"))

    def check_sizes(self, rows: Rows, subject: str, remedy: str) -> None:
        member = (rows.t[:, None] == np.arange(len(self.arms))) & (rows.with_outcome.weight > 0)[:, None]
        counted = "rows with positive weight"
        if rows.observed is not None:
            counted = "rows with an outcome and a positive weight"
        sizes = [(counted, total(member.sum(axis=0)), MIN_ARM_ROWS)]
        if rows.clusters is not None:
            sizes.append(("groups", (cluster_sums(member.astype(float), rows.clusters) > 0).sum(axis=0), 2))
        for unit, counts, least in sizes:
            if counts.min() < least:
                raise ValueError(
                    f"Arm {self.labels[counts.argmin()]!r} of {subject} is too small to fit: it has "
                    f"{int(counts.min())} {unit}, and needs at least {least}. {remedy}"
                )

    def check_identified(self, rows: Rows, expected: Array, clip: float) -> None:
        if not clip and total(np.count_nonzero(expected == 0)):
            raise ValueError("model_propensity predicted a probability of zero. Set min_propensity above 0.")

    def concerns(self, predictions: NuisancePredictions) -> list[str]:
        return []

    # Its assignment

    @property
    def n_classes(self) -> int:
        return len(self.arms)

    def assignments(self, rows: Rows, mixing: Array | None = None) -> list[Array]:
        return [rows.t]

    def as_offsets(self, known: Array, units: list[Units], mixing: Array) -> list[Array]:
        logits = logit(known).clip(-tuned.FARTHEST_LOGIT, tuned.FARTHEST_LOGIT)
        return [logits[:, 1:] if len(self.arms) == 2 else logits]

    def default_clip(self, rows: Rows) -> float:
        n, sizes = totals(np.count_nonzero(rows.weight), np.bincount(rows.t, rows.weight, len(self.arms)))
        return least_probability(n, sizes.min() / sizes.sum())

    def row_losses(self, predicted: Array, rows: Rows) -> Array:
        return log_losses(predicted[np.arange(len(rows.t)), rows.t])

    # Its comparisons

    @property
    def labels(self) -> list[Any]:
        return [tidy(arm) for arm in self.arms]

    @property
    def categories(self) -> list[Any]:
        return list(self.arms)

    def code(self, label: Any, name: str, default: int) -> int:
        if label is None:
            return default
        for code, arm in enumerate(self.arms):
            if np.ndim(label) == 0 and label == arm:
                return code
        raise ValueError(f"{name}={label!r} is not a treatment arm. The arms are {listing(self.arms, 20)}.")

    def codes(self, column: pd.Series, name: str) -> Array:
        if column.isna().any():
            raise ValueError(f"{name} is missing in some rows. Give every row an arm.")
        codes, labels = pd.factorize(column)
        return np.array([self.code(label, name, 0) for label in labels.tolist()])[codes]

    def compare(self, T0: Any, T1: Any, default: Pair = (0, 1)) -> Comparison:
        """Of two arms, one that is left out is the other."""
        t0 = self.code(T0, "T0", default[0])
        t1 = self.code(T1, "T1", default[1])
        if t0 == t1 and len(self.arms) == 2:
            if T0 is None:
                t0 = 1 - t1
            elif T1 is None:
                t1 = 1 - t0
        return Comparison((t0, t1), (self.labels[t0], self.labels[t1]))

    def comparisons(self, default: Pair = (0, 1)) -> list[Comparison]:
        """Every other arm against the default control."""
        return [self.compare(None, self.arms[k], default) for k in self._other_arms(default)]

    def as_default(self, T0: Any, T1: Any) -> Pair:
        return self.compare(T0, T1).pair

    def all_contrasts(self, default: Pair) -> Array:
        return self._against_control[self._other_arms(default)] - self._against_control[default[0]]

    def contrast_names(self, default: Pair) -> list[str]:
        return [f"{self.name}_{self.arms[k]}" for k in self._other_arms(default)]

    def between(self, T0: Any, T1: Any, default: Pair, n_rows: int | None) -> Array:
        low, high = self._ends(T0, T1, default, n_rows, self.codes)
        return self._against_control[high] - self._against_control[low]

    def _other_arms(self, default: Pair) -> list[int]:
        return [k for k in range(len(self.arms)) if k != default[0]]

    @property
    def _against_control(self) -> Array:
        return np.eye(len(self.arms))[:, 1:]

    # Its populations, and its refusals

    def key(self, target: str, pair: tuple[int, int]) -> Key:
        return {"att": pair[1], "atc": pair[0]}.get(target, target)

    def check_effect(self, comparison: Comparison, scale: str) -> None:
        """Any two arms can be compared, on any scale that the outcome has."""

    def check_means(self) -> None:
        """Each arm has one."""

    def target_of(self, mask: Array, rows: Rows, pair: tuple[int, int]) -> str | None:
        """Scores are unbiased given the covariates, and not given the treatment. So an arm needs its own."""
        for name, arm in (("att", pair[1]), ("atc", pair[0])):
            if np.array_equal(mask, rows.t == arm):
                return name
        return None

    def scarcest(self, mask: Array, rows: Rows, pair: tuple[int, int]) -> tuple[int, int]:
        received = rows.t[mask & (rows.with_outcome.weight > 0)]
        size, arm = min((np.count_nonzero(received == arm), arm) for arm in pair)
        return arm, int(size)

    def remedy_for_poor_overlap(self, supported: list[Key]) -> str:
        remedy = "The targets 'overlap' and 'trimmed' are about rows that could have been in any arm."
        of_one_arm = {"ATT": 1, "ATC": 0} if len(self.arms) == 2 else {}
        others = [f"The {name} has support too." for name, key in of_one_arm.items() if key in supported]
        return " ".join([remedy, *others])

    # Its lines of the summary

    def label(self, effect: Effect) -> str:
        return f"{target_name(effect.target).split()[0]}: {effect.T1} vs {effect.T0}"

    def phrase(self, comparison: Comparison) -> str:
        return "{1!r} against {0!r}".format(*comparison.labels)

    def contrast_name(self, comparison: Comparison) -> str:
        return "{1} vs {0}".format(*comparison.labels)

    def facts(self, populations: Facts, effect: Effect, predictions: NuisancePredictions | None) -> Facts:
        return [*populations, ("Control arm", repr(effect.T0))]

    def weighting_facts(self, effective_sizes: Iterable[float]) -> Facts:
        worth = self.by_arm(f"{size:.0f}" for size in effective_sizes)
        return [("Effective rows", f"{worth}, after weighting")]

    def of_arm(self, arm: int) -> str:
        return f" of arm {self.labels[arm]!r}"

    def by_arm(self, values: Iterable[object]) -> str:
        return ", ".join(f"{value} in arm {arm!r}" for value, arm in zip(values, self.labels, strict=True))
