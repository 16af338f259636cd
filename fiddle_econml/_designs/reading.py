"""From `fit`'s arguments to a whole study, validated."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import issparse

from fiddle_econml._data.columns import (
    as_column,
    check_aligned,
    instrument_columns,
    name_of,
    read_groups,
    read_propensity,
    read_weights,
    refuse_as_covariate,
)
from fiddle_econml._data.covariates import with_blocks
from fiddle_econml._data.encoder import Encoder
from fiddle_econml._data.inputs import Inputs
from fiddle_econml._data.kinds.declared import check_declared_columns, unexpanded_columns
from fiddle_econml._data.kinds.nesting import are_treated_whole
from fiddle_econml._data.kinds.relevance import Responses
from fiddle_econml._data.parameters import Parameters
from fiddle_econml._data.rows import Rows
from fiddle_econml._data.schema import Schema, side_by_side
from fiddle_econml._data.table import Table, as_table, column_names
from fiddle_econml._designs.choice import treatment_kind
from fiddle_econml._designs.outcome import Outcome


def read_inputs(
    parameters: Parameters,
    every_level: bool,
    Y: Any,
    T: Any,
    X: Any,
    W: Any,
    sample_weight: Any,
    groups: Any,
    propensity: Any,
    Z: Any = None,
) -> Inputs:
    """The instrument `Z` only helps to choose the blocks of raw columns. See `Encoder` for `every_level`."""
    if issparse(X):
        raise TypeError(
            "X is a sparse matrix. Pass it as W, and only a few dense effect modifiers, if any, as X."
        )
    kind = treatment_kind(parameters)
    named_columns = [as_column(Y, "Y"), *kind.columns_of(T)]
    declared = {str(name): each for name, each in (parameters.column_kinds or {}).items()}
    tables = _tables(X, W, Z, declared)
    by_row = propensity if np.ndim(propensity) == 2 or isinstance(propensity, pd.Series) else None
    index = check_aligned(
        Y=Y, T=T, X=X, W=W, Z=Z, sample_weight=sample_weight, groups=groups, propensity=by_row
    )
    if not len(named_columns[0]):
        raise ValueError("Y and T have no rows.")

    # The rows
    outcome, rows = Outcome.read(Y, parameters)
    rows.weight = read_weights(sample_weight, len(rows.y))
    rows.clusters = read_groups(groups)
    reading = kind.read(T, rows, parameters, has_propensity=propensity is not None)
    treatment = reading.treatment
    rows = reading.rows
    known = read_propensity(propensity, len(rows.y), len(treatment.arms))

    # The covariates
    responses = _responses(rows, len(treatment.arms), Z)
    fitted = {
        role: Encoder.fit(table, role, every_level, declared, role == "X", responses.clusters)
        for role, table in tables.items()
        if table.shape[1]
    }
    modifiers, controls = (fitted[role][0] if role in fitted else None for role in "XW")
    for role, table in tables.items():
        for column in named_columns:
            refuse_as_covariate(column, table, role)
    schema = Schema(
        outcome.name,
        treatment.name,
        treatment.arms,
        outcome.event,
        modifiers,
        controls,
        treatment.doses,
        bounded=not every_level,
        dose_axis=treatment.dose_axis,
        unnamed=[
            role for role, each in zip("YT", named_columns, strict=False) if not isinstance(each.name, str)
        ],
    )
    covariates = with_blocks(
        schema,
        [tables[role] for role in fitted],
        side_by_side([values for _, values in fitted.values()], len(rows.y)),
        responses,
        clustered=rows.clusters is not None,
        declared=declared,
    )
    return Inputs(
        schema,
        rows,
        covariates,
        known,
        sample_weight is not None,
        index,
        [*(note for encoder in schema.encoders for note in encoder.notes), *reading.notes],
        schema.named(tables.get("X"), tables.get("W")),
        curve_dose=reading.curve_dose,
        has_sparse_table=issparse(W),
    )


def _tables(X: Any, W: Any, Z: Any, declared: dict[str, str]) -> dict[str, Table]:
    unexpanded = unexpanded_columns(declared)
    tables = {
        role: as_table(data, role, unexpanded) for role, data in (("X", X), ("W", W)) if data is not None
    }
    if declared:
        names = [name for role, table in tables.items() for name in column_names(table, role)]
        instruments = [] if Z is None else [name_of(column, "Z") for column in instrument_columns(Z)]
        check_declared_columns(declared, names + instruments)
    return tables


def _responses(rows: Rows, n_arms: int, Z: Any) -> Responses:
    """The outcome, the treatment, any instrument, and whether the outcome is observed."""
    columns = [rows.y, *np.eye(n_arms)[rows.t, 1:].T, *rows.doses.T]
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
    responses = Responses(np.column_stack(columns).astype(float), used, treatment_columns, compared)
    if rows.clusters is not None and are_treated_whole(
        responses.values[:, compared], used[:, 1], rows.clusters
    ):
        responses.clusters = rows.clusters
    return responses
