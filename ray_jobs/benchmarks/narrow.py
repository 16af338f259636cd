"""A long narrow table with one large category, on which time and memory are compared with LightGBM's."""

from __future__ import annotations

import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.model_selection import StratifiedKFold
from threadpoolctl import threadpool_limits

from fiddle_econml import FIDDLE, datasets
from ray_jobs.benchmarks.memory import in_new_process, peak_megabytes

_NUMBERS = 20
_STORES = 500


def narrow_study(n_rows: int, seed: int) -> datasets.Study:
    """The confounder is (x0 + |x1| + x2 x3 + the store's effect) / 1.8, and the effect is 1."""
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((n_rows, _NUMBERS), dtype=np.float32)
    store = rng.integers(_STORES, size=n_rows)
    c = (x[:, 0] + np.abs(x[:, 1]) + x[:, 2] * x[:, 3] + rng.normal(size=_STORES)[store]) / 1.8
    propensity = 0.1 + 0.8 * expit(1.2 * c)
    T = (rng.random(n_rows) < propensity).astype(int)
    table = pd.DataFrame(x, copy=False).add_prefix("x")
    table["store"] = pd.Categorical.from_codes(store, [f"s{k}" for k in range(_STORES)])
    return datasets.Study(c + T + rng.normal(size=n_rows), T, table, propensity, c, c + 1, 1.0)


def _with_fiddle(Y: Any, T: Any, table: pd.DataFrame) -> float:
    return float(FIDDLE().fit(Y, T, W=table).ate())


def _with_lightgbm(Y: Any, T: Any, table: pd.DataFrame) -> float:
    """Five folds and LightGBM's defaults, with the store as a category."""
    from doubleml import DoubleMLData, DoubleMLIRM
    from lightgbm import LGBMClassifier, LGBMRegressor

    X = table.assign(store=table["store"].cat.codes).to_numpy(dtype=np.float32)
    settings: dict[str, Any] = {"categorical_column": [_NUMBERS], "n_jobs": 1, "verbose": -1}
    model = DoubleMLIRM(
        DoubleMLData.from_arrays(X, Y, T),
        LGBMRegressor(**settings),
        LGBMClassifier(**settings),
        draw_sample_splitting=False,
    )
    model.set_sample_splitting(list(StratifiedKFold(5, shuffle=True, random_state=0).split(X, T)))
    return float(model.fit().coef[0])


_METHODS = {"fiddle": _with_fiddle, "doubleml_lightgbm_untuned": _with_lightgbm}


def _measure(method: str, path: Path) -> tuple[float, float, float]:
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        small = narrow_study(2000, 0)
        _METHODS[method](small.Y, small.T, small.X)  # loads the libraries
        Y, T, table = pd.read_pickle(path)
        before = peak_megabytes()
        started = time.perf_counter()
        estimate = _METHODS[method](Y, T, table)
    return time.perf_counter() - started, peak_megabytes() - before, estimate


def measure(method: str, n_rows: int, seed: int) -> tuple[float, float, float]:
    """Return the seconds on one thread, the growth of the peak in MB, and the distance from the oracle.

    The fit runs in a new process that holds nothing but the table.
    """
    study = narrow_study(n_rows, seed)
    scores = study.oracle_scores()
    with tempfile.TemporaryDirectory() as folder:
        pd.to_pickle((study.Y, study.T, study.X), Path(folder) / "table")
        seconds, megabytes, estimate = in_new_process(_measure, method, Path(folder) / "table")
    return seconds, megabytes, abs(estimate - scores.mean()) / (scores.std() / np.sqrt(n_rows))
