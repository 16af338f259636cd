"""The estimator's own behaviour: invariance, double robustness, nuisances and EconML's methods."""

import pickle

import numpy as np
import pytest
from econml.inference import NormalInferenceResults, PopulationSummaryResults
from hypothesis import given
from hypothesis import strategies as st
from sklearn.base import clone
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.ensemble import RandomForestRegressor
from sklearn.exceptions import NotFittedError
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import LinearSVC

from fiddle_econml import FIDDLE, FASTNNClassifier, FASTNNRegressor, FiddleWarning, datasets
from tests.support import linear, pair, simulate

scales = st.floats(-9, 9).map(lambda power: 10**power)


@given(scale=scales, shift=st.floats(-1000, 1000))
def test_units_of_the_outcome_and_covariates(study, fitted, scale, shift):
    moved = FIDDLE().fit(scale * (study.Y + shift), study.T, X=study.X, W=(study.W + shift) / scale)
    assert np.divide(pair(moved), scale) == pytest.approx(pair(fitted), rel=1e-4)


@given(scale=scales)
def test_scale_of_the_weights(scale):
    study, weight = simulate(300), np.random.default_rng(0).exponential(size=300)
    first, second = (
        FIDDLE().fit(study.Y, study.T, W=study.W, sample_weight=w) for w in (weight, scale * weight)
    )
    assert pair(second) == pytest.approx(pair(first), rel=1e-8)


def test_swapping_arms_turns_the_sign(study, fitted):
    swapped = FIDDLE().fit(study.Y, 1 - study.T, X=study.X, W=study.W)
    assert swapped.ate() == pytest.approx(-fitted.ate(), abs=0.15 * pair(fitted)[1])
    assert fitted.ate(T0=1, T1=0) == -fitted.ate()


def test_seed_and_column_order(study, fitted):
    assert pair(clone(fitted).fit(study.Y, study.T, X=study.X, W=study.W)) == pair(fitted)
    assert pair(pickle.loads(pickle.dumps(fitted))) == pair(fitted)
    assert pair(FIDDLE().fit(study.Y, study.T, W=study.covariates.iloc[:, ::-1])) == pytest.approx(
        pair(fitted)
    )


@pytest.mark.parametrize(("outcome", "propensity"), [(True, False), (False, True), (False, False)])
def test_double_robustness(outcome, propensity):
    study = simulate(20_000)
    estimator = FIDDLE(
        model_regression=LinearRegression() if outcome else DummyRegressor(),
        model_propensity=LogisticRegression() if propensity else DummyClassifier(),
        per_arm=True,
    ).fit(study.Y, study.T, W=study.covariates)
    assert (abs(estimator.ate() - 2) < 0.1) == (outcome or propensity)


def test_each_target_has_its_own_truth(study, fitted):
    effect = 2 + study.X.age
    for target, rows in (("ate", study.T >= 0), ("att", study.T == 1), ("atc", study.T == 0)):
        result = fitted.average_effect(target)
        assert result.value == pytest.approx(effect[rows].mean(), abs=4 * result.stderr)
        assert result.n == rows.sum()
    assert pair(fitted, study.T == 1) == pair(fitted, "att")


def test_attributes_are_what_enters_the_score(study, fitted):
    mu, pi, Y, T = fitted.outcomes_, fitted.propensity_, study.Y, study.T
    psi = mu[:, 1] - mu[:, 0] + T * (Y - mu[:, 1]) / pi[:, 1] - (1 - T) * (Y - mu[:, 0]) / pi[:, 0]
    assert fitted.ate() == pytest.approx(psi.mean())
    assert 1 < pair(fitted)[1] / psi.sem() < 1.03  # for the outcome model's leverage
    np.testing.assert_allclose(fitted.predict_nuisances(study.X, study.W), (mu, pi), atol=1e-4)


def test_econml_methods(study, fitted):
    assert isinstance(fitted.ate_inference(), PopulationSummaryResults)
    assert fitted.ate(study.X) == fitted.ate() == pytest.approx(fitted.effect(study.X).mean())
    assert fitted.ate_interval(study.X) == pytest.approx(fitted.average_effect().conf_int)
    low, high = fitted.effect_interval([[-1], [1]], alpha=1e-4)
    assert (low < [1, 3]).all()
    assert (high > [1, 3]).all()
    inference = fitted.effect_inference(study.X[:3])
    assert isinstance(inference, NormalInferenceResults)
    assert inference.summary_frame().shape == (3, 6)
    assert fitted.const_marginal_effect_inference(study.X[:3]).summary_frame().shape == (3, 6)
    assert "mean_point" in str(fitted.ate_inference().summary())
    assert fitted.marginal_effect(1, study.X[:3]).shape == (3, 1)
    assert fitted.marginal_effect_interval(1, study.X[:3])[0].shape == (3, 1)
    assert fitted.marginal_ate(1) == pytest.approx(fitted.ate())
    assert fitted.cate_feature_names() == ["age"]
    with pytest.raises(ValueError, match="T1=5 is not a treatment arm"):
        fitted.ate(T1=5)
    with pytest.raises(NotFittedError):
        FIDDLE().ate()


