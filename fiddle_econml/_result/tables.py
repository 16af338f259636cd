"""Estimates as DataFrames."""

from __future__ import annotations

from collections.abc import Sequence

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


def index_in_own_order(entries: Sequence[tuple[object, ...]], names: list[str]) -> pd.MultiIndex:
    """Its levels are in the order in which they appear, so that pandas finds the first of them sorted."""
    found = [
        pd.factorize(pd.Series([entry[k] for entry in entries], dtype=object)) for k in range(len(names))
    ]
    return pd.MultiIndex([levels for _, levels in found], [codes for codes, _ in found], names=names)
