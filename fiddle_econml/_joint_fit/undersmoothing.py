"""Step 7, the second correction: a deep network that is trained past its best loss.

The bias of AIPW is the product of what the two models leave out. The best predictor shrinks away whatever it
cannot tell from noise, and that is bias. An undersmoothed one leaves out less and is noisier, but its noise
averages away if it is independent of each row's own treatment (McGrath and Mukherjee 2022; McClean et al.
2024). So the network never sees the treatment's residuals, and each row takes the member that held it out.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from fiddle_econml import _tuned as tuned
from fiddle_econml._aipw.predictions import NuisancePredictions
from fiddle_econml._aipw.scores import Key
from fiddle_econml._fastnn.calibration import LEAST_PROBABILITY
from fiddle_econml._fastnn.deep import DeepFit, can_learn, fit_deep
from fiddle_econml._joint_fit.correction import CorrectedOutcome
from fiddle_econml._joint_fit.problem import Problem
from fiddle_econml._joint_fit.smoother import Smoother
from fiddle_econml._utils.arithmetic import ratio_or_zero
from fiddle_econml._utils.progress import stage
from fiddle_econml._utils.shards import Array, sum_of_unit_products, total


@dataclass
class Move:
    """How far a change of the outcome predictions moves one population's effects."""

    size: Array  # (effects,)
    variance: Array  # (effects,)


def undersmooth(
    problem: Problem, outcome: CorrectedOutcome, predictions: NuisancePredictions
) -> tuple[NuisancePredictions, dict[Key, Move]]:
    """Return the predictions with the deep network's shift, and how far it moved each population's effects.

    A table that is short, or that has shown no diffuse confounding, gets no deep network and no moves.
    """
    settings = problem.outcome_settings
    if outcome.random_effects is None or not can_learn(problem.design, settings, problem.layout):
        return predictions, {}
    stage("training the deep network")
    dose_effects = sum(slope * dose for slope, dose in zip(outcome.dose_slopes, problem.doses.T, strict=True))
    target = replace(problem.outcome, values=problem.outcome.values - dose_effects)
    deep = fit_deep(problem.designs.covariates, problem.design, target, settings, layout=problem.layout)

    shift = _weighted_shift(predictions, outcome.smoother, deep)
    moves = {key: _move(predictions, key, shift) for key in predictions.keys}
    outcomes = predictions.outcomes + shift
    if target.n_classes:
        outcomes = outcomes.clip(LEAST_PROBABILITY, 1 - LEAST_PROBABILITY)
    return replace(predictions, outcomes=outcomes), moves


def shrinkage_factor(z_fit: float, squared_z_move: Array) -> float:
    """Return the weight, from 0 to 1, that the deep network's shift gets in the outcome model.

    It is a positive-part James-Stein factor, damped where the network does not predict the residuals:

        weight = expit(z_fit) * max(1 - 2 / Q, 0),    Q = mean(z_move^2) + max(z_fit, 0)^2.

    `z_fit` tests that the held-out predictions follow the residuals. `squared_z_move`, of shape (effects,),
    tests that the shift moves each average effect.
    """
    evidence = np.mean(squared_z_move) + max(z_fit, 0) ** 2
    if evidence <= tuned.CHANCE_EVIDENCE:
        return 0.0
    return expit(z_fit) * (1 - tuned.CHANCE_EVIDENCE / evidence)


def _weighted_shift(predictions: NuisancePredictions, smoother: Smoother, deep: DeepFit) -> Array:
    """Return the (rows, arms) change of the outcome predictions, in the outcome's units."""
    rows = predictions.rows
    dose_residuals = None if rows.dose is None else rows.doses - predictions.propensity
    gains = smoother.gains_from([deep.best[:, :, -1], deep.last[:, :, -1]], dose_residuals)
    at_best_loss, at_end = smoother.unit * np.array(gains)
    shift = at_end + tuned.EXTRAPOLATION * (at_end - at_best_loss)

    in_received_arm = at_best_loss[np.arange(len(rows.t)), rows.t]
    products = (rows.with_outcome.weight * predictions.residuals * in_received_arm)[:, None]
    variance = sum_of_unit_products(products, [products], rows.clusters).sum()
    z_fit = ratio_or_zero(total(products.sum()), np.sqrt(variance))
    move = _move(predictions, "ate", shift)
    return shrinkage_factor(z_fit, ratio_or_zero(np.square(move.size), move.variance)) * shift


def _move(predictions: NuisancePredictions, key: Key, shift: Array) -> Move:
    """A (rows, arms) shift changes each row's predicted effect, and the other way its weighted residual."""
    rows = predictions.rows
    form = predictions.linear_form(key)
    in_received_arm = shift[np.arange(len(shift)), rows.t, None]
    by_row = form.averaging * (shift @ form.contrasts) - form.balancing * in_received_arm
    [variance] = sum_of_unit_products(by_row, [by_row], rows.clusters)
    return Move(total(by_row.sum(axis=0)), variance)
