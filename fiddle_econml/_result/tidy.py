"""Every outcome's effects in one table, each by itself or all at once."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import pandas as pd

from fiddle_econml._aipw.comparison import Comparison
from fiddle_econml._aipw.inference import Effect, familywise
from fiddle_econml._aipw.variance import sandwich
from fiddle_econml._designs.outcome import naming_outcome
from fiddle_econml._designs.treatment import Pair
from fiddle_econml._result.result import Result
from fiddle_econml._result.risks import read_times, risk_by, timing_of
from fiddle_econml._result.tables import effect_row
from fiddle_econml._utils.shards import Array
from fiddle_econml._utils.warning import FiddleWarning, warn


def tidy_table(
    result: Result, pair: Pair, target: Any, scale: str, at: Any, alpha: float, simultaneous: bool
) -> pd.DataFrame:
    results = result.by_outcome
    if at is not None:
        results = [risk_by(result, float(time)) for time in read_times(at, "at", timing_of(result, "at"))]
    cells = [(one, comparison) for one in results for comparison in one.treatment.comparisons(pair)]

    def effects_at_level(level: float) -> list[Effect]:
        effects = []
        for one, comparison in cells:
            with naming_outcome(one.schema.outcome if result.further else None):
                effects.append(one.effect(target, comparison, scale, level))
        return effects

    effects = effects_at_level(alpha)
    pvalues = np.array([effect.pvalue for effect in effects])
    if simultaneous and len(cells) > 1:
        level, pvalues = familywise(pvalues, _covariance(cells, target, scale), alpha)
        with warnings.catch_warnings(action="ignore", category=FiddleWarning):  # they were given just now
            effects = effects_at_level(level)

    table = pd.DataFrame(map(effect_row, effects)).assign(pvalue=pvalues)
    table.insert(0, "outcome", [one.schema.outcome for one, _ in cells])
    table.insert(1, "contrast", [one.treatment.contrast_name(comparison) for one, comparison in cells])
    if result.schema.timing is not None:
        table["measure"] = [effect.measure for effect in effects]
    return table


def _covariance(cells: list[tuple[Result, Comparison]], target: Any, scale: str) -> Array:
    first, _ = cells[0]
    if first.row_predictions is None:
        warn(
            "A fit from Parquet keeps no scores, so these effects were taken to be independent. The "
            "simultaneous intervals hold all the same, but may be wider than they need be."
        )
        return np.eye(len(cells))
    influence = np.column_stack([result.influence(target, comparison, scale) for result, comparison in cells])
    return sandwich(influence, first.predictions.rows)[0]
