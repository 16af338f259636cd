"""One study gives one table, whatever its format and column types; and what is too large is refused early."""

import csv
import datetime
import errno
import gzip
import io
import re
import zipfile
from decimal import Decimal
from pathlib import Path

import numpy as np
import openpyxl
import pyarrow as pa
import pyreadstat
import pytest
import xlwt
from hypothesis import given
from hypothesis import strategies as st
from pyarrow import feather, parquet

from fiddle_econml._data.encoder import Encoder
from fiddle_econml._io import limits, unpack
from tests.io.test_reading import BASE, N, read

HOURS = np.arange(N) * 7.5
TEXT_TYPES = {
    "string": lambda texts: pa.array(texts, pa.string()),
    "large": lambda texts: pa.array(texts, pa.large_string()),
    "view": lambda texts: pa.array(texts, pa.string_view()),
    "bytes": lambda texts: pa.array(texts, pa.binary()),
    "view of bytes": lambda texts: pa.array(texts, pa.binary_view()),
    "dictionary": lambda texts: pa.array(texts, pa.string()).dictionary_encode(),
    "dictionary of views": lambda texts: pa.array(texts, pa.string_view()).dictionary_encode(),
    "runs": lambda texts: pa.compute.run_end_encode(pa.array(texts, pa.string())),
}


def as_feather(folder, **columns):
    feather.write_feather(pa.table({"t": BASE.t, "y": BASE.y} | columns), folder / "a.feather")
    return folder / "a.feather"


@pytest.mark.parametrize("kind", TEXT_TYPES)
@given(texts=st.lists(st.sampled_from(["north", "Süd", "", " ", "NA", None]), min_size=N, max_size=N))
def test_every_type_of_text_follows_the_rules_for_text(kind, texts, tmp_path_factory):
    folder, texts = tmp_path_factory.mktemp("text"), ["north", "north", *texts[2:]]
    BASE.assign(x=texts).to_csv(folder / "a.csv", index=False)
    found = read(as_feather(folder, x=TEXT_TYPES[kind](texts)), "--skip-lines", "1")[0]["W"].x
    assert found.astype(object).equals(read(folder / "a.csv", "--skip-lines", "2")[0]["W"].x.astype(object))
    with pytest.raises(ValueError, match="8 of 24 rows lack 't'"):
        read(as_feather(folder, t=TEXT_TYPES[kind](["drug", "placebo", ""] * 8)))


@pytest.mark.parametrize(
    "column",
    [
        *(pa.array(HOURS).cast(kind) for kind in (pa.float16(), pa.float32())),
        pa.array(map(Decimal, HOURS), pa.decimal128(9, 2)),
        pa.array((1000 * HOURS).astype(int), pa.duration("ms")),
        pa.array(list(map(str, HOURS)), pa.string_view()),
    ],
    ids=lambda column: str(column.type),
)
def test_every_type_of_quantity_is_a_number(column, tmp_path):
    assert read(as_feather(tmp_path, x=column))[0]["W"].x.tolist() == HOURS.tolist()


@pytest.mark.parametrize(
    "column",
    [
        pa.array((1e9 * HOURS).astype(int), pa.time64("ns")),
        pa.array((1000 * HOURS).astype(np.int32), pa.time32("ms")),
    ],
    ids=lambda column: str(column.type),
)
def test_a_time_of_day_is_a_time_and_as_an_outcome_its_seconds(column, tmp_path):
    arguments, _ = read(as_feather(tmp_path, x=column, y=column))
    assert arguments["Y"].tolist() == HOURS.tolist()
    assert seconds_of_the_day(arguments) == HOURS.tolist()


def seconds_of_the_day(arguments):
    encoder, plain = Encoder.fit(arguments["W"], "W", column_kinds={"x": "time"})
    assert Encoder.fit(arguments["W"], "W")[0].kinds == encoder.kinds
    return plain[:, 0].tolist()


