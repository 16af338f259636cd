"""Step 5 for one model: train the small network on the working set, and weigh it against the selected terms.

    prediction = offset + fixed effects + weight[arm] * network(factors, working set, trend)

The trend is a linear fit, and the network learns what it leaves. The terms are then selected again beside the
network's held-out predictions. Those that the network has made needless leave, anything that it missed
enters, and its coefficient in that regression, cut to [0, 1], is its weight.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from fiddle_econml import _tuned as tuned
from fiddle_econml._fastnn.calibration import fit_link
from fiddle_econml._fastnn.design import ALL_ARMS, Design, Target, Term, linear_term
from fiddle_econml._fastnn.ensemble import fit_ensemble
from fiddle_econml._fastnn.glm import GLM, MIN_DISPERSION, PenalisedFit, PenalisedGLM, Working, dispersion
from fiddle_econml._fastnn.model import Model, in_received_arm, predictors
from fiddle_econml._fastnn.selection.greedy import Selection, information_rows, mandatory_terms, select
from fiddle_econml._fastnn.working_set import (
    MOST_FREE_SLOPES,
    MOST_NETWORK_INPUTS,
    WorkingSet,
    design_effect,
    every_column,
)
from fiddle_econml._utils.shards import Array, totals, weighted_mean, z_of_sum


@dataclass
class LinearPart:
    """The fixed effects of a model's last task, beside its network. Steps 6 and 8 go on from these."""

    design: Design
    target: Target  # with each arm weighted by its precision
    glm: GLM
    prior_variances: Array  # (terms,)
    network: Array  # (rows, arms): what the network adds
    noise: float


@dataclass
class NetworkFit:
    model: Model
    fitted: Array  # (rows, arms, outputs): predictions for the training rows
    held_out: Array  # (rows, outputs): the same in the arm received, each without its own row
    linear_part: LinearPart


def fit_network(working_set: WorkingSet, leverage: float = 0.0) -> NetworkFit:
    """Train the network, and make the whole model.

    `leverage` is the mean leverage of the random effects in the target's offset, if there are any.
    """
    design = working_set.design
    inputs = design.factor_variables + working_set.variables[:MOST_NETWORK_INPUTS]

    # Train the network on what a linear trend leaves.
    target, trend = _weighted_trend(working_set)
    gain_of_terms = _gain_of_selected_terms(working_set, target, trend)
    ensemble = fit_ensemble(design, target, trend, inputs, working_set.settings, gain_of_terms)
    trend_fitted = in_received_arm(predictors(trend, design), design.arms)  # (rows, tasks)
    if _weighs_arms(working_set):
        target = _weighted_by_arm_precision(working_set, trend_fitted + ensemble.out_of_fold)

    # For each task, weigh the network against the terms, and then fit the terms beside it.
    in_sample = in_received_arm(ensemble.fitted, design.arms)  # (rows, tasks)
    fits = []
    for k, task in enumerate(target.tasks()):
        out_of_fold = ensemble.out_of_fold[:, k]
        working_set, weights = _weigh_network(working_set, k, task, trend_fitted[:, k], out_of_fold)
        terms = working_set.selections[k].terms
        fits.append(_fit_task(working_set, task, terms, weights, in_sample[:, k], out_of_fold, leverage))

    # Put the tasks together.
    network_weights = np.column_stack([fit.network_weights for fit in fits])  # (arms, tasks)
    columns = design.columns_of(inputs + working_set.variables)
    model = replace(
        ensemble.model,
        network_scale=network_weights * ensemble.model.network_scale,
        base=[fit.terms.glm for fit in fits],
        links=[fit_link(fit.held_out, fit.task) for fit in fits if fit.task.n_classes],
        columns=[j for j in columns if design.projection.inverse_scale[j]],
        complete=all(selection.complete for selection in working_set.selections),
    )
    held_out = model.respond(np.column_stack([fit.held_out for fit in fits]))
    model.held_out_loss = mean_loss(held_out, working_set.target)
    offset = 0.0 if target.offset is None else target.offset[:, None]
    network = network_weights * ensemble.fitted  # (rows, arms, tasks)
    fitted = model.respond(predictors(model.base, design) + network + offset)
    return NetworkFit(model, fitted, held_out, fits[-1].linear_part(design, network[:, :, -1]))


