"""Estimates as DataFrames."""

from __future__ import annotations

import numpy as np
import pandas as pd

from fiddle_econml._aipw.inference import Effect, interval
from fiddle_econml._aipw.scores import Means
from fiddle_econml._utils.shards import Array


def effect_row(effect: Effect) -> dict[str, float]:
    low, high = effect.conf_int
    return {
        "estimate": effect.value,
        "stderr": effect.stderr,
        "ci_lower": low,
        "ci_upper": high,
        "pvalue": effect.pvalue,
    }


def arm_table(means: Means, index: pd.Index, alpha: float) -> pd.DataFrame:
    return estimates(means.values, np.sqrt(np.diag(means.covariance)), means.dof, alpha, index)


def estimates(
    values: Array, stderr: Array, dof: Array | float, alpha: float, index: pd.Index
) -> pd.DataFrame:
    low, high = interval(values, stderr, dof, alpha)
    return pd.DataFrame(
        {"estimate": values, "stderr": stderr, "ci_lower": low, "ci_upper": high}, index=index
    )
