"""A time to an event, beside grf's causal survival forest; and several outcomes, beside each one alone."""

from __future__ import annotations

import subprocess
import tempfile
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from threadpoolctl import threadpool_limits

from fiddle_econml import FIDDLE, Survival, datasets
from ray_jobs.benchmarks import cases, narrow, stored_peers
from ray_jobs.benchmarks.cases import Case
from ray_jobs.benchmarks.censored_studies import HORIZON, STEPS, CensoredStudy
from ray_jobs.benchmarks.fits import Z, beside, identify, measured, summary
from ray_jobs.benchmarks.pages import percent
from ray_jobs.benchmarks.tasks import alone, run

GRF = "grf"
_TABLES = ("speech", "words", "embeddings", "returns", "codes")
_LONG_ROWS = 20_000
_BAND_STEPS = np.arange(10, STEPS + 1, 10)
_OUTCOMES = 10
_GRF_SCRIPT = """
arguments <- commandArgs(trailingOnly = TRUE)
rows <- as.integer(arguments[2])
values <- matrix(readBin(arguments[1], "double", file.size(arguments[1]) / 8), nrow = rows, byrow = TRUE)
forest <- grf::causal_survival_forest(
  values[, -(1:3)], values[, 1], values[, 2], values[, 3], horizon = as.numeric(arguments[3]),
  num.trees = 500, num.threads = 1, seed = 1
)
cat(grf::average_treatment_effect(forest), proc.time()[1])
"""


def short_cases(seed: int) -> list[Case]:
    return cases.short(seed, _TABLES)


def _long_cases(seed: int) -> list[Case]:
    """They are cut to one length, so each needs its own seed, or they would share all their noise."""
    return [replace(case, seed=1000 * seed + k) for k, case in enumerate(cases.long(seed, draws=2))]


def _study(case: Case, folder: Path) -> datasets.Study:
    """A long table gives its first rows."""
    study = cases.make(case, folder).study
    assert study is not None
    first = {name: getattr(study, name)[:_LONG_ROWS] for name in ("Y", "T", "X", "propensity", "mu0", "mu1")}
    return replace(study, **first)


def _unadjusted(study: CensoredStudy) -> float:
    """It tells whether a stored fit saw the same draw."""
    seen = np.minimum(study.time, HORIZON)
    return float(seen[study.T == 1].mean() - seen[study.T == 0].mean())


def fit_grf(case: Case, folder: Path) -> dict[str, Any]:
    """It needs `Rscript`, with grf, on the path."""
    study = CensoredStudy.on(_study(case, folder), case.seed)
    X = study.X.toarray() if sparse.issparse(study.X) else study.X
    with tempfile.TemporaryDirectory() as scratch:
        table = Path(scratch) / "table"
        script = Path(scratch) / "fit.R"
        np.column_stack([study.time, study.T, study.event, X]).astype(float).tofile(table)
        script.write_text(_GRF_SCRIPT)
        command = ["Rscript", str(script), str(table), str(len(X)), str(HORIZON)]
        printed = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    estimate, stderr, seconds = map(float, printed.split())
    return {"estimate": estimate, "stderr": stderr, "seconds": seconds, "unadjusted": _unadjusted(study)}


def _beside_the_oracle(effect: Any, truth: float, scores: Any) -> dict[str, float]:
    return {
        "estimate": effect.value,
        "stderr": effect.stderr,
        "half_width": np.ptp(effect.conf_int) / 2,
        "truth": truth,
        "oracle_estimate": scores.mean(),
        "oracle_stderr": scores.std() / np.sqrt(len(scores)),
    }


def _fit_censored(case: Case, folder: Path) -> dict[str, Any]:
    study = CensoredStudy.on(_study(case, folder), case.seed)
    started = time.perf_counter()
    estimator = FIDDLE(horizon=HORIZON).fit(Survival(study.time, study.event), study.T, W=study.X)
    common = identify(case) | {"seconds": time.perf_counter() - started, "unadjusted": _unadjusted(study)}
    effect, risks = study.truth()
    of_mean, of_risk = study.oracle_scores()
    curves = estimator.risk_curves(_BAND_STEPS * HORIZON / STEPS)
    true_curves = np.column_stack([risks, risks @ [-1, 1]])[_BAND_STEPS - 1].T
    is_within = curves["band_lower"].le(true_curves.ravel()) & curves["band_upper"].ge(true_curves.ravel())
    return {
        "mean": common | _beside_the_oracle(estimator.average_effect(), effect, of_mean),
        "risk": common
        | _beside_the_oracle(estimator.average_effect(at=HORIZON), true_curves[-1, -1], of_risk),
        "bands": is_within.to_numpy().reshape(true_curves.shape).all(axis=1),
    }


