"""For step 4: transformed copies of the covariates, on whose scales many small effects may be linear.

With z = (x - center) / unit, the bases are

    count       log(1 + z)                    for counts,
    profile     the same, in rows of length 1 for documents, as in tf-idf,
    magnitude   log(1 + |z|)                  for signed values with long tails, such as signals,
    bend        min(|z|, 3)                   for all else that has more than two values,
    squash      tanh(2 z)                     for those of them that have long tails.

A Gaussian kernel on the leading principal components adds smooth functions of those, such as the effects of
latent groups.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from fiddle_econml import _tuned as tuned
from fiddle_econml._fastnn.design import Design
from fiddle_econml._stored import stored
from fiddle_econml._utils.computed import ComputedMatrix
from fiddle_econml._utils.matrix import MOSTLY_ZEROS, Covariates, Matrix, column_range, column_sums
from fiddle_econml._utils.shards import Array, row_count, workers

_SHAPES: dict[str, Callable[[Array], Array]] = {  # stored models name these, so neither side may change
    "count": lambda z: np.log1p(np.abs(z)),
    "profile": lambda z: np.log1p(np.abs(z)),
    "magnitude": lambda z: np.log1p(np.abs(z)),
    "bend": lambda z: np.minimum(np.abs(z), 3.0),
    "squash": lambda z: np.tanh(2 * z),
}
LONG_TAIL = 6.0  # standard deviations out to a column's farthest value; a normal one stays within 5
_RATING = 10  # whole numbers up to this, if seldom zero, are a rating scale and not a count

_CENTRE_SAMPLE = 2000  # rows from which a kernel's centres are drawn; a limit on time
_KERNEL_CELLS = 2**25  # a limit on memory; a longer table has fewer centres, and then keeps no bumps
_FEWEST_CENTRES = 128  # however long it is
_SAME_POINT = 1e-4  # of the mean squared distance; rows that are nearer are duplicates
_FARTHEST = 30  # squared distance; beyond it a bump is below float32's precision, and slow to compute
_JITTER = 1e-3  # added to the centres' eigenvalues, so that centres which nearly coincide add nothing
_LEAST_SCALE = 1e-6  # of the idiosyncratic parts, for a table that the factors explain fully


@stored
@dataclass
class Basis:
    """One shape of (x - center) / unit, for some columns."""

    shape: str
    columns: Array
    center: Array
    unit: Array

    def of(self, X: Covariates, design: Design) -> Matrix:
        """Return the (rows, columns) values, with the precision and the device of the design."""
        shape = _SHAPES[self.shape]
        inverse_unit = 1 / self.unit
        dtype = design.idiosyncratic.values.dtype

        def transform(x: Array, j: Array | slice) -> Array:
            return shape(((x - self.center[j]) * inverse_unit[j]).astype(dtype))

        values = Matrix.of(X, transform, self.columns, dtype, design.idiosyncratic.device)
        if self.shape == "profile":
            values.scale_rows(1 / np.maximum(values.row_lengths(), 1))
        return values


@stored
@dataclass
class Kernel:
    """Bumps exp(-|z - centre|^2), where the point z holds the scaled leading components of one table."""

    source: int  # that table, with the idiosyncratic parts as the first and the bases after it
    on_basis: Array  # (columns, coordinates)
    on_factors: Array  # (factors, coordinates)
    centres: Array  # (centres, coordinates)

    @classmethod
    def fit(
        cls, source: int, table: Matrix, vectors: Array, design: Design, rng: np.random.Generator
    ) -> Kernel:
        """Draw centres from the rows, and set the bandwidth by the median distance to them.

        `vectors` holds the table's principal axes. The idiosyncratic parts lack the factors, so those are put
        back as the first coordinates, in the same units.
        """
        projection = design.projection
        n_rows = row_count(design)
        n_factors = projection.rank if source == 0 else 0
        vectors = vectors[:, : max(tuned.KERNEL_COORDINATES - n_factors, 0)]
        unit = np.sqrt(np.mean(np.square(projection.residual_scale))) + _LEAST_SCALE
        factor_scales = np.sqrt(projection.eigenvalues[:n_factors, None])
        on_factors = np.eye(n_factors, n_factors + vectors.shape[1]) * factor_scales / unit
        on_basis = np.pad(vectors, [(0, 0), (n_factors, 0)])
        unscaled = cls(source, on_basis, on_factors.astype(np.float32), np.empty(0))

        rows = slice(None, None, max(n_rows // _CENTRE_SAMPLE, 1))
        sample = np.vstack(workers().gather(unscaled._points(table.take(rows), design.factors[rows])))
        n_centres = min(tuned.KERNEL_CENTRES, len(sample) // 3, max(_KERNEL_CELLS // n_rows, _FEWEST_CENTRES))
        centres = sample[rng.choice(len(sample), n_centres, replace=False)]
        distances = _squared_distances(sample, centres)

        some_distances = distances[::4]
        apart = some_distances[some_distances > _SAME_POINT * distances.mean()]
        scale = float(tuned.KERNEL_BANDWIDTH * np.median(apart)) ** -0.5 if len(apart) else 0.0

        # One step of k-means moves each centre to the mean of itself and the rows that are nearest to it.
        is_nearest = (distances.argmin(axis=1) == np.arange(n_centres)[:, None]).astype(np.float32)
        centres = (is_nearest @ sample + centres) / (is_nearest.sum(axis=1, keepdims=True) + 1)
        return cls(source, unscaled.on_basis * scale, unscaled.on_factors * scale, centres * scale)

    def of(self, table: Matrix, factors: Array) -> Matrix:
        """Return the (rows, centres) bumps, in the precision of the table."""
        return Matrix(self._bumps(table, factors).stored(table.values.dtype).values, table.device)

    def features(self, table: Matrix, factors: Array, whitening: Array) -> Matrix | ComputedMatrix:
        """Return the bumps times `whitening`. A long table's are computed anew for each product."""
        bumps = self._bumps(table, factors)
        whitened = replace(bumps, mixing=torch.tensor(whitening, dtype=torch.float32, device=bumps.device))
        return whitened.stored() if len(bumps) * bumps.n_columns <= _KERNEL_CELLS else whitened

    def _bumps(self, table: Matrix, factors: Array) -> ComputedMatrix:
        """Each exponent is -|p - c|^2 = 2 p'c - |p|^2 - |c|^2, which is one product of extended points."""
        device = table.device or torch.device("cpu")
        points = self._points(table, factors)
        lengths = np.einsum("ij,ij->i", points, points)
        extended_points = np.column_stack([points, lengths, np.ones_like(lengths)])
        centres = self.centres
        extended_centres = np.vstack([2 * centres.T, -np.ones(len(centres)), -np.square(centres).sum(axis=1)])
        left = torch.from_numpy(extended_points).to(device)
        right = torch.from_numpy(extended_centres).to(left)

        def at(rows: slice) -> Tensor:
            return (left[rows] @ right).clamp_(-_FARTHEST, 0).exp_()

        return ComputedMatrix(at, range(len(points)), len(centres), device)

    @property
    def whitening(self) -> Array:
        """K^(-1/2) for the centres' own kernel matrix K.

        It turns the bumps into Nystrom's features, whose inner products are about the kernel (Williams and
        Seeger 2001).
        """
        eigenvalues, vectors = np.linalg.eigh(np.exp(-_squared_distances(self.centres, self.centres)))
        return vectors / np.sqrt(np.maximum(eigenvalues, 0) + _JITTER) @ vectors.T

    def _points(self, table: Matrix, factors: Array) -> Array:
        return table.matvec(self.on_basis) + factors[:, : len(self.on_factors)] @ self.on_factors


