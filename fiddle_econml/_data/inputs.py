"""A whole study, validated."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import issparse

from fiddle_econml._data.columns import (
    as_column,
    called,
    check_aligned,
    doubt_control,
    has_own_order,
    instrument_columns,
    read_dose,
    read_groups,
    read_outcome,
    read_propensity,
    read_treatment,
    read_weights,
)
from fiddle_econml._data.covariates import with_blocks
from fiddle_econml._data.doses import dose_columns, expand_doses
from fiddle_econml._data.encoder import Encoder
from fiddle_econml._data.kinds.declared import check_declared_columns, unexpanded_columns
from fiddle_econml._data.kinds.relevance import Responses
from fiddle_econml._data.rows import Rows
from fiddle_econml._data.schema import ANY_DOSE, Named, Schema, side_by_side
from fiddle_econml._data.table import Table, as_table, column_names
from fiddle_econml._utils.checks import tidy
from fiddle_econml._utils.matrix import Covariates, as_dense
from fiddle_econml._utils.shards import Array, cluster_sums, total, workers
from fiddle_econml._utils.warning import warn

MIN_ARM_ROWS = 5


@dataclass
class Inputs:
    schema: Schema
    rows: Rows
    covariates: Covariates  # X, then W, then the blocks of their raw columns
    propensity: Array | None
    weighted: bool
    index: pd.Index | None
    notes: list[str]
    named: Named | None = None
    shared: dict[Any, Any] | None = None  # keeps the projection and features, if several fits read these rows
    curve_dose: Array | None = None  # the dose of which `rows` holds a curve's basis
    has_sparse_table: bool = False  # whether the caller's W was sparse

    @property
    def modifiers(self) -> Array | None:
        encoder = self.schema.modifiers
        return None if encoder is None else as_dense(self.covariates[:, : len(encoder.sources)])

    @property
    def with_outcome(self) -> Inputs:
        """The rows that have an outcome."""
        return self if self.rows.observed is None else self.take(np.flatnonzero(self.rows.observed))

    def take(self, index: Array) -> Inputs:
        known = None if self.propensity is None else self.propensity[index]
        return replace(
            self,
            rows=self.rows.take(index),
            covariates=self.covariates[index],
            propensity=known,
            named=self.named and self.named.take(index),
            shared=None,
            curve_dose=None if self.curve_dose is None else self.curve_dose[index],
        )


def read_inputs(
    Y: Any,
    T: Any,
    X: Any,
    W: Any,
    sample_weight: Any,
    groups: Any,
    propensity: Any,
    Z: Any = None,
    *,
    categories: Any,
    discrete_outcome: bool,
    discrete_treatment: bool = True,
    missing_outcome: str = "error",
    every_level: bool = False,
    treatment_featurizer: Any = None,
    column_kinds: Mapping[Any, str] | None = None,
) -> Inputs:
    """Validate `fit`'s arguments. The instrument `Z` only helps to choose the blocks of raw columns."""
    if issparse(X):
        raise TypeError(
            "X is a sparse matrix. Pass it as W, and only a few dense effect modifiers, if any, as X."
        )
    outcome = as_column(Y, "Y")
    treatments = [as_column(T, "T")] if discrete_treatment else dose_columns(T)
    treatment = treatments[0]
    declared = {str(name): kind for name, kind in (column_kinds or {}).items()}
    unexpanded = unexpanded_columns(declared)
    tables = {
        role: as_table(data, role, unexpanded) for role, data in (("X", X), ("W", W)) if data is not None
    }
    if declared:
        names = [name for role, table in tables.items() for name in column_names(table, role)]
        instruments = [] if Z is None else [name_of(column, "Z") for column in instrument_columns(Z)]
        check_declared_columns(declared, names + instruments)
    by_row = propensity if np.ndim(propensity) == 2 or isinstance(propensity, pd.Series) else None
    index = check_aligned(
        Y=Y, T=T, X=X, W=W, Z=Z, sample_weight=sample_weight, groups=groups, propensity=by_row
    )
    if not len(outcome):
        raise ValueError("Y and T have no rows.")
    if np.ndim(Y) == 2:
        warn("Y has shape (n, 1), but results have no axis for the outcome, as EconML's would. Pass a 1-D Y.")
    y, event, observed = read_outcome(outcome, discrete_outcome, missing_outcome == "weight")
    weight = read_weights(sample_weight, len(y))
    clusters = read_groups(groups)
    doses = None
    if discrete_treatment:
        t, arms = read_treatment(treatment, categories)
        rows = Rows(y, t, weight, clusters, observed=observed)
        check_arm_sizes(rows, arms, called(treatment, "T"))
    elif propensity is not None:
        raise ValueError("propensity is the probability of an arm, which a dose does not have. Leave it out.")
    else:
        rows = Rows(y, np.zeros(len(y), dtype=np.int64), weight, clusters)
        arms = list(ANY_DOSE)
        values = np.column_stack([read_dose(column) for column in treatments])
        for column, dose in zip(treatments, values.T, strict=True):
            _check_doses(dose, rows, called(column, "T"))
        dose_names = [name_of(column, "T") for column in treatments]
        rows.dose, doses = expand_doses(values, dose_names, treatment_featurizer, rows)
    if doses and X is not None:
        raise ValueError(
            "A curve, or the effect of each of several doses, is taken to be the same for everyone, so X "
            "cannot modify it. Pass those columns in W, and compare subgroups with average_effect."
        )
    known = read_propensity(propensity, len(y), len(arms))
    fitted = {
        role: Encoder.fit(table, role, every_level, declared, are_modifiers=role == "X")
        for role, table in tables.items()
        if table.shape[1]
    }
    modifiers, controls = (fitted[role][0] if role in fitted else None for role in "XW")
    for role, table in tables.items():
        for column in (outcome, *treatments):
            refuse_as_covariate(column, table, role)
    subject = " and ".join(name_of(column, "T") for column in treatments)
    schema = Schema(
        name_of(outcome, "Y"), subject, arms, event, modifiers, controls, doses, bounded=not every_level
    )
    schema.unnamed = [
        role for role, column in (("Y", outcome), ("T", treatment)) if not isinstance(column.name, str)
    ]
    schema.dose_axis = schema.is_dose and len(treatments) == 1 and np.ndim(T) == 2
    plain = side_by_side([values for _, values in fitted.values()], len(y))
    has_raw_columns = any(encoder.readers for encoder in schema.encoders)
    covariates = with_blocks(
        schema,
        [tables[role] for role in fitted],
        plain,
        _responses(rows, len(arms), Z) if has_raw_columns else None,
        clustered=clusters is not None,
        declared=declared,
    )
    notes = [note for encoder in schema.encoders for note in encoder.notes]
    if isinstance(categories, str) and not has_own_order(treatment):
        notes += doubt_control(arms)
    return Inputs(
        schema,
        rows,
        covariates,
        known,
        sample_weight is not None,
        index,
        notes,
        schema.named(tables.get("X"), tables.get("W")),
        curve_dose=values[:, 0] if schema.curve else None,
        has_sparse_table=issparse(W),
    )


