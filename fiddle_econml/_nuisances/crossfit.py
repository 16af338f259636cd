"""Nuisance predictions for every row: in sample, as in the paper, or by repeated cross-fitting."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from numbers import Integral

import numpy as np
from sklearn.frozen import FrozenEstimator

from fiddle_econml._aipw.predictions import NuisancePredictions
from fiddle_econml._data.inputs import Inputs, sharing_designs
from fiddle_econml._data.parameters import Parameters
from fiddle_econml._data.rows import Rows
from fiddle_econml._designs.choice import treatment_of
from fiddle_econml._designs.likelihoods import Likelihood
from fiddle_econml._designs.treatment import Treatment
from fiddle_econml._joint_fit.algorithm import finish_folds
from fiddle_econml._joint_fit.diffuse import BiasAssessment
from fiddle_econml._joint_fit.fold_predictions import FoldPredictions, choose_clip
from fiddle_econml._joint_fit.status import Status
from fiddle_econml._joint_fit.variance_adjustment import influence_of_folds, mean_adjustments
from fiddle_econml._nuisances.copies import without_copies
from fiddle_econml._nuisances.folds import Split, make_splits, stratified_splits
from fiddle_econml._nuisances.learners import OutcomeLearners, PropensityLearner
from fiddle_econml._nuisances.one_fold import FoldFit, fit_fold
from fiddle_econml._nuisances.recipe import ROLES, Nuisances, Recipe
from fiddle_econml._utils.devices import cuda_devices, on_reserved_gpu
from fiddle_econml._utils.shards import Array, total, weighted_mean

_OVERFIT = 0.8  # of the held-out loss; residuals this much too small narrow the interval by a tenth


@dataclass
class Fitted:
    models: list[Nuisances]  # one for each fold of each repeat
    predictions: FoldPredictions
    likelihood: Likelihood  # of the outcome model
    clip: float
    held_out_loss: dict[str, float] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    bias: BiasAssessment | None = None
    noise_factor: float = 1.0  # of a supplied outcome model: its held-out loss over its loss in sample

    def beside(self, inputs: Inputs) -> NuisancePredictions:
        """Join the predictions to their rows, with all that adjusts their variances."""
        rows = inputs.rows.only(self.predictions.usable)
        joined = self.predictions.beside(treatment_of(inputs.schema), rows, self.clip)
        joined = replace(joined, noise_factor=self.noise_factor)
        if adjustments := self.predictions.adjustments.items():
            joined = replace(
                joined.with_dof_fractions({key: each.dof_fractions for key, each in adjustments}),
                variance_factors={key: float(each.variance_factor) for key, each in adjustments},
                squared_biases={key: float(each.squared_bias) for key, each in adjustments},
                extra_variances={
                    key: each.extra_variance for key, each in adjustments if each.extra_variance.any()
                },
                noise_factor=self.predictions.adjustments["ate"].noise_factor,
            )
        if (bias := self.bias) and not bias.corrected:
            joined = replace(joined, squared_biases=dict.fromkeys(joined.keys, bias.allowed**2))
        return joined


def fit_nuisances(
    parameters: Parameters, studies: list[Inputs], seed: int, second_correction: bool = True
) -> list[Fitted]:
    """Fit every fold of every repeat, and average each row's predictions over the repeats.

    The `studies` differ only in their outcomes, and each gets a fit.
    """
    has_own_splits = not isinstance(parameters.cv, Integral)
    if has_own_splits or (distinct := without_copies(studies)) is None:
        return _fit_folds(parameters, studies, seed, second_correction)
    fits = _fit_folds(parameters, distinct[0], seed, second_correction)
    return [replace(fitted, predictions=fitted.predictions.take(distinct[1])) for fitted in fits]


def _fit_folds(
    parameters: Parameters, studies: list[Inputs], seed: int, second_correction: bool
) -> list[Fitted]:
    repeats = parameters.mc_iters or 1
    tasks: list[tuple[list[Recipe], Split | None]] = []
    for repeat in range(repeats):
        repeat_seed = seed if not repeat else int(np.random.default_rng([seed, repeat]).integers(2**31))
        recipes = [
            replace(
                Recipe.resolve(parameters, inputs, repeat_seed), wants_second_correction=second_correction
            )
            for inputs in studies
        ]
        tasks += [(recipes, split) for split in make_splits(parameters.cv, studies, repeat_seed)]
    if parameters.use_ray:
        from fiddle_econml._ray.cluster import map_tasks

        models = [model for recipes, _ in tasks for recipe in recipes for model in recipe.models]
        on_gpus = [on_reserved_gpu(model) for model in models if cuda_devices(model)]
        needs_gpu = bool(on_gpus) or str(parameters.device).startswith("cuda")
        by_task = map_tasks(fit_fold, studies, tasks, gpus=int(needs_gpu))
    else:
        by_task = [fit_fold(studies, *task) for task in tasks]

    splits = [split for _, split in tasks]
    return [
        _joined(inputs, recipe, splits, [fits[k] for fits in by_task], repeats, seed)
        for k, (inputs, recipe) in enumerate(zip(sharing_designs(studies), tasks[0][0], strict=True))
    ]


def _joined(
    inputs: Inputs,
    recipe: Recipe,
    splits: list[Split | None],
    results: list[FoldFit],
    repeats: int,
    seed: int,
) -> Fitted:
    """Make one outcome's fit from its folds and repeats."""
    treatment = treatment_of(inputs.schema)
    mean = _mean_predictions(inputs, splits, [each for _, each in results], repeats)
    clip = choose_clip(recipe.min_propensity, inputs.rows.only(mean.usable), inputs)
    fitted = Fitted([models for models, _ in results], mean, recipe.likelihood, clip, notes=mean.notes)
    fitted.bias = _mean_bias(fitted.models)
    treatment.check_identified(inputs.rows.only(mean.usable), mean.propensity, clip)
    if splits[0] is None:
        _assess_in_sample_fit(fitted, recipe, inputs, seed)
        mean.adjustments = mean_adjustments([predictions.adjustments for _, predictions in results])
        return fitted

    for role, values in zip(ROLES, (mean.outcomes, mean.propensity), strict=True):
        losses = row_losses(role, values, inputs.rows, treatment, recipe.likelihood)
        fitted.held_out_loss[role] = float(weighted_mean(losses, loss_weights(role, inputs.rows)))
    if influences := [predictions.influence for _, predictions in results if predictions.influence]:
        problem = recipe.on_cpu().problem(inputs)
        scored = mean.beside(treatment, inputs.rows.only(mean.usable), clip)
        influence = influence_of_folds(influences, repeats)
        fitted.predictions, fitted.bias = finish_folds(problem, mean, scored, influence, fitted.bias)
    return fitted


