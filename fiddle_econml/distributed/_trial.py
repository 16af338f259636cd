"""One Ray Tune trial: fit a nuisance on the training rows, and score it on the validation rows."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import ray
import ray.tune
from sklearn.base import clone

from fiddle_econml._data.inputs import Inputs
from fiddle_econml._fastnn.estimators import FASTNN
from fiddle_econml._fastnn.model import Model
from fiddle_econml._fastnn.predictor import Predictor, fit_predictor, make_design, make_target
from fiddle_econml._fastnn.training import Observer, State, observed_by
from fiddle_econml._nuisances.crossfit import Split, row_losses

_ROUNDS_PER_REPORT = 2


class _Reporter(Observer):
    def __init__(self, report: Callable[[Model], None]) -> None:
        self._report = report

    def after_round(self, state: State, model: Callable[[], Model]) -> None:
        if len(state.history) % _ROUNDS_PER_REPORT == 0 and not state.finished:
            self._report(model())


def run_trial(
    config: dict[str, Any], *, data: list[ray.ObjectRef[tuple[Inputs, Split]]], role: str, base: FASTNN
) -> None:
    inputs, (training, validation) = ray.get(data[0])  # in a list, or Tune would store it again
    fit, check = inputs.take(training), inputs.take(validation)
    rows, n_arms = fit.rows, len(inputs.schema.arms)
    settings = clone(base).set_params(**config)._settings(role)
    design, unspent = make_design(fit.covariates, settings)
    discrete = hasattr(base, "predict_proba")
    if role == "outcome":
        design = replace(design, arms=np.eye(n_arms, dtype=np.float32)[rows.t])
    target = (
        (rows.y, rows.weight * unspent, rows.clusters, 2 * discrete)
        if role == "outcome"
        else (rows.t, rows.weight * unspent, rows.clusters, n_arms)
    )
    units = make_target(*target)[1]

    def report(model: Model, finished: bool = False) -> None:
        predicted = Predictor(design.projection, model, *units).predict(check.covariates)
        by_arm = predicted[:, :, -1] if role == "outcome" else predicted[:, 0]
        loss = np.average(row_losses(role, by_arm, check.rows, discrete), weights=check.rows.weight)
        gpus = ",".join(map(str, ray.get_gpu_ids()))
        ray.tune.report({"loss": float(loss), "finished": finished, "gpus": gpus, "ended_at": time.time()})

    with observed_by(_Reporter(report)):
        predictor, _ = fit_predictor(design, *target, settings)
    report(predictor.model, finished=True)
