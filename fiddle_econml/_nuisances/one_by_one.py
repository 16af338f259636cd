"""Nuisance models that are each fitted by themselves, whatever their learners.

A joint fit needs a FAST-NN outcome model with the default solver. Beside one, a propensity model of another
kind is fitted here, and then given to it. With any other outcome model, all are fitted here.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from fiddle_econml._data.inputs import Inputs
from fiddle_econml._fastnn.predictor import Predictor, Units
from fiddle_econml._joint_fit.designs import Designs
from fiddle_econml._joint_fit.one_response import fit_response
from fiddle_econml._joint_fit.predictors import OutcomeNetworks, PropensityNetwork
from fiddle_econml._joint_fit.problem import Problem
from fiddle_econml._joint_fit.targets import observation_target, outcome_target, treatment_targets
from fiddle_econml._nuisances.learners import OutcomeLearners, PropensityLearner
from fiddle_econml._sklearn.estimators import FASTNN
from fiddle_econml._utils.progress import stage
from fiddle_econml._utils.shards import Array


def fit_outcome(
    model: Any, inputs: Inputs, n_classes: int, per_arm: bool
) -> tuple[OutcomeNetworks | OutcomeLearners, Array, Array]:
    """Return the model of E[y | x, arm], its (rows, arms) predictions, and the rows that pretraining left.

    `n_classes` is two for an event, and zero for a number.
    """
    stage("modelling the outcome")
    rows = inputs.rows
    if not isinstance(model, FASTNN):
        learners = OutcomeLearners.fit(model, inputs, per_arm)
        return learners, learners.predict(inputs.covariates, inputs.named), np.ones(len(rows.y), dtype=bool)

    designs = Designs(inputs)
    settings = model._settings("outcome")
    design, usable = designs.pooled(settings) if per_arm else designs.with_arms(settings)
    parts = [usable & (rows.t == arm) for arm in range(len(inputs.schema.arms))] if per_arm else [usable]
    fits = [
        fit_response(Problem.of_response(designs, design, *outcome_target(rows, part, n_classes), settings))
        for part in parts
    ]
    outcomes = np.hstack([fit.fitted[:, :, -1] for fit in fits])
    return OutcomeNetworks([fit.predictor for fit in fits]), outcomes, usable


def fit_propensity(
    model: Any, inputs: Inputs, usable: Array | bool = True
) -> tuple[PropensityNetwork | PropensityLearner | None, Array, Array]:
    """Return the treatment's model, its (rows, arms) or (rows, doses) predictions, and the usable rows.

    Those are the rows that were `usable`, less any that its own pretraining took. A known propensity has no
    model.
    """
    stage("modelling the treatment")
    usable = np.broadcast_to(usable, len(inputs.rows.y))
    if inputs.propensity is not None:
        return None, inputs.propensity, usable
    if not isinstance(model, FASTNN):
        learner = PropensityLearner.fit(model, inputs)
        return learner, learner.predict(inputs.covariates, inputs.named), usable

    designs = Designs(inputs)
    settings = model._settings("propensity")
    design, not_pretrained = designs.pooled(settings)
    usable = usable & not_pretrained
    fits = [
        fit_response(Problem.of_response(designs, design, target, units, settings))
        for target, units in zip(*treatment_targets(inputs, usable), strict=True)
    ]
    propensity = np.hstack([fit.fitted[:, 0] for fit in fits])
    return PropensityNetwork([fit.predictor for fit in fits], None), propensity, usable


def fit_observation(model: FASTNN, inputs: Inputs, usable: Array) -> tuple[Predictor | None, Array]:
    """Return the model of having an outcome, if any are missing, and each row's probability of it."""
    rows = inputs.rows
    target = observation_target(rows, usable)
    if target is None:
        return None, np.ones(len(usable))
    designs = Designs(inputs)
    settings = model._settings("observation")
    design, _ = designs.with_arms(settings)
    fit = fit_response(Problem.of_response(designs, design, target, Units(), settings))
    return fit.predictor, fit.fitted[np.arange(len(usable)), rows.t, 1]
