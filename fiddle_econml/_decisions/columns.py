"""The caller's columns as a rule reads them: numbers that are cut, and levels that are grouped."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fiddle_econml._data.encoder import Encoder
from fiddle_econml._data.variables import MISSING, Variable, as_date, variables_of
from fiddle_econml._decisions.tree import BINS
from fiddle_econml._utils.checks import tidy
from fiddle_econml._utils.shards import Array

_CUT_PRECISION = 0.05  # of the distance between the quartiles, so that a cut has few digits
_CLOCK_UNITS = (86_400, 3_600, 60, 1)  # a day, an hour, a minute and a second
_PRIOR_ROWS = 10  # by which a level's mean effect is shrunk, before the levels are put in order


@dataclass
class Column:
    """One that a rule can ask about. Whether a number is missing is a column of its own."""

    variable: Variable
    asks_if_missing: bool = False

    @property
    def labels(self) -> list[str] | None:
        """Of its levels, in the order of their codes. A number has none."""
        variable = self.variable
        if self.asks_if_missing:
            return ["present", "missing"]
        if variable.levels is None:
            return None
        return [*variable.levels, variable.rest or "", MISSING]

    def values(self, encoded: Array) -> Array:
        """Return its numbers, or its levels' codes. A level that is new counts as the commonest."""
        variable = self.variable
        is_missing = np.zeros(len(encoded)) if variable.missing is None else encoded[:, variable.missing]
        if self.asks_if_missing:
            return is_missing.astype(np.int64)
        own = encoded[:, variable.outputs]
        if variable.levels is None:
            return own[:, 0].astype(float)
        return np.column_stack([own, 1 - own.sum(axis=1), 2 * is_missing]).argmax(axis=1)

    def bounds(self, values: Array, effects: Array, weight: Array) -> Array:
        """Return the upper ends of a number's bins, or the bin of each level, by its rows' `effects`."""
        if (labels := self.labels) is not None:
            return _bins_of_levels(values, len(labels), effects, weight)
        distinct = np.unique(values)
        if len(distinct) <= BINS:
            return distinct[:-1]
        cuts = np.quantile(values, np.arange(1, BINS) / BINS, method="lower")
        spread = _CUT_PRECISION * (np.ptp(cuts[BINS // 4 - 1 : 3 * BINS // 4]) or np.ptp(values))
        if self.variable.is_time:
            unit = next((unit for unit in _CLOCK_UNITS if unit <= spread), 1)
            return np.unique(np.round(cuts / unit) * unit)
        return np.unique(np.round(cuts, -int(np.floor(np.log10(spread)))))

    def binned(self, values: Array, bounds: Array) -> Array:
        return np.searchsorted(bounds, values) if self.labels is None else bounds[values]

    def conditions(self, bounds: Array, cut: int, values: Array) -> tuple[str, str]:
        """Say in words which of these rows are within a `cut`, and which are beyond it."""
        name = self.variable.name
        if (labels := self.labels) is not None:
            codes = np.unique(values)
            sides = [
                [labels[code] for code in codes if (bounds[code] <= cut) == side] for side in (True, False)
            ]
            first, second = (f"{name} is {' or '.join(side)}" for side in sides)
            return first, second
        bound = float(bounds[cut])
        if np.isin(values, (0, 1)).all():
            return f"{name} is 0", f"{name} is 1"
        shown = as_date(bound) if self.variable.is_time else f"{tidy(bound):.12g}"
        conditions = [f"{name} <= {shown}", f"{name} > {shown}"]
        if self.variable.missing is not None:  # a missing value stands at the mean
            conditions[int(self.variable.fill[0] > bound)] += " or is missing"
        return conditions[0], conditions[1]


def columns_of(encoder: Encoder) -> list[Column]:
    variables = variables_of(encoder)
    with_gaps = [
        variable for variable in variables if variable.levels is None and variable.missing is not None
    ]
    return [*map(Column, variables), *(Column(variable, asks_if_missing=True) for variable in with_gaps)]


def _bins_of_levels(codes: Array, n_levels: int, effects: Array, weight: Array) -> Array:
    """Put the levels in the order of their mean effects, so that any cut is a sensible set of them.

    With several treated arms, that order is along the direction in which the levels differ most.
    """
    sizes = np.bincount(codes, weight, n_levels)
    deviations = effects - weight @ effects / weight.sum()
    sums = np.column_stack([np.bincount(codes, weight * each, n_levels) for each in deviations.T])
    means = sums / (sizes + _PRIOR_ROWS)[:, None]
    direction = np.linalg.svd(means * np.sqrt(sizes)[:, None], full_matrices=False)[2][0]
    direction *= np.sign(direction[np.abs(direction).argmax()])
    ranks = np.argsort(np.argsort(means @ direction, kind="stable"))
    return ranks * min(BINS, n_levels) // n_levels
