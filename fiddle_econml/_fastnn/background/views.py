"""For step 4: views of the covariates, in which thin effects may be linear.

Beside the idiosyncratic parts themselves there are the logarithms of counts (for documents, also with
their length taken out, as in tf-idf), the bends of other columns, and for columns with long tails a squashed
copy and the logarithm of their magnitude. A Gaussian kernel on the leading components adds smooth functions
of those, such as the effects of latent groups.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fiddle_econml._base.matrix import MOSTLY_ZEROS, Covariates, Matrix, column_range, column_sums
from fiddle_econml._base.shards import Array, row_blocks, row_count, workers
from fiddle_econml._fastnn.design import Design
from fiddle_econml._stored import stored

_BEND_BOUND = 3.0  # in standard deviations
_LONG_TAIL = 6.0  # standard deviations out to a column's farthest value; a normal one stays within 5
_SMALL = 0.02  # standard deviations, below which the magnitude of a signed value is not told from zero
_RATING = 10  # whole numbers up to this, if seldom zero, are a rating scale and not a count
_FEW_COLUMNS = 15  # a view of no more is left to selection
_SHAPES: dict[str, Callable[[Array], Array]] = {
    "count": lambda z: np.log1p(np.abs(z)),
    "profile": lambda z: np.log1p(np.abs(z)),  # and then every row is scaled to one length
    "magnitude": lambda z: np.log1p(np.abs(z)),
    "bend": lambda z: np.minimum(np.abs(z), _BEND_BOUND),
    "squash": lambda z: np.tanh(2 * z),
}
_COORDINATES, _CENTRES, _CENTRE_SAMPLE = 30, 500, 2000
_KERNEL_CELLS = 2**25  # on a long table there are fewer centres, and the network has the rows to do more
_BANDWIDTH = 0.5  # times the median squared distance between rows
_JITTER = 1e-3  # centres that nearly coincide add nothing


@stored
@dataclass
class View:
    """One shape of (x - center) / unit, for some columns."""

    shape: str
    columns: Array
    center: Array
    unit: Array

    def of(self, X: Covariates, design: Design) -> Matrix:
        center, scale, shape = self.center, 1 / self.unit, _SHAPES[self.shape]
        dtype, device = design.idiosyncratic.values.dtype, design.idiosyncratic.device
        view = Matrix.of(
            X, lambda x, j: shape(((x - center[j]) * scale[j]).astype(dtype)), self.columns, dtype, device
        )
        if self.shape == "profile":
            view.scale_rows(1 / np.maximum(view.row_lengths(), 1))
        return view


@stored
@dataclass
class Kernel:
    """Bumps exp(-|z - centre|^2), where z holds the leading components of one view."""

    source: int  # the view, with the idiosyncratic parts as the first
    on_view: Array  # (columns, coordinates)
    on_factors: Array  # (factors, coordinates)
    centres: Array

    @classmethod
    def fit(
        cls, source: int, view: Matrix, vectors: Array, design: Design, rng: np.random.Generator
    ) -> Kernel:
        """The first view lacks the factors, so they are put back in the units that it has."""
        projection, n = design.projection, row_count(design)
        rank = 0 if source else projection.rank
        vectors = vectors[:, : max(_COORDINATES - rank, 0)]
        unit = np.sqrt(np.mean(np.square(projection.residual_scale))) + 1e-6
        on_factors = (
            np.eye(rank, rank + vectors.shape[1]) * np.sqrt(projection.eigenvalues[:rank, None]) / unit
        )
        kernel = cls(source, np.pad(vectors, [(0, 0), (rank, 0)]), on_factors.astype(np.float32), np.empty(0))
        rows = slice(None, None, max(n // _CENTRE_SAMPLE, 1))
        sample = np.vstack(workers().gather(kernel._points(view.take(rows), design.factors[rows])))
        count = min(_CENTRES, len(sample) // 3, max(_KERNEL_CELLS // n, 8))
        centres = sample[rng.choice(len(sample), count, replace=False)]
        distances = _squared_distances(sample, centres)
        apart = distances[::4][distances[::4] > 1e-4 * distances.mean()]
        scale = float(_BANDWIDTH * np.median(apart)) ** -0.5 if len(apart) else 0.0
        members = (distances.argmin(axis=1) == np.arange(count)[:, None]).astype(np.float32)
        centres = (members @ sample + centres) / (members.sum(axis=1, keepdims=True) + 1)  # a step of k-means
        return cls(source, kernel.on_view * scale, kernel.on_factors * scale, centres * scale)

    def of(self, view: Matrix, factors: Array, whitening: Array | None = None) -> Matrix:
        points = self._points(view, factors)
        out = np.empty((len(points), len(self.centres)), dtype=points.dtype)
        for rows in row_blocks(*out.shape):
            bumps = np.exp(-np.minimum(_squared_distances(points[rows], self.centres), 30))
            out[rows] = bumps if whitening is None else bumps @ whitening
        return Matrix(out, view.device)

    @property
    def whitening(self) -> Array:
        """Turns the bumps into Nystrom's features, whose inner products are about the kernel."""
        values, vectors = np.linalg.eigh(np.exp(-_squared_distances(self.centres, self.centres)))
        return vectors / np.sqrt(np.maximum(values, 0) + _JITTER) @ vectors.T

    def _points(self, view: Matrix, factors: Array) -> Array:
        return view.times(self.on_view) + factors[:, : len(self.on_factors)] @ self.on_factors


