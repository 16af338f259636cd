"""The scikit-learn estimators are the whole model: random effects, raw columns and the corrections."""

import pickle

import numpy as np
import pandas as pd
import pytest
from econml.dr import LinearDRLearner
from scipy import sparse
from scipy.special import softmax
from sklearn.linear_model import RidgeCV
from sklearn.metrics import log_loss

from fiddle_econml import FIDDLE, FASTNNClassifier, FASTNNRegressor, datasets
from fiddle_econml._fastnn.calibration import least_probabilities
from fiddle_econml._fastnn.design import Target
from fiddle_econml._sklearn.fitted_rows import row_digests
from tests.kinds import tables
from tests.support import from_oracle, on_threads, pair, topics
from tests.witnesses import designs


def error(predicted, truth):
    return np.mean(np.square(predicted - truth)) / np.var(truth)


def test_many_small_slopes_are_fitted_as_well_as_by_ridge():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(2000, 400))
    mean = designs.standard(designs.diffuse(rng, X))
    y = mean + rng.normal(size=2000)
    models = FASTNNRegressor(random_state=0), RidgeCV(np.logspace(1, 4)), FASTNNRegressor(background=False)
    whole, ridge, without = (error(m.fit(X[:1000], y[:1000]).predict(X[1000:]), mean[1000:]) for m in models)
    assert whole < 1.2 * ridge
    assert without > 1.8 * whole


@pytest.mark.parametrize("n_classes", [2, 4])
def test_every_class_gets_random_effects(n_classes):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(3000, 300))
    truth = softmax(X @ rng.normal(0, 0.1, (300, n_classes)), axis=1)
    y = (rng.random((3000, 1)) > truth.cumsum(axis=1)).sum(axis=1)
    models = (FASTNNClassifier(background=b, random_state=0).fit(X[:1500], y[:1500]) for b in (True, False))
    whole, without = (log_loss(y[1500:], model.predict_proba(X[1500:])) for model in models)
    assert whole < without - 0.08


@pytest.mark.parametrize("n", [1500, 5000])  # the longer table gets the deep network too
def test_raw_columns_get_random_effects(n):
    rng = np.random.default_rng(0)
    store = rng.integers(150, size=n + 1000)
    codes = rng.random((len(store), 80)) < 0.05
    X = pd.DataFrame(
        {
            "store": 10_000 + 7 * store,
            "codes": [[f"c{j}" for j in np.flatnonzero(row)] for row in codes],
            "note": [" ".join(words) for words in tables.sentences(rng, len(store))],
        }
    )
    mean = rng.normal(size=150)[store] + codes @ rng.normal(0, 0.5, 80)
    model = FASTNNRegressor(random_state=0).fit(X[:n], mean[:n] + rng.normal(size=n))
    assert error(model.predict(X[n:]), mean[n:]) < 0.15
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(model)).predict(X[n:]), model.predict(X[n:]))


def test_several_targets_are_each_fitted_as_if_alone():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(600, 100))
    Y = np.column_stack([X[:, 0], 100 * np.abs(X[:, 1])]) + rng.normal(0, 0.3, (600, 2))
    model = FASTNNRegressor(random_state=0).fit(X, pd.DataFrame(Y))
    alone = [FASTNNRegressor(random_state=0).fit(X, y).predict(X) for y in Y.T]
    np.testing.assert_allclose(model.predict(X), np.transpose(alone), atol=0.02)
    assert {"x0", "x1"} <= set(model.selected_features_)
    assert FASTNNRegressor().fit(X, Y[:, :1]).predict(X).shape == (600,)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_a_long_tailed_count_does_not_throw_a_prediction_far_off(form):
    rng = np.random.default_rng(0)
    X = topics(800, 300)
    y = (
        designs.standard(designs.diffuse(rng, np.log1p(X)))
        + X[:, X.sum(axis=0).argmax()] / 5
        + rng.normal(size=800)
    )
    new = np.vstack([1000 * X[:20], X[:20] + 1e6 * np.eye(300)[np.argsort(-X.sum(axis=0))[:20]]])
    predicted = FASTNNRegressor(random_state=0).fit(form(X), y).predict(form(new))
    assert y.min() - 1 < predicted.min() < predicted.max() < y.max() + 1
    T = y > np.median(y)
    assert FASTNNClassifier(random_state=0).fit(form(X), T).predict_proba(form(new)).min() > 1 / 800
    outcomes, _ = FIDDLE().fit(y, rng.integers(2, size=800), W=form(X)).predict_nuisances(W=form(new))
    assert np.abs(outcomes).max() < np.abs(y).max() + 2


def test_other_columns_are_followed_beyond_their_range():
    rng = np.random.default_rng(0)
    X = np.column_stack([rng.uniform(size=500), rng.integers(2000, 2021, size=500)])
    model = FASTNNRegressor(random_state=0).fit(X, 2 * X[:, 0] + X[:, 1] + rng.normal(0, 0.1, 500))
    assert model.predict([[4, 2030]]) == pytest.approx(2038, abs=0.3)


