"""One step of adaptive estimation, for factors whose idiosyncratic noise is not Gaussian.

Error in the factors is confounding that stays unadjusted. A linear projection is the best estimate
only under Gaussian noise. Otherwise one Newton step with the noise's own score function, here a
polynomial fitted by score matching, lowers the error's variance by the ratio of Fisher informations.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fiddle_econml._base.matrix import Matrix
from fiddle_econml._base.shards import Array, row_blocks, row_count, total, workers
from fiddle_econml._stored import stored

_DEGREE, _SAMPLE_CELLS, _TAIL, _BOUND = 5, 2**16, 5e-4, 4.0
_LEAST_GAIN = 1.25
_NEGLIGIBLE = 0.02  # error variance of a factor times sqrt(n), which is about its bias in standard errors


@stored
@dataclass
class Refinement:
    score: Array  # coefficients of z, then of the powers of clipped z from the highest down
    bounds: Array
    weights: Array  # (p, r): scores -> the step in the factors
    center: Array

    @classmethod
    def fit(cls, Z: Matrix, loadings: Array) -> tuple[Refinement, Array] | None:
        """Return the refinement with its step for `Z`, the idiosyncratic parts; None if nothing is gained.

        `loadings` is in the units of `Z`.
        """
        n, (rank, p) = row_count(Z), loadings.shape
        precision = loadings.astype(float) @ loadings.T
        error = np.linalg.pinv(precision, hermitian=True)
        if np.trace(error) / rank * np.sqrt(n) < _NEGLIGIBLE:
            return None
        mine = Z.take(slice(None, None, max(n * p // _SAMPLE_CELLS, 1))).dense()[:, loadings.any(axis=0)]
        sample = np.concatenate(workers().gather(mine.ravel())).astype(float)
        bounds = np.clip(np.quantile(sample, [_TAIL, 1 - _TAIL]), -_BOUND, _BOUND)
        clipped, powers = np.clip(sample, *bounds), np.arange(_DEGREE, 0, -1)
        monomials = np.vander(clipped, _DEGREE + 1)
        slopes = np.append(1, powers * ((clipped == sample) @ monomials[:, 1:]) / len(sample))
        score = np.linalg.pinv(np.cov(sample, monomials[:, :-1].T), rcond=1e-6, hermitian=True) @ slopes
        information = score @ slopes
        if information < _LEAST_GAIN:
            return None

        parts = score / information, bounds, loadings.T @ error, np.zeros(rank)
        refinement = cls(*(part.astype(np.float32) for part in parts))
        step = refinement.step(Z).astype(float)
        center = total(step.sum(axis=0)) / n
        refinement.center = center.astype(np.float32)
        # A step larger than the error that it corrects shows that the noise depends on the factors.
        size = np.vdot(total((step - center).T @ (step - center)) / n, precision) / rank
        return (refinement, (step - center).astype(np.float32)) if size < 1 else None

    def step(self, Z: Matrix) -> Array:
        """Return what to add to the factors."""
        out = np.empty((len(Z), len(self.center)), dtype=Z.values.dtype)
        for rows in row_blocks(len(Z), 8 * Z.shape[1]):
            out[rows] = self.scores(Z.take(rows).dense()) @ self.weights
        return out - self.center

    def scores(self, Z: Array) -> Array:
        """The score over its information. Its variance is the share of the factors' error that stays."""
        clipped = np.clip(Z, *self.bounds)
        scores = self.score[1] * clipped
        for coefficient in self.score[2:]:
            scores += coefficient
            scores *= clipped
        scores += self.score[0] * Z
        return scores