def name_of(column: pd.Series, role: str) -> str:
    return column.name if isinstance(column.name, str) else role


def check_arm_sizes(
    rows: Rows, arms: list[Any], subject: str, remedy: str = "Drop or merge that arm."
) -> None:
    if rows.dose is not None:
        return _check_doses(rows.doses[:, 0], rows, subject)
    member = (rows.t[:, None] == np.arange(len(arms))) & (rows.with_outcome.weight > 0)[:, None]
    counted = (
        "rows with positive weight" if rows.observed is None else "rows with an outcome and a positive weight"
    )
    sizes = [(counted, total(member.sum(axis=0)), MIN_ARM_ROWS)]
    if rows.clusters is not None:
        sizes.append(("groups", (cluster_sums(member.astype(float), rows.clusters) > 0).sum(axis=0), 2))
    for unit, counts, least in sizes:
        if counts.min() < least:
            raise ValueError(
                f"Arm {tidy(arms[counts.argmin()])!r} of {subject} is too small to fit: it has "
                f"{int(counts.min())} {unit}, and needs at least {least}. {remedy}"
            )
    return None


def _check_doses(dose: Array, rows: Rows, subject: str) -> None:
    """A slope needs as many rows away from the usual dose as an arm needs."""
    used = rows.weight > 0
    values, counts = np.unique(dose[used], return_counts=True)
    usual = np.concatenate(workers().gather(values[np.argsort(-counts)[:1]]))[0]
    others, n = total([np.count_nonzero(dose[used] != usual), np.count_nonzero(used)]).astype(int)
    if others < MIN_ARM_ROWS or n < 2 * MIN_ARM_ROWS:
        raise ValueError(
            f"The dose in {subject} is {usual:g} in {n - others} of {n} rows. The effect of a unit needs "
            f"at least {2 * MIN_ARM_ROWS} rows, and {MIN_ARM_ROWS} of them with other doses."
        )
    if rows.clusters is not None and np.count_nonzero(cluster_sums(used[:, None] * 1.0, rows.clusters)) < 3:
        raise ValueError(
            f"The dose in {subject} is spread over fewer than three groups, too few for an interval."
        )


def refuse_as_covariate(column: pd.Series, table: Table, role: str) -> None:
    """The name alone proves nothing: `dose > 0` is called "dose" too."""
    named = isinstance(table, pd.DataFrame) and isinstance(column.name, str) and column.name in table
    if named and not total((table[column.name].astype(object) != column.astype(object)).sum()):
        raise ValueError(
            f"{role} contains {column.name!r}, the outcome or treatment, or the instrument, itself. "
            "Drop that column."
        )


def _responses(rows: Rows, n_arms: int, Z: Any) -> Responses:
    """The outcome, the treatment, any instrument, and whether the outcome is observed."""
    treatment = rows.doses if rows.dose is not None else rows.exposure(n_arms)[:, 1:]
    columns = [rows.y, *treatment.T]
    treatment_columns = compared = slice(1, len(columns))
    if Z is not None and len(instruments := instrument_columns(Z)) == 1:
        [instrument] = instruments
        is_number = pd.api.types.is_numeric_dtype(instrument)
        codes = instrument.to_numpy(float, na_value=0) if is_number else pd.factorize(instrument)[0]
        columns.append(np.nan_to_num(codes, posinf=0, neginf=0))  # a bad instrument is refused later
        compared = slice(len(columns) - 1, len(columns))
    if rows.observed is not None:
        columns.append(rows.observed)
    used = np.repeat((rows.weight > 0)[:, None], len(columns), axis=1)
    used[:, 0] = rows.with_outcome.weight > 0
    return Responses(np.column_stack(columns).astype(float), used, treatment_columns, compared)
