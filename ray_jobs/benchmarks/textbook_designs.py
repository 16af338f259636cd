"""Ordinary studies, drawn at random from a grid of designs, whose truth a regression fits."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import expit, softmax

KNOBS: dict[str, dict[Any, float]] = {  # each value, with its relative frequency
    "treatment": {"two arms": 6, "three arms": 3, "dose": 4, "curve": 3, "two doses": 1, "instrument": 3},
    "dose": {"normal": 1, "count": 1, "zero-heavy": 1},
    "compliance": {"partial": 2, "nearly full": 1, "full": 1},
    "cv": {1: 6, 5: 1},
    "assignment": {"confounded": 2, "randomised": 1, "known propensity": 1},
    "treated": {0.05: 2, 0.2: 1, 0.5: 1},
    "clusters": {"none": 1, "errors": 1, "panel": 1, "treated whole": 1.5},
    "groups": {20: 1, 60: 1, 300: 1},
    "weights": {"none": 2, "covariates": 1, "treatment": 1, "outcome": 1},
    "outcome": {"normal": 1, "skewed": 1, "binary": 1, "rare": 2, "missing": 1.5},
    "rows": {100: 10, 300: 6, 1000: 4, 3000: 2, 20_000: 0.3},
    "columns": {2: 1, 6: 1, 20: 1, 50: 1},
}
ARMS = {"two arms": 2, "three arms": 3}
# times the rows that a weighted study samples
_POPULATION = 2
_PERIODS = 5


@dataclass
class Textbook:
    knobs: dict[str, Any]
    Y: Any
    T: Any
    W: pd.DataFrame
    options: dict[str, Any]  # the other arguments of `fit`
    truth: float
    logistic: bool  # otherwise the outcome's mean is linear
    oracle: Any = None  # each row's AIPW score under the true models, for arms


def _is_sound(k: dict[str, Any]) -> bool:
    """An analyst would trust the regression: there are enough rows, events and clusters in each arm."""
    has_arms = k["treatment"] in ARMS
    clustered = k["clusters"] != "none"
    share = k["treated"] / (1 + (k["treatment"] == "three arms")) if has_arms else 0.5
    smallest = share * k["rows"] * {"rare": 0.05, "binary": 0.4}.get(k["outcome"], 1)
    is_event = k["outcome"] in ("binary", "rare")
    is_skewed = k["treatment"] in ("dose", "curve") and k["dose"] != "normal"  # no risk is linear in those
    return (
        smallest >= 20
        and k["rows"] * (0.1 if k["outcome"] == "rare" else 1) >= 5 * k["columns"]
        and (not clustered or k["rows"] >= (5 if k["clusters"] == "panel" else 3) * k["groups"])
        and (k["clusters"] != "treated whole" or share * k["groups"] >= 10)
        and (has_arms or k["assignment"] != "known propensity")
        and (k["treatment"] != "instrument" or k["outcome"] != "missing")
        and (k["treatment"] != "instrument" or k["rows"] >= 300)
        and not (is_skewed and is_event and (k["treatment"] == "dose" or k["clusters"] == "panel"))
    )


def draw_knobs(rng: np.random.Generator) -> dict[str, Any]:
    while True:
        knobs = {
            name: list(odds)[rng.choice(len(odds), p=np.divide(list(odds.values()), sum(odds.values())))]
            for name, odds in KNOBS.items()
        }
        if _is_sound(knobs):
            applies = {
                "treated": knobs["treatment"] in ARMS,
                "groups": knobs["clusters"] != "none",
                "dose": knobs["treatment"] in ("dose", "curve"),
                "compliance": knobs["treatment"] == "instrument",
            }
            return knobs | {name: None for name, is_used in applies.items() if not is_used}


def response(dose: Any, kind: str) -> Any:
    """The curve's shape. It is smooth enough for a spline, but for a jump from a mass at zero."""
    jump = 0.5 * np.greater(dose, 0) if kind == "zero-heavy" else 0
    return 0.3 * dose + 0.4 * np.tanh(dose / 2) + jump


def _dose(latent: Any, kind: str | None) -> Any:
    if kind == "count":
        return np.floor(np.exp(0.2 + latent))
    return 2 * np.maximum(latent - 0.2, 0) if kind == "zero-heavy" else latent


