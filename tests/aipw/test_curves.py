"""A curve is E[Y(t)]: the data choose its shape, and each row has its own response."""

import warnings

import numpy as np
import pytest
import statsmodels.api as sm
from scipy.special import expit
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures

from fiddle_econml import FIDDLE, FiddleWarning, load
from fiddle_econml._aipw.response import RowResponses
from fiddle_econml._data.rows import Rows
from tests.support import assert_within_four_errors, on_threads, pair

N = 4000
LINES = {"model_regression": LinearRegression(), "model_propensity": LinearRegression()}


def curve(**options):
    return FIDDLE(**{"discrete_treatment": False, "treatment_featurizer": "spline"} | options)


def confounded(w, e, rng):
    return 0.8 * w + e


# The dose, each row's mean outcome, its distribution, the two doses, and the largest sound standard error.
DESIGNS = {
    "a count": (
        lambda w, e, rng: rng.poisson(np.exp(0.3 * w + 1.5 * e)).astype(float),
        lambda t, w: 2 * (1 - np.exp(-t / 2)) + w,
        "normal",
        (0, 1),
        0.06,
    ),
    "a mass at zero": (
        lambda w, e, rng: rng.gamma(2, 5, N) * (e > 0.25),
        lambda t, w: (t > 0) + 0.05 * t + w,
        "normal",
        (0, 1),
        0.15,
    ),
    "a mass at the top": (
        lambda w, e, rng: np.minimum(w + e, 1),
        lambda t, w: (t == 1) + w,
        "normal",
        (0.8, 1),
        0.12,
    ),
    "a logarithm": (
        lambda w, e, rng: np.exp(0.5 * w + 1.5 * e),
        lambda t, w: np.log(t) + w,
        "normal",
        (0.03, 1),
        0.15,
    ),
    "a jump": (confounded, lambda t, w: 2 * (t > 0.3) + w, "normal", (0, 0.6), 0.12),
    "a slope that varies": (confounded, lambda t, w: t * (1 + w / 2) + w, "normal", (0, -2), 0.1),
    "an event": (confounded, lambda t, w: expit(-2 + 0.7 * t + 1.2 * w), "event", (0, -2), 0.03),
    "a rate": (confounded, lambda t, w: np.exp(0.5 + 0.4 * t + 0.6 * w), "count", (0, -2), 0.12),
}


def draw(name):
    dose, mean, kind, (low, high), _ = DESIGNS[name]
    rng = np.random.default_rng(0)
    w, e, noise, other = rng.normal(size=(4, N))
    t = dose(w, e, rng)
    by_kind = {"normal": lambda m: m + noise, "event": lambda m: rng.random(N) < m, "count": rng.poisson}
    truth = np.mean(mean(np.full(N, high), w) - mean(np.full(N, low), w))
    return by_kind[kind](mean(t, w)), t, np.column_stack([w, other]), {"T0": low, "T1": high}, truth


@pytest.mark.parametrize("name", DESIGNS)
def test_the_curve_is_the_mean_response(name, tmp_path):
    Y, T, W, doses, truth = draw(name)
    fit = curve().fit(Y, T, W=W)
    effect = fit.average_effect(**doses)
    assert_within_four_errors(effect, truth)
    assert effect.stderr < DESIGNS[name][-1]
    assert not [text for text in fit.diagnostics().warnings if "After weighting" in text]
    assert fit.ate_interval(**doses) == pytest.approx(effect.conf_int)
    assert fit.sensitivity_interval(doses["T1"], c_y=0, c_t=0, T0=doses["T0"]) == pytest.approx(
        effect.conf_int, abs=1e-3
    )
    fit.save(tmp_path / "model")
    assert load(tmp_path / "model").average_effect(**doses) == effect
    assert pair(load(tmp_path / "model"), W[:, 1] > 0, **doses) == pytest.approx(
        pair(fit, W[:, 1] > 0, **doses)
    )


