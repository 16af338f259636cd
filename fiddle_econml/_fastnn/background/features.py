"""For step 4: the views at the fitted rows, cut into families of features that each get a variance.

Each view is split into its leading principal components and the rest. So the data decide how fast
effects fade down the spectrum, and the rest is left well conditioned.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fiddle_econml._base.matrix import Covariates, Matrix, gram_matrix
from fiddle_econml._base.shards import Array, row_count, total
from fiddle_econml._factors.projection import FEW_COVARIATES, subspace_iteration
from fiddle_econml._fastnn.background.views import Background, Kernel, View, choose_views
from fiddle_econml._fastnn.design import Design
from fiddle_econml._fastnn.layout import Layout

_COMPONENTS, _OVERSAMPLE = 64, 8
_COLUMNS_PER_COMPONENT, _ROWS_PER_COMPONENT = 4, 10
_ITERATIONS = 4  # with fewer, the components' effects leak into the rest and pass for thin ones
_ROUNDING = 1e-4  # of a view's variance; a family with less is its rounding error
_NARROW_CELLS = 2**24  # for each view; a long table takes fewer components
_FEW, _SQUARES_PER_ROW = 3500, 400  # features whose Gram matrix costs less than iterating over the rows


@dataclass
class _Split:
    """A view, centred and less its components. `levels` marks the columns of each large category."""

    view: Matrix
    mean: Array
    vectors: Array
    scores: Array
    rest: Matrix
    levels: list[Array]

    @classmethod
    def of(cls, view: Matrix, levels: list[Array], rng: np.random.Generator) -> _Split:
        n, ones = row_count(view), np.ones((len(view), 1), dtype=np.float32)
        mean = (total(view.against(ones.T)) / n).astype(np.float32)
        view.keep_transpose()
        whole, view = view, view.less(ones, mean)
        others = ~np.any([np.zeros(view.shape[1], dtype=bool), *levels], axis=0)
        p = int(np.count_nonzero(others))
        limits = p if p <= FEW_COVARIATES else p // _COLUMNS_PER_COMPONENT, n // _ROWS_PER_COMPONENT
        count = int(np.min([_COMPONENTS, *limits, max(_NARROW_CELLS // n, 8)]))
        vectors = np.zeros((len(others), count), dtype=np.float32)
        if count:
            width = min(count + _OVERSAMPLE, int(others.sum()))
            vectors[:] = subspace_iteration(view, width, rng, _ITERATIONS, used=others)[1][:, :count]
        scores = view.times(vectors)
        return cls(whole, mean[0], vectors, scores, view.less(scores, vectors.T), [others, *levels])


class Features:
    """Coefficients run over the `components` of all views, and then over the rest of each view.

    Each row of `families` gives the prior variances of one family of effects, scaled so that the family
    adds a variance of one to the prediction.
    """

    def __init__(
        self,
        design: Design,
        weight: Array,
        splits: list[_Split],
        views: list[View],
        kernels: list[Kernel],
        layout: Layout | None = None,
    ) -> None:
        """The `splits` are of the idiosyncratic parts, then of each view, block and kernel."""
        self._layout = layout
        self._splits, self._views, self._kernels, self._order = (
            splits,
            views,
            kernels,
            design.projection.order,
        )
        self.device, self.weight, n = (
            design.idiosyncratic.device,
            weight.astype(np.float32),
            row_count(design),
        )
        self.components = Matrix(np.hstack([design.factors[:, :0], *(s.scores for s in splits)]), self.device)
        self.parts = [self.components, *(s.rest for s in splits)]
        self._bands = _spans([s.scores.shape[1] for s in splits], 0)
        self.spans = _spans([s.rest.shape[1] for s in splits], self.components.shape[1])  # of the rests
        self.variances = (
            total(np.concatenate([part.squares(np.ones(len(design))) for part in self.parts])) / n
        )
        self._gram = np.empty((0, 0))
        self.are_few = len(self.variances) <= min(_FEW, np.sqrt(_SQUARES_PER_ROW * n))

        families = []
        for k, (split, band, span) in enumerate(zip(splits, self._bands, self.spans, strict=True)):
            # The idiosyncratic parts get the variances that they would have in the columns' own units.
            scale = 1.0 if k else np.square(design.projection.residual_scale)
            whole = self.variances[band].sum() + self.variances[span].sum()
            for place, weights in [
                (band, np.ones(band.stop - band.start)),
                *((span, scale * m) for m in split.levels),
            ]:
                if (size := weights @ self.variances[place]) > _ROUNDING * whole + 1e-12:
                    families.append(np.zeros(len(self.variances)))
                    families[-1][place] = weights / size
        self.families = np.reshape(families, (len(families), len(self.variances)))

    @classmethod
    def none(cls, design: Design, weight: Array) -> Features:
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
        """`categories` lists the columns of each covariate with many levels, which are a family too."""
        blocks = [] if layout is None else layout.blocks_of(X, design.idiosyncratic)
        X = X if layout is None else layout.core_of(X)
        rng, views = np.random.default_rng(seed), choose_views(X, design)
        tables = [design.idiosyncratic, *(view.of(X, design) for view in views)]
        splits = [
            _Split.of(table, [np.isin(columns, category) for category in categories], rng)
            for table, columns in zip(
                tables, [design.projection.order, *(v.columns for v in views)], strict=True
            )
        ]
        kernels = [
            Kernel.fit(k, tables[k], splits[k].vectors, design, rng)
            for k, view in enumerate([None, *views])
            if splits[k].vectors.size and (view is None or _is_most_of_a_table_of_counts(view, splits[k], X))
        ]
        for block, overlapping in zip(blocks, layout.overlapping if layout else [], strict=True):
            tables.append(block)
            splits.append(_Split.of(block, [] if overlapping else [np.ones(block.shape[1], bool)], rng))
        splits += [_Split.of(k.of(tables[k.source], design.factors, k.whitening), [], rng) for k in kernels]
        return cls(design, weight, splits, views, kernels, layout)

    @property
    def gram(self) -> Array:
        """Z'WZ under the sampling weights, formed when it is first needed."""
        if self._splits and not len(self._gram):
            self._gram = total(gram_matrix(self.parts, self.weight))
        return self._gram

    def times(self, coefficients: Array) -> Array:
        """Map (features, responses) to (rows, responses), with one product for each view."""
        folded, intercept = self._fold(coefficients)
        out = np.full((len(self.weight), coefficients.shape[1]), intercept, dtype=np.float32)
        for split, part in zip(self._splits, folded, strict=True):
            out += split.view.times(part)
        return out

    def against(self, probes: Array, rows: slice = slice(None)) -> Array:
        """Map (probes, rows) to this worker's (probes, features) sums."""
        out, sizes = np.empty((len(probes), len(self.variances))), probes.sum(axis=1, dtype=float)
        for split, band, span in zip(self._splits, self._bands, self.spans, strict=True):
            sums = split.view.take(rows).against(probes) - np.outer(sizes, split.mean)
            out[:, band] = sums @ split.vectors
            out[:, span] = sums - out[:, band] @ split.vectors.T
        return out

    def columns_of(self, chosen: Array) -> list[int]:
        """Return the design's columns behind a mask of features."""
        inputs = [self._order, *(view.columns for view in self._views)]
        parts = [columns[chosen[span]] for columns, span in zip(inputs, self.spans, strict=False)]
        return np.unique(np.argsort(self._order)[np.concatenate(parts)]).tolist()

    def block_columns_of(self, chosen: Array) -> list[int]:
        """Return the covariates of the wide blocks that are behind a mask of features."""
        blocks = self._layout.blocks if self._layout else []
        spans = self.spans[1 + len(self._views) :]
        return [
            j for columns, span in zip(blocks, spans, strict=False) for j in columns[chosen[span]].tolist()
        ]

    def background(self, coefficients: Array) -> Background | None:
        """Store (features, arms, tasks) coefficients in the form that predicts new rows."""
        folded, intercept = self._fold(coefficients)
        for k, kernel in enumerate(self._kernels, len(folded) - len(self._kernels)):
            folded[k] = np.tensordot(kernel.whitening, folded[k], 1)
        return Background(self._views, self._kernels, folded, intercept) if folded else None

    def _fold(self, coefficients: Array) -> tuple[list[Array], Array]:
        """Return the same function as coefficients on each view's own columns, and an intercept."""
        folded, intercept = [], np.zeros(coefficients.shape[1:])
        for split, band, span in zip(self._splits, self._bands, self.spans, strict=True):
            leading = coefficients[band] - np.tensordot(split.vectors.T, coefficients[span], 1)
            folded.append(coefficients[span] + np.tensordot(split.vectors, leading, 1))
            intercept -= np.tensordot(split.mean, folded[-1], 1)
        return folded, intercept


def _is_most_of_a_table_of_counts(view: View, split: _Split, X: Covariates) -> bool:
    return view.shape == "count" and 2 * np.count_nonzero(split.levels[0]) > X.shape[1]


def _spans(widths: list[int], start: int) -> list[slice]:
    ends = np.cumsum([start, *widths]).tolist()
    return list(map(slice, ends[:-1], ends[1:]))
