"""The average effect on real covariates, short and long, in units of the oracle's standard error."""

from __future__ import annotations

from pathlib import Path

import pandas as pd

from fiddle_econml import datasets
from ray_jobs.benchmarks import cases
from ray_jobs.benchmarks.fits import (
    DEFAULT,
    FOLDS,
    LASSO,
    LIGHTGBM,
    NO_NETWORK,
    beside,
    own_fits,
    peer_fits,
    summary,
)
from ray_jobs.benchmarks.pages import percent
from ray_jobs.studies.cells import MATRICES

_WITHOUT_NETWORKS = 24  # of the varied designs
_WITH_FOLDS = ("speech", "embeddings", "returns", "codes", "survey")  # the tables that fit in seconds


def wide(folder: Path, seed: int) -> pd.DataFrame:
    own = own_fits(cases.short(seed), folder)
    rows = [summary(DEFAULT, own)]
    rows += [summary(f"With `{kind}`", part) for kind, part in own.groupby("variant", sort=False)]
    for peer in (LIGHTGBM, LASSO):
        rows += beside(peer, peer_fits(peer, own), own)
    return pd.DataFrame(rows)


def folds(folder: Path, seed: int) -> pd.DataFrame:
    """Cross-fitting beside the default, on the first draw of each kind of confounding."""
    chosen = cases.short(seed, _WITH_FOLDS, draws=1)
    return pd.DataFrame(summary(method, own_fits(chosen, folder, method)) for method in (DEFAULT, FOLDS))


def wide_more(folder: Path, seed: int) -> pd.DataFrame:
    own = own_fits(cases.short(seed, kinds=datasets.CONFOUNDINGS[4:], draws=1), folder)
    return pd.DataFrame(summary(f"`{kind}`", part) for kind, part in own.groupby("variant", sort=False))


def varied(folder: Path, seed: int) -> pd.DataFrame:
    own = own_fits(cases.varied(seed), folder)
    rows = [summary(DEFAULT, own)]
    for name, part in own.groupby("table", sort=False):
        n_rows, n_columns = MATRICES[name]
        rows.append(summary(f"On {name}, {n_rows:,} by {n_columns:,}", part))
    without = own_fits(cases.varied(seed, _WITHOUT_NETWORKS), folder, NO_NETWORK)
    return pd.DataFrame(rows + beside(NO_NETWORK, without, own))


def _on_long_tables(folder: Path, seed: int) -> dict[str, pd.DataFrame]:
    own = own_fits(cases.long(seed), folder)
    without = own_fits(cases.long(seed, draws=1), folder, NO_NETWORK)
    return {DEFAULT: own, NO_NETWORK: without} | {peer: peer_fits(peer, own) for peer in (LIGHTGBM, LASSO)}


def long(folder: Path, seed: int) -> pd.DataFrame:
    """Each draw's signed distance from the oracle."""
    by_method = _on_long_tables(folder, seed)
    rows = []
    for (name, teacher), own in by_method[DEFAULT].groupby(["table", "variant"], sort=False):
        row = {"Table, teacher": f"{name}, {teacher}"}
        for method, found in by_method.items():
            distances = found["distance"][found["case"].isin(own["case"])]
            row[method] = ", ".join(f"{distance:z.1f}" for distance in distances) or "not run"
            if method == DEFAULT:
                row["Covers"] = f"{own['covers'].sum()} of {len(own)}"
                row["Width"] = f"{own['width'].mean():.1f}"
                row["Seconds"] = f"{own['seconds'].mean():.0f}"
        rows.append(row)
    return pd.DataFrame(rows)


def long_in_all(folder: Path, seed: int) -> pd.DataFrame:
    by_method = _on_long_tables(folder, seed)
    own = by_method.pop(DEFAULT)
    others = [row for method, found in by_method.items() for row in beside(method, found, own)]
    return pd.DataFrame([summary(DEFAULT, own), *others])


def bias(folder: Path, seed: int) -> pd.DataFrame:
    """How well a fit knows its own bias."""
    groups = {
        "Short tables": own_fits(cases.short(seed) + cases.varied(seed), folder),
        "Long tables": own_fits(cases.long(seed), folder),
        "Real outcomes": own_fits(cases.placebos(seed), folder),
    }
    groups["All"] = pd.concat(groups.values(), ignore_index=True)
    return pd.DataFrame(
        {
            "": label,
            "Draws": len(own),
            "Correlation with the distance": f"{own['bias_left'].corr(own['distance'].abs()):.2f}",
            "Far misses that warn": f"{own['warns'][own['far']].sum()} of {own['far'].sum()}",
            "Covering fits that warn of bias": percent(own["warns"][own["covers"]]),
        }
        for label, own in groups.items()
    )
