"""One step of adaptive estimation, for factors whose idiosyncratic noise is not Gaussian.

Error in the factors is confounding that stays unadjusted. A linear projection is the best estimate
only under Gaussian noise. Otherwise one Newton step with the noise's own score function, here a
polynomial fitted by score matching, lowers the error's variance by the ratio of Fisher informations.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fiddle_econml import _tuned as tuned
from fiddle_econml._stored import stored
from fiddle_econml._utils.matrix import Matrix
from fiddle_econml._utils.shards import Array, row_blocks, row_count, total, workers

_DEGREE = 5  # of the score's polynomial
_SAMPLE_CELLS = 2**16  # that it is fitted to; a limit on time
_TAIL = 5e-4  # the fraction of values on either side that are clipped before their powers are taken
_BOUND = 4.0  # and the farthest that the clip may lie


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

        `loadings` B is (factors, p), in the units of `Z`. For basis functions g of one noise value, score
        matching (Hyvarinen 2005) gives the score psi = g' Cov(g)^-1 E[dg/dz], and its information I =
        E[dpsi/dz]. The step is (B B')^-1 B psi(z) / I (Bickel 1982).
        """
        n = row_count(Z)
        rank, p = loadings.shape
        precision = loadings.astype(float) @ loadings.T
        error = np.linalg.pinv(precision, hermitian=True)
        if np.trace(error) / rank * np.sqrt(n) < tuned.NEGLIGIBLE_FACTOR_ERROR:
            return None
        stride = max(n * p // _SAMPLE_CELLS, 1)
        local_sample = Z.take(slice(None, None, stride)).dense()[:, loadings.any(axis=0)]
        sample = np.concatenate(workers().gather(local_sample.ravel())).astype(float)
        bounds = np.clip(np.quantile(sample, [_TAIL, 1 - _TAIL]), -_BOUND, _BOUND)
        clipped = np.clip(sample, *bounds)

        # The basis is z itself, and then the powers of clipped z, whose derivatives vanish beyond the clip.
        powers = np.arange(_DEGREE, 0, -1)
        monomials = np.vander(clipped, _DEGREE + 1)
        is_unclipped = (clipped == sample).astype(float)
        mean_derivatives = np.append(1, powers * (is_unclipped @ monomials[:, 1:]) / len(sample))
        covariance = np.cov(sample, monomials[:, :-1].T)
        score = np.linalg.pinv(covariance, rcond=1e-6, hermitian=True) @ mean_derivatives
        information = score @ mean_derivatives
        if information < tuned.REFINEMENT_GAIN:
            return None

        refinement = cls(
            score=(score / information).astype(np.float32),
            bounds=bounds.astype(np.float32),
            weights=(loadings.T @ error).astype(np.float32),
            center=np.zeros(rank, dtype=np.float32),
        )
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
        """The score over its information. Its variance is the fraction of the factors' error that stays."""
        clipped = np.clip(Z, *self.bounds)
        scores = self.score[1] * clipped
        for coefficient in self.score[2:]:
            scores += coefficient
            scores *= clipped
        scores += self.score[0] * Z
        return scores
