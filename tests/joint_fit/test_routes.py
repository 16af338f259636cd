"""There is one model, and every route reaches it: no option of `FIDDLE` drops a step in silence."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.special import expit, softmax
from sklearn.dummy import DummyClassifier
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV

from fiddle_econml import FIDDLE, FASTNNClassifier, FASTNNRegressor, FiddleWarning, load
from fiddle_econml._fastnn.random_effects import henderson
from tests.support import assert_within_four_errors, from_oracle, linear, pair
from tests.witnesses import designs

N = 800


def small_slopes(seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(N, 400))
    return designs.confounded(rng, X, designs.diffuse(rng, X), noise=1.0)


STUDIES = [small_slopes(seed) for seed in range(2)]
STUDY = STUDIES[0]
CELLS = designs.quiet_cells(np.random.default_rng(0), 2900)
DEFAULT_ERRORS = {}  # by design
ROUTES = {
    "the outcome's factors": {"model_regression": FASTNNRegressor(n_factors=10)},
    "the treatment's factors": {"model_propensity": FASTNNClassifier(n_factors=10, truncation=4.0)},
    "logistic": {"model_propensity": LogisticRegression(C=0.01)},
    "constant": {"model_propensity": DummyClassifier()},
    "dense": {
        "model_propensity": FASTNNClassifier(
            solver="dense", width=8, depth=1, learning_rate=0.01, max_epochs=10, penalty=10
        )
    },
    "per arm": {"per_arm": True},
    "search": {"model_regression": GridSearchCV(FASTNNRegressor(max_epochs=0), {"n_factors": [3]}, cv=2)},
}


@pytest.fixture(scope="module")
def by_default():
    return FIDDLE().fit(CELLS.Y, CELLS.T, W=CELLS.X)


def fact(estimator, name):
    return dict(estimator._result.design)[name]


@pytest.mark.parametrize("route", ROUTES)
def test_each_option_keeps_the_first_correction(route):
    """Without the correction, the estimate is several of the oracle's standard errors too high.

    The small dense network gives some rows a propensity of 0.97, so its errors run from 0.14 to 0.24.
    """
    fits = [FIDDLE(**ROUTES[route]).fit(study.Y, study.T, W=study.X) for study in STUDIES]
    assert np.mean([abs(from_oracle(*each)) for each in zip(fits, STUDIES, strict=True)]) < 2.5
    for fit in fits:
        assert fit.diagnostics().correction > 1
        assert fact(fit, "Corrections").startswith("the first correction")
        assert 0.07 < pair(fit)[1] < (0.3 if route == "dense" else 0.2)


def test_the_scores_take_the_callers_own_propensity(tmp_path):
    model = LogisticRegression(C=0.01)
    fit = FIDDLE(model_propensity=model).fit(STUDY.Y, STUDY.T, W=STUDY.X)
    np.testing.assert_allclose(fit.propensity_, model.fit(STUDY.X, STUDY.T).predict_proba(STUDY.X), atol=0.01)
    fit.save(tmp_path / "model")
    predictions = load(tmp_path / "model").predict_nuisances(W=STUDY.X)
    np.testing.assert_allclose(predictions, (fit.outcomes_, fit.propensity_), atol=2e-3)


@pytest.mark.parametrize("cv", [1, 3])
def test_a_known_propensity_is_not_overcorrected(cv):
    """It is a covariate of the outcome, and leaves the correction nothing to do."""
    for study in STUDIES:
        fit = FIDDLE(cv=cv).fit(study.Y, study.T, W=study.X, propensity=study.propensity)
        assert abs(from_oracle(fit, study)) < 2
        assert pair(fit)[1] < 1.45 * study.oracle_scores().std() / np.sqrt(N)
        assert fit.diagnostics().correction < 0.5
        np.testing.assert_array_equal(fit.propensity_[:, 1], study.propensity)


@pytest.mark.parametrize("route", ["own", "own with folds", "frozen", "per arm"])
@pytest.mark.parametrize("design", ["weights and clusters", "missing", "arms", "event", "dose"])
def test_options_crossed_with_designs(design, route):
    """The unadjusted contrast is six standard errors or more too high."""
    rng = np.random.default_rng(1)
    X = rng.normal(size=(3 * N, 250))
    c = designs.standard(designs.diffuse(rng, X))
    probabilities = softmax(np.outer(c, [0, 1, -1] if design == "arms" else [0, 1]), axis=1)
    T = (rng.random((len(c), 1)) > probabilities.cumsum(axis=1)).sum(axis=1)
    own = LogisticRegression(C=0.01)
    options = {"missing": {"missing_outcome": "weight"}, "event": {"discrete_outcome": True}}.get(design, {})
    if design == "dose":
        T, own, options = c + rng.normal(size=len(c)), Ridge(300), {"discrete_treatment": False}
    Y, truth = c + T + rng.normal(size=len(c)), 1
    if design == "event":
        Y, truth = rng.random(len(c)) < expit(2 * c), 0
    if design == "missing":
        Y = np.where(rng.random(len(c)) < 0.15, np.nan, Y)
    changes = {
        "own": {"model_propensity": own},
        "own with folds": {"model_propensity": own, "cv": 3},
        "frozen": {"model_propensity": FrozenEstimator(own.fit(X[N:], T[N:]))},
        "per arm": {"model_regression": FASTNNRegressor(n_factors=3)}
        if design == "dose"
        else {"per_arm": True},
    }[route]
    by_row = (
        {"sample_weight": rng.uniform(1, 2, N), "groups": np.arange(N) // 3} if "weights" in design else {}
    )
    effect = FIDDLE(**options | changes).fit(Y[:N], T[:N], W=X[:N], **by_row).average_effect()
    assert_within_four_errors(effect, truth)
    if design not in DEFAULT_ERRORS:
        DEFAULT_ERRORS[design] = pair(FIDDLE(**options).fit(Y[:N], T[:N], W=X[:N], **by_row))[1]
    assert effect.stderr < (2.2 if "cv" in changes else 1.4) * DEFAULT_ERRORS[design]


@pytest.mark.parametrize(
    "options", [{"cv": 3}, {"per_arm": True}, {"model_propensity": LogisticRegression()}]
)
def test_each_option_keeps_the_forests(options, by_default):
    fit = FIDDLE(**options).fit(CELLS.Y, CELLS.T, W=CELLS.X)
    assert "the forests: acted" in fact(fit, "Corrections")
    assert from_oracle(fit, CELLS) == pytest.approx(from_oracle(by_default, CELLS), abs=1.5)


@pytest.mark.slow
def test_folds_keep_the_deep_network():
    """Without it, the distance is above 6."""
    study = designs.folds(np.random.default_rng(0))
    fit = FIDDLE(cv=3).fit(study.Y, study.T, W=study.X)
    assert "the deep network" in fact(fit, "Corrections").split(": acted")[0]
    assert abs(from_oracle(fit, study)) < 4


def test_per_arm_gives_each_arm_its_own_terms():
    """Selection finds one step for both arms, and each then gets its own height."""
    rng = np.random.default_rng(0)
    X, T = rng.normal(size=(2000, 3)), rng.integers(2, size=2000)
    Y = 3 * (X[:, 0] > 0) + rng.normal(size=2000)
    [model] = FIDDLE(per_arm=True).fit(Y, T, W=X)._result.models[0].networks("outcome")
    terms = model.model.base[0].terms
    steps = [term for term in terms if term.atoms and not term.is_linear and term.arm < 0]
    assert steps
    assert all(term._replace(arm=arm) in terms for term in steps for arm in (0, 1))


@pytest.mark.parametrize("frozen", [False, True])
def test_an_own_propensity_gets_the_table_that_it_would_get_beside_any_outcome_model(frozen):
    """FAST-NN reads every level, in a sparse table. Other learners get an array of the frequent ones."""
    rng = np.random.default_rng(0)
    store = np.append(np.repeat(np.arange(2100), 2), np.arange(2100, 2400))
    W = pd.DataFrame({"x": rng.normal(size=len(store)), "store": [f"{'sS'[k % 2]}{k}" for k in store]})
    T = (rng.random(len(W)) < expit(W.x)).astype(int)
    Y = W.x + T + rng.normal(size=len(W))
    own = LogisticRegression(C=0.1)
    plain = linear(model_regression=Ridge(), model_propensity=own).fit(Y, T, W=W)
    if frozen:
        own = FrozenEstimator(plain._result.models[0].propensity.estimator)
    fit = FIDDLE(model_regression=FASTNNRegressor(max_epochs=0), model_propensity=own).fit(Y, T, W=W)
    assert len(fit._result.schema.features) == 2401
    assert not sparse.issparse(
        fit._result.models[0].propensity.feed.table(fit._result.schema.encode(None, W), None)
    )
    np.testing.assert_allclose(fit.propensity_, plain.propensity_, atol=1e-6)


def test_the_summary_says_what_the_fit_did():
    rng = np.random.default_rng(0)
    store = rng.integers(150, size=1000)
    level = rng.normal(size=150)[store]
    W = pd.DataFrame({"x": rng.normal(size=1000), "store": pd.Categorical(store)})
    T = rng.random(1000) < expit(level)
    Y = level + T + rng.normal(size=1000)

    default = FIDDLE().fit(Y, T, W=W)
    assert "terms" in fact(default, "Outcome model")
    assert "'store'" in fact(default, "Outcome model").split("random effects for")[1]
    assert fact(default, "Corrections").startswith("the first correction")
    assert "the deep network: not run, for too few rows" in fact(default, "Corrections")
    assert "random effects for" in " ".join(str(default.summary()).split())

    own = FIDDLE(model_regression=LinearRegression()).fit(Y, T, W=W)
    assert fact(own, "Outcome model") == "your own"
    assert "'store'" in fact(own, "Treatment model")
    assert fact(own, "Corrections").startswith("none can run")

    off = FIDDLE(model_propensity=FASTNNClassifier(background=False)).fit(Y, T, W=W)
    assert fact(off, "Corrections") == "the first correction, the deep network and the forests: switched off"


@pytest.mark.parametrize("cv", [1, 2])
def test_conjugate_gradients_that_stop_early_warn(cv, monkeypatch):
    monkeypatch.setattr(henderson, "_MOST_ITERATIONS", 1)
    with pytest.warns(FiddleWarning, match="conjugate gradients"):
        fit = FIDDLE(cv=cv).fit(STUDY.Y, STUDY.T, W=STUDY.X)
    assert sum("conjugate gradients" in text for text in fit.diagnostics().warnings) == 1
    with pytest.warns(FiddleWarning, match="conjugate gradients"):
        FASTNNRegressor(random_state=0).fit(STUDY.X, STUDY.Y)
