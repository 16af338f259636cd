"""Search FAST-NN's settings on Ray Tune, by held-out nuisance loss."""

from __future__ import annotations

import os
import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import ray
import torch
from sklearn.base import clone

from fiddle_econml._data.inputs import Inputs
from fiddle_econml._data.parameters import Parameters
from fiddle_econml._designs.choice import treatment_of
from fiddle_econml._estimator.fiddle import FIDDLE
from fiddle_econml._estimator.fitting import check_parameters, read_data
from fiddle_econml._joint_fit.designs import SHARED_SETTINGS
from fiddle_econml._nuisances.folds import Split, stratified_splits
from fiddle_econml._nuisances.recipe import Recipe, shared_settings
from fiddle_econml._ray.cluster import map_tasks, may_span_machines, require_resources
from fiddle_econml._ray.session import own_session
from fiddle_econml._sklearn.estimators import FASTNN
from fiddle_econml._stored import stored
from fiddle_econml._utils.arithmetic import ratio_or_zero
from fiddle_econml._utils.checks import as_seed, check_integer, check_number, nearest
from fiddle_econml._utils.devices import cuda_devices, on_reserved_gpu
from fiddle_econml._utils.shards import cluster_sums
from fiddle_econml._utils.types import Column, Table
from fiddle_econml._utils.warning import warn
from fiddle_econml.distributed._runs import Run, open_run
from fiddle_econml.distributed._search import default_space, search, starting_point
from fiddle_econml.distributed._trial import Candidate

_FURTHER_FOLDS = 2  # since a winner that is picked on one fold is luck about as often as not
_CLEAR_GAIN = 2.0  # standard errors
_PARAMETER = {"outcome": "model_regression", "propensity": "model_propensity"}


@stored
class TuneResult(NamedTuple):
    """The tuned `estimator`, and a table with one row for each of the `trials`.

    Its column `best` marks the settings that are used. `gain` is by how many standard errors the trial with
    the lowest loss beat the first on further rows.
    """

    estimator: FIDDLE
    trials: pd.DataFrame


