"""Other designs on real covariates, and confounders that are easy to miss."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, softmax

from fiddle_econml import FIDDLE, datasets
from ray_jobs.benchmarks.tasks import run
from ray_jobs.studies.cells import matrix

_MATRICES = ("speech", "words")
_KINDS = ("components", "groups", "diffuse", "sparse")
_DRAWS = 12
_SEED = 7000  # the first of those used here; none was used for tuning

Outcome = tuple[Any, float]
"""An effect, and its true value."""


def _index(study: datasets.Study) -> Any:
    return (study.mu1 - study.mu0 - 1) / 0.3


def att(study: datasets.Study, rng: np.random.Generator) -> Outcome:
    truth = np.average(study.mu1 - study.mu0, weights=study.propensity)
    return FIDDLE().fit(study.Y, study.T, W=study.X).average_effect("att"), truth


def binary_outcome(study: datasets.Study, rng: np.random.Generator) -> Outcome:
    risks = expit(np.column_stack([study.mu0, study.mu1]) - 0.5)
    Y = rng.random(len(risks)) < risks[np.arange(len(risks)), study.T]
    return FIDDLE(discrete_outcome=True).fit(Y, study.T, W=study.X).average_effect(), np.diff(risks).mean()


def three_arms(study: datasets.Study, rng: np.random.Generator) -> Outcome:
    probabilities = 0.05 + 0.85 * softmax(np.outer(_index(study), [-0.6, 0, 0.6]), axis=1)
    T = (rng.random((len(probabilities), 1)) > probabilities.cumsum(axis=1)).sum(axis=1)
    Y = study.mu0 + T / 2 * (study.mu1 - study.mu0) + rng.normal(size=len(T))
    return FIDDLE().fit(Y, T, W=study.X).average_effect(T1=2), study.ate


def weights(study: datasets.Study, rng: np.random.Generator) -> Outcome:
    weight = rng.lognormal(0, 0.5, len(study.Y)) * np.where(_index(study) > 0, 2, 1)
    truth = np.average(study.mu1 - study.mu0, weights=weight)
    return FIDDLE().fit(study.Y, study.T, W=study.X, sample_weight=weight).average_effect(), truth


def clusters(study: datasets.Study, rng: np.random.Generator) -> Outcome:
    """Clusters of 15 differ in their outcomes, their effects and their probabilities of treatment."""
    groups = np.arange(len(study.Y)) // 15
    level, effect, probability = rng.normal(0, 0.5, (3, groups.max() + 1))[:, groups]
    T = rng.random(len(groups)) < 0.1 + 0.8 * expit(1.2 * _index(study) + probability)
    Y = np.where(T, study.mu1 + effect, study.mu0) + level + rng.normal(size=len(T))
    return FIDDLE().fit(Y, T, W=study.X, groups=groups).average_effect(), study.ate


def _on_real(design: Callable[..., Outcome], name: str, folder: Path, k: int) -> dict[str, Any]:
    study = datasets.simulate_on(matrix(name, folder), _KINDS[k % len(_KINDS)], _SEED + k)
    effect, truth = design(study, np.random.default_rng([_SEED, k]))
    covers = effect.conf_int[0] <= truth <= effect.conf_int[1]
    return {
        "design": design.__name__,
        "covers": covers,
        "error in its own": (effect.value - truth) / effect.stderr,
    }


def designs(folder: Path) -> pd.DataFrame:
    chosen = att, binary_outcome, three_arms, weights, clusters
    tasks = [
        (_on_real, d, name, folder.resolve(), k) for d in chosen for name in _MATRICES for k in range(_DRAWS)
    ]
    cells = pd.DataFrame(run(tasks)).groupby("design", sort=False)
    return cells.mean().assign(draws=cells.size(), mc_error=cells["covers"].sem()).reset_index()


def _stores(levels: int, size: int, others: int, k: int) -> dict[str, Any]:
    rng = np.random.default_rng([_SEED, k])
    groups = np.repeat(np.arange(levels), size)
    level = rng.normal(size=levels)[groups]
    W = rng.normal(size=(len(groups), others))
    T = rng.random(len(groups)) < expit(level)
    Y = T + level + W[:, 0] + rng.normal(size=len(groups))
    table = pd.DataFrame(W).add_prefix("x").assign(store=pd.Categorical(groups))
    error = FIDDLE().fit(Y, T, W=table, groups=groups).ate() - 1
    return {"confounder": f"{levels} stores of {size}, {others} other columns", "error": error}


def _shape(name: str, k: int) -> dict[str, Any]:
    rng = np.random.default_rng([_SEED, k])
    X = rng.normal(size=(4000, 300))
    X[:, 0] = rng.integers(3 * 365, size=len(X))
    c = np.cos(2 * np.pi * X[:, 0] / 365) if name == "seasons" else 0.7 * np.sign(X[:, 1] * X[:, 2])
    propensity = 0.1 + 0.8 * expit(1.5 * c)
    T = rng.binomial(1, propensity)
    study = datasets.Study(c + T + rng.normal(0, 0.7, len(c)), T, X, propensity, c, c + 1, 1)
    scores = study.oracle_scores()
    distance = (FIDDLE().fit(study.Y, T, W=X).ate() - scores.mean()) / scores.std() * np.sqrt(len(c))
    return {"confounder": f"{name}: distance from the oracle, in its errors", "error": distance}


def missed() -> pd.DataFrame:
    sizes = (250, 12, 1), (30, 100, 300), (250, 12, 1000), (4000, 3, 20)
    tasks = [(_stores, *size, k) for size in sizes for k in range(5)]
    errors = pd.DataFrame(
        run([*tasks, *((_shape, name, k) for name in ("seasons", "signs") for k in range(10))])
    )
    return (
        errors.groupby("confounder", sort=False)["error"]
        .agg(draws="size", rmse=lambda e: np.sqrt(np.square(e).mean()), largest=lambda e: e.abs().max())
        .reset_index()
    )