@stored
@dataclass
class Background:
    """A fitted background: coefficients on the idiosyncratic parts, then each view, block and kernel."""

    views: list[View]
    kernels: list[Kernel]
    coefficients: list[Array]  # each (columns, arms, tasks)
    intercept: Array

    def predict(self, X: Covariates, design: Design, blocks: list[Matrix]) -> Array:
        """Return (rows, arms, tasks) offsets of the linear predictors."""
        parts = [design.idiosyncratic, *(view.of(X, design) for view in self.views), *blocks]
        parts += [kernel.of(parts[kernel.source], design.factors) for kernel in self.kernels]
        out = sum(part.times(c.reshape(len(c), -1)) for part, c in zip(parts, self.coefficients, strict=True))
        return self.intercept + np.reshape(out, (len(design), *self.intercept.shape))


def choose_views(X: Covariates, design: Design) -> list[View]:
    projection, n, p = design.projection, row_count(design), X.shape[1]
    position = np.flatnonzero((projection.order < p) & (projection.inverse_scale > 0))
    columns = projection.order[position]
    center, scale = projection.center[position], 1 / projection.inverse_scale[position]
    low, high = (end[columns].astype(float) for end in column_range(X))
    tallies = column_sums(X, lambda x, j: (x != 0) + (n + 1.0) * (x != np.rint(x)))[0][columns]
    filled, whole = tallies % (n + 1), tallies <= n
    counts = (low >= 0) & ((filled < n / 2) | (whole & (high > _RATING) & (center < 2 * scale)))
    bends = ~counts & ~np.isclose((center - low) * (high - center) / scale**2, 1)  # as with just two values
    long_tailed = bends & (np.maximum(high - center, center - low) > _LONG_TAIL * scale)
    zero, typical = np.zeros(len(columns)), center * n / np.maximum(filled, 1)
    are_documents = 2 * np.count_nonzero(counts & (high > 1) & (filled < MOSTLY_ZEROS * n)) > p
    choices = [
        ("count", counts, zero, np.where(whole, 1, typical)),
        ("profile", counts & are_documents, zero, np.where(whole, 1, typical)),
        ("magnitude", long_tailed & (low < 0) & (high > 0), zero, np.where(whole, 1, _SMALL * scale)),
        ("bend", bends, center, scale),
        ("squash", long_tailed, center, scale),
    ]
    return [
        View(shape, columns[used], origin[used], unit[used])
        for shape, used, origin, unit in choices
        if np.count_nonzero(used) > _FEW_COLUMNS
    ]


def _squared_distances(points: Array, centres: Array) -> Array:
    lengths = np.square(points).sum(axis=1)[:, None] + np.square(centres).sum(axis=1)
    return np.maximum(lengths - 2 * points @ centres.T, 0)
