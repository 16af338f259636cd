"""An ordinary file reads as the clean table, and an ambiguous one gets a message that names the cause."""

import bz2
import gzip
import io
import lzma
import subprocess
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import polars
import pyreadstat
import pytest
import xlwt
from hypothesis import given, settings
from hypothesis import strategies as st

from fiddle_econml import FIDDLE
from fiddle_econml._cli.arguments import read_study
from fiddle_econml._cli.main import main, parser
from fiddle_econml._io import limits
from tests.support import environment, pair, simulate

N = 24
BASE = pd.DataFrame({"t": np.arange(N) % 2, "y": np.arange(N) % 5 + 0.25})


def read(path, *options):
    """Return `fit`'s arguments, and the notes as one text."""
    notes = []
    study = read_study(
        parser().parse_args(["estimate", str(path), "--treatment", "t", "--outcome", "y", *options]), notes
    )
    return study.arguments, " ".join(notes)


@pytest.fixture
def text(tmp_path):
    def text(content, *options):
        content = content if isinstance(content, str) else content.to_csv(index=False)
        (tmp_path / "a.csv").write_text(content, encoding="utf-8")
        return read(tmp_path / "a.csv", *options)

    return text


def with_column(values, name="x"):
    return BASE.assign(**{name: np.resize(np.array(values, dtype=object), N)})


def write_xls(table, path):
    book = xlwt.Workbook()
    page = book.add_sheet("data")
    for i, row in enumerate([list(table), *table.to_numpy(dtype=object).tolist()]):
        for j, value in enumerate(row):
            page.write(i, j, None if pd.isna(value) else value)
    book.save(path)