@dataclass
class _TaskFit:
    task: Target
    terms: PenalisedFit
    network_weights: Array  # (arms,)
    held_out: Array  # (rows,): each row's linear predictor, had it been left out

    def linear_part(self, design: Design, network: Array) -> LinearPart:
        noise = dispersion(self.terms.predictor, self.task)
        return LinearPart(design, self.task, self.terms.glm, 1 / self.terms.prior_precision, network, noise)


def _weighs_arms(working_set: WorkingSet) -> bool:
    return working_set.design.n_arms > 1 and not working_set.target.n_classes


def _weighted_trend(working_set: WorkingSet) -> tuple[Target, list[GLM]]:
    """Return the target with each arm weighted by its precision about a linear trend, and that trend."""
    design = working_set.design
    target = working_set.target
    trend = _linear_trend(working_set, target)
    if not _weighs_arms(working_set):
        return target, trend
    target = _weighted_by_arm_precision(working_set, in_received_arm(predictors(trend, design), design.arms))
    return target, _linear_trend(working_set, target)


def _weigh_network(
    working_set: WorkingSet, k: int, task: Target, trend: Array, out_of_fold: Array
) -> tuple[WorkingSet, Array]:
    """Return the working set with the k-th task selected again beside the network, and its (arms,) weights.

    A network whose held-out predictions do not follow the trend's residuals gets no weight.
    """
    if not _follows_residuals(out_of_fold, Working.at(trend, task).score, task):
        return working_set, np.zeros(working_set.design.n_arms)
    selections = list(working_set.selections)
    selections[k] = _select_beside_network(working_set, selections[k], task, out_of_fold)
    weights = np.clip(selections[k].competitor_weights, 0, 1).astype(float)
    return replace(working_set, selections=selections), weights


def _fit_task(
    working_set: WorkingSet,
    task: Target,
    terms: list[Term],
    network_weights: Array,
    in_sample: Array,
    out_of_fold: Array,
    leverage: float,
) -> _TaskFit:
    """Fit the terms with the weighted network as an offset. Its (rows,) predictions come in both forms."""
    weight = working_set.design.arms @ network_weights
    regression, fit = _fit_terms(working_set, task, terms, weight * in_sample)
    # Each row's own influence leaves the fixed effects, then the network, and then the random effects.
    held_out = (regression.leave_one_out(fit) + weight * (out_of_fold - in_sample)).astype(in_sample.dtype)
    held_out += task.shift - Working.at(fit.predictor, task).self_influence(leverage)
    return _TaskFit(task, fit, network_weights, held_out)


def mean_loss(predicted: Array, target: Target) -> float:
    """The mean squared error of (rows, 1) predictions, or the log loss of (rows, classes) probabilities."""
    if target.n_classes:
        losses = -np.log(predicted[np.arange(len(predicted)), target.values.astype(int)])
    else:
        losses = (predicted[:, 0] - target.values) ** 2
    return float(weighted_mean(losses, target.weight))


def _linear_trend(working_set: WorkingSet, target: Target) -> list[GLM]:
    """Fit each task with the linear terms alone."""
    trend = []
    for task, selection in zip(target.tasks(), working_set.selections, strict=True):
        linear_terms = [term for term in selection.terms if term.is_linear]
        _, fit = _fit_terms(working_set, task, linear_terms)
        trend.append(fit.glm)
    return trend


