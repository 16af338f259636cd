"""On a long table, an estimator mixes its prediction with the deep network's, as held-out rows support."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fiddle_econml._fastnn.deep import DeepFit, fit_deep
from fiddle_econml._fastnn.design import Target
from fiddle_econml._fastnn.model import in_received_arm
from fiddle_econml._fastnn.predictor import Predictor
from fiddle_econml._fastnn.small_network import mean_loss
from fiddle_econml._joint_fit.problem import Problem
from fiddle_econml._joint_fit.undersmoothing import is_long_enough
from fiddle_econml._utils.shards import Array

_WEIGHTS = np.linspace(0, 1, 11)  # that are tried


def with_deep_network(
    problem: Problem, predictor: Predictor, held_out: Array, deep: DeepFit | None = None
) -> tuple[Predictor, Array]:
    """Give the `deep` network the weight that has the least loss, beside the model's `held_out` predictions.

    Also return the mixture's held-out predictions. The network is trained here, unless step 7 has done that.
    """
    design = problem.design
    target = problem.outcome
    if deep is None and not is_long_enough(problem):
        return predictor, held_out
    if deep is None:
        X = problem.designs.covariates
        loss_to_beat = _loss_of_tasks(held_out, target)
        deep = fit_deep(X, design, target, problem.outcome_settings, loss_to_beat, problem.layout)

    by_deep_network = in_received_arm(deep.best, design.arms)
    losses = [mean_loss(held_out + weight * (by_deep_network - held_out), target) for weight in _WEIGHTS]
    weight = float(_WEIGHTS[np.argmin(losses)])
    if not weight:
        return predictor, held_out
    model = replace(predictor.model, held_out_loss=min(losses))
    mixture = held_out + weight * (by_deep_network - held_out)
    return replace(predictor, model=model, deep=deep.model, deep_weight=weight), mixture


def _loss_of_tasks(held_out: Array, target: Target) -> float:
    """The held-out loss as the deep network is trained on it, which is the sum over the tasks."""
    if not target.n_classes:
        return mean_loss(held_out, target)
    tasks = target.tasks()
    probabilities = held_out.T[-len(tasks) :]
    return sum(
        mean_loss(np.column_stack([1 - p, p]), task) for p, task in zip(probabilities, tasks, strict=True)
    )
