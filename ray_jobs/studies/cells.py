"""A cell of a sweep, and the data that it sees."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fiddle_econml import datasets

MATRICES = {
    "speech": (1560, 617),
    "words": (1993, 4862),
    "genotypes": (1814, 10346),
    "embeddings": (1410, 1024),
    "cells": (3774, 5000),
    "returns": (1257, 452),
    "codes": (4000, 725),
    "survey": (4000, 135),
}
WIDE = {f"{name}-{kind}": f"wide/{name}.npz" for name in MATRICES for kind in datasets.CONFOUNDINGS}
FILES = {
    "images": "cifar10_5000.npz",
    "ihdp": "ihdp_100.npz",
    "acic": "acic2016/x.csv",
    "acic2019_2": "acic2019.npz",
    "acic2019_4": "acic2019.npz",
    **WIDE,
}


@dataclass(frozen=True, order=True)
class Cell:
    scenario: str
    n: int
    p: int
    replication: int
    method: str

    @property
    def key(self) -> str:
        return f"{self.scenario}-n{self.n}-p{self.p}-r{self.replication}-{self.method}"

    def seed(self, base: int) -> int:
        """The method is left out, so that all methods see the same draw."""
        text = f"{base} {self.scenario} {self.n} {self.p} {self.replication}"
        return int.from_bytes(hashlib.sha256(text.encode()).digest()[:4], "little") >> 1


@dataclass
class Draw:
    Y: Any
    T: Any
    X: Any
    truth: float
    target: str = "ate"
    study: datasets.Study | None = None  # if the true nuisances are known
    discrete_outcome: bool = False

    @classmethod
    def of(cls, study: datasets.Study) -> Draw:
        return cls(study.Y, study.T, study.X, study.ate, study=study)

    @property
    def numeric(self) -> Any:
        """The covariates for methods that need an array."""
        if isinstance(self.X, pd.DataFrame):
            return pd.get_dummies(self.X, drop_first=True).to_numpy(dtype=float)
        return self.X


@lru_cache(maxsize=1)
def draw(scenario: str, n: int, p: int, replication: int, seed: int, folder: Path | None) -> Draw:
    if scenario not in FILES:
        return Draw.of(datasets.make_scenario(scenario, n=n, p=p, random_state=seed))
    assert folder is not None
    path = folder / FILES[scenario]
    if scenario == "images":
        return Draw.of(datasets.make_images(np.load(path)["images"], n=n, random_state=seed))
    if scenario in WIDE:
        name, kind = scenario.split("-")
        return Draw.of(datasets.simulate_on(matrix(name, folder), kind, seed))
    if scenario.startswith("acic2019"):
        file = np.load(path)
        k = scenario[-1]
        chosen, Y, T = (file[f"{part}_{k}"][replication] for part in ("rows", "y", "t"))
        truths = (file[f"{part}_{k}"][chosen] for part in ("e", "mu0", "mu1"))
        study = datasets.Study(Y, T, file["X"][chosen].astype(float), *truths, float(file[f"ate_{k}"]))  # type: ignore[call-arg]
        return replace(Draw.of(study), discrete_outcome=True)
    if scenario == "ihdp":
        file = np.load(path)
        return Draw(
            file["y"][replication], file["t"][replication], file["X"], float(file["ate"][replication])
        )
    rows = pd.read_csv(path.with_name(f"zymu_{replication + 1}.csv"))
    effect = (rows["mu1"] - rows["mu0"])[rows["z"] == 1].mean()
    return Draw(
        np.where(rows["z"], rows["y1"], rows["y0"]), rows["z"].to_numpy(), pd.read_csv(path), effect, "att"
    )


@lru_cache(maxsize=1)
def matrix(name: str, folder: Path) -> Any:
    return np.load(folder / "wide" / f"{name}.npz")["X"].astype(float)


def nhefs() -> Draw:
    """Quitting smoking and weight gain, with the usual nine covariates. The true effect is unknown."""
    import causaldata

    data = causaldata.nhefs_complete.load_pandas().data
    names = ["active", "age", "education", "exercise", "race", "sex", "smokeintensity", "smokeyrs", "wt71"]
    return Draw(data["wt82_71"], data["qsmk"], data[names], np.nan)
