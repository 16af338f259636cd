"""The default beside the regression in the textbook, on the grid of `textbook_designs`."""

from __future__ import annotations

from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import stats
from scipy.interpolate import CubicSpline
from scipy.special import expit

from fiddle_econml import FIDDLE
from ray_jobs.benchmarks.awkward_designs import DESIGNS
from ray_jobs.benchmarks.tasks import run
from ray_jobs.benchmarks.textbook_designs import ARMS, KNOBS, Textbook, textbook

_DRAWS = 600
_AWKWARD_DRAWS = 100  # of each design
_FIRST = 100_000  # times the run's seed
_ENOUGH = 40  # draws, for a pair of values to be judged
_STANDARDS = {"bias": (-0.3, 0.3), "covers": (0.92, 0.98), "width": (0, 1.25), "warns": (0, 0.1)}


def fiddle(study: Textbook) -> FIDDLE:
    kind = study.knobs["treatment"]
    outcome = study.knobs["outcome"]
    return FIDDLE(
        discrete_treatment=kind in (*ARMS, "instrument"),
        discrete_outcome=outcome in ("binary", "rare"),
        missing_outcome="weight" if outcome == "missing" else "error",
        treatment_featurizer="spline" if kind == "curve" else None,
        cv=study.knobs["cv"],
    ).fit(study.Y, study.T, W=study.W, **study.options)


def regression(study: Textbook) -> tuple[float, float]:
    """Least squares with fixed effects, a logistic fit, a spline or two stages; with robust errors."""
    seen = ~np.isnan(study.Y)
    kind = study.knobs["treatment"]
    given = {name: values[seen] for name, values in study.options.items()}
    Y = study.Y[seen]
    W = study.W[seen]
    weight = given.get("sample_weight", np.ones(seen.sum()))
    D = (
        np.eye(ARMS[kind])[study.T[seen], 1:]
        if kind in ARMS
        else study.T[seen].reshape(len(Y), -1).astype(float)
    )
    contrast = np.eye(D.shape[1])[0]
    if kind == "curve":
        has_mass = study.knobs["dose"] == "zero-heavy"
        smooth = D[D > 0] if has_mass else D
        knots = np.unique(np.quantile(smooth, [0.05, 0.275, 0.5, 0.725, 0.95]))  # a large cluster can tie two
        spline = CubicSpline(knots, np.eye(len(knots))[:, 1:], bc_type="natural")
        doses = np.append(D, [0, 1])
        inside = doses.clip(knots[0], knots[-1])
        basis = spline(inside) + spline(inside, 1) * (doses - inside)[:, None]
        if has_mass:
            basis = np.column_stack([basis, doses > 0])
        D = basis[:-2] - basis[-2]
        contrast = basis[-1] - basis[-2]
    controls = pd.get_dummies(W.drop(columns="unit", errors="ignore"), drop_first=True).to_numpy(dtype=float)
    table = np.column_stack([Y, given.get("Z", Y), D, controls])
    if "unit" in W:
        sums = (
            pd.DataFrame(np.column_stack([weight, weight[:, None] * table]))
            .groupby(given["groups"])
            .transform("sum")
        )
        table = table - sums.to_numpy()[:, 1:] / sums.to_numpy()[:, :1]
    Y, Z, X = table[:, 0], table[:, 1], np.column_stack([table[:, 2:], np.ones(len(Y))])
    robust = (
        {"cov_type": "cluster", "cov_kwds": {"groups": given["groups"]}}
        if "groups" in given
        else {"cov_type": "HC1"}
    )
    if kind == "instrument":
        fitted = np.column_stack(
            [sm.WLS(X[:, 0], np.column_stack([Z, X[:, 1:]]), weight).fit().fittedvalues, X[:, 1:]]
        )
        slopes = sm.WLS(Y, fitted, weight).fit().params
        # So that the second stage's residuals are the structural ones.
        Y = Y - (X - fitted) @ slopes
        X = fitted
    gradient = np.append(contrast, np.zeros(X.shape[1] - len(contrast)))
    if not study.logistic:
        fit = sm.WLS(Y, X, weight).fit(**robust)
        return float(gradient @ fit.params), float(np.sqrt(gradient @ fit.cov_params() @ gradient))
    fit = sm.GLM(Y, X, sm.families.Binomial(), var_weights=weight).fit(**robust)
    control = X * (np.arange(X.shape[1]) >= len(contrast))
    risks = [(expit(arm @ fit.params), arm) for arm in (control, control + gradient)]
    slopes = np.diff(
        [np.average((risk * (1 - risk))[:, None] * arm, 0, weight) for risk, arm in risks], axis=0
    )[0]
    return float(np.average(risks[1][0] - risks[0][0], weights=weight)), float(
        np.sqrt(slopes @ fit.cov_params() @ slopes)
    )


