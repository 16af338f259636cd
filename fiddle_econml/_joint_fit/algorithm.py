"""The nuisance models of a study, fitted together: the eight steps of docs/method.md."""

from __future__ import annotations

from dataclasses import dataclass, replace

from fiddle_econml._aipw.predictions import NuisancePredictions
from fiddle_econml._fastnn.deep import DeepFit
from fiddle_econml._fastnn.working_set import screen_for_shapes, select_terms
from fiddle_econml._joint_fit.assembly import JointModels, assemble, for_scores
from fiddle_econml._joint_fit.bias import allow_for_bias
from fiddle_econml._joint_fit.correction import correct, status_of
from fiddle_econml._joint_fit.diffuse import BiasAssessment, detect_diffuse_confounding
from fiddle_econml._joint_fit.extrapolation import Walks, known_index, propensity_walks
from fiddle_econml._joint_fit.fold_predictions import FoldPredictions
from fiddle_econml._joint_fit.log_link import choose_link, with_own_loss
from fiddle_econml._joint_fit.networks import train_networks
from fiddle_econml._joint_fit.problem import Problem
from fiddle_econml._joint_fit.smoother import ModelInfluence
from fiddle_econml._joint_fit.undersmoothing import deep_gains, train_deep_network, undersmooth
from fiddle_econml._joint_fit.variance_adjustment import (
    adjust_held_out_variances,
    adjust_variances,
    fold_influence,
)
from fiddle_econml._joint_fit.variance_components import fit_random_effects
from fiddle_econml._utils.progress import stage
from fiddle_econml._utils.settings import one_pool
from fiddle_econml._utils.shards import Array


@dataclass
class JointFit:
    problem: Problem  # with the outcome on the scale of its link
    models: JointModels
    predictions: FoldPredictions  # for all rows
    bias: BiasAssessment | None  # None if there was no diffuse confounding to look for
    held_out: Array  # the outcome's, from step 5; see `NetworkFit`
    deep: DeepFit | None


@one_pool()
def fit_jointly(problem: Problem, min_propensity: float | str) -> JointFit:
    """Fit the models of the outcome, the treatment and being observed, each helped by the others.

    Step 1, `find_factors`, has made the `problem`. A fold is fitted to its training rows and predicts all,
    and `finish_folds` ends steps 7 and 8 once every fold is done.
    """
    inputs = problem.designs.inputs

    # 2. Select the outcome's terms, and its link.
    stage("selecting the outcome's terms")
    selected = screen_for_shapes(select_terms(problem.design, problem.outcome, problem.outcome_settings))
    on_own_scale = problem
    problem, selected = choose_link(problem, selected)

    # 3. Test whether the residuals still follow the covariates.
    stage("looking for many weak confounders")
    features, bias = detect_diffuse_confounding(problem, selected.terms)

    # 4. Fit the random effects, if they do, and select the treatment's terms.
    outcome, assignments = fit_random_effects(problem, features, selected)

    # 5. Train a small network for each model.
    outcome_fit, assignment_fits = train_networks(outcome, assignments)

    # 6. Refit the outcome with the first correction. Poor overlap, or a known propensity, adds columns to it.
    corrected = correct(problem, outcome_fit.linear_part, outcome, assignments)
    models, own = assemble(
        problem, outcome, with_own_loss(problem, outcome_fit), corrected, assignments, assignment_fits
    )
    walks = propensity_walks(problem, own.in_sample(inputs, min_propensity))
    if further := Walks.joined([walks, known_index(problem)]):
        corrected = correct(problem, outcome_fit.linear_part, outcome, assignments, further)
    predictions = for_scores(problem, models, corrected, own)
    predictions.corrections = status_of(problem, corrected, walks)
    scored = predictions.in_sample(inputs, min_propensity)
    held_out = outcome_fit.held_out
    del selected, outcome, assignments, outcome_fit, assignment_fits, own  # a long table needs their memory

    # 7. Shift the outcome's predictions by undersmoothed learners, which is the second correction.
    deep = train_deep_network(problem, corrected)
    gains = None if deep is None else deep_gains(deep, corrected, scored)
    if problem.fold is not None:
        influence = fold_influence(scored, corrected.smoother, problem.fold.held_out)
        predictions = replace(predictions, deep_gains=gains, influence=influence)
        return JointFit(problem, models, predictions, bias, held_out, deep)
    scored, moves = undersmooth(on_own_scale, scored, gains, predictions.selected)
    predictions = predictions.shifted(scored.outcomes, moves.corrections)
    if problem.is_for_prediction:
        return JointFit(problem, models, predictions, bias, held_out, deep)

    # 8. Find each effect's variance, and allow for the bias that may be left.
    adjustments = adjust_variances(scored, corrected.smoother, problem.seed)
    predictions.adjustments, bias = allow_for_bias(adjustments, moves, bias)
    return JointFit(problem, models, predictions, bias, held_out, deep)


@one_pool()
def finish_folds(
    problem: Problem,
    predictions: FoldPredictions,
    scored: NuisancePredictions,
    influence: ModelInfluence,
    bias: BiasAssessment | None,
) -> tuple[FoldPredictions, BiasAssessment | None]:
    """End steps 7 and 8 under cross-fitting, from each row's held-out `predictions`.

    The `problem` is that of all rows, and `scored` joins the predictions to them.
    """
    scored, moves = undersmooth(problem, scored, predictions.deep_gains, predictions.selected)
    predictions = predictions.shifted(scored.outcomes, moves.corrections)
    adjustments = adjust_held_out_variances(scored, influence)
    predictions.adjustments, bias = allow_for_bias(adjustments, moves, bias)
    return predictions, bias