def _fit_terms(
    working_set: WorkingSet, task: Target, terms: list[Term], offset: Array | None = None
) -> tuple[PenalisedGLM, PenalisedFit]:
    """Fit `terms` together with a slope for every column of the working set, overall and in each arm.

    Shrinking a confounder's slope in a regression would leave part of its bias behind. So the overall slopes
    of a numeric response are free, unless there are too many for the rows. Under `per_arm`, each arm
    also departs from every one of the `terms`, by as much as the data support.
    """
    design = working_set.design
    in_working_set = [linear_term(j) for j in design.columns_of(working_set.variables)]
    outside = every_column(design, task)
    by_arm = []
    if design.n_arms > 1:
        slopes = [linear_term(variable) for variable in design.factor_variables] + in_working_set
        slopes = slopes[: MOST_FREE_SLOPES // design.n_arms]
        by_arm = [Term(term.atoms, arm) for arm in range(design.n_arms) for term in slopes]

    free = mandatory_terms(design) + terms
    own = _in_each_arm(terms, design.n_arms) if working_set.settings.per_arm else []
    are_too_many = len(set(in_working_set + outside)) > tuned.MOST_SLOPES_PER_ROW * information_rows(task)
    if task.n_classes or are_too_many:
        regression = PenalisedGLM(design, task, free, [in_working_set, outside, by_arm, own], offset)
    else:
        regression = PenalisedGLM(design, task, free + in_working_set + outside, [by_arm, own], offset)
    fit = regression.fit()
    if task.clusters is not None:
        residuals = Working.at(fit.predictor, task).score
        fit = regression.fit(fit.predictor, design_effect(residuals, task), fit.prior_precision)
    return regression, fit


def _in_each_arm(terms: list[Term], n_arms: int) -> list[Term]:
    """Return a copy for each arm of the terms that act in all arms."""
    shared = [term for term in terms if term.arm == ALL_ARMS]
    return [Term(term.atoms, arm) for arm in range(n_arms) for term in shared]


def _gain_of_selected_terms(working_set: WorkingSet, target: Target, trend: list[GLM]) -> float:
    """How far the non-linear selected terms lower the trend's loss on new rows.

    As in Akaike's criterion, it is the gain in sample less an optimism for each term. A network that is far
    from that gain stops training early.
    """
    sample = working_set.screen.design
    tasks = target.take(working_set.rows).tasks()
    gain = 0.0
    for task, glm, selection in zip(tasks, trend, working_set.selections, strict=True):
        by_trend = in_received_arm(glm.predict(sample), sample.arms)
        by_all_terms = PenalisedGLM(sample, task, selection.fit.terms).fit(by_trend).predictor
        n_curved = sum(not term.is_linear for term in selection.terms)
        loss_per_chi_square = 0.5 if task.n_classes else dispersion(by_all_terms, task)
        optimism = tuned.OPTIMISM_PER_TERM * n_curved * loss_per_chi_square / working_set.screen.n_rows
        saved = weighted_mean(_row_losses(by_trend, task) - _row_losses(by_all_terms, task), task.weight)
        gain += max(saved - optimism, 0)
    return gain


def _row_losses(predictor: Array, task: Target) -> Array:
    output = predictor + task.shift
    if task.n_classes:
        return np.logaddexp(0, output) - task.values * output
    return (task.values - output) ** 2


def _follows_residuals(out_of_fold: Array, residuals: Array, task: Target) -> bool:
    """Test that the network's held-out predictions have a positive covariance with the trend's residuals.

    Each member stopped where it looked best on those very rows, so a small gain is none. Without this test, a
    network that knows a few dozen clusters by heart would pass for one that had learnt from their rows.
    """
    centred = out_of_fold - weighted_mean(out_of_fold, task.weight)
    return z_of_sum(residuals * centred, task.clusters) > tuned.NETWORK_Z


def _select_beside_network(
    working_set: WorkingSet, previous: Selection, task: Target, out_of_fold: Array
) -> Selection:
    rows = working_set.rows
    return select(
        working_set.screen,
        task.take(rows),
        working_set.settings.penalty * tuned.PRICE_BESIDE_NETWORK,
        working_set.preselected,
        start=previous.terms,
        competitors=out_of_fold[rows, None] * working_set.design.arms[rows],
        again=True,
    )


def _weighted_by_arm_precision(working_set: WorkingSet, fitted: Array) -> Target:
    """Divide each row's weight by its arm's residual variance, so that a noisy arm does not blur a quiet one.

    `fitted` is (rows, 1). Each arm's variance is shrunk towards the pooled one by one row's worth.
    """
    target = working_set.target
    arms = working_set.design.arms
    squares = (target.values - target.shift - fitted[:, 0]) ** 2
    sums, sizes = totals((target.weight * squares) @ arms, target.weight @ arms)
    pooled = max(sums.sum() / sizes.sum(), MIN_DISPERSION)
    variances = np.maximum((sums + pooled) / (sizes + 1), pooled * tuned.LEAST_ARM_NOISE)
    weight = target.weight / (arms @ variances)
    mean_precision = np.sum(sizes / variances) / sizes.sum()
    return replace(target, weight=weight / mean_precision)
