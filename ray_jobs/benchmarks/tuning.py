"""Whether `tune` brings the nuisances closer to the true ones."""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fiddle_econml import FIDDLE, datasets
from fiddle_econml.distributed import session, tune
from ray_jobs.benchmarks.tasks import alone
from ray_jobs.studies.cells import matrix

_SEED = 9000
_TRIALS = 6


def _errors(estimator: FIDDLE, study: datasets.Study) -> tuple[float, float]:
    """The RMS error of the outcome model, and the distance from the oracle in its standard errors."""
    scores = study.oracle_scores()
    outcome = np.sqrt(np.mean(np.square(estimator.outcomes_ - np.column_stack([study.mu0, study.mu1]))))
    return outcome, (estimator.ate() - scores.mean()) / scores.std() * np.sqrt(len(scores))


def _tuned(folder: Path) -> list[tuple[Any, ...]]:
    dense = FIDDLE.paper().set_params(model_regression__max_epochs=20, model_propensity__max_epochs=20)
    cases = {
        "speech, `groups`": (FIDDLE(), datasets.simulate_on(matrix("speech", folder), "groups", _SEED)),
        "The dense solver, 20 epochs, on `paper`, 1,000 by 100": (
            dense,
            datasets.make_scenario(n=1000, p=100, random_state=_SEED),
        ),
    }
    rows = []
    with session(), warnings.catch_warnings(action="ignore"):
        for name, (estimator, study) in cases.items():
            tuned, _ = tune(
                study.Y, study.T, W=study.X, estimator=estimator, num_samples=_TRIALS, verbose=False
            )
            before = _errors(estimator.fit(study.Y, study.T, W=study.X), study)
            after = _errors(tuned, study)
            rows.append((name, *(value for pair in zip(before, after, strict=True) for value in pair)))
    return rows


def tuning(folder: Path) -> pd.DataFrame:
    columns = ["Data", "Outcome model's RMS error", "Tuned", "Distance from the oracle", "Tuned"]
    return pd.DataFrame(alone(_tuned, folder), columns=columns)
