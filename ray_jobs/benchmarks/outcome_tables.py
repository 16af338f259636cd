"""Public tables with real outcomes. Each function returns the covariates and the outcome."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

Table = tuple[pd.DataFrame, pd.Series]


def wealth(folder: Path) -> Table:
    """Net financial assets in the 1991 Survey of Income and Program Participation."""
    frame = pd.read_csv(folder / "sipp1991.csv")
    return frame[["age", "inc", "educ", "fsize", "marr", "twoearn", "db", "pira", "hown"]], frame["net_tfa"]


def visits(folder: Path) -> Table:
    """A count: visits to a doctor in the RAND Health Insurance Experiment, from statsmodels."""
    from statsmodels.datasets import randhie

    frame = randhie.load_pandas().data
    return frame.drop(columns="mdvis"), frame["mdvis"]


def delays(folder: Path, further: Sequence[str] = ()) -> Table:
    """Minutes by which New York's flights of 2013 arrived late, from nycflights13."""
    frame = pd.read_csv(folder / "long" / "flights.csv.zip").dropna(subset="arr_delay")
    frame = frame.sample(30_000, random_state=0).reset_index(drop=True)
    columns = ["month", "day", "sched_dep_time", "distance", "carrier", "origin", *further]
    return frame[columns], frame["arr_delay"]


def delays_with_destination(folder: Path) -> Table:
    """The same, with a category of a hundred levels."""
    return delays(folder, ["dest"])


def delays_with_noise(folder: Path) -> Table:
    """The same, with a hundred columns of noise."""
    X, y = delays(folder)
    noise = np.random.default_rng(0).normal(size=(len(X), 100))
    return X.join(pd.DataFrame(noise).add_prefix("noise")), y


def earnings(folder: Path) -> Table:
    """An amount with many zeros: earnings of 1978 in the Current Population Survey, from causaldata."""
    from causaldata import cps_mixtape

    frame = cps_mixtape.load_pandas().data
    return frame[["age", "educ", "black", "hisp", "marr", "nodegree", "re74", "re75"]], frame["re78"]


def affairs(folder: Path) -> Table:
    """A yes or no: whether a respondent to Fair's (1978) survey has had an affair, from statsmodels."""
    from statsmodels.datasets import fair

    frame = fair.load_pandas().data
    return frame.drop(columns="affairs"), (frame["affairs"] > 0).astype(int)


def replies(folder: Path) -> Table:
    """A yes or no: whether a legislator answered an e-mail in Broockman's (2013) study, from causaldata."""
    from causaldata import black_politicians

    frame = black_politicians.load_pandas().data
    return frame.drop(columns="responded"), frame["responded"]


DEVELOPED_ON: dict[str, Callable[[Path], Table]] = {"wealth": wealth, "visits": visits, "delays": delays}
HELD_BACK: dict[str, Callable[[Path], Table]] = {"earnings": earnings, "affairs": affairs, "replies": replies}
TABLES = DEVELOPED_ON | HELD_BACK
WIDER = {"delays and the destination": delays_with_destination, "delays and noise": delays_with_noise}
