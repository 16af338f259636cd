"""The backgrounds of the outcome and of what decides who is compared, each beside its selected terms."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from fiddle_econml._base.shards import Array
from fiddle_econml._fastnn.background.features import Features
from fiddle_econml._fastnn.background.mixed import Mixed
from fiddle_econml._fastnn.background.ridge import Ridge, fit_at
from fiddle_econml._fastnn.design import Design, Target, Term
from fiddle_econml._fastnn.glm import Solver, Working, prior_precision
from fiddle_econml._fastnn.selection.greedy import fixed_terms, prune
from fiddle_econml._nuisances.thin import PRICE_BESIDE_BACKGROUND

_OUTCOME_STEPS, _TREATMENT_STEPS, _DOSE_STEPS = 5, 2, 4
_FIRST_SIZE = 0.8  # of all the outcome's families together, in units of the noise
_FIRST_RATIO = 0.5  # of an arm's background, as a logit, to the outcome's
_FLOOR = 0.5  # standard errors of a family's size: one that seems empty may hold a little
_TOLERANCE = 0.01


def fit_outcome(
    features: Features, design: Design, target: Target, chosen: list[Term], penalty: float, seed: int
) -> tuple[Mixed, list[Term]]:
    """Fit the outcome's background, and keep the `chosen` terms that still earn their price beside it."""
    terms, families = fixed_terms(design) + chosen, features.families
    mixed = _start(features, design, target, terms, families, _FIRST_SIZE / len(families), seed)
    inside = np.arange(len(terms))
    for step in range(_OUTCOME_STEPS):
        if step:
            estimates, covariance = mixed.coefficients[inside], mixed.own_covariance[np.ix_(inside, inside)]
            inside = inside[
                prune(
                    design,
                    [terms[i] for i in inside],
                    estimates,
                    covariance,
                    PRICE_BESIDE_BACKGROUND * penalty,
                )
            ]
            mixed.own_variances *= np.isin(np.arange(len(terms)), inside)
        mixed.step(with_slab=step > 0)
    return mixed, [terms[i] for i in inside[len(terms) - len(chosen) :]]


def outcome_kernel(outcome: Mixed) -> Array:
    """The prior variance of each feature's effect on the outcome."""
    return np.hypot(outcome.sizes, _FLOOR * outcome.errors) @ outcome.families + outcome.slab


def fit_beside(outcome: Mixed, design: Design, task: Target, chosen: Sequence[Term], seed: int) -> Mixed:
    """Fit the background of an arm, a dose or being observed. These say too little to shape a kernel."""
    terms = list(dict.fromkeys([*fixed_terms(design), *chosen]))
    mixed = _start(
        outcome.ridge.features, design, task, terms, outcome_kernel(outcome)[None], _FIRST_RATIO, seed
    )
    for _ in range(_TREATMENT_STEPS if task.n_classes else _DOSE_STEPS):
        mixed.step(with_slab=False)
    return mixed


def settle(mixed: Mixed, design: Design, chosen: Sequence[Term]) -> tuple[Array, Array]:
    """Refit one of those with `chosen` terms; return the features' coefficients and sums with the scores."""
    terms, ridge = list(dict.fromkeys([*fixed_terms(design), *chosen])), mixed.ridge
    variances = np.append(1 / prior_precision(terms), mixed.variances[ridge.n_own :])
    ridge = Ridge(ridge.features, design.evaluate(terms).T, Working.at(mixed.predictor, mixed.target).weight)
    solution = fit_at(ridge, mixed.target, mixed.predictor, variances, _TOLERANCE, mixed.coefficients)[0]
    return solution.coefficients[len(terms) :, 0], solution.sums[len(terms) :, 0] / np.sqrt(mixed.noise)


def _start(
    features: Features,
    design: Design,
    target: Target,
    terms: list[Term],
    families: Array,
    size: float,
    seed: int,
) -> Mixed:
    predictor = Solver(design, target, terms).fit()[1]
    ridge = Ridge(features, design.evaluate(terms).T, Working.at(predictor, target).weight)
    return Mixed(
        ridge, target, 1 / prior_precision(terms), families, np.full(len(families), size), predictor, seed
    )
