"""What EconML's notebooks do with a `LinearDRLearner` works with a `FIDDLE`, and gives the same."""

import pickle

import numpy as np
import pytest
from econml.cate_interpreter import SingleTreeCateInterpreter, SingleTreePolicyInterpreter
from econml.dr import LinearDRLearner
from econml.validate import DRTester
from sklearn.linear_model import LinearRegression
from sklearn.preprocessing import PolynomialFeatures

from fiddle_econml import FIDDLE, FASTNNClassifier, FASTNNRegressor, load
from tests.support import linear, linear_models, simulate

STUDY = simulate()
Y, T, X, W = (
    np.asarray(part) for part in (STUDY.Y, STUDY.T, STUDY.covariates.iloc[:, :2], STUDY.W.iloc[:, 1:])
)
ARMS = T + (np.arange(len(T)) % 3 == 0) * T


def both(treatment=T, **options):
    models = linear(min_propensity=0, **options), LinearDRLearner(**linear_models(), cv=1, **options)
    return [model.fit(Y, treatment, X=X, W=W, cache_values=True) for model in models]


@pytest.mark.parametrize("options", [{}, {"featurizer": PolynomialFeatures(2, include_bias=False)}])
@pytest.mark.parametrize(("treatment", "arm"), [(T, 1), (ARMS, 2)])
def test_the_summary_of_an_arm(treatment, arm, options):
    arguments = {"T": arm, "feature_names": ["age", "<b>"], "value": 0.1, "decimals": 3}
    ours, theirs = (model.summary(**arguments) for model in both(treatment, **options))
    assert [table.title for table in ours.tables] == [table.title for table in theirs.tables]
    for mine, reference in zip(ours.tables, theirs.tables, strict=True):
        mine, reference = np.array(mine.data), np.array(reference.data)
        assert (mine[0].tolist(), mine[:, 0].tolist()) == (reference[0].tolist(), reference[:, 0].tolist())
        np.testing.assert_allclose(
            mine[1:, 1:].astype(float), reference[1:, 1:].astype(float), atol=0.01, rtol=0.01
        )
    assert "<b>" not in ours.as_html()


def test_the_summary_of_other_fits():
    assert "a|T_2" in str(both(ARMS)[0].summary(feature_names=["a", "b"]))
    assert "cate_intercept" in str(linear().fit(Y, T, W=W).summary(T=1))
    table = STUDY.X.assign(kind=np.resize(["a", "b"], len(Y)))
    assert "sort=b" in str(linear().fit(Y, T, X=table).summary(T=1, feature_names=["years", "sort"]))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"T": 7}, "not a treatment arm"),
        ({"feature_names": ["a"]}, "one name"),
        ({"T": 1, "target": "att"}, "Leave out"),
    ],
)
def test_a_summary_that_cannot_be_given(arguments, message):
    with pytest.raises(ValueError, match=message):
        both()[0].summary(**arguments)


def test_shap_values_have_econmls_keys_and_answer_to_the_former_ones():
    ours, theirs = (model.shap_values(X[:5]) for model in both(ARMS))
    assert {key: list(value) for key, value in ours.items()} == {
        key: list(value) for key, value in theirs.items()
    }
    np.testing.assert_allclose(ours["Y0"]["T0_2"].values, theirs["Y0"]["T0_2"].values, atol=1e-4)
    assert ours["Y"]["T_1"] is ours["Y0"]["T0_1"] is ours.get("Y").get("T_1")
    assert "Y" in ours
    assert {"T_1", "T0_1"} <= set(pickle.loads(pickle.dumps(ours))["Y"])


def test_refit_final_agrees_with_econml():
    models = both()
    for model in models:
        model.featurizer = PolynomialFeatures(2, include_bias=False)
        assert model.refit_final() is model
    np.testing.assert_allclose(*(model.effect(X) for model in models), atol=1e-4)


@pytest.mark.parametrize("final", ["flexible", LinearRegression()])
def test_refit_final_is_a_fit_with_that_final_model(final, tmp_path):
    changing = X.copy()
    estimator = FIDDLE().fit(Y, T, X=changing, W=W, cache_values=True)
    changing[:] = 0
    estimator.set_params(model_final=final).refit_final()
    fresh = FIDDLE(model_final=final).fit(Y, T, X=X, W=W)
    np.testing.assert_allclose(estimator.effect(X), fresh.effect(X), atol=1e-6)
    assert estimator.heterogeneity_test().pvalue == pytest.approx(fresh.heterogeneity_test().pvalue)
    estimator.save(tmp_path / "model")
    for uncached in (fresh, load(tmp_path / "model"), estimator.fit(Y, T, X=X, W=W)):
        with pytest.raises(ValueError, match="cache_values=True"):
            uncached.refit_final()


def test_the_tester_finds_the_effect_that_varies():
    train, test = slice(800), slice(800, None)
    covariates = np.hstack([X, W])
    estimator = FIDDLE().fit(Y[train], T[train], X=covariates[train])
    networks = {
        "model_regression": FASTNNRegressor(random_state=0),
        "model_propensity": FASTNNClassifier(random_state=0),
    }
    tester = DRTester(**networks, cate=estimator, cv=2)
    tester.fit_nuisance(covariates[test], T[test], Y[test], covariates[train], T[train], Y[train])
    results = tester.evaluate_all(covariates[test], covariates[train]).summary()
    assert results["blp_est"].item() == pytest.approx(1, abs=0.5)
    assert results["autoc_pval"].item() < 0.01


@pytest.mark.parametrize("uncertainty", [False, True])
def test_the_interpreters_split_on_the_modifier(uncertainty):
    estimator = FIDDLE().fit(Y, T, X=X, W=W)
    options = {"include_model_uncertainty": uncertainty, "max_depth": 1}
    effects = SingleTreeCateInterpreter(**options).interpret(estimator, X)
    assert "age <=" in effects.export_graphviz(feature_names=["age", "w0"])
    policy = SingleTreePolicyInterpreter(**options).interpret(estimator, X, sample_treatment_costs=2)
    assert np.mean(policy.treat(X) == (X[:, 0] > 0)) > 0.85
