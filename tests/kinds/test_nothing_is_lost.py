"""A confounder is found however its column is written, or else the fit says that the column was lost."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from sklearn.linear_model import LogisticRegression, Ridge

from fiddle_econml import FIDDLE, FASTNNRegressor, FiddleWarning, load
from fiddle_econml._data.parameters import Parameters
from fiddle_econml._estimator.fitting import read_data
from tests.kinds import hidden
from tests.kinds.tables import N, sentences
from tests.support import on_threads, pair, simulate

WIDE = {
    "small numbered units": 0.12,
    "small named units": 0.12,
    "mostly lone units": 0.25,
    "thirty codes": 0.15,
}
"""Bounds on the standard error where few rows can be compared within a unit. The oracle's is about 0.05."""


def read(table, study, role="W", **parameters):
    tables = {"X": None, "W": None, role: table}
    return read_data(Parameters(**parameters), study.Y, study.T, tables["X"], tables["W"], None, None, None)[
        0
    ]


@pytest.mark.parametrize("name", hidden.HIDDEN)
def test_the_confounder_is_found(name, tmp_path):
    """The unadjusted difference is about 2.4. The stored model reads the rows as the fit did."""
    study = hidden.hidden_study(name)
    estimator = FIDDLE().fit(study.Y, study.T, W=study.X)
    value, error = pair(estimator)
    assert abs(value - 1) < 3.5 * error
    assert error < WIDE.get(name, 0.11)
    assert [text for text in estimator.diagnostics().warnings if "did not reach" in text] == []

    estimator.save(tmp_path / "model")
    expected = read(study.X, study).covariates
    for copy in (load(tmp_path / "model"), pickle.loads(pickle.dumps(estimator))):
        assert abs(copy._result.schema.encode(None, study.X[:50]) - expected[:50]).max() == 0


@pytest.mark.parametrize("name", ["order numbers", "small named units", "mostly lone units", "dicts"])
def test_so_it_is_in_an_effect_modifier(name):
    study = hidden.hidden_study(name)
    value, error = pair(FIDDLE().fit(study.Y, study.T, X=study.X))
    assert abs(value - 1) < 3.5 * error
    assert error < WIDE.get(name, 0.11)


@pytest.mark.parametrize("name", hidden.HIDDEN)
def test_two_workers_read_it_alike(name):
    study = hidden.hidden_study(name)
    first, second = on_threads(
        lambda k: (
            read_data(Parameters(), study.Y[k::2], study.T[k::2], None, study.X[k::2], None, None, None)[
                0
            ].schema
        )
    )
    assert first.features == second.features
    assert first.column_kinds == read(study.X, study).schema.column_kinds


@pytest.mark.parametrize("write", ["s{}".format, str, int])
def test_thousands_of_stores_in_an_effect_modifier_all_get_a_level(write):
    rng = np.random.default_rng(0)
    store = rng.integers(3000, size=9000)
    study = hidden.study_of([write(k) for k in store], rng.normal(size=3000)[store], rng)
    blocks = read(study.X, study, "X").schema.blocks
    assert max(block.width for _, block in blocks) == len(set(store))


def test_other_learners_say_which_levels_they_lack():
    rng = np.random.default_rng(0)
    store = rng.integers(4000, size=12_000)
    for column in (store, [f"s{k}" for k in store]):
        study = hidden.study_of(column, rng.normal(size=4000)[store], rng)
        notes = read(study.X, study, model_regression=Ridge(), model_propensity=LogisticRegression()).notes
        assert "column 'raw' did not reach the models" in " ".join(notes)


def test_stems_cost_no_more_than_a_regression_on_them():
    study = hidden.hidden_study("code stems")
    stems = pd.get_dummies(study.X.raw.str[:3], dtype=float).assign(x=study.X.x, T=study.T)
    assert pair(FIDDLE().fit(study.Y, study.T, W=study.X))[1] < 1.4 * sm.OLS(study.Y, stems).fit().bse["T"]


def test_the_order_of_the_rows_changes_no_kind():
    """The panel has as many stores as an even sample of its rows would step over."""
    rng = np.random.default_rng(0)
    store = np.tile(np.arange(10), 256)
    study = hidden.study_of(store, np.array([2, -1, 0, 3, -3, 1, -2, 2, -1, 0])[store], rng)
    assert read(study.X, study).schema.column_kinds == {"raw": "category", "x": "number"}


@pytest.mark.parametrize(
    "column",
    [
        lambda rng: [f"{k:x}" if k % 3 else "main" for k in rng.permutation(10**6)[:N]],
        lambda rng: [f"q{a:x}x z{b:x}z" for a, b in rng.integers(10**9, size=(N, 2))],
        lambda rng: [[f"q{k:x}" for k in row] for row in rng.integers(10**9, size=(N, 2))],
    ],
    ids=["names", "words", "labels"],
)
def test_a_column_that_is_mostly_lost_is_named(column):
    study = simulate(N)
    table = study.covariates.assign(c=column(np.random.default_rng(0)))
    with pytest.warns(FiddleWarning, match="Most of column 'c' did not reach the models.*column_kinds"):
        FIDDLE().fit(study.Y, study.T, W=table)
    with pytest.warns(FiddleWarning, match="Most of column 'c' did not reach the models"):
        FASTNNRegressor().fit(table, study.Y)


@pytest.mark.parametrize("by", ["T", "Y"])
def test_a_key_that_follows_a_sorted_file_is_left_out(by):
    study = simulate(N)
    rank = np.argsort(np.argsort(np.asarray(getattr(study, by)), kind="stable"))
    inputs = read(study.covariates.assign(key=[f"P-{k:05}" for k in rank]), study)
    assert inputs.schema.blocks == []
    assert "as a key does in a sorted file" in " ".join(inputs.notes)


def test_the_summary_has_a_line_for_each_column_that_is_not_plain_numbers():
    study, rng = simulate(N), np.random.default_rng(0)
    columns = {f"c{k}": rng.choice(list("abc"), N) for k in range(15)} | {"e": list(rng.normal(size=(N, 3)))}
    estimator = FIDDLE().fit(study.Y, study.T, W=study.covariates.assign(**columns))
    assert list(estimator.diagnostics().readings) == list(columns)
    assert str(estimator.summary()).count("read as a category of 3 levels") == 15


@pytest.mark.slow
def test_harmless_columns_cost_next_to_nothing():
    names = ["prices", "day serials", "order numbers", "addresses", "json", "zip prefixes", "date in a key"]
    widths = []
    for seed in range(4):
        study, rng = simulate(N, seed), np.random.default_rng(100 + seed)
        columns = {name: hidden.HIDDEN[name](rng)[0] for name in names}
        columns["note"] = [f"{' '.join(words)} {k % 97} kg" for k, words in enumerate(sentences(rng))]
        plain, wider = (
            pair(FIDDLE().fit(study.Y, study.T, W=W))[1]
            for W in (study.covariates, study.covariates.assign(**columns))
        )
        widths.append(wider / plain)
    assert np.mean(widths) < 1.05
