"""How often the 95% intervals of each design cover the truth, and how much the seed matters."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, softmax

from fiddle_econml import FIDDLE, datasets
from ray_jobs.benchmarks.tasks import run
from ray_jobs.studies.cells import Draw, nhefs

Intervals = dict[str, tuple[tuple[float, float], float]]
"""For each quantity, its interval and its true value."""

_P = 20


def _normal_mean(function: Callable[[Any], Any]) -> float:
    nodes, weights = np.polynomial.hermite_e.hermegauss(80)
    return float(weights @ function(nodes) / weights.sum())


def _confounded(rng: np.random.Generator, n: int) -> tuple[Any, Any, Any, Any]:
    """Return Y, T, W and the propensity. The effect is 1 + W0."""
    W = rng.normal(size=(n, _P))
    propensity = expit(0.8 * W[:, 0])
    T = rng.random(n) < propensity
    return W[:, 0] + np.sin(2 * W[:, 1]) + T * (1 + W[:, 0]) + rng.normal(size=n), T, W, propensity


def targets(rng: np.random.Generator) -> Intervals:
    Y, T, W, _ = _confounded(rng, 2000)
    fit = FIDDLE().fit(Y, T, X=W[:, :1], W=W[:, 1:])
    shift = 2 * _normal_mean(lambda w: w * expit(0.8 * w))
    low, high = fit.effect_interval([[1.0]])
    return {
        "ATE": (fit.ate_interval(), 1),
        "ATT": (fit.average_effect("att").conf_int, 1 + shift),
        "ATC": (fit.average_effect("atc").conf_int, 1 - shift),
        "subgroup": (fit.average_effect(W[:, 0] > 0).conf_int, 1 + np.sqrt(2 / np.pi)),
        "effect(X)": ((low[0], high[0]), 2),
    }


def sensitivity(rng: np.random.Generator) -> Intervals:
    Y, T, W, _ = _confounded(rng, 2000)
    low, high = FIDDLE().fit(Y, T, W=W).sensitivity_interval(c_y=0.1, c_t=0.1)
    bias = np.sqrt(0.1 * 0.1 / 0.9 * _normal_mean(lambda w: 1 / (expit(0.8 * w) * expit(-0.8 * w))))
    return {
        "lower bound (97.5%)": ((low, np.inf), 1 - bias),
        "upper bound (97.5%)": ((-np.inf, high), 1 + bias),
    }


def known_propensity(rng: np.random.Generator) -> Intervals:
    Y, T, W, propensity = _confounded(rng, 1000)
    return {"ATE": (FIDDLE().fit(Y, T, W=W, propensity=propensity).ate_interval(), 1)}


def weights(rng: np.random.Generator) -> Intervals:
    """Units with a high W0 are sampled five times as often."""
    Y, T, W, _ = _confounded(rng, 3000)
    probability = np.where(W[:, 0] > 0, 1, 0.2)
    kept = rng.random(3000) < probability
    return {
        "ATE": (
            FIDDLE().fit(Y[kept], T[kept], W=W[kept], sample_weight=1 / probability[kept]).ate_interval(),
            1,
        )
    }


def clusters(rng: np.random.Generator) -> Intervals:
    """40 clusters of 25 are treated whole, and five covariates are the same within each."""
    groups = np.repeat(np.arange(40), 25)
    shared = rng.normal(size=(40, 5))
    W = np.hstack([shared[groups], rng.normal(size=(1000, _P - 5))])
    T = (rng.random(40) < expit(0.6 * shared[:, 0]))[groups]
    Y = T + W[:, 0] + W[:, 5] + rng.normal(0, 0.7, 40)[groups] + rng.normal(size=1000)
    return {
        "ATE": (FIDDLE().fit(Y, T, W=W, groups=groups).ate_interval(), 1),
        "ATE, no cluster-level covariates": (
            FIDDLE().fit(Y - W[:, 0], T, W=W[:, 5:], groups=groups).ate_interval(),
            1,
        ),
    }


def three_arms(rng: np.random.Generator) -> Intervals:
    W = rng.normal(size=(2000, _P))
    probabilities = softmax(0.5 * np.column_stack([W[:, 0], -W[:, 0], W[:, 1]]), axis=1)
    T = (rng.random((2000, 1)) > probabilities.cumsum(axis=1)).sum(axis=1)
    fit = FIDDLE().fit(W[:, 0] + W[:, 1] ** 2 + T * (1 + W[:, 2]) + rng.normal(size=2000), T, W=W)
    return {f"arm {arm}": (fit.ate_interval(T1=arm), arm) for arm in (1, 2)}


def rare_outcome(rng: np.random.Generator) -> Intervals:
    """About 3% of 5,000 rows have the event."""
    _, T, W, _ = _confounded(rng, 5000)
    Y = rng.random(5000) < expit(-4 + 0.7 * W[:, 0] + 0.5 * T)
    fit = FIDDLE(discrete_outcome=True).fit(Y, T, W=W)
    r0 = _normal_mean(lambda w: expit(-4 + 0.7 * w))
    r1 = _normal_mean(lambda w: expit(-3.5 + 0.7 * w))
    truths = {"difference": r1 - r0, "ratio": r1 / r0, "odds_ratio": r1 * (1 - r0) / (r0 * (1 - r1))}
    intervals = {scale: (fit.average_effect(scale=scale).conf_int, truth) for scale, truth in truths.items()}
    return intervals | {"treated mean": (tuple(fit.arm_means().iloc[1][["ci_lower", "ci_upper"]]), r1)}


DRAWS = dict.fromkeys((targets, sensitivity, known_propensity, weights, three_arms, rare_outcome), 100)
DRAWS[clusters] = 200


def _covered(design: Callable[[np.random.Generator], Intervals], seed: int) -> list[tuple[str, str, bool]]:
    intervals = design(np.random.default_rng([8 if design is clusters else 7, seed]))  # 7 tuned clusters
    return [(design.__name__, name, low <= truth <= high) for name, ((low, high), truth) in intervals.items()]


def coverage() -> pd.DataFrame:
    results = run([(_covered, design, k) for design, draws in DRAWS.items() for k in range(draws)])
    table = pd.DataFrame([row for rows in results for row in rows], columns=["design", "quantity", "covered"])
    cells = table.groupby(["design", "quantity"], sort=False)["covered"]
    return cells.agg(draws="size", coverage="mean", mc_error="sem").reset_index()


def seeds() -> pd.DataFrame:
    """The spread of the estimate over 20 values of random_state, on one data set."""
    study = datasets.make_scenario(random_state=5000)
    rows = []
    for name, sample in (("paper", Draw(study.Y, study.T, study.X, study.ate)), ("NHEFS", nhefs())):
        effects = [
            FIDDLE(random_state=k).fit(sample.Y, sample.T, W=sample.X).average_effect() for k in range(20)
        ]
        values = [effect.value for effect in effects]
        stderr = np.mean([effect.stderr for effect in effects])
        rows.append((name, np.std(values, ddof=1), np.ptp(values), stderr))
    return pd.DataFrame(rows, columns=["data", "standard deviation", "range", "standard error"])
