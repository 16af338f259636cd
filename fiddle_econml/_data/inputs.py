"""A whole study, validated: its rows, its covariates, and how both were coded."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import issparse

from fiddle_econml._base.checks import listing
from fiddle_econml._base.matrix import Covariates, as_dense, beside, nonzero_counts
from fiddle_econml._base.shards import Array, cluster_sums, code_count, row_count, total, workers
from fiddle_econml._base.warning import warn
from fiddle_econml._data.columns import (
    as_column,
    called,
    check_aligned,
    doubt_control,
    has_own_order,
    read_groups,
    read_outcome,
    read_propensity,
    read_treatment,
    read_weights,
)
from fiddle_econml._data.encoder import Encoder
from fiddle_econml._data.table import Table, as_table
from fiddle_econml._stored import stored

MIN_ARM_ROWS = 5
_HEAD_ROWS = 50  # that rule most columns out before all rows are read


@stored
@dataclass
class Rows:
    """One entry for each unit, ready for the nuisance models and the score."""

    y: Array
    t: Array  # arm codes; zero is the control
    weight: Array  # with mean one
    clusters: Array | None
    spent: float = 0.0  # the share of the clusters' degrees of freedom that the nuisance models used
    inflation: float = 1.0  # of every variance, for what the background's fit hides from the scores

    def take(self, index: Array) -> Rows:
        clusters = None if self.clusters is None else self.clusters[index]
        return Rows(self.y[index], self.t[index], self.weight[index], clusters)


@stored
@dataclass
class Schema:
    """What the columns of a study were called, and how they were coded."""

    outcome: str
    treatment: str
    arms: list[Any]
    event: Any  # the outcome value that counts as one, or None if the outcome is not binary
    modifiers: Encoder | None
    controls: Encoder | None

    @property
    def encoders(self) -> list[Encoder]:
        return [encoder for encoder in (self.modifiers, self.controls) if encoder is not None]

    @property
    def features(self) -> list[str]:
        return [name for encoder in self.encoders for name in encoder.outputs]

    @property
    def large_categories(self) -> list[Array]:
        """The features of each covariate that has many levels."""
        starts = np.cumsum([0, *(len(encoder.sources) for encoder in self.encoders)])
        return [
            start + c for start, e in zip(starts, self.encoders, strict=False) for c in e.large_categories
        ]

    @property
    def feature_sources(self) -> list[str]:
        return [e.inputs[j] for e in self.encoders for j in e.sources]

    def source_names(self, features: list[int] | None) -> list[str]:
        """Name the user's columns behind some encoded features, or behind all of them."""
        names = self.feature_sources
        return list(dict.fromkeys(names if features is None else (names[k] for k in features)))

    def arm(self, label: Any, name: str, default: int) -> int:
        if label is None:
            return default
        for code, arm in enumerate(self.arms):
            if np.ndim(label) == 0 and label == arm:
                return code
        raise ValueError(f"{name}={label!r} is not a treatment arm. The arms are {listing(self.arms, 20)}.")

    def pair(self, T0: Any, T1: Any, default: tuple[int, int] = (0, 1)) -> tuple[int, int]:
        """Code two labels. Of two arms, one that is left out is the other."""
        t0, t1 = self.arm(T0, "T0", default[0]), self.arm(T1, "T1", default[1])
        if t0 == t1 and len(self.arms) == 2:
            return (1 - t1 if T0 is None else t0), (1 - t0 if T1 is None else t1)
        return t0, t1

    def named(self, X: Any, W: Any) -> Named | None:
        """The covariates as they were given, if they have names."""
        given = [(e, data) for e, data in ((self.modifiers, X), (self.controls, W)) if e is not None]
        if not given or not all(encoder.named for encoder, _ in given):
            return None
        return Named([(encoder, as_table(data, encoder.role)) for encoder, data in given])

    def encode(self, X: Any, W: Any) -> Array:
        """Encode the covariates of new rows."""
        check_aligned(X=X, W=W)
        parts = []
        for role, encoder, data in (("X", self.modifiers, X), ("W", self.controls, W)):
            if (encoder is None) != (data is None):
                raise ValueError(
                    f"{role} was {'None' if encoder is None else 'given'} at fit, and must be here too."
                )
            if encoder is not None:
                parts.append(encoder.transform(as_table(data, role)))
        return side_by_side(parts, 1)


@dataclass
class Named:
    """The caller's own columns, for learners that pick them by name. Nothing is copied until one does."""

    tables: list[tuple[Encoder, Table]]
    rows: Array | None = None

    def take(self, index: Array) -> Named:
        return Named(self.tables, index if self.rows is None else self.rows[index])

    def frame(self) -> pd.DataFrame:
        parts = [pd.DataFrame(e.in_order(table)).set_axis(e.inputs, axis=1) for e, table in self.tables]
        frame = pd.concat([part.reset_index(drop=True) for part in parts], axis=1)
        return frame if self.rows is None else frame.iloc[self.rows].reset_index(drop=True)


@dataclass
class Inputs:
    schema: Schema
    rows: Rows
    covariates: Covariates  # X, then W
    propensity: Array | None
    weighted: bool
    index: pd.Index | None
    notes: list[str]
    named: Named | None = None

    @property
    def modifiers(self) -> Array | None:
        encoder = self.schema.modifiers
        return None if encoder is None else as_dense(self.covariates[:, : len(encoder.sources)])

    def take(self, index: Array) -> Inputs:
        known = None if self.propensity is None else self.propensity[index]
        return replace(
            self,
            rows=self.rows.take(index),
            covariates=self.covariates[index],
            propensity=known,
            named=self.named and self.named.take(index),
        )


