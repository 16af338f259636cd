"""The outcome and propensity models of one study, each helped by what the other finds."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from fiddle_econml._aipw.scores import default_clip
from fiddle_econml._base.matrix import Covariates, compact
from fiddle_econml._base.shards import Array, total
from fiddle_econml._fastnn.background.features import Features
from fiddle_econml._fastnn.background.views import Background
from fiddle_econml._fastnn.calibration import Link
from fiddle_econml._fastnn.design import Design, Target, Term, variables_of
from fiddle_econml._fastnn.model import Model, Settings, predictors
from fiddle_econml._fastnn.working_set import WorkingSet, every_column, held_out_loss
from fiddle_econml._nuisances.backgrounds import fit_outcome, fit_treatment, settle
from fiddle_econml._nuisances.correction import Corrected
from fiddle_econml._nuisances.thin import Thin, is_by_cluster, look_for_thin, may_be_thin


@dataclass
class Fit:
    model: Model
    fitted: Array  # (rows, arms, outputs), for the training rows
    background: Background | None = None


def guides(outcomes: Array) -> Array:
    """What the propensity model reads of (rows, arms) outcome predictions: level and contrasts."""
    return np.hstack([outcomes[:, :1], outcomes[:, 1:] - outcomes[:, :1]])


def fit_jointly(
    X: Covariates,
    categories: list[Array],
    design: Design,
    outcome: Target,
    treatment: Target,
    settings: tuple[Settings, Settings],
) -> tuple[Fit, Fit, Thin | None]:
    """Fit both models.

    Confounders are what the two have in common. So the propensity model may use the outcome
    model's terms, and the outcome model takes every column that predicts the treatment: a
    confounder that is weak in one of them is kept by the other.
    """
    regression = WorkingSet(design, outcome, settings[0])
    regression.look_again()
    pooled = replace(design, arms=np.ones((len(design), 1), dtype=np.float32))
    if not may_be_thin(design, outcome):
        return *_with_few_terms(regression, pooled, treatment, settings[1]), None
    seed, features = settings[0].seed, None
    if categories or not design.projection.leaves_only_noise:
        features = Features(compact(X), design, categories, seed)
    evidence = look_for_thin(design, outcome, treatment, regression.terms, features, seed)
    # Where every column has its own slope, a background of the outcome alone leaves no bias.
    found = evidence.in_both or (evidence.in_outcome and not every_column(design, outcome))
    if found and settings[0].background and settings[1].background and not is_by_cluster(treatment):
        features = features or Features(compact(X), design, categories, seed)
        return _with_background(features, regression, pooled, treatment, settings[1])
    del features
    return *_with_few_terms(regression, pooled, treatment, settings[1]), Thin(False, 0.0, evidence.bias)


def _hints(regression: WorkingSet) -> list[Term]:
    return list(dict.fromkeys(Term(term.atoms) for term in regression.terms))


def _with_few_terms(
    regression: WorkingSet, pooled: Design, treatment: Target, settings: Settings
) -> tuple[Fit, Fit]:
    """The propensity model reads the outcome model's predictions too."""
    first_guess = predictors(regression.selected_fit(), regression.design)[:, :, 0]
    if regression.target.n_classes:
        first_guess = expit(first_guess)
    propensity = WorkingSet(pooled.guided_by(guides(first_guess)), treatment, settings, _hints(regression))
    regression.shared = variables_of(propensity.terms)
    regression.weak = regression.weak_columns() + propensity.weak_columns()
    propensity.shared = variables_of(regression.terms)
    mu = Fit(*regression.fit())
    propensity.guide_by(pooled.guided_by(guides(mu.fitted[:, :, -1])))
    return mu, Fit(*propensity.fit())


def _with_background(
    features: Features, regression: WorkingSet, pooled: Design, treatment: Target, settings: Settings
) -> tuple[Fit, Fit, Thin]:
    """Selection goes on beside the backgrounds, so that a term counts only for what it adds to them.

    The propensity model does not read the outcome model's predictions, which now hold some of its noise.
    """
    design, outcome, own = regression.design, regression.target, regression.settings
    h, terms = fit_outcome(features, design, outcome, regression.terms, own.penalty, own.seed)
    regression.select_beside(h.random_part[:, None], [terms])
    hints, n = _hints(regression), total(np.count_nonzero(outcome.weight))
    g = [fit_treatment(h, pooled, task, hints, settings.seed) for task in treatment.tasks()]
    rough = replace(treatment, offset=np.column_stack([arm.random_part for arm in g]))
    propensity = WorkingSet(pooled, rough, settings, hints)
    coefficients, sums = zip(*(settle(arm, pooled, hints + propensity.terms) for arm in g), strict=True)
    on_features = np.column_stack(coefficients)
    offset = g[0].ridge.times(on_features)
    propensity.target = replace(treatment, offset=offset.astype(float))
    regression.shared, propensity.shared = variables_of(propensity.terms), variables_of(regression.terms)
    pi = Fit(
        *propensity.fit(leverage=np.mean([arm.spent for arm in g]) / n),
        features.background(on_features[:, None]),
    )

    model, _ = regression.fit()
    assert regression.refit is not None
    final = Corrected(h, list(zip(g, sums, strict=True)), design, regression.refit)
    columns = sorted({*model.columns, *h.standing_out})
    model = replace(model, base=[final.glm], links=[Link()] * len(model.links), columns=columns)
    model.held_out_loss = held_out_loss(model.respond(final.left_out[:, None]), outcome)
    clip = default_clip(treatment.values.astype(int), treatment.weight, design.n_arms)
    thin = final.assess(np.clip(pi.fitted[:, 0], clip, 1 - clip), treatment.weight)
    return Fit(model, model.respond(final.output[:, :, None]), final.background), pi, thin
