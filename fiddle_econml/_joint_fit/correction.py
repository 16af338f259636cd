"""Step 6: the final outcome model, with the first correction for diffuse confounding.

Let the outcome and the treatment have the random effects Z gamma and Z alpha. The best predictor of gamma
shrinks it, and what is shrunk away follows the treatment, so it is bias. But if gamma and alpha are
correlated, the treatment tells of gamma:

    E[gamma | T] = rho sqrt(kappa) D Z'v,

where D is gamma's prior variance, kappa the ratio of alpha's to it, and v holds the treatment model's
weighted residuals. So the covariate Z D Z'v enters the outcome model, and its coefficient rho takes the bias
up. It is fitted in sample on purpose. docs/method.md derives this. Without random effects there is no such
covariate, and this is step 5's fit again.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from fiddle_econml import _tuned as tuned
from fiddle_econml._fastnn.fixed_effects import FixedEffects
from fiddle_econml._fastnn.glm import GLM, Working
from fiddle_econml._fastnn.model import in_received_arm
from fiddle_econml._fastnn.random_effects.bases import RandomEffects
from fiddle_econml._fastnn.random_effects.henderson import Henderson, fit_at_variances
from fiddle_econml._fastnn.small_network import LinearPart
from fiddle_econml._joint_fit.assignments import AssignmentEffects
from fiddle_econml._joint_fit.extrapolation import Walks
from fiddle_econml._joint_fit.problem import Problem
from fiddle_econml._joint_fit.smoother import Smoother
from fiddle_econml._joint_fit.status import FIRST_CORRECTION, Status
from fiddle_econml._joint_fit.variance_components import OutcomeEffects
from fiddle_econml._utils.arithmetic import ratio_or_zero
from fiddle_econml._utils.shards import Array, weighted_mean

_TOLERANCE = 2e-3  # of the solver, for the estimate
_ROUGH_TOLERANCE = 0.02  # for the size of the correction, which only the interval reads
_DOSE_VARIANCE = 100.0  # a wide prior for a dose's slope, with the dose and the outcome standardised


@dataclass
class CorrectedOutcome:
    glm: GLM
    random_effects: RandomEffects | None  # with the corrections, which are functions of the same features
    dose_slopes: Array  # (doses,), between the targets; the output leaves them out
    smoother: Smoother  # it holds the (rows, arms) output


def correct(
    problem: Problem,
    linear_part: LinearPart,
    outcome: OutcomeEffects,
    assignments: list[AssignmentEffects],
    walks: Walks | None = None,
) -> CorrectedOutcome:
    """Solve Henderson's equations once more, with the small network as an offset.

    The coefficients are those of the terms, the corrections, any `walks`, the doses, and then the features.
    With walks, only the smoother's output is a whole prediction.
    """
    design = linear_part.design
    terms = linear_part.glm.terms
    features = outcome.features
    doses = problem.doses
    n_doses = doses.shape[1]
    feature_scores = [scores for assignment in assignments for scores in assignment.feature_scores]
    arm_fractions = weighted_mean(design.arms, linear_part.target.weight)
    directions, by_arm = correction_directions(outcome, feature_scores, arm_fractions)
    n_corrections = len(by_arm)
    walks = walks or Walks(np.empty((len(design), 0)), np.empty((0, design.n_arms)))
    n_steps = len(walks.by_arm)

    extra_columns = np.hstack([features.matvec(directions), walks.columns, doses])
    extra_by_arm = np.vstack([by_arm, walks.by_arm, np.ones((n_doses, design.n_arms))])
    fixed = FixedEffects(design, terms, extra_columns, extra_by_arm)
    of_corrections = slice(len(terms), len(terms) + n_corrections)
    of_walks = slice(of_corrections.stop, of_corrections.stop + n_steps)
    of_doses = slice(of_walks.stop, of_walks.stop + n_doses)
    of_features = slice(of_doses.stop, None)

    noise = outcome.noise or linear_part.noise
    variances = np.concatenate(
        [
            linear_part.prior_variances / noise,
            np.ones(n_corrections),
            np.full(n_steps, 1 / noise),
            np.full(n_doses, _DOSE_VARIANCE / noise),
            outcome.variances,
        ]
    )
    target = replace(linear_part.target, offset=in_received_arm(linear_part.network, design.arms)[:, None])
    start = np.concatenate([linear_part.glm.coefficients, np.zeros(len(extra_by_arm)), outcome.coefficients])
    predictor = fixed.matvec(start[: of_features.start]) + outcome.random_part
    equations = Henderson.of(features, fixed, Working.at(predictor, target).weight)
    before = predictor
    solution, predictor = fit_at_variances(equations, target, predictor, variances, _TOLERANCE, start)
    for _ in range(problem.likelihood.n_linearisations):
        target = problem.likelihood.relinearised(target, predictor + target.shift, before + target.shift)
        equations.reweigh(target.weight)
        before = predictor
        start = solution.coefficients[:, 0]
        solution, predictor = fit_at_variances(equations, target, predictor, variances, _TOLERANCE, start)
    coefficients = solution.coefficients[:, 0]

    # The interval needs to know how far the corrections moved the fit.
    moved = np.zeros(len(coefficients))
    uncorrected_variances = None
    if n_corrections:
        uncorrected_variances = variances.copy()
        uncorrected_variances[of_corrections] = 0
        response = Working.at(predictor, target).response[:, None]
        uncorrected = equations.solve(
            response, uncorrected_variances, _ROUGH_TOLERANCE, start=coefficients[:, None]
        )
        moved = coefficients - uncorrected.coefficients[:, 0]

    dose_slopes = coefficients[of_doses]
    output = equations.predict_in_arms(coefficients) - (doses @ dose_slopes)[:, None] + linear_part.network
    on_features = coefficients[of_features, None] + directions @ (coefficients[of_corrections, None] * by_arm)
    smoother = Smoother(
        equations=equations,
        variances=variances,
        noise=noise,
        target=target,
        arms=design.arms,
        output=output,
        network=linear_part.network,
        unit=problem.outcome_units.scale,
        likelihood=problem.likelihood,
        dose_map=problem.dose_map,
        correction=moved,
        doubtful=_doubtful_fraction(outcome, feature_scores),
        uncorrected_variances=uncorrected_variances,
        of_walks=of_walks,
    )
    glm = GLM(terms, coefficients[: len(terms)])
    return CorrectedOutcome(glm, features.fitted(on_features[:, :, None]), dose_slopes, smoother)


def _doubtful_fraction(outcome: OutcomeEffects, feature_scores: list[Array]) -> float:
    """Return the fraction of v'Kv that is not due to the levels of categories.

    A move of the estimate usually hints at more of the same that no feature spans. But levels span all that a
    category can do. For them the correction is Mundlak's (1978), which gives the within estimator.
    """
    by_feature = sum((outcome.variances * np.square(scores) for scores in feature_scores), 0 * outcome.slab)
    return 1 - float(ratio_or_zero(by_feature @ outcome.features.are_levels, by_feature.sum()))


def status_of(problem: Problem, corrected: CorrectedOutcome, walks: Walks | None) -> dict[str, Status]:
    """Say what became of this step, for the summary."""
    status = Status.ACTED if corrected.random_effects else Status.NOT_NEEDED
    corrections = {FIRST_CORRECTION: status if problem.wants_random_effects else Status.SWITCHED_OFF}
    if walks is not None:
        corrections["allowance for poor overlap"] = Status.ACTED
    return corrections


def correction_directions(
    outcome: OutcomeEffects, feature_scores: list[Array], arm_fractions: Array
) -> tuple[Array, Array]:
    """Return the corrections' (features, corrections) effects, and their (corrections, arms) factors.

    Each vector Z'v of `feature_scores` gives several, all scaled to a prior variance of one. The first is D
    Z'v itself. The others let rho differ a little in each variance component, in the slab, and in each arm.
    """
    n_arms = len(arm_fractions)
    by_component = np.hypot(
        tuned.CORRELATION_BY_COMPONENT * outcome.component_variances,
        tuned.CORRELATION_OF_UNCERTAIN_PART * outcome.component_errors,
    )
    in_all_arms = np.vstack(
        [
            outcome.variances,
            by_component[:, None] * outcome.features.components,
            tuned.CORRELATION_IN_SLAB * outcome.slab,
        ]
    )
    per_arm = outcome.working_set.settings.per_arm
    by_arm = tuned.CORRELATION_PER_ARM if per_arm else tuned.CORRELATION_BY_ARM
    in_each_arm = np.tile(by_arm * outcome.variances, (n_arms, 1))
    diagonals = np.vstack([in_all_arms, in_each_arm])
    factors = np.vstack([np.ones((len(in_all_arms), n_arms)), np.eye(n_arms) - arm_fractions])
    directions = np.vstack([diagonals[:0], *(diagonals * scores for scores in feature_scores)])
    return directions.T, np.tile(factors, (len(feature_scores), 1))
