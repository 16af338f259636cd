"""Whether `tune` brings the nuisances closer to the true ones."""

from __future__ import annotations

import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from fiddle_econml import FIDDLE, datasets
from fiddle_econml.distributed import session, tune
from ray_jobs.studies.cells import matrix

_SEED, _TRIALS = 9000, 6


def _errors(estimator: FIDDLE, study: datasets.Study) -> tuple[float, float, float]:
    """The RMS errors of both nuisances, and the distance from the oracle in its standard errors."""
    scores = study.oracle_scores()
    outcome = np.sqrt(np.mean(np.square(estimator.outcomes_ - np.column_stack([study.mu0, study.mu1]))))
    propensity = np.sqrt(np.mean(np.square(estimator.propensity_[:, 1] - study.propensity)))
    return outcome, propensity, (estimator.ate() - scores.mean()) / scores.std() * np.sqrt(len(scores))


def tuning(folder: Path) -> pd.DataFrame:
    dense = FIDDLE.paper().set_params(model_regression__max_epochs=20, model_propensity__max_epochs=20)
    cases = {
        "curved, 3000 x 300": (FIDDLE(), datasets.make_scenario("curved", n=3000, p=300, random_state=_SEED)),
        "speech, groups": (FIDDLE(), datasets.simulate_on(matrix("speech", folder), "groups", _SEED)),
        "returns, dozens": (FIDDLE(), datasets.simulate_on(matrix("returns", folder), "dozens", _SEED)),
        "dense solver on paper, 1000 x 100": (
            dense,
            datasets.make_scenario(n=1000, p=100, random_state=_SEED),
        ),
    }
    rows = []
    with session(), warnings.catch_warnings(action="ignore"):
        for name, (estimator, study) in cases.items():
            tuned, trials = tune(
                study.Y, study.T, W=study.X, estimator=estimator, num_samples=_TRIALS, verbose=False
            )
            gains = trials.groupby("model")["gain"].max()
            before, after = _errors(estimator.fit(study.Y, study.T, W=study.X), study), _errors(tuned, study)
            rows.append(
                (name, *gains, *(value for pair in zip(before, after, strict=True) for value in pair))
            )
    measures = [
        f"{what}, {when}" for what in ("outcome", "propensity", "distance") for when in ("before", "after")
    ]
    return pd.DataFrame(rows, columns=["data", "outcome's gain", "propensity's gain", *measures])
