"""Keep per-row values attached to their rows while DoWhy's refuters resample the data."""

from __future__ import annotations

import warnings
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from dowhy.causal_estimator import CausalEstimator
from pandas.util import hash_pandas_object

from fiddle_econml._aipw.comparison import Comparison
from fiddle_econml._data.kinds.labels import hashable
from fiddle_econml._result.result import Result
from fiddle_econml._stored import stored
from fiddle_econml._utils.checks import nearest
from fiddle_econml._utils.shards import Array
from fiddle_econml._utils.warning import FiddleWarning, warn

_KEY_COLUMNS = 40


def by_label(value: Any, data: pd.DataFrame) -> Any:
    """Give an array with one entry for each row the data's index."""
    if isinstance(value, pd.Series | pd.DataFrame) or np.ndim(value) == 0 or len(value) != len(data):
        return value
    return pd.DataFrame(np.asarray(value), index=data.index)


@stored
@dataclass
class Origin:
    """Recognises the first data's rows. Most refuters keep their labels, but one only their contents."""

    columns: list[str]
    labels: pd.Index
    keys: Array

    @classmethod
    def of(cls, data: pd.DataFrame, columns: list[str]) -> Origin:
        return cls(columns[:_KEY_COLUMNS], data.index, _keys(data[columns[:_KEY_COLUMNS]]))

    def labels_of(self, data: pd.DataFrame) -> pd.Index:
        """Return each row's first label: its present one, unless its contents are those of another row."""
        if (
            data.index.equals(self.labels)
            or not self.labels.is_unique
            or not set(self.columns) <= set(data.columns)
        ):
            return data.index
        keys = _keys(data[self.columns])
        by_label = self.labels.get_indexer(data.index)
        distinct, first = np.unique(self.keys, return_index=True)
        found = pd.Index(distinct).get_indexer(keys)
        if (found < 0).any():  # the values were changed, so the labels are all that there is
            return data.index
        return self.labels[np.where((by_label >= 0) & (self.keys[by_label] == keys), by_label, first[found])]


def _keys(frame: pd.DataFrame) -> Array:
    """Hash rows whatever their columns' exact types, which a refuter may have changed."""
    columns = (column.astype(object).infer_objects() for _, column in hashable(frame).items())
    plain = [
        column.astype(float if pd.api.types.is_numeric_dtype(column) else str).to_numpy()
        for column in columns
    ]
    return hash_pandas_object(pd.DataFrame(dict(enumerate(plain))), index=False).to_numpy()


def for_rows(name: str, value: Any, data: pd.DataFrame, labels: pd.Index) -> Any:
    """Look up a column name, or labelled values, for the rows of `data`, which first had `labels`."""
    names = [value] if isinstance(value, str) else value
    if isinstance(names, list) and all(isinstance(item, str) for item in names):
        for column in names:
            if column not in data.columns:
                raise ValueError(
                    f"{name}={column!r} is not a column of the data.{nearest(column, data.columns)}"
                )
        return data[value]
    if not isinstance(value, pd.Series | pd.DataFrame):
        return value
    if value.index.equals(labels):
        return value.set_axis(data.index)
    if not value.index.is_unique or not labels.isin(value.index).all():
        raise ValueError(
            f"{name} cannot be matched to the data by its index. Pass it as the name of a column."
        )
    return value.loc[labels].set_axis(data.index)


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
            wanted, present = (
                hash_pandas_object(hashable(frame[shared]), index=with_index) for frame in (units, data)
            )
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
    result: Result, data: pd.DataFrame, names: list[str], quantiles: int, arms: dict[str, Any], scale: str
) -> pd.Series:
    """Average the AIPW scores within cells; numeric columns with many values are cut at quantiles."""
    if not names:
        raise ValueError("Conditional effects need at least one effect modifier.")
    scores = result.predictions.scores()
    comparison = result.treatment.compare(**arms)
    t0, t1 = comparison.pair
    keys = []
    for name in names:
        column = hashable(data[[name]])[name].reset_index(drop=True)
        if pd.api.types.is_numeric_dtype(column) and column.nunique() > quantiles:
            column = pd.qcut(column, quantiles, duplicates="drop").rename(
                CausalEstimator.TEMP_CAT_COLUMN_PREFIX + str(name)
            )
        keys.append(column)
    if comparison.change is not None or result.diagnosed is not result:  # each cell solves its own system
        return _cell_by_cell(result, keys, comparison, scale)
    rows = scores.rows
    has_event, lacks_event = rows.event_marks
    parts = {"weight": scores.denominator, "control": scores.values[:, t0], "treated": scores.values[:, t1]}
    for arm in (t0, t1):
        parts |= {
            f"events {arm}": has_event & (rows.t == arm),
            f"others {arm}": lacks_event & (rows.t == arm),
        }
    sums = pd.DataFrame({name: rows.weight * values for name, values in parts.items()})
    cells = sums.groupby(keys, observed=True, dropna=False).sum().query("weight > 0")
    means = cells[["control", "treated"]].div(cells["weight"], axis=0)
    if scale == "difference":
        return comparison.step * (means["treated"] - means["control"])
    if scale == "odds_ratio":
        means = means / (1 - means)
    counts = cells.filter(regex="events" if scale == "ratio" else "events|others")
    usable = (means > 0).all(axis=1)
    if result.outcome.is_zero_without_events:
        usable &= (counts > 0).all(axis=1)
    if not usable.all():
        warn(
            f"{(~usable).sum()} of {len(usable)} cells have too few events for a ratio, and are NaN. Use "
            "fewer cells."
        )
    return (means["treated"] / means["control"]).where(usable)


def _cell_by_cell(result: Result, keys: list[pd.Series], comparison: Comparison, scale: str) -> pd.Series:
    """DoWhy asks for these unbidden, so a cell that is too small must not stop the estimate."""
    cells = pd.Series(0, keys[0].index).groupby(keys, observed=True, dropna=False)
    codes = cells.ngroup().to_numpy()
    values = pd.Series(np.nan, cells.size().index)
    for k in range(cells.ngroups):
        with suppress(ValueError), warnings.catch_warnings(action="ignore", category=FiddleWarning):
            values.iloc[k] = result.effect(codes == k, comparison, scale, 0.05).value
    if n_small := values.isna().sum():
        warn(f"{n_small} of {len(values)} cells are too small for an effect, and are NaN. Use fewer cells.")
    return values
