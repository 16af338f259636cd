"""The functions of a dose that `treatment_featurizer="spline"` draws on."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fiddle_econml._stored import stored
from fiddle_econml._utils.shards import Array, sample_of

_KNOTS = (0.05, 0.275, 0.5, 0.725, 0.95)  # quantiles, after Harrell; a small study takes every other one
_ROWS_FOR_ALL_KNOTS = 100
_FURTHER_KNOTS = np.array([0.02, 0.1, 0.16, 0.22, 0.35, 0.42, 0.58, 0.65, 0.78, 0.84, 0.9, 0.98])  # quantiles
_JUMPS = np.linspace(0.04, 0.96, 47)  # quantiles
_LOG_SHIFTS = (0.01, 0.1, 0.5)  # quantiles of the doses' distance from the lowest
_HEAP = 0.04  # the least fraction of the rows on one dose
_ABOVE_NEIGHBOUR = 5  # a heap has so many times the rows of the next dose, which a count's zero seldom has


@stored
class DoseTerm(NamedTuple):
    """One function of the dose t, beside the spline's columns.

    A "heap" is 1[t = at], a "jump" is 1[t > at], and a "log" is log(1 + (t - at) / scale). A "knot" bends at
    `at`, and is straight again from `at + scale` on.
    """

    kind: str
    at: float
    scale: float = 1.0

    def __call__(self, dose: Array) -> Array:
        if self.kind == "heap":
            return (dose == self.at).astype(float)
        if self.kind == "jump":
            return (dose > self.at).astype(float)
        distance = np.maximum(dose - self.at, 0) / self.scale
        if self.kind == "log":
            return np.log1p(distance)
        return np.where(distance < 1, distance**2, 2 * distance - 1)


def term_values(terms: list[DoseTerm], dose: Array) -> Array:
    """Return a (rows, terms) array."""
    return np.column_stack([np.empty((len(dose), 0)), *(term(dose) for term in terms)])


def first_terms(sample: Array, n_units: int) -> tuple[Array, list[DoseTerm]]:
    """Return the knots and the heaps that the doses alone call for.

    Rows that are heaped on the lowest dose or the highest, such as all who took none, need not lie on the
    curve of the others. They get a level of their own, and the knots are quantiles of the other rows.
    `n_units` counts the rows, or with clusters each one's distinct doses.
    """
    values, counts = np.unique(sample, return_counts=True)
    heaps = []
    for end, neighbour in ((0, 1), (-1, -2)) if len(values) > len(_KNOTS) else ():
        if counts[end] >= max(_HEAP * len(sample), _ABOVE_NEIGHBOUR * counts[neighbour]):
            heaps.append(DoseTerm("heap", float(values[end])))
    others = sample[~np.isin(sample, [heap.at for heap in heaps])]
    levels = _KNOTS if min(len(others), n_units) >= _ROWS_FOR_ALL_KNOTS else _KNOTS[::2]
    if len(values) <= len(levels):  # each dose gets a level
        return values, heaps
    return np.unique(np.quantile(others, levels)), heaps


def candidate_terms(doses: Array) -> list[DoseTerm]:
    """Return what a richer curve could add: a level for each heap, a logarithmic scale, knots and jumps."""
    sample = sample_of(doses)
    values, counts = np.unique(sample, return_counts=True)
    heaps = [DoseTerm("heap", float(value)) for value in values[counts >= _HEAP * len(sample)]]

    lowest = values[0]
    shifts = np.quantile(sample[sample > lowest] - lowest, _LOG_SHIFTS)
    if lowest > 0:  # that is log t itself
        shifts = np.append(lowest, shifts)
    logarithms = [DoseTerm("log", float(lowest), float(shift)) for shift in np.unique(shifts)]

    edges = np.unique(np.append(np.quantile(sample, _FURTHER_KNOTS), values[[0, -1]]))
    bends = [
        DoseTerm("knot", float(at), float(width))
        for at, width in zip(edges[:-1], np.diff(edges), strict=True)
    ]
    jumps = [DoseTerm("jump", float(at)) for at in np.unique(np.quantile(sample, _JUMPS))]
    return heaps + logarithms + bends + jumps


def natural_spline(dose: Array, knots: Array) -> Array:
    """Cubic between the knots and straight beyond them (Hastie, Tibshirani and Friedman, section 5.2.1)."""
    if len(knots) < 3:
        return dose[:, None]
    cubes = np.maximum(dose[:, None] - knots, 0) ** 3 / np.ptp(knots) ** 2
    divided = (cubes[:, :-1] - cubes[:, -1:]) / (knots[-1] - knots[:-1]) * np.ptp(knots)
    return np.column_stack([dose, divided[:, :-1] - divided[:, -1:]])
