"""Short real tables under designs that are drawn at random, so that no one design can be tuned for."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import scale

from fiddle_econml import datasets
from ray_jobs.studies.cells import matrix


def _function(name: str, folder: Path, kind: str, seed: int) -> Any:
    """One of `simulate_on`'s confounders, or the real label as a classifier of half the rows sees it."""
    X = matrix(name, folder)
    if kind != "label":
        study = datasets.simulate_on(X, kind, seed)
        return (study.mu1 - study.mu0 - 1) / 0.3
    rng = np.random.default_rng(seed)
    labels = np.load(folder / "wide" / f"{name}.npz")["label"]
    Z = np.clip(scale(X), -5, 5).astype(np.float32)
    taught = rng.random(len(X)) < 0.5
    probabilities = LogisticRegression(C=0.01, max_iter=300).fit(Z[taught], labels[taught]).predict_proba(Z)
    return np.clip(
        scale(probabilities.astype(float) @ rng.permutation(np.linspace(-1, 1, probabilities.shape[1]))),
        -3,
        3,
    )


def varied_design(name: str, folder: Path, seed: int) -> datasets.Study:
    rng = np.random.default_rng([seed, 2])
    label = "components" if name == "returns" else "label"  # the one table without a label
    kinds = [label if kind == "learned" else kind for kind in rng.choice(datasets.CONFOUNDINGS, 3).tolist()]
    knobs = {
        "selection": rng.choice([0.5, 1, 1.5]) * rng.choice([-1, 1]),
        "instrument": rng.choice([0, 0.7]),
        "treated": rng.choice([0.15, 0.3, 0.5]),
        "prognostic": rng.choice([0, 1]),
        "heterogeneity": rng.choice([0, 0.5]),
        "noise": rng.choice([0.5, 1, 2]),
    }
    c, prognostic, instrument = (
        size * _function(name, folder, kind, 3 * seed + k) if size else 0.0
        for k, (kind, size) in enumerate(
            zip(kinds, (1, knobs["prognostic"], knobs["instrument"]), strict=True)
        )
    )

    def probability(intercept: float) -> Any:
        return 0.02 + 0.96 * expit(intercept + knobs["selection"] * c + instrument)

    propensity = probability(
        brentq(lambda intercept: probability(intercept).mean() - knobs["treated"], -9, 9)
    )
    T = (rng.random(len(propensity)) < propensity).astype(int)
    mu0 = c + prognostic
    effect = np.ones(len(T)) + knobs["heterogeneity"] * c
    Y = mu0 + T * effect + knobs["noise"] * rng.normal(size=len(T))
    return datasets.Study(Y, T, matrix(name, folder), propensity, mu0, mu0 + effect, float(effect.mean()))  # type: ignore[arg-type]
