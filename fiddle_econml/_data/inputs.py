"""Validate a study's outcome, treatment, weights, clusters and known propensity."""

from __future__ import annotations

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import issparse

from fiddle_econml._base.checks import listing
from fiddle_econml._base.matrix import Covariates, as_dense, beside, nonzero_counts
from fiddle_econml._base.shards import Array, cluster_sums, code_count, row_count, total, workers
from fiddle_econml._base.warning import warn
from fiddle_econml._data.table import Encoder, Table, as_numbers, as_table, without_arrow
from fiddle_econml._stored import stored

MIN_ARM_ROWS = 5
_MAX_ARMS = 20  # more values than this are a quantity, unless they are listed
_HEAD_ROWS = 50  # that rule most columns out before all rows are read
CONTROL_WORDS = frozenset(
    ("no", "n", "false", "none", "control", "ctrl", "placebo", "untreated", "unexposed", "nein", "non")
)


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
    y, event = _read_outcome(outcome, discrete_outcome)
    t, arms = _read_treatment(treatment, categories)
    rows = Rows(y, t, read_weights(sample_weight, len(y)), _read_groups(groups))
    check_arm_sizes(rows, arms, _subject(treatment, "T"))
    known = _read_propensity(propensity, len(y), len(arms))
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
    if isinstance(categories, str) and not _has_own_order(treatment):
        notes += _doubt_control(arms)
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


