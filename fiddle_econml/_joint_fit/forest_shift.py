"""For step 7: what two forests find of both models' residuals.

A real outcome is mostly noise, and cannot show where its own model is wrong. The treatment often can. Let r
be the outcome's residuals and b the balancing weights, so that the estimate holds b'r. Let the forest F_r be
grown on r, and F_v on the treatment's residuals. The bias is about what they predict of each other's errors:

    b'(F_r r) + (F_v b)'r = b'(F_r r + F_v' r).

So the outcome's predictions are shifted by F_r r + F_v' r, which serves every population, arm and dose alike.
Each forest finds well under half of an error. So the usual third term, which takes their overlap out again,
is left out, and the shift is extrapolated instead.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fiddle_econml import _tuned as tuned
from fiddle_econml._aipw.predictions import NuisancePredictions
from fiddle_econml._joint_fit.forest_columns import all_columns, screened_columns
from fiddle_econml._joint_fit.forests import Forest
from fiddle_econml._joint_fit.problem import Problem
from fiddle_econml._joint_fit.status import Status
from fiddle_econml._utils.arithmetic import ratio_or_zero
from fiddle_econml._utils.progress import stage
from fiddle_econml._utils.shards import Array, row_count, weighted_mean, workers, z_of_sum

_PILOT_ROWS = 10_000  # of a table with over twice as many, on which the forests must first find something
_PILOT_GROWTH = 4  # each further pilot has this many times the rows
_GRID = 1024  # values are rounded to one part in so many, so that rounding error decides no split


@dataclass
class ForestShift:
    shift: Array  # (rows,), in the outcome's units
    z_treatment: float  # tests that the treatment's forest predicts its residuals
    z_outcome: float  # the same for the outcome
    of_treatment: Forest


@dataclass
class _Sample:
    """What the forests are grown on. Residuals are standardised and bounded."""

    X: Array  # (rows, columns)
    treatment: Array  # (rows, responses)
    outcome: Array  # (rows, 1)
    treatment_weight: Array
    outcome_weight: Array
    clusters: Array | None

    def take(self, rows: slice) -> _Sample:
        taken = {name: value[rows] for name, value in vars(self).items() if value is not None}
        return replace(self, **taken)


ColumnChoice = Callable[[Problem, list[int], Array], Array | None]
COLUMN_CHOICES: tuple[ColumnChoice, ...] = (all_columns, screened_columns)
"""They are tried in turn, until the forests find something."""


def why_no_forests(problem: Problem, fitted: NuisancePredictions) -> Status | None:
    """Return what keeps the forests from being grown, or None if nothing does."""
    if not problem.may_undersmooth:
        return Status.SWITCHED_OFF
    if row_count(problem.design) < tuned.FOREST_FEWEST_ROWS:
        return Status.TOO_FEW_ROWS
    return None if problem.has_many_assignments(fitted) else Status.TOO_FEW_CLUSTERS


def forest_shift(
    problem: Problem,
    fitted: NuisancePredictions,
    residuals: Array,
    selected_columns: list[int],
    choose: ColumnChoice,
) -> ForestShift | None:
    """Grow the forests on the `fitted` models' residuals, and apply them to the present `residuals`.

    Return None if `choose` gives no columns, or the treatment's residuals cannot be predicted.
    """
    sample = _sample(problem, fitted, selected_columns, choose)
    if sample is None:
        return None
    stage("growing the forests")
    rng = np.random.default_rng([problem.outcome_settings.seed, workers().rank])
    if not _pilots_find_something(sample, rng):
        return None
    if (grown := _grow(sample, rng)) is None:
        return None
    of_treatment, of_outcome, z_treatment, z_outcome = grown
    # A row with an outcome stands for those like it that have none.
    for_all_rows = residuals if fitted.response is None else residuals * fitted.response
    shift = of_outcome.matvec(residuals) + of_treatment.rmatvec(for_all_rows)
    return ForestShift(shift, z_treatment, z_outcome, of_treatment)


def _sample(
    problem: Problem, fitted: NuisancePredictions, selected_columns: list[int], choose: ColumnChoice
) -> _Sample | None:
    rows = fitted.rows
    treatment = fitted.treatment_residuals
    if fitted.response is not None:
        treatment = np.column_stack([treatment, fitted.response - 1])
    treatment_weight = problem.treatments[0].weight
    outcome_weight = problem.outcome.weight
    treatment = _standardised(treatment, treatment_weight)
    outcome = _standardised(fitted.residuals[:, None], outcome_weight)
    weighted = np.hstack([treatment_weight[:, None] * treatment, outcome_weight[:, None] * outcome])
    columns = choose(problem, selected_columns, weighted)
    if columns is None:
        return None
    return _Sample(
        X=np.ascontiguousarray(_on_grid(columns), dtype=np.float32),
        treatment=treatment,
        outcome=outcome,
        treatment_weight=treatment_weight,
        outcome_weight=outcome_weight,
        clusters=rows.clusters,
    )


def _pilots_find_something(sample: _Sample, rng: np.random.Generator) -> bool:
    """Try the forests on ever larger samples of a long table, since on all its rows they take long.

    Chance alone passes the first sample now and then. What is real has about twice the z-score in the next.
    """
    stride = row_count(sample.X) // _PILOT_ROWS
    least_z = tuned.FOREST_PILOT_Z
    first_row = 0
    while stride > 1:
        pilot = _grow(sample.take(slice(first_row, None, stride)), rng)
        if pilot is None or sum(pilot[2:]) <= least_z:
            return False
        stride //= _PILOT_GROWTH
        if stride < _PILOT_GROWTH:  # such a pilot would cost nearly as much as the forests themselves
            break
        least_z = tuned.FOREST_Z
        first_row += 1
    return True


def _grow(sample: _Sample, rng: np.random.Generator) -> tuple[Forest, Forest, float, float] | None:
    """Return the treatment's forest and the outcome's, and their z-scores; or None if the first predicts
    nothing.
    """
    units = np.arange(len(sample.X)) if sample.clusters is None else sample.clusters

    def grow_and_test(residuals: Array, weight: Array) -> tuple[Forest, float]:
        forest = Forest.grow(sample.X, residuals, weight, units, rng)
        products = sum(column * forest.matvec(column) for column in residuals.T)
        return forest, z_of_sum(weight * products, sample.clusters)

    of_treatment, z_treatment = grow_and_test(sample.treatment, sample.treatment_weight)
    if z_treatment <= 0:
        return None
    of_outcome, z_outcome = grow_and_test(sample.outcome, sample.outcome_weight)
    return of_treatment, of_outcome, z_treatment, z_outcome


def _standardised(residuals: Array, weight: Array) -> Array:
    """Bound the (rows, responses) residuals, so that a few large amounts do not decide every split."""
    spread = np.sqrt(weighted_mean(np.square(residuals), weight))
    return _on_grid(np.clip(ratio_or_zero(residuals, spread), -tuned.FOREST_BOUND, tuned.FOREST_BOUND))


def _on_grid(values: Array) -> Array:
    """It rounds in place, since a long table's columns are large."""
    values *= _GRID
    np.round(values, out=values)
    values /= _GRID
    return values
