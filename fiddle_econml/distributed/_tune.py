"""Search FAST-NN's settings on Ray Tune, by held-out nuisance loss."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING, Any, NamedTuple

import pandas as pd
import ray
from sklearn.base import clone

from fiddle_econml._base.checks import as_seed, check_integer, check_number, nearest
from fiddle_econml._base.ray_runtime import require_resources, session
from fiddle_econml._base.warning import warn
from fiddle_econml._stored import stored
from fiddle_econml.distributed._runs import Run, open_run

if TYPE_CHECKING:
    from fiddle_econml._estimator.fiddle import FIDDLE

_PARAMETER = {"outcome": "model_regression", "propensity": "model_propensity"}


@stored
class TuneResult(NamedTuple):
    """The tuned `estimator`, and a table with one row for each of the `trials`."""

    estimator: FIDDLE
    trials: pd.DataFrame


def tune(
    Y: Any,
    T: Any,
    X: Any = None,
    W: Any = None,
    *,
    sample_weight: Any = None,
    groups: Any = None,
    propensity: Any = None,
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
    """Tune the outcome and propensity models, each on its own loss over a fifth of the rows.

    No effect is estimated during the search. The first trial of each model has the estimator's own
    settings and always runs to the end; ASHA stops others that fall behind during training.

    Parameters
    ----------
    Y, T, X, W, sample_weight, groups, propensity
        As in `FIDDLE.fit`.
    estimator : FIDDLE, optional
        The starting point, which also gives the seed. Only its FAST-NN nuisances are tuned.
    search_space : dict, optional
        FAST-NN parameters and their `ray.tune` distributions. By default depth, width,
        learning_rate, weight_decay and penalty.
    num_samples : int, default=16
        Trials for each model.
    gpus_per_trial : float, default=0
        A fraction lets trials share a GPU.
    refit : bool, default=True
        Fit the tuned estimator on all rows, in this process.
    name, storage_path : optional
        Where the search is stored. The same call resumes; the same name with other data or settings
        is refused. With neither, a temporary folder is used.
    address : str, optional
        A Ray cluster to join; see `session`.
    verbose : bool, default=True
        Show a progress bar.
    """
    from fiddle_econml._data.inputs import check_arm_sizes
    from fiddle_econml._estimator.fiddle import FIDDLE
    from fiddle_econml._fastnn.estimators import FASTNN
    from fiddle_econml._nuisances.crossfit import stratified_splits
    from fiddle_econml._nuisances.recipe import Recipe
    from fiddle_econml.distributed._search import default_space, search

    check_integer("num_samples", num_samples, 1)
    check_number("gpus_per_trial", gpus_per_trial, 0, closed=True)
    tuned = FIDDLE() if estimator is None else clone(estimator)
    clone(tuned).set_params(device="cpu")._check_parameters()  # the device need exist only on the workers
    inputs = tuned._read(Y, T, X, W, sample_weight, groups, propensity)
    seed = 0 if tuned.random_state is None else as_seed(tuned.random_state)
    recipe = Recipe.resolve(tuned.get_params(deep=False), inputs, seed)
    bases = {
        role: model
        for role, model in (("outcome", recipe.regression), ("propensity", recipe.propensity))
        if isinstance(model, FASTNN)
    }
    if not bases:
        raise ValueError("estimator has no FAST-NN nuisance to tune.")
    space, known = default_space() if search_space is None else search_space, FASTNN().get_params()
    for key in sorted(set(space) - set(known)):
        raise ValueError(f"search_space has {key!r}, which is not a FAST-NN parameter.{nearest(key, known)}")
    split = stratified_splits(inputs.rows, 5, seed)[0]
    check_arm_sizes(inputs.rows.take(split[0]), inputs.schema.arms, "the training rows", "Use the defaults.")

    tables = []
    with session(address):
        require_resources(1, gpus=gpus_per_trial, purpose="trial")
        data = [inputs.covariates, inputs.rows, inputs.schema.features]
        with open_run("tune", name, storage_path, data, [bases, space, num_samples, seed]) as run:
            stored = ray.put((inputs, split))
            for role, base in bases.items():
                table, best = search(
                    Run(run.path, role), stored, base, space, num_samples, gpus_per_trial, seed, verbose
                )
                tables.append(table)
                given = getattr(tuned, _PARAMETER[role])
                start = type(base)() if isinstance(given, str) else given
                tuned.set_params(**{_PARAMETER[role]: start.set_params(**best)})
    trials = pd.concat(tables, ignore_index=True)
    if failed := int((trials["status"] == "failed").sum()):
        warn(f"{failed} of {len(trials)} trials failed; see the table's error column.")
    if refit:
        tuned.fit(Y, T, X, W, sample_weight=sample_weight, groups=groups, propensity=propensity)
    return TuneResult(tuned, trials)