def as_column(data: Any, role: str) -> pd.Series:
    if isinstance(data, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        return without_arrow(pd.Series(data))
    if data is None or np.isscalar(data):
        raise ValueError(f"{role} must hold one value for each row; got {data!r}.")
    table = pd.DataFrame(as_dense(as_table(data, role)))
    if table.shape[1] != 1:
        remedy = " Give each row its arm's label: for indicators of every arm, argmax(axis=1)." * (
            role[0] == "T"
        )
        raise ValueError(f"{role} must be a single column; got {table.shape[1]} columns.{remedy}")
    return table.iloc[:, 0]


def check_aligned(**arguments: Any) -> pd.Index | None:
    """Rows are matched by position, so lengths and any pandas indexes must agree."""
    given = {name: value for name, value in arguments.items() if value is not None}
    lengths = {
        name: value.shape[0]
        if issparse(value)
        else len(pd.DataFrame(value) if isinstance(value, dict) else value)
        for name, value in given.items()
        if not np.isscalar(value)
    }
    if len(set(lengths.values())) > 1:
        described = ", ".join(f"{name} has {length}" for name, length in lengths.items())
        raise ValueError(f"The inputs differ in length: {described} rows.")
    indexes = [(k, v.index) for k, v in given.items() if isinstance(v, pd.Series | pd.DataFrame)]
    for name, index in indexes[1:]:
        if not index.equals(indexes[0][1]):
            raise ValueError(
                f"{indexes[0][0]} and {name} have different indexes, so their rows may not match. "
                "Align them, or pass arrays to match rows by position."
            )
    return indexes[0][1] if indexes else None


def read_weights(sample_weight: Any, n_rows: int) -> Array:
    """Return weights of mean one, so that their scale changes nothing."""
    if sample_weight is None:
        return np.ones(n_rows)
    if isinstance(sample_weight, Real):
        sample_weight = np.full(n_rows, sample_weight)
    weight = as_numbers(as_column(sample_weight, "sample_weight"), "sample_weight")
    if len(weight) != n_rows:
        raise ValueError(f"sample_weight has {len(weight)} values for {n_rows} rows.")
    bad = int(total(np.sum(~np.isfinite(weight) | (weight < 0))))
    if bad:
        raise ValueError(
            f"sample_weight is negative, missing or infinite in {bad} rows. Weights must be zero or more."
        )
    if not total(weight.sum()):
        raise ValueError("sample_weight is zero in every row. At least some weights must be non-zero.")
    return weight / (total(weight.sum()) / total(np.count_nonzero(weight)))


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


def _subject(column: pd.Series, role: str) -> str:
    return f"{role} ({column.name!r})" if isinstance(column.name, str) else role


def _refuse_gaps(column: pd.Series, role: str) -> None:
    n_infinite = column.isin([np.inf, -np.inf]).sum() if column.dtype.kind in "fO" else 0
    missing, infinite = total([column.isna().sum(), n_infinite]).astype(int)
    if missing:
        raise ValueError(
            f"{_subject(column, role)} is missing (NaN) in {missing} rows. Drop those rows or fill them in."
        )
    if infinite:
        raise ValueError(
            f"{_subject(column, role)} is infinite in {infinite} rows. Drop or correct those rows."
        )


def _refuse_as_covariate(column: pd.Series, table: Table, role: str) -> None:
    """The name alone proves nothing: `dose > 0` is called "dose" too."""
    named = isinstance(table, pd.DataFrame) and isinstance(column.name, str) and column.name in table
    if named and not total((table[column.name].astype(object) != column.astype(object)).sum()):
        raise ValueError(
            f"{role} contains {column.name!r}, the outcome or treatment itself. Drop that column."
        )


def _distinct(column: pd.Series, role: str) -> list[Any]:
    """The values that occur: in a categorical's own order, otherwise sorted."""
    found = {value for part in workers().gather(column.unique().tolist()) for value in part}
    if isinstance(column.dtype, pd.CategoricalDtype):
        order = workers().gather(column.cat.categories.tolist())
        return [value for value in dict.fromkeys(v for part in order for v in part) if value in found]
    try:
        return sorted(value.item() if isinstance(value, np.generic) else value for value in found)
    except TypeError:
        raise ValueError(
            f"{_subject(column, role)} mixes types, such as numbers and text: "
            f"{listing(sorted(found, key=str))}. Use one type."
        ) from None


def _codes(column: pd.Series, values: list[Any]) -> Array:
    codes, present = pd.factorize(column)
    position = {value: code for code, value in enumerate(values)}
    return np.array([position[value] for value in present.tolist()], dtype=np.int64)[codes]


def _read_outcome(column: pd.Series, discrete: bool) -> tuple[Array, Any]:
    _refuse_gaps(column, "Y")
    if not discrete:
        try:
            y = as_numbers(column, _subject(column, "Y")).copy()
        except ValueError as error:
            raise ValueError(f"{error} For an outcome with two labels, set discrete_outcome=True.") from None
        _refuse_gaps(pd.Series(y, name=column.name), "Y")
        return y, None if total(np.count_nonzero((y != 0) & (y != 1))) else 1
    values = _distinct(column, "Y")
    if len(values) != 2:
        raise ValueError(
            f"discrete_outcome=True needs an outcome with two values, but {_subject(column, 'Y')} "
            f"has {len(values)}: {listing(values)}."
        )
    return _codes(column, values).astype(float), values[1]


def _read_treatment(column: pd.Series, categories: Any) -> tuple[Array, list[Any]]:
    _refuse_gaps(column, "T")
    arms, subject = _distinct(column, "T"), _subject(column, "T")
    if len(arms) == 1:
        raise ValueError(
            f"{subject} has only one value, {arms[0]!r}. An effect needs both treated and control rows."
        )
    if isinstance(categories, str) and categories == "auto":
        fractional = any(isinstance(arm, float) and not arm.is_integer() for arm in arms)
        if len(arms) > (_MAX_ARMS // 2 if fractional else _MAX_ARMS):
            raise ValueError(
                f"{subject} has {len(arms)} distinct values and looks continuous. FIDDLE needs a "
                "discrete treatment: group the values into arms, or list the arms in categories."
            )
        return _codes(column, arms), arms
    listed = pd.Series(categories, dtype=object).tolist() if np.ndim(categories) == 1 else []
    if len(listed) != len(arms) or set(listed) != set(arms):
        raise ValueError(
            f"categories must be 'auto', or list each arm of {subject} once with the control first. "
            f"The arms are {listing(arms, 20)}; got {categories!r}."
        )
    arms = [arms[arms.index(label)] for label in listed]
    return _codes(column, arms), arms


def _has_own_order(column: pd.Series) -> bool:
    """`astype("category")` merely sorts the labels."""
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return False
    return bool(column.cat.ordered or not column.cat.categories.is_monotonic_increasing)


def _doubt_control(arms: list[Any]) -> list[str]:
    """Sorting puts "treated" before "untreated", which would silently turn the effect's sign."""
    likely = [arm for arm in arms if str(arm).strip().casefold() in CONTROL_WORDS]
    if not likely or likely[0] == arms[0]:
        return []
    return [
        f"The control arm is {arms[0]!r}, which sorts first, and not {likely[0]!r}. To choose it, list the "
        "arms in categories, control first."
    ]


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


def _read_groups(groups: Any) -> Array | None:
    if groups is None:
        return None
    column = as_column(groups, "groups")
    _refuse_gaps(column, "groups")
    labels = dict.fromkeys(label for part in workers().gather(column.unique().tolist()) for label in part)
    return _codes(column, list(labels))


def _read_propensity(propensity: Any, n_rows: int, n_arms: int) -> Array | None:
    if propensity is None:
        return None
    forms = (
        "propensity must be the chance of treatment (a number, or one for each row) or the chance of "
        f"every arm, control first (shape ({n_arms},) or ({n_rows}, {n_arms}))"
    )
    try:
        values = np.array(propensity, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"{forms}; it is not numeric.") from None
    if n_arms == 2 and values.shape in ((), (n_rows,), (n_rows, 1)):
        values = np.column_stack([1 - values, values])
    elif values.shape not in ((n_arms,), (n_rows, n_arms)):
        raise ValueError(f"{forms}; got shape {values.shape}.")
    if not ((values > 0) & (values < 1)).all():
        raise ValueError("propensity must lie strictly between 0 and 1, with no missing values.")
    if not np.allclose(values.sum(axis=-1), 1, atol=1e-2):
        raise ValueError("propensity must sum to one over the arms.")
    return np.broadcast_to(values, (n_rows, n_arms)).copy()
