"""Effects that vary: coefficients, featurizers, flexible and supplied final models."""

import pickle

import numpy as np
import pytest
from econml.dr import DRLearner, LinearDRLearner
from sklearn.compose import make_column_transformer
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.preprocessing import PolynomialFeatures

from fiddle_econml import FIDDLE, load
from tests.support import linear, linear_models, simulate, with_dose

NEW = simulate(400, seed=1)


def bent(study):
    """The effect is 2 |age| + 1[w0 > 0]."""
    effect = 2 * study.X.age.abs() + (study.W.w0 > 0)
    return study.Y + study.T * (effect - 2 - study.X.age), effect


def error(predicted, truth):
    return np.sqrt(np.mean(np.square(predicted - truth)))


@pytest.mark.parametrize("arms", [2, 3])
@pytest.mark.parametrize(
    "featurizer", [None, PolynomialFeatures(2, include_bias=False)], ids=["plain", "squares"]
)
def test_linear_dr_learner(study, arms, featurizer):
    T, X = study.T + (arms - 2) * (np.arange(1500) % 2), study.covariates[["age", "w1"]]
    W, options = study.covariates[["w0", "w2"]], {"cv": 1, "min_propensity": 0.05, "featurizer": featurizer}
    ours, theirs = linear(**options).fit(study.Y, T, X, W), LinearDRLearner(**linear_models(), **options)
    theirs.fit(study.Y, T, X=X, W=W)
    last = arms - 1
    for ask in (
        lambda e: e.coef_(last),
        lambda e: e.intercept_(T=last),
        lambda e: e.coef__interval(last, alpha=0.1),
        lambda e: e.intercept__interval(last),
        lambda e: e.coef__inference(last).summary_frame(),
        lambda e: e.effect_interval(X[:4], T1=last),
        lambda e: e.score(study.Y[:500], T[:500], X[:500], W[:500], sample_weight=np.arange(500)),
    ):
        np.testing.assert_allclose(np.squeeze(ask(ours)), np.squeeze(ask(theirs)), rtol=1e-6)
    assert ours.cate_feature_names() == list(theirs.cate_feature_names())
    assert np.shape(ours.coef_) == (2,) * (arms - 2) + (len(ours.cate_feature_names()),)
    assert np.shape(ours.intercept__interval()[0]) == np.shape(ours.intercept_) == (2,) * (arms - 2)
    assert len(ours.coef__inference().summary_frame()) == ours.coef_.size
    assert len(ours.intercept__inference().summary_frame()) == last


def test_coefficients_are_plain_values(study, fitted):
    assert (fitted.intercept_, *fitted.coef_) == pytest.approx((2, 1), abs=0.15)
    assert type(pickle.loads(pickle.dumps(fitted.coef_))) is type(fitted.coef_ + 1) is np.ndarray
    constant = linear().fit(study.Y, study.T, W=study.W)
    assert (constant.intercept_, constant.coef_.size) == (pytest.approx(constant.ate()), 0)
    assert constant.intercept__interval() == pytest.approx(constant.ate_interval())


def test_a_supplied_regressor_is_fitted_as_in_dr_learner(study, tmp_path):
    options = {
        "cv": 1,
        "min_propensity": 0.05,
        "model_final": RandomForestRegressor(5, max_depth=3, random_state=0),
    }
    ours = linear(**options).fit(study.Y, study.T, study.X, study.W)
    theirs = DRLearner(**linear_models(), **options).fit(study.Y, study.T, X=study.X, W=study.W)
    np.testing.assert_allclose(ours.effect(NEW.X), theirs.effect(NEW.X))
    assert ours.ate(study.X) == ours.ate()
    assert not hasattr(ours, "coef_")
    with pytest.raises(ValueError, match="of your own has no intervals"):
        ours.effect_interval(NEW.X)
    ours.save(tmp_path / "model", learners=False)
    assert load(tmp_path / "model").heterogeneity_test().pvalue == ours.heterogeneity_test().pvalue < 0.001
    with pytest.raises(ValueError, match="final model was left out"):
        load(tmp_path / "model").effect(NEW.X)


