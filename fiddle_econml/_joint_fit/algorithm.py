"""The default estimator's nuisance models: the eight steps of docs/method.md."""

from __future__ import annotations

from dataclasses import dataclass, replace

from fiddle_econml._data.inputs import Inputs
from fiddle_econml._fastnn.model import Settings
from fiddle_econml._fastnn.working_set import screen_for_shapes, select_terms
from fiddle_econml._joint_fit.bias import allow_for_bias
from fiddle_econml._joint_fit.correction import correct
from fiddle_econml._joint_fit.designs import Designs, design_key
from fiddle_econml._joint_fit.diffuse import BiasAssessment, detect_diffuse_confounding
from fiddle_econml._joint_fit.extrapolation import propensity_walks
from fiddle_econml._joint_fit.fold_predictions import FoldPredictions
from fiddle_econml._joint_fit.networks import JointModels, assemble, predicted_outcomes, train_networks
from fiddle_econml._joint_fit.problem import Fold, find_factors
from fiddle_econml._joint_fit.undersmoothing import undersmooth
from fiddle_econml._joint_fit.variance_adjustment import adjust_variances, fold_influence
from fiddle_econml._joint_fit.variance_components import fit_random_effects
from fiddle_econml._utils.progress import stage
from fiddle_econml._utils.settings import one_pool


@dataclass
class JointFit:
    models: JointModels
    predictions: FoldPredictions  # for all rows
    bias: BiasAssessment | None  # None if there was no diffuse confounding to look for


def can_fit_jointly(outcome_settings: Settings, treatment_settings: Settings, per_arm: bool) -> bool:
    share_a_design = design_key(outcome_settings) == design_key(treatment_settings)
    return share_a_design and not per_arm and outcome_settings.solver != "dense"


@one_pool()
def fit_jointly(
    inputs: Inputs,
    outcome_classes: int,
    outcome_settings: Settings,
    treatment_settings: Settings,
    min_propensity: float | str,
    fold: Fold | None,
    seed: int,
) -> JointFit:
    """Fit the models of the outcome, the treatment and being observed, each helped by the others.

    `outcome_classes` is two for an event, and zero for a number. A `fold` is fitted to its training
    rows, and predicts all. It stops after step 6, and hands on what step 8 needs once every fold is done.
    """
    # 1. Split the covariates into factors and idiosyncratic parts.
    problem = find_factors(Designs(inputs), outcome_classes, outcome_settings, treatment_settings, fold)

    # 2. Select the outcome's terms.
    stage("selecting the outcome's terms")
    selected = screen_for_shapes(select_terms(problem.design, problem.outcome, outcome_settings))

    # 3. Test whether the residuals still follow the covariates.
    stage("looking for many weak confounders")
    features, bias = detect_diffuse_confounding(problem, selected.terms)

    # 4. Fit the random effects, if they do, and select the treatment's terms.
    outcome, assignments = fit_random_effects(problem, features, selected)

    # 5. Train a small network for each model.
    outcome_fit, assignment_fits = train_networks(outcome, assignments)

    # 6. Refit the outcome with the first correction.
    corrected = correct(problem, outcome_fit.linear_part, outcome, assignments)
    models, predictions = assemble(
        problem, outcome, outcome_fit.model, corrected, assignments, assignment_fits
    )
    scored = predictions.in_sample(inputs, min_propensity)
    if walks := propensity_walks(problem, scored):  # under poor overlap, once more with those
        corrected = correct(problem, outcome_fit.linear_part, outcome, assignments, walks)
        scored = replace(scored, outcomes=predicted_outcomes(models.outcome.predictors[0], corrected))
    if fold is not None:
        influence = fold_influence(scored, corrected.smoother, fold.held_out)
        return JointFit(models, replace(predictions, outcomes=scored.outcomes, influence=influence), bias)
    del selected, outcome, assignments, outcome_fit, assignment_fits  # a long table needs their memory

    # 7. Shift the outcome's predictions by undersmoothed learners, which is the second correction.
    scored, moves = undersmooth(problem, corrected, scored)

    # 8. Find each effect's variance, and allow for the bias that may be left.
    adjustments = adjust_variances(scored, [corrected.smoother], seed)
    adjustments, bias = allow_for_bias(adjustments, moves, bias)
    return JointFit(models, replace(predictions, outcomes=scored.outcomes, adjustments=adjustments), bias)
