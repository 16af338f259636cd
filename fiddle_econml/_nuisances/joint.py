"""The models of one study, each helped by what the others find."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from fiddle_econml._aipw.per_row import PerRow
from fiddle_econml._aipw.scores import Key, Scores, clip_propensity, default_clip, response_weights
from fiddle_econml._base.matrix import Covariates, compact
from fiddle_econml._base.shards import Array, total, weighted_mean
from fiddle_econml._fastnn.background.features import Features
from fiddle_econml._fastnn.background.mixed import Mixed
from fiddle_econml._fastnn.background.views import Background
from fiddle_econml._fastnn.calibration import Link
from fiddle_econml._fastnn.design import Design, Target, Term, variables_of
from fiddle_econml._fastnn.glm import Solver
from fiddle_econml._fastnn.model import Model, Settings, in_own_arm, predictors
from fiddle_econml._fastnn.selection.greedy import fixed_terms, information_rows
from fiddle_econml._fastnn.working_set import WorkingSet, every_column, held_out_loss
from fiddle_econml._nuisances.backgrounds import fit_beside, fit_outcome, settle
from fiddle_econml._nuisances.correction import Corrected
from fiddle_econml._nuisances.thin import Thin, as_rows, is_by_cluster, look_for_thin, may_be_thin

_FEW_LOST = 20  # rows of an arm without an outcome; fewer can neither shape a background nor cause much bias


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
    thin: Thin | None = None
    slope: float = 0.0  # of the outcome's target on a dose; the outcome's fit leaves it out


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
    pooled = design.pooled()
    if not may_be_thin(design, outcome):
        return _with_few_terms(regression, pooled, treatment, observed, settings[1])
    seed, features = settings[0].seed, None
    if categories or not design.projection.leaves_only_noise:
        features = Features(compact(X), design, categories, seed)
    evidence = look_for_thin(design, outcome, treatment, regression.terms, features, seed)
    # Where every column has its own slope, a background of the outcome alone leaves no bias.
    found = evidence.in_both or (evidence.in_outcome and not every_column(design, outcome))
    if found and settings[0].background and settings[1].background and not is_by_cluster(treatment):
        features = features or Features(compact(X), design, categories, seed)
        return _with_background(features, regression, pooled, treatment, observed, settings[1])
    del features
    fits = _with_few_terms(regression, pooled, treatment, observed, settings[1])
    return replace(fits, thin=Thin(False, 0.0, evidence.bias))


def _hints(regression: WorkingSet) -> list[Term]:
    return list(dict.fromkeys(Term(term.atoms) for term in regression.terms))


def _beside(regression: WorkingSet, design: Design, target: Target, settings: Settings) -> WorkingSet:
    """Select another model's terms, and share variables both ways."""
    other = WorkingSet(design, target, settings, _hints(regression))
    if not target.n_classes:
        other.look_again()
    regression.shared = sorted({*regression.shared, *variables_of(other.terms)})
    other.shared = variables_of(regression.terms)
    return other


def _with_few_terms(
    regression: WorkingSet, pooled: Design, treatment: Target, observed: Target | None, settings: Settings
) -> Fits:
    """The propensity model reads the outcome model's predictions too."""
    first_guess = predictors(regression.selected_fit(), regression.design)[:, :, 0]
    if regression.target.n_classes:
        first_guess = expit(first_guess)
    propensity = _beside(regression, pooled.guided_by(guides(first_guess)), treatment, settings)
    observation = _beside(regression, regression.design, observed, settings) if observed else None
    regression.weak = regression.weak_columns() + propensity.weak_columns()
    regression.weak += observation.weak_columns() if observation else []
    mu = Fit(*regression.fit())
    propensity.guide_by(pooled.guided_by(guides(mu.fitted[:, :, -1])))
    return Fits(mu, Fit(*propensity.fit()), Fit(*observation.fit()) if observation else None)


