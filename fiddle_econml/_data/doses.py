"""A treatment that enters as several columns: a few doses side by side, or the basis of one dose's curve."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from fiddle_econml._data.columns import as_column, read_dose
from fiddle_econml._data.table import as_table, column_names
from fiddle_econml._stored import stored
from fiddle_econml._utils.checks import listing
from fiddle_econml._utils.matrix import as_dense, column_range, independent_columns
from fiddle_econml._utils.shards import Array, row_count, total, workers

MAX_COLUMNS = 12  # each needs a model of its own
_KNOTS = (0.05, 0.275, 0.5, 0.725, 0.95)  # quantiles, after Harrell; a small study takes every other one
_ROWS_FOR_ALL_KNOTS = 100
_SAMPLE_ROWS = 20_000
_BINS = 40


@stored
@dataclass
class Curve:
    """The basis b(t) of a response curve b(t)'theta, and what is kept of the fitted doses."""

    knots: Array | None  # of a natural cubic spline
    transformer: Any  # or the caller's own; None if it was left out of a saved file
    used: Array  # the basis's columns that are neither constant nor made of earlier ones
    percentiles: Array  # 0 to 100
    histogram: Array  # in equal bins from the lowest dose to the highest

    @classmethod
    def fit(cls, featurizer: Any, dose: Array, weight: Array) -> Curve:
        seen = dose[weight > 0]
        n = row_count(seen)
        ends = np.concatenate(column_range(seen[:, None]))
        sample = np.concatenate(workers().gather(seen[:: max(n // _SAMPLE_ROWS, 1)]))
        percentiles = np.percentile(np.append(sample, ends), np.arange(101))
        curve = cls(None, None, np.empty(0), percentiles, total(np.histogram(seen, _BINS, tuple(ends))[0]))
        if isinstance(featurizer, str):
            levels = _KNOTS if n >= _ROWS_FOR_ALL_KNOTS else _KNOTS[::2]
            curve.knots = np.unique(np.quantile(sample, levels))
            if len(curve.knots) < len(levels):  # many rows are heaped on one dose
                curve.knots = np.unique(np.quantile(np.unique(sample), levels))
        else:
            curve.transformer = clone(featurizer, safe=False).fit(dose[:, None].copy())
        curve.used = independent_columns(curve._expand(seen))
        if not 0 < len(curve.used) <= MAX_COLUMNS:
            raise ValueError(
                f"treatment_featurizer gives {len(curve.used)} columns that vary on their own. It must give "
                f"1 to {MAX_COLUMNS}; 'spline' gives four."
            )
        return curve

    def basis(self, dose: Array) -> Array:
        return self._expand(dose)[:, self.used]

    def _expand(self, dose: Array) -> Array:
        if self.knots is not None:
            return _natural_spline(dose, self.knots)
        if self.transformer is None:
            raise ValueError("The treatment_featurizer was left out by learners=False, so there is no curve.")
        columns = np.asarray(as_dense(self.transformer.transform(dose[:, None].copy())), dtype=float)
        if len(columns) != len(dose) or not np.isfinite(columns).all():
            raise ValueError(
                "treatment_featurizer must give finite numbers for every dose. Check its domain."
            )
        return columns.reshape(len(dose), -1)


@stored
@dataclass
class Doses:
    names: list[str]  # of the columns
    curve: Curve | None = None

    def columns(self, given: Any, role: str) -> Array:
        """Return the (settings, columns) array for one setting of the doses, or for a setting in each row."""
        if self.curve is not None:
            return self.curve.basis(read_dose(as_column(np.atleast_1d(given), role), role))
        if isinstance(given, dict | pd.Series | pd.DataFrame) and set(self.names) == set(given.keys()):
            given = np.transpose([given[name] for name in self.names])
        elif isinstance(given, dict):
            raise ValueError(f"{role} must name each of the doses {listing(self.names, MAX_COLUMNS)}.")
        try:
            values = np.atleast_2d(np.full(len(self.names), given) if np.ndim(given) == 0 else given).astype(
                float
            )
        except (TypeError, ValueError):
            values = np.empty(0)
        if values.shape[1:] != (len(self.names),) or not np.isfinite(values).all():
            raise ValueError(
                f"{role} must be one number, or one for each of {listing(self.names, MAX_COLUMNS)}; "
                f"got {given!r}."
            )
        return values


def dose_columns(T: Any) -> list[pd.Series]:
    """Split a table of doses into its columns, with their names."""
    if np.ndim(T) != 2 and not isinstance(T, dict):
        return [as_column(T, "T")]
    table = as_table(T, "T")
    if table.shape[1] == 1:
        return [as_column(T, "T")]
    if not 0 < table.shape[1] <= MAX_COLUMNS:
        raise ValueError(f"T has {table.shape[1]} doses. Give 1 to {MAX_COLUMNS}, and pass the others as W.")
    frame = pd.DataFrame(as_dense(table))
    return [frame.iloc[:, j].rename(name) for j, name in enumerate(column_names(table, "T"))]


def expand_doses(
    values: Array, names: list[str], featurizer: Any, weight: Array
) -> tuple[Array, Doses | None]:
    """Return the columns that the outcome is linear in; a single one as a vector."""
    if featurizer is None and len(names) == 1:
        return values[:, 0], None
    if featurizer is None:
        if repeated := sorted(set(range(len(names))) - set(independent_columns(values[weight > 0]))):
            raise ValueError(
                f"The dose {names[repeated[0]]!r} is collinear with {listing(names[: repeated[0]])}, "
                "so their effects cannot be told apart. Leave one out."
            )
        return values, Doses(names)
    if len(names) > 1:
        raise ValueError("treatment_featurizer gives the curve of one dose. Pass the other doses as W.")
    curve = Curve.fit(featurizer, values[:, 0], weight)
    basis = curve.basis(values[:, 0])
    labels = [f"{names[0]} (term {j + 1})" for j in range(basis.shape[1])]
    return basis if len(labels) > 1 else basis[:, 0], Doses(labels, curve)


def _natural_spline(dose: Array, knots: Array) -> Array:
    """Cubic between the knots and straight beyond them (Hastie, Tibshirani and Friedman, section 5.2.1)."""
    cubes = np.maximum(dose[:, None] - knots, 0) ** 3 / np.ptp(knots) ** 2
    divided = (cubes[:, :-1] - cubes[:, -1:]) / (knots[-1] - knots[:-1]) * np.ptp(knots)
    return np.column_stack([dose, divided[:, :-1] - divided[:, -1:]])
