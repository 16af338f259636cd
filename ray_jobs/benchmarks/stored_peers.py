"""The peers' results, one line for each draw, which `python -m ray_jobs.peers` writes.

The peers are slow, and no change to this package moves their results, so they are kept in the repository.
Each line has the draw's unadjusted difference in means, which shows whether a later run made the same draw.
"""

from __future__ import annotations

from pathlib import Path
from typing import Any

import pandas as pd

FOLDER = Path(__file__).with_name("peer_fits")
_COLUMNS = ["case", "estimate", "stderr", "seconds", "unadjusted"]
_SAME_DRAW = 0.1  # of a standard error; a teacher's rounding can move a few rows between the arms


def read(method: str, folder: Path = FOLDER) -> pd.DataFrame:
    path = folder / f"{method}.csv"
    return pd.read_csv(path) if path.exists() else pd.DataFrame(columns=_COLUMNS)


def add(method: str, fit: dict[str, Any], folder: Path = FOLDER) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / f"{method}.csv"
    line = pd.DataFrame([fit], columns=_COLUMNS).round({"seconds": 1})
    line.to_csv(path, mode="a", header=not path.exists(), index=False, float_format="%.7g")


def on_draws(method: str, draws: pd.DataFrame, folder: Path = FOLDER) -> pd.DataFrame:
    """Return the rows of `draws` that the peer has seen, each with its estimate, stderr and seconds."""
    joined = draws.merge(read(method, folder), on="case", suffixes=("", "_stored"))
    gap = (joined["unadjusted"] - joined["unadjusted_stored"]).abs()
    is_same = gap <= _SAME_DRAW * joined["oracle_stderr"].fillna(joined["stderr"])
    if not is_same.all():
        print(f"{method} saw other data in {(~is_same).sum()} draws, so they count as not run.", flush=True)
    return joined[is_same].drop(columns="unadjusted_stored")
