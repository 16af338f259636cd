import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.special import softmax
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from fiddle_econml import FASTNNClassifier, FASTNNRegressor, datasets
from fiddle_econml._fastnn import training

_WEIGHTS = {
    f"check_sample_weight_equivalence_on_{form}_data": "repeating rows changes the mini-batches"
    for form in ("dense", "sparse")
}


@parametrize_with_checks(
    [FASTNNRegressor(max_epochs=3), FASTNNClassifier(max_epochs=3)], expected_failed_checks=lambda _: _WEIGHTS
)
def test_scikit_learn_contract(estimator, check):
    check(estimator)


def test_selects_the_true_columns_by_name_and_beats_a_linear_fit():
    study = datasets.make_scenario("curved", n=3000, p=400, random_state=100)
    X = pd.DataFrame(study.X).add_prefix("gene")
    y = study.mu0 + np.random.default_rng(0).normal(0, 0.5, 3000)
    model = FASTNNRegressor(random_state=0).fit(X[:2000], y[:2000])
    assert model.n_factors_ == 4
    assert {"gene0", "gene1", "gene2", "gene3"} <= set(model.selected_features_)
    assert len(model.selected_features_) <= 8
    assert model.score(X[2000:], study.mu0[2000:]) > 0.9
    assert LinearRegression().fit(X[:2000], y[:2000]).score(X[2000:], study.mu0[2000:]) < 0.3
    assert set(model.history_[0]) == {"step", "training_loss", "held_out_loss"}
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(model)).predict(X), model.predict(X))


def test_noise_is_not_fitted():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(500, 2000)), rng.normal(size=500)
    model = FASTNNRegressor(random_state=0).fit(X, y)
    assert len(model.selected_features_) <= 2
    assert model.score(X, y) < 0.08


def test_few_covariates_are_read_directly():
    X = np.random.default_rng(0).normal(size=(1500, 3))
    y = np.sin(2 * X[:, 0]) * X[:, 1]
    model = FASTNNRegressor(random_state=0).fit(X[:1000], y[:1000])
    assert model.n_factors_ == 0
    assert model.score(X[1000:], y[1000:]) > 0.85


def test_dense_solver_selects_through_theta():
    study = datasets.make_scenario("paper", n=1500, p=60)
    options = {"solver": "dense", "n_factors": 4, "depth": 2, "width": 32, "learning_rate": 2e-3}
    model = FASTNNRegressor(**options, max_epochs=40, random_state=0).fit(study.X, study.mu0)
    assert {"x3", "x4"} <= set(model.selected_features_)
    assert len(model.selected_features_) < 30
    assert model.score(study.X, study.mu0) > 0.85
    free = FASTNNRegressor(**options, max_epochs=5, penalty=0, random_state=0).fit(study.X, study.mu0)
    assert len(free.selected_features_) == 60


def test_multiclass_probabilities_are_near_the_truth():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(3000, 50))
    truth = softmax(np.column_stack([X[:, 0], X[:, 1], 0 * X[:, 0]]), axis=1)
    y = np.array(["a", "b", "c"])[(rng.random((3000, 1)) > truth.cumsum(axis=1)).sum(axis=1)]
    model = FASTNNClassifier(random_state=0).fit(X, y)
    assert model.classes_.tolist() == ["a", "b", "c"]
    assert np.abs(model.predict_proba(X) - truth).mean() < 0.03


def test_weights_decide_which_rows_count():
    X = np.random.default_rng(0).normal(size=(600, 3))
    first = np.arange(600) < 300
    y = np.where(first, X[:, 0], -X[:, 0])
    model = FASTNNRegressor(random_state=0).fit(X, y, sample_weight=np.where(first, 9, 1))
    assert np.polyfit(X[:, 0], model.predict(X), 1)[0] == pytest.approx(0.8, abs=0.1)


def test_pipeline_search_and_progress(study, capsys):
    pipeline = make_pipeline(StandardScaler(), FASTNNRegressor(random_state=0, verbose=True))
    search = GridSearchCV(pipeline, {"fastnnregressor__width": [8, 16]}, cv=2).fit(study.covariates, study.Y)
    assert search.best_score_ > 0.7
    assert "FASTNNRegressor: 100%" in capsys.readouterr().err


@pytest.mark.parametrize("solver", ["working_set", "dense"])
def test_a_training_step_never_reads_from_the_device(solver, monkeypatch):
    """Tensors on the meta device hold no values, so any transfer to the host raises."""
    step, meta, calls = training.training_step, torch.device("meta"), []

    def also_on_meta(state, objective, batch, *rest):
        if not calls:
            ghost = state.to(meta)
            ghost.parameters.requires_grad_()
            rows = training.Batch(**{k: v if v is None else v.to(meta) for k, v in vars(batch).items()})
            calls.append(step(ghost, objective, rows, *rest).device)
        return step(state, objective, batch, *rest)

    monkeypatch.setattr(training, "training_step", also_on_meta)
    study = datasets.make_scenario(n=100, p=40)
    FASTNNRegressor(solver=solver, max_epochs=1).fit(study.X, study.Y)
    assert calls == [meta]


@pytest.mark.parametrize(
    "option",
    [
        {"solver": "sparse"},
        {"width": 0},
        {"n_factors": -1},
        {"device": "cuda:99"},
        {"treatment_columns": ["t"]},
    ],
)
def test_bad_parameters_are_named(option, study):
    with pytest.raises(ValueError, match=next(iter(option))):
        FASTNNRegressor(**option).fit(study.covariates, study.Y)
