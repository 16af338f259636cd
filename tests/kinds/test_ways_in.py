"""A raw table gives one answer by every way in, with every design, and after it is saved."""

import json
import pickle
import re

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from dowhy import CausalModel
from scipy import sparse
from scipy.special import expit, softmax
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression, Ridge

from fiddle_econml import FIDDLE, FASTNNRegressor, FiddleWarning, load
from fiddle_econml._cli.main import main
from fiddle_econml._data.parameters import Parameters
from fiddle_econml._estimator.fitting import read_data
from tests.kinds.tables import mixed_study
from tests.support import from_oracle, linear, on_threads, pair

STUDY = mixed_study()
Y, T, W, C, N = STUDY.Y, STUDY.T, STUDY.X, STUDY.mu0, len(STUDY.Y)
KINDS = {
    "age": "number",
    "note": "text",
    "created_at": "time",
    "codes": "labels",
    "store": "category",
    "key": "identifier",
}
AS_LISTS = W.assign(codes=W.codes.str.split(";"))


@pytest.fixture(scope="module")
def fitted():
    return FIDDLE().fit(Y, T, W=W)


def assert_same(found, fitted):
    assert found == pytest.approx(pair(fitted), abs=pair(fitted)[1] / 4)


def test_the_result_names_the_source_and_the_part(fitted):
    assert fitted.column_kinds_ == KINDS
    assert abs(from_oracle(fitted, STUDY)) < 3
    names = {'note: "refund"', 'codes: "F17"', "created_at: hour"}
    assert names <= set(fitted.selected_features_["outcome"])
    assert names <= set(fitted.diagnostics().balance.index.get_level_values("covariate"))
    assert [
        text for text in fitted.diagnostics().warnings if "identifier" in text and "'key'" not in text
    ] == []
    assert isinstance(
        read_data(Parameters(), Y, T, None, W, None, None, None)[0].covariates, sparse.csr_array
    )


@pytest.mark.parametrize(
    "table",
    [
        AS_LISTS,
        pa.Table.from_pandas(AS_LISTS),
        pl.from_pandas(AS_LISTS.assign(created_at=W.created_at.dt.tz_convert("Asia/Tokyo"))),
        pa.Table.from_pandas(AS_LISTS).to_pandas(types_mapper=pd.ArrowDtype),
        W.astype({"note": "category", "codes": "category", "store": "Int64"}),
        W.assign(created_at=W.created_at.map(pd.Timestamp.isoformat), note=W.note.str.upper()),
        W.assign(created_at=W.created_at.dt.as_unit("ms"), codes=W.codes.str.replace(";", " | ")),
    ],
    ids=["lists", "arrow", "polars", "arrow-backed", "categorical", "as text", "other unit and separator"],
)
def test_forms_of_the_table(table, fitted):
    estimator = FIDDLE().fit(Y, T, W=table)
    assert estimator.column_kinds_ == KINDS
    assert_same(pair(estimator), fitted)


@pytest.mark.parametrize("suffix", ["csv", "lists.csv", "parquet", "jsonl"])
def test_the_command(suffix, fitted, tmp_path, capsys):
    frame, path = (W if suffix == "csv" else AS_LISTS).assign(y=Y, t=T), tmp_path / f"a.{suffix}"
    if suffix == "parquet":
        frame.to_parquet(path)
    elif suffix == "jsonl":
        frame.assign(created_at=W.created_at.astype(str)).to_json(path, orient="records", lines=True)
    else:
        frame.to_csv(path, index=False)
    assert main(["estimate", str(path), "--treatment", "t", "--outcome", "y", "--json"]) == 0
    record = json.loads(capsys.readouterr().out)
    assert record["column_kinds"] == KINDS
    assert_same((record["estimate"], record["stderr"]), fitted)