@pytest.mark.parametrize(
    ("kind", "form"), [("sav", "TIME9"), ("sav", "DTIME11"), ("xport", "TIME9."), ("xport", "DTDATE9.")]
)
def test_a_duration_or_date_is_its_stored_number(kind, form, tmp_path):
    seconds = HOURS * 3600 + 2e9 * (form == "DTDATE9.")
    getattr(pyreadstat, f"write_{kind}")(
        BASE.assign(stay=seconds), tmp_path / "a", variable_format={"stay": form}
    )
    assert read(tmp_path / "a")[0]["W"].stay.tolist() == seconds.tolist()


def workbook(path, cells, **more):
    book = openpyxl.Workbook()
    for row in [
        ["t", "y", "x"],
        *([*values, cell] for values, cell in zip(BASE.to_numpy().tolist(), cells, strict=True)),
    ]:
        book.active.append(row)
    for place, value in more.items():
        book.active[place] = value
    book.save(path)
    return path


def test_durations_and_times_in_a_workbook(tmp_path):
    durations = workbook(tmp_path / "a.xlsx", [datetime.timedelta(hours=h) for h in HOURS])
    assert read(durations)[0]["W"].x.tolist() == pytest.approx(3600 * HOURS)
    times = workbook(tmp_path / "b.xlsx", [datetime.time(h, 30) for h in range(N)])
    assert seconds_of_the_day(read(times)[0]) == pytest.approx(3600 * np.arange(N) + 1800)


def test_a_formula_whose_result_is_zero_was_calculated(tmp_path):
    def with_results(cells, calculated):
        with (
            zipfile.ZipFile(workbook(tmp_path / "a.xlsx", cells)) as source,
            zipfile.ZipFile(tmp_path / "b.xlsx", "w") as copy,
        ):
            for name in source.namelist():
                content = re.sub(rb"</f><v ?/>|</f><v></v>", b"</f><v>0</v>", source.read(name))
                copy.writestr(name, content.replace(b' fullCalcOnLoad="1"', b"") if calculated else content)
        return read(tmp_path / "b.xlsx")[0]["W"].x.tolist()

    assert with_results(["=1-1", *range(1, N)], calculated=False) == list(range(N))
    assert with_results(["=1-1"] * N, calculated=True) == [0] * N
    with pytest.raises(ValueError, match="never calculated"):
        with_results(["=B2*2"] * N, calculated=False)


def test_an_error_in_an_old_workbook_is_refused(tmp_path):
    page = (book := xlwt.Workbook()).add_sheet("data", cell_overwrite_ok=True)
    for i, row in enumerate([["t", "y", "x"], *BASE.assign(x=HOURS).to_numpy().tolist()]):
        for j, value in enumerate(row):
            page.write(i, j, value)
    page.row(3).set_cell_error(2, "#DIV/0!")
    book.save(tmp_path / "a.xls")
    with pytest.raises(ValueError, match="row 4 holds '#DIV/0!'"):
        read(tmp_path / "a.xls")


def test_codes_that_share_a_label_are_one_category(tmp_path):
    labels = {"x": {1: "White", 2: "Other", 3: "Black", 4: "Other"}}
    pyreadstat.write_dta(
        BASE.assign(x=np.arange(N) % 4 + 1), tmp_path / "a.dta", variable_value_labels=labels
    )
    arguments, notes = read(tmp_path / "a.dta")
    assert arguments["W"].x.tolist()[:4] == ["White", "Other", "Black", "Other"]
    assert "share the label 'Other'" in notes


def test_a_compressed_sas_file_finds_the_catalogue_beside_it(tmp_path, monkeypatch):
    """No free library writes sas7bdat, so its two readers are replaced."""
    pyreadstat.write_sav(
        BASE.assign(x=BASE.t), tmp_path / "b.sav", variable_value_labels={"x": {0: "f", 1: "m"}}
    )
    frame, about = pyreadstat.read_sav(tmp_path / "b.sav")
    catalogue, about.value_labels = type("Catalogue", (), {"value_labels": about.value_labels}), {}
    monkeypatch.setattr(pyreadstat, "read_sas7bdat", lambda path, **_: (frame, about))
    monkeypatch.setattr(pyreadstat, "read_sas7bcat", lambda path, **_: (None, catalogue))
    (tmp_path / "a.sas7bdat.gz").write_bytes(gzip.compress(bytes(12) + b"\xc2\xea\x81\x60"))
    (tmp_path / "a.sas7bcat").touch()
    assert read(tmp_path / "a.sas7bdat.gz")[0]["W"].x.tolist()[:2] == ["f", "m"]


