"""The fit of a scikit-learn estimator: from its table to one model for each target.

Without treatment columns, a model takes steps 1 to 5 of docs/method.md. With them it is the outcome model of
a study, and so takes the corrections too, with a treatment model of its own.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from fiddle_econml._data.covariates import with_blocks
from fiddle_econml._data.encoder import Encoder
from fiddle_econml._data.inputs import Inputs
from fiddle_econml._data.kinds.relevance import Responses
from fiddle_econml._data.rows import Rows
from fiddle_econml._data.schema import Schema, side_by_side
from fiddle_econml._data.table import Table
from fiddle_econml._fastnn.calibration import least_probabilities
from fiddle_econml._fastnn.deep import DeepFit
from fiddle_econml._fastnn.model import Settings, as_probabilities
from fiddle_econml._fastnn.predictor import Predictor
from fiddle_econml._joint_fit.algorithm import fit_jointly
from fiddle_econml._joint_fit.designs import Designs
from fiddle_econml._joint_fit.one_response import fit_response
from fiddle_econml._joint_fit.problem import Problem, find_factors
from fiddle_econml._joint_fit.status import FIRST_CORRECTION, Status
from fiddle_econml._joint_fit.targets import outcome_target
from fiddle_econml._sklearn.deep_mixture import with_deep_network
from fiddle_econml._sklearn.fitted_rows import CounterfactualShift
from fiddle_econml._utils.shards import Array, total, workers


@dataclass
class TargetFit:
    predictor: Predictor
    fitted: Array  # (rows, arms, outputs)
    shift: CounterfactualShift | None = None  # None if the predictor holds every correction itself


def read_table(
    table: Table, arms: Array, targets: Array, weight: Array, n_classes: int, settings: Settings
) -> tuple[Encoder, Inputs]:
    """Encode the covariates, and make a study of them with the first of the (rows, targets) `targets`.

    `arms` holds (rows, arms) indicators. A block of a raw column is kept if it bears on any target or arm.
    """
    bounded = settings.solver == "dense"
    encoder, plain = Encoder.fit(table, "X", every_level=not bounded)
    covariates = side_by_side([plain] if table.shape[1] else [], len(targets))
    schema = Schema("y", "T", list(range(arms.shape[1])), None, None, encoder, bounded=bounded)
    responses = []
    if encoder.readers:
        outcomes = np.eye(n_classes)[targets[:, 0], 1:] if n_classes else targets
        values = np.hstack([outcomes, arms[:, 1:]])
        used = np.broadcast_to((weight > 0)[:, None], values.shape)
        responses = [Responses(values, used, treatment=slice(outcomes.shape[1], None), compared=slice(0))]
    covariates = with_blocks(schema, [table], covariates, responses)
    rows = Rows(targets[:, 0], arms.argmax(axis=1), weight, None)
    return encoder, Inputs(schema, rows, covariates, None, False, None, encoder.notes, shared={})


def fit_target(inputs: Inputs, y: Array, n_classes: int, settings: Settings) -> TargetFit:
    designs = Designs(replace(inputs, rows=replace(inputs.rows, y=y)))
    if _can_be_corrected(inputs, n_classes, settings):
        return _fit_corrected(designs, n_classes, settings)
    design, usable = designs.with_arms(settings)
    target, units = outcome_target(designs.inputs.rows, usable, n_classes)
    problem = Problem.of_response(designs, design, target, units, settings)
    fit = fit_response(problem)
    predictor = fit.predictor if fit.held_out is None else _for_new_rows(problem, fit.predictor, fit.held_out)
    return TargetFit(predictor, fit.fitted)


def _for_new_rows(
    problem: Problem, predictor: Predictor, held_out: Array, deep: DeepFit | None = None
) -> Predictor:
    """Add the deep network, and keep a classifier from probabilities that it cannot support.

    `FIDDLE` clips its propensities itself, but other callers divide by them as they are.
    """
    predictor, held_out = with_deep_network(problem, predictor, held_out, deep)
    if not problem.outcome.n_classes:
        return predictor
    return replace(predictor, least_probabilities=least_probabilities(held_out, problem.outcome))


def _can_be_corrected(inputs: Inputs, n_classes: int, settings: Settings) -> bool:
    """A study needs two arms or more that have weight, and an outcome that is a number or an event."""
    n_arms = len(inputs.schema.arms)
    if n_arms == 1 or n_classes > 2 or settings.solver == "dense" or not settings.background:
        return False
    return bool(total(np.bincount(inputs.rows.t, inputs.rows.weight, n_arms)).all())


def _fit_corrected(designs: Designs, n_classes: int, settings: Settings) -> TargetFit:
    """Under `train`, no worker has all the fitted rows, so the fit ends with step 6."""
    inputs = designs.inputs
    problem = find_factors(designs, n_classes, settings, replace(settings, label=None), settings.seed)
    has_all_rows = workers().size == 1
    problem = replace(problem, is_for_prediction=True, wants_second_correction=has_all_rows)
    [fit] = fit_jointly([problem], "auto")
    [predictor] = fit.models.outcome.predictors
    predictor = _for_new_rows(fit.problem, predictor, fit.held_out, fit.deep)

    acted = {name for name, status in fit.predictions.corrections.items() if status is Status.ACTED}
    shift = None
    if has_all_rows and (predictor.deep is not None or acted - {FIRST_CORRECTION}):
        plain = predictor.predict(inputs.covariates)[:, :, -1]
        shift = CounterfactualShift.of(inputs.covariates, fit.predictions.in_sample(inputs, "auto"), plain)
    fitted = fit.predictions.outcomes[:, :, None]
    return TargetFit(predictor, as_probabilities(fitted) if n_classes else fitted, shift)
