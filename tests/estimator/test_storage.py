import json
import os

import numpy as np
import pandas as pd
import pytest
import safetensors
import safetensors.numpy
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import StratifiedKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

from fiddle_econml import FIDDLE, FASTNNRegressor, datasets, load
from tests.support import FIXTURES, linear, pair, python


@pytest.mark.parametrize(
    "estimator",
    [
        FIDDLE(),
        FIDDLE(cv=StratifiedKFold(2), per_arm=True, categories=np.array(["a", "b"])),
        FIDDLE(model_regression=FASTNNRegressor(solver="dense", width=8, max_epochs=2, n_pretrain=20)),
        FIDDLE(model_regression=make_pipeline(StandardScaler(), FASTNNRegressor())),
        linear(model_propensity=make_pipeline(StandardScaler(), LogisticRegression())),
    ],
)
def test_a_loaded_estimator_gives_the_same_results(estimator, tmp_path):
    study = datasets.make_scenario(n=300, p=60)
    X = pd.DataFrame(study.X[:, :50]).add_prefix("x").assign(kind=["u", "v", None] * 100)
    W = study.X[:, 50:]
    estimator.fit(study.Y, np.where(study.T, "b", "a"), X=X, W=W).save(tmp_path / "model")
    loaded = load(tmp_path / "model")
    assert str(loaded.summary()) == str(estimator.summary())
    assert repr(loaded.diagnostics()) == repr(estimator.diagnostics())
    assert loaded.sensitivity_interval() == estimator.sensitivity_interval()
    np.testing.assert_allclose(loaded.effect(X), estimator.effect(X), rtol=1e-10)
    np.testing.assert_allclose(loaded.predict_nuisances(X, W), estimator.predict_nuisances(X, W), rtol=1e-10)
    assert os.listdir(tmp_path) == ["model"]


def test_a_new_process_gives_the_same_results(fitted, tmp_path):
    fitted.save(tmp_path / "model")
    code = "import sys, fiddle_econml as f; e = f.load(sys.argv[1]); print([e.ate(), e.effect([[1]]).item()])"
    assert json.loads(python("-c", code, tmp_path / "model")) == [fitted.ate(), *fitted.effect([[1]])]


def test_version_1_file_opens_whole():
    expected = json.loads((FIXTURES / "version1.json").read_text())
    loaded, X, W = load(FIXTURES / "version1.fiddle"), pd.DataFrame(expected["X"]), np.array(expected["W"])
    assert pair(loaded, "att") == pytest.approx(expected["att"])
    assert loaded.robustness_value() == pytest.approx(expected["robustness_value"])
    assert loaded.selected_features_ == expected["selected_features"]
    np.testing.assert_allclose(loaded.effect_interval(X), expected["effect_interval"])
    np.testing.assert_allclose(loaded.predict_nuisances(X, W), expected["nuisances"], rtol=1e-6)
    assert "ATE: drug vs control" in str(loaded.summary())


@pytest.mark.parametrize(
    "damage", [lambda b: b[:-9], lambda b: b"", lambda b: b"y,t\n1,0\n" * 9, lambda b: b[:-9] + b"\xff" * 9]
)
def test_a_damaged_file_is_refused(damage, tmp_path):
    (tmp_path / "model").write_bytes(damage((FIXTURES / "version1.fiddle").read_bytes()))
    with pytest.raises(ValueError, match="is damaged"):
        load(tmp_path / "model")


def test_a_newer_file_is_refused(tmp_path):
    safetensors.numpy.save_file(
        {"a": np.zeros(1)}, tmp_path / "model", {"format": "fiddle-econml", "version": "99"}
    )
    with pytest.raises(ValueError, match=r"format version 99.*Upgrade"):
        load(tmp_path / "model")


def test_results_can_be_kept_without_their_learners(study, tmp_path):
    estimator = linear(model_regression=RandomForestRegressor(3), cv=2).fit(study.Y, study.T, W=study.W)
    estimator.save(tmp_path / "model", learners=False)
    loaded = load(tmp_path / "model")
    assert str(loaded.summary()) == str(estimator.summary())
    with pytest.raises(ValueError, match="learners=False"):
        loaded.predict_nuisances(W=study.W)


def halve(X):
    return X / 2


def test_an_unsafe_nuisance_is_refused_and_the_old_file_survives(study, tmp_path):
    (tmp_path / "model").write_text("old")
    estimator = linear(model_regression=make_pipeline(FunctionTransformer(halve), LinearRegression()))
    with pytest.raises(TypeError, match=r"cannot be stored safely.*halve"):
        estimator.fit(study.Y, study.T, W=study.W).save(tmp_path / "model")
    assert (tmp_path / "model").read_text() == "old"


@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_a_file_that_is_saved_over_keeps_its_permissions(fitted, tmp_path, mode):
    (tmp_path / "model").touch()
    (tmp_path / "model").chmod(mode)
    fitted.save(tmp_path / "model")
    assert (tmp_path / "model").stat().st_mode & 0o777 == mode
