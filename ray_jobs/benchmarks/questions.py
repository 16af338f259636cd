"""Coverage beyond the plain average: poor overlap, missing outcomes, doses, and effects that vary."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from fiddle_econml import FIDDLE, datasets
from ray_jobs.benchmarks.tasks import run
from ray_jobs.studies.cells import matrix

_SEED = 21_000  # the first of those used here; none was used in development
_KINDS = ("components", "groups", "diffuse", "sparse")
_DRAWS = {"plain": 32, "clustered": 32, "speech": 16, "words": 20}

Findings = dict[str, bool]


class Setting:
    """Covariates with a confounder c, and an outcome without treatment.

    "plain" has 1,500 rows of 20 correlated columns. "clustered" adds sampling weights that depend on c, and
    clusters of 15 that differ in their outcomes. The others are real tables.
    """

    def __init__(self, name: str, folder: Path, k: int, seed: int = _SEED) -> None:
        self.rng = rng = np.random.default_rng([seed, k])
        simulated = rng.normal(size=(1500, 20)) + rng.normal(size=(1500, 3)) @ rng.normal(0, 0.5, (3, 20))
        self.W = simulated if name in ("plain", "clustered") else matrix(name, folder)
        study = datasets.simulate_on(self.W, _KINDS[k % len(_KINDS)], seed + k)
        self.n = len(self.W)
        self.effect = study.mu1 - study.mu0
        self.propensity = study.propensity
        self.c = (self.effect - 1) / 0.3
        self.y0 = study.mu0 + rng.normal(size=self.n)
        self.weight = np.ones(self.n)
        self.options = dict[str, Any]()
        if name == "clustered":
            groups = np.arange(self.n) // 15
            self.weight = rng.lognormal(0, 0.5, self.n) * (1 + (self.c > 0))
            self.y0 += rng.normal(0, 0.7, groups.max() + 1)[groups]
            self.options = {"groups": groups, "sample_weight": self.weight}

    def draw(self, probability: Any) -> Any:
        return self.rng.random(self.n) < probability

    def covers(self, fit: FIDDLE, target: str = "ate", tilt: Any = 1.0) -> bool:
        low, high = fit.average_effect(target).conf_int
        return bool(low <= np.average(self.effect, weights=self.weight * tilt) <= high)


def poor_overlap(s: Setting) -> Findings:
    """A fifth of the propensities are beyond 0.02 or 0.98. The trimmed effect is about the rows kept."""
    propensity = expit(3 * s.c - 0.5)
    T = s.draw(propensity)
    fit = FIDDLE().fit(s.y0 + T * s.effect, T, W=s.W, **s.options)
    return {
        "Overlap-weighted effect covers": s.covers(fit, "overlap", propensity * (1 - propensity)),
        "Trimmed effect covers": s.covers(fit, "trimmed", fit.propensity_.min(axis=1) >= 0.1),
    }


def missing_outcomes(s: Setting) -> Findings:
    """A fifth are lost: among the treated mostly where c is low, and among the controls where it is high."""
    T = s.draw(s.propensity)
    Y = np.where(s.draw(expit(1.3 + np.where(T, 0.8, -0.5) * s.c)), s.y0 + T * s.effect, np.nan)
    return {
        "ATE with missing outcomes covers": s.covers(
            FIDDLE(missing_outcome="weight").fit(Y, T, W=s.W, **s.options)
        )
    }


def _dose(s: Setting, response: Callable[[Any], Any]) -> tuple[FIDDLE, bool]:
    T = 0.7 * s.c + s.rng.standard_t(8, s.n)
    fit = FIDDLE(discrete_treatment=False).fit(s.y0 + response(T), T, W=s.W, **s.options)
    return fit, any("not linear" in warning for warning in fit.diagnostics().warnings)


def dose(s: Setting) -> Findings:
    fit, warned = _dose(s, lambda T: T * s.effect)
    return {"Effect of a dose covers": s.covers(fit), "A linear response is called curved": warned}


def curved_dose(s: Setting) -> Findings:
    return {"A saturating response is called curved": _dose(s, np.tanh)[1]}


def _modified(s: Setting, slope: float, model_final: str = "auto") -> FIDDLE:
    """X is the three columns that follow the confounder most. The effect is linear in the first."""
    centred = s.W - s.W.mean(axis=0)
    order = np.argsort(-np.abs(s.c @ centred) / (centred.std(axis=0) + 1e-9))
    X = centred[:, order[:3]] / centred[:, order[:3]].std(axis=0)
    T = s.draw(s.propensity)
    Y = s.y0 + T * (1 + slope * X[:, 0])
    return FIDDLE(model_final=model_final).fit(Y, T, X, s.W[:, np.sort(order[3:])], **s.options)


def constant_effect(s: Setting) -> Findings:
    return {"A constant effect is rejected": _modified(s, 0).heterogeneity_test().pvalue < 0.05}


def constant_effect_flexible(s: Setting) -> Findings:
    T = s.draw(s.propensity)
    fit = FIDDLE(model_final="flexible").fit(s.y0 + T, T, X=s.W, **s.options)
    return {"The same, flexible in all covariates": fit.heterogeneity_test().pvalue < 0.05}


def varying_effect(s: Setting) -> Findings:
    fit = _modified(s, 0.3)
    low, high = fit.coef__interval()
    return {
        "coef_ covers": low[0] <= 0.3 <= high[0],
        "A slope of 0.3 is detected": fit.heterogeneity_test().pvalue < 0.05,
    }


_SHARE_OF_DRAWS = {
    **dict.fromkeys((poor_overlap, missing_outcomes, dose, varying_effect), 1.0),
    constant_effect: 0.5,
    constant_effect_flexible: 0.25,
    curved_dose: 0.25,
}


def _once(
    design: Callable[[Setting], Findings], name: str, folder: Path, k: int
) -> list[tuple[str, str, bool]]:
    return [(finding, name, value) for finding, value in design(Setting(name, folder, k)).items()]


def questions(folder: Path) -> pd.DataFrame:
    tasks = [
        (_once, design, name, folder.resolve(), k)
        for name, draws in _DRAWS.items()
        for design, share in _SHARE_OF_DRAWS.items()
        for k in range(int(draws * share))
    ]
    table = pd.DataFrame(
        [row for rows in run(tasks) for row in rows], columns=["Finding", "setting", "value"]
    )
    cells = table.groupby(["Finding", "setting"], sort=False)["value"]
    return cells.agg(lambda v: f"{v.sum()} of {len(v)}").unstack(sort=False).reset_index()
