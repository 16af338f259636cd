"""The partially linear effect of a dose."""

import numpy as np
import pytest
from doubleml import DoubleMLData, DoubleMLPLR
from econml.dml import LinearDML
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import KFold

from fiddle_econml import FIDDLE, FASTNNRegressor, datasets
from tests.support import pair, topics, with_dose

DOSE = with_dose()
LINEAR = {"model_regression": LinearRegression(), "model_propensity": LinearRegression()}


def dosed(**options):
    return FIDDLE(discrete_treatment=False, **options)


@pytest.fixture(scope="module")
def default():
    return dosed().fit(DOSE.Y, DOSE.T, DOSE.X, DOSE.W)


def test_doubleml_on_the_same_nuisances(default):
    data = DoubleMLData.from_arrays(DOSE.covariates.to_numpy(), DOSE.Y.to_numpy(), DOSE.T.to_numpy())
    predictions = {"ml_l": default.outcomes_[:, None], "ml_m": default.propensity_[:, None]}
    theirs = DoubleMLPLR(data, DummyRegressor(), DummyRegressor()).fit(
        external_predictions={"d": predictions}
    )
    assert default.ate() == pytest.approx(theirs.coef[0])
    assert 1 < pair(default)[1] / theirs.se[0] < 1.03  # the leverage adds 0.5%, give or take 0.5
    assert default.ate() == pytest.approx(2, abs=0.15)
    bounds = theirs.sensitivity_analysis(cf_y=0.05, cf_d=0.05).sensitivity_params["theta"]
    for_leverage = np.sqrt(default._result.predictions.noise_factor)  # DoubleML takes residuals as held out
    assert 1 < for_leverage < 1.01
    assert np.ptp(default.sensitivity_interval(interval_type="theta")) == pytest.approx(
        for_leverage * (bounds["upper"][0] - bounds["lower"][0])
    )
    center = (bounds["lower"][0] + bounds["upper"][0]) / 2
    assert np.mean(default.sensitivity_interval(interval_type="theta")) == pytest.approx(center)
    np.testing.assert_allclose(
        default.predict_nuisances(DOSE.X, DOSE.W), [default.outcomes_, default.propensity_], atol=1e-3
    )


@pytest.mark.parametrize("weight", [None, 1 + np.arange(1500) % 3])
def test_linear_dml_on_the_same_learners(weight):
    cv, X = list(KFold(3).split(DOSE.W)), DOSE.X[:5]
    ours = dosed(**LINEAR, cv=cv).fit(DOSE.Y, DOSE.T, DOSE.X, DOSE.W, sample_weight=weight)
    theirs = LinearDML(model_y=LinearRegression(), model_t=LinearRegression(), cv=cv)
    theirs.fit(DOSE.Y, DOSE.T, X=DOSE.X, W=DOSE.W, sample_weight=weight)
    for ask in (
        lambda e: e.effect(X, T0=9, T1=np.arange(5.0)),
        lambda e: e.effect_interval(X, T0=9, T1=12),
        lambda e: e.const_marginal_effect(X),
        lambda e: e.marginal_effect(DOSE.T[:5], X),
        lambda e: e.const_marginal_effect_interval(X),
        lambda e: e.const_marginal_ate(X),
        lambda e: e.ate(DOSE.X),
        lambda e: e.coef_,
        lambda e: e.intercept_,
        lambda e: e.coef__interval(),
        lambda e: e.intercept__interval(alpha=0.1),
        lambda e: e.score(DOSE.Y[:300], DOSE.T[:300], DOSE.X[:300], DOSE.W[:300]),
    ):
        assert np.shape(ask(ours)) == np.shape(ask(theirs))
        np.testing.assert_allclose(ask(ours), ask(theirs), rtol=1e-7)


def test_units_and_steps(default):
    value, stderr = pair(default)
    grams = dosed().fit(DOSE.Y + 1e4, DOSE.T * 1000 - 7, DOSE.X, DOSE.W)
    assert pair(grams) == pytest.approx((value / 1000, stderr / 1000), rel=1e-3)
    assert pair(default, T0=12, T1=9) == pytest.approx((-3 * value, 3 * stderr))
    assert default.sensitivity_interval(9, T0=12, c_y=0, c_t=0) == pytest.approx(
        default.average_effect(T0=12, T1=9).conf_int
    )
    by_age = default.subgroup_effects(DOSE.X.age > 0)["estimate"]
    assert by_age.tolist() == pytest.approx([1.2, 2.8], abs=0.15)


