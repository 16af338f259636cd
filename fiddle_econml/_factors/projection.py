"""Step 1 of FIDDLE: split the covariates into factors and idiosyncratic parts."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from fiddle_econml._base.shards import Array, row_blocks, row_count, total, workers
from fiddle_econml._factors.ranks import Ranks
from fiddle_econml._factors.refinement import Refinement
from fiddle_econml._stored import stored

FEW_COVARIATES = 30
"""With at most this many columns there is nothing to diversify, and the network reads them all."""

_GAP = 1.25  # an eigenvalue this many times the next one ends a group of factors
_CLIFF = 5.0
_SKETCH, _MAX_SKETCH, _OVERSAMPLE, _POWER_ITERATIONS = 24, 192, 8, 3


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

    def sources(self, columns: list[int]) -> list[int]:
        """Return the positions in the input that some columns come from."""
        inputs = np.append(np.arange(len(self.order) - len(self.ranks.columns)), self.ranks.columns)
        return np.unique(inputs[self.order[columns]]).tolist()

    def split(self, X: Array, shift: Array | None = None) -> tuple[Array, Array]:
        """Return the factors and the idiosyncratic parts of new rows, in float64.

        `shift` is added to the standardised columns first.
        """
        if len(self.ranks.columns):
            X = np.hstack([X, self.ranks.of(X)])
        Z = (X[:, self.order] - self.center) * self.inverse_scale
        if shift is not None:
            Z += shift
        factors = Z @ self.weights - self.factor_center
        if self.rank:
            _subtract_common_part(Z, factors, self.loadings)
            Z *= _reciprocal(self.residual_scale)
            self.refine(factors, Z)
        return factors, Z

    @property
    def own_unit_loadings(self) -> Array:
        return self.loadings * _reciprocal(self.residual_scale)

    def refine(self, factors: Array, Z: Array) -> None:
        """Move the refinement's step from the idiosyncratic parts to the factors, in place."""
        if self.refinement is not None:
            step = self.refinement.step(Z)
            factors += step
            _subtract_common_part(Z, step, self.own_unit_loadings)

    def error_covariance(self, X: Array) -> Array:
        """The covariance of the factors' error, if the idiosyncratic parts of rows `X` are uncorrelated."""
        loadings = self.own_unit_loadings.astype(float)
        used = loadings.any(axis=0)
        left_to_noise = max(1 - self.rank / max(used.sum(), 1), 0.5)  # fitting the factors absorbs the rest
        covariance = np.linalg.pinv(loadings @ loadings.T, hermitian=True) / left_to_noise
        if self.refinement is None:
            return covariance
        scores = self.refinement.scores(replace(self, refinement=None).split(X)[1][:, used])
        mean, square = total([scores.sum(), np.square(scores).sum()]) / total(scores.size)
        return covariance * min(square - mean**2, 1)


def fit_projection(
    X: Array, rank: int | str, pretraining: Array | None, seed: int, *, as_in_paper: bool = False
) -> tuple[Projection, Array, Array]:
    """Fit the projection, and return it with the factors and idiosyncratic parts of `X`.

    By default extreme columns get rank copies, and the factors are whitened, reweighted and refined.
    `as_in_paper` gives the plain W'x/p, in which surplus factors stay small. The only large
    allocation is one float32 copy of `X`, which is residualised in place.
    """
    n, p = row_count(X), X.shape[1]
    center, inverse_scale = column_moments(X)
    ranks = Ranks.none() if as_in_paper else Ranks.fit(X, center, inverse_scale, p > FEW_COVARIATES)
    Z = np.empty((len(X), p + len(ranks.columns)), dtype=np.float32)
    standardise(X, center, inverse_scale, out=Z[:, :p])
    if len(ranks.columns):
        ranks.of(X, out=Z[:, p:])
        moments = column_moments(Z[:, p:])
        standardise(Z[:, p:], *moments, out=Z[:, p:])
        center, inverse_scale = np.append(center, moments[0]), np.append(inverse_scale, moments[1])
    order = _put_in_canonical_order(Z)
    center, inverse_scale = center[order], inverse_scale[order]
    eigenvalues, vectors = leading_eigenpairs(Z if pretraining is None else Z[pretraining], rank, seed)
    if rank == "auto" and p <= FEW_COVARIATES:
        vectors = vectors[:, :0]
    elif rank == "auto" and pretraining is None and not as_in_paper:
        vectors = _reweighted(vectors, eigenvalues, inverse_scale > 0)

    scores = (Z @ vectors).astype(np.float64)
    mean = total(scores.sum(axis=0)) / n
    covariance = total((scores - mean).T @ (scores - mean)) / n
    root = np.linalg.cholesky(covariance + 1e-8 * np.eye(len(mean)))
    mixing = np.linalg.inv(root).T
    factors = ((scores - mean) @ mixing).astype(np.float32)
    loadings = (total(factors.T @ Z) / n).astype(np.float32)

    residual_scale = (inverse_scale > 0).astype(np.float32)
    if factors.shape[1]:
        unexplained = residual_scale - np.square(loadings).sum(axis=0)
        residual_scale = np.sqrt(np.where(unexplained > 1e-4, unexplained, 0))
        _subtract_common_part(Z, factors, loadings)
        Z *= _reciprocal(residual_scale)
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
    if not as_in_paper and pretraining is None and projection.rank_is_clear:
        projection.refinement = Refinement.fit(Z, projection.own_unit_loadings)
        projection.refine(factors, Z)
    return projection, factors, Z


