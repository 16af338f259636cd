"""Each column's kind is told from its values, and the caller can overrule that."""

import uuid

import numpy as np
import pandas as pd
import pytest

from fiddle_econml import FIDDLE
from fiddle_econml._data.parameters import Parameters
from fiddle_econml._estimator.fitting import read_data
from tests.kinds.tables import WORDS, times
from tests.support import linear, simulate

N, RNG = 600, np.random.default_rng(0)
STUDY, CLOCK = simulate(N), times(RNG, N)


def joined(labels, separator, sizes=(1, 5)):
    return [separator.join(RNG.choice(labels, RNG.integers(*sizes), replace=False)) for _ in range(N)]


def read(column, kind=None, role="W"):
    tables = {"X": None, "W": None, role: pd.DataFrame({"c": column})}
    estimator = FIDDLE(column_kinds=kind and {"c": kind})
    return read_data(Parameters.of(estimator), STUDY.Y, STUDY.T, tables["X"], tables["W"], None, None, None)[
        0
    ]


GUESSES = {
    "few phrases": (RNG.choice(["Married, spouse present", "Never married", "N/A or other"], N), "category"),
    "numbered names": ([f"Store {k % 200}" for k in range(N)], "category"),
    "many rare levels": ([f"s{k}" if k % 3 else "main" for k in range(N)], "category"),
    "zip codes": ([f"{k % 70:05}" for k in range(N)], "category"),
    "fractions": ([f"{110 + k % 30}/{70 + k % 17}" for k in range(N)], "category"),
    "intervals": (pd.cut(RNG.normal(size=N), 80), "category"),
    "codes among decimals": (
        [f"{100 + k % 30}.{k % 7}" if k % 9 else f"V{k % 4}" for k in range(N)],
        "category",
    ),
    "lists of records": ([[{"a": k % 7}] for k in range(N)], "labels"),
    "amounts and a word": ([f"${k}.50" if k % 9 else "free" for k in range(N)], "number"),
    "numbers and N/A": ([f"{k}.5" if k % 9 else "N/A" for k in range(N)], "number"),
    "uuids": ([str(uuid.UUID(bytes=RNG.bytes(16))) for _ in range(N)], "identifier"),
    "keys with slashes": ([f"2021/NY/{k:05}" for k in range(N)], "identifier"),
    "e-mail": ([f"user{k}@example.org" for k in range(N)], "identifier"),
    "counter": (np.arange(N), "number"),
    "decimals as text": (RNG.normal(size=N).astype(str), "number"),
    "durations": (CLOCK - CLOCK.min(), "number"),
    "embeddings": (list(RNG.normal(size=(N, 3))), "number"),
    "prose with commas": (
        [f"{a}, {b}" for a, b in zip(*[joined(WORDS, " ", (2, 9))] * 2, strict=True)],
        "text",
    ),
    "two words": (joined(WORDS, " ", (2, 3)), "text"),
    "mostly empty notes": (pd.Series(joined(WORDS, " ", (3, 9))).where(np.arange(N) % 5 == 0), "text"),
    "phrases as labels": (joined([f"type {k} disease" for k in range(30)], ", "), "labels"),
    "numeric codes": (joined([str(k) for k in range(100, 160)], ","), "labels"),
    "codes between spaces": (joined([str(k) for k in range(100, 160)], " "), "labels"),
    "few tags": (joined(["a", "b", "c"], "|", (1, 3)), "labels"),
    "tuples of digits": ([(str(k % 7), str(k % 11)) for k in range(N)], "labels"),
    "iso days": (CLOCK.dt.strftime("%Y-%m-%d"), "time"),
    "iso months": (CLOCK.dt.strftime("%Y-%m"), "time"),
    "named months": (CLOCK.dt.strftime("%d %b %Y"), "time"),
    "american": (CLOCK.dt.strftime("%m/%d/%Y %I:%M %p"), "time"),
    "quarters": (CLOCK.dt.to_period("Q"), "time"),
    "with gaps": (CLOCK.astype(str).mask(CLOCK.index < 20), "time"),
}


