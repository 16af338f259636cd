"""Nuisance predictions for every row: in sample, as in the paper, or by repeated cross-fitting."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

import numpy as np
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import StratifiedGroupKFold, StratifiedKFold

from fiddle_econml._aipw.per_row import PerRow
from fiddle_econml._base.devices import cuda_devices, on_reserved_gpu
from fiddle_econml._base.shards import Array, total, weighted_mean
from fiddle_econml._data.inputs import Inputs, check_arm_sizes
from fiddle_econml._data.rows import Rows
from fiddle_econml._fastnn.estimators import FASTNN
from fiddle_econml._joint.thin import Thin
from fiddle_econml._joint.widening import mean_widenings
from fiddle_econml._nuisances.identification import check_doses_vary
from fiddle_econml._nuisances.learners import OutcomeLearners, PropensityLearner
from fiddle_econml._nuisances.recipe import ROLES, Nuisances, Predictions, Recipe

Split = tuple[Array, Array]

_OVERFIT = 0.8  # of the held-out loss; residuals this much too small narrow the interval by a tenth


@dataclass
class Fitted:
    models: list[Nuisances]  # one for each fold of each repeat
    predictions: Predictions
    discrete_outcome: bool
    clip: float
    held_out_loss: dict[str, float] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    in_sample: bool = False

    def scored(self, rows: Rows) -> PerRow:
        """The predictions beside the rows, with all that widens their intervals."""
        kept = self.predictions.scored(rows.only(self.predictions.unspent), self.clip)
        if widenings := self.predictions.widenings:
            kept.inflations, kept.allowances, kept.dof_shares = (
                {key: float(getattr(widening, name)) for key, widening in widenings.items()}
                for name in ("inflation", "allowance", "dof_share")
            )
            kept.excesses = {key: own.excess for key, own in widenings.items() if own.excess.any()}
        if (thin := self.thin) and not thin.corrected:
            kept.allowances = dict.fromkeys(kept.keys, thin.allowed**2)
        return kept

    @property
    def thin(self) -> Thin | None:
        """The mean over folds and repeats. The correction acts only on the rows that it was fitted to."""
        parts = [models.thin for models in self.models if models.thin]
        if not parts:
            return None
        sizes = np.mean([[part.correction, part.left, part.allowed] for part in parts], axis=0).tolist()
        return Thin(self.in_sample and any(part.corrected for part in parts), *sizes)


def fit_nuisances(parameters: dict[str, Any], inputs: Inputs, seed: int) -> Fitted:
    """Fit every fold of every repeat, and average each row's predictions over the repeats."""
    repeats, cv = parameters["mc_iters"] or 1, parameters["cv"]
    if not isinstance(cv, Integral) and not hasattr(cv, "split"):
        cv = list(cv)
    tasks: list[tuple[Recipe, Split | None]] = []
    for repeat in range(repeats):
        own_seed = seed if not repeat else int(np.random.default_rng([seed, repeat]).integers(2**31))
        recipe = Recipe.resolve(parameters, inputs, own_seed)
        tasks += [(recipe, split) for split in _splits(cv, inputs, own_seed)]
    if parameters["use_ray"]:
        from fiddle_econml._ray.cluster import map_tasks

        models = [model for recipe, _ in tasks for model in recipe.models]
        wanted = [on_reserved_gpu(model) for model in models if cuda_devices(model)]
        results = map_tasks(
            _fit_fold, inputs, tasks, gpus=int(bool(wanted) or str(parameters["device"]).startswith("cuda"))
        )
    else:
        results = [_fit_fold(inputs, *task) for task in tasks]

    shape = len(inputs.rows.y), len(inputs.schema.arms)
    exposure: Array = np.zeros(inputs.rows.exposure(len(inputs.schema.arms)).shape)
    mean = Predictions(np.zeros(shape), exposure, np.ones(shape[0], dtype=bool), np.zeros(shape[0]))
    for (_, split), (_, predictions) in zip(tasks, results, strict=True):
        rows = slice(None) if split is None else split[1]
        for name, values, width in (
            ("model_regression", predictions.outcomes, shape[1]),
            ("model_propensity", predictions.propensity, exposure.shape[1]),
        ):
            if not np.isfinite(values).all() or values.shape[1] != width:
                raise ValueError(f"{name} did not give a finite prediction for every row and arm.")
        mean.outcomes[rows] += predictions.outcomes / repeats
        mean.propensity[rows] += predictions.propensity / repeats
        mean.observed[rows] += predictions.observed / repeats
        mean.unspent[rows] &= predictions.unspent
    recipe, split = tasks[0]
    clip = recipe.clip(inputs.rows.only(mean.unspent), inputs)
    fitted = Fitted([models for models, _ in results], mean, recipe.discrete_outcome, clip)
    if split is None:
        fitted.in_sample = True
        _assess_in_sample_fit(fitted, recipe, inputs, seed)
        mean.widenings = mean_widenings([predictions.widenings for _, predictions in results])
    else:
        check_doses_vary(inputs.rows, mean.propensity, inputs.schema)
        for role, values in zip(ROLES, (mean.outcomes, mean.propensity), strict=True):
            losses = row_losses(role, values, inputs.rows, recipe.discrete_outcome)
            fitted.held_out_loss[role] = float(weighted_mean(losses, loss_weights(role, inputs.rows)))
    return fitted


