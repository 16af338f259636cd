"""Put the steps' results together: as models that predict new rows, and as what enters the scores."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fiddle_econml._fastnn.calibration import Link
from fiddle_econml._fastnn.model import Model
from fiddle_econml._fastnn.predictor import Predictor, Units
from fiddle_econml._fastnn.random_effects.bases import RandomEffects
from fiddle_econml._fastnn.small_network import NetworkFit
from fiddle_econml._joint_fit.assignments import AssignmentEffects
from fiddle_econml._joint_fit.correction import CorrectedOutcome
from fiddle_econml._joint_fit.fold_predictions import FoldPredictions, with_dose_effects
from fiddle_econml._joint_fit.predictors import OutcomeNetworks, PropensityNetwork
from fiddle_econml._joint_fit.problem import Problem
from fiddle_econml._joint_fit.variance_components import OutcomeEffects
from fiddle_econml._utils.shards import Array


@dataclass
class JointModels:
    """The fitted models, in the study's units."""

    outcome: OutcomeNetworks  # of y less the doses times their slopes
    propensity: PropensityNetwork
    observation: Predictor | None
    dose_slopes: Array


def assemble(
    problem: Problem,
    outcome: OutcomeEffects,
    outcome_model: Model,
    corrected: CorrectedOutcome,
    assignments: list[AssignmentEffects],
    assignment_fits: list[NetworkFit],
) -> tuple[JointModels, FoldPredictions]:
    """Return the models in the form that predicts new rows, and their predictions for the fitted ones."""
    projection = problem.design.projection
    center, scale = problem.outcome_units
    dose_slopes = _dose_slopes(problem, corrected)
    center -= float(problem.dose_start.means @ dose_slopes)
    unmixing = problem.dose_start.unmixing

    # Step 6 has refitted the logit by maximum likelihood, so step 5's calibration no longer applies to it.
    # A scikit-learn classifier keeps it all the same, since its probabilities may be divided by.
    links = outcome_model.links if problem.is_for_prediction else [Link()] * len(outcome_model.links)
    outcome_model = replace(outcome_model, base=[corrected.glm], links=links)
    regression = outcome_predictor(
        problem, outcome_model, [outcome], corrected.random_effects, Units(center, scale)
    )
    limited = partial(problem.designs.limited, settings=problem.outcome_settings)
    outcomes = _predicted_outcomes(regression, corrected)
    regression = limited(regression, outcomes)

    n_treatments = len(problem.treatments)
    all_units = [*problem.treatment_units, Units()]  # the last is for being observed, if that has a model
    predictors = [
        Predictor(projection, fit.model, *units, assignment.random_effects, layout=problem.layout)
        for assignment, fit, units in zip(assignments, assignment_fits, all_units, strict=False)
    ]
    fitted = [
        predictor.in_original_units(fit.fitted)
        for predictor, fit in zip(predictors, assignment_fits, strict=True)
    ]
    predictors = [limited(*pair) for pair in zip(predictors, fitted, strict=True)]
    propensity = np.hstack([by_arm[:, 0] for by_arm in fitted[:n_treatments]])
    if unmixing is not None:
        propensity = propensity @ unmixing

    observation = None
    observed = np.ones(len(outcomes))
    if problem.observed is not None:
        observation = predictors[-1]
        observed = fitted[-1][np.arange(len(outcomes)), problem.designs.inputs.rows.t, 1]

    treatment = PropensityNetwork(predictors[:n_treatments], None, unmixing)
    models = JointModels(OutcomeNetworks([regression]), treatment, observation, dose_slopes)
    outcomes = with_dose_effects(outcomes[:, :, -1], propensity, dose_slopes)
    return models, FoldPredictions(outcomes, propensity, problem.usable, observed)


def for_scores(
    problem: Problem, models: JointModels, corrected: CorrectedOutcome, own: FoldPredictions
) -> FoldPredictions:
    """Return what enters the scores: step 6's last outcomes, and any given propensity in place of our `own`.

    A fold scores only its held-out rows, so only those take the given one.
    """
    propensity = own.propensity
    usable = own.usable
    if (given := problem.given) is not None:
        is_scored = True if problem.fold is None else problem.fold.held_out[:, None]
        propensity = np.where(is_scored, given.values, propensity)
        usable = usable & given.usable
    [regression] = models.outcome.predictors
    slopes = _dose_slopes(problem, corrected)
    outcomes = _predicted_outcomes(regression, corrected)[:, :, -1]
    # The model's centre holds the slopes that it was assembled with.
    outcomes = outcomes - problem.dose_start.means @ (slopes - models.dose_slopes)
    outcomes = with_dose_effects(outcomes, propensity, slopes)
    selected = {j for model in (regression, *models.propensity.predictors) for j in model.columns}
    selected.update(label for label in regression.components or [] if isinstance(label, int))
    return FoldPredictions(outcomes, propensity, usable, own.observed, selected=sorted(selected))


def outcome_predictor(
    problem: Problem,
    model: Model,
    by_task: list[OutcomeEffects],
    random_effects: RandomEffects | None,
    units: Units,
) -> Predictor:
    """Join the outcome's model to its random effects. Columns that the slab chose count as selected."""
    columns = {j for task in by_task for j in task.slab_columns}
    block_columns = [j for task in by_task for j in task.slab_block_columns]
    if problem.layout is not None:
        block_columns += problem.designs.inputs.schema.prominent or []
    return Predictor(
        problem.design.projection,
        replace(model, columns=sorted({*model.columns, *columns})),
        *units,
        random_effects,
        layout=problem.layout,
        block_columns=block_columns,
        components=list(dict.fromkeys(label for task in by_task for label in task.labels)),
        log_ceiling=problem.likelihood.log_ceiling,
    )


def _dose_slopes(problem: Problem, corrected: CorrectedOutcome) -> Array:
    """Return the doses' slopes in the study's units."""
    return problem.dose_start.slopes + problem.outcome_units.scale * problem.dose_map @ corrected.dose_slopes


def _predicted_outcomes(regression: Predictor, corrected: CorrectedOutcome) -> Array:
    """Return step 6's (rows, arms, outputs) predictions, in the outcome's own units."""
    means = regression.model.respond(corrected.smoother.output[:, :, None])
    return regression.in_original_units(means)
