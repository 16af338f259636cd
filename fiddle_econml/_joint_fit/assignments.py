"""Step 4 for what decides who is compared: a treatment, a dose, being observed or being followed.

    assignment = link(fixed effects + Z alpha),    alpha ~ N(0, kappa D).

An assignment says too little to shape a kernel. So each takes the outcome's D, and REML finds one ratio kappa
for it. Several outcomes share one treatment model, which takes a mean of their D.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain, zip_longest

import numpy as np

from fiddle_econml import _tuned as tuned
from fiddle_econml._fastnn.design import Design, Target, Term
from fiddle_econml._fastnn.fixed_effects import FixedEffects
from fiddle_econml._fastnn.glm import Working, prior_precision
from fiddle_econml._fastnn.model import in_received_arm
from fiddle_econml._fastnn.random_effects.bases import RandomEffects
from fiddle_econml._fastnn.random_effects.features import Features
from fiddle_econml._fastnn.random_effects.henderson import Henderson, fit_at_variances
from fiddle_econml._fastnn.random_effects.reml import MixedModel
from fiddle_econml._fastnn.selection.greedy import information_rows, mandatory_terms
from fiddle_econml._fastnn.working_set import WorkingSet, screen_for_shapes, select_terms
from fiddle_econml._joint_fit.diffuse import levelling_factors
from fiddle_econml._joint_fit.problem import Problem
from fiddle_econml._joint_fit.variance_components import OutcomeEffects, start_reml
from fiddle_econml._utils.arithmetic import ratio_or_zero
from fiddle_econml._utils.progress import stage
from fiddle_econml._utils.shards import Array, total

_TOLERANCE = 0.01  # of the solver
_MOST_TERMS = 2  # of all the outcomes together, over those of the one that has most


@dataclass
class Guide:
    """What the outcomes tell an assignment's model of where to look."""

    features: Features
    terms: list[Term]
    variances: Array  # the diagonal of D
    size: float  # the variance of a random part with that D

    @classmethod
    def of(cls, outcomes: list[OutcomeEffects]) -> Guide:
        """The outcomes take turns to name a term. One with a random part of size v weighs 1 / (1 + v) in D.

        So each D counts by the fraction of its outcome's variance that it explains, and an outcome that has
        little noise does not drown the others.
        """
        by_outcome = [outcome.working_set.pooled_terms for outcome in outcomes]
        in_turn = dict.fromkeys(term for term in chain(*zip_longest(*by_outcome)) if term is not None)
        terms = list(in_turn)[: _MOST_TERMS * max(map(len, by_outcome))]
        diffuse = [outcome for outcome in outcomes if len(outcome.component_variances)] or outcomes[:1]
        sizes = np.array([outcome.size for outcome in diffuse])
        weights = 1 / (1 + sizes)
        weights /= weights.sum()
        variances = sum(weight * outcome.variances for weight, outcome in zip(weights, diffuse, strict=True))
        return cls(diffuse[0].features, terms, np.asarray(variances), float(weights @ sizes))

    @property
    def has_random_effects(self) -> bool:
        return bool(len(self.features.components))


@dataclass
class AssignmentEffects:
    """An assignment's terms beside its random effects."""

    working_set: WorkingSet  # with the random part as its offset
    random_effects: RandomEffects | None
    leverage: float
    feature_scores: list[Array]
    """Z'v times the root of the ratio, for the weighted residuals v of each task in each arm.

    Step 6 reads them.
    """


def fit_treatments(problem: Problem, guide: Guide) -> list[AssignmentEffects]:
    """Return the model of the arms, or one for each mixture of the doses."""
    stage("modelling the treatment")
    pooled = problem.design.pooled()
    return [fit_assignment(problem, guide, pooled, target) for target in problem.treatments]


def as_read_by(
    problem: Problem, outcome: OutcomeEffects, treatments: list[AssignmentEffects], guide: Guide
) -> list[AssignmentEffects]:
    """Give the treatment's feature scores the scale that one outcome's correction needs.

    Their kappa is a ratio to the guide's D. For this outcome's D it is larger by the ratio of their sizes.
    """
    if not len(outcome.component_variances):
        return [replace(each, feature_scores=[]) for each in treatments]
    if not guide.has_random_effects:  # only an auxiliary outcome has them
        own = fit_treatments(problem, Guide.of([outcome]))
        return [
            replace(each, feature_scores=new.feature_scores)
            for each, new in zip(treatments, own, strict=True)
        ]
    factor = 1.0 if guide.size == outcome.size else np.sqrt(ratio_or_zero(guide.size, outcome.size))
    return [replace(each, feature_scores=[factor * z for z in each.feature_scores]) for each in treatments]


def fit_losses(
    problem: Problem, outcome: OutcomeEffects
) -> tuple[list[AssignmentEffects], list[AssignmentEffects]]:
    """Return the model of being observed, and that of being followed. Each is in a list, which may be empty.

    The second serves only the correction, since the hazard of censoring has a model of its own.
    """
    guide = Guide.of([outcome])
    followed = problem.followed if guide.has_random_effects else None
    of_observed, of_followed = (
        [] if target is None else [fit_assignment(problem, guide, problem.design, target)]
        for target in (problem.observed, followed)
    )
    return of_observed, of_followed


