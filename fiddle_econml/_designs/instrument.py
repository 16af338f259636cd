"""A study with an instrument, as two studies of its effect: on the outcome and on the treatment."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from fiddle_econml._aipw.predictions import NuisancePredictions
from fiddle_econml._aipw.scores import Key
from fiddle_econml._data.columns import (
    called,
    distinct_values,
    name_of,
    one_or_more_columns,
    read_codes,
    read_dose,
    read_propensity,
    read_treatment,
    refuse_as_covariate,
)
from fiddle_econml._data.inputs import Inputs
from fiddle_econml._data.leave_out import leave_out_instrument
from fiddle_econml._data.parameters import Parameters
from fiddle_econml._data.schema import ANY_DOSE
from fiddle_econml._designs.arms import Arms
from fiddle_econml._designs.dose import Dose
from fiddle_econml._utils.shards import Array, code_count, row_count, total

_ROWS_PER_LEVEL = 2  # on average; with fewer, most rows have no other that tells of their level


class BinaryInstrument(Arms):
    """An instrument with two values, for a treatment with two. It stands as the treatment of both stages."""

    def remedy_for_poor_overlap(self, supported: list[Key]) -> str:
        return "Pass average_effect a mask of the rows whose propensity_ is far from 0 and 1."


class NumericInstrument(Dose):
    """Any other instrument. Both stages are partially linear in it."""

    def concerns(self, predictions: NuisancePredictions) -> list[str]:
        """The ratio of the two slopes does not need the outcome to be straight in the instrument."""
        return []


@dataclass
class Stages:
    """They have arms if there is one instrument, and it and T both have two values."""

    reduced_form: Inputs
    first_stage: Inputs
    is_leave_out: bool  # whether the instrument is a prediction of T from several, or from a category

    @property
    def has_arms(self) -> bool:
        return len(self.reduced_form.schema.arms) > 1

    def check_parameters(self, parameters: Parameters) -> None:
        if not self.has_arms and (parameters.per_arm or parameters.min_propensity != "auto"):
            raise ValueError("per_arm and min_propensity need an instrument with two values. Leave them out.")

    def settled(self, uptake: NuisancePredictions) -> NuisancePredictions:
        """Where nobody or everybody in an arm of the instrument is treated, that needs no model."""
        if not self.has_arms:
            return uptake
        rows = uptake.rows
        outcomes = uptake.outcomes.copy()
        counts = total(np.bincount(2 * rows.t + rows.y.astype(int), rows.weight > 0, 4)).reshape(2, 2)
        for arm, (n_untreated, n_treated) in enumerate(counts):
            if not n_untreated or not n_treated:
                outcomes[:, arm] = float(n_treated > 0)
        return replace(uptake, outcomes=outcomes)


def read_stages(
    inputs: Inputs, Z: Any, W: Any, propensity: Any, column_kinds: Mapping[Any, str] | None, seed: int
) -> Stages:
    schema = inputs.schema
    rows = inputs.rows
    _refuse_other_designs(inputs)
    treatment = rows.t.astype(float) if rows.dose is None else rows.dose
    declared = {str(name): kind for name, kind in (column_kinds or {}).items()}
    columns = one_or_more_columns(Z, "Z")
    if schema.controls is not None:
        controls = schema.controls.as_table(W)
        for column in columns:
            refuse_as_covariate(column, controls, "W")
    read = [_read_instrument(column, declared.get(name_of(column, "Z"))) for column in columns]
    numbers = [values for values, labels in read if len(labels) <= 2]
    categories = [values for values, labels in read if len(labels) > 2]

    is_leave_out = len(columns) > 1 or bool(categories)
    values, labels = read[0]
    t = np.zeros_like(rows.t)
    arms = list(ANY_DOSE)
    dose = None
    if is_leave_out:
        dose = leave_out_instrument(treatment, numbers, categories, inputs.covariates, rows, seed)
    elif labels and rows.dose is None:
        t = values
        arms = labels
    else:
        dose = values.astype(float)
    if dose is not None and propensity is not None:
        raise ValueError(
            "propensity is the probability of a binary instrument, for a binary treatment. Leave it out."
        )

    name = " and ".join(name_of(column, "Z") for column in columns)
    reduced_form = replace(
        inputs,
        schema=replace(schema, treatment=name, arms=arms, is_instrument=True),
        rows=replace(rows, t=t, dose=dose),
        propensity=read_propensity(propensity, len(t), 2),
        notes=[],
        shared={},
    )
    kind = BinaryInstrument if dose is None else NumericInstrument
    kind(name, arms).check_sizes(
        reduced_form.rows, called(columns[0], "Z"), "Use an instrument that more rows have."
    )
    first_stage = replace(
        reduced_form,
        schema=replace(reduced_form.schema, outcome=schema.treatment, event=1 if rows.dose is None else None),
        rows=replace(reduced_form.rows, y=treatment),
    )
    return Stages(reduced_form, first_stage, is_leave_out)


def _refuse_other_designs(inputs: Inputs) -> None:
    schema = inputs.schema
    unsupported = {
        "a curve or several doses, each of whose columns would need an instrument of its own. "
        "Estimate the slope of one dose": schema.doses,
        "more than two arms, each of which would need an instrument of its own. If the arms are ordered, "
        "give them as numbers and set discrete_treatment=False, for the mean effect of one step. "
        "Otherwise merge them into two": len(schema.arms) > 2,
        "missing outcomes, whose loss may depend on what confounds the treatment. Leave those rows out "
        "if you believe that it does not": inputs.rows.observed is not None,
        "a Survival outcome, whose censoring may depend on what confounds the treatment. Estimate the effect "
        "of the instrument itself, by passing it as T": schema.timing,
    }
    for reason in (reason for reason, present in unsupported.items() if present):
        raise ValueError(f"The instrument Z cannot be combined with {reason}.")


def _read_instrument(column: pd.Series, kind: str | None) -> tuple[Array, list[Any]]:
    """Return its numbers and no labels; or its codes and labels, if it has two values or is a category."""
    subject = called(column, "Z")
    if kind not in (None, "number", "category"):
        raise ValueError(
            f"column_kinds declares {subject} as {kind!r}. An instrument is a number or a category."
        )
    labels = distinct_values(column, "Z")
    if len(labels) == 1:
        raise ValueError(f"{subject} has only one value. An instrument must vary between rows.")
    if len(labels) == 2:
        return read_treatment(column, "auto", "Z")
    if kind == "number" or (kind is None and not _holds_labels(column, labels)):
        return read_dose(column, "Z"), []
    codes = read_codes(column, "Z")
    if row_count(codes) < _ROWS_PER_LEVEL * code_count(codes):
        raise ValueError(
            f"{subject} is a category with {len(labels)} levels in {row_count(codes)} rows, so few rows "
            "share one. Merge its levels, or give a number."
        )
    return codes, labels


def _holds_labels(column: pd.Series, values: list[Any]) -> bool:
    """Digits that are kept as text are still numbers."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return True
    words = pd.Series([value for value in values if isinstance(value, str)], dtype=object)
    return bool(pd.to_numeric(words, errors="coerce").isna().any())