@pytest.mark.parametrize("name", GUESSES)
def test_guesses(name):
    column, kind = GUESSES[name]
    inputs = read(column)
    assert inputs.schema.column_kinds == {"c": kind}
    assert any("identifier" in note for note in inputs.notes) == (kind == "identifier")
    assert inputs.covariates.shape[1] == len(inputs.schema.features)


@pytest.mark.parametrize(
    "column",
    [
        CLOCK.astype("int64") // (10**6 if CLOCK.dt.unit == "us" else 1),
        CLOCK.dt.as_unit("ms").astype("int64"),
        CLOCK.astype(str),
    ],
)
def test_numbers_can_be_declared_a_time(column):
    seconds = CLOCK.dt.as_unit("s").astype("int64")
    np.testing.assert_allclose(read(column, "time").covariates[:, [0]].sum(), seconds.sum())


def test_lists_of_one_length_can_be_declared_labels():
    table = pd.DataFrame({"c": [[k % 5, 5 + k % 3] for k in range(N)]})
    estimator = linear(column_kinds={"c": "labels"}).fit(STUDY.Y, STUDY.T, W=table)
    assert 'c: "7"' in estimator._result.schema.features
    np.testing.assert_allclose(estimator.predict_nuisances(W=table[:1])[0], estimator.outcomes_[:1])


def test_a_declared_category_or_number_is_nothing_else():
    assert read(np.arange(N) % 3, "category").schema.features == ["c=0", "c=1", "c=2"]
    assert read(CLOCK, "number").schema.features == ["c"]
    assert read((np.arange(N) % 30).astype(str), "number").schema.features == ["c"]


def test_months_as_an_effect_modifier_stay_a_category():
    months = CLOCK.dt.strftime("%Y-%m")
    assert read(months, role="X").schema.modifiers.outputs == [f"c={month}" for month in sorted(set(months))]


def test_dates_in_an_unclear_order_are_pointed_out():
    days = [f"{1 + k % 12:02}/{1 + k % 11:02}/2021" for k in range(N)]
    assert "order of day and month" in " ".join(read(days).notes)
    with pytest.raises(ValueError, match=r"'c' cannot be read as a time.*pandas\.to_datetime"):
        read(days, "time")


@pytest.mark.parametrize(
    ("column", "kinds", "message"),
    [
        (["a b " * 300_000] + ["a"] * (N - 1), None, "'c' has a cell of over 1,000,000 characters"),
        ([[0.5] * (1 + k % 2) for k in range(N)], None, "'c' holds lists of numbers, which must be as many"),
        (["north"] * N, {"c": "time"}, "'c' holds 'north', and no times"),
        (["north"] * N, {"c": "number"}, "'c' must be numeric"),
        (["north"] * N, {"c": "prose"}, r"column_kinds\['c'\] must be one of"),
        (["north"] * N, {"cc": "text"}, "column_kinds names 'cc'.*Did you mean 'c'"),
        (["north"] * N, ["c"], "column_kinds must be None or a dict"),
    ],
)
def test_bad_input_is_named(column, kinds, message):
    with pytest.raises(ValueError, match=message):
        FIDDLE(column_kinds=kinds).fit(STUDY.Y, STUDY.T, W=pd.DataFrame({"c": column}))


@pytest.mark.parametrize("cell", ["", None, "?!", "same words"])
@pytest.mark.parametrize("kind", ["text", "labels"])
def test_a_column_with_nothing_in_it_changes_nothing(cell, kind):
    table = STUDY.covariates.assign(c=cell)
    estimator = linear(column_kinds={"c": kind}).fit(STUDY.Y, STUDY.T, W=table)
    assert estimator.ate() == pytest.approx(
        linear().fit(STUDY.Y, STUDY.T, W=STUDY.covariates).ate(), abs=1e-3
    )