def read_inputs(
    Y: Any,
    T: Any,
    X: Any,
    W: Any,
    sample_weight: Any,
    groups: Any,
    propensity: Any,
    *,
    categories: Any,
    discrete_outcome: bool,
    every_level: bool = False,
) -> Inputs:
    if issparse(X):
        raise TypeError(
            "X is a sparse matrix. Pass it as W, and only a few dense effect modifiers, if any, as X."
        )
    outcome, treatment = as_column(Y, "Y"), as_column(T, "T")
    tables = {role: as_table(data, role) for role, data in (("X", X), ("W", W)) if data is not None}
    by_row = propensity if np.ndim(propensity) == 2 or isinstance(propensity, pd.Series) else None
    index = check_aligned(Y=Y, T=T, X=X, W=W, sample_weight=sample_weight, groups=groups, propensity=by_row)
    if not len(outcome):
        raise ValueError("Y and T have no rows.")
    if np.ndim(Y) == 2:
        warn("Y has shape (n, 1), but results have no axis for the outcome, as EconML's would. Pass a 1-D Y.")
    y, event = read_outcome(outcome, discrete_outcome)
    t, arms = read_treatment(treatment, categories)
    rows = Rows(y, t, read_weights(sample_weight, len(y)), read_groups(groups))
    check_arm_sizes(rows, arms, called(treatment, "T"))
    known = read_propensity(propensity, len(y), len(arms))
    fitted = {
        role: Encoder.fit(table, role, every_level and role == "W")
        for role, table in tables.items()
        if table.shape[1]
    }
    modifiers, controls = (fitted[role][0] if role in fitted else None for role in "XW")
    names = [
        str(c.name) if isinstance(c.name, str) else role for c, role in ((outcome, "Y"), (treatment, "T"))
    ]
    for role, table in tables.items():
        for column in (outcome, treatment):
            _refuse_as_covariate(column, table, role)
    schema = Schema(names[0], names[1], arms, event, modifiers, controls)
    covariates = side_by_side([values for _, values in fitted.values()], len(y))
    notes = [note for encoder in schema.encoders for note in encoder.notes]
    if isinstance(categories, str) and not has_own_order(treatment):
        notes += doubt_control(arms)
    if rows.clusters is not None:
        notes += _groups_as_quantities(covariates, rows.clusters, schema)
    return Inputs(
        schema,
        rows,
        covariates,
        known,
        sample_weight is not None,
        index,
        notes,
        schema.named(tables.get("X"), tables.get("W")),
    )


def side_by_side(parts: list[Covariates], n_rows: int) -> Covariates:
    """Join encoded tables. With none, a constant column lets every model fit its intercept."""
    if len(parts) == 1:
        return parts[0]
    return beside(parts) if parts else np.zeros((n_rows, 1))


def check_arm_sizes(
    rows: Rows, arms: list[Any], subject: str, remedy: str = "Drop or merge that arm."
) -> None:
    member = (rows.t[:, None] == np.arange(len(arms))) & (rows.weight > 0)[:, None]
    sizes = [("rows with positive weight", total(member.sum(axis=0)), MIN_ARM_ROWS)]
    if rows.clusters is not None:
        sizes.append(("groups", (cluster_sums(member.astype(float), rows.clusters) > 0).sum(axis=0), 2))
    for unit, counts, least in sizes:
        if counts.min() < least:
            raise ValueError(
                f"Arm {arms[counts.argmin()]!r} of {subject} is too small to fit: it has "
                f"{int(counts.min())} {unit}, and needs at least {least}. {remedy}"
            )


def _refuse_as_covariate(column: pd.Series, table: Table, role: str) -> None:
    """The name alone proves nothing: `dose > 0` is called "dose" too."""
    named = isinstance(table, pd.DataFrame) and isinstance(column.name, str) and column.name in table
    if named and not total((table[column.name].astype(object) != column.astype(object)).sum()):
        raise ValueError(
            f"{role} contains {column.name!r}, the outcome or treatment itself. Drop that column."
        )


def _groups_as_quantities(covariates: Covariates, clusters: Array, schema: Schema) -> list[str]:
    """Find columns of whole numbers that have one value in each group, and another in every other."""
    _, first, position = np.unique(clusters, return_index=True, return_inverse=True)
    head = slice(_HEAD_ROWS)
    values, leaders = as_dense(covariates[head]), as_dense(covariates[first[position[head]]])
    differing = total(((values != leaders) | (values != np.round(values))).sum(axis=0))
    names = []
    for j in np.flatnonzero((differing == 0) & (nonzero_counts(covariates) > row_count(clusters) / 2)):
        column = as_dense(covariates[:, [j]])[:, 0]
        distinct = {value for part in workers().gather(set(column[first])) for value in part}
        constant = not total(np.count_nonzero(column != column[first][position]))
        if constant and len(distinct) == code_count(clusters) > 2:
            names += schema.source_names([int(j)])
    if not names:
        return []
    return [
        f"{listing(names)} has one number for each of the groups, and was read as a quantity. To adjust "
        "for each group's own level, make it a category; otherwise leave it out."
    ]
