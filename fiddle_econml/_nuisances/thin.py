"""Confounding that is spread too thinly to select: whether there is any, and what a fit says of it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fiddle_econml._aipw.scores import Key
from fiddle_econml._aipw.variance import assigned_by_cluster
from fiddle_econml._base.shards import row_count
from fiddle_econml._data.rows import Rows
from fiddle_econml._factors.projection import FEW_COVARIATES
from fiddle_econml._fastnn.background.evidence import Evidence, weigh_evidence
from fiddle_econml._fastnn.background.features import Features
from fiddle_econml._fastnn.design import Design, Target, Term
from fiddle_econml._fastnn.glm import Solver, Working, dispersion
from fiddle_econml._fastnn.selection.greedy import fixed_terms, prune
from fiddle_econml._fastnn.working_set import every_column
from fiddle_econml._stored import stored

PRICE_BESIDE_BACKGROUND = 2.5
"""A term that was selected without the background must pass its price this many times to stay beside it."""
_HANDFUL = 5
_WHOLE_CLUSTERS = 0.9  # of the treatment's variance between clusters: the rows then say no more than they do
_ROWS_PER_COLUMN = 2000  # with more, an effect too weak to select is too weak to matter


@stored
@dataclass
class Thin:
    """Sizes are in standard errors of the estimate, for the arm where they are largest."""

    corrected: bool
    correction: float  # how far the correction moved the estimate
    left: float  # the bias that may remain
    inflation: float = 1.0  # of the scores' variance
    inflations: dict[Key, float] | None = None  # the same for each population


def may_be_thin(design: Design, outcome: Target) -> bool:
    """A handful of columns holds nothing that the terms and the network could miss.

    Each arm brings corrections of its own, so with several the background pays only on wide tables.
    """
    if (
        design.p <= (_HANDFUL if design.n_arms <= 2 else FEW_COVARIATES)
        or row_count(design) > _ROWS_PER_COLUMN * design.p
    ):
        return False
    return not (design.projection.leaves_only_noise and every_column(design, outcome))


def as_rows(treatment: Target) -> Rows:
    """With the treatment in place of the outcome too."""
    values, is_dose = treatment.values, not treatment.n_classes
    t = (values * (not is_dose)).astype(int)
    return Rows(values, t, treatment.weight, treatment.clusters, dose=values if is_dose else None)


def is_by_cluster(treatment: Target) -> bool:
    return assigned_by_cluster(as_rows(treatment)) > _WHOLE_CLUSTERS


def look_for_thin(
    design: Design,
    outcome: Target,
    treatment: Target,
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
    arms = [Working.at(Solver(pooled, task, shared).fit()[1], task).score for task in treatment.tasks()]
    return weigh_evidence(
        (features or design.idiosyncratic).against,
        np.ones((1, design.p)) if features is None else features.families,
        np.ones(design.p) if features is None else features.variances,
        design.evaluate(terms),
        working,
        np.array(arms),
        outcome.clusters if is_by_cluster(treatment) else None,
        seed,
    )
