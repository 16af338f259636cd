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
from ray_jobs.benchmarks import cases, raw_tables
from ray_jobs.benchmarks.fits import DEFAULT, LASSO, LIGHTGBM, fit_draw, own_fits, peer_fits
from ray_jobs.benchmarks.memory import in_new_process, peak_megabytes
from ray_jobs.benchmarks.pages import with_error
from ray_jobs.benchmarks.tasks import alone, run
from ray_jobs.studies.cells import Draw

_HARMLESS_DRAWS = 12
_FIRST = 100  # times the run's seed


def raw(folder: Path, seed: int) -> pd.DataFrame:
    twins = own_fits(cases.raw(seed, "prepared"), folder)
    rows = []
    for name, own in own_fits(cases.raw(seed), folder).groupby("table", sort=False):
        twin = twins[twins["table"] == name]
        row = {
            "Raw column": name,
            "Distance": with_error(own["distance"].abs()),
            "Covers": f"{own['covers'].sum()} of {len(own)}",
            "Width": f"{own['width'].mean():.2f}",
            "Seconds": f"{own['seconds'].mean():.1f}",
            "The twin's distance": with_error(twin["distance"].abs()),
            "Its width": f"{twin['width'].mean():.2f}",
        }
        for peer in (LIGHTGBM, LASSO):
            found = peer_fits(peer, own)
            row[peer] = with_error(found["distance"].abs()) if len(found) == len(own) else "not run"
        rows.append(row)
    return pd.DataFrame(rows)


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
    without, beside = (fit_draw(DEFAULT, Draw.of(replace(study, X=table))) for table in (numbers, wider))
    return {
        "Rows": n,
        "move": (beside["estimate"] - without["estimate"]) / without["oracle_stderr"],
        "width": beside["half_width"] / without["half_width"],
    }


def harmless(folder: Path, seed: int) -> pd.DataFrame:
    """What a key, a review, a time and a counter do to a study that none of them confounds."""
    seeds = range(_FIRST * seed, _FIRST * seed + _HARMLESS_DRAWS)
    draws = pd.DataFrame(run([(_with_harmless_columns, n, folder, k) for n in (1000, 6000) for k in seeds]))
    return pd.DataFrame(
        {
            "Rows": f"{n:,}",
            "Draws": len(part),
            "Mean move": with_error(part["move"].abs()),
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
