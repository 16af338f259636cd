"""Censored studies with known answers."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
from scipy.special import expit

from fiddle_econml import Survival

HORIZON = 2.0


def censored(n=3000, seed=0, competing=0.0, selective=0.8):
    """The hazards are constant. `risk` confounds, and in the treated arm it also drives the censoring."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(size=(n, 3)), columns=["risk", "age", "noise"])
    frame["t"] = (rng.random(n) < expit(0.8 * frame.risk)).astype(int)
    rates = np.exp(0.8 * frame.risk + 0.3 * frame.age).to_numpy()[:, None] * [0.6, 0.35]
    death = rng.exponential(1 / rates[np.arange(n), frame.t])
    other = rng.exponential(1 / competing, n) if competing else np.full(n, np.inf)
    leaving = rng.exponential(1 / (0.35 * np.exp(selective * frame.t * frame.risk.clip(-2, 1.5))))
    frame["days"] = np.minimum.reduce([death, other, leaving])
    frame["status"] = np.select([frame.days == death, frame.days == other], ["relapse", "death"], "censored")
    frame["died"] = frame.status == "relapse"
    all_rates = rates + competing

    def risks(time):
        return rates / all_rates * -np.expm1(-all_rates * time)

    lost = rates / all_rates * HORIZON - risks(HORIZON) / all_rates
    Y = Survival(frame.days, frame.status, cause="relapse") if competing else Survival(frame.days, frame.died)
    W = frame[["risk", "age", "noise"]]
    return SimpleNamespace(frame=frame, Y=Y, T=frame.t, W=W, risks=risks, lost=lost, gained=lost @ [1, -1])