def _mean_predictions(
    inputs: Inputs, splits: list[Split | None], parts: list[FoldPredictions], repeats: int
) -> FoldPredictions:
    """Put the folds' rows together, and average the repeats. A fold without a deep network gains nothing."""
    shape = len(inputs.rows.y), len(inputs.schema.arms)
    exposure: Array = np.zeros((shape[0], len(treatment_of(inputs.schema).labels)))
    mean = FoldPredictions(np.zeros(shape), exposure, np.ones(shape[0], dtype=bool), np.zeros(shape[0]))
    for split, part in zip(splits, parts, strict=True):
        rows = slice(None) if split is None else split[1]
        part.check(inputs)
        mean.outcomes[rows] += part.outcomes / repeats
        mean.propensity[rows] += part.propensity / repeats
        mean.observed[rows] += part.observed / repeats
        mean.usable[rows] &= part.usable
        if part.deep_gains is not None:
            mean.deep_gains = np.zeros((*shape, 2)) if mean.deep_gains is None else mean.deep_gains
            mean.deep_gains[rows] += part.deep_gains / repeats
        for name, status in part.corrections.items():
            mean.corrections[name] = min(status, mean.corrections.get(name, status), key=list(Status).index)
    mean.selected = sorted({j for part in parts for j in part.selected})
    mean.notes = list(dict.fromkeys(note for part in parts for note in part.notes))
    return mean