@pytest.mark.xdist_group("shap")  # which compiles for 20 seconds in each process
def test_a_featurizer_may_pick_columns_by_name_and_is_saved(study, tmp_path):
    squares = make_column_transformer((PolynomialFeatures(2), ["age"]))
    estimator = linear(featurizer=squares, model_final=LinearRegression()).fit(
        study.Y, study.T, study.covariates
    )
    by_position = linear(featurizer=PolynomialFeatures(2)).fit(study.Y, study.T, study.X, study.W)
    assert estimator.coef_ == pytest.approx(by_position.coef_, abs=1e-6)
    estimator.save(tmp_path / "model")
    np.testing.assert_array_equal(
        load(tmp_path / "model").effect(NEW.frame), estimator.effect(NEW.covariates)
    )
    assert load(tmp_path / "model", learners=False).ate() == estimator.ate()
    [[explanation]] = (by_arm.values() for by_arm in estimator.shap_values(NEW.covariates[:20]).values())
    np.testing.assert_allclose(explanation.values[:, 1:], 0, atol=1e-12)


@pytest.mark.parametrize("options", [{}, linear_models()], ids=["FAST-NN", "linear nuisances"])
def test_flexible_effects_of_new_rows(study, options):
    (Y, _), (new_Y, truth) = bent(study), bent(NEW)
    flexible = FIDDLE(model_final="flexible", **options).fit(Y, study.T, study.covariates)
    straight = FIDDLE(**options).fit(Y, study.T, study.covariates)
    assert (
        error(flexible.effect(NEW.covariates), truth)
        < 0.35
        < 1
        < error(straight.effect(NEW.covariates), truth)
    )
    assert flexible.score(new_Y, NEW.T, NEW.covariates) < straight.score(new_Y, NEW.T, NEW.covariates)
    assert flexible.ate_interval(study.covariates) == straight.ate_interval()
    assert flexible.effect(study.covariates).mean() == pytest.approx(flexible.ate())
    with pytest.raises(ValueError, match="no intervals"):
        flexible.effect_interval(NEW.covariates)


def test_flexible_effects_average_over_the_other_covariates(study):
    estimator = FIDDLE(model_final="flexible").fit(bent(study)[0], study.T, study.X, study.W)
    assert error(estimator.effect(NEW.X), 2 * NEW.X.age.abs() + 0.5) < 0.25


def test_flexible_effects_of_a_dose():
    study = with_dose(response=lambda t, age: age.abs() * t)
    estimator = FIDDLE(discrete_treatment=False, model_final="flexible").fit(
        study.Y, study.T, study.X, study.W
    )
    assert error(estimator.effect(NEW.X), NEW.X.age.abs()) < NEW.X.age.abs().std() / 3  # a line's error


def test_score_needs_the_propensity_if_the_fit_had_one(study):
    estimator = linear().fit(study.Y, study.T, study.X, study.W, propensity=study.propensity)
    assert 4 < estimator.score(NEW.Y, NEW.T, NEW.X, NEW.W, propensity=NEW.propensity) < 15
    with pytest.raises(ValueError, match="Give score a propensity"):
        estimator.score(NEW.Y, NEW.T, NEW.X, NEW.W)
    with pytest.raises(ValueError, match="T=2 is not a treatment arm"):
        estimator.score(NEW.Y, NEW.T + 1, NEW.X, NEW.W, propensity=0.5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model_final": "forest"}, "model_final must be"),
        ({"model_final": LogisticRegression()}, "model_final must be"),
        ({"featurizer": np.square}, "featurizer must be"),
        ({"model_final": "flexible"}, "Pass X"),
        ({"featurizer": PolynomialFeatures()}, "Pass X"),
    ],
)
def test_refusals(study, options, message):
    with pytest.raises(ValueError, match=message):
        linear(**options).fit(study.Y, study.T, W=study.W)
