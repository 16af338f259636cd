"""The models of one study, each helped by what the others find. The steps are numbered as in docs/method.md."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from fiddle_econml._base.matrix import Covariates
from fiddle_econml._base.shards import Array, weighted_mean
from fiddle_econml._fastnn.background.views import Background
from fiddle_econml._fastnn.calibration import Link
from fiddle_econml._fastnn.design import Design, Target, variables_of
from fiddle_econml._fastnn.glm import Solver
from fiddle_econml._fastnn.model import Model, Settings, predictors
from fiddle_econml._fastnn.selection.greedy import fixed_terms
from fiddle_econml._fastnn.working_set import WorkingSet, every_column
from fiddle_econml._joint.backgrounds import Assignment, fit_outcome
from fiddle_econml._joint.correction import correct
from fiddle_econml._joint.smoother import Smoother
from fiddle_econml._joint.thin import Thin, find_background


@dataclass
class Fit:
    model: Model
    fitted: Array  # (rows, arms, outputs), for the training rows
    background: Background | None = None


@dataclass
class Fits:
    outcome: Fit
    treatment: Fit
    observation: Fit | None
    smoother: Smoother
    thin: Thin | None
    slope: float  # of the outcome's target on a dose; the outcome's fit leaves it out


def guides(outcomes: Array) -> Array:
    """What the propensity model reads of (rows, arms) outcome predictions: level and contrasts."""
    return np.hstack([outcomes[:, :1], outcomes[:, 1:] - outcomes[:, :1]])


def first_slope(design: Design, outcome: Target, dose: Target, settings: Settings) -> float:
    """A dose's effect by double selection. With it taken out, the outcome shows its own terms better."""
    terms = fixed_terms(design) + every_column(design, outcome)
    terms += [term for target in (outcome, dose) for term in WorkingSet(design, target, settings).terms]
    r, v = (target.values - Solver(design, target, terms).fit()[1] for target in (outcome, dose))
    product, square = weighted_mean(np.column_stack([r * v, v * v]), dose.weight)
    return float(product / max(square, 1e-3))


def fit_jointly(
    X: Covariates,
    categories: list[Array],
    design: Design,
    outcome: Target,
    treatment: Target,
    observed: Target | None,
    settings: tuple[Settings, Settings],
) -> Fits:
    """Fit the outcome's and the treatment's models, and that of being `observed` if some outcomes are not.

    Confounders are what they have in common. So the others may use the outcome model's terms, and the
    outcome model takes every column that predicts them: a confounder that is weak in one is kept by
    the other.
    """
    regression = WorkingSet(design, outcome, settings[0])
    regression.look_again()
    features, thin = find_background(
        X, categories, regression, treatment, all(s.background for s in settings)
    )
    h = fit_outcome(features, regression)

    def guided(outcomes: Array) -> Design:
        """A background's predictions hold some of the outcome's noise, so the propensity does not read them."""
        return design.pooled() if len(h.sizes) else design.pooled().guided_by(guides(outcomes))

    first_guess = predictors(regression.selected_fit(), design)[:, :, 0]
    others = [
        Assignment(
            regression,
            h,
            guided(expit(first_guess) if outcome.n_classes else first_guess),
            treatment,
            settings[1],
        )
    ]
    others += [Assignment(regression, h, design, observed, settings[1])] if observed else []
    regression.shared = variables_of(term for other in others for term in other.working_set.terms)
    for other in others:
        other.working_set.shared = variables_of(regression.terms)
    if not len(h.sizes):
        regression.weak = [
            j for model in (regression, *(o.working_set for o in others)) for j in model.weak_columns()
        ]

    model, _ = regression.fit(h.leverage)
    assert regression.refit is not None
    sums = [sums for other in others for sums in other.sums]
    final = correct(regression.refit, h, sums, None if treatment.n_classes else treatment.values)
    columns = sorted({*model.columns, *h.standing_out})
    model = replace(model, base=[final.glm], links=[Link()] * len(model.links), columns=columns)
    mu = Fit(model, model.respond(final.smoother.output[:, :, None]), final.background)

    others[0].working_set.guide_by(guided(mu.fitted[:, :, -1]))
    pi, *observation = (Fit(*other.working_set.fit(other.leverage), other.background) for other in others)
    return Fits(mu, pi, next(iter(observation), None), final.smoother, thin, final.slope)
