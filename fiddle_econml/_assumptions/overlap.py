"""Overlap, and other counts that say how far to trust an estimate."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fiddle_econml._aipw.predictions import NuisancePredictions
from fiddle_econml._aipw.scores import response_floor
from fiddle_econml._assumptions.populations import CLIPPED_FRACTION, Population
from fiddle_econml._data.doses import Curve
from fiddle_econml._data.rows import Rows
from fiddle_econml._stored import stored
from fiddle_econml._utils.checks import listing
from fiddle_econml._utils.matrix import column_range
from fiddle_econml._utils.shards import Array, cluster_sums, total, weighted_mean
from fiddle_econml._utils.warning import warn

_BINS = 200
# below these, the normal approximation is poor
_FEW_EVENTS = 10
_FEW_CLUSTERS = 20
_CONTRADICTED = 3.5  # standard errors; one true experiment in a thousand is so far off


@stored
@dataclass
class Overlap:
    """Summaries of the propensities. Each array runs over arms.

    For doses they summarise each dose, and a second histogram has the part that the covariates leave.
    """

    clip: float
    n_clipped: int  # rows with any propensity clipped
    sizes: Array
    effective_sizes: Array  # Kish's, under inverse-probability weights
    lowest: Array
    highest: Array
    histograms: Array  # (propensity of arm, rows of arm, bins over 0 to 1)

    @classmethod
    def measure(cls, predictions: NuisancePredictions, everyone: Population, clip: float) -> Overlap:
        rows = predictions.rows
        values = predictions.raw
        n_columns = values.shape[1]
        if rows.dose is None:
            places = values.T
            lowest, highest = column_range(values)
            cells = rows.t
            weight = rows.weight > 0
        else:
            lowest, highest = column_range(rows.doses)
            unexplained = rows.doses - values + weighted_mean(rows.doses, rows.weight)
            places = ((np.stack([rows.doses, unexplained]) - lowest) / (highest - lowest)).reshape(2, -1)
            cells = np.tile(np.arange(n_columns), len(values))
            weight = np.repeat(rows.weight > 0, n_columns)
        cells = cells * _BINS + np.clip(places * _BINS, 0, _BINS - 1).astype(int)
        histograms = total([np.bincount(column, weight, n_columns * _BINS) for column in cells])
        sizes = everyone.sizes, everyone.effective_sizes
        return cls(
            clip, everyone.n_clipped, *sizes, lowest, highest, histograms.reshape(-1, n_columns, _BINS)
        )


def warn_outside(curve: Curve, doses: Array) -> None:
    """Warn of doses that no row got, or else of those that some kinds of rows never got."""
    low, high = curve.percentiles[[0, -1]]
    if len(outside := np.unique(doses[(doses < low) | (doses > high)])):
        warn(
            f"The fitted doses run from {low:.4g} to {high:.4g}. At {listing(outside.tolist(), 3)}, outside "
            "that support, the curve is extrapolated, which its interval leaves out."
        )
        return
    if curve.common_range is None:
        return
    low, high = curve.common_range
    is_rare = ((doses < low) | (doses > high)) & ~np.isin(doses, curve.heaps)
    if is_rare.any():
        common = (
            f"Rows of every kind are found from {low:.4g} to {high:.4g}"
            if low < high
            else "No range has all kinds"
        )
        warn(
            f"A fifth of the rows or more, going by their covariates, never got a dose as far out as "
            f"{listing(np.unique(doses[is_rare]).tolist(), 3)}. Their response there is extrapolated, "
            f"which the interval leaves out. {common}."
        )


def few_groups(rows: Rows, n_arms: int) -> list[str]:
    if rows.clusters is None:
        return []
    member = np.eye(n_arms)[rows.t] * rows.with_outcome.weight[:, None]
    fewest = np.count_nonzero(cluster_sums(member, rows.clusters), axis=0).min()
    if min(n_arms, 2) * fewest >= _FEW_CLUSTERS:
        return []
    subject = "An arm has" if n_arms > 1 else "There are"
    return [f"{subject} only {fewest} groups, so the cluster-robust interval may be too narrow."]


def rarely_observed(rows: Rows, probability: Array) -> list[str]:
    floor = response_floor(rows)
    rare, n = total([np.count_nonzero(rows.weight[probability < floor]), np.count_nonzero(rows.weight)])
    if rare < CLIPPED_FRACTION * n:
        return []
    return [
        f"{rare:.0f} of {n:.0f} rows had a probability below {floor:.2g} of having an outcome. "
        "For such rows the estimate rests on extrapolation, which the interval leaves out. "
        "Consider a narrower population."
    ]


def few_events(everyone: Population, arms: list[object]) -> list[str]:
    """A binary outcome's interval rests on its rarer value, in each arm."""
    assert everyone.events is not None
    counts = everyone.events[:, ::-1].ravel()
    fewest = int(counts.argmin())
    if counts[fewest] >= _FEW_EVENTS:
        return []
    where = f" of arm {arms[fewest // 2]!r}" if len(counts) > 2 else ""
    return [
        f"Only {counts[fewest]:.0f} rows{where} {'have' if fewest % 2 else 'lack'} the "
        "event, so the interval is unreliable, above all for ratios."
    ]


def stated_probabilities(rows: Rows, known: Array, arms: list[object]) -> list[str]:
    """Test known propensities against the arms that rows got: overall, and where they are high or low."""
    member = rows.t[:, None] == np.arange(len(arms))
    expected = weighted_mean(known, rows.weight)
    observed = weighted_mean(member, rows.weight)
    for overall, factor in ((True, 1.0), (False, known - expected)):
        weight = rows.weight[:, None] * factor
        errors = weight * (member - known)
        variance = total((weight**2 * known * (1 - known)).sum(axis=0))
        if rows.clusters is not None:
            variance = np.maximum(variance, np.square(cluster_sums(errors, rows.clusters)).sum(axis=0))
        z = np.abs(total(errors.sum(axis=0))) / np.sqrt(variance + 1e-12)
        if z.max() > _CONTRADICTED:
            k = len(z) - 1 - int(np.argmax(z[::-1] > _CONTRADICTED))
            finding = (
                f"a fraction of {expected[k]:.1%}, but it has {observed[k]:.1%} of the rows"
                if overall
                else "probabilities that do not match which rows got it"
            )
            return [
                f"The stated propensity gives arm {arms[k]!r} {finding}. The estimate and its interval "
                "rely on it. Check it and the order of the arms, or leave it out so that it is estimated."
            ]
    return []
