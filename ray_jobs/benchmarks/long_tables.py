"""Long real tables, and confounders that a teacher has learnt from their real labels.

The teacher is trained on rows that the study leaves out. The confounder c is its class probabilities times
evenly spaced effects in a random order, standardised and clamped to +-3. So c is a function of the
covariates, and the effect is identified.
"""

from __future__ import annotations

import gzip
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.exceptions import ConvergenceWarning

from fiddle_econml import datasets

TEACHERS = ("network", "trees")
_WEATHER = ["temp", "dewp", "humid", "wind_dir", "wind_speed", "precip", "pressure", "visib"]
_SCHEDULE = ["month", "day", "sched_dep_time", "sched_arr_time", "distance"]


@dataclass
class LongTable:
    X: Any  # as a user has it
    labels: Any
    view: Any  # the same rows, as the teacher reads them
    teacher_view: Any  # other rows
    teacher_labels: Any


def _idx(path: Path, header: int) -> Any:
    return np.frombuffer(gzip.decompress(path.read_bytes()), np.uint8, offset=header)


def _clothes(folder: Path) -> LongTable:
    X, other = (_idx(folder / f"{p}-images-idx3-ubyte.gz", 16).reshape(-1, 784) for p in ("train", "t10k"))
    y, taught = (_idx(folder / f"{p}-labels-idx1-ubyte.gz", 8) for p in ("train", "t10k"))
    return LongTable(X.astype(np.float32), y, X / np.float32(255), other / np.float32(255), taught)


def commonest_words(texts: Iterable[str], n_words: int) -> Any:
    """Count the commonest words in each text. The columns are in alphabetical order, which also breaks ties.

    CountVectorizer's own `max_features` breaks ties in an order that depends on the processor.
    """
    from sklearn.feature_extraction.text import CountVectorizer

    counts = CountVectorizer().fit_transform(texts)
    uses = np.asarray(counts.sum(axis=0)).ravel()
    commonest = np.argsort(-uses, kind="stable")[:n_words]
    return counts[:, np.sort(commonest)].astype(float)


def _reviews(folder: Path) -> LongTable:
    from sklearn.feature_extraction.text import TfidfTransformer

    rows = pd.read_csv(folder / "combined_movie_reviews.csv", nrows=25_000).sample(frac=1, random_state=0)
    counts = commonest_words(rows["text"], 5000)
    view = TfidfTransformer().fit_transform(counts)
    y = rows["label"].to_numpy()
    return LongTable(counts[:20_000], y[:20_000], view[:20_000], view[20_000:], y[20_000:])


def _from_frame(frame: pd.DataFrame, y: Any, n: int, n_taught: int) -> LongTable:
    numbers = frame.select_dtypes("number")
    standardised = ((numbers - numbers.mean()) / numbers.std()).clip(-5, 5)
    view = pd.get_dummies(frame.assign(**standardised)).to_numpy(dtype=np.float32)
    own, other = np.split(np.random.default_rng(0).permutation(len(frame))[: n + n_taught], [n])
    return LongTable(frame.iloc[own].reset_index(drop=True), y[own], view[own], view[other], y[other])


def _flights(folder: Path) -> LongTable:
    weather = pd.read_csv(folder / "weather.csv").drop_duplicates(["origin", "time_hour"])
    rows = pd.read_csv(folder / "flights.csv.zip").dropna(subset="arr_delay")
    rows = rows.merge(weather[["origin", "time_hour", *_WEATHER]], on=["origin", "time_hour"])
    frame = rows[[*_SCHEDULE, *_WEATHER, "carrier", "origin", "dest"]].fillna(rows[_WEATHER].median())
    return _from_frame(frame, (rows["arr_delay"] > 15).to_numpy(), 100_000, 100_000)


def _diamonds(folder: Path) -> LongTable:
    frame = pd.read_csv(folder / "diamonds.csv")
    return _from_frame(frame.drop(columns="clarity"), frame["clarity"].to_numpy(dtype=str), 40_000, 13_940)


TABLES: dict[str, Callable[[Path], LongTable]] = {
    "clothes": _clothes,
    "reviews": _reviews,
    "flights": _flights,
    "diamonds": _diamonds,
}


@lru_cache(maxsize=1)
def long_table(name: str, folder: Path) -> LongTable:
    return TABLES[name](folder / "long")


def _teacher(kind: str, seed: int) -> Any:
    from lightgbm import LGBMClassifier
    from sklearn.neural_network import MLPClassifier

    if kind == "network":
        return MLPClassifier((64,), max_iter=15, random_state=seed)
    settings: dict[str, Any] = {"subsample": 0.8, "subsample_freq": 1, "max_bin": 63, "verbose": -1}
    return LGBMClassifier(n_estimators=60, num_leaves=15, n_jobs=1, random_state=seed, **settings)


def taught_confounder(table: LongTable, teacher: str, seed: int) -> Any:
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        probabilities = (
            _teacher(teacher, seed).fit(table.teacher_view, table.teacher_labels).predict_proba(table.view)
        )
    c = probabilities @ np.random.default_rng(seed).permutation(np.linspace(-1, 1, probabilities.shape[1]))
    return np.clip((c - c.mean()) / c.std(), -3, 3)


def confounded_by(X: Any, c: Any, seed: int) -> datasets.Study:
    """The propensity is 0.1 + 0.8 logistic(1.2 c), and y = c + T (1 + 0.3 c) + N(0, 1)."""
    rng = np.random.default_rng([seed, 1])
    propensity = 0.1 + 0.8 * expit(1.2 * c)
    effect = 1 + 0.3 * c
    T = (rng.random(len(c)) < propensity).astype(int)
    Y = c + T * effect + rng.normal(size=len(c))
    return datasets.Study(Y, T, X, propensity, c, c + effect, float(effect.mean()))


def long_study(name: str, teacher: str, folder: Path, seed: int) -> datasets.Study:
    table = long_table(name, folder)
    return confounded_by(table.X, taught_confounder(table, teacher, seed), seed)
