"""The models of one study, each helped by what the others find: steps 2 to 6 of docs/method.md."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fiddle_econml._base.progress import stage
from fiddle_econml._base.shards import Array, total
from fiddle_econml._fastnn.background.features import Features
from fiddle_econml._fastnn.background.views import Background
from fiddle_econml._fastnn.calibration import Link
from fiddle_econml._fastnn.design import Design, Target, variables_of
from fiddle_econml._fastnn.glm import MIN_DISPERSION, Solver
from fiddle_econml._fastnn.model import Model, Settings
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
    block_columns: list[int] | None = None  # of the wide blocks, that stand out


@dataclass
class Fits:
    outcome: Fit
    treatments: list[Fit]  # one for the arms, or one for each dose
    observation: Fit | None
    smoother: Smoother
    thin: Thin | None
    slopes: Array  # of the outcome's target on the doses; the outcome's fit leaves them out


def first_slopes(
    design: Design, outcome: Target, doses: list[Target], settings: Settings
) -> tuple[Array, Array]:
    """Estimate the doses' effects by double selection. With them taken out, the outcome shows its own terms.

    Also return a (doses, doses) matrix that makes the doses uncorrelated given the covariates. Otherwise the
    separate errors of their models would swamp the little that tells similar doses apart.
    """
    terms, targets = fixed_terms(design) + every_column(design, outcome), [outcome, *doses]
    terms += [term for target in targets for term in WorkingSet(design, target, settings).terms]
    residuals = np.array([target.values - Solver(design, target, terms).fit()[1] for target in targets])
    products = total(residuals * outcome.weight @ residuals.T) / total(outcome.weight.sum())
    moment = products[1:, 1:] + MIN_DISPERSION * np.eye(len(doses))
    root = np.linalg.cholesky(moment)
    return np.linalg.solve(moment, products[1:, 0]), np.linalg.inv(root / np.diag(root)).T


def fit_jointly(
    design: Design,
    make_features: Callable[[], Features],
    has_levels: bool,
    has_blocks: bool,
    outcome: Target,
    treatments: list[Target],
    observed: Target | None,
    settings: tuple[Settings, Settings],
) -> Fits:
    """Fit the outcome's and the treatment's models, and that of being `observed` if some outcomes are not.

    Confounders are what they have in common. So the others may use the outcome model's terms, and the
    outcome model takes every column that predicts them: a confounder that is weak in one is kept by
    the other. `has_levels` says whether a covariate is a category with many levels.
    """
    stage("selecting the outcome's terms")
    regression = WorkingSet(design, outcome, settings[0])
    regression.look_again()
    stage("looking for many weak confounders")
    wanted = all(own.background for own in settings)
    features, thin = find_background(make_features, has_levels, has_blocks, regression, treatments, wanted)
    stage("fitting the outcome's random effects")
    h = fit_outcome(features, regression)
    stage("modelling the treatment")
    others = [Assignment(regression, h, design.pooled(), target, settings[1]) for target in treatments]
    others += [Assignment(regression, h, design, observed, settings[1])] if observed else []
    regression.shared = variables_of(term for other in others for term in other.working_set.terms)
    for other in others:
        other.working_set.shared = variables_of(regression.terms)

    stage("training the networks")
    model, _ = regression.fit(h.leverage)
    assert regression.refit is not None
    doses = np.reshape([target.values for target in treatments if not target.n_classes], (-1, len(design))).T
    final = correct(regression.refit, h, [sums for other in others for sums in other.sums], doses)
    columns = sorted({*model.columns, *h.standing_out})
    model = replace(model, base=[final.glm], links=[Link()] * len(model.links), columns=columns)
    mu = Fit(
        model, model.respond(final.smoother.output[:, :, None]), final.background, h.standing_out_in_blocks
    )

    fits = [Fit(*other.working_set.fit(other.leverage), other.background) for other in others]
    observation = fits.pop() if observed else None
    return Fits(mu, fits, observation, final.smoother, thin, final.slopes)
