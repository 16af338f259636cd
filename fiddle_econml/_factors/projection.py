"""Step 1 of docs/method.md: split the covariates into factors and idiosyncratic parts.

    z = B'f + s u,    f = W'z,

for a standardised row z. This is the paper's diversified projection (Fan and Liao 2022), with the leading
principal axes as the weights W. The loadings B are the regression of z on f, and s gives each u a variance of
one.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg, sparse

from fiddle_econml import _tuned as tuned
from fiddle_econml._factors.ranks import Ranks
from fiddle_econml._factors.refinement import Refinement
from fiddle_econml._stored import stored
from fiddle_econml._utils.gram import gram_matrix
from fiddle_econml._utils.matrix import (
    Covariates,
    Matrix,
    as_dense,
    column_moments,
    reciprocal,
    standardise,
)
from fiddle_econml._utils.shards import Array, agreed, row_blocks, row_count, total, totals, workers

_NOISE_EIGENVALUES = 10  # after the factors', that show whether the rest is noise
_EXPLAINED = 1e-4  # a column with less of its variance left holds only float32 rounding error
_JITTER = 1e-8  # keeps the factors' covariance positive definite

# The randomised subspace iteration of Halko, Martinsson and Tropp (2011).
_SKETCH = 24
_MAX_SKETCH = 192
_OVERSAMPLE = 8
_POWER_ITERATIONS = 3
_SHARED_GRAM_COLUMNS = 600  # up to which Z'Z costs about as much as those


@stored
@dataclass
class Projection:
    """The fitted map from covariates to factors and unit-variance idiosyncratic parts."""

    ranks: Ranks
    order: Array  # (p,): the input columns, then the rank copies, in the order that all else follows
    center: Array  # (p,)
    inverse_scale: Array  # (p,), zero for a constant column
    weights: Array  # (p, r): standardised covariates -> factors
    factor_center: Array  # (r,)
    loadings: Array  # (r, p): regression of the standardised covariates on the factors
    residual_scale: Array  # (p,), zero where the factors explain a column fully
    eigenvalues: Array  # the leading spectrum; the first r belong to the factors
    refinement: Refinement | None = None

    @property
    def rank(self) -> int:
        return int(self.weights.shape[1])

    @property
    def rank_is_clear(self) -> bool:
        return _has_cliff(self.eigenvalues, self.rank)

    @property
    def leaves_only_noise(self) -> bool:
        """Whether the spectrum is flat after a cliff, as the factor model has it. Real spectra seldom are."""
        if not self.rank_is_clear:
            return False
        rest = self.eigenvalues[self.rank :][:_NOISE_EIGENVALUES]
        # Uncorrelated noise of unequal sizes is not flat: its eigenvalues are the columns' own variances.
        largest_variances = np.sort(np.square(self.residual_scale))[::-1][: len(rest)]
        return bool(
            rest[0] < tuned.FLAT_SPECTRUM * rest[-1] or (rest < tuned.UNEQUAL_NOISE * largest_variances).all()
        )

    @property
    def inputs(self) -> Array:
        """The position in the input that each column comes from. A rank copy has its column's."""
        return np.append(np.arange(len(self.order) - len(self.ranks.columns)), self.ranks.columns)[self.order]

    def sources(self, columns: list[int]) -> list[int]:
        """Return the positions in the input that some columns come from."""
        return np.unique(self.inputs[columns]).tolist()

    def split(self, X: Covariates, shift: Array | None = None) -> tuple[Array, Matrix]:
        """Return the factors and the idiosyncratic parts of new rows, in float64.

        `shift` is added to the standardised columns first.
        """
        X, taken_off = self.ranks.appended(X if shift is None else as_dense(X))
        center = self.center - taken_off[self.order]
        Z = standardise(X, center, self.inverse_scale, columns=self.order, dtype=np.float64)
        if shift is not None:
            Z.values += shift
        factors = Z.matvec(self.weights) - self.factor_center
        if self.rank:
            Z.subtract(factors, self.loadings)
            Z.scale(reciprocal(self.residual_scale))
            if self.refinement is not None:
                self.move(self.refinement.step(Z), factors, Z)
        return factors, Z

    @property
    def idiosyncratic_loadings(self) -> Array:
        return self.loadings * reciprocal(self.residual_scale)

    def move(self, step: Array, factors: Array, Z: Matrix) -> None:
        """Move the refinement's step from the idiosyncratic parts to the factors, in place."""
        factors += step
        Z.subtract(step, self.idiosyncratic_loadings)

    def error_covariance(self, X: Array) -> Array:
        """The covariance of the factors' error, if the idiosyncratic parts of rows `X` are uncorrelated."""
        loadings = self.idiosyncratic_loadings.astype(float)
        used = loadings.any(axis=0)
        left_to_noise = max(1 - self.rank / max(used.sum(), 1), 0.5)  # fitting the factors absorbs the rest
        covariance = np.linalg.pinv(loadings @ loadings.T, hermitian=True) / left_to_noise
        if self.refinement is None:
            return covariance
        scores = self.refinement.scores(replace(self, refinement=None).split(X)[1].dense()[:, used])
        mean, square = total([scores.sum(), np.square(scores).sum()]) / total(scores.size)
        return covariance * min(square - mean**2, 1)


