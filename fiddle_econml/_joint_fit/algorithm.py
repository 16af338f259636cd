"""The nuisance models of a study, fitted together: the eight steps of docs/method.md."""

from __future__ import annotations

from dataclasses import dataclass, replace

from fiddle_econml._aipw.predictions import NuisancePredictions
from fiddle_econml._fastnn.deep import DeepFit
from fiddle_econml._fastnn.small_network import NetworkFit
from fiddle_econml._fastnn.working_set import screen_for_shapes, select_terms
from fiddle_econml._joint_fit.assembly import JointModels, assemble, for_scores
from fiddle_econml._joint_fit.assignments import (
    AssignmentEffects,
    Guide,
    as_read_by,
    fit_losses,
    fit_treatments,
)
from fiddle_econml._joint_fit.bias import allow_for_bias
from fiddle_econml._joint_fit.correction import CorrectedOutcome, correct, status_of
from fiddle_econml._joint_fit.diffuse import BiasAssessment, detect_diffuse_confounding
from fiddle_econml._joint_fit.extrapolation import Walks, known_index, propensity_walks
from fiddle_econml._joint_fit.fold_predictions import FoldPredictions
from fiddle_econml._joint_fit.log_link import choose_link, with_own_loss
from fiddle_econml._joint_fit.networks import train_assignment_networks, train_outcome_network
from fiddle_econml._joint_fit.problem import Problem
from fiddle_econml._joint_fit.smoother import ModelInfluence
from fiddle_econml._joint_fit.undersmoothing import deep_gains, train_deep_network, undersmooth
from fiddle_econml._joint_fit.variance_adjustment import (
    adjust_held_out_variances,
    adjust_variances,
    fold_influence,
)
from fiddle_econml._joint_fit.variance_components import OutcomeEffects, fit_outcome_effects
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
    deep: DeepFit | None  # kept only where the predictions are wanted for new rows


@dataclass
class _Started:
    """One outcome's fit after step 4."""

    problem: Problem  # with the outcome on the scale of its link
    outcome: OutcomeEffects
    bias: BiasAssessment | None


@one_pool()
def fit_jointly(problems: list[Problem], min_propensity: float | str) -> list[JointFit]:
    """Fit the models of each outcome, of the treatment and of being observed, each helped by the others.

    Step 1, `find_factors`, has made a problem for each outcome. They all get the same treatment model. A fold
    is fitted to its training rows and predicts all, and `finish_folds` ends steps 7 and 8 once every fold is
    done.
    """
    started = [_start(problem) for problem in problems]

    # 4 and 5 for the treatment. Select its terms, fit its random effects, and train its small network.
    guide = Guide.of([one.outcome for one in started if not one.problem.designs.inputs.is_auxiliary])
    treatments = fit_treatments(started[0].problem, guide)
    treatment_fits = train_assignment_networks(treatments, guide.terms)

    fits: list[JointFit] = []
    while started:
        fit, corrected = _correct(started.pop(0), guide, treatments, treatment_fits, min_propensity)
        if not started:
            del treatments, treatment_fits  # a long table needs their memory
        fits.append(_finish(problems[len(fits)], fit, corrected, min_propensity))
        del corrected
    return fits


def _start(on_own_scale: Problem) -> _Started:
    # 2. Select the outcome's terms, and its link.
    stage("selecting the outcome's terms")
    selected = select_terms(on_own_scale.design, on_own_scale.outcome, on_own_scale.outcome_settings)
    problem, selected = choose_link(on_own_scale, screen_for_shapes(selected))

    # 3. Test whether the residuals still follow the covariates.
    stage("looking for many weak confounders")
    features, bias = detect_diffuse_confounding(problem, selected.terms)

    # 4. Fit the random effects, if they do.
    stage("fitting the outcome's random effects")
    return _Started(problem, fit_outcome_effects(features, selected), bias)


def _correct(
    started: _Started,
    guide: Guide,
    treatments: list[AssignmentEffects],
    treatment_fits: list[NetworkFit],
    min_propensity: float | str,
) -> tuple[JointFit, CorrectedOutcome]:
    problem = started.problem
    outcome = started.outcome
    observed, followed = fit_losses(problem, outcome)
    modelled = as_read_by(problem, outcome, treatments, guide) + observed
    assignments = modelled + followed

    # 5. Train the outcome's small network, and that of being observed.
    outcome_fit = train_outcome_network(outcome, assignments)
    model_fits = treatment_fits + train_assignment_networks(observed, outcome.working_set.terms)

    # 6. Refit the outcome with the first correction. Poor overlap, or a known propensity, adds columns to it.
    corrected = correct(problem, outcome_fit.linear_part, outcome, assignments)
    models, own = assemble(
        problem, outcome, with_own_loss(problem, outcome_fit), corrected, modelled, model_fits
    )
    walks = propensity_walks(problem, own.in_sample(problem.designs.inputs, min_propensity))
    if further := Walks.joined([walks, known_index(problem)]):
        corrected = correct(problem, outcome_fit.linear_part, outcome, assignments, further)
    predictions = for_scores(problem, models, corrected, own)
    predictions.corrections = status_of(problem, corrected, walks)
    return JointFit(problem, models, predictions, started.bias, outcome_fit.held_out, None), corrected


def _finish(
    on_own_scale: Problem, fit: JointFit, corrected: CorrectedOutcome, min_propensity: float | str
) -> JointFit:
    problem = fit.problem
    predictions = fit.predictions
    scored = predictions.in_sample(problem.designs.inputs, min_propensity)

    # 7. Shift the outcome's predictions by undersmoothed learners, which is the second correction.
    deep = train_deep_network(problem, corrected)
    gains = None if deep is None else deep_gains(deep, corrected, scored)
    if problem.fold is not None:
        influence = fold_influence(scored, corrected.smoother, problem.fold.held_out)
        return replace(fit, predictions=replace(predictions, deep_gains=gains, influence=influence))
    scored, moves = undersmooth(on_own_scale, scored, gains, predictions.selected)
    predictions = predictions.shifted(scored.outcomes, moves.corrections)
    if problem.is_for_prediction:
        return replace(fit, predictions=predictions, deep=deep)

    # 8. Find each effect's variance, and allow for the bias that may be left.
    adjustments = adjust_variances(scored, corrected.smoother, problem.seed)
    predictions.adjustments, bias = allow_for_bias(adjustments, moves, fit.bias)
    return replace(fit, predictions=predictions, bias=bias)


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
