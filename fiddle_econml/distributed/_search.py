"""One resumable Ray Tune experiment, for one nuisance model."""

from __future__ import annotations

import os
from typing import Any

import numpy as np
import pandas as pd
import ray.tune
from ray.tune.logger import JsonLoggerCallback
from ray.tune.schedulers import ASHAScheduler, TrialScheduler
from ray.tune.search.basic_variant import BasicVariantGenerator
from ray.tune.search.sample import Categorical, Domain, Function
from tqdm.auto import tqdm

from fiddle_econml._sklearn.estimators import FASTNN, SOLVER_DEFAULTS
from fiddle_econml.distributed._runs import Run
from fiddle_econml.distributed._trial import Candidate, run_trial


def default_space(solver: str) -> dict[str, Any]:
    if solver == "dense":
        return {
            "depth": ray.tune.choice([2, 3, 4]),
            "width": ray.tune.choice([32, 100, 400]),
            "learning_rate": ray.tune.loguniform(1e-4, 3e-3),
            "weight_decay": ray.tune.loguniform(1e-2, 10.0),
            "penalty": ray.tune.loguniform(0.5, 10.0),
        }
    return {
        "n_factors": ray.tune.choice(["auto", "auto", 0, 10, 25]),
        "penalty": ray.tune.loguniform(0.6, 2.5),
        "depth": ray.tune.choice([1, 2, 3]),
        "width": ray.tune.choice([24, 48, 96]),
        "learning_rate": ray.tune.loguniform(3e-3, 3e-2),
        "weight_decay": ray.tune.loguniform(1e-2, 1.0),
    }


def starting_point(model: FASTNN, space: dict[str, Any]) -> dict[str, Any]:
    own = model.get_params()
    return {key: SOLVER_DEFAULTS[model.solver].get(key) if own[key] is None else own[key] for key in space}


def _without_placeholders(value: Any) -> Any:
    """Tune swaps functions and NumPy's numbers for placeholders, and then fails on the starting point."""
    if isinstance(value, Function):
        return _Drawn(value)
    if isinstance(value, Categorical):
        return ray.tune.choice([_without_placeholders(option) for option in value.categories])
    if isinstance(value, dict) and "grid_search" in value:
        return ray.tune.grid_search([_without_placeholders(option) for option in value["grid_search"]])
    return value.item() if isinstance(value, np.generic) else value


class _Drawn(Domain):
    def __init__(self, function: Function) -> None:
        self._function = function

    def sample(self, config: Any = None, size: int = 1, random_state: Any = None) -> Any:
        return self._function.sample(config.config, size, random_state)  # Tune passes the whole experiment

    def is_valid(self, value: Any) -> bool:
        return True


class _Scheduler(ASHAScheduler):
    """Never stops the starting point, so that tuning cannot lose it."""

    def __init__(self, start: dict[str, Any]) -> None:
        super().__init__(metric="loss", mode="min", max_t=10**6, grace_period=5, reduction_factor=2)
        self._start = start

    def on_trial_result(self, tune_controller: Any, trial: Any, result: dict[str, Any]) -> str:
        if result["finished"]:  # its loss is on held-out rows, so it is not like the others'
            return TrialScheduler.CONTINUE
        decision = super().on_trial_result(tune_controller, trial, result)
        return TrialScheduler.CONTINUE if trial.config == self._start else decision


class _Progress(ray.tune.Callback):
    def __init__(self, label: str, count: int, show: bool) -> None:
        self._options = {"desc": f"tuning {label}", "total": count, "disable": not show}
        self._bar: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_bar": None}

    def on_step_end(self, iteration: int, trials: list[Any], **info: Any) -> None:
        if self._bar is None:
            self._bar = tqdm(unit="trial", **self._options)
        if (done := sum(trial.is_finished() for trial in trials)) != self._bar.n:
            self._bar.update(done - self._bar.n)

    def on_experiment_end(self, trials: list[Any], **info: Any) -> None:
        if self._bar is not None:
            self._bar.close()


def search(
    run: Run,
    data: ray.ObjectRef,
    candidate: Candidate,
    space: dict[str, Any],
    num_samples: int,
    gpus: float,
    seed: int,
    verbose: bool,
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Return the table of trials, and the settings with the lowest loss."""
    start = starting_point(candidate.model, space)
    space = {key: _without_placeholders(value) for key, value in space.items()}
    trainable = ray.tune.with_resources(
        ray.tune.with_parameters(run_trial, data=[data], candidate=candidate), {"cpu": 1, "gpu": gpus}
    )
    os.environ.setdefault("TUNE_GLOBAL_CHECKPOINT_S", "1")  # the session puts the environment back
    os.environ.setdefault("TUNE_WARN_EXCESSIVE_EXPERIMENT_CHECKPOINT_SYNC_THRESHOLD_S", "0")
    os.environ.setdefault("RAY_AIR_NEW_OUTPUT", "0")  # that reporter prints even at verbose=0
    os.environ.setdefault("TUNE_DISABLE_AUTO_CALLBACK_LOGGERS", "1")  # the results need only the JSON one
    if ray.tune.Tuner.can_restore(run.path):
        tuner = ray.tune.Tuner.restore(run.path, trainable, param_space=space, restart_errored=True)
    else:
        tuner = ray.tune.Tuner(
            trainable,
            param_space=space,
            tune_config=ray.tune.TuneConfig(
                num_samples=num_samples,
                scheduler=_Scheduler(start),
                search_alg=BasicVariantGenerator(points_to_evaluate=[start], random_state=seed),
                reuse_actors=True,
            ),
            run_config=ray.tune.RunConfig(
                name=run.name,
                storage_path=run.storage_path,
                verbose=0,
                callbacks=[_Progress(run.name, num_samples, verbose), JsonLoggerCallback()],
                failure_config=ray.tune.FailureConfig(max_failures=1),
            ),
        )
    grid = tuner.fit()
    results = [grid[k] for k in range(len(grid))]
    # Tune catches Ctrl-C and returns what it has, which must not pass for a finished search.
    if len(results) < num_samples or not all(r.error or {"done", "finished"} & _flags(r) for r in results):
        raise KeyboardInterrupt(
            "Tuning was interrupted. The same call, with a name or storage_path, resumes it."
        )

    table = pd.DataFrame([_describe(result, run.name) for result in results])
    finished = table[table["status"] == "finished"]
    if finished.empty:
        raise RuntimeError(f"No trial of the {run.name} model finished: {table['error'].dropna().iloc[0]}")
    best = finished["loss"].idxmin()
    table = table.assign(best=table.index == best, start=[result.config == start for result in results])
    return table, results[best].config


def _flags(result: Any) -> set[str]:
    return {key for key, value in (result.metrics or {}).items() if value is True}


def _describe(result: Any, role: str) -> dict[str, Any]:
    metrics = result.metrics or {}
    return {
        "model": role,
        **(result.config or {}),
        "loss": metrics.get("loss"),
        "status": "failed" if result.error else "finished" if metrics.get("finished") else "stopped",
        "reports": metrics.get("training_iteration", 0),
        "seconds": metrics.get("time_total_s"),
        "ended_at": pd.to_datetime(metrics.get("ended_at"), unit="s", utc=True),
        "gpus": metrics.get("gpus"),
        "error": str(result.error).strip().splitlines()[-1] if result.error else None,
    }