def _with_background(
    features: Features,
    regression: WorkingSet,
    pooled: Design,
    treatment: Target,
    observed: Target | None,
    settings: Settings,
) -> Fits:
    """Selection goes on beside the backgrounds, so that a term counts only for what it adds to them.

    The propensity model does not read the outcome model's predictions, which now hold some of its noise.
    """
    design, outcome, own = regression.design, regression.target, regression.settings
    h, terms = fit_outcome(features, design, outcome, regression.terms, own.penalty, own.seed)
    regression.select_beside(h.random_part[:, None], [terms])
    pi, selecting = _with_own_background(regression, h, pooled, treatment, settings)
    observation = None
    if observed:
        observation, losses = _with_own_background(regression, h, design, observed, settings)
        selecting += losses

    model, _ = regression.fit()
    assert regression.refit is not None
    final = Corrected(
        h, selecting, design, regression.refit, None if treatment.n_classes else treatment.values
    )
    columns = sorted({*model.columns, *h.standing_out})
    model = replace(model, base=[final.glm], links=[Link()] * len(model.links), columns=columns)
    model.held_out_loss = held_out_loss(model.respond(final.left_out[:, None]), outcome)
    thin = final.assess(_populations(treatment, pi, observed, observation))
    mu = Fit(model, model.respond(final.output[:, :, None]), final.background)
    return Fits(mu, pi, observation, thin, final.slope)


def _with_own_background(
    regression: WorkingSet, h: Mixed, design: Design, target: Target, settings: Settings
) -> tuple[Fit, list[tuple[Mixed, Array]]]:
    """Fit a model with a background for each of its tasks, in each arm of `design`.

    Also return each background, with its features' sums with its scores.
    """
    pooled, hints = design.pooled(), _hints(regression)
    n_tasks, backgrounds = len(target.tasks()), {}
    for arm, member in enumerate(design.arms.T):
        for k, task in enumerate(replace(target, weight=target.weight * member).tasks()):
            if design.n_arms == 1 or information_rows(task) >= 2 * _FEW_LOST:
                backgrounds[arm, k] = fit_beside(h, pooled, task, hints, settings.seed)
    rough = np.zeros((len(design), n_tasks))
    for (arm, k), mixed in backgrounds.items():
        rough[:, k] += design.arms[:, arm] * mixed.random_part
    own = _beside(regression, design, replace(target, offset=rough), settings)

    on_features, found = np.zeros((len(h.slab), design.n_arms, n_tasks)), []
    for (arm, k), mixed in backgrounds.items():
        on_features[:, arm, k], sums = settle(mixed, pooled, hints + _hints(own))
        found.append((mixed, sums))
    by_arm = h.ridge.times(on_features.reshape(len(on_features), -1)).reshape(len(design), -1, n_tasks)
    own.target = replace(target, offset=in_own_arm(by_arm, design.arms).astype(float))
    spent = sum(mixed.spent for mixed in backgrounds.values()) / n_tasks
    model, fitted = own.fit(leverage=spent / total(np.count_nonzero(target.weight)))
    return Fit(model, fitted, h.ridge.features.background(on_features)), found


def _populations(
    treatment: Target, pi: Fit, observed: Target | None, observation: Fit | None
) -> dict[Key, Scores]:
    """How each population weights the rows, which needs no outcomes."""
    raw, nothing = pi.fitted[:, 0], np.zeros(pi.fitted[:, 0].shape)
    rows, response, clip = as_rows(treatment), None, 0.0
    if treatment.n_classes:
        clip = default_clip(rows.t, rows.weight, treatment.n_classes)
    if observed and observation:
        rows.observed = observed.values > 0
        response = response_weights(rows, observation.fitted[np.arange(len(raw)), rows.t, 1])
    kept = PerRow(rows, nothing, clip_propensity(raw, clip), unclipped=raw, response=response)
    return {key: kept.scores(key) for key in kept.keys}
