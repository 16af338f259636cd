"""Default fits on public data sets whose true effects are unknown."""

from __future__ import annotations

from pathlib import Path

import causaldata
import numpy as np
import pandas as pd

from fiddle_econml import FIDDLE
from ray_jobs.studies.cells import nhefs

_SIPP = ["age", "inc", "educ", "fsize", "marr", "twoearn", "db", "pira", "hown"]
_NOT_BASELINE = ["patient", "ptid", "sadmdte", "dschdte", "dthdte", "lstctdte", "death", "survial_d30"]


def estimates(folder: Path) -> pd.DataFrame:
    sipp, penn, rhc = (pd.read_csv(folder / f"{name}.csv") for name in ("sipp1991", "penn_jae", "rhc"))
    smokers = nhefs()
    effects = {
        "NHEFS": FIDDLE().fit(smokers.Y, smokers.T, W=smokers.X).average_effect(),
        "SIPP": FIDDLE().fit(sipp["net_tfa"], sipp["e401"], W=sipp[_SIPP]).average_effect(),
    }
    everyone = causaldata.nhefs.load_pandas().data
    weighted = FIDDLE(missing_outcome="weight").fit(
        everyone["wt82_71"], everyone["qsmk"], W=everyone[list(smokers.X)]
    )
    effects["NHEFS, with the 63 who lack an outcome"] = weighted.average_effect()
    W = penn.drop(columns=["abdt", "tg", "inuidur1", "inuidur2"])
    bonus = FIDDLE().fit(np.log(penn["inuidur1"]), penn["tg"], W=W)
    effects |= {f"Pennsylvania, arm {arm}": bonus.average_effect(T1=arm) for arm in bonus.categories_[1:]}
    W = rhc.drop(columns=["rhc", "death_d30", *_NOT_BASELINE])
    catheter = FIDDLE(discrete_outcome=True).fit(rhc["death_d30"], rhc["rhc"], W=W)
    effects |= {f"RHC, {s}": catheter.average_effect(scale=s) for s in ("difference", "ratio", "odds_ratio")}
    rows = [(name, effect.value, effect.stderr, *effect.conf_int) for name, effect in effects.items()]
    return pd.DataFrame(rows, columns=["data", "estimate", "standard error", "lower", "upper"])