def test_kinds_overrule_the_guess_in_the_command(tmp_path, capsys):
    W.assign(y=Y, t=T).to_csv(tmp_path / "a.csv", index=False)
    command = ["estimate", str(tmp_path / "a.csv"), "--treatment", "t", "--outcome", "y", "--json"]
    assert main([*command, "--kinds", "note=identifier,Store=number", "--categorical", "codes"]) == 0
    declared = {"note": "identifier", "store": "number", "codes": "category"}
    assert json.loads(capsys.readouterr().out)["column_kinds"] == KINDS | declared
    for kinds, message in (
        ("note", "as in note=text"),
        ("note=prose", "must be one of"),
        ("nite=text", "'note'"),
    ):
        assert main([*command, "--kinds", kinds]) == 1
        assert message in capsys.readouterr().err


def test_dowhy_and_a_refuter(fitted):
    model = CausalModel(AS_LISTS.assign(y=Y, t=T), "t", "y", common_causes=list(W), effect_modifiers=[])
    estimand = model.identify_effect(optimize_backdoor=True)
    estimate = model.estimate_effect(
        estimand, "backdoor.fiddle", method_params={"column_kinds": {"note": "text"}}
    )
    assert_same((estimate.value, estimate.get_standard_error()), fitted)
    subset = model.refute_estimate(
        estimand, estimate, "data_subset_refuter", num_simulations=1, random_state=0
    )
    assert subset.new_effect == pytest.approx(estimate.value, abs=0.2)


def test_two_workers_agree_on_one_vocabulary(fitted):
    first, second = on_threads(lambda k: FIDDLE().fit(Y[k::2], T[k::2], W=W[k::2]))
    assert first._result.schema.features == second._result.schema.features
    words = [
        [name for name in fit._result.schema.features if name.startswith("note")] for fit in (first, fitted)
    ]
    assert words[0] == words[1]
    assert pair(first) == pair(second) == pytest.approx(pair(fitted), abs=pair(fitted)[1])