@pytest.mark.parametrize(
    "design", ["weights", "clusters", "folds", "own learners", "two workers", "subgroup"]
)
def test_responses_that_vary_in_each_design(design):
    """One shape for everyone would give about -1.3, for -2."""
    Y, T, W, doses, _ = draw("a slope that varies")
    cubic = make_pipeline(PolynomialFeatures(3), LinearRegression())
    weight = np.where(W[:, 0] > 0, 2.0, 1.0)
    arguments = {"weights": {"sample_weight": weight}, "clusters": {"groups": np.arange(N) // 10}}.get(
        design, {}
    )
    options = {"folds": {"cv": 2}, "own learners": dict.fromkeys(LINES, cubic)}.get(design, {})
    if design == "two workers":
        fit, other = on_threads(lambda k: curve().fit(Y[k::2], T[k::2], W=W[k::2]))
        assert pair(fit, **doses) == pair(other, **doses)
    else:
        fit = curve(**options).fit(Y, T, W=W, **arguments)
    target = W[:, 0] < 0.5 if design == "subgroup" else "ate"
    population = {"weights": weight, "subgroup": target}.get(design)
    effect = fit.average_effect(target, **doses)
    assert_within_four_errors(effect, np.average(-2 - W[:, 0], weights=population))
    assert effect.stderr < 0.12


def test_the_second_stage_is_g_computation_with_a_logistic_regression():
    rng = np.random.default_rng(0)
    w, t = rng.normal(size=(2, N))
    y = (rng.random(N) < expit(w + t - 1)).astype(float)
    grid = np.array([[0.0], [0.0], [1.0], [1.0]])  # so the coefficient is the contrast of 1 against 0
    responses = RowResponses("logit", grid, w[:, None], np.empty((N, 0)), np.empty((1, 0)))
    scores, _ = responses._effects(Rows(y, np.zeros(N, dtype=int), np.ones(N), None, dose=t))

    model = sm.Logit(y, np.column_stack([np.ones(N), w, t])).fit(disp=0, cov_type="HC0")
    low, high = (np.column_stack([np.ones(N), w, np.full(N, dose)]) for dose in (0, 1))
    effects = model.predict(high) - model.predict(low)
    gradient = (
        np.mean([model.predict(x) * (1 - model.predict(x)) @ x * s for x, s in ((high, 2), (low, -2))], 0) / N
    )
    assert scores.mean() == pytest.approx(effects.mean(), rel=1e-3)
    assert scores.var() / N == pytest.approx(
        gradient @ model.cov_params() @ gradient + effects.var() / N, rel=0.03
    )


def test_a_shape_that_does_not_fit_is_reported():
    Y, T, W, _, _ = draw("a jump")
    with pytest.warns(FiddleWarning, match="shape does not fit.*'spline'"):
        curve(treatment_featurizer=PolynomialFeatures(2), **LINES).fit(Y, T, W=W)
    sound = curve(treatment_featurizer=PolynomialFeatures(2), **LINES).fit(Y - 2 * (T > 0.3) + T**2, T, W=W)
    assert sound.diagnostics().warnings == []


def test_doses_that_some_kinds_of_rows_never_get_are_reported():
    rng = np.random.default_rng(0)
    w, e, noise = rng.normal(size=(3, N))
    fit = curve(**LINES).fit(w + noise, 1.5 * w + e, W=w)
    with pytest.warns(FiddleWarning, match="never got a dose as far out as 3"):
        fit.average_effect(T0=0, T1=3)
    with warnings.catch_warnings(action="error"):
        fit.average_effect(T0=-0.2, T1=0.2)
        fit.dose_response()


def test_a_skewed_dose_does_not_widen_the_interval_of_another():
    for seed in range(4):
        w1, w2, e1, e2, noise = np.random.default_rng(seed).normal(size=(5, 1000))
        T = np.column_stack([w1 + e1, np.exp(0.5 * w2 + 1.7 * e2)])
        W = np.column_stack([w1, w2])
        Y = T @ [-1, 0.05] + w1 + w2 + noise
        fit = FIDDLE(discrete_treatment=False).fit(Y, T, W=W)
        regression = sm.OLS(Y, sm.add_constant(np.hstack([T, W]))).fit(cov_type="HC1")
        assert np.ptp(fit.ate_interval(T1=[1, 0])) < 1.3 * np.ptp(regression.conf_int()[1])
        low, high = fit.const_marginal_effect_interval()
        assert (low[0, 1], high[0, 1]) == pytest.approx(fit.average_effect(T1=[0, 1]).conf_int)


@pytest.mark.parametrize("featurizer", [None, "spline"])
def test_a_dose_in_one_column_keeps_that_axis_as_in_econml(featurizer):
    Y, T, W, _, _ = draw("a slope that varies")
    fit = curve(treatment_featurizer=featurizer, **LINES).fit(Y, T[:, None], W=W)
    flat = curve(treatment_featurizer=featurizer, **LINES).fit(Y, T, W=W)
    at = np.zeros((5, 1))
    assert fit.marginal_effect(at).shape == fit.marginal_effect_interval(at)[0].shape == (5, 1)
    assert fit.marginal_ate(at).shape == fit.marginal_ate_interval(at)[0].shape == (1,)
    np.testing.assert_allclose(
        fit.marginal_effect_interval(at)[0][:, 0], flat.marginal_effect_interval(at)[0]
    )
    assert fit.effect().shape == (1,)
