"""Fit a method to cases, and measure each fit against the truth and the oracle."""

from __future__ import annotations

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fiddle_econml import FIDDLE, FASTNNClassifier, FASTNNRegressor
from ray_jobs.benchmarks import stored_peers
from ray_jobs.benchmarks.cases import Case, make
from ray_jobs.benchmarks.pages import percent, rms, rms_with_error, with_error
from ray_jobs.benchmarks.tasks import run
from ray_jobs.studies.cells import Draw
from ray_jobs.studies.methods import METHODS

DEFAULT = "FIDDLE"
NO_NETWORK = "FIDDLE, networks off"
FOLDS = "FIDDLE(cv=5)"
ESTIMATORS: dict[str, Callable[[], FIDDLE]] = {
    DEFAULT: FIDDLE,
    FOLDS: lambda: FIDDLE(cv=5),
    NO_NETWORK: lambda: FIDDLE(
        model_regression=FASTNNRegressor(max_epochs=0), model_propensity=FASTNNClassifier(max_epochs=0)
    ),
}

LIGHTGBM = "DoubleML, LightGBM"
LASSO = "DoubleML, lasso"
ECONML = "`LinearDRLearner()`"
PEERS = {LIGHTGBM: "doubleml_lightgbm", LASSO: "doubleml_lasso", ECONML: "econml_default"}
UNTUNED_PEERS = {LIGHTGBM: "doubleml_lightgbm_untuned", LASSO: "doubleml_lasso_untuned"}

Z = 1.959964  # half of a 95% interval, in standard errors
_FAR = 3  # of a fit's own standard errors: a miss that it should have warned of
_OF_THE_DRAW = ["case", "table", "variant", "replication", "rows", "truth", "unadjusted", "oracle_estimate"]


def identify(case: Case) -> dict[str, Any]:
    return {"case": repr(case), "table": case.table, "variant": case.variant, "replication": case.replication}


def describe(draw: Draw) -> dict[str, Any]:
    oracle, oracle_stderr = (np.nan, np.nan) if draw.study is None else METHODS["oracle_aipw"](draw, 0)
    return {
        "rows": len(draw.T),
        "truth": float(draw.truth),
        "unadjusted": float(draw.Y[draw.T == 1].mean() - draw.Y[draw.T == 0].mean()),
        "oracle_estimate": oracle,
        "oracle_stderr": oracle_stderr,
    }


def fit_draw(method: str, draw: Draw) -> dict[str, Any]:
    estimator = ESTIMATORS[method]().set_params(discrete_outcome=draw.discrete_outcome)
    started = time.perf_counter()
    effect = estimator.fit(draw.Y, draw.T, W=draw.X).average_effect(draw.target)
    seconds = time.perf_counter() - started
    checks = estimator.diagnostics()
    return describe(draw) | {
        "estimate": effect.value,
        "stderr": effect.stderr,
        "half_width": np.ptp(effect.conf_int) / 2,
        "seconds": seconds,
        "bias_left": checks.bias_left or 0,
        "warnings": " ".join(checks.warnings),
    }


def _fit_case(method: str, case: Case, folder: Path) -> dict[str, Any]:
    return identify(case) | fit_draw(method, make(case, folder))


def own_fits(cases: list[Case], folder: Path, method: str = DEFAULT) -> pd.DataFrame:
    """One row for each case, with the columns of `measured`."""
    fits = pd.DataFrame(run([(_fit_case, method, case, folder) for case in cases]))
    return measured(fits).assign(warns=fits["warnings"].str.contains("bias"))


def peer_fits(peer: str, own: pd.DataFrame) -> pd.DataFrame:
    """The peer's stored fits of those draws of `own` that it has seen.

    Its untuned form takes its place if that has seen them too, and has the smaller error on them.
    """
    tuned = _stored_fits(PEERS[peer], own)
    if peer not in UNTUNED_PEERS:
        return tuned
    untuned = _stored_fits(UNTUNED_PEERS[peer], own)
    on_the_same = same_draws(untuned, tuned)
    if tuned.empty or len(on_the_same) < len(tuned):
        return untuned if tuned.empty else tuned
    measure = "error" if tuned["error"].notna().all() else "miss"  # a fixed file may have no oracle
    return untuned if rms(on_the_same[measure]) < rms(tuned[measure]) else tuned


def _stored_fits(method: str, own: pd.DataFrame) -> pd.DataFrame:
    fits = stored_peers.on_draws(method, own[[*_OF_THE_DRAW, "oracle_stderr"]])
    return measured(fits.assign(half_width=Z * fits["stderr"]))


def oracle_fits(own: pd.DataFrame) -> pd.DataFrame:
    stderr = own["oracle_stderr"]
    return measured(own.assign(estimate=own["oracle_estimate"], stderr=stderr, half_width=Z * stderr))


def same_draws(own: pd.DataFrame, other: pd.DataFrame) -> pd.DataFrame:
    return own[own["case"].isin(other["case"])]


def measured(fits: pd.DataFrame) -> pd.DataFrame:
    """`miss` is in the outcome's units. `error`, `distance` and `oracle` are in oracle standard errors."""
    unit = fits["oracle_stderr"]
    miss = fits["estimate"] - fits["truth"]
    return fits.assign(
        miss=miss,
        error=miss / unit,
        distance=(fits["estimate"] - fits["oracle_estimate"]) / unit,
        oracle=(fits["oracle_estimate"] - fits["truth"]) / unit,
        width=fits["half_width"] / (Z * unit),
        covers=miss.abs() <= fits["half_width"],
        far=miss.abs() > _FAR * fits["stderr"],
    )


def summary(label: str, fits: pd.DataFrame) -> dict[str, Any]:
    """One row of a table, in the oracle's standard errors."""
    return {
        "": label,
        "Draws": len(fits),
        "RMSE": rms_with_error(fits["error"], 2),
        "The oracle's": rms_with_error(fits["oracle"], 2),
        "Distance": with_error(fits["distance"].abs()),
        "Covers": percent(fits["covers"]),
        "Width": with_error(fits["width"]),
        "Seconds": f"{fits['seconds'].mean():.1f}",
    }


def beside(label: str, other: pd.DataFrame, own: pd.DataFrame) -> list[dict[str, Any]]:
    """Rows for another method, and for the default on the same draws if the other saw fewer."""
    if other.empty:
        return [{"": label, "Draws": "not run"}]
    if len(other) == len(own):
        return [summary(label, other)]
    return [summary(label, other), summary("FIDDLE on those draws", same_draws(own, other))]