def censored_fits(chosen: list[Case], folder: Path) -> tuple[pd.DataFrame, pd.DataFrame, Any]:
    """Return the fits of the restricted mean and of the last risk, and whether each curve's band covers."""
    fits = run([(_fit_censored, case, folder) for case in chosen])
    mean, risk = (measured(pd.DataFrame([fit[name] for fit in fits])) for name in ("mean", "risk"))
    return mean, risk, np.array([fit["bands"] for fit in fits])


def grf_fits(own: pd.DataFrame) -> pd.DataFrame:
    fits = stored_peers.on_draws(
        GRF, own[["case", "truth", "unadjusted", "oracle_estimate", "oracle_stderr"]]
    )
    return measured(fits.assign(half_width=Z * fits["stderr"]))


def survival(folder: Path, seed: int) -> pd.DataFrame:
    rows = []
    for label, chosen in (("Short", short_cases(seed)), ("Long", _long_cases(seed))):
        mean, risk, bands = censored_fits(chosen, folder)
        rows.append(summary(f"{label}: restricted mean", mean))
        if len(peer := grf_fits(mean)):
            rows += beside("The same by grf", peer, mean)
        rows.append(summary(f"{label}: risk by the horizon", risk))
        rows.append({"": "The arms' bands", "Draws": len(bands), "Covers": percent(bands[:, :2].ravel())})
        rows.append({"": "Their difference's band", "Draws": len(bands), "Covers": percent(bands[:, 2])})
    return pd.DataFrame(rows)


def _outcomes(case: Case, folder: Path) -> list[datasets.Study]:
    """Each has the study's confounder, and a part of its own that is of another kind."""
    study = _study(case, folder)
    rng = np.random.default_rng([case.seed, 10])
    studies = [study]
    for k in range(1, _OUTCOMES):
        own = datasets.simulate_on(study.X, datasets.CONFOUNDINGS[k % 4], int(rng.integers(2**31))).mu0
        mu0 = rng.uniform(0.3, 1) * study.mu0 + 0.5 * own
        mu1 = mu0 + study.mu1 - study.mu0
        Y = np.where(study.T == 1, mu1, mu0) + rng.normal(size=len(mu0))
        studies.append(replace(study, Y=Y, mu0=mu0, mu1=mu1))
    return studies


def _fit_outcomes(case: Case, folder: Path) -> dict[str, Any]:
    studies = _outcomes(case, folder)
    T = studies[0].T
    X = studies[0].X
    fits: dict[str, Any] = {"together": [], "alone": []}
    started = time.process_time()
    together = FIDDLE().fit(np.column_stack([study.Y for study in studies]), T, W=X)
    seconds = time.process_time() - started
    for k, study in enumerate(studies):
        started = time.process_time()
        by_itself = FIDDLE().fit(study.Y, T, W=X).average_effect()
        own_seconds = time.process_time() - started
        scores = study.oracle_scores()
        fits["alone"].append(_beside_the_oracle(by_itself, study.ate, scores) | {"seconds": own_seconds})
        effect = together.average_effect(outcome=k)
        fits["together"].append(_beside_the_oracle(effect, study.ate, scores) | {"seconds": seconds})
    return fits


def several_outcomes(folder: Path, seed: int) -> pd.DataFrame:
    chosen = cases.short(seed, ("speech", "embeddings", "returns"), draws=1)
    fits = run([(_fit_outcomes, case, folder) for case in chosen])
    labels = {"alone": "Each of ten outcomes alone", "together": "All ten in one fit"}
    return pd.DataFrame(
        summary(label, measured(pd.DataFrame([one for fit in fits for one in fit[name]])))
        for name, label in labels.items()
    )


def _seconds_with_censoring(n_rows: int, seed: int) -> list[float]:
    """Every time is distinct."""
    study = narrow.narrow_study(n_rows, seed)
    censored = CensoredStudy.on(study, seed)
    times = censored.time - np.random.default_rng(seed).random(n_rows) * HORIZON / STEPS
    seconds = []
    with threadpool_limits(1):
        for Y, horizon in ((study.Y, None), (Survival(times, censored.event), HORIZON)):
            started = time.perf_counter()
            FIDDLE(horizon=horizon).fit(Y, study.T, W=study.X)
            seconds.append(time.perf_counter() - started)
    return seconds


def survival_speed(seed: int) -> pd.DataFrame:
    ordinary, censored = alone(_seconds_with_censoring, 100_000, seed)
    columns = ["Seconds with a number", "With a censored time", "Ratio"]
    return pd.DataFrame([(ordinary, censored, censored / ordinary)], columns=columns)
