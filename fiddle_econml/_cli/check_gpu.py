"""`fiddle-econml check-gpu`: the same fits on the CPU and on another device."""

from __future__ import annotations

import time
import warnings
from argparse import Namespace

import numpy as np
import pandas as pd

from fiddle_econml import datasets
from fiddle_econml._aipw.inference import Effect
from fiddle_econml._data.parameters import Parameters
from fiddle_econml._estimator.fitting import fit_study
from fiddle_econml._fastnn.network import resolve_device
from fiddle_econml._utils.checks import check_integer

_AGREEMENT = 0.5  # standard errors; devices round differently, and training drifts apart from there


def run(options: Namespace) -> None:
    check_integer("--rows", options.rows, 500)
    device = str(resolve_device(options.device))
    rng = np.random.default_rng(0)
    table = np.tanh(rng.normal(size=(options.rows, 20)) @ rng.normal(size=(20, 200)) / 3)
    studies = {
        "factors": datasets.make_scenario("paper", n=options.rows // 5, p=500),
        "long": datasets.simulate_on(table + rng.normal(0, 0.1, table.shape), "network"),
    }
    _fit(datasets.make_scenario("paper", n=200, p=40), device)  # the first fit also starts the device
    rows = []
    for name, study in studies.items():
        first, on_cpu = _fit(study, "cpu")
        second, on_device = _fit(study, device)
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


def _fit(study: datasets.Study, device: str) -> tuple[Effect, float]:
    started = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        result = fit_study(Parameters(device=device), study.Y, study.T, W=study.X)
        effect = result.effect("ate", result.schema.compare(None, None), "difference", alpha=0.05)
    return effect, time.perf_counter() - started