def _mean_bias(folds: list[Nuisances]) -> BiasAssessment | None:
    parts = [models.bias for models in folds if models.bias]
    if not parts:
        return None
    by_part = [[part.correction, part.left, part.allowed, part.leftover_z] for part in parts]
    return BiasAssessment(any(part.corrected for part in parts), *np.mean(by_part, axis=0).tolist())


def row_losses(
    role: str, predictions: Array, rows: Rows, treatment: Treatment, likelihood: Likelihood
) -> Array:
    """Return each row's loss under the model that plays a `role`. Weigh them by `loss_weights`."""
    if role == "propensity":
        return treatment.row_losses(predictions, rows)
    return likelihood.row_losses(rows.y, predictions[np.arange(len(rows.t)), rows.t])


def loss_weights(role: str, rows: Rows) -> Array:
    return rows.with_outcome.weight if role == "outcome" else rows.weight


def _assess_in_sample_fit(fitted: Fitted, recipe: Recipe, inputs: Inputs, seed: int) -> None:
    """FAST-NNs know their held-out loss. Other learners are refitted on four fifths of the rows."""
    rows = inputs.rows
    n_arms = len(inputs.schema.arms)
    for role, model in zip(ROLES, (recipe.regression, recipe.propensity), strict=True):
        if networks := fitted.models[0].networks(role):
            losses = [network.held_out_loss for network in networks]
            known = [loss for loss in losses if loss is not None]
            if known and role == "propensity" and len(known) > 1:  # each is of a mixture of the doses
                mixing = getattr(fitted.models[0].propensity, "mixing", None)
                fitted.held_out_loss[role] = float(np.mean(known if mixing is None else known @ mixing**2))
            elif known:
                arm_sizes = (
                    total(np.bincount(rows.t, rows.with_outcome.weight, n_arms)) if len(known) > 1 else None
                )
                fitted.held_out_loss[role] = float(np.average(known, weights=arm_sizes))
        elif model is not None and not isinstance(model, FrozenEstimator):
            n_folds = 5 if rows.clusters is None else min(5, len(np.unique(rows.clusters)))
            train, test = stratified_splits(rows, n_folds, seed)[0]
            part = inputs.take(train)
            learner: OutcomeLearners | PropensityLearner
            try:
                if role == "outcome":
                    learner = OutcomeLearners.fit(model, part, recipe.per_arm)
                else:
                    learner = PropensityLearner.fit(model, part)
                predictions = learner.predict(inputs.covariates, inputs.named)
                by_row = row_losses(role, predictions, rows, treatment_of(inputs.schema), recipe.likelihood)
            except (ValueError, IndexError) as error:
                fitted.notes.append(
                    f"The {role} model could not be checked for overfitting on fewer rows: {error}"
                )
                continue
            _compare(fitted, role, by_row, rows, train, test)


def _compare(fitted: Fitted, role: str, losses: Array, rows: Rows, train: Array, test: Array) -> None:
    weight = loss_weights(role, rows)
    # If no row of a part has any weight, its rows count alike.
    in_sample = float(weighted_mean(losses[train], weight[train] + 1e-12))
    held_out = float(weighted_mean(losses[test], weight[test] + 1e-12))
    test = test[weight[test] > 0] if weight[test].any() else test
    fitted.held_out_loss[role] = held_out
    noise = losses[test].std() / np.sqrt(len(test))
    negligible = 1e-12 * (rows.y.var() if role == "outcome" else 1)
    if role == "outcome" and held_out - in_sample > 2 * noise and in_sample > negligible:
        fitted.noise_factor = held_out / in_sample
    if in_sample < _OVERFIT * held_out - negligible and held_out - in_sample > 2 * noise:
        name = "model_regression" if role == "outcome" else "model_propensity"
        fitted.notes.append(
            f"{name} overfits: its loss is {in_sample:.3g} on its training rows and {held_out:.3g} on "
            "held-out rows. Without cross-fitting this biases the estimate and narrows the interval. "
            "Set cv=5."
        )
