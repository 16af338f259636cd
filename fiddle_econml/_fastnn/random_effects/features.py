"""For step 4: the random effects' features Z at the fitted rows, and their variance components.

Z is made of several tables: the idiosyncratic parts, each basis, each wide block of a raw column, and each
kernel. A centred table B is split into its leading principal components and the rest,

    B = (B V) V' + (B - B V V'),

and each part is a variance component. So the data decide how fast effects fade down the spectrum. The rest is
also left well conditioned, which conjugate gradients need.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from fiddle_econml import _tuned as tuned
from fiddle_econml._factors.projection import subspace_iteration
from fiddle_econml._fastnn.design import Design
from fiddle_econml._fastnn.layout import Layout
from fiddle_econml._fastnn.random_effects.bases import Basis, Kernel, RandomEffects, choose_bases
from fiddle_econml._fastnn.random_effects.split_parts import SparseRest, dense_parts, sparse_parts
from fiddle_econml._utils.computed import ComputedMatrix
from fiddle_econml._utils.gram import gram_matrix
from fiddle_econml._utils.matrix import Covariates, Matrix
from fiddle_econml._utils.shards import Array, total, totals

_OVERSAMPLE = 8  # further directions in the subspace iteration (Halko, Martinsson and Tropp 2011)
_POWER_ITERATIONS = 4  # with fewer, the leading components' effects leak into the rest
_ROUNDING = 1e-4  # of a table's mean square; a part with less variance is float32 rounding error
_LEAST_VARIANCE = 1e-12  # the same, for a table that is constant

# Limits on memory and time.
_STORED_SCORES = 2**20  # cells, up to which a table's principal component scores are kept
_COMPONENT_ROWS = 30_000  # from which the principal axes are found; any axes give a valid model
_LONG = 20_000  # rows, from which a pass over them costs far more than the equations do
_MOST_GRAM_FEATURES = 3500
_GRAM_CELLS_PER_ROW = 400  # up to which forming the Gram matrix costs less than iterating over the rows


Label = str | int
"""Names a variance component: by the kind of its features, or by a covariate of its category or block."""


@dataclass
class _Table:
    """One table B of features, and its split."""

    values: Matrix | ComputedMatrix  # (rows, columns), not centred
    mean: Array  # (columns,)
    vectors: Array  # (columns, principal components): V
    scores: Matrix | ComputedMatrix  # (rows, principal components): B V
    rest: Matrix | ComputedMatrix | SparseRest  # (rows, columns): B - B V V'
    groups: list[Array]  # masks of the columns that share a variance: all others, then each large category
    labels: list[Label]  # of each group

    @classmethod
    def split(
        cls,
        values: Matrix | ComputedMatrix,
        label: Label,
        categories: dict[Label, Array],
        rng: np.random.Generator,
    ) -> _Table:
        """`categories` are masks of levels, which are uncorrelated and get no principal components."""
        ones = np.ones((len(values), 1), dtype=np.float32)
        sums, n_rows = totals(values.rmatvec(ones.T), len(values))
        mean = (sums / n_rows).astype(np.float32)

        others = np.ones(values.shape[1], dtype=bool)
        for levels in categories.values():
            others &= ~levels
        vectors = _principal_axes(values, mean, others, int(n_rows), rng)

        scores: Matrix | ComputedMatrix
        rest: Matrix | ComputedMatrix | SparseRest
        is_short = len(values) * vectors.shape[1] <= _STORED_SCORES
        if isinstance(values, Matrix) and is_short:
            centred = values.less(ones, mean)
            scores = Matrix(centred.matvec(vectors), values.device)
            rest = centred.less(scores.values, vectors.T)
        elif isinstance(values, Matrix) and values.is_sparse:
            scores, rest = sparse_parts(values.less(ones, mean), vectors)
        else:
            scores, rest = dense_parts(values, mean, vectors)
        groups = [others, *categories.values()]
        return cls(values, mean[0], vectors, scores, rest, groups, [label, *categories])


def _principal_axes(
    values: Matrix | ComputedMatrix, mean: Array, used: Array, n_rows: int, rng: np.random.Generator
) -> Array:
    """Return V for the `used` columns, from an even sample of a long table's rows."""
    n_used = int(np.count_nonzero(used))
    n_components = _principal_component_count(n_rows, n_used)
    if not n_components:
        return np.zeros((len(used), 0), dtype=np.float32)
    sample = values.take(slice(None, None, max(n_rows // _COMPONENT_ROWS, 1)))
    sample = sample.stored() if isinstance(sample, ComputedMatrix) else sample
    centred = sample.less(np.ones((len(sample), 1), dtype=np.float32), mean)
    width = min(n_components + _OVERSAMPLE, n_used)
    _, leading = subspace_iteration(centred, width, rng, _POWER_ITERATIONS, used=used)
    return np.ascontiguousarray(leading[:, :n_components], dtype=np.float32)


class Features:
    """The matrix Z, which is never formed. Its columns are all tables' scores, and then each table's rest.

    Attributes
    ----------
    variances : (features,)
        Of Z's columns.
    components : (variance components, features)
        Row k is the diagonal of D_k, scaled so that effects with those prior variances add a variance of one
        to the prediction.
    labels : list
        The `Label` of each variance component.
    rest_spans : list of slices
        Where each table's rest lies among the features.
    """

    def __init__(
        self,
        design: Design,
        weight: Array,
        tables: list[_Table],
        bases: list[Basis],
        kernels: list[Kernel],
        layout: Layout | None = None,
        whitenings: list[Array] | None = None,
    ) -> None:
        """The `tables` are the idiosyncratic parts, then each basis, each block and each kernel.

        `whitenings` holds each kernel's, which is slow to find.
        """
        self._tables = tables
        self._bases = bases
        self._kernels = kernels
        self._whitenings = whitenings or []
        self._layout = layout
        self._gram: Array | None = None
        self._order = design.projection.order
        self.device = design.idiosyncratic.device
        self.weight = weight.astype(np.float32)

        self._parts = [*(table.scores for table in tables), *(table.rest for table in tables)]
        self._score_spans = _spans([table.scores.shape[1] for table in tables], start=0)
        self._n_scores = sum(table.scores.shape[1] for table in tables)
        self.rest_spans = _spans([table.rest.shape[1] for table in tables], start=self._n_scores)

        squares = [part.squares(np.ones(len(design))) for part in self._parts]
        sums_of_squares, n_rows = totals(np.concatenate([[], *squares]), len(design))
        self.variances = sums_of_squares / n_rows
        self.is_long = bool(n_rows >= _LONG)
        self.are_few = len(self.variances) <= min(_MOST_GRAM_FEATURES, np.sqrt(_GRAM_CELLS_PER_ROW * n_rows))
        self.components, self.labels = self._variance_components(np.square(design.projection.residual_scale))

    @classmethod
    def none(cls, design: Design, weight: Array) -> Features:
        """Z with no columns, for a model without random effects."""
        return cls(design, weight, [], [], [])

    @classmethod
    def of(
        cls,
        X: Covariates,
        design: Design,
        categories: list[Array],
        weight: Array,
        seed: int,
        layout: Layout | None = None,
    ) -> Features:
        """Build every table from the covariates `X`.

        `categories` lists the columns of each large category.
        """
        rng = np.random.default_rng(seed)
        core = X if layout is None else layout.core_of(X)
        bases = choose_bases(core, design)

        sources = [design.idiosyncratic, *(basis.of(core, design) for basis in bases)]
        n_covariates = core.shape[1]
        del core

        def split(values: Matrix, label: str, columns: Array) -> _Table:
            masks: dict[Label, Array] = {int(levels[0]): np.isin(columns, levels) for levels in categories}
            return _Table.split(values, label, masks, rng)

        tables = [split(sources[0], "slope", design.projection.order)]
        tables += [split(values, b.shape, b.columns) for values, b in zip(sources[1:], bases, strict=True)]
        kernels = [
            Kernel.fit(k, sources[k], tables[k].vectors, design, rng)
            for k in _kernel_sources(tables, bases, n_covariates)
        ]
        if layout is not None:
            blocks = layout.blocks_of(X, design.idiosyncratic)
            for block, columns, overlapping in zip(blocks, layout.blocks, layout.overlapping, strict=True):
                label: Label = int(columns[0])
                levels = {} if overlapping else {label: np.ones(block.shape[1], dtype=bool)}
                tables.append(_Table.split(block, label, levels, rng))
        whitenings = [kernel.whitening for kernel in kernels]
        for kernel, whitening in zip(kernels, whitenings, strict=True):
            nystrom_features = kernel.features(sources[kernel.source], design.factors, whitening)
            tables.append(_Table.split(nystrom_features, "kernel", {}, rng))
        return cls(design, weight, tables, bases, kernels, layout, whitenings)

    @cached_property
    def principal_scores(self) -> Matrix:
        """Z's leading columns, which only the iterative solver needs to keep."""
        values = np.empty((len(self.weight), self._n_scores), dtype=np.float32)
        for table, span in zip(self._tables, self._score_spans, strict=True):
            if isinstance(table.scores, ComputedMatrix):
                table.scores.write_to(values[:, span])
            else:
                values[:, span] = table.scores.values
        return Matrix(values, self.device)

    @property
    def are_levels(self) -> Array:
        """Marks the features that are levels of a large category, or of a block like one."""
        marks = np.zeros(len(self.variances), dtype=bool)
        for table, span in zip(self._tables, self.rest_spans, strict=True):
            marks[span] = ~table.groups[0]
        return marks

    @property
    def gram(self) -> Array:
        """Z'WZ under the sampling weights. It is formed once, for all models."""
        if self._gram is None:
            parts = [part.take(slice(None)) if isinstance(part, SparseRest) else part for part in self._parts]
            self._gram = total(gram_matrix(parts, self.weight)) if self._tables else np.empty((0, 0))
        return self._gram

    def matvec(self, coefficients: Array) -> Array:
        """Return Z times (features, responses) coefficients, with one product for each table."""
        by_table, intercept = self._on_original_columns(coefficients)
        product = np.full((len(self.weight), coefficients.shape[1]), intercept, dtype=np.float32)
        for table, slopes in zip(self._tables, by_table, strict=True):
            product += table.values.matvec(slopes)
        return product

    def rmatvec(self, vectors: Array, rows: slice = slice(None)) -> Array:
        """Return (vectors, rows) times those `rows` of Z, as (vectors, features), for this worker."""
        product = np.empty((len(vectors), len(self.variances)))
        vector_sums = vectors.sum(axis=1, dtype=float)
        for table, scores, rest in zip(self._tables, self._score_spans, self.rest_spans, strict=True):
            centred = table.values.take(rows).rmatvec(vectors) - np.outer(vector_sums, table.mean)
            product[:, scores] = centred @ table.vectors
            product[:, rest] = centred - product[:, scores] @ table.vectors.T
        return product

    def columns_of(self, chosen: Array) -> list[int]:
        """Return the design's columns behind a mask of features."""
        sources = [self._order, *(basis.columns for basis in self._bases)]
        covariates = [columns[chosen[span]] for columns, span in zip(sources, self.rest_spans, strict=False)]
        position_in_design = np.argsort(self._order)
        return np.unique(position_in_design[np.concatenate(covariates)]).tolist()

    def block_columns_of(self, chosen: Array) -> list[int]:
        """Return the covariates of the wide blocks that are behind a mask of features."""
        blocks = self._layout.blocks if self._layout else []
        spans = self.rest_spans[1 + len(self._bases) :]
        return [
            j for columns, span in zip(blocks, spans, strict=False) for j in columns[chosen[span]].tolist()
        ]

    def fitted(self, coefficients: Array) -> RandomEffects | None:
        """Store (features, arms, tasks) coefficients in the form that predicts new rows."""
        if not self._tables:
            return None
        by_table, intercept = self._on_original_columns(coefficients)
        for k, whitening in enumerate(self._whitenings, len(by_table) - len(self._kernels)):
            by_table[k] = np.tensordot(whitening, by_table[k], 1)
        return RandomEffects(self._bases, self._kernels, by_table, intercept)

    def _variance_components(self, idiosyncratic_variances: Array) -> tuple[Array, list[Label]]:
        """Give each table a component for its scores, and one for each group of the columns of its rest."""
        components = []
        labels = []
        for k, (table, scores, rest) in enumerate(
            zip(self._tables, self._score_spans, self.rest_spans, strict=True)
        ):
            # The idiosyncratic parts have unit variance. Their priors are what the columns' own scale
            # implies.
            scale = idiosyncratic_variances if k == 0 else 1.0
            candidates = [(scores, np.ones(scores.stop - scores.start), table.labels[0])]
            candidates += [
                (rest, scale * group, label) for group, label in zip(table.groups, table.labels, strict=True)
            ]
            mean_square = self.variances[scores].sum() + self.variances[rest].sum() + table.mean @ table.mean
            for span, priors, label in candidates:
                added_variance = priors @ self.variances[span]
                if added_variance > _ROUNDING * mean_square + _LEAST_VARIANCE:
                    component = np.zeros(len(self.variances))
                    component[span] = priors / added_variance
                    components.append(component)
                    labels.append(label)
        return np.reshape(components, (len(components), len(self.variances))), labels

    def _on_original_columns(self, coefficients: Array) -> tuple[list[Array], Array]:
        """Return the same function as slopes on each table's own columns, and an intercept.

        With a on the scores and b on the rest, B V a + (B - B V V') b = B (b + V (a - V'b)).
        """
        by_table = []
        intercept = np.zeros(coefficients.shape[1:])
        for table, scores, rest in zip(self._tables, self._score_spans, self.rest_spans, strict=True):
            leading = coefficients[scores] - np.tensordot(table.vectors.T, coefficients[rest], 1)
            slopes = coefficients[rest] + np.tensordot(table.vectors, leading, 1)
            by_table.append(slopes)
            intercept -= np.tensordot(table.mean, slopes, 1)
        return by_table, intercept


def _principal_component_count(n_rows: int, n_columns: int) -> int:
    """A narrow table is all principal components. A wide one has as many as its columns and rows support."""
    if n_columns <= tuned.FEW_COVARIATES:
        by_columns = n_columns
    else:
        by_columns = n_columns // tuned.COLUMNS_PER_PRINCIPAL_COMPONENT
    by_rows = n_rows // tuned.ROWS_PER_PRINCIPAL_COMPONENT
    return min(tuned.PRINCIPAL_COMPONENTS, by_columns, by_rows)


def _kernel_sources(tables: list[_Table], bases: list[Basis], n_covariates: int) -> list[int]:
    """The idiosyncratic parts get a kernel. So do the logarithms of counts, if most covariates are counts."""
    sources = [0]
    for k, basis in enumerate(bases, 1):
        if basis.shape == "count" and 2 * np.count_nonzero(tables[k].groups[0]) > n_covariates:
            sources.append(k)
    return [k for k in sources if tables[k].vectors.size]


def _spans(widths: list[int], start: int) -> list[slice]:
    ends = np.cumsum([start, *widths]).tolist()
    return [slice(first, last) for first, last in pairwise(ends)]