@stored
@dataclass
class RandomEffects:
    """Fitted random effects: slopes on the idiosyncratic parts, then on each basis, block and kernel."""

    bases: list[Basis]
    kernels: list[Kernel]
    coefficients: list[Array]  # each (columns, arms, tasks)
    intercept: Array  # (arms, tasks)

    def predict(self, X: Covariates, design: Design, blocks: list[Matrix]) -> Array:
        """Return the (rows, arms, tasks) part that they add to the linear predictors."""
        tables = [design.idiosyncratic, *(basis.of(X, design) for basis in self.bases), *blocks]
        tables += [kernel.of(tables[kernel.source], design.factors) for kernel in self.kernels]
        products = [
            table.matvec(slopes.reshape(len(slopes), -1))
            for table, slopes in zip(tables, self.coefficients, strict=True)
        ]
        return self.intercept + np.reshape(sum(products), (len(design), *self.intercept.shape))


def choose_bases(X: Covariates, design: Design) -> list[Basis]:
    """Sort the varying columns into counts and others, and give each kind the bases that suit it."""
    projection = design.projection
    n_rows = row_count(design)
    n_covariates = X.shape[1]
    position = np.flatnonzero((projection.order < n_covariates) & (projection.inverse_scale > 0))
    columns = projection.order[position]
    mean = projection.center[position]
    spread = 1 / projection.inverse_scale[position]
    lowest, highest = (end[columns].astype(float) for end in column_range(X))

    # One pass gives two counts: a non-zero entry adds 1 to its column's tally, and a fraction adds n + 1.
    tallies = column_sums(X, lambda x, j: (x != 0) + (n_rows + 1.0) * (x != np.rint(x)))[0][columns]
    n_nonzero = tallies % (n_rows + 1)
    is_whole = tallies <= n_rows

    is_dispersed_count = is_whole & (highest > _RATING) & (mean < 2 * spread)
    is_count = (lowest >= 0) & ((n_nonzero < n_rows / 2) | is_dispersed_count)
    # The variance equals (mean - lowest) (highest - mean) only if there are two values (Bhatia and Davis).
    has_two_values = np.isclose((mean - lowest) * (highest - mean) / spread**2, 1)
    can_bend = ~is_count & ~has_two_values
    has_long_tail = can_bend & (np.maximum(highest - mean, mean - lowest) > LONG_TAIL * spread)
    is_signed = (lowest < 0) & (highest > 0)
    is_like_a_word = is_count & (highest > 1) & (n_nonzero < MOSTLY_ZEROS * n_rows)
    are_documents = 2 * np.count_nonzero(is_like_a_word) > n_covariates

    zero = np.zeros(len(columns))
    count_unit = np.where(is_whole, 1, mean * n_rows / np.maximum(n_nonzero, 1))  # or the mean non-zero value
    magnitude_unit = np.where(is_whole, 1, tuned.SMALLEST_MAGNITUDE * spread)
    choices = [
        ("count", is_count, zero, count_unit),
        ("profile", is_count & are_documents, zero, count_unit),
        ("magnitude", has_long_tail & is_signed, zero, magnitude_unit),
        ("bend", can_bend, mean, spread),
        ("squash", has_long_tail, mean, spread),
    ]
    return [
        Basis(shape, columns[used], center[used], unit[used])
        for shape, used, center, unit in choices
        if np.count_nonzero(used) > tuned.FEWEST_BASIS_COLUMNS
    ]


def _squared_distances(points: Array, centres: Array) -> Array:
    """Return the (points, centres) values of |p - c|^2 = |p|^2 + |c|^2 - 2 p'c."""
    lengths = np.square(points).sum(axis=1)[:, None] + np.square(centres).sum(axis=1)
    return np.maximum(lengths - 2 * points @ centres.T, 0)