def fit_projection(
    X: Covariates,
    rank: int | str,
    pretraining: Array | None,
    seed: int,
    *,
    as_in_paper: bool = False,
    device: Any = None,
) -> tuple[Projection, Array, Matrix]:
    """Fit the projection, and return it with the factors and idiosyncratic parts of `X`.

    By default extreme columns get rank copies, and the factors are whitened, reweighted and refined.
    `as_in_paper` gives the plain W'x/p, in which surplus factors stay small. The only large
    allocation is one float32 copy of `X`, which is residualised in place.
    """
    n = row_count(X)
    p = X.shape[1]
    center, inverse_scale = column_moments(X)
    ranks = Ranks.none() if as_in_paper else Ranks.fit(X, center, inverse_scale, p > tuned.FEW_COVARIATES)
    Z, center, inverse_scale = _with_rank_copies(X, ranks, center, inverse_scale)
    order = _put_in_canonical_order(Z)
    Z.device = device
    center = center[order]
    inverse_scale = inverse_scale[order]
    eigenvalues, vectors = leading_eigenpairs(Z if pretraining is None else Z.take(pretraining), rank, seed)
    if rank == "auto" and p <= tuned.FEW_COVARIATES:
        vectors = vectors[:, :0]
    elif rank == "auto" and pretraining is None and not as_in_paper:
        vectors = _reweighted(vectors, eigenvalues, inverse_scale > 0)

    scores = Z.matvec(vectors).astype(np.float64)
    mean = total(scores.sum(axis=0)) / n
    covariance = total((scores - mean).T @ (scores - mean)) / n
    root = np.linalg.cholesky(covariance + _JITTER * np.eye(len(mean)))
    mixing = np.linalg.inv(root).T
    factors = ((scores - mean) @ mixing).astype(np.float32)
    loadings = (total(Z.rmatvec(factors.T)) / n).astype(np.float32)

    residual_scale = (inverse_scale > 0).astype(np.float32)
    if factors.shape[1]:
        unexplained = residual_scale - np.square(loadings).sum(axis=0)
        residual_scale = np.sqrt(np.where(unexplained > _EXPLAINED, unexplained, 0))
        Z.subtract(factors, loadings)
        Z.scale(reciprocal(residual_scale))
    if as_in_paper:
        mixing = np.diag(np.sqrt(eigenvalues[: len(mean)]) / p)
        factors = ((scores - mean) @ mixing).astype(np.float32)
        loadings = np.linalg.solve(root.T @ mixing, loadings).astype(np.float32)
    projection = Projection(
        ranks=ranks,
        order=order,
        center=center,
        inverse_scale=inverse_scale,
        weights=(vectors @ mixing).astype(np.float32),
        factor_center=(mean @ mixing).astype(np.float32),
        loadings=loadings,
        residual_scale=residual_scale,
        eigenvalues=eigenvalues,
    )
    refinable = not as_in_paper and pretraining is None and projection.rank_is_clear
    if refinable and (refined := Refinement.fit(Z, projection.idiosyncratic_loadings)):
        projection.refinement, step = refined
        projection.move(step, factors, Z)
    return projection, factors, Z


