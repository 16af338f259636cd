"""Learnt rules and rankings, where the effect is constant and where a clear rule exists."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from fiddle_econml import FIDDLE
from ray_jobs.benchmarks.pages import percent, with_error
from ray_jobs.benchmarks.tasks import run

_DRAWS = 100
_NEW_ROWS = 20_000
_LEVELS = list("abcdef")


@dataclass(frozen=True)
class Design:
    effect: Callable[[pd.DataFrame], Any]
    cost: float = 0.0
    budget: float | None = None
    selection: float = 0.8  # the confounder's slope in the propensity's logit
    rows: int = 2000
    controls: int = 5
    clusters: int = 0


def _constant(value: float) -> Callable[[pd.DataFrame], Any]:
    return lambda X: np.full(len(X), value)


DESIGNS = {
    "No effect": Design(_constant(0)),
    "A small constant effect": Design(_constant(0.1)),
    "An effect that equals its cost; poor overlap": Design(_constant(1), cost=1, selection=2.5),
    "No effect; 500 rows and 200 controls": Design(_constant(0), rows=500, controls=200),
    "No effect; 50 clusters": Design(_constant(0), clusters=50),
    "A constant effect, and a budget": Design(_constant(1), budget=0.3),
    "A threshold": Design(lambda X: np.where(X["x1"] > 0.3, 1.0, 0), cost=0.5),
    "Two conditions together": Design(lambda X: np.where((X["x0"] > 0) & (X["x1"] > 0), 0.8, -0.8)),
    "Half of a category's levels": Design(lambda X: np.where(X["kind"].isin(["a", "c", "f"]), 0.5, -0.5)),
    "A slope, and a budget": Design(lambda X: 1 + X["x1"].to_numpy(), budget=0.2),
}


def _modifiers(n_rows: int, rng: np.random.Generator) -> pd.DataFrame:
    return pd.DataFrame(rng.normal(size=(n_rows, 4))).add_prefix("x").assign(kind=rng.choice(_LEVELS, n_rows))


def _draw(name: str, seed: int) -> dict[str, Any]:
    design = DESIGNS[name]
    rng = np.random.default_rng([seed, 39])
    X = _modifiers(design.rows, rng)
    W = rng.normal(size=(design.rows, design.controls))
    confounder = (X["x0"] + W[:, 0]).to_numpy() / np.sqrt(2)
    T = (rng.random(design.rows) < expit(design.selection * confounder)).astype(int)
    Y = confounder + np.abs(W[:, 1]) + T * design.effect(X) + rng.normal(size=design.rows)
    groups = None
    if design.clusters:
        groups = rng.integers(design.clusters, size=design.rows)
        X["x2"] = rng.normal(size=design.clusters)[groups]
        Y += rng.normal(size=(design.clusters, 2))[groups, T] / 2
    estimator = FIDDLE().fit(Y, T, X=X, W=W, groups=groups)
    rule = estimator.learn_policy(cost=design.cost, budget=design.budget)

    # What the rule earns on new rows over the best single arm, and what the best of all rules would.
    new = _modifiers(_NEW_ROWS, rng)
    net = design.effect(new) - design.cost
    fraction = design.budget or 1
    usual = fraction * max(net.mean(), 0)
    best = np.sort(np.maximum(net, 0))[::-1][: int(fraction * _NEW_ROWS)].sum() / _NEW_ROWS - usual
    earned = np.mean(rule.predict(new) * net) - usual
    return {
        "is_constant": bool(np.ptp(net) == 0),
        "has_splits": bool(rule.shares.max() < 0.999),
        "claims": rule.gain.conf_int[0] > 0,
        "ranks": estimator.rank_effect().autoc.conf_int[0] > 0,
        "earns": earned / best if np.ptp(net) else None,
        "reports": rule.gain.value / best if np.ptp(net) else None,
    }


def decisions(seed: int) -> pd.DataFrame:
    rows = []
    for name in DESIGNS:
        draws = pd.DataFrame(run([(_draw, name, 1000 * seed + k) for k in range(_DRAWS)]))
        row = {
            "": name,
            "Claims a gain": percent(draws["claims"]),
            "AUTOC above zero": percent(draws["ranks"]),
        }
        if not draws["is_constant"].all():
            row |= {"Earns": with_error(draws["earns"]), "Reported gain": with_error(draws["reports"])}
        rows.append(row)
    return pd.DataFrame(rows)