def write_zip(table, path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("study/a.csv", table.to_csv(index=False))
        archive.writestr("__MACOSX/._a.csv", b"\0")


def write_folder(table, path):
    path.mkdir()
    table[:5].to_parquet(path / "000000_0")
    table[5:].to_parquet(path / "1.parquet")
    (path / "_SUCCESS").touch()


def packed(module):
    return lambda table, path: path.write_bytes(module.compress(table.to_csv(index=False).encode()))


WRITERS = {
    "csv": lambda table, path: table.to_csv(path, index=False),
    "tsv": lambda table, path: table.to_csv(path, sep="\t", na_rep="\\N", encoding="utf-16"),
    "commas": lambda table, path: table.to_csv(
        path, sep=";", decimal=",", index=False, lineterminator="\r\n"
    ),
    "quoted": lambda table, path: table.to_csv(path, index=False, quoting=1, na_rep="NA"),
    "write.table": lambda table, path: table.to_csv(path, sep=" ", quoting=2, index_label=False, na_rep="NA"),
    **{name: packed(module) for name, module in (("gz", gzip), ("bz2", bz2), ("xz", lzma))},
    "zip": write_zip,
    "parquet": lambda table, path: table.set_axis(table.index**2).to_parquet(path),
    "folder": write_folder,
    "feather": lambda table, path: table.to_feather(path),
    "polars": lambda table, path: polars.from_pandas(table).write_ipc(path),
    "jsonl": lambda table, path: table.to_json(path, orient="records", lines=True, double_precision=15),
    "xlsx": lambda table, path: table.to_excel(path, index=False),
    "xls": write_xls,
    "dta": lambda table, path: pyreadstat.write_dta(table, path),
    "sav": lambda table, path: pyreadstat.write_sav(table, path),
    "xpt": lambda table, path: pyreadstat.write_xport(table, path),
}
WORDS = ["north", "Süd", "a, b", "5'11\"", "two words", "x;y", "it's", "q|r"]
CELLS = [
    st.integers(-(10**6), 10**6),
    st.integers(-(10**7), 10**7).map(lambda k: k / 1000),
    st.none() | st.floats(-1e9, 1e9, width=32).map(lambda value: round(value, 6)),
    st.sampled_from(WORDS),
]


@pytest.mark.parametrize("form", WRITERS)
@settings(max_examples=8)
@given(
    columns=st.lists(
        st.one_of([st.lists(cell, min_size=N, max_size=N) for cell in CELLS]), min_size=1, max_size=4
    )
)
def test_a_random_table_reads_back_or_is_refused(form, columns, tmp_path_factory):
    table = pd.DataFrame({f"x{j}": column for j, column in enumerate(columns)}).dropna(axis=1, how="all")
    path = tmp_path_factory.mktemp("form") / f"a.{form}"
    WRITERS[form](pd.concat([BASE, table], axis=1), path)
    try:
        arguments, _ = read(path)
    except ValueError as error:
        assert "--decimal" in str(error)  # noqa: PT017
        return
    assert arguments["Y"].tolist() == BASE.y.tolist()
    assert arguments["T"].tolist() == BASE.t.tolist()
    got = pd.DataFrame(index=table.index) if arguments["W"] is None else arguments["W"]
    pd.testing.assert_frame_equal(got.astype(table.dtypes), table, check_column_type=False, rtol=1e-12)


@pytest.mark.parametrize(
    ("notes", "line"),
    [
        (["ok", '"see chart', "ok", "ok"], 3),
        (["ok", '"see', "ok", '"other', "ok"], 3),
        (['"a', "ok", '5"'], 2),
    ],
)
def test_a_stray_quote_is_named(text, notes, line):
    with pytest.raises(ValueError, match=f"Line {line} opens a quote"):
        text("t,y,note\n" + "".join(f"{k % 2},1,{note}\n" for k, note in enumerate(notes)))


def test_a_value_may_span_lines(text):
    assert (
        text(with_column(["one\ntwo, three", "four"]))[0]["W"].x.tolist() == ["one two, three", "four"] * 12
    )


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        (["02139", "10001"], ["02139", "10001"]),
        (["038.9", "250.0", "V45"], ["038.9", "250.0", "V45"]),
        (["0", "0.5", "1"], [0, 0.5, 1]),
        ([f"-${k}00.00" for k in range(1, 13)] + ["($5.00)"], [-100 * k for k in range(1, 13)] + [-5]),
        (["1", "\\N", "#NULL!", ".a", "."], [1] + [np.nan] * 4),
        (["68.250", "850.000"], [68.25, 850]),
        (["1,234.5", "850"], [1234.5, 850]),
    ],
)
def test_numbers_and_codes(text, values, expected):
    np.testing.assert_array_equal(text(with_column(values))[0]["W"].x.tolist()[: len(values)], expected)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (["0.641", *(f"{k}.5%" for k in range(60, 80))], "different units: '%', and none"),
        (["0.641", "0.5", "75.5%"], "line 4 holds '75.5%'"),
        (["68.250", "850", "12.125"], "'68.250', where the mark may stand for decimals or for thousands"),
        (["2024-02-30", "2024-01-01"], "an impossible date, '2024-02-30'"),
    ],
)
def test_doubtful_values_are_asked_about(text, values, message):
    with pytest.raises(ValueError, match=message):
        text(with_column(values))


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        *[(form, "1990-07-24") for form in ("24jul1990", "24 Jul 1990", "July 24, 1990", "24-JUL-1990")],
        *[(form, "2024-01-31") for form in ("2024/01/31", "31.01.2024", "31/01/2024", "1/31/2024")],
        *[(form, "1990-07-01") for form in ("1990-07", "Jul 1990", "1990m7")],
        ("2024-01-31T10:30:00+01:00", "2024-01-31T09:30Z"),
        ("1/31/2024 12:05 AM", "2024-01-31T00:05"),
        ("9999-12-31", "9999-12-31"),
    ],
)
def test_dates(text, written, meant):
    arguments, _ = text(with_column([written, ""]))
    assert arguments["W"].x[0] == pd.Timestamp(meant)
    assert np.isfinite(FIDDLE().fit(**arguments).ate())


def test_an_unclear_order_of_day_and_month(text):
    table = with_column([f"{k:02}/03/2024" for k in range(1, 13)])
    assert "Give --dates dmy" in text(table)[1]
    assert [text(table, "--dates", order)[0]["W"].x[0].month for order in ("dmy", "mdy")] == [3, 1]


