"""A study with an instrument, as two studies of its effect: on the outcome and on the treatment."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from fiddle_econml._data.columns import as_column, called, read_dose, read_propensity, read_treatment
from fiddle_econml._data.inputs import Inputs, check_arm_sizes, name_of, refuse_as_covariate
from fiddle_econml._data.schema import ANY_DOSE


def stages(inputs: Inputs, Z: Any, W: Any, propensity: Any) -> tuple[Inputs, Inputs]:
    """Return the reduced form and the first stage. They have arms if Z and T both have two values."""
    schema = inputs.schema
    rows = inputs.rows
    unsupported = {
        "X: the instrument identifies one average effect. Pass those columns in W": schema.modifiers,
        "a curve or several doses, each of whose columns would need an instrument of its own": schema.doses,
        "more than two arms, each of which would need an instrument of its own": len(schema.arms) > 2,
        "missing outcomes, whose loss may depend on what confounds the treatment": rows.observed is not None,
        "a second instrument. Choose one, or combine them into an index": np.ndim(Z) == 2
        and np.shape(Z)[1] > 1,
    }
    for reason in (reason for reason, present in unsupported.items() if present):
        raise ValueError(f"The instrument Z cannot be combined with {reason}.")
    column = as_column(Z, "Z")
    dose = None
    t = np.zeros_like(rows.t)
    arms = list(ANY_DOSE)
    if schema.controls is not None:
        refuse_as_covariate(column, schema.controls.as_table(W), "W")
    if column.nunique() == 1:
        raise ValueError(f"{called(column, 'Z')} has only one value. An instrument must vary between rows.")
    if column.nunique() == 2:
        codes, labels = read_treatment(column, "auto", "Z")
        dose, t, arms = (codes.astype(float), t, arms) if schema.is_dose else (None, codes, labels)
    else:
        try:
            dose = read_dose(column, "Z")
        except ValueError as error:
            raise ValueError(
                f"{str(error).split(' A dose')[0]} An instrument is a number, or has two labels."
            ) from None
    if dose is not None and propensity is not None:
        raise ValueError(
            "propensity is the probability of a binary instrument, for a binary treatment. Leave it out."
        )
    reduced_form = replace(
        inputs,
        schema=replace(schema, treatment=name_of(column, "Z"), arms=arms),
        rows=replace(rows, t=t, dose=dose),
        propensity=read_propensity(propensity, len(t), 2),
        notes=[],
        shared={},
    )
    check_arm_sizes(reduced_form.rows, arms, called(column, "Z"), "Use an instrument that more rows have.")
    first_stage = replace(
        reduced_form,
        schema=replace(reduced_form.schema, outcome=schema.treatment, event=None if schema.is_dose else 1),
        rows=replace(reduced_form.rows, y=rows.t.astype(float) if rows.dose is None else rows.dose),
    )
    return reduced_form, first_stage