def designs():
    rng = np.random.default_rng(1)
    noise, dose, Z = 0.5 * rng.normal(size=N), C + rng.normal(size=N), T
    arms = (rng.random((N, 1)) > softmax(np.outer(C, [-0.8, 0.8, 0]), axis=1).cumsum(axis=1)).sum(axis=1)
    risks, uptake = expit(2 * C[:, None] + [-0.5, 0.5]), Z * (rng.random(N) < 0.8)
    quantity, design = (
        {"discrete_treatment": False},
        {"sample_weight": 1 + rng.random(N), "groups": np.arange(N) // 3},
    )
    return {
        "weights and clusters": ({}, Y, T, design, 1),
        "three arms": ({}, C + arms + noise, arms, {}, 1),
        "binary": (
            {"discrete_outcome": True},
            rng.random(N) < risks[np.arange(N), T],
            T,
            {},
            np.diff(risks).mean(),
        ),
        "missing": (
            {"missing_outcome": "weight"},
            np.where(rng.random(N) < expit(1.5 + C / 2), Y, np.nan),
            T,
            {},
            1,
        ),
        "dose": (quantity, C + dose + noise, dose, {}, 1),
        "curve": (quantity | {"treatment_featurizer": "spline"}, C + dose + noise, dose, {}, 1),
        "instrument": ({}, C + uptake + noise, uptake, {"Z": Z}, 1),
        "per arm": ({"per_arm": True}, Y, T, {}, 1),
        "folds": ({"cv": 2}, Y, T, {}, 1),
        "known propensity": ({}, Y, T, {"propensity": STUDY.propensity}, 1),
    }


@pytest.mark.parametrize("name", designs())
def test_every_design(name):
    """Without the raw columns, all but the last are 0.7 or more too high; the binary one by 0.25."""
    options, outcome, treatment, arguments, truth = designs()[name]
    estimator = FIDDLE(**options).fit(outcome, treatment, W=W, **arguments)
    assert estimator.ate() == pytest.approx(truth, abs=0.13 if name == "binary" else 0.35)


@pytest.mark.parametrize("model_final", ["auto", "flexible"])
def test_a_modifier_keeps_its_meaning_and_is_adjusted_for_in_full(model_final):
    X = W[["created_at", "store", "note", "codes"]]
    estimator = FIDDLE(model_final=model_final).fit(Y, T, X=X)
    assert abs(from_oracle(estimator, STUDY)) < 3
    assert estimator.cate_feature_names()[:3] == ["created_at", "store", "note"]
    assert not any(": " in name for name in estimator.cate_feature_names())
    assert np.isfinite(estimator.effect(X[:5])).all()


def test_other_learners_get_a_bounded_dense_table():
    estimator = FIDDLE(
        model_regression=Ridge(10),
        model_propensity=HistGradientBoostingClassifier(max_iter=20, max_depth=2),
        cv=2,
    ).fit(Y, T, W=W)
    assert estimator.ate() == pytest.approx(1, abs=0.45)  # 1.9 without the raw columns
    assert estimator._result.models[0].outcome.estimators[0].n_features_in_ < 1000


def test_a_frozen_model_still_gets_the_columns_that_it_knows():
    numbers = W[["age", "store"]].to_numpy()
    frozen = LinearRegression().fit(np.column_stack([numbers, T]), Y)
    estimator = linear(model_regression=FrozenEstimator(frozen)).fit(Y, T, W=numbers)
    assert estimator.column_kinds_["W1"] == "category"
    np.testing.assert_allclose(estimator.outcomes_[:, 0], frozen.predict(np.column_stack([numbers, 0 * T])))


def test_fast_nn_alone_reads_them():
    model = FASTNNRegressor(random_state=0).fit(AS_LISTS[:700], C[:700])
    assert model.score(AS_LISTS[700:], C[700:]) > 0.8
    assert {"note", "codes", "created_at"} <= set(model.selected_features_)


def test_saving_and_new_rows(fitted, tmp_path, recwarn):
    fitted.save(tmp_path / "model")
    new = W[:4].assign(
        note=["", None, "entirely new words", "refund"], codes=[None, "", "Z99", "F17"], store=7
    )
    moved = new.assign(created_at=new.created_at.dt.tz_convert("America/Lima"))
    for copy in (load(tmp_path / "model"), pickle.loads(pickle.dumps(fitted))):
        assert str(copy.summary()) == str(fitted.summary())
        np.testing.assert_array_equal(copy.predict_nuisances(W=moved), fitted.predict_nuisances(W=new))
    assert np.isfinite(fitted.predict_nuisances(W=new)).all()
    assert [warning for warning in recwarn if warning.category is FiddleWarning] == []


def test_words_from_fewer_than_five_rows_are_never_kept(tmp_path):
    """The secret is in a note, a list, a key, and an effect modifier of text that mostly repeats."""
    is_secret = W.index < 4
    template = pd.Series([f"form letter number {word}" for word in np.resize(list(W.note[:60]), N)])
    X = pd.DataFrame({"letter": template.mask(is_secret, "dear zygmunt from quimper")})
    table = W.assign(
        note=W.note.mask(is_secret, W.note + " Zygmunt"),
        codes=W.codes.mask(is_secret, W.codes + ";zygmunt"),
        key=W.key.mask(W.index < 1, "zygmunt"),
    )
    estimator = FIDDLE().fit(Y, T, X, table)
    estimator.save(tmp_path / "model")
    for content in ((tmp_path / "model").read_bytes(), pickle.dumps(estimator)):
        assert b"refund" in content
        assert not re.search(b"zygmunt|quimper|K-000", content, re.IGNORECASE)


def test_words_stay_text_in_pages_pictures_and_spreadsheets(tmp_path):
    label = "=<b>$\\x$</b>"
    estimator = FIDDLE().fit(
        Y, T, W=W.assign(codes=W.codes.str.replace("F17", label)).rename(columns={"codes": "@c"})
    )
    assert f'@c: "{label}"' in estimator.selected_features_["outcome"]
    assert "<b>" not in estimator.summary().as_html() + estimator.diagnostics()._repr_html_()
    assert not re.search(r"(^|,)\s*[=@]", estimator.summary().as_csv(), re.MULTILINE)
    estimator.plot().savefig(tmp_path / "plot.svg")
    assert "<b>" not in re.sub("<!--.*?-->", "", (tmp_path / "plot.svg").read_text())