def test_thin_confounding_is_corrected():
    study, rng = datasets.simulate_on(topics(), "diffuse", 1), np.random.default_rng(0)
    T = (study.mu1 - study.mu0 - 1) / 0.3 + rng.normal(size=1200)
    Y = study.mu0 + T + rng.normal(size=1200)
    corrected = dosed().fit(Y, T, W=study.X)
    without = dosed(model_regression=FASTNNRegressor(background=False)).fit(Y, T, W=study.X)
    value, stderr = pair(corrected)
    assert abs(value - 1) < 2.5 * stderr < abs(without.ate() - 1)
    np.testing.assert_allclose(
        corrected.predict_nuisances(W=study.X), [corrected.outcomes_, corrected.propensity_], atol=0.01
    )


@pytest.mark.parametrize(
    ("response", "curved"),
    [
        (lambda t, age: t**2, True),
        (lambda t, age: np.tanh(2 * t), True),
        (lambda t, age: (2 + age) * t, False),
    ],
)
def test_a_curved_response_is_pointed_out(response, curved):
    study = with_dose(response=response)
    warnings = dosed().fit(study.Y, study.T, W=study.covariates).diagnostics().warnings
    assert any("not linear" in text for text in warnings) == curved


def test_an_effect_that_follows_the_expected_dose_is_not_called_curved():
    Y = DOSE.W.w0 * (DOSE.T - 10) + np.random.default_rng(1).normal(size=1500)
    assert dosed().fit(Y, DOSE.T, W=DOSE.covariates).diagnostics().warnings == []


@pytest.mark.parametrize(
    "T", [DOSE.T.round(), DOSE.T > 10, (DOSE.T - 11).clip(0)], ids=["whole", "two", "mostly zero"]
)
def test_doses_with_few_values_or_a_heap(T):
    estimator = dosed().fit(DOSE.Y - (2 + DOSE.X.age) * (DOSE.T - 10) + T, T, W=DOSE.covariates)
    assert estimator.ate() == pytest.approx(1, abs=4 * estimator.average_effect().stderr)
    assert estimator.diagnostics().warnings == []


def test_the_report_speaks_of_doses(default):
    text, checks = " ".join(str(default.summary()).split()), default.diagnostics()
    slope = np.polyfit(DOSE.T, DOSE.Y, 1)[0]
    assert f"Unadjusted: per unit {slope:.4g}" in text
    assert " arm" not in text
    assert checks.balance["before"].tolist() == pytest.approx(DOSE.covariates.corrwith(DOSE.T).tolist())
    assert checks.balance["after"].abs().max() < 0.05
    assert default.plot().axes[0].get_title("left") == "Variation in the dose"
    binary = dosed(discrete_outcome=True).fit(DOSE.Y > 0, DOSE.T, W=DOSE.W)
    assert "risk difference" in str(binary.summary())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda e: FIDDLE().fit(DOSE.Y, DOSE.T), "set discrete_treatment=False"),
        (lambda e: e.average_effect("att"), "defined by arms"),
        (lambda e: e.average_effect("overlap"), "defined by arms"),
        (lambda e: e.average_effect(scale="ratio"), "is a slope"),
        (lambda e: e.average_effect(T1="high"), "T1 must be a number"),
        (lambda e: e.arm_means(), "no arms"),
        (lambda e: dosed(per_arm=True).fit(DOSE.Y, DOSE.T), "per_arm must be False"),
        (lambda e: dosed(model_propensity=LogisticRegression()).fit(DOSE.Y, DOSE.T), "Use a regressor"),
        (lambda e: dosed().fit(DOSE.Y, DOSE.T, propensity=0.5), "a dose does not have"),
        (lambda e: dosed().fit(DOSE.Y, DOSE.T * 0 + 3), "is 3 in 1500 of 1500 rows"),
        (lambda e: dosed().fit(DOSE.Y, ["low", "high"] * 750), "A dose is a number"),
        (lambda e: dosed().fit(DOSE.Y, DOSE.T, W=DOSE.W.assign(mg=DOSE.T * 1000)), "determine the dose"),
    ],
)
def test_refusals(default, call, message):
    with pytest.raises(ValueError, match=message):
        call(default)


def test_a_heap_that_one_cluster_has_alone_is_absent_from_a_folds_training_rows():
    rng = np.random.default_rng(0)
    cluster = np.repeat(np.arange(30), [100] + [15] * 29)
    dose = np.append(0, rng.uniform(1, 3, 29))[cluster]
    W = rng.normal(size=(len(dose), 3))
    Y = dose + W[:, 0] + rng.normal(size=len(dose))
    estimator = FIDDLE(discrete_treatment=False, treatment_featurizer="spline", cv=5)
    effect = estimator.fit(Y, dose, W=W, groups=cluster).average_effect(T0=1.5, T1=2.5)
    assert abs(effect.value - 1) < 3.5 * effect.stderr
    assert effect.stderr < 0.5
