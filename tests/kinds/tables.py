"""Raw columns of every kind, each with a confounder that only a right reading finds."""

import datetime

import numpy as np
import pandas as pd
from scipy.special import expit

from fiddle_econml import datasets
from ray_jobs.benchmarks import raw_tables

N = 2000
SYLLABLES = [consonant + vowel for consonant in "bdfgklmnprstvz" for vowel in "aeiou"]
WORDS = np.array([first + second for first in SYLLABLES[:20] for second in SYLLABLES[:15]])


def times(rng, n=N, days=3 * 365):
    return pd.Series(pd.Timestamp("2021-01-01") + pd.to_timedelta(rng.integers(days * 86_400, size=n), "s"))


def is_night(clock):
    return ((clock.dt.hour >= 18) | (clock.dt.hour < 6)).to_numpy()


def sentences(rng, n=N, lengths=(4, 15)):
    return [list(rng.choice(WORDS, rng.integers(*lengths))) for _ in range(n)]


def calendar(rng):
    table = raw_tables.timestamps(N, rng)
    return table.raw.created_at, table.confounder


def local_time(rng):
    """The offsets differ from row to row, so the hour in UTC says next to nothing."""
    clock, offsets = times(rng), rng.choice(["-08:00", "+00:00", "+08:00"], N)
    return clock.dt.strftime("%Y-%m-%dT%H:%M:%S") + offsets, is_night(clock)


def day_shocks(rng):
    days = times(rng, days=150).dt.date
    return days, rng.normal(size=150)[pd.factorize(days)[0]]


def periods(rng):
    months = times(rng, days=8 * 365).dt.to_period("M")
    return months, months.dt.month.isin([2, 7, 12]).to_numpy()


def written_dates(rng):
    clock = times(rng)
    return clock.dt.strftime("%d/%m/%Y %H:%M"), (clock.dt.day_of_week == 2).to_numpy()


def times_of_day(rng):
    clock = times(rng)
    return clock.dt.time, is_night(clock)


def one_word(rng):
    """Its letter case varies, and so does the number of times that it occurs."""
    asks, spellings = rng.random(N) < 0.4, ["refund", "REFUND!", "Refund, refund."]
    notes = [
        [*words[1:], rng.choice(spellings)] if a else words
        for words, a in zip(sentences(rng), asks, strict=True)
    ]
    return [" ".join(note) for note in notes], asks


def many_words(rng):
    notes, effects = sentences(rng), dict(zip(WORDS, rng.normal(size=len(WORDS)), strict=True))
    return [" ".join(note) for note in notes], np.array(
        [sum(effects[w] for w in set(note)) for note in notes]
    )


def word_order(rng):
    """Every note has the same two words, so only their pair tells."""
    negated = rng.random(N) < 0.5
    ends = np.where(negated, "not good", "good not")
    return [" ".join([*words, end]) for words, end in zip(sentences(rng), ends, strict=True)], negated


def length(rng):
    notes = sentences(rng, lengths=(1, 60))
    return [" ".join(note) for note in notes], np.log([len(note) for note in notes])


def job_titles(rng):
    first, second = rng.integers(60, size=(2, N))
    return [f"{WORDS[a].title()} {WORDS[100 + b]}" for a, b in zip(first, second, strict=True)], first % 2


def without_spaces(rng):
    characters, asks = [chr(0x4E00 + k) for k in range(300)], rng.random(N) < 0.4
    ends = np.where(asks, "退款", "款退")
    return ["".join(rng.choice(characters, 12)) + end for end in ends], asks


def vowel_signs(rng):
    """The two Hindi words differ only in a combining mark."""
    asks = rng.random(N) < 0.4
    ends = np.where(asks, "किताब", "कुताब")
    return [" ".join([*words, end]) for words, end in zip(sentences(rng), ends, strict=True)], asks


def joined_codes(rng):
    table = raw_tables.codes(N, rng)
    return table.raw.diagnoses, table.confounder


def sets_of_codes(rng):
    joined, confounder = joined_codes(rng)
    return [set(cell.split(";")) for cell in joined], confounder


def lists_of_numbers(rng):
    cells = [rng.choice(40, rng.integers(0, 6), replace=False).tolist() for _ in range(N)]
    effects = rng.normal(size=40)
    return cells, np.array([effects[cell].sum() for cell in cells])


def store_numbers(rng):
    """Too long for a float to tell apart."""
    store = rng.integers(100, size=N)
    return 10**17 + store, rng.normal(size=100)[store]


def digits(rng):
    amount = rng.integers(10_000, 1_000_000, size=N)
    return amount.astype(str), np.log(amount)


CONFOUNDERS = {
    "time": [calendar, local_time, day_shocks, periods, written_dates, times_of_day],
    "text": [one_word, many_words, word_order, length, job_titles, without_spaces, vowel_signs],
    "labels": [joined_codes, sets_of_codes, lists_of_numbers],
    "category": [store_numbers],
    "number": [digits],
}


def study_on(make, seed=0):
    """The raw column confounds, and so does an ordinary number beside it."""
    rng = np.random.default_rng(seed)
    column, confounder = make(rng)
    table = pd.DataFrame({"raw": column, "x": rng.normal(size=N)})
    confounder = np.asarray(confounder, dtype=float)
    return raw_tables.study_of(table, confounder / confounder.std() + 0.4 * table.x.to_numpy(), seed)


def mixed_study(n=900, seed=0):
    """A word, the hour, a code and a store all confound, beside a key. The effect is 1."""
    rng = np.random.default_rng(seed)
    asks, has_code, store = rng.random(n) < 0.4, rng.random(n) < 0.4, rng.integers(30, size=n)
    codes = [[f"C{k}" for k in rng.choice(40, rng.integers(1, 4), replace=False)] for _ in range(n)]
    notes = sentences(rng, n)
    table = pd.DataFrame(
        {
            "age": rng.normal(size=n),
            "note": [
                " ".join([*words[1:], "refund"] if a else words) for words, a in zip(notes, asks, strict=True)
            ],
            "created_at": times(rng, n).dt.tz_localize(datetime.timezone(datetime.timedelta(hours=9))),
            "codes": [
                ";".join([*cell[1:], "F17"] if a else cell) for cell, a in zip(codes, has_code, strict=True)
            ],
            "store": rng.choice(np.arange(10_000, 99_999), 30, replace=False)[store],
            "key": [f"K-{k:06}" for k in range(n)],
        }
    )
    c = 1.0 * asks + is_night(table.created_at) + has_code + 0.6 * rng.normal(size=30)[store]
    c = (c - c.mean()) / c.std()
    propensity = 0.1 + 0.8 * expit(1.2 * c)
    T = rng.binomial(1, propensity)
    return datasets.Study(c + T + 0.5 * rng.normal(size=n), T, table, propensity, c, c + 1, 1.0)
