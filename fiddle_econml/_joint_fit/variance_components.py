"""Step 4 for a study: the random effects of the outcome, and of what decides who is compared.

    outcome   = fixed effects + Z gamma + e,      gamma ~ N(0, noise D),    D = sum_k s_k D_k + slab,
    treatment = link(fixed effects + Z alpha),    alpha ~ N(0, kappa D).

A treatment, a dose or being observed says too little to shape a kernel. So each takes the outcome's D, and
REML finds one ratio kappa for it. These three are called assignments here.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from fiddle_econml import _tuned as tuned
from fiddle_econml._fastnn.design import Design, Target, Term
from fiddle_econml._fastnn.fixed_effects import FixedEffects
from fiddle_econml._fastnn.glm import PenalisedGLM, Working, prior_precision
from fiddle_econml._fastnn.model import in_received_arm
from fiddle_econml._fastnn.random_effects.bases import RandomEffects
from fiddle_econml._fastnn.random_effects.features import Features, Label
from fiddle_econml._fastnn.random_effects.henderson import Henderson, fit_at_variances
from fiddle_econml._fastnn.random_effects.reml import MixedModel
from fiddle_econml._fastnn.selection.greedy import information_rows, mandatory_terms, prune
from fiddle_econml._fastnn.working_set import WorkingSet, screen_for_shapes, select_beside, select_terms
from fiddle_econml._joint_fit.diffuse import levelling_factors
from fiddle_econml._joint_fit.problem import Problem
from fiddle_econml._utils.arithmetic import ratio_or_zero
from fiddle_econml._utils.progress import stage
from fiddle_econml._utils.shards import Array, total

_TOLERANCE = 0.01  # of the solver
_WORTH_NAMING = 0.05  # of the random effects' variance


def _nothing() -> Array:
    return np.empty(0)


@dataclass
class OutcomeEffects:
    """The outcome's terms beside its random effects.

    Variances are in units of the noise, and may all be empty.
    """

    working_set: WorkingSet  # with the random part as its offset
    features: Features
    random_part: Array  # (rows,): Z gamma
    component_variances: Array = field(default_factory=_nothing)  # (components,): the s_k
    component_errors: Array = field(default_factory=_nothing)  # their standard errors
    slab: Array = field(default_factory=_nothing)  # (features,)
    coefficients: Array = field(default_factory=_nothing)  # (features,): gamma
    noise: float | None = None
    leverage: float = 0.0  # of the random effects: their effective degrees of freedom for each row
    slab_columns: list[int] = field(default_factory=list)  # of the design, that the slab selected
    slab_block_columns: list[int] = field(default_factory=list)  # the same among the wide blocks

    @property
    def variances(self) -> Array:
        """The diagonal of D."""
        return self.component_variances @ self.features.components + self.slab

    @property
    def labels(self) -> list[Label]:
        """Those of the variance components that matter, the largest first."""
        order = np.argsort(-self.component_variances, kind="stable")
        shares = ratio_or_zero(self.component_variances, self.component_variances.sum())
        return list(dict.fromkeys(self.features.labels[k] for k in order if shares[k] >= _WORTH_NAMING))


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


def fit_random_effects(
    problem: Problem, features: Features, selected: WorkingSet
) -> tuple[OutcomeEffects, list[AssignmentEffects]]:
    """Return the outcome's model, and those of each treatment and then of being observed, if there is one."""
    stage("fitting the outcome's random effects")
    outcome = fit_outcome_effects(features, selected)
    stage("modelling the treatment")
    pooled = problem.design.pooled()
    assignments = [_fit_assignment(problem, outcome, pooled, target) for target in problem.treatments]
    if problem.observed is not None:
        assignments.append(_fit_assignment(problem, outcome, problem.design, problem.observed))
    return outcome, assignments


