"""Default fits on public data sets whose true effects are unknown."""

from __future__ import annotations

from pathlib import Path

import causaldata
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from fiddle_econml import FIDDLE
from ray_jobs.studies.cells import nhefs

_SIPP = ["age", "inc", "educ", "fsize", "marr", "twoearn", "db", "pira", "hown"]
_NOT_BASELINE = ["patient", "ptid", "sadmdte", "dschdte", "dthdte", "lstctdte", "death", "survial_d30"]


def estimates(folder: Path) -> pd.DataFrame:
    sipp, penn, rhc = (pd.read_csv(folder / f"{name}.csv") for name in ("sipp1991", "penn_jae", "rhc"))
    smokers = nhefs()
    effects = {
        "NHEFS: quitting smoking, on weight in kg": FIDDLE()
        .fit(smokers.Y, smokers.T, W=smokers.X)
        .average_effect(),
        "SIPP 1991: 401(k) eligibility, on net financial assets": FIDDLE()
        .fit(sipp["net_tfa"], sipp["e401"], W=sipp[_SIPP])
        .average_effect(),
    }
    everyone = causaldata.nhefs.load_pandas().data
    weighted = FIDDLE(missing_outcome="weight").fit(
        everyone["wt82_71"], everyone["qsmk"], W=everyone[list(smokers.X)]
    )
    effects["NHEFS, weighted for the 63 who lack an outcome"] = weighted.average_effect()
    W = penn.drop(columns=["abdt", "tg", "inuidur1", "inuidur2"])
    bonus = FIDDLE().fit(np.log(penn["inuidur1"]), penn["tg"], W=W)
    effects["Pennsylvania bonus: arm 4 of seven, on log weeks unemployed"] = bonus.average_effect(T1=4)
    W = rhc.drop(columns=["rhc", "death_d30", *_NOT_BASELINE])
    catheter = FIDDLE(discrete_outcome=True).fit(rhc["death_d30"], rhc["rhc"], W=W)
    effects["Right heart catheterisation, on death in 30 days: risk difference"] = catheter.average_effect()
    compliers = FIDDLE().fit(sipp["net_tfa"], sipp["p401"], W=sipp[_SIPP], Z=sipp["e401"])
    effects["SIPP: 401(k) participation, with eligibility as its instrument"] = compliers.average_effect()
    rows = [(name, effect.value, effect.stderr) for name, effect in effects.items()]
    rows.append(("The same, by DoubleML's IIVM with random forests", *_iivm(sipp)))
    return pd.DataFrame(rows, columns=["Study", "Estimate", "Standard error"])


def _iivm(sipp: pd.DataFrame) -> tuple[float, float]:
    from doubleml import DoubleMLData, DoubleMLIIVM
    from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
    from sklearn.model_selection import KFold

    forest = {"max_depth": 7, "max_features": 3, "min_samples_leaf": 5, "random_state": 0}
    model = DoubleMLIIVM(
        DoubleMLData(sipp.astype(float), "net_tfa", "p401", _SIPP, "e401"),
        RandomForestRegressor(**forest),
        RandomForestClassifier(**forest),
        RandomForestClassifier(**forest),
        subgroups={"always_takers": False, "never_takers": True},
        draw_sample_splitting=False,
    )
    model.set_sample_splitting(list(KFold(5, shuffle=True, random_state=0).split(sipp)))
    model.fit()
    return float(model.coef[0]), float(model.se[0])


def cigarettes() -> Figure:
    """NHEFS: the change in weight against the change in a day's cigarettes."""
    smokers = nhefs()
    dose = causaldata.nhefs_complete.load_pandas().data["smkintensity82_71"]
    curve = FIDDLE(discrete_treatment=False, treatment_featurizer="spline")
    return curve.fit(smokers.Y, dose, W=smokers.X).plot()
