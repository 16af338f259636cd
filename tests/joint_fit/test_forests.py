"""The second correction on narrow tables, where the treatment shows what a noisy outcome cannot."""

from itertools import combinations
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, softmax

from fiddle_econml import FIDDLE, FASTNNRegressor, load
from fiddle_econml._joint_fit import undersmoothing
from fiddle_econml._joint_fit.forest_columns import _in_a_significant_pair
from fiddle_econml._joint_fit.forests import Forest
from tests.support import assert_within_four_errors, from_oracle, on_threads, pair
from tests.witnesses.designs import confounded, quiet_cells

pytestmark = pytest.mark.slow

N = 2900  # too few for the deep network
STUDY = quiet_cells(np.random.default_rng(0), N)
C = STUDY.mu0 / STUDY.mu0.std()


@pytest.fixture(scope="module")
def corrected():
    return FIDDLE().fit(STUDY.Y, STUDY.T, W=STUDY.X)


def test_a_forest_is_a_smoother_that_holds_each_cluster_out():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(60, 2)).astype(np.float32)
    weight = rng.uniform(0.5, 2, 60)
    clusters = np.arange(60) % 20
    forest = Forest.grow(X, X[:, :1].astype(float), weight, clusters, rng)
    K = np.column_stack([forest.matvec(unit) for unit in np.eye(60)])
    assert not K[clusters[:, None] == clusters].any()
    np.testing.assert_allclose(K.sum(axis=1), 1)
    assert np.corrcoef(K @ X[:, 0], X[:, 0])[0, 1] > 0.8
    transposed = np.column_stack([forest.rmatvec(unit) for unit in np.eye(60)])
    np.testing.assert_allclose(transposed, K.T * weight / weight[:, None], atol=1e-12)


def design(name, rng):
    """Return Y, T, the estimator's options, those of the fit, the question, and its true answer."""
    Y, T = STUDY.Y, STUDY.T
    noise = rng.normal(size=N)
    if name == "treated":
        return Y, T, {}, {}, {"target": "att"}, 1
    if name == "weights":
        return Y, T, {}, {"sample_weight": rng.uniform(0.5, 1.5, N)}, {}, 1
    if name == "clusters":
        groups = np.arange(N) % 300
        return Y + 0.3 * noise[groups], T, {}, {"groups": groups}, {}, 1
    if name == "missing":
        lost = rng.random(N) < 0.3 * expit(STUDY.X[:, 3])
        return np.where(lost, np.nan, Y), T, {"missing_outcome": "weight"}, {}, {}, 1
    if name == "event":
        return rng.random(N) < expit(0.6 * C), T, {"discrete_outcome": True}, {}, {}, 0
    if name == "dose":
        dose = C + rng.normal(size=N)
        return STUDY.mu0 + dose + noise, dose, {"discrete_treatment": False}, {}, {}, 1
    probabilities = 0.05 + 0.85 * softmax(np.outer(C, [-1.2, 0, 1.2]), axis=1)
    arm = (rng.random((N, 1)) > probabilities.cumsum(axis=1)).sum(axis=1)
    return STUDY.mu0 + arm + noise, arm, {}, {}, {"T1": 2}, 2


@pytest.mark.parametrize("name", ["treated", "weights", "clusters", "missing", "event", "dose", "arms"])
def test_one_shift_serves_each_design(name, monkeypatch):
    """The confounding is upwards, so the shift must lower the estimate, and by a good part of its error."""
    Y, T, options, arguments, question, truth = design(name, np.random.default_rng(1))
    options["column_kinds"] = dict.fromkeys(["W0", "W1", "W2"], "number")  # as codes they may need no forest
    effect = FIDDLE(**options).fit(Y, T, W=STUDY.X, **arguments).average_effect(**question)
    monkeypatch.setattr(undersmoothing, "forest_shift", lambda *_: None)
    without = FIDDLE(**options).fit(Y, T, W=STUDY.X, **arguments).average_effect(**question)
    assert effect.value < without.value - 0.5 * without.stderr
    assert_within_four_errors(effect, truth)


def test_the_result_reports_the_correction_and_is_stored_whole(corrected, tmp_path):
    checks = corrected.diagnostics()
    assert checks.correction > 1
    assert checks.bias_left > 0
    corrected.save(tmp_path / "model")
    assert pair(load(tmp_path / "model"), STUDY.X[:, 3] > 0) == pair(corrected, STUDY.X[:, 3] > 0)