def fit_assignment(problem: Problem, guide: Guide, design: Design, target: Target) -> AssignmentEffects:
    """Estimate the ratio beside the outcome's terms, select terms beside that fit, and refit with both.

    Confounders are what the two models have in common, so the outcome's terms cost little here. Being
    observed has random effects of its own in each of the design's arms.

    The correction must know each scored row's own assignment. So in a fold its scores come from one more
    refit, which reads the held-out rows' assignments too. Nothing reads their outcomes.
    """
    features = guide.features
    preselected = guide.terms
    pooled = design.pooled()
    shape = len(design), design.n_arms, len(target.tasks())
    known = np.zeros((len(design), shape[2])) if target.offset is None else target.offset

    # Estimate kappa.
    models = _ratio_models(guide, design, target, problem.treatment_settings.seed)

    # Select terms beside those random effects.
    first_offset = known.copy()
    for (arm, k), model in models.items():
        first_offset[:, k] += design.arms[:, arm] * model.random_part
    beside_them = replace(target, offset=first_offset)
    working_set = select_terms(design, beside_them, problem.treatment_settings, preselected)
    if not target.n_classes:
        working_set = screen_for_shapes(working_set)

    # Refit the random effects beside those terms.
    terms = preselected + working_set.pooled_terms
    coefficients = np.zeros((len(guide.variances), *shape[1:]))
    scored = target if problem.fold is None else problem.with_held_out_rows(target)
    feature_scores = []
    for (arm, k), model in models.items():
        coefficients[:, arm, k], residuals = _refit(model, model.target, pooled, terms)
        if problem.fold is not None:
            with_held_out = replace(model.target, weight=scored.weight * design.arms[:, arm])
            _, residuals = _refit(model, with_held_out, pooled, terms)
        feature_scores.append(_feature_scores(model, residuals, scored))

    by_arm = features.matvec(coefficients.reshape(len(coefficients), shape[1] * shape[2])).reshape(shape)
    offset = known + in_received_arm(by_arm, design.arms)
    effective_dof = sum(model.effective_dof for model in models.values()) / shape[2]
    return AssignmentEffects(
        working_set=replace(working_set, target=replace(target, offset=offset)),
        random_effects=features.fitted(coefficients),
        leverage=effective_dof / total(np.count_nonzero(target.weight)),
        feature_scores=feature_scores,
    )


def _ratio_models(
    guide: Guide, design: Design, target: Target, seed: int
) -> dict[tuple[int, int], MixedModel]:
    """Return a mixed model for each arm and task, or none if the outcome has no random effects.

    An arm that has lost too few outcomes gets none for being observed.
    """
    models = {}
    preselected = guide.terms
    for arm, is_member in enumerate(design.arms.T if guide.has_random_effects else []):
        for k, task in enumerate(replace(target, weight=target.weight * is_member).tasks()):
            if design.n_arms == 1 or information_rows(task) >= 2 * tuned.FEWEST_LOST_OUTCOMES:
                models[arm, k] = _estimate_ratio(guide, design.pooled(), task, preselected, seed)
    return models


def _feature_scores(model: MixedModel, residuals: Array, assignment: Target) -> Array:
    """Return sqrt(kappa) Z'v / tau, for the weighted `residuals` v."""
    ratio = _ratio_for_correction(model, is_known=assignment.offset is not None)
    [scores] = total(model.equations.features.rmatvec((residuals * levelling_factors(assignment))[None]))
    return np.sqrt(ratio / model.noise) * scores


def _ratio_for_correction(model: MixedModel, is_known: bool) -> float:
    """Return the ratio that the correction's prior assumes.

    A small one cannot be measured, so it is taken a standard error higher, and never below a floor. But
    beside a propensity that is known, nothing should be left to correct, and the doubt goes the other way.
    """
    [ratio], [error] = model.component_variances, model.component_errors
    return max(ratio - error, 0.0) if is_known else max(ratio + error, tuned.LEAST_TREATMENT_VARIANCE)


def _estimate_ratio(
    guide: Guide, design: Design, task: Target, preselected: Sequence[Term], seed: int
) -> MixedModel:
    terms = list(dict.fromkeys([*mandatory_terms(design), *preselected]))
    one_component = guide.variances[None]
    model = start_reml(
        guide.features, design, task, terms, one_component, tuned.FIRST_TREATMENT_VARIANCE, seed
    )
    for _ in range(tuned.TREATMENT_REML_STEPS if task.n_classes else tuned.DOSE_REML_STEPS):
        model.step(with_slab=False)
    return model


def _refit(model: MixedModel, task: Target, design: Design, selected: Sequence[Term]) -> tuple[Array, Array]:
    """Refit at the model's variances with other terms.

    Return the features' effects, and the weighted residuals.
    """
    terms = list(dict.fromkeys([*mandatory_terms(design), *selected]))
    random = slice(model.equations.n_fixed, None)
    variances = np.append(1 / prior_precision(terms), model.variances[random])
    start = np.append(np.zeros(len(terms)), model.coefficients[random])
    weight = Working.at(model.predictor, task).weight
    equations = Henderson.of(model.equations.features, FixedEffects(design, terms), weight)
    solution, _ = fit_at_variances(equations, task, model.predictor, variances, _TOLERANCE, start)
    return solution.coefficients[len(terms) :, 0], solution.scores[:, 0]