def textbook(seed: int) -> Textbook:
    rng = np.random.default_rng([seed, 19])
    k = draw_knobs(rng)
    n = k["rows"] * (1 if k["weights"] == "none" else _POPULATION)
    p = k["columns"]
    kind = k["treatment"]
    count = k["groups"] or n
    sizes = rng.lognormal(0, 0.4, count)
    g = rng.choice(count, n, p=sizes / sizes.sum()) if k["groups"] else np.arange(n)
    whole = k["clusters"] == "treated whole"
    panel = k["clusters"] == "panel"
    period = rng.integers(_PERIODS, size=n)

    def noise(by_cluster: bool) -> Any:
        return rng.normal(size=count)[g] if by_cluster else rng.normal(size=n)

    X = np.sqrt(0.8) * rng.normal(size=(n, p)) + np.sqrt(0.2) * rng.normal(size=(n, 1))
    shared = min(p // 2, 3) * whole  # covariates of whole clusters
    X[:, :shared] = rng.normal(size=(count, shared))[g]
    slopes = rng.choice([-1, 1], p) / np.arange(1, p + 1) ** rng.choice([0.5, 1.0])
    level = (noise(True) + 0.5 * rng.normal(size=_PERIODS)[period]) * panel
    prognosis = X @ slopes / np.linalg.norm(slopes) + 0.7 * level
    drivers = slopes * (np.arange(p) < (shared or p)) * rng.uniform(0.3, 1, p)
    index = (X @ drivers / np.linalg.norm(drivers) + 0.6 * level) * (k["assignment"] == "confounded")
    error = noise(False) if k["outcome"] != "skewed" else (rng.lognormal(0, 0.7, n) - np.exp(0.245)) / 1.02
    cluster_error = 0.5 * noise(True) * (k["groups"] is not None and not panel)

    options: dict[str, Any] = {}
    probabilities = np.empty((n, 0))
    by_arm = np.empty(0)
    if kind in ARMS:
        pulls = np.array([0, 0.6, -0.4])[: ARMS[kind]]
        by_arm = np.array([0, 0.5, 0.25])[: ARMS[kind]]

        def probability(shift: float) -> Any:
            return softmax(np.outer(index, pulls) + shift * (pulls != 0), axis=1)

        probabilities = probability(
            brentq(lambda shift: 1 - probability(shift)[:, 0].mean() - k["treated"], -9, 9)
        )
        T = ((rng.random(count)[g] if whole else rng.random(n))[:, None] > probabilities.cumsum(axis=1)).sum(
            axis=1
        )
        effect = by_arm[T]
        truth = 0.5
    elif kind == "instrument":
        options["Z"] = 0.6 * index + noise(whole) > 0
        taste = rng.normal(size=n)
        push = {"partial": 1.8, "nearly full": 4.5, "full": 100}[k["compliance"]]
        T = (push * (options["Z"] - 0.5) + 0.3 * prognosis + taste > 0).astype(int)
        effect = 0.5 * T + 0.4 * taste
        truth = 0.5
    else:
        T = _dose(0.6 * index + noise(whole), k["dose"])
        effect = 0.5 * T
        truth = 0.5
        if kind == "curve":
            effect = response(T, k["dose"])
            by_arm = response(np.array([0.0, 1.0]), k["dose"])
            truth = by_arm[1] - by_arm[0]
        if kind == "two doses":
            T = np.column_stack([T, 0.6 * T + 0.4 * index + noise(whole)])
            effect = effect - 0.3 * T[:, 1]

    base = {"binary": 0.4, "rare": 0.05}.get(k["outcome"])
    logistic = False
    means = prognosis[:, None] + by_arm
    if base is None:
        Y = prognosis + effect + cluster_error + error
    elif logistic := kind in (*ARMS, "curve") and not panel:
        logits = np.log(base / (1 - base)) + 0.7 * means
        nodes, mass = np.polynomial.hermite_e.hermegauss(9)
        means = expit(logits[:, :, None] + 0.5 * nodes * (k["groups"] is not None)) @ mass / mass.sum()
        Y = (
            rng.random(n) < expit(np.log(base / (1 - base)) + 0.7 * (prognosis + effect) + cluster_error)
        ).astype(float)
        truth = float(np.mean(means[:, 1] - means[:, 0]))
    else:
        unit = base / 6
        Y = (rng.random(n) < base + unit * (prognosis + effect + cluster_error)).astype(float)
        means = base + unit * means
        truth = unit * truth

    oracle = None
    stays = np.ones(n)
    if k["outcome"] == "missing":
        stays = expit(1.5 + 0.7 * X[:, -1] - 0.5 * (np.reshape(T, (n, -1))[:, 0] > 0))
    seen = rng.random(n) < stays
    if kind in ARMS:
        own = (np.arange(n), T)
        oracle = (
            means[:, 1]
            - means[:, 0]
            + ((T == 1) * 1 - (T == 0)) * seen / stays / probabilities[own] * (Y - means[own])
        )
    by = {"covariates": X[:, 0], "treatment": np.reshape(T, (n, -1))[:, 0], "outcome": Y}.get(k["weights"])
    sampled = np.ones(n) if by is None else np.where(by > np.median(by), 0.8, 0.25 if base is None else 0.3)
    kept = rng.random(n) < sampled
    W = pd.DataFrame(X).add_prefix("x")
    if panel:
        W = W.assign(unit=pd.Categorical(g), period=pd.Categorical(period))
    options |= {"sample_weight": 1 / sampled} if by is not None else {}
    options |= {"groups": g} if k["groups"] else {}
    options |= {"propensity": probabilities} if k["assignment"] == "known propensity" else {}
    options = {name: values[kept] for name, values in options.items()}
    Y = np.where(seen, Y, np.nan)[kept]
    W = W[kept].reset_index(drop=True)
    return Textbook(k, Y, T[kept], W, options, truth, logistic, None if oracle is None else oracle[kept])
