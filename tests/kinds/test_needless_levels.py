"""Levels are kept only for what they add. Thousands of needless ones would widen the interval."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from fiddle_econml import FIDDLE
from fiddle_econml._data.kinds.explained import less_ridge_fit, repeats_as_one
from tests.kinds import hidden
from tests.kinds.tables import N
from tests.kinds.test_nothing_is_lost import read
from tests.support import on_threads, pair


def lists_of_labels(rng, separator):
    """Short lists recur by chance, and nothing but their labels matters."""
    chances = 1 / np.arange(5, 105)
    lists = [
        np.sort(rng.choice(100, rng.integers(1, 6), replace=False, p=chances / chances.sum()))
        for _ in range(N)
    ]
    names = np.array([first + "o" + second for first in "bcdfghjklm" for second in "npqrstvwxz"])
    effects = rng.normal(size=100)
    return hidden.study_of(
        [separator.join(names[labels]) for labels in lists], [effects[labels].sum() for labels in lists], rng
    )


@pytest.mark.parametrize("separator", [";", " "])
def test_equal_cells_get_no_level_for_what_their_words_or_labels_explain(separator):
    study = lists_of_labels(np.random.default_rng(0), separator)
    assert study.X["raw"].duplicated().sum() > 200
    estimator = FIDDLE().fit(study.Y, study.T, W=study.X)
    assert "value" not in estimator.diagnostics().readings["raw"]
    value, error = pair(estimator)
    assert abs(value - 1) < 3.5 * error
    assert error < 0.08


@pytest.mark.parametrize("separator", [";", " "])
def test_but_they_do_if_they_name_a_unit(separator):
    """A first name and a surname say little of a person, who has one to three rows."""
    rng = np.random.default_rng(0)
    names = [first + "o" + second for first in "bcdfghjklm" for second in "npqrstvwxz"]
    person = rng.permutation(2500)[np.repeat(np.arange(N), rng.choice([1, 3], N, p=[0.8, 0.2]))[:N]]
    cells = [f"{names[k // 50]}{separator}{names[50 + k % 50]}" for k in person]
    study = hidden.study_of(cells, rng.normal(size=2500)[person], rng)
    value, error = pair(FIDDLE().fit(study.Y, study.T, W=study.X))
    assert abs(value - 1) < 3.5 * error
    assert error < 0.25


def test_repeated_rows_do_not_turn_measurements_into_codes():
    rng = np.random.default_rng(0)
    person = rng.permutation(np.concatenate([np.arange(N - 100), np.arange(100)]))
    measurements = pd.DataFrame(rng.integers(400, size=(N, 100))[person]).add_prefix("raw")
    study = hidden.study_of(measurements, rng.normal(size=N)[person], rng)
    kinds = list(read(study.X, study).schema.column_kinds.values())
    assert kinds.count("category") <= 3


def test_but_many_codes_still_pass_together_if_every_row_is_repeated():
    rng = np.random.default_rng(0)
    codes = rng.integers(20, size=(N // 2, 150))
    u = np.take_along_axis(rng.normal(size=(20, 150)), codes, axis=0).sum(axis=1)
    person = np.repeat(np.arange(N // 2), 2)
    study = hidden.study_of(pd.DataFrame(codes[person]).add_prefix("raw"), u[person], rng)
    kinds = list(read(study.X, study).schema.column_kinds.values())
    assert kinds.count("category") == 150


def indicators(levels):
    return sparse.csr_array(np.eye(3, dtype=np.float32)[levels])


def test_repeats_count_as_one_row_even_across_workers():
    first = np.array([0, 1, 2, 0, 0, 0, 1, 2])
    second = np.array([1, 0, 2, 1, 1, 1, 2, 2])
    residuals = np.arange(1.0, 9.0)[:, None]
    expected = [(1 + 4 + 5 + 6) / 2, 2, (3 + 8) / np.sqrt(2), 0, 0, 0, 7, 0]

    def merged(rows):
        return repeats_as_one([indicators(first[rows]), indicators(second[rows])], residuals[rows])[:, 0]

    assert merged(slice(8)) == pytest.approx(expected)
    assert np.concatenate(on_threads(lambda k: merged(slice(4 * k, 4 * k + 4)))) == pytest.approx(expected)
    assert repeats_as_one([indicators(first[:3])], residuals[:3]) is None


def test_the_ridge_fit_is_that_of_all_workers_rows():
    rng = np.random.default_rng(0)
    B = (rng.random((200, 10)) < 0.3).astype(np.float32)
    r = rng.normal(size=(200, 2))
    expected = r - B @ np.linalg.solve(B.T @ B + np.eye(10), B.T @ r)
    halves = on_threads(lambda k: less_ridge_fit(sparse.csr_array(B[k::2]), r[k::2]))
    for k, half in enumerate(halves):
        assert half == pytest.approx(expected[k::2], abs=1e-5)
