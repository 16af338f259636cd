"""The AIPW scores. Every estimate is a ratio E[N] / E[D] of two means of scores.

Each kind of treatment in `_designs/` says what N and D are.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from fiddle_econml._aipw.directions import Directions
from fiddle_econml._aipw.variance import degrees_of_freedom, sandwich
from fiddle_econml._data.rows import Rows
from fiddle_econml._stored import stored
from fiddle_econml._utils.arithmetic import ratio_or_zero
from fiddle_econml._utils.shards import Array, total, totals

Key = str | int
"""A population: "ate", "overlap", "trimmed", or the code of the arm whose rows it is."""

_TRIMMED = 0.2  # of one over the number of arms; with two arms, Crump et al.'s 0.1 to 0.9


@stored
@dataclass
class Means:
    """Estimates with their joint covariance."""

    values: Array
    covariance: Array
    dof: float  # of Student's t; infinite without clusters
    n_rows: int
    direction_errors: Array | None = None  # (effects, directions), with several columns of doses
    direction_dofs: Array | None = None  # (directions,)

    def dof_of(self, contrasts: Array) -> Array:
        """Return the degrees of freedom of each of the (..., effects) contrasts.

        An estimated variance has a relative error in proportion to 1 / sqrt(dof). Those of the directions
        come from the same residuals, so they are added in full, each by its part of the contrast's variance.
        """
        if self.direction_errors is None or self.direction_dofs is None:
            return np.full(contrasts.shape[:-1], self.dof)
        variances = np.square(contrasts @ self.direction_errors)
        relative_error = ratio_or_zero(variances @ self.direction_dofs**-0.5, variances.sum(axis=-1))
        dofs = np.divide(
            1, relative_error**2, out=np.full(relative_error.shape, np.inf), where=relative_error > 0
        )
        return np.minimum(dofs, self.direction_dofs.max())

    def against_control(self) -> tuple[Array, Array]:
        """Each arm's mean less the first's, with their covariance."""
        rows = np.eye(len(self.values))[1:] - np.eye(len(self.values))[0]
        return rows @ self.values, rows @ self.covariance @ rows.T


@dataclass
class Scores:
    rows: Rows  # with no weight outside the population
    values: Array  # N, as (rows, arms); for a dose, zero and the effect's
    denominator: Array  # D
    tilt: Array  # h
    balancing: Array  # the weight of each row's residual; with several doses, a column for each
    probabilities: Array | None = None  # the propensities that those weights divide by
    extra_variance: Array | None = None  # of each treated arm's mean, as a fraction of its effect's
    directions: Directions | None = None  # the same for several columns of doses

    @property
    def effects(self) -> Array:
        """N of each arm but the control, less the control's."""
        return self.values[:, 1:] - self.values[:, :1]

    @property
    def by_row(self) -> Array:
        """Each row's own noisy effects, to be weighted by D."""
        return ratio_or_zero(self.effects, self.denominator[:, None])

    def means(self) -> Means:
        """Return each arm's mean outcome, or for a dose zero and its effects."""
        values, influence = ratio_of_means(self.values, self.denominator, self.rows)
        covariance, dof = sandwich(influence, self.rows, n_parameters=self.balancing[0].size)
        covariance = self._with_extra_variances(self._with_known_level(covariance)[:, None, :, None])
        n_rows = total(np.count_nonzero(self.rows.weight * self.denominator))
        means = Means(values, covariance[:, 0, :, 0], dof, int(n_rows))
        if self.directions is not None:
            means.covariance[1:, 1:], means.direction_errors = self.directions.adjusted(
                means.covariance[1:, 1:]
            )
            n_units = self.rows.unit_count()
            by_direction = [replace(self.rows, dof_fraction=each) for each in self.directions.dof_fractions]
            means.direction_dofs = np.array([degrees_of_freedom(n_units, rows) for rows in by_direction])
        return means

    def covariance(self, influence: Array, n_parameters: int = 1) -> tuple[Array, float]:
        """Return the covariance of any statistics of each arm's scores, and its degrees of freedom.

        `influence` is (rows, arms, statistics), with the control first, and the covariance is (arms,
        statistics, arms, statistics). It is the sandwich, and each treated arm has its further variance from
        step 8 on top:

            Cov(arm) += extra_variance[arm] Cov(arm - control).

        That part is the outcome model's error in that arm alone, so it is independent of every other arm.
        """
        n_rows, n_arms, n_statistics = influence.shape
        covariance, dof = sandwich(influence.reshape(n_rows, -1), self.rows, n_parameters)
        return self._with_extra_variances(covariance.reshape(n_arms, n_statistics, n_arms, n_statistics)), dof

    def _with_known_level(self, covariance: Array) -> Array:
        """Take step 8's factor off the part of the arms' means that no model's fit can hide.

        With the arms' shares p of the population, p'means is about its plain mean outcome. The factor is for
        the contrasts, so it stays only on each arm's departure from that level.
        """
        rows = self.rows
        if rows.variance_factor <= 1:
            return covariance
        sizes = total(np.bincount(rows.t, rows.weight * self.denominator, len(covariance)))
        departures = np.eye(len(sizes)) - sizes / sizes.sum()
        kept = 1 / rows.variance_factor
        return kept * covariance + (1 - kept) * departures @ covariance @ departures.T

    def _with_extra_variances(self, covariance: Array) -> Array:
        if self.extra_variance is not None:
            for arm, extra in enumerate(self.extra_variance, 1):
                with_control = covariance[arm, :, 0] + covariance[0, :, arm]
                of_effect = covariance[arm, :, arm] - with_control + covariance[0, :, 0]
                covariance[arm, :, arm] += extra * of_effect
        return covariance


def ratio_of_means(numerators: Array, denominator: Array, rows: Rows) -> tuple[Array, Array]:
    """Estimate theta = E[N] / E[D], for the (rows, estimates) N and the (rows,) D.

    Also return each row's influence on the estimates, which is w (N - D theta) / sum(w D).
    """
    weight = rows.weight
    size, sums = totals(weight @ denominator, weight @ numerators)
    values = sums / size
    influence = (numerators - denominator[:, None] * values) * (weight / size)[:, None]
    return values, influence


def trimming_bound(n_arms: int) -> float:
    return _TRIMMED / n_arms


def clip_propensity(propensity: Array, clip: float) -> Array:
    """A clip of zero changes nothing, and so lets an expected dose through."""
    return np.clip(propensity, clip, 1 - clip) if clip else propensity


def response_weights(rows: Rows, probability: Array) -> Array:
    """One over each row's clipped `probability` of being observed, or zero if it was not."""
    assert rows.observed is not None
    return np.where(rows.observed, 1 / np.maximum(probability, response_floor(rows)), 0)


def response_floor(rows: Rows) -> float:
    n, n_observed = total([np.count_nonzero(rows.weight), np.count_nonzero(rows.with_outcome.weight)])
    return least_probability(n, n_observed / n)


def least_probability(n: float, prevalence: float) -> float:
    """5 / (sqrt(n) log n), which shrinks as data grow, but at most a fifth of the `prevalence`."""
    return float(min(5 / (np.sqrt(n) * np.log(max(n, 2))), prevalence / 5))
