"""Numbers, times and records are read as the people who wrote them meant."""

import numpy as np
import pandas as pd
import pytest
from sklearn.feature_extraction.text import CountVectorizer

from fiddle_econml._data.cells.dates import guess_dates
from fiddle_econml._data.cells.numbers import Amounts
from fiddle_econml._data.cells.numeric_times import declared_unit, guess_unit, seconds_of
from fiddle_econml._data.cells.records import fields_of
from fiddle_econml._data.encoder import Encoder
from fiddle_econml._data.kinds.text import _TOKEN, _Vocabulary
from tests.kinds.tables import times

CLOCK = times(np.random.default_rng(0), 400).dt.floor("min")
SECONDS = CLOCK.dt.as_unit("s").astype("int64").to_numpy()
DAYS = SECONDS // 86_400 * 86_400


@pytest.mark.parametrize(
    ("text", "mark", "value", "unit"),
    [
        ("$1,204.50", ".", 1204.5, "$"),
        ("(1.275)", ".", -1.275, ""),
        ("1.275-", ".", -1.275, ""),
        ("$(5.00)", ".", -5, "$"),
        ("-€3", ".", -3, "€"),
        ("\N{MINUS SIGN}2.5", ".", -2.5, ""),
        ("1.204,50 €", ",", 1204.5, "€"),
        ("1\N{NO-BREAK SPACE}204,5", ",", 1204.5, ""),
        ("₹12,34,567", ".", 1_234_567, "₹"),
        ("USD 12.5", ".", 12.5, "USD"),
        ("72 m²", ".", 72, "m2"),
        ("12.5%", ".", 12.5, "%"),
    ],
)
def test_amounts(text, mark, value, unit):
    amounts = Amounts.of([text])
    assert (amounts.values(mark)[0], amounts.units[0]) == (value, unit)


@pytest.mark.parametrize(
    "form",
    [
        *("%m/%d/%y", "%d/%m/%y", "%y-%m-%d", "%d.%m.%y", "%d%b%Y", "%d-%b-%y", "%B %d, %Y", "%A, %d %B %Y"),
        *("%Y/%m/%d", "%Y年%m月%d日", "%G-W%V-%u", "%m/%d/%Y %I:%M %p", "%d%b%Y:%H:%M:%S", "%Y%m%dT%H%M%SZ"),
        *("%a %b %d %H:%M:%S %Y", "%Y-%m-%d %H:%M:%S UTC", "%Y-%m-%d-%H.%M.%S", "%Y-%m-%d %H:%M:%S,000"),
        *("%b %d, %Y at %I:%M%p", "%H:%M %d/%m/%Y", "%a, %d %b %Y %H:%M:%S GMT"),
    ],
)
def test_dates(form):
    texts = CLOCK.dt.strftime(form).tolist()
    guess = guess_dates(texts)
    assert guess.unclear is None
    np.testing.assert_array_equal(guess.notation.read(texts).instants, SECONDS if "%M" in form else DAYS)


@pytest.mark.parametrize(
    "form",
    [
        *("%Y-%m-%d %H:%M EST", "[%d/%b/%Y:%H:%M:%S -0500]", "%Y-%m-%dT%H:%M:%S-05:00[America/New_York]"),
        *("%a %b %d %Y %H:%M:%S GMT-0500 (Eastern Standard Time)", "%a %b %d %H:%M:%S EST %Y"),
        "%Y-%m-%d %H:%M:%S -0500 EST",
    ],
)
def test_a_zone_moves_the_instant_and_not_the_clock(form):
    texts = CLOCK.dt.strftime(form).tolist()
    read = guess_dates(texts).notation.read(texts)
    np.testing.assert_array_equal([read.local, read.instants], [SECONDS, SECONDS + 5 * 3600])


@pytest.mark.parametrize(
    ("texts", "dates"),
    [
        (["3. März 2021", "1er août 2021", "5 de mayo de 2021"], ["2021-03-03", "2021-08-01", "2021-05-05"]),
        (
            ["12/26/45", "01/15/68", "06/30/99", "07/04/04"],
            ["1945-12-26", "1968-01-15", "1999-06-30", "2004-07-04"],
        ),
        (["2020Q3", "Q1 2021"], ["2020-07-01", "2021-01-01"]),
        (["Jan-20", "Feb-21"], ["2020-01-01", "2021-02-01"]),
        (["13/04/2021", "03/04/21", "2021-05-06"], ["2021-04-13", "2021-04-03", "2021-05-06"]),
    ],
)
def test_a_column_settles_what_a_cell_leaves_open(texts, dates):
    found = guess_dates(texts).notation.read(texts).local
    assert found.astype("datetime64[s]").astype("datetime64[D]").astype(str).tolist() == dates


