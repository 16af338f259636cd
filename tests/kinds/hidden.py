"""Columns whose confounder is hidden in how they are written. Each gives its table and the confounder u."""

import json

import numpy as np
import pandas as pd
from scipy.special import expit

from fiddle_econml import datasets
from tests.kinds.tables import N, sentences, times


def written_as(*forms):
    def make(rng):
        clock = times(rng)
        form = rng.choice(forms, N)
        return [time.strftime(one) for time, one in zip(clock, form, strict=True)], clock.astype("int64")

    return make


def amounts_as(write):
    def make(rng):
        u = rng.normal(size=N)
        return [write(amount) for amount in np.exp(6.5 + u)], u

    return make


def weekend_as(write):
    def make(rng):
        clock = times(rng)
        return write(clock), clock.dt.day_of_week >= 5

    return make


def serials(clock):
    return (clock - pd.Timestamp("1899-12-30")).dt.days


def months_as_digits(rng):
    clock = times(rng, days=12 * 365)
    return 100 * clock.dt.year + clock.dt.month, clock.dt.month.isin([1, 6, 7, 11])


def placeholder(rng):
    """Those who have not left differ from those whose date of leaving was not noted."""
    state = rng.choice(3, N, p=[0.5, 0.25, 0.25])
    return times(rng).dt.strftime("%Y-%m-%d").mask(state == 1, "9999-12-31").mask(state == 2), state == 1


def order_numbers(rng):
    number = np.cumsum(rng.random(N) > 0.025)
    return [f"ORD-{k:06}" for k in number], number


def addresses(rng):
    section = rng.integers(12, size=N)
    return [f"/s{s}/item-{rng.integers(1000)}" for s in section], rng.normal(size=12)[section]


def mail_domains(rng):
    domain = rng.integers(15, size=N)
    return [f"user{k}@firm{d}.example" for k, d in enumerate(domain)], rng.normal(size=15)[domain]


def code_stems(rng):
    stem = rng.integers(40, size=N)
    return [f"{'EFIJ'[s % 4]}{10 + s}.{rng.integers(30)}" for s in stem], rng.normal(size=40)[stem]


def label_stems(rng):
    stems = [rng.choice(30, rng.integers(1, 4), replace=False) for _ in range(N)]
    effects = rng.normal(size=30)
    cells = [";".join(f"E{10 + s}.{rng.integers(60)}" for s in cell) for cell in stems]
    return cells, [effects[cell].sum() for cell in stems]


def zip_prefixes(rng):
    area = rng.integers(60, size=N)
    return 100 * rng.choice(np.arange(100, 999), 60, replace=False)[area] + rng.integers(
        100, size=N
    ), rng.normal(size=60)[area]


def records_as(write):
    def make(rng):
        u = rng.normal(size=N)
        plans = rng.choice(list("abc"), N).tolist()
        return [
            write({"plan": p, "score": round(50 + 10 * s, 1)}) for p, s in zip(plans, u.tolist(), strict=True)
        ], u

    return make


def nested_field(rng):
    city = rng.integers(25, size=N)
    return [{"id": k, "home": {"city": f"c{c}"}} for k, c in enumerate(city)], rng.normal(size=25)[city]


def number_in_a_note(rng):
    u = rng.normal(size=N)
    notes = zip(sentences(rng), 80 + 12 * u, sentences(rng), strict=True)
    return [f"{' '.join(before)} weight {w:.1f} kg {' '.join(after)}" for before, w, after in notes], u


def two_units(rng):
    u = rng.normal(size=N)
    in_pounds = rng.random(N) < 0.4
    return [
        f"{2.2 * w:.1f} lb" if p else f"{w:.1f} kg" for w, p in zip(80 + 12 * u, in_pounds, strict=True)
    ], u


def laboratory_bounds(rng):
    u = rng.normal(size=N)
    return [f"{value:.2f}" if value > 0.2 else "<0.2" for value in np.exp(u)], np.maximum(u, np.log(0.2))


def date_in_a_key(rng):
    clock = times(rng)
    return [f"INV-{time:%Y%m%d}-{rng.integers(1000):03}" for time in clock], clock.dt.day_of_week >= 5


def units_as(write, sizes, chances=None):
    def make(rng):
        unit = np.repeat(np.arange(N), rng.choice(sizes, N, p=chances))[:N]
        names = rng.permutation(10 * N)[rng.permutation(unit)]
        return [write(name) for name in names], rng.normal(size=10 * N)[names]

    return make


def thirty_codes(rng):
    codes = rng.integers(50, size=(N, 30))
    effects = rng.normal(size=(50, 30))
    return pd.DataFrame(codes).add_prefix("raw"), np.take_along_axis(effects, codes, axis=0).sum(axis=1)


HIDDEN = {
    "short years": written_as("%m/%d/%y"),
    "named months": written_as("%d%b%Y"),
    "two forms": written_as("%Y-%m-%d", "%d %B %Y"),
    "prices": amounts_as("${:,.2f}".format),
    "euros": amounts_as(lambda amount: f"{amount:,.2f} €".translate(str.maketrans(",.", ".,"))),
    "day serials": weekend_as(serials),
    "day counts": weekend_as(lambda clock: serials(clock) - 44_000),
    "epochs": weekend_as(lambda clock: clock.dt.as_unit("ms").astype("int64")),
    "long digits": weekend_as(lambda clock: clock.dt.strftime("%Y%m%d%H%M%S").astype("int64")),
    "log stamps": weekend_as(lambda clock: clock.dt.strftime("[%d/%b/%Y:%H:%M:%S -0500]")),
    "months as digits": months_as_digits,
    "placeholder": placeholder,
    "order numbers": order_numbers,
    "addresses": addresses,
    "mail domains": mail_domains,
    "code stems": code_stems,
    "label stems": label_stems,
    "zip prefixes": zip_prefixes,
    "json": records_as(json.dumps),
    "dicts": records_as(dict),
    "pairs": records_as(lambda record: "plan={plan};score={score}".format(**record)),
    "nested field": nested_field,
    "number in a note": number_in_a_note,
    "two units": two_units,
    "laboratory bounds": laboratory_bounds,
    "date in a key": date_in_a_key,
    "small numbered units": units_as(int, [1, 2, 3]),
    "small named units": units_as("u{}".format, [1, 2, 3]),
    "mostly lone units": units_as("u{}".format, [1, 3], [0.82, 0.18]),
    "thirty codes": thirty_codes,
}


def study_of(table, u, rng):
    """T ~ expit(u + 0.3 x) and y = T + 1.5 u + 0.5 x + noise. The arms' means differ by about 2.4."""
    u = np.asarray(u, dtype=float)
    u = (u - u.mean()) / u.std()
    table = table if isinstance(table, pd.DataFrame) else pd.DataFrame({"raw": table})
    x = rng.normal(size=len(u))
    propensity = expit(u + 0.3 * x)
    T = rng.binomial(1, propensity)
    mu0 = 1.5 * u + 0.5 * x
    return datasets.Study(
        mu0 + T + rng.normal(size=len(u)), T, table.assign(x=x), propensity, mu0, mu0 + 1, 1.0
    )


def hidden_study(name, seed=0):
    rng = np.random.default_rng(seed)
    return study_of(*HIDDEN[name](rng), rng)