def row_losses(role: str, predictions: Array, rows: Rows, discrete_outcome: bool) -> Array:
    """Squared errors of a numeric outcome or a dose; otherwise log losses. Weigh them by `loss_weights`."""
    own = predictions[np.arange(len(rows.t)), rows.t]
    if role == "propensity" and rows.dose is not None:
        return np.square(rows.doses - predictions).mean(axis=1)
    if role == "outcome" and not discrete_outcome:
        return (rows.y - own) ** 2
    return -np.log(np.maximum(own if role == "propensity" else np.where(rows.y > 0, own, 1 - own), 1e-6))


def loss_weights(role: str, rows: Rows) -> Array:
    return rows.seen.weight if role == "outcome" else rows.weight


def _fit_fold(inputs: Inputs, recipe: Recipe, split: Split | None) -> tuple[Nuisances, Predictions]:
    if split is None:
        return recipe.fit(inputs, scored=True)
    models, _ = recipe.fit(inputs.take(split[0]))
    test = inputs.take(split[1])
    return models, models.predict(test.covariates, test.named, test.propensity, test.rows.t)


def stratified_splits(rows: Rows, n_folds: int, seed: int) -> list[Split]:
    """Folds that balance the arms and keep clusters whole."""
    units = len(rows.t) if rows.clusters is None else len(np.unique(rows.clusters))
    if n_folds > min(units, np.bincount(rows.t).max()):
        raise ValueError(f"cv={n_folds} is more folds than there are groups, or rows in an arm. Lower cv.")
    splitter = StratifiedKFold if rows.clusters is None else StratifiedGroupKFold
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The least populated class")  # arm sizes are checked later
        splits = splitter(n_folds, shuffle=True, random_state=seed).split(rows.t, rows.t, rows.clusters)
        return [split for split in splits if len(split[1])]


def _splits(cv: Any, inputs: Inputs, seed: int) -> list[Split] | list[None]:
    rows = inputs.rows
    if isinstance(cv, Integral):
        if cv == 1:
            return [None]
        splits = stratified_splits(rows, int(cv), seed)
    else:
        given = cv.split(inputs.covariates, rows.t, rows.clusters) if hasattr(cv, "split") else cv
        splits = [(np.asarray(train), np.asarray(test)) for train, test in given]
    if not splits or not np.array_equal(
        np.sort(np.concatenate([s[1] for s in splits])), np.arange(len(rows.t))
    ):
        raise ValueError("cv must hold out every row exactly once, as KFold does.")
    for number, (train, test) in enumerate(splits, 1):
        if rows.clusters is not None and np.intersect1d(rows.clusters[train], rows.clusters[test]).size:
            raise ValueError(
                "cv splits groups across folds. Use an integer, or a splitter such as GroupKFold."
            )
        subject, remedy = (
            f"the training rows of fold {number}",
            "Use cv=1, other folds, or more data in that arm.",
        )
        check_arm_sizes(rows.take(train), inputs.schema.arms, subject, remedy)
    return splits


def _assess_in_sample_fit(fitted: Fitted, recipe: Recipe, inputs: Inputs, seed: int) -> None:
    """FAST-NNs know their held-out loss. Other learners are refitted on four fifths of the rows."""
    rows, n_arms = inputs.rows, len(inputs.schema.arms)
    for role, model in zip(ROLES, (recipe.regression, recipe.propensity), strict=True):
        if isinstance(model, FASTNN):
            losses = [network.held_out_loss for network in fitted.models[0].networks(role)]
            known = [loss for loss in losses if loss is not None]
            if known and role == "propensity" and len(known) > 1:  # each is of a mixture of the doses
                mixing = getattr(fitted.models[0].propensity, "mixing", None)
                fitted.held_out_loss[role] = float(np.mean(known if mixing is None else known @ mixing**2))
            elif known:
                shares = total(np.bincount(rows.t, rows.seen.weight, n_arms)) if len(known) > 1 else None
                fitted.held_out_loss[role] = float(np.average(known, weights=shares))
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
                by_row = row_losses(role, predictions, rows, recipe.discrete_outcome)
            except (ValueError, IndexError) as error:
                fitted.notes.append(
                    f"The {role} model could not be checked for overfitting on fewer rows: {error}"
                )
                continue
            _compare(fitted, role, by_row, rows, train, test)


def _compare(fitted: Fitted, role: str, losses: Array, rows: Rows, train: Array, test: Array) -> None:
    weight = loss_weights(role, rows)
    seen, unseen = (float(weighted_mean(losses[part], weight[part] + 1e-12)) for part in (train, test))
    test = test[weight[test] > 0] if weight[test].any() else test
    fitted.held_out_loss[role] = unseen
    noise = losses[test].std() / np.sqrt(len(test))
    negligible = 1e-12 * (rows.y.var() if role == "outcome" else 1)
    if seen < _OVERFIT * unseen - negligible and unseen - seen > 2 * noise:
        name = "model_regression" if role == "outcome" else "model_propensity"
        fitted.notes.append(
            f"{name} overfits: its loss is {seen:.3g} on its training rows and {unseen:.3g} on held-out "
            "rows. Without cross-fitting this biases the estimate and narrows the interval. Set cv=5."
        )
