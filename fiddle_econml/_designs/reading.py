"""From `fit`'s arguments to a whole study, validated."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import issparse

from fiddle_econml._data.columns import (
    check_aligned,
    distinct_values,
    name_of,
    one_or_more_columns,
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
from fiddle_econml._data.survival import Survival, as_survival
from fiddle_econml._data.table import Table, as_table, column_names
from fiddle_econml._designs.choice import outcome_kind, treatment_kind
from fiddle_econml._designs.outcome import Outcome, naming_outcome
from fiddle_econml._utils.checks import listing

_MOST_LOOKED_AT = 100  # of a list's items, for a Survival among them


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
) -> list[Inputs]:
    """Return a study for each outcome. They all have the same covariates, which are read once.

    The instrument `Z` only helps to choose the blocks of raw columns. See `Encoder` for `every_level`.
    """
    if issparse(X):
        raise TypeError(
            "X is a sparse matrix. Pass it as W, and only a few dense effect modifiers, if any, as X."
        )
    kind = treatment_kind(parameters)
    Y = as_survival(Y)
    given = _each_outcome(Y, parameters)
    outcome_columns = [column for own, _ in given for column in outcome_kind(own).columns_of(own)]
    treatment_columns = kind.columns_of(T)
    declared = {str(name): each for name, each in (parameters.column_kinds or {}).items()}
    tables = _tables(X, W, Z, declared)
    by_row = propensity if np.ndim(propensity) == 2 or isinstance(propensity, pd.Series) else None
    index = check_aligned(
        Y=Y, T=T, X=X, W=W, Z=Z, sample_weight=sample_weight, groups=groups, propensity=by_row
    )
    if not (n_rows := len(outcome_columns[0])):
        raise ValueError("Y and T have no rows.")

    # The rows
    outcomes = [outcome_kind(own).read(own, its_parameters) for own, its_parameters in given]
    weight = read_weights(sample_weight, n_rows)
    clusters = read_groups(groups)
    readings = []
    for outcome, rows in outcomes:
        with naming_outcome(outcome.name if len(outcomes) > 1 else None):
            rows = replace(rows, weight=weight, clusters=clusters)
            readings.append(kind.read(T, rows, parameters, has_propensity=propensity is not None))
    n_arms = len(readings[0].treatment.arms)
    known = read_propensity(propensity, n_rows, n_arms)

    # The covariates
    responses = [
        _responses(outcome, reading.rows, n_arms, Z)
        for (outcome, _), reading in zip(outcomes, readings, strict=True)
    ]
    fitted = {
        role: Encoder.fit(table, role, every_level, declared, role == "X", responses[0].clusters)
        for role, table in tables.items()
        if table.shape[1]
    }
    modifiers, controls = (fitted[role][0] if role in fitted else None for role in "XW")
    for role, table in tables.items():
        for column in (*outcome_columns, *treatment_columns):
            refuse_as_covariate(column, table, role)
    firsts = {"Y": outcome_columns[0], "T": treatment_columns[0]}
    schema = Schema(
        "",
        readings[0].treatment.name,
        readings[0].treatment.arms,
        None,
        modifiers,
        controls,
        bounded=not every_level,
        dose_axis=readings[0].treatment.dose_axis,
        unnamed=[role for role, column in firsts.items() if not isinstance(column.name, str)],
    )
    covariates = with_blocks(
        schema,
        [tables[role] for role in fitted],
        side_by_side([values for _, values in fitted.values()], n_rows),
        responses,
        clustered=clusters is not None,
        declared=declared,
    )
    named = schema.named(tables.get("X"), tables.get("W"))
    return [
        Inputs(
            replace(schema, doses=reading.treatment.doses, **outcome.in_schema),
            reading.rows,
            covariates,
            known,
            sample_weight is not None,
            index,
            [*(note for encoder in schema.encoders for note in encoder.notes), *reading.notes],
            named,
            curve_dose=reading.curve_dose,
            has_sparse_table=issparse(W),
        )
        for (outcome, _), reading in zip(outcomes, readings, strict=True)
    ]


def _each_outcome(Y: Any, parameters: Parameters) -> list[tuple[Any, Parameters]]:
    """Split `Y` into outcomes. In a table of them, `discrete_outcome` is about those with two values."""
    parts = Y.values() if isinstance(Y, dict) else Y[:_MOST_LOOKED_AT] if isinstance(Y, list | tuple) else ()
    if any(isinstance(part, Survival) for part in parts):
        raise ValueError("A Survival outcome cannot be one of several. Fit it by itself.")
    if isinstance(Y, Survival):
        return [(Y, parameters)]
    columns = one_or_more_columns(Y, "Y")
    if len(columns) == 1:
        return [(columns[0] if isinstance(Y, dict) else Y, parameters)]
    names = pd.Index([column.name for column in columns])
    if names.has_duplicates:
        raise ValueError(f"Several columns of Y are named {listing(names[names.duplicated()])}. Rename them.")
    if not parameters.discrete_outcome:
        return [(column, parameters) for column in columns]
    are_events = [len(distinct_values(column.dropna(), "Y")) == 2 for column in columns]
    if not any(are_events):
        raise ValueError("discrete_outcome=True needs an outcome with two values, but no column of Y is one.")
    return [
        (column, replace(parameters, discrete_outcome=is_event))
        for column, is_event in zip(columns, are_events, strict=True)
    ]


def _tables(X: Any, W: Any, Z: Any, declared: dict[str, str]) -> dict[str, Table]:
    unexpanded = unexpanded_columns(declared)
    tables = {
        role: as_table(data, role, unexpanded) for role, data in (("X", X), ("W", W)) if data is not None
    }
    if declared:
        names = [name for role, table in tables.items() for name in column_names(table, role)]
        instruments = [] if Z is None else [name_of(column, "Z") for column in one_or_more_columns(Z, "Z")]
        check_declared_columns(declared, names + instruments)
    return tables


def _responses(outcome: Outcome, rows: Rows, n_arms: int, Z: Any) -> Responses:
    """The outcome, the treatment, any instrument, and whether the outcome is observed or censored."""
    y, *others = outcome.screened(rows, n_arms)
    columns = [y, *np.eye(n_arms)[rows.t, 1:].T, *rows.doses.T]
    treatment_columns = compared = slice(1, len(columns))
    if Z is not None and len(instruments := one_or_more_columns(Z, "Z")) == 1:
        [instrument] = instruments
        is_number = pd.api.types.is_numeric_dtype(instrument)
        codes = instrument.to_numpy(float, na_value=0) if is_number else pd.factorize(instrument)[0]
        columns.append(np.nan_to_num(codes, posinf=0, neginf=0))  # a bad instrument is refused later
        compared = slice(len(columns) - 1, len(columns))
    if rows.observed is not None:
        columns.append(rows.observed)
    columns += others
    used = np.repeat((rows.weight > 0)[:, None], len(columns), axis=1)
    used[:, 0] = rows.with_outcome.weight > 0
    responses = Responses(np.column_stack(columns).astype(float), used, treatment_columns, compared)
    if rows.clusters is not None and are_treated_whole(
        responses.values[:, compared], used[:, 1], rows.clusters
    ):
        responses.clusters = rows.clusters
    return responses