def test_all_covariates_as_modifiers_with_more_columns_than_rows():
    study = datasets.make_scenario("paper", n=800, p=1000, random_state=100)
    estimator = FIDDLE().fit(study.Y, study.T, X=study.X)
    assert pair(estimator) == pair(FIDDLE().fit(study.Y, study.T, W=study.X))
    assert estimator.ate_interval(study.X) == estimator.ate_interval()
    assert np.corrcoef(estimator.effect(study.X), study.mu1 - study.mu0)[0, 1] > 0.9
    assert "ATE: 1 vs 0" in str(estimator.summary())
    with pytest.raises(ValueError, match=r"No interval can be justified.*1000 columns"):
        estimator.effect_interval(study.X)


def test_overfitting_is_reported_and_cross_fitting_cures_it(study):
    forest = RandomForestRegressor(20)
    with pytest.warns(FiddleWarning, match="model_regression overfits.*cv=5"):
        linear(model_regression=forest).fit(study.Y, study.T, W=study.covariates)
    crossed = linear(model_regression=forest, cv=3, mc_iters=2).fit(study.Y, study.T, W=study.covariates)
    assert crossed.ate() == pytest.approx(2, abs=0.2)
    assert crossed.diagnostics().warnings == []
    assert crossed.ate() == clone(crossed).fit(study.Y, study.T, W=study.covariates).ate()
    assert (
        crossed.ate()
        != clone(crossed).set_params(mc_iters=None).fit(study.Y, study.T, W=study.covariates).ate()
    )
    assert linear().fit(study.Y, study.T, W=study.covariates).diagnostics().warnings == []


@pytest.mark.parametrize(
    "options",
    [
        {"cv": 2},
        {"per_arm": True},
        {"model_propensity": make_pipeline(StandardScaler(), LogisticRegression())},
        {"model_regression": LinearRegression()},
    ],
)
def test_other_routes_find_the_effect(study, options):
    weight = 1 + np.arange(1500) % 2
    estimator = FIDDLE(**options).fit(study.Y, study.T, W=study.covariates, sample_weight=weight)
    assert estimator.ate() == pytest.approx(2, abs=0.2)


def test_frozen_models_are_used_as_they_are(study):
    other = simulate(seed=1)
    regression = FASTNNRegressor(random_state=0).fit(np.column_stack([other.covariates, other.T]), other.Y)
    propensity = FASTNNClassifier(random_state=0).fit(other.covariates.to_numpy(), other.T)
    estimator = FIDDLE(
        model_regression=FrozenEstimator(regression), model_propensity=FrozenEstimator(propensity)
    )
    estimator.fit(study.Y, study.T, W=study.covariates)
    np.testing.assert_allclose(
        estimator.propensity_, propensity.predict_proba(study.covariates.to_numpy()), atol=0.02
    )
    assert estimator.ate() == pytest.approx(2, abs=0.2)


def test_paper_recipe():
    study, estimator = datasets.make_scenario("paper", n=1200, p=200), FIDDLE.paper()
    for model in (estimator.model_regression, estimator.model_propensity):
        settings = model._settings("")
        assert (settings.depth, settings.width, settings.learning_rate, settings.tau) == (4, 400, 1e-4, 0.005)
        model.set_params(width=32, max_epochs=30, learning_rate=2e-3)  # the full size is a study, not a test
    estimator.fit(study.Y, study.T, W=study.X)
    assert estimator.average_effect().n == np.count_nonzero(estimator.sample_weight_) == 1150
    assert estimator.diagnostics().min_propensity == pytest.approx(1 / np.log(1150))
    assert estimator.diagnostics().n_factors == 10
    assert estimator.ate() == pytest.approx(5, abs=0.3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cv": 0}, "cv must be"),
        ({"mc_iters": 0}, "mc_iters must be"),
        ({"min_propensity": 0.7}, "min_propensity must be"),
        ({"model_regression": [LinearRegression()]}, "GridSearchCV"),
        ({"model_regression": LogisticRegression()}, "discrete_outcome=True"),
        ({"model_propensity": LinearSVC()}, "predict_proba"),
        ({"categories": [0, 2]}, "categories must be"),
        ({"discrete_outcome": True}, "two values"),
    ],
)
def test_bad_parameters_are_named(study, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        FIDDLE(**options).fit(study.Y, study.T, W=study.W)