def fit_outcome_effects(features: Features, selected: WorkingSet) -> OutcomeEffects:
    """Run REML, and between its steps drop the terms that no longer earn their price. Then select again."""
    design = selected.design
    target = selected.target
    settings = selected.settings
    components = features.components
    if not len(components):
        return OutcomeEffects(selected, features, np.zeros(len(design)))

    mandatory = mandatory_terms(design)
    terms = mandatory + selected.terms
    first_variance = tuned.FIRST_OUTCOME_VARIANCE / len(components)
    model = _start_reml(features, design, target, terms, components, first_variance, settings.seed)
    model.step(with_slab=False)
    inside = np.arange(len(terms))
    price = tuned.PRICE_BESIDE_RANDOM_EFFECTS * settings.penalty
    for _ in range(tuned.OUTCOME_REML_STEPS - 1):
        covariance = model.fixed_covariance[np.ix_(inside, inside)]
        inside = inside[
            prune(design, [terms[i] for i in inside], model.coefficients[inside], covariance, price)
        ]
        model.fixed_variances[np.setdiff1d(np.arange(len(terms)), inside)] = 0
        model.step(with_slab=True)

    random_part = model.random_part
    return OutcomeEffects(
        working_set=select_beside(selected, random_part, [terms[i] for i in inside[len(mandatory) :]]),
        features=features,
        random_part=random_part,
        component_variances=model.component_variances,
        component_errors=model.component_errors,
        slab=model.slab,
        coefficients=model.coefficients[len(terms) :],
        noise=model.noise,
        leverage=model.effective_dof / total(np.count_nonzero(target.weight)),
        slab_columns=features.columns_of(model.selected_by_slab),
        slab_block_columns=features.block_columns_of(model.selected_by_slab),
    )


def _fit_assignment(
    problem: Problem, outcome: OutcomeEffects, design: Design, target: Target
) -> AssignmentEffects:
    """Estimate the ratio beside the outcome's terms, select terms beside that fit, and refit with both.

    Confounders are what the two models have in common, so the outcome's terms cost little here. Being
    observed has random effects of its own in each of the design's arms.

    The correction must know each scored row's own assignment. So in a fold its scores come from one more
    refit, which reads the held-out rows' assignments too. Nothing reads their outcomes.
    """
    features = outcome.features
    preselected = outcome.working_set.pooled_terms
    pooled = design.pooled()
    shape = len(design), design.n_arms, len(target.tasks())
    known = np.zeros((len(design), shape[2])) if target.offset is None else target.offset

    # Estimate kappa.
    models = _ratio_models(outcome, design, target, problem.treatment_settings.seed)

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
    coefficients = np.zeros((len(outcome.slab), *shape[1:]))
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
    outcome: OutcomeEffects, design: Design, target: Target, seed: int
) -> dict[tuple[int, int], MixedModel]:
    """Return a mixed model for each arm and task, or none if the outcome has no random effects.

    An arm that has lost too few outcomes gets none for being observed.
    """
    models = {}
    preselected = outcome.working_set.pooled_terms
    for arm, is_member in enumerate(design.arms.T if len(outcome.component_variances) else []):
        for k, task in enumerate(replace(target, weight=target.weight * is_member).tasks()):
            if design.n_arms == 1 or information_rows(task) >= 2 * tuned.FEWEST_LOST_OUTCOMES:
                models[arm, k] = _estimate_ratio(outcome, design.pooled(), task, preselected, seed)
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
    outcome: OutcomeEffects, design: Design, task: Target, preselected: Sequence[Term], seed: int
) -> MixedModel:
    terms = list(dict.fromkeys([*mandatory_terms(design), *preselected]))
    one_component = outcome.variances[None]
    model = _start_reml(
        outcome.features, design, task, terms, one_component, tuned.FIRST_TREATMENT_VARIANCE, seed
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


def _start_reml(
    features: Features,
    design: Design,
    target: Target,
    terms: list[Term],
    components: Array,
    first_variance: float,
    seed: int,
) -> MixedModel:
    """Start from the fit of the terms alone, with the same variance for every component."""
    regression = PenalisedGLM(design, target, terms)
    predictor = regression.fit().predictor
    equations = Henderson.of(features, regression.columns, Working.at(predictor, target).weight)
    first_variances = np.full(len(components), first_variance)
    return MixedModel(
        equations, target, 1 / prior_precision(terms), components, first_variances, predictor, seed
    )