def test_the_least_probability_is_laplaces():
    """The 98 least likely rows hold no event, and half of all rows do: (0 + 2 / 2) / (98 + 2)."""
    probability = np.repeat([1e-4, 0.5, 0.99], [98, 84, 18])
    y = np.repeat([0, 0, 1, 1], [98, 2, 82, 18])
    least = least_probabilities(
        np.column_stack([1 - probability, probability]), Target(y, np.ones(200), None, 2)
    )
    assert least == pytest.approx([3 / 104, 1 / 100])


def in_econml(study, **options):
    networks = {"model_propensity": FASTNNClassifier(random_state=0)}
    networks["model_regression"] = FASTNNRegressor(random_state=0)
    return LinearDRLearner(**networks | options, cv=1).fit(study.Y, study.T, W=study.X)


@pytest.mark.parametrize("design", [designs.many_small_slopes, designs.quiet_cells, designs.folds])
def test_without_folds_econml_gives_fiddles_estimate(design):
    """The three designs need the first correction, the forests and the deep network."""
    study = design(np.random.default_rng(0))
    default = FIDDLE().fit(study.Y, study.T, W=study.X)
    assert default.diagnostics().correction > 1
    assert from_oracle(in_econml(study), study) == pytest.approx(from_oracle(default, study), abs=1.2)


def test_a_regressor_with_arms_is_fiddles_outcome_model():
    study = designs.many_small_slopes(np.random.default_rng(0))
    model = FASTNNRegressor(random_state=0).fit(np.column_stack([study.X, study.T]), study.Y)
    by_arm = [model.predict(np.column_stack([study.X, np.full(len(study.T), arm)])) for arm in (0, 1)]
    np.testing.assert_allclose(
        np.transpose(by_arm), FIDDLE().fit(study.Y, study.T, W=study.X).outcomes_, atol=2e-3
    )


def test_only_counterfactuals_of_the_fitted_rows_get_the_second_correction():
    """Rows that are moved by a hair are new. The shift is one constant for each arm."""
    study = designs.quiet_cells(np.random.default_rng(0), 2900)
    received, other = (np.column_stack([study.X, arm]) for arm in (study.T, 1 - study.T))
    model = FASTNNRegressor(random_state=0).fit(received, study.Y)
    shifts = [model.predict(X) - model.predict(X * [1, 1, 1, 1 + 1e-6, 1]) for X in (received, other)]
    assert np.abs(shifts[0]).max() < 1e-4
    assert np.ptp(shifts[1][study.T == 0]) < 1e-4
    assert shifts[1][study.T == 0].mean() < shifts[1][study.T == 1].mean() - 0.02
    np.testing.assert_allclose(
        model.predict(other[::-1].astype(np.float32))[::-1], model.predict(other), atol=1e-5
    )


@pytest.mark.parametrize("kind", [FASTNNRegressor, FASTNNClassifier])
@pytest.mark.parametrize("has_twins", [False, True])
def test_aipw_from_predict_is_fiddles_estimate(kind, has_twins):
    """With FIDDLE's own propensity, and with weights. Twins are rows that have the same covariates."""
    rng = np.random.default_rng(0)
    study = designs.quiet_cells(rng, 2900)
    X, T, weight = study.X.round(1) if has_twins else study.X, study.T, rng.uniform(1, 2, 2900)
    Y = study.Y if kind is FASTNNRegressor else 1 * (rng.logistic(size=2900) < 3 * study.mu0)
    default = FIDDLE(discrete_outcome=kind is FASTNNClassifier).fit(Y, T, W=X, sample_weight=weight)
    model = kind(random_state=0).fit(np.column_stack([X, T]), Y, weight)
    predict = getattr(model, "predict_proba", model.predict)
    mu = [predict(np.column_stack([X, np.full(2900, arm)])).reshape(2900, -1)[:, -1] for arm in (0, 1)]
    scores = datasets.Study(Y, T, None, default.propensity_[:, 1], *mu, np.nan).oracle_scores()
    assert default.diagnostics().correction > 1
    assert np.average(scores, weights=weight) == pytest.approx(default.ate(), abs=pair(default)[1] / 2)


def test_an_arm_without_effect_stays_an_arm():
    rng = np.random.default_rng(0)
    X, arm = rng.normal(size=(1000, 5)), rng.integers(6, size=1000)
    model = FASTNNRegressor(random_state=0).fit(np.hstack([X, np.eye(6)[arm, 1:]]), X[:, 0] + (arm == 1))
    assert model._treatment.positions == [5, 6, 7, 8, 9]


def test_digests_tell_rows_apart_in_any_form():
    X = np.array([[1.0, 0, 2], [2, 0, 1], [0, 1, 2], [1, -0.0, 2], [0, 0, 0]])
    digests = row_digests(X)
    assert len(set(digests)) == 4
    assert digests[0] == digests[3]
    np.testing.assert_array_equal(row_digests(sparse.csr_array(X)), digests)


def test_two_workers_fit_the_same_corrected_model():
    study = designs.many_small_slopes(np.random.default_rng(0))
    X = np.column_stack([study.X, study.T])
    first, second = on_threads(
        lambda k: FASTNNRegressor(random_state=0).fit(X[k::2], study.Y[k::2]).predict(X)
    )
    np.testing.assert_array_equal(first, second)
    assert error(first, FASTNNRegressor(random_state=0).fit(X, study.Y).predict(X)) < 0.02
