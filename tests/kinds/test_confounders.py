"""A confounder is found in each kind of raw column, and a column without one costs nothing."""

import numpy as np
import pandas as pd
import pytest

from fiddle_econml import FIDDLE, FiddleWarning, datasets
from fiddle_econml._data.parameters import Parameters
from fiddle_econml._estimator.fitting import read_data
from fiddle_econml._joint_fit import algorithm
from tests.kinds import tables
from tests.support import from_oracle, pair, recording, simulate

pytestmark = pytest.mark.slow

CASES = [(kind, make) for kind, makers in tables.CONFOUNDERS.items() for make in makers]


@pytest.mark.parametrize(("kind", "make"), CASES, ids=[make.__name__ for _, make in CASES])
def test_the_confounder_is_found(kind, make, monkeypatch):
    """Left out, each moves the estimate by about 12 standard errors. Found, it leaves well under one."""
    study = tables.study_on(make)
    step_7 = recording(monkeypatch, algorithm, "undersmooth")
    estimator = FIDDLE().fit(study.Y, study.T, W=study.X)
    fitted_outcomes = step_7.arguments[1].outcomes  # before that step's shift, which new rows do not get
    assert estimator.column_kinds_ == {"raw": kind, "x": "number"}
    assert abs(from_oracle(estimator, study)) < 2.5
    assert from_oracle(FIDDLE().fit(study.Y, study.T, W=study.X[["x"]]), study) > 7
    assert "Column 'raw' read as" in " ".join(str(estimator.summary()).split())
    np.testing.assert_allclose(estimator.predict_nuisances(W=study.X[:7])[0], fitted_outcomes[:7], atol=5e-3)


def test_store_numbers_in_an_array():
    study = tables.study_on(
        lambda rng: (store := rng.integers(100, size=tables.N), rng.normal(size=100)[store])
    )
    estimator = FIDDLE().fit(study.Y, study.T, W=study.X.to_numpy())
    assert estimator.column_kinds_ == {"W0": "category", "W1": "number"}
    assert abs(from_oracle(estimator, study)) < 2.5


def test_columns_that_confound_nothing_cost_next_to_nothing():
    moves, widths = [], []
    for seed in range(4):
        study, rng = simulate(tables.N, seed), np.random.default_rng(100 + seed)
        wider = study.covariates.assign(
            key=[f"K{k}" for k in range(tables.N)],
            note=[" ".join(words) for words in tables.sentences(rng)],
            time=tables.times(rng),
            counter=np.arange(tables.N),
            store=rng.integers(200, size=tables.N),
        )
        (plain, error), (value, wider_error) = (
            pair(FIDDLE().fit(study.Y, study.T, W=W)) for W in (study.covariates, wider)
        )
        moves.append(abs(value - plain) / error)
        widths.append(wider_error / error)
    assert np.mean(moves) < 0.3
    assert np.mean(widths) < 1.05


def test_whole_numbers_that_are_quantities_stay_numbers():
    """Each test errs once in a hundred, so two errors in six draws would be a one in 700 event."""
    n_categories = 0
    for seed in range(6):
        rng = np.random.default_rng(seed)
        W = pd.DataFrame({"age": rng.integers(18, 90, size=1500), "visits": rng.poisson(6, size=1500)})
        c = np.sin(W.age / 12) + (W.age > 65) + np.sqrt(W.visits) - 2.5
        T = rng.logistic(size=1500) < c
        kinds = read_data(Parameters(), c + T + rng.normal(size=1500), T, None, W, None, None, None)[
            0
        ].schema.column_kinds
        n_categories += "category" in kinds.values()
    assert n_categories <= 1


def test_a_treatment_that_is_set_by_store_asks_for_groups():
    rng = np.random.default_rng(0)
    store = rng.integers(60, size=1800)
    T, W = (rng.permutation(60) % 2)[store], pd.DataFrame({"store": store})
    Y = T + rng.normal(size=60)[store] + rng.normal(size=1800)
    with pytest.warns(FiddleWarning, match="same 'store' all have the same treatment"):
        assert FIDDLE().fit(Y, T, W=W).column_kinds_ == {"store": "number"}
    assert "same treatment" not in " ".join(FIDDLE().fit(Y, T, W=W, groups=store).diagnostics().warnings)


@pytest.mark.parametrize("role", ["treatment", "outcome"])
def test_a_word_that_gives_it_away_is_a_leak(role):
    rng = np.random.default_rng(0)
    Y, T = rng.random((2, 1000)) < 0.4
    told = T if role == "treatment" else Y
    notes = [
        " ".join([*w[1:], "stent"] if t else w)
        for w, t in zip(tables.sentences(rng, 1000), told, strict=True)
    ]
    with pytest.warns(FiddleWarning, match=f"'note: \"stent\"' all but determines the {role}"):
        FIDDLE(discrete_outcome=True).fit(Y, T, W=pd.DataFrame({"note": notes}))


def test_a_study_can_be_simulated_on_a_raw_table():
    table = tables.mixed_study().X
    study = datasets.simulate_on(table[["note", "codes"]], "diffuse")
    assert study.propensity.std() > 0.1
    assert abs(from_oracle(FIDDLE().fit(study.Y, study.T, W=study.X), study)) < 4
