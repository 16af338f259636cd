"""Studies that each need a mechanism of their own, beside the textbook's answer to them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy.interpolate import CubicSpline
from scipy.optimize import minimize_scalar
from scipy.special import expit

from fiddle_econml import FIDDLE


@dataclass
class Awkward:
    data: dict[str, Any]  # the arguments of `fit`
    truth: float
    textbook: tuple[float, float]  # its estimate and standard error
    parameters: dict[str, Any] = field(default_factory=dict)
    ask: Callable[[FIDDLE], Any] = FIDDLE.average_effect

    def fit(self) -> FIDDLE:
        return FIDDLE(**self.parameters).fit(**self.data)


def _least_squares(Y: Any, T: Any, controls: Any, groups: Any = None) -> tuple[float, float]:
    robust: dict[str, Any] = {"cov_type": "HC1"}
    if groups is not None:
        robust = {"cov_type": "cluster", "cov_kwds": {"groups": groups}}
    fit = sm.OLS(Y, np.column_stack([T, np.ones(len(Y)), controls]).astype(float)).fit(**robust)
    return float(fit.params[0]), float(fit.bse[0])


def trimmed_by_a_mask(rng: np.random.Generator) -> Awkward:
    """Overlap is poor, and the rows that have it are passed as a subgroup."""
    W = rng.normal(size=(1500, 4))
    propensity = expit(3 * W[:, 0])
    T = rng.random(1500) < propensity
    Y = W[:, 0] + W[:, 1] + T + rng.normal(size=1500)
    kept = np.abs(propensity - 0.5) < 0.4
    textbook = _least_squares(Y[kept], T[kept], W[kept])
    return Awkward(
        {"Y": Y, "T": T, "W": W},
        1.0,
        textbook,
        ask=lambda fit: fit.average_effect(fit.propensity_.min(axis=1) >= 0.1),
    )


def stores_treated_whole(rng: np.random.Generator) -> Awkward:
    """The store's name is a covariate as well as the cluster."""
    store = np.repeat(np.arange(60), 20)
    x = rng.normal(size=1200)
    T = rng.permutation(60)[store] < 30
    Y = x + T + rng.normal(size=60)[store] + rng.normal(size=1200)
    W = pd.DataFrame({"x": x, "store": [f"store {k}" for k in store]})
    return Awkward({"Y": Y, "T": T, "W": W, "groups": store}, 1.0, _least_squares(Y, T, x, store))


def switchback(rng: np.random.Generator) -> Awkward:
    """Blocks of four hours are randomised for two weeks, and each row's time is a covariate."""
    block = np.repeat(np.arange(84), 15)
    hours = 4 * (block + rng.random(len(block)))
    x = rng.normal(size=len(block))
    T = rng.random(84)[block] < 0.5
    daily = np.sin(2 * np.pi * hours / 24)
    Y = x + daily + T + 0.5 * rng.normal(size=84)[block] + rng.normal(size=len(block))
    W = pd.DataFrame({"x": x, "time": pd.Timestamp("2024-03-04") + pd.to_timedelta(hours, unit="h")})
    textbook = _least_squares(Y, T, np.column_stack([x, daily]), block)
    return Awkward({"Y": Y, "T": T, "W": W, "groups": block}, 1.0, textbook)


def pairs_and_singletons(rng: np.random.Generator, has_arms: bool = False) -> Awkward:
    """A unit's effect confounds a dose, or arms, and a third of the units have one row."""
    unit = np.append(np.repeat(np.arange(400), 2), np.arange(400, 600))
    level = rng.normal(size=600)[unit]
    x = rng.normal(size=1000)
    T = level + 0.5 * x + rng.normal(size=1000)
    T = (T > 0).astype(float) if has_arms else T
    Y = T + 1.5 * level + x + rng.normal(size=1000)
    changes = np.diff(np.array([Y, T, x])[:, :800].reshape(3, 400, 2))[:, :, 0]
    W = pd.DataFrame({"x": x, "unit": pd.Categorical(unit)})
    data = {"Y": Y, "T": T, "W": W, "groups": unit}
    return Awkward(data, 1.0, _least_squares(*changes), {"discrete_treatment": has_arms})


def arms_in_pairs(rng: np.random.Generator) -> Awkward:
    return pairs_and_singletons(rng, has_arms=True)


