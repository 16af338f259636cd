"""The columns that a DoWhy estimand asks for."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Any

import pandas as pd

from fiddle_econml._utils.checks import listing


def read_estimand(estimand: Any, data: pd.DataFrame) -> tuple[list[str], str, set[Any]]:
    """Return the treatments, the outcome and the adjustment set. An instrument's estimand has no such set."""
    if estimand.identifier_method is None:  # as identify_effect_auto leaves it
        if not (estimand.estimands or {}).get("backdoor"):
            raise ValueError("FIDDLE adjusts for confounders, but the estimand has no back-door set.")
        estimand.set_identifier_method("backdoor")
    if not re.fullmatch(r"backdoor\d*|general_adjustment|iv", estimand.identifier_method):
        raise ValueError(f"Use 'backdoor.fiddle' or 'iv.fiddle', not {estimand.identifier_method!r}.")
    if len(estimand.outcome_variable) != 1:
        raise ValueError("FIDDLE takes one outcome. Estimate the effect on each in turn.")
    adjusted = set() if estimand.identifier_method == "iv" else present(estimand.get_adjustment_set(), data)
    return list(estimand.treatment_variable), estimand.outcome_variable[0], adjusted


def present(names: Iterable[str], data: pd.DataFrame) -> set[Any]:
    if absent := sorted(set(names) - set(data.columns)):
        raise ValueError(f"The adjustment set has columns that the data lack: {listing(absent)}.")
    return set(names)


def choose_instrument(estimand: Any, data: pd.DataFrame, chosen: Any) -> str:
    """DoWhy's placebo renames the instruments."""
    names = estimand.instrumental_variables or []
    wanted = [chosen] if isinstance(chosen, str) else chosen
    usable = [name for name in names if name in data.columns]
    if wanted is not None:
        usable = [name for name in usable if name in wanted or name.removeprefix("placebo_") in wanted]
    if len(usable) != 1:
        raise ValueError(
            f"iv.fiddle needs one instrument that is in the data, "
            f"and the estimand has {listing(names) or 'none'}. "
            "Choose with method_params={'iv_instrument_name': ...}."
        )
    return usable[0]