def tune(
    Y: Column,
    T: Column,
    X: Table | None = None,
    W: Table | None = None,
    *,
    sample_weight: Column | None = None,
    groups: Column | None = None,
    propensity: float | Column | None = None,
    estimator: FIDDLE | None = None,
    search_space: dict[str, Any] | None = None,
    num_samples: int = 16,
    gpus_per_trial: float = 0,
    refit: bool = True,
    name: str | None = None,
    storage_path: str | os.PathLike[str] | None = None,
    address: str | None = None,
    verbose: bool = True,
) -> TuneResult:
    """Tune the outcome model and then the propensity model, by their losses on held-out rows.

    A trial fits what the final fit will, on four fifths of the rows. The first trial of each model has
    the estimator's own settings. They are kept unless the best trial also beats them on two further
    fifths, by more than twice the noise. No effect is estimated during the search.

    Parameters
    ----------
    Y, T, X, W, sample_weight, groups, propensity
        As in `FIDDLE.fit`.
    estimator : FIDDLE, optional
        The starting point, which also gives the seed. Only its FAST-NN nuisances are tuned.
    search_space : dict, optional
        FAST-NN parameters and their `ray.tune` distributions. By default penalty, depth, width,
        learning_rate, weight_decay and, for the default solver, n_factors.
    num_samples : int, default=16
        Trials for each model.
    gpus_per_trial : float, default=0
        A fraction lets trials share a GPU.
    refit : bool, default=True
        Fit the tuned estimator on all rows: in this process, or as a task if it needs a GPU from elsewhere.
    name, storage_path : optional
        Where the search is stored. The same call resumes; the same name with other data or settings
        is refused. With neither, a temporary folder is used.
    address : str, optional
        A Ray cluster to join; see `session`.
    verbose : bool, default=True
        Show a progress bar.

    Returns
    -------
    result : TuneResult
        The tuned `estimator`, and the table of `trials`.
    """
    check_integer("num_samples", num_samples, 1)
    check_number("gpus_per_trial", gpus_per_trial, 0, closed=True)
    tuned = FIDDLE() if estimator is None else clone(estimator)
    parameters = Parameters.of(tuned)
    check_parameters(replace(parameters, device="cpu"))  # the device need exist only on the workers
    inputs, *others = read_data(parameters, Y, T, X, W, sample_weight, groups, propensity)
    if others or inputs.schema.timing is not None:
        raise ValueError(
            "tune takes one outcome that is a number or an event, and neither several nor a Survival. Tune "
            "on one such outcome with refit=False, and fit the estimator that it returns."
        )
    seed = 0 if tuned.random_state is None else as_seed(tuned.random_state)
    recipe = Recipe.resolve(parameters, inputs, seed)
    bases = {
        role: model
        for role, model in (("outcome", recipe.regression), ("propensity", recipe.propensity))
        if isinstance(model, FASTNN)
    }
    if not bases:
        raise ValueError("estimator has no FAST-NN nuisance to tune.")
    known = FASTNN().get_params()
    for key in sorted(set(search_space or ()) - set(known)):
        raise ValueError(f"search_space has {key!r}, which is not a FAST-NN parameter.{nearest(key, known)}")
    if [on_reserved_gpu(model) for model in recipe.models if cuda_devices(model)] and not gpus_per_trial:
        raise ValueError("A CUDA device needs gpus_per_trial above 0, so that each trial reserves its GPU.")
    spaces = {
        role: default_space(m.solver) if search_space is None else search_space for role, m in bases.items()
    }
    if recipe.shares_design:  # the outcome's search settles these for both
        spaces["propensity"] = {k: v for k, v in spaces["propensity"].items() if k not in SHARED_SETTINGS}
    splits = stratified_splits(inputs.rows, 5, seed)[: 1 + _FURTHER_FOLDS]
    for training, _ in splits:
        treatment_of(inputs.schema).check_sizes(
            inputs.rows.take(training), "the training rows", "Use the defaults."
        )

    tables = []
    with own_session(address):
        require_resources(1, gpus=gpus_per_trial, purpose="trial")
        data = [inputs.covariates, inputs.rows, inputs.schema.features]
        settings = [recipe, spaces, num_samples, seed]
        with open_run(
            "tune", name, storage_path, data, settings, spread=may_span_machines(1, gpus=gpus_per_trial)
        ) as run:
            stored = ray.put((inputs, splits[0]))
            for role, space in spaces.items():
                candidate = Candidate(recipe, role)
                table, best = search(
                    Run(run.path, role),
                    stored,
                    candidate,
                    space,
                    num_samples if space else 1,
                    gpus_per_trial,
                    seed,
                    verbose,
                )
                start = starting_point(candidate.model, space)
                is_start = table.pop("start")
                gain = (
                    0.0
                    if best == start
                    else _gain(inputs, candidate, [start, best], splits[1:], gpus_per_trial)
                )
                table["gain"] = np.where(table["best"], gain, np.nan)
                if gain > _CLEAR_GAIN:
                    before = recipe
                    recipe = candidate.with_settings(best)
                    _adopt(tuned, "outcome", before.regression, recipe.regression)
                    _adopt(tuned, "propensity", before.propensity, recipe.propensity)
                else:
                    _adopt(tuned, role, candidate.model, candidate.model)
                    table["best"] = is_start & (is_start.cumsum() == 1)
                tables.append(table)
        arguments: dict[str, Any] = {
            "sample_weight": sample_weight,
            "groups": groups,
            "propensity": propensity,
        }
        arguments |= {"Y": Y, "T": T, "X": X, "W": W}
        if elsewhere := refit and gpus_per_trial and not torch.cuda.is_available():
            [tuned._result] = map_tasks(_final_fit, arguments, [(tuned,)], gpus=gpus_per_trial)
    trials = pd.concat(tables, ignore_index=True)
    if failed := int((trials["status"] == "failed").sum()):
        warn(f"{failed} of {len(trials)} trials failed; see the table's error column.")
    if elsewhere:
        for message in tuned._result.warnings:
            warn(message)
    elif refit:
        tuned.fit(**arguments)
    return TuneResult(tuned, trials)


def _final_fit(arguments: dict[str, Any], estimator: FIDDLE) -> Any:
    with warnings.catch_warnings(action="ignore"):
        return on_reserved_gpu(clone(estimator)).set_params(use_ray=False).fit(**arguments)._result


def _gain(
    inputs: Inputs, candidate: Candidate, configs: list[dict[str, Any]], splits: list[Split], gpus: float
) -> float:
    """By how many standard errors the second settings lower the first's loss, row by row."""
    from fiddle_econml._nuisances.crossfit import loss_weights
    from fiddle_econml.distributed._trial import held_out_losses

    losses = map_tasks(
        held_out_losses, inputs, [(candidate, c, split) for c in configs for split in splits], gpus=gpus
    )
    rows = inputs.rows.take(np.concatenate([split[1] for split in splits]))
    gains = np.concatenate(losses[: len(splits)]) - np.concatenate(losses[len(splits) :])
    weight = loss_weights(candidate.role, rows)
    errors = (weight * (gains - np.average(gains, weights=weight)))[:, None]
    errors = errors if rows.clusters is None else cluster_sums(errors, rows.clusters)
    return float(ratio_or_zero(weight @ gains, np.linalg.norm(errors)))


def _adopt(tuned: FIDDLE, role: str, before: Any, after: Any) -> None:
    """Copy what changed onto the caller's own model, which has no seed or device filled in."""
    from fiddle_econml._sklearn.estimators import FASTNN

    if isinstance(before, FASTNN):
        given = getattr(tuned, _PARAMETER[role])
        old = before.get_params()
        changes = {key: value for key, value in after.get_params().items() if value != old[key]}
        if isinstance(given, str):  # "auto" has followed the outcome model's design, and must go on doing so
            given = type(before)(**shared_settings(before))
        tuned.set_params(**{_PARAMETER[role]: given.set_params(**changes)})
