"""One table, written in many forms and handed over in every way, gives the same kinds and numbers."""

import json

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fiddle_econml import FIDDLE
from fiddle_econml._data.parameters import Parameters
from fiddle_econml._estimator.fitting import read_data
from fiddle_econml._io.parquet import ParquetTable
from fiddle_econml._utils.matrix import as_dense
from fiddle_econml.distributed._dealing import read_and_deal
from fiddle_econml.distributed._sharding import ParquetSource
from fiddle_econml.distributed._share import arguments_from
from tests.io.test_reading import read
from tests.kinds.hidden import serials, study_of
from tests.kinds.tables import times
from tests.support import pair

N, RNG = 500, np.random.default_rng(0)
DAYS = times(RNG, N).dt.floor("D")
BALANCE = (900 * RNG.normal(size=N)).round(2)
RECORDS = [{"plan": str(RNG.choice(list("abc"))), "score": round(RNG.normal(50, 10), 1)} for _ in range(N)]
CONFOUNDER = 2 * (DAYS.dt.day_of_week >= 5) + BALANCE / 900 + np.array([r["score"] for r in RECORDS]) / 10
STUDY = study_of(BALANCE, CONFOUNDER, RNG)

FORMS = {
    "day": [
        DAYS,
        *(
            DAYS.dt.strftime(form)
            for form in ("%Y-%m-%d", "%m/%d/%y", "%d%b%Y", "%B %d, %Y", "%d.%m.%Y 00:00 UTC")
        ),
        DAYS.dt.strftime("%Y-%m-%d").where(DAYS.index % 2 == 0, DAYS.dt.strftime("%d %b %Y")),
        serials(DAYS),
        DAYS.dt.as_unit("s").astype("int64"),
    ],
    "balance": [
        BALANCE,
        *(
            [(negative if value < 0 else positive).format(abs(value)) for value in BALANCE]
            for positive, negative in (
                ("{:.2f}", "-{:.2f}"),
                ("${:,.2f}", "-${:,.2f}"),
                ("{:,.2f}", "({:,.2f})"),
                ("{:.2f}", "{:.2f}-"),
                ("{:.2f} EUR", "\N{MINUS SIGN}{:.2f} EUR"),
            )
        ),
    ],
    "account": [
        RECORDS,
        *([write(record) for record in RECORDS] for write in (json.dumps, repr)),
        ["score={score}&plan={plan}".format(**record) for record in RECORDS],
    ],
}


def in_memory(convert):
    def way(frame, folder):
        table = convert(frame)
        covariates = table.select(list(FORMS)) if hasattr(table, "to_pandas") else table[list(FORMS)]
        return {"Y": table["y"], "T": table["t"], "W": covariates}

    return way


def from_csv(frame, folder):
    frame.to_csv(folder / "a.csv", index=False)
    return read(folder / "a.csv")[0]


def from_parquet(frame, folder):
    frame.to_parquet(folder / "a.parquet")
    return read(folder / "a.parquet")[0]


def as_a_worker(frame, folder):
    frame.to_parquet(folder / "a.parquet")
    return workers_arguments(folder / "a.parquet", Y="y", T="t")


def workers_arguments(path, **names):
    source = ParquetSource.open(path, names, "W")
    groups = [(piece, k) for piece in source.table.pieces for k in range(len(piece.group_rows))]
    block = read_and_deal(source.table.system, groups, source.schema, 0, 1)
    return arguments_from(lambda: iter([block]), source.columns)


WAYS = {
    "pandas": in_memory(lambda frame: frame),
    "Arrow": in_memory(pa.Table.from_pandas),
    "Arrow-backed": in_memory(
        lambda frame: pa.Table.from_pandas(frame).to_pandas(types_mapper=pd.ArrowDtype)
    ),
    "polars": in_memory(lambda frame: pl.from_arrow(pa.Table.from_pandas(frame))),
    "CSV": from_csv,
    "Parquet": from_parquet,
    "worker": as_a_worker,
}


def frame_of(choices):
    return pd.DataFrame({name: FORMS[name][choices[name]] for name in FORMS} | {"y": STUDY.Y, "t": STUDY.T})


def standardised(arguments):
    inputs = read_data(Parameters(), arguments["Y"], arguments["T"], None, arguments["W"], None, None, None)[
        0
    ]
    values = as_dense(inputs.covariates)
    return inputs.schema.column_kinds, (values - values.mean(axis=0)) / np.maximum(values.std(axis=0), 1e-9)


