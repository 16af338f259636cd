"""Keep per-row values attached to their rows while DoWhy's refuters resample the data."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from dowhy.causal_estimator import CausalEstimator
from pandas.util import hash_pandas_object

from fiddle_econml._aipw.scores import arm_scores
from fiddle_econml._base.checks import nearest
from fiddle_econml._base.shards import Array
from fiddle_econml._estimator.fiddle import FIDDLE
from fiddle_econml._stored import stored


def by_label(value: Any, data: pd.DataFrame) -> Any:
    """Give an array with one entry for each row the data's index."""
    if isinstance(value, pd.Series | pd.DataFrame) or np.ndim(value) == 0 or len(value) != len(data):
        return value
    return pd.DataFrame(np.asarray(value), index=data.index)


def for_rows(name: str, value: Any, data: pd.DataFrame) -> Any:
    """Look up a column name, or labelled values, for the rows of `data`."""
    names = [value] if isinstance(value, str) else value
    if isinstance(names, list) and all(isinstance(item, str) for item in names):
        for column in names:
            if column not in data.columns:
                raise ValueError(
                    f"{name}={column!r} is not a column of the data.{nearest(column, data.columns)}"
                )
        return data[value]
    if not isinstance(value, pd.Series | pd.DataFrame) or value.index.equals(data.index):
        return value
    if not value.index.is_unique or not data.index.isin(value.index).all():
        raise ValueError(
            f"{name} cannot be matched to the data by its index. Pass it as the name of a column."
        )
    return value.loc[data.index]


@stored
@dataclass
class FittedRows:
    """A `target_units` DataFrame that is part of the data, as a function that finds it again."""

    labels: pd.Index
    mask: Array
    index: pd.Index

    @classmethod
    def find(cls, units: pd.DataFrame, data: pd.DataFrame, outcome: str) -> FittedRows | None:
        """Match rows by label and values; rows that carry the outcome may have been relabelled."""
        shared = [name for name in data.columns if name in units.columns]
        for with_index in [True, False][: bool(shared) + (outcome in shared)]:
            wanted, present = (hash_pandas_object(frame[shared], index=with_index) for frame in (units, data))
            mask = present.isin(wanted).to_numpy()
            if mask.sum() == len(units) and wanted.isin(present).all():
                return cls(data.index[mask], mask, data.index)
        return None

    def __call__(self, data: pd.DataFrame) -> Array:
        if data.index.equals(self.index):
            return self.mask
        if not self.index.is_unique:
            raise ValueError(
                "The data's index repeats labels, so target_units cannot be resampled. Pass a function."
            )
        return data.index.isin(self.labels)


def subgroup_means(
    fiddle: FIDDLE, data: pd.DataFrame, names: list[str], quantiles: int, arms: dict[str, Any]
) -> pd.Series:
    """Average the AIPW scores within cells; numeric columns with many values are cut at quantiles."""
    if not names:
        raise ValueError("Conditional effects need at least one effect modifier.")
    result = fiddle._fitted
    kept, (t0, t1) = result.per_row, result.schema.pair(**arms)
    scores, _ = arm_scores(kept.rows.y, kept.rows.t, kept.outcomes, kept.propensity)
    keys = []
    for name in names:
        column = data[name].reset_index(drop=True)
        if pd.api.types.is_numeric_dtype(column) and column.nunique() > quantiles:
            column = pd.qcut(column, quantiles, duplicates="drop").rename(
                CausalEstimator.TEMP_CAT_COLUMN_PREFIX + str(name)
            )
        keys.append(column)
    parts = pd.DataFrame(
        {"sum": kept.rows.weight * (scores[:, t1] - scores[:, t0]), "weight": kept.rows.weight}
    )
    cells = parts.groupby(keys, observed=True, dropna=False).sum().query("weight > 0")
    return cells["sum"] / cells["weight"]