def _with_rank_copies(
    X: Covariates, ranks: Ranks, center: Array, inverse_scale: Array
) -> tuple[Matrix, Array, Array]:
    """Return the standardised columns and their rank copies, with the moments of both."""
    p = X.shape[1]
    if not len(ranks.columns):
        return standardise(X, center, inverse_scale), center, inverse_scale
    if sparse.issparse(X):
        X, taken_off = ranks.appended(X)
        center, inverse_scale = column_moments(X)
        return standardise(X, center, inverse_scale), center + taken_off, inverse_scale
    Z = np.empty((len(X), p + len(ranks.columns)), dtype=np.float32)  # filled by blocks, to spare memory
    moments = column_moments(ranks.of(X, out=Z[:, p:]))
    for rows in row_blocks(*Z.shape):
        Z[rows, :p] = standardise(X[rows], center, inverse_scale).values
        Z[rows, p:] = standardise(Z[rows, p:], *moments).values
    return Matrix(Z), np.append(center, moments[0]), np.append(inverse_scale, moments[1])


def _put_in_canonical_order(Z: Matrix) -> Array:
    """Sort the columns in place by their contents, so that the caller's order changes nothing."""
    probe = np.cos(np.square(np.arange(len(Z), dtype=float)))
    order = np.argsort(
        np.abs(total(sum(Z.take(rows).rmatvec(probe[rows]) for rows in Z.blocks()))), kind="stable"
    )
    Z.reorder(order)
    return order


def pretraining_rows(n_rows: int, n_pretrain: int | None, seed: int) -> Array | None:
    """Draw this worker's part of the paper's pretraining sample."""
    if n_pretrain is None:
        return None
    n = int(total(n_rows))
    if n_pretrain >= n:
        raise ValueError(
            f"n_pretrain={n_pretrain} must be less than the number of rows (n_samples={n}). "
            "Lower it, or use n_pretrain=None to take the factors from all rows."
        )
    start = sum(workers().gather(n_rows)[: workers().rank])
    chosen = np.sort(np.random.default_rng(seed).choice(n, n_pretrain, replace=False)) - start
    return chosen[(chosen >= 0) & (chosen < n_rows)]


