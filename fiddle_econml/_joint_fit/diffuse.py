"""Step 3 for a study: whether confounding is diffuse, or spread over too many columns to select."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fiddle_econml import _tuned as tuned
from fiddle_econml._fastnn.design import Design, Target, Term
from fiddle_econml._fastnn.glm import PenalisedGLM, Working, dispersion
from fiddle_econml._fastnn.random_effects.features import Features
from fiddle_econml._fastnn.random_effects.score_test import ScoreTest, variance_component_test
from fiddle_econml._fastnn.selection.greedy import mandatory_terms, prune
from fiddle_econml._fastnn.working_set import WorkingSet, every_column
from fiddle_econml._joint_fit.problem import Problem
from fiddle_econml._stored import stored
from fiddle_econml._utils.matrix import reciprocal
from fiddle_econml._utils.shards import Array, agreed, total


@stored
@dataclass
class BiasAssessment:
    """What a fit says of diffuse confounding.

    Sizes are in standard errors, for the arm where they are largest.
    """

    corrected: bool
    correction: float  # how far the corrections moved the estimate
    left: float  # the bias that may remain
    allowed: float = 0.0  # as much of that as the interval allows for
    leftover_z: float = 0.0  # tests that both models' final residuals still have something in common


def detect_diffuse_confounding(
    problem: Problem, selected: list[Term]
) -> tuple[Features, BiasAssessment | None]:
    """Return the features of the random effects, which are none unless the residuals call for them.

    The assessment is None if there was nothing to look for.
    """
    design = problem.design
    outcome = problem.outcome
    no_features = Features.none(design, problem.treatments[0].weight)
    if problem.layout is not None:  # each wide block has passed a test of its own, or is a large category
        return problem.features(), BiasAssessment(corrected=True, correction=0.0, left=0.0)
    if not may_be_diffuse(design, outcome):
        return no_features, None

    test = _score_residuals(problem, outcome, selected)
    if every_column(design, outcome):  # random effects of the outcome alone then leave no bias
        found = test.in_both or (test.in_outcome and problem.is_for_prediction)
        left = test.implied_bias
    else:
        found = test.in_both or test.in_outcome or _has_large_category(problem)
        left = test.possible_bias
    corrected = agreed(found) and problem.wants_random_effects
    assessment = BiasAssessment(corrected, correction=0.0, left=left, allowed=test.implied_bias)
    return problem.features() if corrected else no_features, assessment


def detect_diffuse_effects(problem: Problem, selected: WorkingSet) -> Features:
    """The same for a response that is fitted by itself. If one class calls for random effects, all get them.

    A 0/1 response seldom passes the test, even where they would predict it better. So if its table has too
    many columns for a slope each, it is tested only where the factors leave nothing but noise.
    """
    design = problem.design
    skips_the_test = problem.outcome.n_classes and not design.projection.leaves_only_noise
    are_forced = _has_large_category(problem) or skips_the_test

    def calls_for_them(task: WorkingSet) -> bool:
        if are_forced and not every_column(design, task.target):
            return True
        if not may_be_diffuse(design, task.target):
            return False
        return agreed(_score_residuals(problem, task.target, task.terms).in_outcome)

    if problem.wants_random_effects and (problem.layout or any(map(calls_for_them, selected.by_task()))):
        return problem.features()
    return Features.none(problem.design, problem.outcome.weight)


def may_be_diffuse(design: Design, outcome: Target) -> bool:
    """Clear factors, with only noise beside them and a slope for every column, leave nothing to look for."""
    return not (design.projection.leaves_only_noise and every_column(design, outcome))


def _has_large_category(problem: Problem) -> bool:
    return bool(problem.designs.inputs.schema.large_categories)


def _score_residuals(problem: Problem, outcome: Target, selected: Sequence[Term]) -> ScoreTest:
    """Test what the `selected` terms leave of one task of the outcome.

    Where the factors leave only noise, the idiosyncratic parts are the only component.
    """
    design = problem.design
    has_structure = _has_large_category(problem) or not design.projection.leaves_only_noise
    features = problem.features() if has_structure else None
    terms = list(dict.fromkeys([*mandatory_terms(design), *selected]))
    if features is not None:  # terms that barely passed may stand in for random effects, and would hide them
        fit = PenalisedGLM(design, outcome, terms).fit()
        covariance = fit.covariance * dispersion(fit.predictor, outcome)
        staying = prune(design, terms, fit.glm.coefficients, covariance, tuned.PRICE_BESIDE_RANDOM_EFFECTS)
        terms = [terms[i] for i in staying]
    terms = list(dict.fromkeys(terms + every_column(design, outcome)))

    pooled = design.pooled()
    pooled_terms = list(dict.fromkeys(Term(term.atoms) for term in terms))
    treatment_scores = [
        _residuals(pooled, task, pooled_terms).score * levelling_factors(treatment)
        for treatment in problem.treatments
        for task in treatment.tasks()
    ]
    return variance_component_test(
        rmatvec=(features or design.idiosyncratic).rmatvec,
        components=np.ones((1, design.p)) if features is None else features.components,
        feature_variances=np.ones(design.p) if features is None else features.variances,
        fixed_columns=design.evaluate(terms),
        outcome=_residuals(design, outcome, terms),
        treatment_scores=np.reshape(treatment_scores, (-1, len(design))),
        clusters=outcome.clusters,
        seed=problem.outcome_settings.seed,
    )


def levelling_factors(treatment: Target) -> Array:
    """Return the (rows,) factors that give each row its class's mean weight in place of its own.

    The correction multiplies each row's two residuals. A weight that follows the outcome, as in a
    case-control study, would bias that product if it entered twice.
    """
    weight = treatment.weight
    n_classes = max(treatment.n_classes, 1)
    classes = treatment.values.astype(int) if treatment.n_classes else np.zeros(len(weight), dtype=int)
    sums, sizes = total(
        [np.bincount(classes, weight, n_classes), np.bincount(classes, weight > 0, n_classes)]
    )
    mean_weights = sums / np.maximum(sizes, 1)
    return mean_weights[classes] * reciprocal(weight)


def _residuals(design: Design, task: Target, terms: list[Term]) -> Working:
    return Working.at(PenalisedGLM(design, task, terms).fit().predictor, task)
