"""What saves a long table's time and memory changes none of its numbers."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

from fiddle_econml import FIDDLE, FASTNNRegressor, load
from fiddle_econml._data import encoder
from fiddle_econml._fastnn.deep import _RAMPS, _by_ramps
from fiddle_econml._fastnn.random_effects import bases, features
from fiddle_econml._joint_fit import undersmoothing
from ray_jobs.benchmarks.narrow import narrow_study
from tests.support import from_oracle, on_threads, pair

N = 10_000
STUDY = narrow_study(N, 0)
Y, T, W, C = STUDY.Y, STUDY.T, STUDY.X, STUDY.mu0
QUICK = {"model_regression": FASTNNRegressor(max_epochs=1)}


@pytest.fixture(scope="module", autouse=True)
def without_forests():
    """They would take most of the time here, and find nothing."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(undersmoothing, "forest_shift", lambda *_: None)
        yield


@pytest.fixture(scope="module")
def indexed():
    return FIDDLE(**QUICK).fit(Y, T, W=W)


def test_an_indexed_category_gives_what_its_indicators_do(indexed, monkeypatch):
    monkeypatch.setattr(encoder, "_LONG", N + 1)
    dense = FIDDLE(**QUICK).fit(Y, T, W=W)
    assert [fit._result.schema.controls.indexed for fit in (indexed, dense)] == [[20], []]
    assert indexed._result.schema.features == dense._result.schema.features
    assert indexed.ate() == pytest.approx(dense.ate(), abs=pair(dense)[1] / 2)
    assert pair(indexed)[1] == pytest.approx(pair(dense)[1], rel=0.1)
    assert abs(from_oracle(indexed, STUDY)) < 1.5


def test_it_is_stored_and_predicts_new_rows(indexed, tmp_path):
    indexed.save(tmp_path / "model")
    new = W[:50].astype({"store": object})
    new.loc[:1, "store"] = [None, "a new store"]
    expected = indexed.predict_nuisances(W=new)
    assert np.corrcoef(expected[0][2:, 0], C[2:50])[0, 1] > 0.9
    for copy in (load(tmp_path / "model"), pickle.loads(pickle.dumps(indexed))):
        np.testing.assert_array_equal(copy.predict_nuisances(W=new), expected)


@pytest.mark.parametrize(
    ("module", "limit"), [(features, "_LONG"), (features, "_STORED_SCORES"), (bases, "_KERNEL_CELLS")]
)
def test_sums_and_streamed_rows_give_what_stored_rows_do(module, limit, monkeypatch):
    monkeypatch.setattr(bases, "_FEWEST_CENTRES", 500)  # so that only their storage differs
    options = {"model_regression": FASTNNRegressor(max_epochs=0)}
    stored = pair(FIDDLE(**options).fit(Y, T, W=W))
    monkeypatch.setattr(module, limit, 0)
    assert pair(FIDDLE(**options).fit(Y, T, W=W)) == pytest.approx(stored, abs=stored[1] / 10)


def designs():
    rng = np.random.default_rng(1)
    noise, dose = rng.normal(size=N), C + rng.normal(size=N)
    lost = np.where(rng.random(N) < expit(1.5 + C / 2), Y, np.nan)
    risks = expit(C[:, None] + [-0.5, 0.5])
    store_effect = pd.Series(C).groupby(W.store, observed=True).transform("mean").to_numpy()
    by_store = rng.random(N) < expit(2 * store_effect)
    return {
        "weights and clusters": (
            {},
            Y,
            T,
            {"sample_weight": 1 + rng.random(N), "groups": np.arange(N) // 3},
            1,
        ),
        "event": (
            {"discrete_outcome": True, "model_regression": "auto"},
            rng.random(N) < risks[np.arange(N), T],
            T,
            {},
            np.diff(risks).mean(),
        ),
        "missing": ({"missing_outcome": "weight"}, lost, T, {}, 1),
        "dose": ({"discrete_treatment": False}, C + dose + noise, dose, {}, 1),
        "folds": ({"cv": 2}, Y, T, {}, 1),
        "own propensity": ({"model_propensity": LogisticRegression()}, Y, T, {}, 1),
        "a modifier": ({}, Y, T, {"X": W[["x0"]], "W": W.drop(columns="x0")}, 1),
        "gaps": ({}, Y, T, {"W": W.assign(store=W.store.mask(W.index < 30), x5=W.x5.mask(W.x6 > 1))}, 1),
        "the category alone": ({}, 2 * store_effect + by_store + noise, by_store, {"W": W[["store"]]}, 1),
    }


@pytest.mark.parametrize("name", designs())
def test_every_design(name, monkeypatch):
    """Without the store, each is five standard errors or more too high."""
    monkeypatch.setattr(features, "_LONG", N)
    options, outcome, treatment, arguments, truth = designs()[name]
    fit = FIDDLE(**QUICK | options).fit(outcome, treatment, **{"W": W} | arguments)
    value, error = pair(fit)
    assert [text for text in fit.diagnostics().warnings if "random effects" in text] == []
    assert abs(value - truth) < 3.5 * error
    assert error < 0.04


def test_two_workers_agree(indexed, monkeypatch):
    monkeypatch.setattr(features, "_LONG", N)
    monkeypatch.setattr(bases, "_KERNEL_CELLS", 0)
    first, second = on_threads(lambda k: pair(FIDDLE(**QUICK).fit(Y[k::2], T[k::2], W=W[k::2])))
    assert first == second == pytest.approx(pair(indexed), abs=pair(indexed)[1] / 2)


def test_ramps_by_their_knots_are_the_ramps():
    generator = torch.Generator().manual_seed(0)
    places = _RAMPS * torch.rand(2, 9, 3, generator=generator)
    places[0, 0] = torch.tensor([0, 5, _RAMPS])
    theta = torch.randn(2, 3 * _RAMPS, 4, generator=generator).requires_grad_()
    knots = torch.arange(_RAMPS)
    ramps = (places[..., None] - knots).clamp(0, 1) - (1 - (knots + 0.5) / _RAMPS)
    found, expected = _by_ramps(places, theta), ramps.flatten(2) @ theta
    torch.testing.assert_close(found, expected)
    gradients = [torch.autograd.grad(values.square().sum(), theta) for values in (found, expected)]
    torch.testing.assert_close(*gradients, atol=1e-4, rtol=1e-4)
