"""The responses of a study's nuisance models. `usable` marks the rows that pretraining has not taken."""

from __future__ import annotations

import numpy as np

from fiddle_econml import _tuned as tuned
from fiddle_econml._data.inputs import Inputs
from fiddle_econml._data.rows import CENSORED, Rows
from fiddle_econml._designs.choice import treatment_of
from fiddle_econml._fastnn.design import Target
from fiddle_econml._fastnn.predictor import Units, make_target
from fiddle_econml._utils.shards import Array, total


def outcome_target(
    rows: Rows, usable: Array, n_classes: int, less: Array | float = 0.0
) -> tuple[Target, Units]:
    """The outcome, `less` any known part. `n_classes` is two for an event, and zero for a number."""
    rows = rows.with_outcome
    return make_target(rows.y - less, rows.weight * usable, rows.clusters, n_classes)


def treatment_targets(
    inputs: Inputs, usable: Array, mixing: Array | None = None
) -> tuple[list[Target], list[Units]]:
    """One target for the arms, or one for each column of the doses times `mixing`."""
    rows = inputs.rows
    treatment = treatment_of(inputs.schema)
    made = [
        make_target(values, rows.weight * usable, rows.clusters, treatment.n_classes)
        for values in treatment.assignments(rows, mixing)
    ]
    # A column of the doses may be constant in a fold's training rows, as when one cluster has all of a heap.
    return [target for target, _ in made], [Units(center, scale or 1.0) for _, (center, scale) in made]


def observation_target(rows: Rows, usable: Array) -> Target | None:
    """Whether each row has an outcome. It is None if all do."""
    weight = rows.weight * usable
    if rows.observed is None or not total(weight @ ~rows.observed):
        return None
    target, _ = make_target(rows.observed.astype(np.int64), weight, rows.clusters, 2)
    return target


def follow_up_target(rows: Rows, usable: Array, n_arms: int) -> Target | None:
    """How much of each row's follow-up was seen, in the arms that have many censored. Otherwise None."""
    if rows.followed is None:
        return None
    weight = rows.weight * usable
    n_censored = total(np.bincount(rows.t, (weight > 0) & (rows.status == CENSORED), n_arms))
    has_many = n_censored >= 2 * tuned.FEWEST_LOST_OUTCOMES
    if not has_many.any():
        return None
    target, _ = make_target(rows.followed, weight * has_many[rows.t], rows.clusters, 0)
    return target
