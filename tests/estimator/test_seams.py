"""Habits of EconML, scikit-learn and pandas users that must not give a wrong number."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch
from scipy.special import expit
from sklearn import config_context
from sklearn.compose import ColumnTransformer, TransformedTargetRegressor
from sklearn.ensemble import StackingClassifier, StackingRegressor, VotingRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from fiddle_econml import FIDDLE, FASTNNClassifier, FASTNNRegressor, FiddleWarning, load
from tests.support import linear, pair, simulate

STUDY = simulate(600)
Y, T, W = STUDY.Y, STUDY.T, STUDY.covariates
LABELS, WEIGHT = T.map({0: "placebo", 1: "drug"}), 1.0 + np.arange(600) % 3
REGION = pd.Series(np.array(list("NES"))[np.arange(600) % 3], name="region")
EXPECTED = pair(linear().fit(Y, T, W=W))


def test_arms_must_match_the_rows(study, fitted):
    for method in (fitted.ate, fitted.effect, fitted.ate_inference):
        with pytest.raises(ValueError, match="T1 has 3 values for 1500 rows"):
            method(study.X, T1=[0, 1, 1])
    with pytest.raises(ValueError, match=r"argmax\(axis=1\)"):
        linear().fit(Y, np.eye(2)[T], W=W)
    with pytest.warns(FiddleWarning, match="Pass a 1-D Y"):
        linear().fit(Y.to_frame(), T, W=W)
    with pytest.warns(FiddleWarning, match="T0 and T1 are both 0"):
        assert fitted.ate(T1=0) == 0


def test_marginal_effects_keep_students_t():
    estimator = linear().fit(Y, T, W=W, groups=np.arange(600) % 6)
    low, high = estimator.marginal_effect_inference([1, 1]).conf_int()
    assert (low[1, 0], high[1, 0]) == pytest.approx(estimator.ate_interval())


@pytest.mark.xdist_group("shap")
def test_shap_values_of_a_text_modifier_add_up():
    X = pd.concat([STUDY.X, REGION], axis=1)
    estimator = linear().fit(Y, T, X=X, W=STUDY.W)
    explanation = estimator.shap_values(X[:12])["y"]["t_1"]
    assert explanation.feature_names == ["age", "region"]
    assert explanation.data[1, 1] == "E"
    np.testing.assert_allclose(
        explanation.values.sum(axis=1) + explanation.base_values, estimator.effect(X[:12])
    )


def test_a_categorical_that_is_merely_sorted_is_doubted():
    with pytest.warns(FiddleWarning, match="control arm is 'drug'"):
        linear().fit(Y, LABELS.astype("category"), W=W)
    assert linear().fit(Y, LABELS.astype("category").cat.as_ordered(), W=W).diagnostics().warnings == []


@pytest.mark.parametrize("labels", [LABELS, 1 - T, T])
def test_frozen_models_are_aligned_by_their_labels_and_names(labels, tmp_path):
    arms, backwards = [labels[T == 0].iloc[0], labels[T == 1].iloc[0]], W.iloc[:, ::-1]
    table = pd.concat([pd.get_dummies(labels, prefix="t", drop_first=True), backwards], axis=1)
    estimator = FIDDLE(
        model_regression=FrozenEstimator(LinearRegression().fit(table, Y)),
        model_propensity=FrozenEstimator(LogisticRegression(tol=1e-10).fit(backwards, labels)),
        categories=arms,
    )
    assert pair(estimator.fit(Y, labels, W=W)) == pytest.approx(EXPECTED)
    estimator.save(tmp_path / "model")
    np.testing.assert_allclose(
        load(tmp_path / "model").predict_nuisances(W=W), (estimator.outcomes_, estimator.propensity_)
    )


def test_a_frozen_classifier_of_the_outcome_knows_the_event():
    died = pd.Series(np.where(Y > 1, 2, 1), name="died")
    frozen = FrozenEstimator(LogisticRegression().fit(W.assign(t=T), died))
    same = linear(model_regression=LogisticRegression(), discrete_outcome=True).fit(died, T, W=W)
    assert pair(linear(model_regression=frozen, discrete_outcome=True).fit(died, T, W=W)) == pytest.approx(
        pair(same)
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model_propensity": FrozenEstimator(LogisticRegression().fit(W, LABELS))}, "but the arms are 0, 1"),
        ({"model_propensity": FrozenEstimator(LogisticRegression().fit(W.add_prefix("z"), T))}, "'zage'"),
        ({"model_regression": FrozenEstimator(Ridge().fit(W, Y))}, "no treatment column"),
        (
            {"model_regression": FrozenEstimator(Ridge().fit(np.c_[W, T], Y)), "categories": [1, 0]},
            "reordered",
        ),
    ],
)
def test_frozen_models_that_cannot_be_aligned_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        linear(**options).fit(Y, T, W=W)


def test_stated_probabilities_are_checked():
    for treatment, chance, message in (
        (T.index % 10 > 0, 0.5, "fraction of 50.0%, but it has 90.0%"),
        (T, 1 - STUDY.propensity, "do not match"),
    ):
        with pytest.warns(FiddleWarning, match=message):
            linear().fit(Y, treatment, W=W, propensity=chance)
    assert linear().fit(Y, T, W=W, propensity=STUDY.propensity).diagnostics().warnings == []


@pytest.mark.parametrize(
    "options",
    [
        {"model_regression": StackingRegressor([("a", Ridge())])},
        {"model_propensity": StackingClassifier([("a", LogisticRegression())])},
        {"model_regression": VotingRegressor([("a", Ridge()), ("b", LinearRegression())])},
        {"model_regression": TransformedTargetRegressor(make_pipeline(StandardScaler(), Ridge()))},
    ],
)
def test_ensembles_and_wrappers_take_weights(options):
    expected = linear().fit(Y, T, W=W, sample_weight=WEIGHT).ate()
    assert linear(**options).fit(Y, T, W=W, sample_weight=WEIGHT).ate() == pytest.approx(expected, abs=0.03)


def test_metadata_routing(tmp_path):
    expected = pair(linear().fit(Y, T, W=W, sample_weight=WEIGHT))
    with config_context(enable_metadata_routing=True):
        steps = (
            StandardScaler().set_fit_request(sample_weight=False),
            LinearRegression().set_fit_request(sample_weight=True),
        )
        routed = linear(model_regression=make_pipeline(*steps)).fit(Y, T, W=W, sample_weight=WEIGHT)
        network = FIDDLE(model_regression=FASTNNRegressor().set_fit_request(sample_weight=True)).fit(
            Y, T, W=W
        )
    assert pair(routed) == pytest.approx(expected)
    for estimator, learners in ((routed, True), (network, True), (network, False)):
        estimator.save(tmp_path / "model", learners=learners)
        assert pair(load(tmp_path / "model")) == pair(estimator)
    assert (
        load(tmp_path / "model").model_regression.get_metadata_routing().fit.requests["sample_weight"] is True
    )


@pytest.mark.parametrize("options", [{}, {"cv": 2}, {"per_arm": True}])
def test_a_pipeline_that_picks_columns_by_name(options):
    table = pd.concat([W, REGION], axis=1).set_axis(Y.index + 5)
    picker = ColumnTransformer([("levels", OneHotEncoder(), ["region"])], remainder="passthrough")
    named = linear(model_regression=make_pipeline(picker, LinearRegression()), **options).fit(
        Y.to_numpy(), T.to_numpy(), W=table
    )
    same = linear(**options).fit(Y.to_numpy(), T.to_numpy(), W=table)
    assert pair(named) == pytest.approx(pair(same))
    np.testing.assert_allclose(named.predict_nuisances(W=table), same.predict_nuisances(W=table), atol=1e-8)


def test_a_pipeline_that_drops_the_treatment_is_pointed_out():
    with pytest.warns(FiddleWarning, match="Keep 't' among its columns"):
        linear(
            model_regression=make_pipeline(ColumnTransformer([("a", "passthrough", ["age"])]), Ridge())
        ).fit(Y, T, W=W)


@pytest.mark.parametrize("arms", [T > 0, T, T.map({0: "a", 1: "b"}), pd.Categorical(T.map({0: "a", 1: "b"}))])
@pytest.mark.parametrize("library", ["arrow", "polars"])
def test_arrow_and_polars(arms, library):
    frame = W.assign(y=Y, t=arms, region=REGION.mask(Y.index < 9), site=[f"s{k % 30}" for k in range(600)])
    frame = frame.assign(
        flag=(W.w1 > 0).astype("boolean").mask(Y.index < 4), when=pd.date_range("2020", periods=600)
    )
    table = pa.Table.from_pandas(frame)
    other = pl.from_arrow(table) if library == "polars" else table.to_pandas(types_mapper=pd.ArrowDtype)
    names = [*W, "region", "flag", "when"]
    fits = [FIDDLE().fit(d["y"], d["t"], W=d[names], groups=d["site"]) for d in (frame, other)]
    assert pair(fits[1]) == pytest.approx(pair(fits[0]))
    models = [
        FASTNNClassifier(random_state=0).fit(d[names], d["t"]).predict_proba(d[names]) for d in (frame, other)
    ]
    np.testing.assert_allclose(*models, atol=1e-6)


def test_a_mask_with_a_date_index_matches_in_any_unit():
    days = pd.date_range("2020", periods=600)
    estimator = linear().fit(
        *(part.set_axis(days.as_unit("ns")) for part in (Y, T)), W=W.set_axis(days.as_unit("ns"))
    )
    assert pair(estimator, (W.age > 0).set_axis(days.as_unit("us"))) == pair(estimator, W.age.to_numpy() > 0)
    with pytest.raises(ValueError, match="different index"):
        estimator.average_effect((W.age > 0).set_axis(days[::-1]))


def test_ordinary_dummies_are_not_taken_for_arms():
    rng = np.random.default_rng(0)
    X, level = rng.normal(size=(2000, 40)), rng.integers(11, size=2000)
    truth, dummies = expit(X[:, 0] - X[:, 1]), np.eye(11)[level, 1:]
    y = rng.random(2000) < truth
    plain, wider = (FASTNNClassifier(random_state=0).fit(table, y) for table in (X, np.hstack([X, dummies])))
    assert not {f"x{j}" for j in range(40, 50)} & set(wider.selected_features_)
    errors = (
        np.abs(plain.predict_proba(X)[:, 1] - truth),
        np.abs(wider.predict_proba(np.hstack([X, dummies]))[:, 1] - truth),
    )
    assert errors[1].mean() < 1.25 * errors[0].mean()

    flags = np.eye(3)[level % 3, 1:]
    model = FASTNNClassifier(random_state=0).fit(
        np.hstack([X[:, :1], flags]), rng.random(2000) < expit(0.5 - 2 * flags.sum(axis=1))
    )
    assert model.predict_proba([[0, 1, 1]])[0, 1] == pytest.approx(expit(-3.5), abs=0.02)


def test_no_seed_follows_numpys_global_one():
    state = np.random.get_state()  # noqa: NPY002
    estimates = []
    for seed in (0, 0, 1):
        np.random.seed(seed)  # noqa: NPY002
        estimates.append(linear(cv=2, random_state=None).fit(Y, T, W=W).ate())
    np.random.set_state(state)  # noqa: NPY002
    assert estimates[0] == estimates[1] != estimates[2]


@pytest.mark.parametrize("mode", [torch.inference_mode, torch.no_grad, lambda: torch.autocast("cpu")])
def test_the_callers_torch_mode_changes_nothing(mode):
    def results():
        return FIDDLE().fit(Y, T, W=W).ate(), FASTNNRegressor(random_state=0).fit(W, Y).predict(W[:1])[0]

    with mode():
        inside = results()
    assert inside == results()


@pytest.mark.parametrize("scoring", [None, "neg_mean_squared_error"])
def test_a_search_can_be_saved(scoring, tmp_path):
    estimator = linear(model_regression=GridSearchCV(Ridge(), {"alpha": [0.1, 10]}, scoring=scoring)).fit(
        Y, T, W=W
    )
    estimator.save(tmp_path / "model")
    np.testing.assert_allclose(load(tmp_path / "model").predict_nuisances(W=W)[0], estimator.outcomes_)


def test_results_outlive_learners_that_no_longer_load(tmp_path, monkeypatch):
    linear().fit(Y, T, W=W).save(tmp_path / "model")
    monkeypatch.delattr("sklearn.linear_model._base.LinearRegression")  # as if it had moved
    with pytest.raises(ValueError, match=r"is intact.*load\(path, learners=False\)"):
        load(tmp_path / "model")
    loaded = load(tmp_path / "model", learners=False)
    assert pair(loaded) == EXPECTED
    with pytest.raises(ValueError, match="learners=False"):
        loaded.predict_nuisances(W=W)
