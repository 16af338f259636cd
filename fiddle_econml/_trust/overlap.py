"""Overlap and balance: what the data say about how far to trust an estimate."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fiddle_econml._aipw.scores import count_clusters
from fiddle_econml._base.matrix import Covariates, Matrix, blocks_of, column_range, first_row
from fiddle_econml._base.shards import Array, cluster_sums, total, weighted_mean
from fiddle_econml._data.inputs import Rows
from fiddle_econml._stored import stored

_BINS = 200
_FEW_ROWS, _FEW_EVENTS, _FEW_CLUSTERS = 30, 10, 20  # below these, the normal approximation is poor
_CONTRADICTED = 3.5  # standard errors; one true experiment in a thousand is so far off
_CLIPPED_SHARE = 0.01  # of rows; fewer cannot move the average much
_EFFECTIVE_SHARE = 0.1  # of an arm's rows; below it a few weights dominate the variance


@stored
@dataclass
class Overlap:
    """Summaries of the propensities. Each array runs over arms."""

    clip: float
    n_clipped: int  # rows with any propensity clipped
    sizes: Array
    effective_sizes: Array  # Kish's, under inverse-probability weights
    lowest: Array
    highest: Array
    histograms: Array  # (propensity of arm, rows of arm, bins over 0 to 1)

    @classmethod
    def measure(cls, rows: Rows, raw: Array, clip: float) -> Overlap:
        clipped, used = clip_propensity(raw, clip), rows.weight > 0
        weights, n_arms = _weights(rows, clipped)[1], raw.shape[1]
        cell = rows.t * _BINS + np.minimum(raw.T * _BINS, _BINS - 1).astype(int)
        histograms = total([np.bincount(column, used, n_arms * _BINS) for column in cell])
        return cls(
            clip,
            int(total(np.count_nonzero(used & (raw != clipped).any(axis=1)))),
            total(np.bincount(rows.t, used, n_arms)).astype(np.int64),
            total(weights.sum(axis=0)) ** 2 / total(np.square(weights).sum(axis=0)),
            *column_range(raw),
            histograms.reshape(n_arms, n_arms, _BINS),
        )

    def concerns(self, rows: Rows, arms: list[object]) -> list[str]:
        notes, n = [], int(self.sizes.sum())
        if self.n_clipped >= _CLIPPED_SHARE * n:
            notes.append(
                f"Poor overlap: the propensity of {self.n_clipped} of {n} rows ({self.n_clipped / n:.1%}) "
                f"was clipped at {self.clip:.3g}. For such rows the estimate rests on extrapolation, which "
                "the interval leaves out. Consider the ATT, or a narrower population."
            )
        for arm, size, effective in zip(arms, self.sizes, self.effective_sizes, strict=True):
            if effective < max(_FEW_ROWS, _EFFECTIVE_SHARE * size):
                notes.append(
                    f"After weighting, the {size} rows of arm {arm!r} are worth only {effective:.0f}, "
                    "so the interval may be too narrow."
                )
        if rows.clusters is not None:
            fewest = min(count_clusters(rows.weight * (rows.t == a), rows.clusters) for a in range(len(arms)))
            if 2 * fewest < _FEW_CLUSTERS:
                notes.append(
                    f"An arm has only {fewest} groups, so the cluster-robust interval may be too narrow."
                )
        return notes


def few_events(rows: Rows, arms: list[object]) -> list[str]:
    """A binary outcome's interval rests on its rarer value, in each arm."""
    counts = total(np.bincount(2 * rows.t + (rows.y > 0), rows.weight > 0, 2 * len(arms)))
    fewest = int(counts.argmin())
    if counts[fewest] >= _FEW_EVENTS:
        return []
    return [
        f"Only {counts[fewest]:.0f} rows of arm {arms[fewest // 2]!r} {'have' if fewest % 2 else 'lack'} the "
        "event, so the interval is unreliable, above all for ratios."
    ]


def stated_chances(rows: Rows, known: Array, arms: list[object]) -> list[str]:
    """Test known propensities against the arms that rows got: overall, and where they are high or low."""
    member = rows.t[:, None] == np.arange(len(arms))
    expected, observed = weighted_mean(known, rows.weight), weighted_mean(member, rows.weight)
    for overall, factor in ((True, 1.0), (False, known - expected)):
        weight = rows.weight[:, None] * factor
        errors, variance = weight * (member - known), total((weight**2 * known * (1 - known)).sum(axis=0))
        if rows.clusters is not None:
            variance = np.maximum(variance, np.square(cluster_sums(errors, rows.clusters)).sum(axis=0))
        z = np.abs(total(errors.sum(axis=0))) / np.sqrt(variance + 1e-12)
        if z.max() > _CONTRADICTED:
            k = len(z) - 1 - int(np.argmax(z[::-1] > _CONTRADICTED))
            finding = (
                f"a share of {expected[k]:.1%}, but it has {observed[k]:.1%} of the rows"
                if overall
                else "chances that do not match which rows got it"
            )
            return [
                f"The stated propensity gives arm {arms[k]!r} {finding}. The estimate and its interval "
                "rely on it. Check it and the order of the arms, or leave it out so that it is estimated."
            ]
    return []


def clip_propensity(propensity: Array, clip: float) -> Array:
    return np.clip(propensity, clip, 1 - clip)


def standardised_differences(X: Covariates, rows: Rows, propensity: Array) -> Array:
    """Return (before and after weighting, arms - 1, columns) differences from the control.

    Both are in units of the two arms' pooled unweighted standard deviation.
    """
    plain, inverse = _weights(rows, propensity)
    weights, n_arms = np.hstack([plain, inverse]), plain.shape[1]
    weights /= total(weights.sum(axis=0))
    origin = first_row(X)
    means, squares = np.zeros((2 * n_arms, X.shape[1])), np.zeros((n_arms, X.shape[1]))
    for part in blocks_of(X, min_rows=16):
        block = Matrix.of(X[part], lambda x, j: x - origin[j], dtype=float)
        means += block.against(weights[part].T)
        squares += block.squares(weights[part, :n_arms].T)
    means = total(means).reshape(2, n_arms, -1)
    variance = np.maximum(total(squares) - means[0] ** 2, 0)
    difference = means[:, 1:] - means[:, :1]
    # A column that is constant within arms but differs between them gets a large finite value.
    pooled = np.maximum(np.sqrt((variance[1:] + variance[:1]) / 2), np.abs(difference[0]) / 100)
    return np.divide(difference, pooled, out=np.zeros_like(difference), where=pooled > 0)


def _weights(rows: Rows, propensity: Array) -> tuple[Array, Array]:
    """Each arm's (rows, arms) weights, without and with the inverse propensity."""
    plain = (rows.t[:, None] == np.arange(propensity.shape[1])) * rows.weight[:, None]
    return plain, np.divide(plain, propensity, out=np.zeros_like(plain), where=plain > 0)
