"""Directions in which the effects of several doses, or of a curve's columns, can be judged one at a time.

A skewed dose's slope rests on a few extreme rows, and so does the far end of a curve. Such an estimate needs
a larger variance and fewer degrees of freedom, but the other slopes and the rest of the curve do not. So step
8 works in directions that are uncorrelated, and that part what rests on few rows from what rests on many.

With the rows' weights whitened to u, they are the eigenvectors of sum_i |u_i|^2 u_i u_i' (Cardoso's
fourth-order blind identification). They do not depend on the basis in which the doses are given.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fiddle_econml._utils.shards import Array, agreed, total

_COLLINEAR = 1e-12  # the least eigenvalue of the weights' correlations


@dataclass
class Directions:
    matrix: Array  # (effects, directions): the effects times this are the directions' estimates
    extra_variance: Array  # (directions,): the fraction by which each needs more than the common variance
    dof_fractions: Array  # (directions,)

    @property
    def widening(self) -> Array:
        """The (effects, effects) matrix that gives any errors of the effects their extra variances."""
        return np.linalg.inv(self.matrix).T * np.sqrt(1 + self.extra_variance) @ self.matrix.T

    def adjusted(self, covariance: Array) -> tuple[Array, Array]:
        """Return the effects' covariance with the extra variances, and their (effects, directions) errors."""
        widening = np.sqrt(1 + self.extra_variance)
        of_directions = self.matrix.T @ covariance @ self.matrix * np.outer(widening, widening)
        to_effects = np.linalg.inv(self.matrix).T
        errors = to_effects * np.sqrt(np.maximum(np.diag(of_directions), 0))
        return to_effects @ of_directions @ to_effects.T, np.ascontiguousarray(errors)


def find_directions(weights: Array) -> Array:
    """Return the (effects, directions) matrix, for each outcome's (rows, effects) weights in the effects."""
    weights = weights.astype(float)
    products = total(weights.T @ weights)
    scale = np.sqrt(np.diag(products))
    values, vectors = np.linalg.eigh(products / np.outer(scale, scale))
    whitening = agreed(vectors / np.sqrt(np.maximum(values, _COLLINEAR)) / scale[:, None])
    white = weights @ whitening
    _, rotation = np.linalg.eigh(total(white.T * np.square(white).sum(axis=1) @ white))
    return agreed(whitening @ rotation)