def test_each_role_is_read_in_its_own_way(text):
    for ids in (["1.1", "1.10"], [str(10**17), str(10**17 + 1)]):
        assert text(with_column(ids), "--groups", "x")[0]["groups"].nunique() == 2
    assert text(with_column(["NA", "EU", ""]), "--categorical", "x")[0]["W"].x.cat.categories.tolist() == [
        "EU",
        "NA",
    ]
    assert text(with_column(["10", "None", "20"], "t"))[0]["T"].cat.categories.tolist() == [
        "None",
        "10",
        "20",
    ]
    for arms in (["Yes", "No", "."], ["1", "0", "None"]):
        with pytest.raises(ValueError, match="8 of 24 rows lack 't'"):
            text(with_column(arms, "t"))
    named = with_column(["Drug", "Usual care"], "t")
    assert text(named, "--treated", "Drug")[0]["T"].cat.categories.tolist() == ["Usual care", "Drug"]
    with pytest.raises(ValueError, match="both 'Drug'"):
        text(named, "--treated", "Drug", "--control", "drug")
    coded = with_column([1, 2, 2], "y")
    assert "values 1 and 2, and was read as a quantity" in text(coded)[1]
    assert text(coded, "--event", "1")[0]["Y"].cat.categories.tolist() == [2, 1]


def test_row_labels_and_repeated_names(text, tmp_path):
    arguments, notes = text(BASE.assign(**{"Unnamed: 0": range(N), "x": 1.5}))
    assert (list(arguments["W"]), "left out: 'Unnamed: 0'" in notes) == (["x"], True)
    BASE.assign(x=1.5).set_axis(pd.Index(np.arange(N) ** 2, name="patient")).to_parquet(
        tmp_path / "a.parquet"
    )
    arguments, notes = read(tmp_path / "a.parquet")
    assert (list(arguments["W"]), "left out: 'patient'" in notes) == (["x"], True)
    assert read(tmp_path / "a.parquet", "--groups", "patient")[0]["groups"].nunique() == N
    twice = BASE.assign(a=1, b=2, x=3).rename(columns={"b": "a"})
    assert [
        list(text(twice, *options)[0]["W"]) for options in (("--exclude", "a"), ("--covariates", "x"))
    ] == [["x"]] * 2


@pytest.mark.parametrize(
    ("position", "row", "cause"),
    [
        (1, ",kg,years", "units or a further header"),
        (1, ",-,-", "units or a further header"),
        (1, "Treated?,Weight,Age", "units or a further header"),
        (10, "t,y,x", "the header again"),
        (N + 1, "Total,1,2", "totals"),
        (N + 1, f",{BASE.y.sum()},", "totals"),
        (N + 1, "Source: the ministry", "a note"),
    ],
)
def test_rows_that_are_not_data(text, position, row, cause):
    lines = BASE.assign(x=1.5).to_csv(index=False).splitlines()
    content = "\n".join([*lines[:position], row, *lines[position:]])
    with pytest.raises(ValueError, match=f"Line {position + 1} .*{cause}.*--skip-lines {position + 1}"):
        text(content)
    assert text(content, "--skip-lines", str(position + 1))[0]["Y"].tolist() == BASE.y.tolist()