def entered_twice(rng: np.random.Generator) -> Awkward:
    """Every row is in the table twice, with its order number, its time and its postcode."""
    n = 600
    x = rng.normal(size=n)
    T = rng.random(n) < expit(x)
    Y = x + T + rng.normal(size=n)
    W = pd.DataFrame(
        {
            "x": x,
            "order": [f"{number:08x}" for number in rng.integers(2**32, size=n)],
            "time": pd.Timestamp("2022-01-01") + pd.to_timedelta(rng.uniform(0, 700, n), unit="D"),
            "postcode": [f"P{number}" for number in rng.integers(1500, size=n)],
        }
    )
    row = np.repeat(np.arange(n), 2)
    data = {"Y": Y[row], "T": T[row], "W": W.iloc[row].reset_index(drop=True), "groups": row}
    return Awkward(data, 1.0, _least_squares(Y, T, x))


def counts_over_years(rng: np.random.Generator) -> Awkward:
    """The count is in proportion to a skewed time at risk. The textbook is a Poisson regression."""
    years = rng.lognormal(0, 1.2, 1000)
    x = rng.normal(size=1000)
    T = rng.random(1000) < expit(0.5 * x + 0.5 * np.log(years))
    Y = rng.poisson(years * np.exp(0.4 * x) * 0.7**T)
    design = np.column_stack([T, np.ones(1000), x, np.log(years)]).astype(float)
    poisson = sm.GLM(Y, design, sm.families.Poisson()).fit(cov_type="HC1")
    ratio = float(np.exp(poisson.params[0]))
    return Awkward(
        {"Y": Y, "T": T, "W": pd.DataFrame({"x": x, "years": years})},
        0.7,
        (ratio, ratio * float(poisson.bse[0])),
        ask=lambda fit: fit.average_effect(scale="ratio"),
    )


def _effect_at_one(**arms: Any) -> Callable[[FIDDLE], Any]:
    """Ask for the effect where the one modifier is 1."""

    def ask(fit: FIDDLE) -> Any:
        inference = fit.effect_inference([[1.0]], **arms)
        return SimpleNamespace(value=inference.point_estimate[0], conf_int=np.ravel(inference.conf_int()))

    return ask


def _interacted(Y: Any, T: Any, x: Any, controls: Any, contrast: Any, Z: Any = None) -> tuple[float, float]:
    """Least squares on T and its product with x, or two stages with `Z`. Return the `contrast` at x = 1."""

    def design(columns: Any) -> Any:
        columns = np.reshape(columns, (len(Y), -1))
        return np.column_stack([columns, columns * (x[:, None] - 1), np.ones(len(Y)), x, controls])

    regressors = design(T)
    instruments = regressors if Z is None else design(Z)
    weights = np.linalg.solve(instruments.T @ regressors, instruments.T)
    residuals = Y - regressors @ (weights @ Y)
    of_contrast = contrast @ weights[: len(contrast)]
    return float(of_contrast @ Y), float(np.linalg.norm(of_contrast * residuals))


def instrument_with_a_modifier(rng: np.random.Generator) -> Awkward:
    """Compliance varies with the modifier too."""
    x, w, taste, noise = rng.normal(size=(4, 1500))
    Z = rng.random(1500) < expit(0.5 * w)
    T = (2 + 0.5 * x) * Z - 1 + taste > 0
    Y = (1 + 0.5 * x) * T + x + w + 0.7 * taste + noise
    data = {"Y": Y, "T": T, "X": x[:, None], "W": w, "Z": Z}
    return Awkward(data, 1.5, _interacted(Y, T, x, w, [1.0], Z), ask=_effect_at_one())


def two_doses_with_a_modifier(rng: np.random.Generator) -> Awkward:
    """How freely the first dose varies depends on the modifier too."""
    x, w, first, second, noise = rng.normal(size=(5, 800))
    T = np.column_stack([w + np.exp(0.3 * x) * first, x + 0.5 * first + second])
    Y = (1 + 0.5 * x) * T[:, 0] - 0.5 * T[:, 1] + x + w + noise
    data = {"Y": Y, "T": T, "X": x[:, None], "W": w}
    textbook = _interacted(Y, T, x, w, [1.0, 0.0])
    return Awkward(data, 1.5, textbook, {"discrete_treatment": False}, _effect_at_one(T0=[0, 0], T1=[1, 0]))


def curve_with_a_modifier(rng: np.random.Generator) -> Awkward:
    """The textbook is a natural spline with five knots, times the modifier."""
    x, w, own, noise = rng.normal(size=(4, 1000))
    T = 0.5 * w + 0.3 * x + own
    Y = (1 + 0.5 * x) * 2 * np.tanh(T / 2) + x + w + noise
    knots = np.quantile(T, [0.05, 0.275, 0.5, 0.725, 0.95])
    spline = CubicSpline(knots, np.eye(5)[:, 1:], bc_type="natural")
    inside = T.clip(knots[0], knots[-1])
    basis = spline(inside) + spline(inside, 1) * (T - inside)[:, None]
    textbook = _interacted(Y, basis, x, w, spline(1) - spline(0))
    parameters = {"discrete_treatment": False, "treatment_featurizer": "spline"}
    data = {"Y": Y, "T": T, "X": x[:, None], "W": w}
    return Awkward(data, 3 * np.tanh(0.5), textbook, parameters, _effect_at_one(T0=0, T1=1))


