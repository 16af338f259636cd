"""Step 7, the second correction: shift the outcome's predictions by learners that are undersmoothed.

The bias of AIPW is the product of what the two models leave out. The best predictor shrinks away whatever it
cannot tell from noise, and that is bias. An undersmoothed one leaves out less and is noisier, but its noise
averages away if no row's own noise meets itself (McGrath and Mukherjee 2022; McClean et al. 2024). So every
prediction here is held out, by whole clusters if there are any.

A long table's first learner is a deep network, which is fitted to the outcome alone. Any table then gets a
pair of forests on a few columns, one of which is fitted to the treatment. Each shift gets a
James-Stein weight, so that one which has found nothing changes nothing.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import expit

from fiddle_econml import _tuned as tuned
from fiddle_econml._aipw.predictions import NuisancePredictions
from fiddle_econml._aipw.scores import Key
from fiddle_econml._fastnn.deep import DeepFit, can_learn, fit_deep
from fiddle_econml._joint_fit.correction import CorrectedOutcome
from fiddle_econml._joint_fit.forest_shift import COLUMN_CHOICES, ForestShift, forest_shift, why_no_forests
from fiddle_econml._joint_fit.problem import Problem
from fiddle_econml._joint_fit.status import Status
from fiddle_econml._utils.arithmetic import ratio_or_zero
from fiddle_econml._utils.progress import stage
from fiddle_econml._utils.shards import Array, totals, unit_sums, z_of_sum


@dataclass
class Move:
    """How far a change of the outcome predictions moves one population's effects."""

    size: Array  # (effects,)
    variance: Array  # (effects,): by the sandwich, which takes the change as given


@dataclass
class Moves:
    """Each learner's moves, by population. One that was not used has none."""

    deep: dict[Key, Move] = field(default_factory=dict)
    forests: dict[Key, Move] = field(default_factory=dict)
    leftover_z: float = 0.0  # see `_leftover_z`
    corrections: dict[str, Status] = field(default_factory=dict)  # what became of each learner


def train_deep_network(problem: Problem, outcome: CorrectedOutcome) -> DeepFit | None:
    """Train it to the end, if the table is long and has random effects."""
    if outcome.random_effects is None or _why_no_deep_network(problem):
        return None
    stage("training the deep network")
    dose_effects = sum(slope * dose for slope, dose in zip(outcome.dose_slopes, problem.doses.T, strict=True))
    target = replace(problem.outcome, values=problem.outcome.values - dose_effects)
    settings = problem.outcome_settings
    return fit_deep(problem.designs.covariates, problem.design, target, settings, layout=problem.layout)


def is_long_enough(problem: Problem) -> bool:
    """Whether the deep network could add anything."""
    return can_learn(problem.design, problem.outcome_settings, problem.layout, int(problem.are_levels.sum()))


def deep_gains(deep: DeepFit, outcome: CorrectedOutcome, predictions: NuisancePredictions) -> Array:
    """Return what the deep network adds to the mixed model, as (rows, arms, 2).

    The first is g, at its best held-out loss, and the second is G, at the end of training.
    """
    dose_residuals = predictions.rows.doses - predictions.expected_doses
    gains = outcome.smoother.gains_from([deep.best[:, :, -1], deep.last[:, :, -1]], dose_residuals)
    return outcome.smoother.unit * np.stack(gains, axis=-1)


def undersmooth(
    problem: Problem, predictions: NuisancePredictions, gains: Array | None, selected_columns: list[int]
) -> tuple[NuisancePredictions, Moves]:
    """Return the shifted predictions, and how far each learner moved each population's effects.

    `gains` are the deep network's, if it was trained.
    """
    moves = Moves()
    shifted = predictions
    deep_status = _why_no_deep_network(problem) or Status.NOT_NEEDED
    if gains is not None:
        shift = _by_deep_network(gains, predictions)
        shifted, moves.deep = _apply(problem, shifted, shift)
        deep_status = Status.ACTED if shift.any() else Status.NOT_NEEDED

    forests_status = why_no_forests(problem, predictions)
    for choose in COLUMN_CHOICES:
        if forests_status is not None:
            break
        if found := forest_shift(problem, predictions, shifted.residuals, selected_columns, choose):
            if (by_forests := _by_forests(found, shifted)) is not None:
                shifted, moves.forests = _apply(problem, shifted, by_forests)
                forests_status = Status.ACTED
            moves.leftover_z = _leftover_z(found, shifted)
    moves.corrections = {"deep network": deep_status, "forests": forests_status or Status.NOT_NEEDED}
    return shifted, moves


def _why_no_deep_network(problem: Problem) -> Status | None:
    if not problem.may_undersmooth or problem.outcome_settings.max_epochs == 0:
        return Status.SWITCHED_OFF
    return None if is_long_enough(problem) else Status.TOO_FEW_ROWS


def james_stein(evidence: float, by_chance: float) -> float:
    """Return the positive-part James-Stein factor max(1 - by_chance / evidence, 0), for squared z-scores."""
    return 1 - by_chance / evidence if evidence > by_chance else 0.0


