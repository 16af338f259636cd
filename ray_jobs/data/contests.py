"""Recipes for the ACIC contests, whose data sets are drawn by their organisers' R packages."""

from __future__ import annotations

import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, ndtri

from ray_jobs.data.recipes import Files

_SETTINGS_2016 = range(1, 78)
_UNLIKE_THE_CONTEST = (16, 26)  # settings whose regenerated draw is not the one that the entrants saw
_SETTINGS_2017 = range(17, 25)
_REPLICATIONS_2017 = range(1, 11)


def acic_2016(repository: Path) -> Files:
    """Replication 11 of every setting, with the entrants' estimates of its sample ATT."""
    tables = _drawn_in_r(repository, "2016")
    studies = [tables[str(setting)] for setting in _SETTINGS_2016]
    entrants = sorted(name for name in tables if name.startswith("entrant-"))
    arrays: dict[str, Any] = {
        "X": _as_records(tables["x"]),
        "z": np.array([study["z"] for study in studies], dtype=np.int8),
        "y": np.array([study["y"] for study in studies], dtype=np.float32),
        "satt": np.array([study["effect"][study["z"] == 1].mean() for study in studies], dtype=np.float32),
        "sd_y": np.array([study["y"].std() for study in studies], dtype=np.float32),
        "verified": ~np.isin(_SETTINGS_2016, _UNLIKE_THE_CONTEST),
        "entrants": np.array([name.removeprefix("entrant-") for name in entrants]),
    }
    for part, column in (("estimate", "sate"), ("lower", "sate.lower"), ("upper", "sate.upper")):
        arrays[part] = np.column_stack([tables[name][column] for name in entrants]).astype(np.float32)
    return {"acic2016_contest.npz": arrays}


def acic_2017(repository: Path) -> Files:
    """The package does not return its true models, so they are worked out from the contest's equations:

    e = logistic(1 - 3 s) under strong selection, or else logistic(-s / 2),
    s = x1 + x43 + 0.3 (2 - x10),    mu0 = x43 - sin(the normal quantile of e).
    """
    tables = _drawn_in_r(repository, "2017")
    confounders = tables["confounders"]
    index = confounders["x_1"] + confounders["x_43"] + 0.3 * (2 - confounders["x_10"])
    is_strong = tables["settings"]["confounding"] > 0
    propensity = np.array([expit(1 - 3 * index if strong else -index / 2) for strong in is_strong])
    mu0 = confounders["x_43"].to_numpy() - np.sin(ndtri(propensity))
    studies = [[tables[f"{setting}-{k}"] for k in _REPLICATIONS_2017] for setting in _SETTINGS_2017]
    effects = np.array([replications[0]["alpha"] for replications in studies])
    arrays = {
        "X": pd.get_dummies(tables["x"], drop_first=True).to_numpy(dtype=np.float32),
        "t": np.array([[study["z"] for study in replications] for replications in studies], dtype=np.uint8),
        "y": np.array([[study["y"] for study in replications] for replications in studies], dtype=np.float32),
        "mu0": mu0.astype(np.float32),
        "mu1": (mu0 + effects).astype(np.float32),
        "e": propensity.astype(np.float32),
        "params": tables["settings"].to_numpy(dtype=np.uint8),
    }
    return {"acic2017.npz": arrays}


def _drawn_in_r(repository: Path, year: str) -> dict[str, pd.DataFrame]:
    rscript = shutil.which("Rscript")
    if rscript is None:
        raise ValueError("These data sets are drawn in R. Install it, so that Rscript is on the PATH.")
    with tempfile.TemporaryDirectory() as scratch:
        shutil.unpack_archive(repository, Path(scratch) / "source")
        [source] = (Path(scratch) / "source").iterdir()
        script = Path(__file__).with_suffix(".R")
        finished = subprocess.run([rscript, script, source, year, scratch], capture_output=True, text=True)
        if finished.returncode:
            raise ValueError(f"R failed: {finished.stderr[-500:]}")
        return {path.stem: pd.read_csv(path) for path in Path(scratch).glob("*.csv")}


def _as_records(table: pd.DataFrame) -> Any:
    """Text gets a fixed width, so that the file loads without pickle."""
    text = table.columns.difference(table.select_dtypes("number").columns)
    return np.asarray(table.to_records(index=False, column_dtypes=dict.fromkeys(text, "U1")))
