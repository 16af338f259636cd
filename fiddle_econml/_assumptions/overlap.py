"""Overlap, and other counts that say how far to trust an estimate."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fiddle_econml._aipw.predictions import NuisancePredictions
from fiddle_econml._assumptions.populations import Population
from fiddle_econml._data.rows import Rows
from fiddle_econml._stored import stored
from fiddle_econml._utils.shards import Array, cluster_sums, total, weighted_mean

_BINS = 200
_FEW_CLUSTERS = 20  # below it, the normal approximation is poor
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
        places, columns, counted, lowest, highest = predictions.places()
        n_columns = len(lowest)
        cells = columns * _BINS + np.clip(places * _BINS, 0, _BINS - 1).astype(int)
        histograms = total([np.bincount(each, counted, n_columns * _BINS) for each in cells])
        sizes = everyone.sizes, everyone.effective_sizes
        return cls(
            clip, everyone.n_clipped, *sizes, lowest, highest, histograms.reshape(-1, n_columns, _BINS)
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