def dose_with_lost_outcomes(rng: np.random.Generator) -> Awkward:
    """High doses lose more outcomes, and so do the rows whose effect is large.

    The textbook weighs the others by their true probability of having one.
    """
    W = rng.normal(size=(1500, 3))
    T = 0.6 * W[:, 0] + rng.normal(size=1500)
    Y = (1 + 0.5 * W[:, 1]) * T + W[:, 0] + rng.normal(size=1500)
    stays = expit(1 - 0.4 * T - 0.8 * W[:, 1])
    seen = rng.random(1500) < stays
    design = np.column_stack([T, np.ones(1500), W])
    weighted = sm.WLS(Y[seen], design[seen], 1 / stays[seen]).fit(cov_type="HC1")
    data = {"Y": np.where(seen, Y, np.nan), "T": T, "W": W}
    parameters = {"discrete_treatment": False, "missing_outcome": "weight"}
    return Awkward(data, 1.0, (float(weighted.params[0]), float(weighted.bse[0])), parameters)


def one_strong_gene(rng: np.random.Generator, genotypes: Any = None) -> Awkward:
    """One SNP of 200 relatives is the treatment, and the SNPs that are not near it are the covariates.

    Without real `genotypes`, they are those of 25 families. The textbook is a kinship model.
    """
    G = _families(rng) if genotypes is None else genotypes[rng.choice(len(genotypes), 200, replace=False)]
    G = G[:, G.std(axis=0) > 0]
    is_carrier = np.median(G, axis=0) < G
    snp = rng.choice(np.flatnonzero(np.abs(is_carrier.mean(axis=0) - 0.4) < 0.1))
    T = is_carrier[:, snp]
    W = G[:, np.abs(np.arange(G.shape[1]) - snp) > G.shape[1] // 20]
    standardised = (W - W.mean(axis=0)) / W.std(axis=0) / np.sqrt(W.shape[1])
    Y = T + np.sqrt(0.5) * (standardised @ rng.normal(size=W.shape[1]) + rng.normal(size=200))
    return Awkward({"Y": Y, "T": T, "W": W}, 1.0, kinship_model(Y, T, standardised))


def _families(rng: np.random.Generator, n_segments: int = 100, length: int = 20) -> Any:
    """Each of 25 pairs of parents has eight offspring, and each segment is one of eight founders'."""
    founders = rng.random((8, n_segments, length)) < 0.4
    of_parents = rng.integers(8, size=(25, 2, 2, n_segments))[np.repeat(np.arange(25), 8)]
    inherited = np.take_along_axis(of_parents, rng.integers(2, size=(200, 2, 1, n_segments)), axis=2)[:, :, 0]
    return founders[inherited, np.arange(n_segments)].sum(axis=1).reshape(200, -1).astype(float)


def kinship_model(Y: Any, T: Any, standardised: Any) -> tuple[float, float]:
    """Generalised least squares with Var(Y) = s (h K + (1 - h) I), and h by restricted maximum likelihood."""
    eigenvalues, vectors = np.linalg.eigh(standardised @ standardised.T)
    y = vectors.T @ Y
    design = vectors.T @ np.column_stack([T, np.ones(len(Y))])

    def fit_at(h: float) -> Any:
        return sm.WLS(y, design, 1 / (h * eigenvalues + 1 - h)).fit()

    def restricted_loss(h: float) -> float:
        fit = fit_at(h)
        determinants = np.log(h * eigenvalues + 1 - h).sum() - np.linalg.slogdet(fit.normalized_cov_params)[1]
        return float(determinants + fit.df_resid * np.log(fit.ssr))

    best = fit_at(minimize_scalar(restricted_loss, bounds=(0, 0.99), method="bounded").x)
    return float(best.params[0]), float(best.bse[0])


DESIGNS: dict[str, Callable[[np.random.Generator], Awkward]] = {
    design.__name__.replace("_", " "): design
    for design in (
        trimmed_by_a_mask,
        stores_treated_whole,
        switchback,
        pairs_and_singletons,
        arms_in_pairs,
        entered_twice,
        counts_over_years,
        instrument_with_a_modifier,
        two_doses_with_a_modifier,
        curve_with_a_modifier,
        dose_with_lost_outcomes,
        one_strong_gene,
    )
}