def leading_eigenpairs(Z: Matrix, rank: int | str, seed: int, at_least: int = 0) -> tuple[Array, Array]:
    """Return the leading spectrum of Z'Z/n, and the (p, factors) eigenvectors of the factors.

    With `rank="auto"`, the factors end at the last gap in the spectrum that lies above the noise. That is the
    eigenvalue-ratio rule of Ahn and Horenstein (2013), with the last large ratio in place of the largest.
    """
    n = row_count(Z)
    p = Z.shape[1]
    rng = np.random.default_rng(seed)
    if not isinstance(rank, str):
        values, vectors = subspace_iteration(Z, max(2 * rank, rank + _OVERSAMPLE), rng)
        return values, vectors[:, : min(rank, max(int((values > 1e-6 * values[0]).sum()), at_least))]

    trace = total(Z.squares(np.ones(len(Z))).sum()) / n
    noise_edge = (1 + np.sqrt(p / n)) ** 2  # Marchenko-Pastur, for unit noise
    width = _SKETCH
    while True:
        values, vectors = subspace_iteration(Z, width, rng)
        exact = len(values) == min(n, p)
        trusted = values if exact else values[:-_OVERSAMPLE]
        noise = noise_edge * max(trace - trusted.sum(), 0) / p
        if exact or width >= _MAX_SKETCH or trusted[-1] < tuned.ABOVE_NOISE * noise:
            break
        width *= 2
    head = trusted[: max(min(n, p) // 3, 1) + 1]
    ends_group = (head[:-1] > tuned.EIGENVALUE_GAP * head[1:]) & (head[:-1] > max(noise, trace / p))
    return trusted, vectors[:, : np.flatnonzero(ends_group).max(initial=at_least - 1) + 1]


def subspace_iteration(
    Z: Matrix,
    width: int,
    rng: np.random.Generator,
    iterations: int = _POWER_ITERATIONS,
    used: Array | None = None,
) -> tuple[Array, Array]:
    """Return `width` leading eigenpairs of Z'Z/n, or of its `used` columns. The last few are rough."""
    p = Z.shape[1]
    if workers().size > 1 and p <= _SHARED_GRAM_COLUMNS and not Z.is_sparse:
        return _from_shared_gram(Z, width, used)
    n = row_count(Z)
    width = min(width, n, p)
    basis = rng.standard_normal((p, width), dtype=np.float32)
    blocks = [Z] if Z.is_sparse else [Z.take(rows) for rows in Z.blocks(min_rows=512)]
    if used is not None:
        basis[~used] = 0
    for _ in range(iterations if width < p else 1):
        image = np.zeros((width, p), dtype=np.float32)
        for block in blocks:
            image += block.rmatvec(block.matvec(basis).T)
        if used is not None:
            image[:, ~used] = 0
        basis = linalg.qr(total(image).T.astype(np.float32), mode="economic")[0]
    moment = np.zeros((width, width))
    for block in blocks:
        scores = block.matvec(basis).astype(np.float64)
        moment += scores.T @ scores
    values, rotation = np.linalg.eigh(total(moment) / n)
    vectors = basis @ rotation[:, ::-1].astype(np.float32)
    vectors *= np.sign(vectors[np.abs(vectors).argmax(axis=0), np.arange(width)])
    return agreed((np.maximum(values[::-1], 0), vectors))


def _from_shared_gram(Z: Matrix, width: int, used: Array | None) -> tuple[Array, Array]:
    """Find a narrow table's eigenpairs in one exchange, where each iteration would take another."""
    gram, n = totals(gram_matrix([Z], np.ones(len(Z))), len(Z))
    if used is not None:
        gram = gram * np.outer(used, used)
    values, vectors = np.linalg.eigh(gram / n)
    leading = np.argsort(-values, kind="stable")[: min(width, int(n))]
    return agreed((np.maximum(values[leading], 0), vectors[:, leading].astype(np.float32)))


def _has_cliff(eigenvalues: Array, rank: int) -> bool:
    return 0 < rank < len(eigenvalues) and bool(
        eigenvalues[rank - 1] > tuned.EIGENVALUE_CLIFF * eigenvalues[rank]
    )


def _reweighted(vectors: Array, eigenvalues: Array, varying: Array) -> Array:
    """Weight columns by their idiosyncratic precision (Bartlett's factor scores).

    Error in the factors is confounding that stays unadjusted, and this lowers it. It is efficient
    only if the idiosyncratic parts are nearly uncorrelated, which shows as a cliff in the spectrum.
    """
    rank = vectors.shape[1]
    if not _has_cliff(eigenvalues, rank):
        return vectors
    unexplained = np.maximum(1 - np.square(vectors) @ eigenvalues[:rank], _EXPLAINED)
    floor = np.median(unexplained[varying]) / 3  # keeps the projection diversified
    return (vectors / np.maximum(unexplained, floor)[:, None]).astype(np.float32)
