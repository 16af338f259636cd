"""A treatment that enters as several columns: a few doses side by side, or the basis of one dose's curve."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from fiddle_econml._data.columns import as_column, named_columns, read_dose
from fiddle_econml._data.rows import Rows
from fiddle_econml._data.splines import DoseTerm, first_terms, natural_spline, term_values
from fiddle_econml._data.table import as_table
from fiddle_econml._stored import stored
from fiddle_econml._utils.checks import listing
from fiddle_econml._utils.matrix import as_dense, column_range, independent_columns
from fiddle_econml._utils.shards import Array, sample_of, total

MAX_COLUMNS = 12  # each needs a model of its own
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
    terms: list[DoseTerm] | None = None  # that follow the spline's columns
    common_range: Array | None = None  # the doses between which rows of every kind are found

    @classmethod
    def fit(cls, featurizer: Any, dose: Array, rows: Rows) -> Curve:
        used = rows.weight > 0
        seen = dose[used]
        ends = np.concatenate(column_range(seen[:, None]))
        sample = sample_of(seen)
        percentiles = np.percentile(np.append(sample, ends), np.arange(101))
        curve = cls(None, None, np.empty(0), percentiles, total(np.histogram(seen, _BINS, tuple(ends))[0]))
        if isinstance(featurizer, str):
            n_units = len(sample)
            if rows.clusters is not None:
                n_units = len(np.unique(sample_of(np.column_stack([seen, rows.clusters[used]])), axis=0))
            curve.knots, curve.terms = first_terms(sample, n_units)
        else:
            curve.transformer = clone(featurizer, safe=False).fit(dose[:, None].copy())
        curve.used = independent_columns(curve._expand(seen))
        if not 0 < len(curve.used) <= MAX_COLUMNS:
            raise ValueError(
                f"treatment_featurizer gives {len(curve.used)} columns that vary on their own. It must give "
                f"1 to {MAX_COLUMNS}, as 'spline' does."
            )
        return curve

    def with_terms(self, terms: list[DoseTerm], doses: Array) -> Curve:
        """Return the spline with further terms, for the fitted `doses`."""
        richer = replace(self, terms=[*(self.terms or ()), *terms])
        return replace(richer, used=independent_columns(richer._expand(doses)))

    @property
    def heaps(self) -> list[float]:
        """The doses that have a level of their own."""
        return [term.at for term in self.terms or () if term.kind == "heap"]

    def basis(self, dose: Array) -> Array:
        return self._expand(dose)[:, self.used]

    def _expand(self, dose: Array) -> Array:
        if self.knots is not None:
            return np.hstack([natural_spline(dose, self.knots), term_values(self.terms or [], dose)])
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
    return named_columns(table, "T")


def independent_doses(values: Array, names: list[str], rows: Rows) -> Doses:
    """Raise an error if any of the (rows, doses) `values` is a linear function of the earlier ones."""
    if repeated := sorted(set(range(len(names))) - set(independent_columns(values[rows.weight > 0]))):
        raise ValueError(
            f"The dose {names[repeated[0]]!r} is collinear with {listing(names[: repeated[0]])}, "
            "so their effects cannot be told apart. Leave one out."
        )
    return Doses(names)


def curve_columns(curve: Curve, dose: Array, name: str) -> tuple[Array, Doses]:
    basis = curve.basis(dose)
    labels = [f"{name} (term {j + 1})" for j in range(basis.shape[1])]
    return basis, Doses(labels, curve)