FIRST = WAYS["pandas"](frame_of(dict.fromkeys(FORMS, 0)), None)


@pytest.mark.parametrize("way", WAYS)
@settings(max_examples=12)
@given(choices=st.fixed_dictionaries({name: st.integers(0, len(forms) - 1) for name, forms in FORMS.items()}))
def test_the_models_get_the_same_table(way, choices, tmp_path_factory):
    kinds, values = standardised(WAYS[way](frame_of(choices), tmp_path_factory.mktemp("way")))
    assert kinds == {"day": "time", "balance": "number", "account": "parts"}
    np.testing.assert_allclose(values, standardised(FIRST)[1], atol=1e-5)


@pytest.mark.parametrize(("seed", "way"), list(enumerate(WAYS)))
def test_and_give_the_same_estimate(seed, way, tmp_path):
    rng = np.random.default_rng(seed)
    arguments = WAYS[way](
        frame_of({name: rng.integers(len(forms)) for name, forms in FORMS.items()}), tmp_path
    )
    assert pair(FIDDLE().fit(**arguments)) == pytest.approx(pair(FIDDLE().fit(**FIRST)), abs=0.01)


@pytest.mark.parametrize("role", ["t", "y"])
def test_the_level_that_comes_first_in_a_file_is_not_the_control(role, tmp_path):
    table = pl.DataFrame(
        {"t": ["yes", "no"] * 20, "y": ["yes", "no", "no", "yes"] * 10, "x": RNG.normal(size=40)}
    )
    table = table.with_columns(pl.col("t", "y").cast(pl.Categorical))
    table.write_parquet(tmp_path / "a.parquet")
    for arguments in (
        workers_arguments(tmp_path / "a.parquet", Y="y", T="t"),
        read(tmp_path / "a.parquet")[0],
    ):
        assert arguments[role.upper()].cat.categories.tolist() == ["no", "yes"]


def test_but_an_order_that_the_caller_chose_is_kept(tmp_path):
    arms = pd.Categorical(["a", "b"] * 20, ["b", "a"])
    pd.DataFrame({"t": arms, "y": 1.5, "x": RNG.normal(size=40)}).to_parquet(tmp_path / "a.parquet")
    assert workers_arguments(tmp_path / "a.parquet", Y="y", T="t")["T"].cat.categories.tolist() == ["b", "a"]


def test_a_worker_keeps_every_digit_of_a_code_that_is_mostly_missing(tmp_path):
    codes = pd.DataFrame(
        {"nine": 123_456_700 + np.arange(4), "long": 10**17 + np.arange(4)}, [1, 2, 3, 4], dtype="Int64"
    )
    frame = codes.reindex(range(2000)).assign(t=0, y=1.5)
    frame.to_parquet(tmp_path / "a.parquet")
    assert workers_arguments(tmp_path / "a.parquet", Y="y", T="t")["W"].nunique().tolist() == [4, 4]


def test_each_place_of_an_embedding_reserves_memory(tmp_path):
    pd.DataFrame({"t": 0, "y": 1.5, "e": [[0.5] * 64] * 10, "unused": [[0.5] * 9] * 10}).to_parquet(
        tmp_path / "a"
    )
    assert ParquetSource.open(tmp_path / "a", {"Y": "y", "T": "t", "W": "e"}, "W").n_cells == 10 * 66


def test_a_storage_that_fails_is_tried_again_and_a_damaged_file_is_not(tmp_path, monkeypatch):
    pd.DataFrame({"x": np.arange(1000.0)}).to_parquet(tmp_path / "a.parquet")
    table, pauses, failures = ParquetTable.open(tmp_path / "a.parquet"), [], []
    monkeypatch.setattr("time.sleep", pauses.append)

    class Flaky:
        def open_input_file(self, path):
            if failures:
                raise failures.pop()
            return pa.OSFile(path)

    table.system = Flaky()
    failures += [
        OSError("AWS Error NETWORK_CONNECTION during GetObject of key 'a.parquet'"),
        TimeoutError(110, "Timed out"),
    ]
    assert (len(table.read()), len(pauses)) == (1000, 2)
    failures += [ConnectionResetError()] * 4
    with pytest.raises(OSError, match="The storage failed each time"):
        table.read()

    content = (tmp_path / "a.parquet").read_bytes()
    (tmp_path / "a.parquet").write_bytes(content[:4] + b"\xff" * 200 + content[204:])
    with pytest.raises(ValueError, match="cannot be read as Parquet"):
        table.read()
    assert len(pauses) == 5