def test_a_portable_file_under_another_name(tmp_path):
    pyreadstat.write_por(BASE.rename(columns=str.upper), tmp_path / "a.dat")
    assert read(tmp_path / "a.dat")[0]["Y"].tolist() == BASE.y.tolist()


def test_a_very_long_cell(tmp_path):
    before = csv.field_size_limit()
    BASE.assign(note=["a, b\n" * 40_000, *"x" * (N - 1)]).to_csv(tmp_path / "a.csv", index=False)
    assert len(read(tmp_path / "a.csv")[0]["Y"]) == N
    assert csv.field_size_limit() == before


def test_json_lines_may_nest_and_lack_keys(tmp_path):
    lines = [
        f'{{"t": {t}, "y": {y}, "home": {{"rooms": {t + 2}}}}}' for t, y in zip(BASE.t, BASE.y, strict=True)
    ]
    (tmp_path / "a").write_text("\n".join(['{"t": 0, "y": 1, "late": "yes"}', *lines, "[1]"]))
    with pytest.raises(ValueError, match="Line 26 is not one JSON object"):
        read(tmp_path / "a")
    W = read(tmp_path / "a", "--skip-lines", "26")[0]["W"]
    assert W.count().to_dict() == {"late": 1, "home.rooms": N}


def test_cells_are_counted_before_they_are_unpacked(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_CELLS", 10**5)
    monkeypatch.setattr(feather, "read_table", pytest.fail)
    monkeypatch.setattr(parquet.ParquetFile, "read_row_groups", pytest.fail)
    lists = pa.table({"t": BASE.t, "y": BASE.y, "x": [[0] * 5000] * N})
    feather.write_feather(pa.table({"t": np.zeros(60_000), "y": np.zeros(60_000)}), tmp_path / "long", "zstd")
    feather.write_feather(lists, tmp_path / "lists", "lz4")
    parquet.write_table(lists, tmp_path / "lists.parquet")
    (tmp_path / "spaces").write_text("t y a b c\n" + "0 1 0 0 0\n" * 25_000)
    monkeypatch.setattr("fiddle_econml._io.text._separator", pytest.fail)
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match=r"about 12\d,\d\d\d cells"):
            read(path)


def test_a_file_that_unpacks_to_too_much_is_refused_from_its_start(tmp_path, monkeypatch):
    (tmp_path / "a.gz").write_bytes(gzip.compress(b"x" * 2**24) * 640)
    monkeypatch.setattr(unpack, "_TELLING", 2**26)
    with pytest.raises(ValueError, match=r"about \d+\.\d GiB"):
        read(tmp_path / "a.gz")


def test_a_full_scratch_folder_is_named(tmp_path, monkeypatch):
    class Full(io.BytesIO):
        def write(self, content):
            raise OSError(errno.ENOSPC, "No space left on device")

    (tmp_path / "a.gz").write_bytes(gzip.compress(BASE.to_csv().encode()))
    opened = Path.open
    monkeypatch.setattr(
        Path, "open", lambda path, mode, **options: Full() if "w" in mode else opened(path, mode)
    )
    with pytest.raises(ValueError, match=r"temporary folder .*No space left.*TMPDIR"):
        read(tmp_path / "a.gz")


def test_a_stray_cell_far_away_is_named(tmp_path):
    with pytest.raises(ValueError, match="reaches to XFD1048576"):
        read(workbook(tmp_path / "a.xlsx", HOURS.tolist(), XFD1048576="x"))