@pytest.mark.parametrize(
    "texts", [["1.2.3", "2.10.1"], ["120/80", "135/90"], ["may be", "march on"], ["E11.7"]]
)
def test_other_text_is_no_date(texts):
    assert guess_dates(texts) is None


@pytest.mark.parametrize(
    ("numbers", "seconds"),
    [
        (DAYS / 86_400 + 25_569, DAYS),
        (SECONDS / 86_400 + 25_569, SECONDS),
        *((SECONDS * 1000.0**k, SECONDS) for k in range(3)),
        (CLOCK.dt.strftime("%Y%m%d").astype(float), DAYS),
        (CLOCK.dt.strftime("%Y%m%d%H%M%S").astype(float), SECONDS),
        (
            CLOCK.dt.strftime("%Y%m").astype(float),
            SECONDS.astype("M8[s]").astype("M8[M]").astype("M8[s]").astype(int),
        ),
    ],
)
def test_numbers_that_are_times(numbers, seconds):
    distinct = np.unique(numbers)
    assert guess_unit(distinct, "c") == declared_unit(distinct)
    np.testing.assert_array_equal(seconds_of(np.asarray(numbers), declared_unit(distinct)), seconds)
    assert guess_unit(distinct, "zip_code") is None


def test_placeholders_blanks_and_words_are_told_apart():
    column = CLOCK.dt.strftime("%Y-%m-%d").astype(object)
    column[:50] = np.repeat(["9999-12-31", "1900-01-01", "pending", "0000-00-00", None], 10)
    encoder, plain = Encoder.fit(column.to_frame("c"), "W")
    parts = encoder.readers[0].parts(column)
    marks = [parts[f"whether it is {what}"] for what in ("9999-12-31", "1900-01-01", "no time")]
    assert [np.flatnonzero(mark).tolist() for mark in marks] == [
        [*range(10)],
        [*range(10, 20)],
        [*range(20, 40)],
    ]
    assert DAYS.min() <= plain[:, 0].min() < plain[:, 0].max() <= DAYS.max()
    assert all(text in " ".join(encoder.notes) for text in ("'9999-12-31'", "'pending'"))


@pytest.mark.parametrize(
    "text", ['{"a": {"b": "1"}, "c": "x"}', "{'a': {'b': '1'}, 'c': 'x'}", "a.b=1&c=x", "a.b: 1, c: x"]
)
def test_records(text):
    assert fields_of(text) == {"a.b": "1", "c": "x"}


@pytest.mark.parametrize(
    "junk", ["1" * 60_000, "1 " * 30_000, "1:1" * 20_000, '{"a":' * 12_000, " " * 60_000 + "x"]
)
@pytest.mark.parametrize("form", ["%d/%m/%Y %H:%M", "$%j.%M", '{"day": %d}', "A-%j-%M"])
def test_a_junk_cell_is_one_unread_row(junk, form):
    column = pd.Series([junk, *CLOCK.dt.strftime(form)], name="c")
    assert Encoder.fit(column.to_frame(), "W")[0].kinds == Encoder.fit(column[1:].to_frame(), "W")[0].kinds


@pytest.mark.parametrize("longest_run", [2, 3])
def test_words_are_counted_as_scikit_learn_counts_them(longest_run):
    texts = ["It's a_b, IT'S\x1f7.", "", "a_b", "Straße STRASSE it s", "退款退款 s", "s it s it"]
    vectorizer = CountVectorizer(
        token_pattern=_TOKEN, preprocessor=str.casefold, ngram_range=(1, longest_run)
    )
    expected = vectorizer.fit_transform(texts).toarray()[:, ::2]
    vocabulary = _Vocabulary(vectorizer.get_feature_names_out()[::2].tolist(), longest_run)
    np.testing.assert_array_equal(vocabulary.counts_in(texts).toarray(), expected)
    assert vocabulary.counts_in([""]).nnz == 0
