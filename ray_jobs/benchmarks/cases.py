"""The draws on which the default is compared with its peers. A case names one draw, and can make it anew."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fiddle_econml import datasets
from ray_jobs.benchmarks import long_tables, outcome_tables, raw_tables
from ray_jobs.benchmarks.varied import varied_design
from ray_jobs.studies import cells
from ray_jobs.studies.cells import MATRICES, Cell, Draw

SEED = 3
"""Of the manual's figures. Lower seeds were used in development."""

Block = tuple[str, int, int, int]
"""A scenario, its rows and columns, and the number of draws."""

RAW_COLUMNS = (*raw_tables.SIMULATED, *(f"reviews, {teacher}" for teacher in long_tables.TEACHERS))
STRONG_SELECTION = (1, 3, 5, 7)  # of the settings in the file of ACIC 2017
SCENARIOS: dict[str, Block] = {
    "`paper`": ("paper", 5000, 1000, 40),
    "`paper`, p = 10,000": ("paper", 5000, 10000, 8),
    "`paper`, n = 1000": ("paper", 1000, 1000, 30),
    "`curved`": ("curved", 5000, 1000, 20),
    "`no_factor`": ("no_factor", 5000, 1000, 20),
    "`dense`": ("dense", 5000, 1000, 20),
    "`dense`, n = 300, p = 5000": ("dense", 300, 5000, 20),
    "CIFAR-10": ("images", 5000, 3072, 6),
    "IHDP": ("ihdp", 747, 25, 100),
    "ACIC 2016, ATT": ("acic", 4802, 58, 5),
}


@dataclass(frozen=True)
class Case:
    maker: Callable[..., Draw]
    table: str
    variant: Any
    replication: int
    seed: int

    def __repr__(self) -> str:
        return f"{self.maker.__name__.strip('_')}/{self.table}/{self.variant}/{self.replication}/{self.seed}"


@lru_cache(maxsize=1)
def make(case: Case, folder: Path) -> Draw:
    return case.maker(case, folder)


def short(
    seed: int, tables: Iterable[str] = MATRICES, kinds: Any = datasets.CONFOUNDINGS[:4], draws: int = 2
) -> list[Case]:
    """Real covariates of a few thousand rows, with the confounders of `simulate_on`."""
    return [
        Case(_short, name, kind, k, Cell(f"{name}-{kind}", *MATRICES[name], k, "").seed(seed))
        for k in range(draws)
        for name in tables
        for kind in kinds
    ]


def varied(seed: int, draws: int = 96) -> list[Case]:
    """The short tables again, under designs that are drawn at random."""
    names = list(MATRICES)
    return [Case(_varied, names[k % len(names)], "", k, 1000 * seed + k) for k in range(draws)]


def long(seed: int, draws: int = 3) -> list[Case]:
    return [
        Case(_long, name, teacher, k, 10 * seed + k)
        for k in range(draws)
        for name in long_tables.TABLES
        for teacher in long_tables.TEACHERS
    ]


def raw(seed: int, form: str = "raw") -> list[Case]:
    """Tables with a raw column, or with `form="prepared"` the twins that an analyst would make of them."""
    return [Case(_raw, name, form, k, 100 * seed + k) for k in range(6) for name in RAW_COLUMNS]


def wider(seed: int) -> list[Case]:
    """The placebos on `delays`, with each kind of further columns."""
    return [Case(_placebo, name, 6000, k, 100 * seed + k) for k in range(16) for name in outcome_tables.WIDER]


def placebos(seed: int, tables: Iterable[str] = outcome_tables.TABLES) -> list[Case]:
    """Real outcomes with a placebo treatment. A table with too few rows gives all that it has."""
    return [
        Case(_placebo, name, n_rows, k, 100 * seed + k)
        for k in range(16)
        for name in tables
        for n_rows in (1000, 6000)
    ]


def scenario(seed: int, name: str, n: int, p: int, draws: int) -> list[Case]:
    """The same draws that `python -m ray_jobs.study` makes with this seed."""
    return [Case(_scenario, name, (n, p), k, Cell(name, n, p, k, "").seed(seed)) for k in range(draws)]


def poor_overlap() -> list[Case]:
    return [Case(_acic_2017, "acic2017", setting, k, k) for k in range(10) for setting in STRONG_SELECTION]


def _short(case: Case, folder: Path) -> Draw:
    return Draw.of(datasets.simulate_on(cells.matrix(case.table, folder), case.variant, case.seed))


def _varied(case: Case, folder: Path) -> Draw:
    return Draw.of(varied_design(case.table, folder, case.seed))


def _long(case: Case, folder: Path) -> Draw:
    return Draw.of(long_tables.long_study(case.table, case.variant, folder, case.seed))


def _raw(case: Case, folder: Path) -> Draw:
    if case.table in raw_tables.SIMULATED:
        table = raw_tables.SIMULATED[case.table](raw_tables.ROWS, np.random.default_rng(case.seed))
    else:
        table = raw_tables.reviews(raw_tables.ROWS, case.table.removeprefix("reviews, "), folder, case.seed)
    return Draw.of(raw_tables.study_of(getattr(table, case.variant), table.confounder, case.seed))


def _placebo(case: Case, folder: Path) -> Draw:
    """The teacher reads a third of the whole table, and the study is a sample of the rest."""
    X, y = (outcome_tables.TABLES | outcome_tables.WIDER)[case.table](folder)
    study = datasets.simulate_on(X, random_state=case.seed, outcome=y)
    rows = np.random.default_rng([case.seed, 6]).permutation(len(study.Y))[: case.variant]
    by_row = {key: getattr(study, key)[rows] for key in ("Y", "T", "propensity", "mu0", "mu1")}
    return Draw.of(replace(study, X=pd.DataFrame(study.X).iloc[rows].reset_index(drop=True), **by_row))


def _scenario(case: Case, folder: Path) -> Draw:
    return cells.draw(case.table, *case.variant, case.replication, case.seed, folder)


def _acic_2017(case: Case, folder: Path) -> Draw:
    file = np.load(folder / "acic2017.npz")
    Y, T = (file[part][case.variant, case.replication] for part in "yt")
    propensity, mu0, mu1 = (file[part][case.variant] for part in ("e", "mu0", "mu1"))
    return Draw.of(datasets.Study(Y, T, file["X"], propensity, mu0, mu1, float(np.mean(mu1 - mu0))))