def test_units_and_the_order_of_arms_change_nothing(corrected):
    value, stderr = pair(FIDDLE().fit(10 * STUDY.Y + 5, 1 - STUDY.T, W=STUDY.X[:, ::-1]))
    assert (-value / 10, stderr / 10) == pytest.approx(pair(corrected), abs=pair(corrected)[1] / 2)


def test_two_workers_agree():
    first, second = on_threads(lambda k: FIDDLE().fit(STUDY.Y[k::2], STUDY.T[k::2], W=STUDY.X[k::2]))
    assert pair(first) == pair(second)
    assert first.diagnostics().correction > 0.5
    assert_within_four_errors(first.average_effect(), 1)


@pytest.mark.parametrize(("move", "is_applied"), [(2.5, False), (9.0, True)])
def test_a_large_move_counts_though_the_outcomes_forest_predicts_nothing(move, is_applied, monkeypatch):
    monkeypatch.setattr(undersmoothing, "_squared_z_of_move", lambda *_: move**2)
    found = SimpleNamespace(shift=np.ones(5), z_treatment=14.0, z_outcome=-0.5)
    shift = undersmoothing._by_forests(found, SimpleNamespace(outcomes=np.zeros((5, 2))))
    assert (shift is not None) == is_applied


def further_columns(kind, rng):
    if kind == "category":
        return pd.DataFrame({"store": pd.Categorical(rng.integers(300, size=N))})
    if kind == "embedding":
        return pd.DataFrame(rng.normal(size=(N, 8)) @ rng.normal(size=(8, 300)) + rng.normal(size=(N, 300)))
    return pd.DataFrame(rng.normal(size=(N, kind)))


@pytest.mark.parametrize("kind", [26, 27, 80, "category", "embedding"])  # 26 more columns are still few
def test_further_columns_do_not_switch_the_forests_off(kind, monkeypatch):
    W = pd.DataFrame(STUDY.X).join(further_columns(kind, np.random.default_rng(1)).add_prefix("z"))
    value, _ = pair(FIDDLE().fit(STUDY.Y, STUDY.T, W=W))
    monkeypatch.setattr(undersmoothing, "forest_shift", lambda *_: None)
    without, stderr = pair(FIDDLE().fit(STUDY.Y, STUDY.T, W=W))
    assert value < without - 0.5 * stderr


def test_noise_does_not_pass_the_screen_beside_a_column_that_matters():
    """Column 0 matters alone, and columns 1 and 2 only together. The noise is skewed."""
    rng = np.random.default_rng(0)
    bins = rng.integers(32, size=(20, 5000))
    residuals = (
        np.sin(bins[0]) + 0.5 * (2 * ((bins[1] < 16) == (bins[2] < 16)) - 1) + rng.exponential(size=5000) - 1
    )
    passes = _in_a_significant_pair(bins, combinations(range(20), 2), residuals[:, None])
    assert passes[:3].all()
    assert passes[3:].sum() <= 1


def test_the_forests_read_a_large_category_through_its_scores():
    """The confounder is a cell of the store and a shift, so neither column shows it alone."""
    rng = np.random.default_rng(0)
    store, shift = rng.integers(60, size=N), rng.integers(4, size=N)
    c = rng.normal(size=(60, 4))[store, shift] + rng.normal(size=60)[store]
    W = pd.DataFrame({"store": pd.Categorical(store), "shift": shift, "x": rng.normal(size=N)})
    study = confounded(rng, W, c, selection=2.0, outcome_slope=0.5, noise=1.0)
    fit = FIDDLE().fit(study.Y, study.T, W=W)
    assert "the forests: acted" in dict(fit._result.design)["Corrections"]
    assert abs(from_oracle(fit, study)) < 3


def test_it_is_off_without_the_random_effects():
    estimator = FIDDLE(model_regression=FASTNNRegressor(background=False)).fit(STUDY.Y, STUDY.T, W=STUDY.X)
    np.testing.assert_allclose(estimator.outcomes_, estimator.predict_nuisances(W=STUDY.X)[0], atol=1e-4)


def test_what_predicts_only_the_treatment_hardly_widens_the_interval(monkeypatch):
    rng = np.random.default_rng(2)
    outcomes = [STUDY.X[:, 3] + STUDY.T + rng.normal(size=N) for _ in range(15)]
    widths = [pair(FIDDLE().fit(Y, STUDY.T, W=STUDY.X))[1] for Y in outcomes]
    monkeypatch.setattr(undersmoothing, "forest_shift", lambda *_: None)
    without = [pair(FIDDLE().fit(Y, STUDY.T, W=STUDY.X))[1] for Y in outcomes]
    assert np.median(np.divide(widths, without)) < 1.1
