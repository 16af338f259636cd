"""The effect within each subgroup of one or more variables, and a test of whether they differ."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from fiddle_econml._aipw.comparison import Comparison
from fiddle_econml._aipw.inference import SCALES, Effect
from fiddle_econml._aipw.variance import sandwich
from fiddle_econml._data.columns import one_or_more_columns
from fiddle_econml._data.inputs import MIN_ARM_ROWS
from fiddle_econml._data.variables import MISSING
from fiddle_econml._result.heterogeneity import warn_if_chosen_by_effect
from fiddle_econml._result.result import Result
from fiddle_econml._result.tables import effect_row, index_in_own_order
from fiddle_econml._utils.arithmetic import correlations, ratio_or_zero
from fiddle_econml._utils.checks import check_choice, check_number, listing, tidy
from fiddle_econml._utils.rounding import in_figures
from fiddle_econml._utils.shards import Array
from fiddle_econml._utils.warning import warn

_FEW_VALUES = 10
_QUARTILES = 4
_EMPTY = dict.fromkeys(("estimate", "stderr", "ci_lower", "ci_upper", "pvalue"), np.nan)


def subgroup_table(result: Result, by: Any, comparison: Comparison, scale: str, alpha: float) -> pd.DataFrame:
    """One variable's table is indexed by its levels, and that of several by the variable too."""
    check_choice("scale", scale, SCALES)
    check_number("alpha", alpha, 0, 1)
    if scale != "difference":
        result.require_means(f"scale={scale!r}")
    result.treatment.check_effect(comparison, scale)
    result.outcome.check_scale(scale)

    subgroups = _Subgroups(result, comparison, scale, alpha)
    columns = _read(result, by)
    tables = [subgroups.of(column) for column in columns]
    table = tables[0]
    if len(tables) > 1:
        index = [
            (column.name, str(tidy(level)))
            for column, own in zip(columns, tables, strict=True)
            for level in own.index
        ]
        table = pd.concat(tables, ignore_index=True).set_axis(
            index_in_own_order(index, ["variable", "level"])
        )
    is_empty = table["reason"] != ""
    if not is_empty.any():
        return table.drop(columns="reason")
    warn(f"These subgroups have no estimate, for the table's `reason`: {listing(table.index[is_empty])}.")
    return table


def _read(result: Result, by: Any) -> list[pd.Series]:
    columns = one_or_more_columns(by, "by")
    has_index = isinstance(by, pd.Series | pd.DataFrame)
    for column in columns:
        result.predictions.aligned(column if has_index else column.array, "by", may_lack=True)
    return columns


def _is_measurement(column: pd.Series, result: Result) -> bool:
    """Whether it holds numbers that are not codes, with many values, some too rare to stand alone."""
    is_number = pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_bool_dtype(column)
    if not is_number or result.schema.column_kinds.get(str(column.name)) == "category":
        return False
    counts = column.value_counts()
    return len(counts) > _FEW_VALUES and counts.min() < MIN_ARM_ROWS * min(result.predictions.n_arms, 2)


def _levels(column: pd.Series, result: Result) -> tuple[Array, pd.Index]:
    """Return each row's code, and the labels. The missing ones come last."""
    if _is_measurement(column, result):
        values = column.astype(float)
        quartile = pd.qcut(values, _QUARTILES, labels=False, duplicates="drop")
        ranges = values.groupby(quartile.to_numpy()).agg(["min", "max"])
        names = {k: f"{_number(low)} to {_number(high)}" for k, (low, high) in ranges.iterrows()}
        column = quartile.map(names).astype(pd.CategoricalDtype(list(dict.fromkeys(names.values()))))
    codes, labels = pd.factorize(column, sort=True)
    if (codes < 0).any():
        return np.where(codes < 0, len(labels), codes), pd.Index([*map(tidy, labels), MISSING], dtype=object)
    return codes, pd.Index(labels)


def _number(value: float) -> str:
    return str(int(value)) if value.is_integer() else in_figures(value)


@dataclass
class _Subgroups:
    result: Result
    comparison: Comparison
    scale: str
    alpha: float

    def of(self, column: pd.Series) -> pd.DataFrame:
        codes, labels = _levels(column, self.result)
        warn_if_chosen_by_effect(self.result, codes)
        lines = []
        effects = {}
        reasons = [""] * len(labels)
        for code in range(len(labels)):
            mask = codes == code
            line = {"n": np.count_nonzero(mask * self.result.predictions.rows.weight), **_EMPTY}
            try:
                effects[code] = self.result.effect(mask, self.comparison, self.scale, self.alpha)
            except ValueError as error:  # the arguments were checked, so this is about the subgroup's rows
                reasons[code] = str(error)
            else:
                line |= {"n": effects[code].n, **effect_row(effects[code])}
            lines.append(line | self._counts(mask))
        table = pd.DataFrame(lines, index=labels.rename(column.name))
        return table.assign(pvalue_interaction=self._interaction(codes, effects), reason=reasons)

    def _counts(self, mask: Array) -> dict[str, int]:
        """Count each arm's rows, and their events if the outcome has any."""
        result = self.result
        rows = result.predictions.rows
        if result.diagnosed is not result or not result.treatment.categories:
            return {}
        marks = {"n": rows.weight > 0}
        if result.outcome.is_binary or rows.status is not None:
            marks["events"] = rows.event_marks[0]
        return {
            f"{name}_{label}": int(np.count_nonzero(marked & mask & (rows.t == arm)))
            for name, marked in marks.items()
            for arm, label in enumerate(result.treatment.labels)
        }

    def _interaction(self, codes: Array, effects: dict[int, Effect]) -> float:
        """Return the p-value of Wald's test that the effects are equal; of ratios, their logarithms.

        Subgroups have no rows in common, so their estimates are correlated only through clusters.
        """
        if len(effects) < 2:
            return np.nan
        values, stderr = np.transpose([(effect.value, effect.stderr) for effect in effects.values()])
        if self.scale != "difference":
            values, stderr = np.log(values), stderr / values
        correlation = np.eye(len(values))
        rows = self.result.predictions.rows
        if rows.clusters is not None:
            influence = [
                self.result.influence(codes == code, self.comparison, self.scale) for code in effects
            ]
            correlation = correlations(sandwich(np.column_stack(influence), rows)[0])

        contrasts = np.diff(np.eye(len(values)), axis=0)
        covariance = contrasts @ (correlation * np.outer(stderr, stderr)) @ contrasts.T
        scaled = ratio_or_zero(contrasts @ values, np.sqrt(np.diag(covariance)))
        inverse = np.linalg.pinv(correlations(covariance), hermitian=True)
        wald = float(scaled @ inverse @ scaled)
        k = len(contrasts)
        dof = self.result.everyone.dof
        if np.isinf(dof):
            return float(stats.chi2.sf(wald, k))
        left = max(dof - k + 1, 1)  # Hotelling's reference, since the covariance rests on few clusters
        return float(stats.f.sf(wald * left / (dof * k), k, left))
