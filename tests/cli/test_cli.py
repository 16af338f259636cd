"""The command on files as people save them."""

import json
import sys

import numpy as np
import pandas as pd
import pytest

from fiddle_econml import FIDDLE, load
from fiddle_econml._cli.main import main
from fiddle_econml._io import limits
from fiddle_econml._utils.rounding import rounded
from tests.support import pair, simulate


def clean_table():
    frame = simulate(200).frame.round(2).drop(columns="w2").rename(columns={"y": "weight_gain", "t": "quit"})
    return frame.assign(income=(frame.w1 * 1000 + 5000).round(1), region=["Süd", "Nord", "Ost", "Süd"] * 50)


TABLE = clean_table()
TEXT = TABLE.to_csv(index=False, lineterminator="\n")
HEADER, *LINES = TEXT.splitlines()
COLUMNS = ["--treatment", "quit", "--outcome", "weight_gain"]


def csv(table=TABLE, **options):
    return table.to_csv(index=False, **options)


def with_cell(column, value, row=4):
    return csv(TABLE.assign(**{column: TABLE[column].astype(object).mask(TABLE.index == row, value)}))


@pytest.fixture
def run(tmp_path, capsys):
    """Return the JSON of a run, or the message of a failed one."""

    def run(content, *options, name="study.csv"):
        if content is not None:
            (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        status = main(["estimate", str(tmp_path / name), *COLUMNS, "--json", *map(str, options)])
        out, err = capsys.readouterr()
        if status == 0:
            return json.loads(out)
        assert (status, out, err.count("\n")) == (1, "", 1)
        return err

    return run


@pytest.fixture(scope="module")
def expected():
    return FIDDLE().fit(TABLE.weight_gain, TABLE.quit, W=TABLE.drop(columns=["weight_gain", "quit"]))


def numbers(record):
    assert isinstance(record, dict), record
    return pytest.approx((record["estimate"], record["stderr"]), rel=1e-6)


def test_json_plot_and_model(run, expected, tmp_path):
    record = run(
        TEXT, "--target", "att", "--alpha", 0.1, "--plot", tmp_path / "a.png", "--save", tmp_path / "model"
    )
    effect = expected.average_effect("att", alpha=0.1)
    assert numbers(record) == pair(expected, "att") == pytest.approx(pair(load(tmp_path / "model"), "att"))
    assert (record["ci_lower"], record["ci_upper"]) == pytest.approx(effect.conf_int)
    assert (record["n"], record["warnings"]) == (200, [])
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    assert run(TEXT, "--seed", 3) == run(TEXT, "--seed", 3)


def test_summary_and_progress_on_a_terminal(expected, tmp_path, capsys, monkeypatch):
    (tmp_path / "a.csv").write_text(TEXT, encoding="utf-8")
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setattr("fiddle_econml._utils.progress._DELAY", 0)
    assert main(["estimate", str(tmp_path / "a.csv"), *COLUMNS]) == 0
    out, err = capsys.readouterr()
    effect = expected.average_effect()
    assert f"{rounded(effect.value, effect.stderr)} {rounded(effect.stderr, effect.stderr)}" in " ".join(
        out.split()
    )
    assert "modelling the treatment" in err


VARIANTS = {
    "byte-order mark": TEXT.encode("utf-8-sig"),
    "UTF-16 with tabs": csv(sep="\t").encode("utf-16"),
    "UTF-16 without a mark": TEXT.encode("utf-16-le"),
    "code page": TEXT.encode("cp1252"),
    "one byte of a code page": TEXT.encode().replace("ü".encode(), b"\xfc", 1),
    "decomposed accent": TEXT.replace("ü", "u\u0308", 1),
    "old line ends": TEXT.replace("\n", "\r"),
    "decimal commas": csv(sep=";", decimal=","),
    "quoted decimal commas": csv(decimal=","),
    "thousands": csv(TABLE.assign(income=TABLE.income.map("{:,}".format))),
    "units": csv(TABLE.assign(income=TABLE.income.map("${}".format))),
    "title": f"Smoking study, wave 2\nsep=,\n\n{TEXT}",
    "empty rows": "\n".join([HEADER, *LINES[:9], "", ",,,,,,", "  ", *LINES[9:], ",,,,,,", ""]),
    "trailing separator": TEXT.replace("\n", ",\n"),
    "row numbers": TABLE.to_csv(),
    "headers": "\n".join([HEADER.title().replace("_", " ").replace(",", " , "), *LINES]),
    "labels": TEXT.replace("Nord", " NORD ", 3).replace("Ost", "ost.", 1),
    "yes and no": csv(TABLE.assign(quit=TABLE.quit.map({0: "No", 1: "Yes"}))).replace("Yes", "yes ", 5),
    "untreated": csv(TABLE.assign(quit=TABLE.quit.map({0: "untreated", 1: "treated"}))),
    "column order": csv(TABLE.iloc[:, ::-1]),
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_variants_give_the_clean_result(run, expected, variant):
    assert numbers(run(VARIANTS[variant])) == pair(expected)


def test_parquet_and_xlsx(run, expected, tmp_path):
    TABLE.set_axis(TABLE.index[::-1] ** 2).to_parquet(tmp_path / "a.parquet")
    assert numbers(run(None, name="a.parquet")) == pair(expected)
    with pd.ExcelWriter(tmp_path / "a.xlsx") as writer:
        pd.DataFrame({"notes": ["see the next sheet"]}).to_excel(writer, sheet_name="Read me")
        TABLE.to_excel(writer, sheet_name="Data", startrow=2, startcol=1, index=False)
    assert numbers(run(None, name="a.xlsx")) == pair(expected)
    assert "is not one of 'Read me', 'Data'" in run(None, "--sheet", "Dta", name="a.xlsx")


def test_an_ambiguous_mark_needs_the_option(run):
    table = pd.DataFrame({"quit": TABLE.quit, "weight_gain": (TABLE.weight_gain + 20).map("{:.3f}".format)})
    assert "--decimal" in run(csv(table, sep=";"))
    as_decimals, as_thousands = (run(csv(table, sep=";"), "--decimal", mark)["estimate"] for mark in ".,")
    assert as_thousands == pytest.approx(1000 * as_decimals)


def test_missing_rows_are_counted(run):
    content = with_cell("weight_gain", "NA")
    assert "1 of 200 rows lack 'weight_gain', the first on line 6" in run(content)
    record = run(content, "--drop-missing")
    assert (record["n"], record["n_dropped"]) == (199, 1)
    assert numbers(run(csv(TABLE.drop(index=4)))) == (record["estimate"], record["stderr"])
    assert run(with_cell("age", "refused"), "--missing", "refused") == run(with_cell("age", ""))


def test_identifiers_get_a_warning(run):
    content = csv(TABLE.assign(patient=np.arange(200) + 7, code=[f"P{k}" for k in range(200)]))
    warnings = " ".join(run(content)["warnings"])
    assert "identifiers, yet were adjusted for: 'patient'" in warnings
    assert "'code' has 200 different values in 200 rows and looks like an identifier" in warnings
    assert run(content, "--exclude", "Patient, code")["warnings"] == []


def test_designs(run):
    table = TABLE.assign(
        quit=np.where(TABLE.index % 3, TABLE.quit, 2), site=TABLE.index % 40, wt=1 + TABLE.index % 2
    )
    table["weight_gain"] = np.where(TABLE.weight_gain > 1, "gained", "lost")
    options = (
        "--control 1 --treated 2 --event gained --scale ratio --weights wt --groups site --covariates age,w0"
    )
    record = run(csv(table), *options.split())
    native = FIDDLE(categories=[1, 0, 2], discrete_outcome=True)
    native.fit(
        table.weight_gain == "gained",
        table.quit,
        W=table[["age", "w0"]],
        sample_weight=table.wt,
        groups=table.site,
    )
    assert numbers(record) == pair(native, scale="ratio", T1=2)
    assert [effect["treated"] for effect in record["effects"]] == [0, 2]
    known = FIDDLE().fit(TABLE.weight_gain, TABLE.quit, W=TABLE[["age"]], propensity=0.4)
    assert numbers(run(TEXT, "--covariates", "age", "--propensity", 0.4)) == pair(known)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (with_cell("age", "about 3"), [], "Column 'age' holds numbers, but line 6 holds 'about 3'"),
        (with_cell("age", "#DIV/0!"), [], "line 6 holds '#DIV/0!'"),
        (with_cell("age", "inf"), [], "'age' is infinite on line 6"),
        (with_cell("quit", "maybe"), [], "line 6 holds 'maybe'"),
        (TEXT, ["--covariates", "incom"], "Did you mean 'income'"),
        (TEXT, ["--outcome", "weightgain"], "Did you mean 'weight_gain'"),
        (TEXT, ["--treatment", "age"], "looks continuous"),
        (TEXT, ["--covariates", "age,quit"], "is the outcome or the treatment"),
        (TEXT, ["--plot", "nowhere/a.png"], "a folder that exists"),
        (TEXT, ["--encoding", "ascii"], "--encoding"),
        (TEXT.replace("w0", "age", 1), [], "Several columns are named 'age'"),
        (TEXT[:-25], [], "Line 201 has"),
        (HEADER, [], "a header but no rows"),
        ("", [], "is empty"),
        (b"PAR1 cut short", [], "cannot be read as Parquet"),
        (b"PK\x03\x04 cut short", [], "is damaged"),
        (None, [], "There is no file"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 70 else "",
)
def test_errors_are_one_message(run, content, options, message):
    assert message in run(content, *options)


def test_the_data_are_never_overwritten(run, tmp_path):
    assert "would overwrite" in run(TEXT, "--save", tmp_path / "study.csv")


def test_large_input_is_sent_to_ray(run, tmp_path, monkeypatch):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(9 * 2**30)  # sparse, so it takes no room
    assert "9.0 GiB" in run(None, name="huge.csv")
    TABLE.to_parquet(tmp_path / "a.parquet")
    monkeypatch.setattr(limits, "MAX_CELLS", 1000)
    assert "distributed.train" in run(None, name="a.parquet")


def test_rows_that_lack_a_cluster_or_a_weight_can_be_dropped(run):
    table = TABLE.assign(
        site=(TABLE.index // 4).where(TABLE.index > 2), size=TABLE.index.where(TABLE.index != 9)
    )
    options = "--groups", "site", "--weights", "size"
    assert "4 of 200 rows lack 'size' or 'site'" in run(csv(table), *options)
    dropped = run(csv(table), *options, "--drop-missing")
    assert dropped["estimate"] == run(csv(table.dropna()), *options)["estimate"]


@pytest.mark.parametrize(("values", "event"), [(["alive", "dead", "lost"], "dead"), ([0, 1, 2], "1")])
def test_the_event_may_be_one_label_of_several(run, values, event):
    state = np.digitize(TABLE.weight_gain, TABLE.weight_gain.quantile([0.4, 0.8]))
    found = run(csv(TABLE.assign(weight_gain=np.array(values)[state])), "--event", event)
    assert found["estimate"] == run(csv(TABLE.assign(weight_gain=1 * (state == 1))))["estimate"]
