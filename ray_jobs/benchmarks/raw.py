"""The average effect from raw tables, in units of the oracle's standard error."""

from __future__ import annotations

import tempfile
import time
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fiddle_econml import FIDDLE, datasets
from ray_jobs.benchmarks import long_tables, raw_tables
from ray_jobs.benchmarks.memory import in_new_process, peak_megabytes
from ray_jobs.benchmarks.on_real import DEFAULT, LIGHTGBM, scored
from ray_jobs.benchmarks.tasks import alone, run

_DRAWS = 6
_PEER_DRAWS = 3
_HARMLESS_DRAWS = 12
_FIRST = 100  # times the run's seed; lower seeds were used in development
_TABLES = {
    **{name: name for name in raw_tables.SIMULATED},
    **{f"reviews, {teacher}": teacher for teacher in long_tables.TEACHERS},
}


def _one_draw(name: str, folder: Path, seed: int, with_peer: bool) -> list[dict[str, Any]]:
    if _TABLES[name] in long_tables.TEACHERS:
        table = raw_tables.reviews(raw_tables.ROWS, _TABLES[name], folder, seed)
    else:
        table = raw_tables.SIMULATED[name](raw_tables.ROWS, np.random.default_rng(seed))
    study = raw_tables.study_of(table.raw, table.confounder, seed)
    fits = {
        "raw": scored(DEFAULT, study, seed),
        "twin": scored(DEFAULT, replace(study, X=table.prepared), seed),
    }
    if with_peer:
        fits["peer"] = scored(LIGHTGBM, replace(study, X=_vectorised(table.raw, seed)), seed)
    return [fit | {"table": name, "form": form} for form, fit in fits.items()]


def _vectorised(table: pd.DataFrame, seed: int) -> Any:
    """skrub's defaults, with the weekday added to its parts of a date."""
    from skrub import DatetimeEncoder, StringEncoder, TableVectorizer

    vectorizer = TableVectorizer(
        datetime=DatetimeEncoder(add_weekday=True), high_cardinality=StringEncoder(random_state=seed)
    )
    return vectorizer.fit_transform(table).to_numpy(dtype=float)


def raw(folder: Path, seed: int) -> pd.DataFrame:
    tasks = [
        (_one_draw, name, folder, _FIRST * seed + k, k < _PEER_DRAWS)
        for name in _TABLES
        for k in range(_DRAWS)
    ]
    draws = pd.DataFrame([fit for fits in run(tasks) for fit in fits])
    rows = []
    for name, cell in draws.groupby("table", sort=False):
        own, twin, peer = (cell[cell["form"] == form] for form in ("raw", "twin", "peer"))
        rows.append(
            {
                "Raw column": name,
                "Distance": _mean_size(own["distance"]),
                "Covers": f"{own['covers'].sum()} of {len(own)}",
                "Width": f"{own['width'].mean():.2f}",
                "Seconds": f"{own['seconds'].mean():.1f}",
                "The twin's distance": _mean_size(twin["distance"]),
                "Its width": f"{twin['width'].mean():.2f}",
                "skrub and DoubleML": _mean_size(peer["distance"]),
            }
        )
    return pd.DataFrame(rows)


def _mean_size(distances: pd.Series) -> str:
    return f"{distances.abs().mean():.2f} ({distances.abs().sem():.2f})"


def _with_harmless_columns(n: int, folder: Path, seed: int) -> dict[str, Any]:
    study = datasets.make_scenario("no_factor", n=n, p=12, random_state=seed)
    rng = np.random.default_rng([seed, 4])
    numbers = pd.DataFrame(study.X).add_prefix("x")
    wider = numbers.assign(
        key=[f"K{k:07}" for k in rng.permutation(n)],
        note=rng.choice(raw_tables.review_texts(folder), n, replace=False),
        time=raw_tables.timestamps(n, rng).raw["created_at"],
        counter=np.arange(n),
    )
    without, beside = (scored(DEFAULT, replace(study, X=table), seed) for table in (numbers, wider))
    return {
        "Rows": n,
        "move": beside["distance"] - without["distance"],
        "width": beside["width"] / without["width"],
    }


def harmless(folder: Path, seed: int) -> pd.DataFrame:
    """What a key, a review, a time and a counter do to a study that none of them confounds."""
    seeds = range(_FIRST * seed, _FIRST * seed + _HARMLESS_DRAWS)
    draws = pd.DataFrame(run([(_with_harmless_columns, n, folder, k) for n in (1000, 6000) for k in seeds]))
    return pd.DataFrame(
        {
            "Rows": f"{n:,}",
            "Draws": len(part),
            "Mean move": _mean_size(part["move"]),
            "Width, over that without them": f"{part['width'].mean():.3f} ({part['width'].sem():.3f})",
        }
        for n, part in draws.groupby("Rows")
    )


def _fit_file(path: Path) -> tuple[float, float]:
    table = pd.read_parquet(path)
    with warnings.catch_warnings(action="ignore"):
        FIDDLE().fit(table["y"][:200], table["t"][:200], W=table[["review"]][:200])  # loads the libraries
        started = time.perf_counter()
        FIDDLE().fit(table["y"], table["t"], W=table[["review"]])
    return time.perf_counter() - started, peak_megabytes()


def _time_reviews(n: int, folder: Path, seed: int) -> tuple[float, float]:
    """There are too few reviews, so each text joins the first half of one to the second half of another."""
    table = raw_tables.reviews(20_000, "network", folder, seed)
    rng = np.random.default_rng([seed, 5])
    texts = table.raw["review"].tolist()
    first, second = rng.integers(len(texts), size=(2, n))
    joined = [
        f"{texts[i][: len(texts[i]) // 2]} {texts[j][len(texts[j]) // 2 :]}"
        for i, j in zip(first, second, strict=True)
    ]
    study = raw_tables.study_of(None, table.confounder[first] + table.confounder[second], seed)
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch) / "reviews.parquet"
        pd.DataFrame({"review": joined, "y": study.Y, "t": study.T}).to_parquet(path)
        return in_new_process(_fit_file, path)


def many_reviews(folder: Path, seed: int) -> pd.DataFrame:
    """The time and the whole process's memory, with threads left alone. Run it on an idle machine."""
    rows = [(f"{n:,}", *alone(_time_reviews, n, folder, _FIRST * seed)) for n in (10_000, 100_000)]
    return pd.DataFrame(rows, columns=["Reviews", "Seconds", "Peak MB"])
