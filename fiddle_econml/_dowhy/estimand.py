"""The columns that a DoWhy estimand asks for."""

from __future__ import annotations

import copy
import re
from collections.abc import Iterable
from typing import Any

import pandas as pd

from fiddle_econml._utils.checks import listing


def read_estimand(estimand: Any, data: pd.DataFrame) -> tuple[list[str], list[str], set[Any]]:
    """Return the treatments, the outcomes and the adjustment set. An instrument's estimand has none."""
    if estimand.identifier_method is None:  # as identify_effect_auto leaves it
        if not (estimand.estimands or {}).get("backdoor"):
            raise ValueError("FIDDLE adjusts for confounders, but the estimand has no back-door set.")
        estimand.set_identifier_method("backdoor")
    if not re.fullmatch(r"backdoor\d*|general_adjustment|iv", estimand.identifier_method):
        raise ValueError(f"Use 'backdoor.fiddle' or 'iv.fiddle', not {estimand.identifier_method!r}.")
    adjusted = set() if estimand.identifier_method == "iv" else present(estimand.get_adjustment_set(), data)
    return list(estimand.treatment_variable), list(estimand.outcome_variable), adjusted


def present(names: Iterable[str], data: pd.DataFrame) -> set[Any]:
    names = as_names(names)
    if absent := sorted(set(names) - set(data.columns)):
        raise ValueError(f"The adjustment set has columns that the data lack: {listing(absent)}.")
    return set(names)


def as_names(given: Any) -> list[str]:
    return [given] if isinstance(given, str) else list(given)


def with_named_instruments(estimand: Any, named: Any) -> Any:
    """DoWhy finds only instruments that need no adjustment, and without one its estimate is None."""
    if (
        getattr(estimand, "identifier_method", None) != "iv"
        or (estimand.estimands or {}).get("iv") is not None
    ):
        return estimand
    if named is None:
        raise ValueError(
            "DoWhy found no instrument, as it overlooks those that are valid only given covariates. Name "
            "yours: method_params={'iv_instrument_name': ..., 'common_causes': [...]}."
        )
    completed = copy.deepcopy(estimand)
    completed.instrumental_variables = as_names(named)
    assumption = f"{listing(as_names(named))} is an instrument given the common causes"
    completed.estimands = {
        **(estimand.estimands or {}),
        "iv": {"estimand": 0, "assumptions": {"Named": assumption}},
    }
    return completed


def choose_instruments(estimand: Any, data: pd.DataFrame, named: Any) -> list[str]:
    """Return the `named` instruments, or else all of the estimand's that were observed."""
    found = [name.removeprefix("placebo_") for name in estimand.instrumental_variables or []]
    names = [name for name in data.columns if name in found] if named is None else as_names(named)
    if not names or not set(names) <= set(data.columns):
        raise ValueError(
            f"iv.fiddle needs instruments that are in the data, and got {listing(names or found) or 'none'}. "
            "Choose with method_params={'iv_instrument_name': ...}."
        )
    is_placebo = list(estimand.treatment_variable) == ["placebo"]  # DoWhy's placebo renames the instruments
    return [f"placebo_{name}" if is_placebo and f"placebo_{name}" in data else name for name in names]
