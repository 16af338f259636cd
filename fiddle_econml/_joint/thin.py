"""Step 3 for a study: whether confounding is spread too thinly to select, and what a fit says of it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from fiddle_econml._base.matrix import reciprocal
from fiddle_econml._base.shards import Array, total
from fiddle_econml._fastnn.background.evidence import Evidence, weigh_evidence
from fiddle_econml._fastnn.background.features import Features
from fiddle_econml._fastnn.design import Design, Target, Term
from fiddle_econml._fastnn.glm import Solver, Working, dispersion
from fiddle_econml._fastnn.selection.greedy import fixed_terms, prune
from fiddle_econml._fastnn.working_set import WorkingSet, every_column
from fiddle_econml._stored import stored

PRICE_BESIDE_BACKGROUND = 2.5
"""A term that was selected without the background must pass its price this many times to stay beside it."""


@stored
@dataclass
class Thin:
    """Sizes are in standard errors of sampling alone, for the arm where they are largest."""

    corrected: bool
    correction: float  # how far the corrections moved the estimate
    left: float  # the bias that may remain
    allowed: float = 0.0  # as much of that as the interval allows for


def may_be_thin(design: Design, outcome: Target) -> bool:
    """Clear factors, with only noise beside them and a slope for every column, leave nothing to look for."""
    return not (design.projection.leaves_only_noise and every_column(design, outcome))


def find_background(
    make_features: Callable[[], Features],
    has_levels: bool,
    has_blocks: bool,
    regression: WorkingSet,
    treatments: list[Target],
    wanted: bool,
) -> tuple[Features, Thin | None]:
    """Return the features of a background, or none if there is no evidence of one."""
    design, outcome, seed = regression.design, regression.target, regression.settings.seed
    none = Features.none(design, treatments[0].weight)
    if has_blocks:  # each has passed a test of its own
        return make_features(), Thin(True, 0.0, 0.0)
    if not may_be_thin(design, outcome):
        return none, None
    features = make_features() if has_levels or not design.projection.leaves_only_noise else None
    evidence = look_for_thin(design, outcome, treatments, regression.terms, features, seed)
    # Where every column has its own slope, a background of the outcome alone leaves no bias.
    found = evidence.in_both or ((evidence.in_outcome or has_levels) and not every_column(design, outcome))
    thin = Thin(
        found and wanted,
        0.0,
        evidence.seen if every_column(design, outcome) else evidence.bias,
        evidence.seen,
    )
    return (features or make_features()) if thin.corrected else none, thin


def level_weights(treatment: Target) -> Array:
    """Factors that give each row its class's mean weight in place of its own.

    The correction multiplies each row's two residuals. A weight that follows the outcome, as in a
    case-control study, would bias that product if it entered twice.
    """
    classes, weight = treatment.values.astype(int) * bool(treatment.n_classes), treatment.weight
    sums, sizes = total([np.bincount(classes, w, treatment.n_classes or 1) for w in (weight, weight > 0)])
    return (sums / np.maximum(sizes, 1))[classes] * reciprocal(weight)


def look_for_thin(
    design: Design,
    outcome: Target,
    treatments: list[Target],
    chosen: Sequence[Term],
    features: Features | None,
    seed: int,
) -> Evidence:
    """Look at what the `chosen` terms leave. Without `features`, only the idiosyncratic parts are read."""
    terms = list(dict.fromkeys([*fixed_terms(design), *chosen]))
    if features is not None:  # terms that barely passed may stand in for a background, and would hide it
        solver = Solver(design, outcome, terms)
        glm, predictor = solver.fit()
        covariance = solver.covariance * dispersion(predictor, outcome)
        terms = [
            terms[i] for i in prune(design, terms, glm.coefficients, covariance, PRICE_BESIDE_BACKGROUND)
        ]
    terms = list(dict.fromkeys(terms + every_column(design, outcome)))
    working = Working.at(Solver(design, outcome, terms).fit()[1], outcome)
    pooled = design.pooled()
    shared = list(dict.fromkeys(Term(term.atoms) for term in terms))
    scores = [
        Working.at(Solver(pooled, task, shared).fit()[1], task).score * level_weights(treatment)
        for treatment in treatments
        for task in treatment.tasks()
    ]
    return weigh_evidence(
        (features or design.idiosyncratic).against,
        np.ones((1, design.p)) if features is None else features.families,
        np.ones(design.p) if features is None else features.variances,
        design.evaluate(terms),
        working,
        np.array(scores),
        outcome.clusters,
        seed,
    )
