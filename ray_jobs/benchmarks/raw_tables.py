"""Tables with a raw column that confounds, each beside the twin that an analyst would prepare.

The confounder c is standardised and clamped to +-3. The propensity is 0.1 + 0.8 logistic(1.2 c), and
y = c + T + N(0, 1).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from fiddle_econml import datasets
from ray_jobs.benchmarks import long_tables

ROWS = 6000


@dataclass
class RawTable:
    raw: pd.DataFrame
    prepared: Any
    confounder: Any


def timestamps(n: int, rng: np.random.Generator) -> RawTable:
    """Uniform over three years. Weekends, nights and the season confound."""
    times = pd.Timestamp("2021-01-01") + pd.to_timedelta(rng.integers(3 * 365 * 86_400, size=n), "s")
    is_night = (times.hour >= 18) | (times.hour < 6)
    season = np.cos(2 * np.pi * times.day_of_year.to_numpy() / 365)
    confounder = (times.day_of_week >= 5) + 0.8 * is_night + 0.5 * season
    prepared = pd.DataFrame({"weekday": times.day_of_week, "hour": times.hour, "day": times.day_of_year})
    return RawTable(pd.DataFrame({"created_at": times}), prepared, confounder)


def codes(n: int, rng: np.random.Generator) -> RawTable:
    """One to seven of 300 codes in each row. Three codes in ten have a normal effect."""
    names = np.array([f"{'ABCDEF'[k // 50]}{k % 50:02}" for k in range(300)])
    indicators = np.zeros((n, len(names)))
    for row in indicators:
        row[rng.choice(len(names), rng.integers(1, 8), replace=False)] = 1
    effects = rng.normal(size=len(names)) * (rng.random(len(names)) < 0.3)
    joined = [";".join(names[row > 0]) for row in indicators]
    return RawTable(pd.DataFrame({"diagnoses": joined}), indicators, indicators @ effects)


def stores(n: int, rng: np.random.Generator) -> RawTable:
    """One of 200 five-digit numbers, each with a normal effect."""
    numbers = rng.choice(np.arange(10_000, 100_000), 200, replace=False)
    store = rng.integers(len(numbers), size=n)
    raw = pd.DataFrame({"store": numbers[store]})
    return RawTable(raw, raw.astype("category"), rng.normal(size=len(numbers))[store])


@lru_cache(maxsize=1)
def review_texts(folder: Path) -> pd.Series:
    """In the order of the long table `reviews`, whose teachers have seen none of the first 20,000."""
    rows = pd.read_csv(folder / "long" / "combined_movie_reviews.csv", nrows=25_000)
    return rows.sample(frac=1, random_state=0)["text"].reset_index(drop=True)


def reviews(n: int, teacher: str, folder: Path, seed: int) -> RawTable:
    """Film reviews. The confounder is a teacher's guess of their mood, and the twin has 5,000 word counts."""
    table = long_tables.long_table("reviews", folder)
    rows = np.random.default_rng([seed, 3]).choice(table.X.shape[0], n, replace=False)
    confounder = long_tables.taught_confounder(table, teacher, seed)[rows]
    raw = pd.DataFrame({"review": review_texts(folder)[rows].to_numpy()})
    return RawTable(raw, table.X[rows], confounder)


SIMULATED: dict[str, Callable[[int, np.random.Generator], RawTable]] = {
    "timestamps": timestamps,
    "codes": codes,
    "stores": stores,
}


def study_of(X: Any, confounder: Any, seed: int) -> datasets.Study:
    rng = np.random.default_rng([seed, 1])
    c = np.clip((confounder - confounder.mean()) / confounder.std(), -3, 3)
    propensity = 0.1 + 0.8 * expit(1.2 * c)
    T = (rng.random(len(c)) < propensity).astype(int)
    return datasets.Study(c + T + rng.normal(size=len(c)), T, X, propensity, c, c + 1, 1.0)
