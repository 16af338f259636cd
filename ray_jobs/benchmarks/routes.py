"""Every route to FAST-NN on the same draws: `FIDDLE`'s options, EconML, and plain prediction."""

from __future__ import annotations

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.linear_model import LassoCV, LogisticRegression, RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from fiddle_econml import FIDDLE, FASTNNClassifier, FASTNNRegressor
from ray_jobs.benchmarks import cases
from ray_jobs.benchmarks.cases import Case
from ray_jobs.benchmarks.fits import DEFAULT, describe, identify, measured, own_fits, summary
from ray_jobs.benchmarks.pages import rms
from ray_jobs.benchmarks.tasks import run

_TABLES = ("speech", "words", "embeddings", "returns", "codes")
_TRAINING = 0.75  # of the rows, for prediction


def _fastnn() -> tuple[Any, Any]:
    return FASTNNRegressor(random_state=0), FASTNNClassifier(random_state=0)


def _lightgbm() -> tuple[Any, Any]:
    """The propensity is learnt slowly, so that it stays clear of 0 and 1."""
    from lightgbm import LGBMClassifier, LGBMRegressor

    options: dict[str, Any] = {"n_jobs": 1, "verbose": -1, "random_state": 0, "max_bin": 63}
    return LGBMRegressor(**options), LGBMClassifier(learning_rate=0.03, num_leaves=15, **options)


def _lasso() -> tuple[Any, Any]:
    regressor = LassoCV(cv=3, alphas=15, eps=2e-2, tol=1e-3, max_iter=300)
    classifier = LogisticRegression(C=0.05, l1_ratio=1, solver="liblinear", random_state=0)
    return make_pipeline(StandardScaler(), regressor), make_pipeline(StandardScaler(), classifier)


def _doubly_robust(models: Callable[[], tuple[Any, Any]], **options: Any) -> Any:
    from econml.dr import LinearDRLearner

    regressor, classifier = models()
    if models is not _fastnn:  # their probabilities can be all but zero, so they get the usual clip
        options["min_propensity"] = 0.02
    return LinearDRLearner(model_regression=regressor, model_propensity=classifier, random_state=0, **options)


def _partially_linear(models: Callable[[], tuple[Any, Any]]) -> Any:
    from econml.dml import LinearDML

    regressor, classifier = models()
    return LinearDML(model_y=regressor, model_t=classifier, discrete_treatment=True, random_state=0)


_KNOWN = "`FIDDLE`, given the true propensity"
ROUTES: dict[str, Callable[[], Any]] = {
    "`FIDDLE`, with `n_factors=10` for the outcome": lambda: FIDDLE(
        model_regression=FASTNNRegressor(n_factors=10)
    ),
    "`FIDDLE`, with `LogisticRegression()` for the propensity": lambda: FIDDLE(
        model_propensity=LogisticRegression()
    ),
    _KNOWN: FIDDLE,
    "`FIDDLE(per_arm=True)`": lambda: FIDDLE(per_arm=True),
    "`LinearDRLearner(cv=1)`, FAST-NN": lambda: _doubly_robust(_fastnn, cv=1),
    "`LinearDRLearner`, two folds, FAST-NN": lambda: _doubly_robust(_fastnn),
    "`LinearDRLearner`, two folds, LightGBM": lambda: _doubly_robust(_lightgbm),
    "`LinearDRLearner`, two folds, lasso": lambda: _doubly_robust(_lasso),
    "`LinearDML`, two folds, FAST-NN": lambda: _partially_linear(_fastnn),
    "`LinearDML`, two folds, LightGBM": lambda: _partially_linear(_lightgbm),
    "`LinearDML`, two folds, lasso": lambda: _partially_linear(_lasso),
}
INSIDE_ECONML = ("`LinearDRLearner(cv=1)`, FAST-NN", "`LinearDRLearner`, two folds, LightGBM")
_PREDICTORS: dict[str, Callable[[], Any]] = {
    "`FASTNNRegressor`": lambda: _fastnn()[0],
    "Ridge": lambda: make_pipeline(StandardScaler(), RidgeCV(np.logspace(0, 6, 13))),
    "LightGBM": lambda: _lightgbm()[0],
}


def _by_route(route: str, case: Case, folder: Path) -> dict[str, Any]:
    draw = cases.make(case, folder)
    assert draw.study is not None
    options = {"propensity": draw.study.propensity} if route == _KNOWN else {}
    started = time.perf_counter()
    estimator = ROUTES[route]().fit(draw.Y, draw.T, W=draw.X, **options)
    seconds = time.perf_counter() - started
    half_width = np.ptp(estimator.ate_interval()) / 2
    fit = {"estimate": estimator.ate(), "stderr": estimator.ate_inference().stderr_mean, "seconds": seconds}
    return identify(case) | describe(draw) | fit | {"half_width": half_width}


def fits_by(route: str, folder: Path, seed: int) -> pd.DataFrame:
    chosen = cases.short(seed, _TABLES, draws=1)
    return measured(pd.DataFrame(run([(_by_route, route, case, folder) for case in chosen])))


def routes(folder: Path, seed: int) -> pd.DataFrame:
    chosen = cases.short(seed, _TABLES, draws=1)
    fits = {"`FIDDLE()`": own_fits(chosen, folder, DEFAULT)}
    fits |= {route: fits_by(route, folder, seed) for route in ROUTES}
    unit = rms(fits["`FIDDLE()`"]["error"])
    rows = [summary(route, own) | {"ratio": rms(own["error"]) / unit} for route, own in fits.items()]
    table = pd.DataFrame(rows).rename(columns={"": "Route", "ratio": "Over the default's"})
    return table[["Route", "RMSE", "Over the default's", "Distance", "Covers", "Width", "Seconds"]]


def _prediction_error(method: str, case: Case, folder: Path) -> dict[str, Any]:
    """The squared error of the outcome's mean without treatment on held-out rows, over its variance."""
    study = cases.make(case, folder).study
    assert study is not None
    y = study.Y - study.T * (study.mu1 - study.mu0)
    n = int(_TRAINING * len(y))
    predicted = _PREDICTORS[method]().fit(study.X[:n], y[:n]).predict(study.X[n:])
    error = np.mean(np.square(predicted - study.mu0[n:])) / np.var(study.mu0)
    return identify(case) | {"method": method, "error": error}


def regression(folder: Path, seed: int) -> pd.DataFrame:
    """Geometric means over the draws of `routes`."""
    chosen = cases.short(seed, _TABLES, draws=1)
    errors = pd.DataFrame(
        run([(_prediction_error, name, case, folder) for case in chosen for name in _PREDICTORS])
    )
    logs = np.log(errors.pivot(index=["table", "case"], columns="method", values="error"))[list(_PREDICTORS)]
    ours, *peers = _PREDICTORS
    logs["Over the better of those"] = logs[ours] - logs[peers].min(axis=1)
    means = pd.concat([logs.groupby("table").mean(), logs.mean().to_frame("All").T])
    return np.exp(means).round(2).rename_axis("Table").reset_index()
