"""Step 3 of FIDDLE: every estimate is a ratio of two means of scores.

A population is a weight h(x) on the rows. Its mean outcome in arm k is E[N_k] / E[D], with

    N_k = D mu_k + 1[T = k] h (y - mu_k) / pi_k,    D = h + sum_j dh/dpi_j (1[T = j] - pi_j),

so that errors in the nuisances cancel to first order. Everyone has h = 1, the rows of arm a have
h = pi_a, and the overlap population h = 1 / sum_j (1 / pi_j). Where outcomes are missing, the residual
is also divided by the chance of being observed. For a dose with residual v, D = v^2, and the two N
differ by v (y - E[y | x]). With two arms, that is the overlap score again. For several columns of doses,
v is a vector, and their slopes solve the linear system E[v v'] theta = E[v (y - E[y | x])].
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fiddle_econml._aipw.variance import sandwich
from fiddle_econml._base.shards import Array, total, totals
from fiddle_econml._data.rows import Rows
from fiddle_econml._stored import stored

Key = str | int
"""A population: "ate", "overlap", "trimmed", or the code of the arm whose rows it is."""

_TRIMMED = 0.2  # of an equal share; with two arms, Crump et al.'s 0.1 to 0.9
_TINY = 1e-12


@stored
@dataclass
class Means:
    """Estimates with their joint covariance."""

    values: Array
    covariance: Array
    dof: float  # of Student's t; infinite without clusters
    n_rows: int

    def against_control(self) -> tuple[Array, Array]:
        """Each arm's mean less the first's, with their covariance."""
        rows = np.eye(len(self.values))[1:] - np.eye(len(self.values))[0]
        return rows @ self.values, rows @ self.covariance @ rows.T


@dataclass
class Scores:
    rows: Rows  # with no weight outside the population
    values: Array  # N, as (rows, arms); for a dose, zero and the effect's
    share: Array  # D
    tilt: Array  # h
    balancing: Array  # the weight of each row's residual; with several doses, a column for each
    chances: Array | None = None  # the propensities that those weights divide by
    excess: Array | None = None  # each treated arm's further variance, as a share of its effect's

    @classmethod
    def of_arms(
        cls, rows: Rows, outcomes: Array, propensity: Array, response: Array | None, key: Key
    ) -> Scores:
        """`response` is one over the chance of being observed, or zero without an outcome."""
        received = rows.t[:, None] == np.arange(outcomes.shape[1])
        propensity = np.maximum(propensity, _TINY)
        own = propensity[received]
        if key == "overlap":
            tilt = 1 / (1 / propensity).sum(axis=1)
            share = np.square(tilt / own)
        elif isinstance(key, str):
            tilt = share = np.ones(len(own))
        else:
            tilt, share = propensity[:, key], received[:, key].astype(float)
        balancing = tilt / own * (1.0 if response is None else response)
        values = share[:, None] * outcomes
        values[received] += balancing * (rows.y - outcomes[received])
        return cls(rows, values, share, tilt, balancing, propensity)

    @classmethod
    def of_dose(cls, rows: Rows, outcome: Array, expected: Array) -> Scores:
        """With several columns D is one, and N is the solution plus the row's influence on it."""
        v, residual = rows.doses - expected, rows.y - outcome
        if v.shape[1] == 1:
            v = v[:, 0]
            return cls(rows, np.column_stack([np.zeros(len(v)), v * residual]), np.square(v), np.square(v), v)
        moment, right, size = totals(v.T * rows.weight @ v, rows.weight * residual @ v, rows.weight.sum())
        scale = np.outer(*[np.sqrt(np.diag(moment)) + 1e-150] * 2)
        if np.linalg.eigvalsh(moment / scale)[0] < _TINY:
            raise ValueError("The doses are collinear in these rows. Use more rows, or fewer doses or terms.")
        inverse = np.linalg.inv(moment / scale) / scale
        slopes, balancing, ones = inverse @ right, v @ inverse * size, np.ones(len(v))
        effects = slopes + balancing * (residual - v @ slopes)[:, None]
        return cls(rows, np.column_stack([np.zeros(len(v)), effects]), ones, ones, balancing)

    @property
    def effects(self) -> Array:
        """N of each arm but the control, less the control's."""
        return self.values[:, 1:] - self.values[:, :1]

    @property
    def by_row(self) -> Array:
        """Each row's own noisy effects, to be weighted by `share`."""
        share = self.share[:, None]
        return np.divide(self.effects, share, out=np.zeros(self.effects.shape), where=share > 0)

    def means(self) -> Means:
        means = ratio_of_means(self.values, self.share, self.rows, self.balancing[0].size)[0]
        if self.excess is not None:
            means.covariance[1:, 1:] += np.diag(self.excess * np.diag(means.against_control()[1]))
        return means


def ratio_of_means(scores: Array, share: Array, rows: Rows, n_parameters: int = 1) -> tuple[Means, Array]:
    """Estimate E[scores] / E[share]; also return each row's influence on the estimates."""
    weight = rows.weight
    size, sums, n_rows = totals(weight @ share, weight @ scores, np.count_nonzero(weight * share))
    values = sums / size
    influence = (scores - share[:, None] * values) * (weight / size)[:, None]
    covariance, dof = sandwich(influence, rows, n_parameters)
    return Means(values, covariance, dof, int(n_rows)), influence


def trimming_bound(n_arms: int) -> float:
    return _TRIMMED / n_arms


def default_clip(t: Array, weight: Array, n_arms: int) -> float:
    """5 / (sqrt(n) log n), which shrinks as data grow, but at most a fifth of the rarest arm's share."""
    n, sizes = totals(np.count_nonzero(weight), np.bincount(t, weight, n_arms))
    return _least_chance(n, sizes.min() / sizes.sum())


def clip_propensity(propensity: Array, clip: float) -> Array:
    """A clip of zero changes nothing, and so lets an expected dose through."""
    return np.clip(propensity, clip, 1 - clip) if clip else propensity


def response_weights(rows: Rows, chance: Array) -> Array:
    """One over each row's clipped `chance` of being observed, or zero if it was not."""
    return rows.observed / np.maximum(chance, response_floor(rows))


def response_floor(rows: Rows) -> float:
    n, seen = total([np.count_nonzero(rows.weight), np.count_nonzero(rows.seen.weight)])
    return _least_chance(n, seen / n)


def _least_chance(n: float, share: float) -> float:
    return float(min(5 / (np.sqrt(n) * np.log(max(n, 2))), share / 5))
