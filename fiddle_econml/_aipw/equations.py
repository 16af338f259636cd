"""Estimating equations for effects that vary, where a row's score is not one ratio N / D.

Several doses, a curve and an instrument each give a row a vector N, and a matrix D = z r' of rank one, with

    E[N - D theta(x) | x] = 0.

For doses with the residuals v, both z and r are v, and N = v (y - E[y | x]), as in EconML's LinearDML. For an
instrument z is one, and N and r are its scores for the outcome and for the treatment, as in its OrthoIV.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fiddle_econml._aipw.directions import Directions
from fiddle_econml._aipw.scores import Scores
from fiddle_econml._data.rows import Rows
from fiddle_econml._utils.caching import Cached
from fiddle_econml._utils.shards import Array, agreed, total, weighted_mean


@dataclass
class Equations:
    """The arrays are (rows, effects)."""

    rows: Rows  # with the variance factor of the average effect
    numerators: Array  # N
    instruments: Array  # z
    regressors: Array  # r
    directions: Directions | None = None
    average: Scores | None = None  # of the average effects, where those are not the equations' solution
    may_be_weak: bool = False  # whether D is a noisy estimate of a mean that may be near zero

    @Cached
    def _inverse(self) -> Array:
        """M^-1, for M = E[D]."""
        weight = self.rows.weight
        return np.linalg.inv(total(self.instruments.T * weight @ self.regressors) / total(weight.sum()))

    @property
    def constant(self) -> Array:
        """The solution, were the effects the same for all."""
        return self._inverse @ weighted_mean(self.numerators, self.rows.weight)

    @property
    def strength(self) -> Array:
        """How much each row tells of the effects, tr(M^-1 D) over their number. Its mean is one."""
        return (self.instruments @ self._inverse.T * self.regressors).mean(axis=1)

    def uncorrelated(self) -> tuple[Equations, Array]:
        """Return the same equations for mixtures of the effects, and the matrix that takes those back.

        With M = L L', the mixtures L'theta have uncorrelated errors. A single effect stays as it is.
        """
        if self.numerators.shape[1] == 1:
            return self, np.eye(1)
        unmixing = agreed(np.linalg.inv(np.linalg.cholesky(np.linalg.inv(self._inverse))))
        arrays = [each @ unmixing.T for each in (self.numerators, self.instruments, self.regressors)]
        return Equations(self.rows, arrays[0], arrays[1], arrays[2]), unmixing

    def residuals(self, effects: Array) -> Array:
        """Return N - D theta, for effects that are given once or for each row."""
        return self.numerators - self.instruments * (self.regressors * effects).sum(axis=1, keepdims=True)

    def scores(self, start: Array, denominator: Array, mask: Array | None = None) -> Scores:
        """Return ratios that stand for the equations near a first guess `start` of the effects.

        With the (rows,) `denominator` d, their numerator is

            d start + M^-1 (N - D start).

        So each ratio has the right mean if the guess is right, or else if d M is the mean of D given x. For
        an instrument, that is the doubly robust label of Syrgkanis and others (2019).
        """
        numerators = denominator[:, None] * start + self.residuals(start) @ self._inverse.T
        values = np.pad(numerators, [(0, 0), (1, 0)])
        return Scores(self.rows.only(mask), values, denominator, denominator, denominator)