def _by_deep_network(gains: Array, predictions: NuisancePredictions) -> Array:
    """Return the (rows, arms) shift s (G + 0.8 (G - g)).

    g and G are what the network adds to the mixed model, at its best held-out loss and at the end of
    training. With z_fit to test that g follows the residuals, and z_move that the shift moves each average
    effect,

        s = expit(z_fit) max(1 - 2 / Q, 0),    Q = mean(z_move^2) + max(z_fit, 0)^2.
    """
    rows = predictions.rows
    at_best_loss, at_end = np.moveaxis(gains, -1, 0)
    shift = at_end + tuned.EXTRAPOLATION * (at_end - at_best_loss)

    in_received_arm = at_best_loss[np.arange(len(rows.t)), rows.t]
    z_fit = z_of_sum(rows.with_outcome.weight * predictions.residuals * in_received_arm, rows.clusters)
    evidence = _squared_z_of_move(predictions, shift) + max(z_fit, 0) ** 2
    return expit(z_fit) * james_stein(evidence, tuned.DEEP_CHANCE_EVIDENCE) * shift


def _by_forests(found: ForestShift, predictions: NuisancePredictions) -> Array | None:
    """Return the forests' (rows, arms) shift times its weight s, or None if they have found nothing.

    With z_treatment and z_outcome to test that each model's residuals can still be predicted, and z_move that
    the shift moves the effects, the first two must be positive, and all three add up to more than chance
    gives. Over the next unit of that sum the credence c rises from 0 to 1, so that a near thing moves little.
    A noisy outcome's forest may predict nothing although there is bias, so a move that is beyond chance by
    itself has c = 1. Then

        s = c k max(1 - 1 / Q, 0),    Q = mean(z_move^2) + max(min(z_treatment, z_outcome), 0)^2.

    The smaller of the two z-scores counts, so that a covariate which predicts only the treatment adds no
    evidence. Weak forests find only a part of the bias, so k is 1.4, and falls to 1 as that z-score grows.
    """
    shift = np.repeat(found.shift[:, None], predictions.outcomes.shape[1], axis=1)
    squared_z_move = _squared_z_of_move(predictions, shift)
    z_move = np.sqrt(squared_z_move)
    z_both = max(min(found.z_treatment, found.z_outcome), 0)
    agreement = np.clip(found.z_treatment + found.z_outcome + z_move - tuned.FOREST_Z, 0, 1) * (z_both > 0)
    credence = 1.0 if z_move > tuned.FOREST_MOVE_Z else agreement
    extrapolation = np.interp(z_both, tuned.FOREST_STRENGTHS, (tuned.FOREST_EXTRAPOLATION, 1))
    weight = credence * extrapolation * james_stein(squared_z_move + z_both**2, tuned.FOREST_CHANCE_EVIDENCE)
    return weight * shift if weight else None


def _leftover_z(found: ForestShift, predictions: NuisancePredictions) -> float:
    """Test whether the outcome's final residuals r still follow what can be predicted of the treatment's.

    The statistic is (F_v b)'r, for the treatment's forest F_v and the balancing weights b. It is part of the
    bias that is left, however large or small the corrections were. The effects' root mean square z-score
    counts.
    """
    rows = predictions.rows
    weighted_residuals = rows.with_outcome.weight * predictions.residuals
    z_scores = []
    for balancing in predictions.linear_form("ate").balancing.T:
        predicted = found.of_treatment.matvec(ratio_or_zero(balancing, rows.weight))
        z_scores.append(z_of_sum(predicted * weighted_residuals, rows.clusters))
    return float(np.sqrt(np.mean(np.square(z_scores))))


def _apply(
    problem: Problem, predictions: NuisancePredictions, shift: Array
) -> tuple[NuisancePredictions, dict[Key, Move]]:
    moves = _moves(predictions, predictions.keys, shift)
    outcomes = problem.likelihood.bounded(predictions.outcomes + shift)
    return replace(predictions, outcomes=outcomes), moves


def _squared_z_of_move(predictions: NuisancePredictions, shift: Array) -> float:
    move = _moves(predictions, ["ate"], shift)["ate"]
    return float(np.mean(ratio_or_zero(np.square(move.size), move.variance)))


def _moves(predictions: NuisancePredictions, keys: list[Key], shift: Array) -> dict[Key, Move]:
    """A (rows, arms) shift changes each row's predicted effect, and the other way its weighted residual."""
    rows = predictions.rows
    in_received_arm = shift[np.arange(len(shift)), rows.t, None]
    local_sums = []
    for key in keys:
        form = predictions.linear_form(key)
        by_row = form.averaging * (shift @ form.contrasts) - form.balancing * in_received_arm
        by_unit = unit_sums(by_row, rows.clusters)
        local_sums.append([by_row.sum(axis=0), np.einsum("ij,ij->j", by_unit, by_unit, dtype=float)])
    return {key: Move(*sums) for key, sums in zip(keys, totals(*local_sums), strict=True)}