def column_moments(X: Array) -> tuple[Array, Array]:
    """Return column means and reciprocal standard deviations (zero for a constant column)."""
    n, p = row_count(X), X.shape[1]
    # Measuring from a real row keeps the digits of columns such as timestamps.
    origin = workers().gather(X[0].astype(np.float64))[0]
    sums = np.zeros((2, p))
    for rows in row_blocks(*X.shape):
        block = X[rows] - origin
        sums[0] += block.sum(axis=0)
        sums[1] += np.einsum("ij,ij->j", block, block)
    shift, square = total(sums) / n
    if not np.isfinite(square).all():
        raise ValueError(
            f"Covariate {np.isinf(square).argmax()} has values beyond 1e150. Rescale or correct it."
        )
    scale = np.sqrt(np.maximum(square - shift**2, 0))
    scale[scale <= 1e-14 * np.abs(origin)] = 0
    return origin + shift, _reciprocal(scale)


def standardise(X: Array, center: Array, inverse_scale: Array, out: Array | None = None) -> Array:
    Z = np.empty(X.shape, dtype=np.float32) if out is None else out
    for rows in row_blocks(*X.shape):
        np.multiply(X[rows] - center, inverse_scale, out=Z[rows], casting="same_kind")
    return Z


def _put_in_canonical_order(Z: Array) -> Array:
    """Sort the columns in place by their contents, so that the caller's order changes nothing."""
    probe = np.cos(np.square(np.arange(len(Z), dtype=float)))
    blocks = list(row_blocks(*Z.shape))
    order = np.argsort(np.abs(total(sum(probe[rows] @ Z[rows] for rows in blocks))), kind="stable")
    for rows in blocks:
        Z[rows] = np.take(Z[rows], order, axis=1)
    return order


def pretraining_rows(n_rows: int, n_pretrain: int | None, seed: int) -> Array | None:
    """Draw this worker's share of the paper's pretraining sample."""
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


def leading_eigenpairs(Z: Array, rank: int | str, seed: int, at_least: int = 0) -> tuple[Array, Array]:
    """Return the leading spectrum of Z'Z/n, and the eigenvectors of the factors."""
    n, p = row_count(Z), Z.shape[1]
    rng = np.random.default_rng(seed)
    if not isinstance(rank, str):
        values, vectors = _subspace_iteration(Z, max(2 * rank, rank + _OVERSAMPLE), rng)
        return values, vectors[:, : min(rank, max(int((values > 1e-6 * values[0]).sum()), at_least))]

    trace = total(sum(np.square(Z[rows]).sum(dtype=float) for rows in row_blocks(*Z.shape))) / n
    noise_edge = (1 + np.sqrt(p / n)) ** 2  # Marchenko-Pastur, for unit noise
    width = _SKETCH
    while True:
        values, vectors = _subspace_iteration(Z, width, rng)
        exact = len(values) == min(n, p)
        trusted = values if exact else values[:-_OVERSAMPLE]
        noise = noise_edge * max(trace - trusted.sum(), 0) / p
        if exact or width >= _MAX_SKETCH or trusted[-1] < 3 * noise:
            break
        width *= 2
    head = trusted[: max(min(n, p) // 3, 1) + 1]
    ends_group = (head[:-1] > _GAP * head[1:]) & (head[:-1] > max(noise, trace / p))
    return trusted, vectors[:, : np.flatnonzero(ends_group).max(initial=at_least - 1) + 1]


def _subspace_iteration(Z: Array, width: int, rng: np.random.Generator) -> tuple[Array, Array]:
    n, p = row_count(Z), Z.shape[1]
    width = min(width, n, p)
    basis = rng.standard_normal((p, width), dtype=np.float32)
    for _ in range(_POWER_ITERATIONS if width < p else 1):
        image = np.zeros((width, p), dtype=np.float32)
        for rows in row_blocks(len(Z), Z.shape[1], min_rows=512):
            image += (Z[rows] @ basis).T @ Z[rows]
        basis = linalg.qr(total(image).T.astype(np.float32), mode="economic")[0]
    moment = np.zeros((width, width))
    for rows in row_blocks(len(Z), Z.shape[1], min_rows=512):
        scores = (Z[rows] @ basis).astype(np.float64)
        moment += scores.T @ scores
    values, rotation = np.linalg.eigh(total(moment) / n)
    vectors = basis @ rotation[:, ::-1].astype(np.float32)
    vectors *= np.sign(vectors[np.abs(vectors).argmax(axis=0), np.arange(width)])
    return np.maximum(values[::-1], 0), vectors


def _has_cliff(eigenvalues: Array, rank: int) -> bool:
    return 0 < rank < len(eigenvalues) and bool(eigenvalues[rank - 1] > _CLIFF * eigenvalues[rank])


def _reweighted(vectors: Array, eigenvalues: Array, varying: Array) -> Array:
    """Weight columns by their idiosyncratic precision (Bartlett's factor scores).

    Error in the factors is confounding that stays unadjusted, and this lowers it. It is efficient
    only if the idiosyncratic parts are nearly uncorrelated, which shows as a cliff in the spectrum.
    """
    rank = vectors.shape[1]
    if not _has_cliff(eigenvalues, rank):
        return vectors
    unexplained = np.maximum(1 - np.square(vectors) @ eigenvalues[:rank], 1e-4)
    floor = np.median(unexplained[varying]) / 3  # keeps the projection diversified
    return (vectors / np.maximum(unexplained, floor)[:, None]).astype(np.float32)


def _subtract_common_part(Z: Array, factors: Array, loadings: Array) -> None:
    for rows in row_blocks(*Z.shape):
        Z[rows] -= factors[rows] @ loadings


def _reciprocal(values: Array) -> Array:
    return np.divide(1, values, out=np.zeros_like(values), where=values > 0)
