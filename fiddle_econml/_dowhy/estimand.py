"""The columns that a DoWhy estimand asks for."""

from __future__ import annotations

import re
from typing import Any

import pandas as pd

from fiddle_econml._base.checks import listing


def read_estimand(
    estimand: Any, data: pd.DataFrame, modifier_names: list[str] | None
) -> tuple[str, str, list[str], list[str]]:
    """Return the treatment, the outcome, the effect modifiers and the other controls."""
    if estimand.identifier_method is None:  # as identify_effect_auto leaves it
        if not (estimand.estimands or {}).get("backdoor"):
            raise ValueError("FIDDLE adjusts for confounders, but the estimand has no back-door set.")
        estimand.set_identifier_method("backdoor")
    if not re.fullmatch(r"backdoor\d*|general_adjustment", estimand.identifier_method):
        raise ValueError(
            f"FIDDLE adjusts for confounders; use 'backdoor.fiddle', not {estimand.identifier_method!r}."
        )
    if len(estimand.treatment_variable) != 1 or len(estimand.outcome_variable) != 1:
        raise ValueError("FIDDLE takes one treatment and one outcome. Combine several treatments into arms.")
    # DoWhy's sets come in an order that differs between processes. The data's order does not.
    adjusted, modifiers = set(estimand.get_adjustment_set()), set(modifier_names or ())
    if absent := sorted(adjusted - set(data.columns)):
        raise ValueError(f"The adjustment set has columns that the data lack: {listing(absent)}.")
    return (
        estimand.treatment_variable[0],
        estimand.outcome_variable[0],
        [name for name in data.columns if name in modifiers],
        [name for name in data.columns if name in adjusted and name not in modifiers],
    )