def once(seed: int) -> dict[str, Any]:
    study = textbook(seed)
    fit = fiddle(study)
    value, stderr = regression(study)
    effect = fit.average_effect(T0=[0, 0], T1=[1, 0]) if np.ndim(study.T) == 2 else fit.average_effect()
    groups = study.options.get("groups", np.arange(len(study.Y)))
    quantile = stats.t.ppf(0.975, len(np.unique(groups)) - 1)
    bound = 0.0
    if study.oracle is not None:
        weight = study.options.get("sample_weight", np.ones(len(groups)))
        sums = np.bincount(groups, weight * (study.oracle - np.average(study.oracle, weights=weight)))
        bound = float(np.linalg.norm(sums) / weight.sum())
    return study.knobs | {
        "bias": (effect.value - study.truth) / stderr,
        "covers": effect.conf_int[0] <= study.truth <= effect.conf_int[1],
        "width": min(np.ptp(effect.conf_int) / (2 * quantile * max(stderr, bound)), 1e6),
        "warns": bool(fit.diagnostics().warnings),
        "regression's bias": (value - study.truth) / stderr,
        "regression covers": abs(value - study.truth) <= quantile * stderr,
    }


def awkward_once(name: str, seed: int) -> dict[str, Any]:
    study = DESIGNS[name](np.random.default_rng([seed, 20]))
    fit = study.fit()
    effect = study.ask(fit)
    value, stderr = study.textbook
    groups = study.data.get("groups", np.arange(len(study.data["Y"])))
    quantile = stats.t.ppf(0.975, len(np.unique(groups)) - 1)
    return {
        "design": name,
        "bias": (effect.value - study.truth) / stderr,
        "covers": effect.conf_int[0] <= study.truth <= effect.conf_int[1],
        "width": np.ptp(effect.conf_int) / (2 * quantile * stderr),
        "warns": bool(fit.diagnostics().warnings),
        "regression covers": abs(value - study.truth) <= quantile * stderr,
    }


def awkward(seed: int) -> pd.DataFrame:
    tasks = [(awkward_once, name, _FIRST * seed + k) for name in DESIGNS for k in range(_AWKWARD_DRAWS)]
    by_design = pd.DataFrame(run(tasks)).groupby("design", sort=False)
    return _shown(pd.DataFrame({name: _measures(draws) for name, draws in by_design}).T)


def _measures(draws: pd.DataFrame) -> dict[str, float]:
    means = draws[["bias", "covers", "warns", "regression covers"]].mean()
    errors = {"bias error": draws["bias"].sem(), "covers error": draws["covers"].sem()}
    return {"draws": len(draws), **means, "width": draws["width"].median(), **errors}


def by_value(draws: pd.DataFrame) -> pd.DataFrame:
    rows = {"all": _measures(draws)}
    for knob, values in KNOBS.items():
        rows |= {f"{knob}: {value}": _measures(draws[draws[knob] == value]) for value in values}
    is_event = draws["outcome"].isin(["binary", "rare"])
    rows["treatment: curve of a risk"] = _measures(draws[is_event & (draws["treatment"] == "curve")])
    return pd.DataFrame(rows).T.dropna()


def pairs_outside(draws: pd.DataFrame) -> tuple[int, pd.DataFrame]:
    """Count the pairs of values with enough draws, and list those over two standard errors off a standard."""
    judged = 0
    missed = {}
    for pair in combinations(KNOBS, 2):
        for values, part in draws.groupby(list(pair)):
            if len(part) < _ENOUGH:
                continue
            judged = judged + 1
            found = _measures(part)
            root = np.sqrt(len(part))
            spread = 1.25 * stats.median_abs_deviation(part["width"], scale="normal")
            errors = {"bias": part["bias"].std(), "covers": 0.27, "width": spread, "warns": 0.3}
            if any(
                abs(found[k] - np.clip(found[k], *ends)) > 2 * errors[k] / root
                for k, ends in _STANDARDS.items()
            ):
                missed["; ".join(f"{knob}: {value}" for knob, value in zip(pair, values, strict=True))] = (
                    found
                )
    return judged, pd.DataFrame(missed).T


def _draws(seed: int) -> pd.DataFrame:
    return pd.DataFrame(run([(once, _FIRST * seed + k) for k in range(_DRAWS)]))


def _shown(measures: pd.DataFrame) -> pd.DataFrame:
    forms = {"draws": "{:.0f}", "bias": "{:z.2f}", "covers": "{:.1%}", "regression covers": "{:.1%}"}
    forms |= {"width": "{:.2f}", "warns": "{:.0%}"}
    columns = {name.capitalize(): measures[name].map(form.format).astype(str) for name, form in forms.items()}
    columns["Bias"] += measures["bias error"].map(" ({:.2f})".format).astype(str)
    columns["Covers"] += (100 * measures["covers error"]).map(" ({:.1f})".format).astype(str)
    return pd.DataFrame(columns).reset_index(names="Design")


def every_value(seed: int) -> pd.DataFrame:
    return _shown(by_value(_draws(seed)))


def every_pair(seed: int) -> pd.DataFrame:
    judged, missed = pairs_outside(_draws(seed))
    measures = [*_STANDARDS, "draws", "regression covers", "bias error", "covers error"]
    table = _shown(missed.reindex(columns=measures))
    return table.rename(columns={"Design": f"{len(missed)} of {judged} pairs"})


def in_brief(seed: int) -> pd.DataFrame:
    """All draws, each kind of treatment, dose, compliance and cv, and the values that do worst on some
    measure.
    """
    table = by_value(_draws(seed))
    worst = {
        table["bias"].abs().idxmax(),
        table["covers"].idxmin(),
        *table[["covers", "width", "warns"]].idxmax(),
    }
    return _shown(table[table.index.str.match("all|treatment|dose|compliance|cv") | table.index.isin(worst)])
