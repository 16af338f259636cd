"""`fiddle-econml check-gpu`: the same fits on the CPU and on another device."""

from __future__ import annotations

import time
import warnings
from argparse import Namespace
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import expit

from fiddle_econml import _tuned as tuned
from fiddle_econml import datasets
from fiddle_econml._aipw.inference import Effect
from fiddle_econml._data.parameters import Parameters
from fiddle_econml._estimator.fitting import fit_study
from fiddle_econml._fastnn.network import resolve_device
from fiddle_econml._sklearn.estimators import FASTNNClassifier, FASTNNRegressor
from fiddle_econml._utils.checks import check_integer

_AGREEMENT = 0.5  # standard errors; devices round differently, and training drifts apart from there
_FEWEST_SHORT_ROWS = 800  # with which the random effects of the wide table are found


def run(options: Namespace) -> None:
    check_integer("--rows", options.rows, 500)
    device = str(resolve_device(options.device))
    _fit(datasets.make_scenario("paper", n=200, p=40), {}, device)  # the first fit also starts the device
    rows = []
    for name, (study, parameters) in _studies(options.rows).items():
        first, on_cpu = _fit(study, parameters, "cpu")
        second, on_device = _fit(study, parameters, device)
        difference = (second.value - first.value) / first.stderr
        label = "{}, {} x {}".format(name, *study.X.shape)
        rows.append((label, first.value, second.value, difference, on_cpu, on_device, on_cpu / on_device))
    columns = [
        "study",
        "on the CPU",
        f"on {device}",
        "standard errors apart",
        "CPU seconds",
        "seconds",
        "speed-up",
    ]
    found = pd.DataFrame(rows, columns=columns)
    print(found.to_string(index=False, float_format="{:.4g}".format))
    if not (found["standard errors apart"].abs() <= _AGREEMENT).all():
        raise ValueError(
            f"The estimates on {device} are over {_AGREEMENT} standard errors from the CPU's. "
            "Use device='cpu', and check that torch's build matches the driver."
        )
    print(f"The estimates on {device} agree with the CPU's.")


def _studies(n_rows: int) -> dict[str, tuple[datasets.Study, dict[str, Any]]]:
    """Return a study, with FIDDLE's parameters, for each path that runs on the device."""
    rng = np.random.default_rng(0)
    n_long = max(n_rows, tuned.DEEP_ROWS[0])
    n_short = max(n_rows // 5, _FEWEST_SHORT_ROWS)

    def confounded(X: Any) -> datasets.Study:
        """Every column confounds a little, so the fit needs its random effects."""
        confounder = X @ rng.normal(size=X.shape[1])
        confounder = (confounder - confounder.mean()) / confounder.std()
        propensity = 0.1 + 0.8 * expit(1.5 * confounder)
        T = (rng.random(len(propensity)) < propensity).astype(int)
        mean = 2 * confounder
        return datasets.Study(mean + T + rng.normal(size=len(T)), T, X, propensity, mean, mean + 1, 1.0)

    words = sparse.csr_array(rng.random((n_long, 300)) < 0.02, dtype=float)
    wide = confounded(rng.normal(size=(n_short, max(n_short // 2, 600))))
    dense: dict[str, Any] = {"solver": "dense", "width": 16, "max_epochs": 5}
    return {
        "factors and the small network": (datasets.make_scenario("paper", n=n_short, p=500), {}),
        "the Gram solver and the deep network": (confounded(rng.normal(size=(n_long, 250))), {}),
        "the same on a sparse table": (confounded(words), {}),
        "the iterative solver": (wide, {}),
        "the same for an event": (replace(wide, Y=wide.Y > 0.5), {"discrete_outcome": True}),
        "the dense solver": (
            datasets.make_scenario("paper", n=n_short, p=100),
            {"model_regression": FASTNNRegressor(**dense), "model_propensity": FASTNNClassifier(**dense)},
        ),
    }


def _fit(study: datasets.Study, parameters: dict[str, Any], device: str) -> tuple[Effect, float]:
    started = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        result = fit_study(Parameters(**parameters, device=device), study.Y, study.T, W=study.X)
        effect = result.effect("ate", result.treatment.compare(None, None), "difference", alpha=0.05)
    return effect, time.perf_counter() - started