def test_merged_cells_formulas_and_errors(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "a.xlsx"
    for k, row in enumerate([["t", "y"], *BASE.to_numpy().tolist()]):
        book.active.append(
            [
                *row,
                *(["site", "bmi", "x"] if not k else [f"s{k}", f"=B{k + 1}*2", k if k != 3 else "#DIV/0!"]),
            ]
        )
    book.active.merge_cells("C2:C13")
    book.save(path)
    with pytest.raises(ValueError, match="'bmi' holds formulas that were never calculated, from row 2"):
        read(path)
    with pytest.raises(ValueError, match="row 4 holds '#DIV/0!'"):
        read(path, "--exclude", "bmi")
    assert read(path, "--exclude", "bmi,x")[0]["W"].site.tolist()[:13] == ["s1"] * 12 + ["s13"]


@pytest.mark.parametrize("kind", ["dta", "sav"])
def test_value_labels_and_missing_codes(kind, tmp_path):
    path, code = tmp_path / f"a.{kind}", "a" if kind == "dta" else -9
    table = BASE.assign(
        t=BASE.t + 1, y=np.arange(N) % 3, age=[code, 99, *range(30, 52)], race=np.arange(N) % 3
    )
    labels = {
        "t": {1: "Drug", 2: "Placebo"},
        "y": dict(enumerate("abc")),
        "age": {99: "Refused"},
        "race": dict(enumerate("uvw")),
    }
    missing = {"missing_user_values" if kind == "dta" else "missing_ranges": {"age": [code]}}
    getattr(pyreadstat, f"write_{kind}")(table, path, variable_value_labels=labels, **missing)
    arguments, notes = read(path)
    assert arguments["T"].cat.categories.tolist() == ["Placebo", "Drug"]
    assert (arguments["Y"].tolist()[:3], arguments["W"].race.tolist()[:3]) == ([0, 1, 2], list("uvw"))
    np.testing.assert_array_equal(arguments["W"].age[:3], [np.nan, 99, 30])
    assert "99 = Refused" in notes
    arguments, _ = read(path, "--missing", "refused", "--control", "1")
    assert (arguments["W"].age.isna().sum(), arguments["T"].cat.categories[0]) == (2, "Drug")


def test_a_parquet_folder_loses_no_column_or_row(tmp_path):
    for name, rows in (
        ("t=5", BASE[:8].assign(x=1)),
        ("t=10", BASE[8:].assign(x=0.5, late=2)),
        ("t=__HIVE_DEFAULT_PARTITION__", BASE[:1]),
    ):
        (tmp_path / name).mkdir()
        rows.drop(columns="t").to_parquet(tmp_path / name / "000000_0", index=False)
    (tmp_path / "README").write_text("About")
    with pytest.raises(ValueError, match="1 of 25 rows lack 't'"):
        read(tmp_path)
    arguments, notes = read(tmp_path, "--drop-missing")
    assert arguments["T"].cat.categories.tolist() == [5, 10]
    assert arguments["W"].sum().to_dict() == {"x": 16, "late": 32}
    assert "left out: 'README'" in notes
    BASE.assign(x="text").to_parquet(tmp_path / "other.parquet")
    with pytest.raises(ValueError, match=r"Column 'x' is .*string.*one type"):
        read(tmp_path)


def test_a_column_of_embeddings(tmp_path):
    study = simulate(200)
    table = study.frame[["t", "y"]].assign(vector=study.covariates.to_numpy().tolist())
    table.to_parquet(tmp_path / "a.parquet")
    table.to_csv(tmp_path / "a.csv", index=False)
    expected = pytest.approx(pair(FIDDLE().fit(study.Y, study.T, W=study.covariates)))
    assert pair(FIDDLE().fit(table.y, table.t, W=table[["vector"]])) == expected
    assert [pair(FIDDLE().fit(**read(tmp_path / name)[0])) for name in ("a.parquet", "a.csv")] == [
        expected
    ] * 2
    with pytest.raises(ValueError, match="as many in every row"):
        FIDDLE().fit(table.y, table.t, W=table.vector.map(lambda values: values[: 3 + (values[0] > 0)]))


def test_standard_input_and_a_negative_missing_code(monkeypatch, capsys):
    content = with_column([-99, "refused", 1, 2]).to_csv(index=False).encode()
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(gzip.compress(content))))
    assert main(["estimate", "-", "--treatment", "t", "--outcome", "y", "--missing", "-99,refused"]) == 0
    assert "x (12)" in capsys.readouterr().out


def test_too_many_cells_are_refused_from_the_top_of_the_file(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.write(b"t,y\n" + b"0,1\n" * 2**20)
        file.truncate(int(2.2 * limits.MAX_CELLS))  # sparse, so it takes no room
    with pytest.raises(ValueError, match="about 1,100,000,000 cells"):
        read(tmp_path / "huge.csv")


def test_an_unwritable_place_is_found_before_the_data_are_read(capsys, monkeypatch):
    def refuse(dir):
        raise PermissionError(13, "Permission denied")

    monkeypatch.setattr("tempfile.TemporaryFile", refuse)  # root may write anywhere
    assert main(["estimate", "absent.csv", "--treatment", "t", "--outcome", "y", "--save", "model"]) == 1
    assert "--save model cannot be written (Permission denied)" in capsys.readouterr().err


@pytest.mark.slow
def test_a_closed_pipe_ends_quietly_and_econml_is_never_imported(tmp_path):
    BASE.to_csv(tmp_path / "a.csv", index=False)
    code = (
        "import sys; from fiddle_econml._cli.main import main\n"
        "status = main('estimate a.csv --treatment t --outcome y --save model --plot a.png'.split())\n"
        "sys.exit(status or len({'econml', 'dowhy', 'ray'} & set(sys.modules)))"
    )
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code], cwd=tmp_path, env=environment(), **pipes) as process:
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == (b"", 0)
