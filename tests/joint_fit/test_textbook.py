"""Ordinary designs, on which an analyst would run a regression beside us."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import expit
from sklearn.preprocessing import PolynomialFeatures

from fiddle_econml import FIDDLE, FiddleWarning
from ray_jobs.benchmarks import textbook
from tests.support import assert_within_four_errors, linear, pair

pytestmark = pytest.mark.slow


def least_squares(Y, T, W, groups=None):
    robust = (
        {"cov_type": "HC2"} if groups is None else {"cov_type": "cluster", "cov_kwds": {"groups": groups}}
    )
    fit = sm.OLS(Y, np.column_stack([T, W, np.ones(len(Y))])).fit(**robust)
    return fit.params[0], fit.bse[0]


def assert_agrees(draws, widest=1.25):
    """Each draw is an estimator and a regression's answer. Medians keep one wild draw from deciding."""
    ours, theirs = np.array([(pair(estimator), reference) for estimator, reference in draws]).swapaxes(0, 1)
    assert np.median(np.abs(ours[:, 0] - theirs[:, 0]) / theirs[:, 1]) < 0.75
    assert 0.9 < np.median(ours[:, 1] / theirs[:, 1]) < widest


@pytest.mark.filterwarnings("ignore:cov_type not fully supported")
def test_a_sample_of_the_grid():
    draws = pd.DataFrame(map(textbook.once, range(5000, 5050)))
    apart = draws["bias"] - draws["regression's bias"]
    # Each bound is about four Monte Carlo errors of 50 draws from the benchmark's figure.
    assert abs(apart.median()) < 0.25
    assert apart.abs().quantile(0.8) < 0.9
    assert draws["covers"].mean() >= 0.84
    assert 0.95 < draws["width"].median() < 1.15
    assert draws["warns"].mean() <= 0.27


@pytest.mark.parametrize("seed", range(3))
def test_case_control_weights(seed):
    r = np.random.default_rng(seed)
    W = r.normal(size=(100_000, 6))
    T = r.random(len(W)) < expit(0.5 * W[:, 0] - 0.5)
    Y = r.random(len(W)) < expit(-5.5 + 0.7 * T + 0.6 * W[:, 0] + 0.4 * W[:, 1])
    kept = Y | (r.random(len(W)) < 0.01)
    fit = FIDDLE(discrete_outcome=True).fit(
        Y[kept], T[kept], W=W[kept], sample_weight=np.where(Y, 1, 100)[kept]
    )
    effect = fit.average_effect(scale="ratio")
    assert_within_four_errors(effect, 2)
    assert effect.conf_int[1] < 1.8 * effect.conf_int[0]


def panel_of_prices(within, seed):
    r, g = np.random.default_rng(seed), np.repeat(np.arange(150), 10)
    u = r.normal(size=150)[g]
    T = u + within * r.normal(size=1500)
    Y = -1.5 * T + 2.5 * u + r.normal(size=150)[g] + 0.4 * r.normal(size=1500)
    W = pd.DataFrame(r.normal(size=(1500, 3))).add_prefix("w").assign(sku=[f"s{i}" for i in g])
    fit = FIDDLE(discrete_treatment=False).fit(Y, T, W=W, groups=g)
    return fit, least_squares(Y, T, pd.get_dummies(W, drop_first=True).astype(float), g)


@pytest.mark.parametrize("within", [0.2, 1.0])
def test_a_panel_of_prices(within):
    assert_agrees(panel_of_prices(within, seed) for seed in range(3))


def dose_by_area(seed):
    r, g = np.random.default_rng(seed), np.repeat(np.arange(40), 30)
    Z = r.normal(size=(40, 4))
    T, W = (0.5 * Z[:, 0] + r.normal(size=40))[g], np.c_[r.normal(size=(1200, 4)), Z[g]]
    Y = 0.5 * T + W[:, 0] + 0.5 * W[:, 4] + 0.5 * r.normal(size=40)[g] + r.normal(size=1200)
    return FIDDLE(discrete_treatment=False).fit(Y, T, W=W, groups=g), least_squares(Y, T, W, g)


def test_a_dose_set_for_each_area():
    """The regression's own clustered error is a fifth too small here."""
    assert_agrees(map(dose_by_area, range(11)), 1.6)


@pytest.mark.parametrize("propensity", [0.5, None])
def test_a_cluster_randomised_trial(propensity):
    draws = []
    for r in map(np.random.default_rng, range(7)):
        g = np.repeat(np.arange(40), 30)
        W, T = np.c_[r.normal(size=(1200, 3)), r.normal(size=(40, 3))[g]], (r.permutation(40) % 2)[g]
        Y = 0.5 * T + W[:, 0] + 0.3 * W[:, 3:].sum(axis=1) + 0.4 * r.normal(size=40)[g] + r.normal(size=1200)
        draws.append((FIDDLE().fit(Y, T, W=W, groups=g, propensity=propensity), least_squares(Y, T, W, g)))
    assert_agrees(draws, 1.4)
    assert sum(bool(fit.diagnostics().warnings) for fit, _ in draws) <= 2  # one draw in thirty warns


def test_a_small_trial_allows_for_leverage():
    ratios = []
    for r in map(np.random.default_rng, range(8)):
        W, T = r.normal(size=(200, 20)), r.integers(2, size=200)
        Y = 0.5 * T + 0.15 * W.sum(axis=1) + r.normal(size=200)
        ratios.append(pair(FIDDLE().fit(Y, T, W=W, propensity=0.5))[1] / least_squares(Y, T, W)[1])
    assert np.mean(ratios) == pytest.approx(1, abs=0.04)  # without it, 0.9


def test_collinear_effect_features_are_dropped_and_named(study):
    X = pd.DataFrame({"female": study.W.w2 > 0}).astype(int)
    with pytest.warns(FiddleWarning, match=r"'1', 'female\^2' cannot be told"):
        fit = linear(featurizer=PolynomialFeatures(2), per_arm=True).fit(
            study.Y + study.T * X.female, study.T, X, study.covariates
        )
    assert fit.coef_ == pytest.approx([0, 1, 0], abs=0.2)
    assert "female^2  " not in str(fit.summary())


def test_a_text_modifier_is_measured_from_its_first_level(study):
    region = pd.Series(np.resize(["east", "north", "west"], len(study.Y)), name="region")
    fit = linear().fit(study.Y + study.T * (region == "west"), study.T, region, study.covariates)
    effects = fit.subgroup_effects(region).estimate
    assert [fit.intercept_, *fit.coef_] == pytest.approx([effects.east, *(effects - effects.east)])
    assert "are differences from 'east'" in str(fit.summary())
    assert fit.diagnostics().warnings == []


def test_an_outcome_that_goes_negative_has_no_e_value(study):
    for shift, shown in ((3, False), (30, True)):
        fit = linear().fit(study.Y + shift, study.T, W=study.covariates)
        assert ("E-value" in str(fit.summary(scale="ratio"))) == shown


def test_subgroups_chosen_by_the_fit_are_warned_of(study, recwarn):
    fit = linear().fit(study.Y, study.T, X=study.covariates)
    fit.subgroup_effects(pd.qcut(study.X.age, 5))
    assert not recwarn
    with pytest.warns(FiddleWarning, match="heterogeneity_test"):
        fit.subgroup_effects(pd.qcut(fit.effect(study.covariates), 5))
