"""The views at the fitted rows, cut into families of features that each get a variance of their own.

Each view is split into two bands of principal components and the rest. So the data decide how fast
effects fade down the spectrum, and the rest is left well conditioned.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fiddle_econml._base.matrix import Covariates, Matrix
from fiddle_econml._base.shards import Array, row_count, total
from fiddle_econml._factors.projection import FEW_COVARIATES, subspace_iteration
from fiddle_econml._fastnn.background.views import Background, Kernel, View, choose_views
from fiddle_econml._fastnn.design import Design

_LEADING, _COMPONENTS, _OVERSAMPLE = 24, 64, 8
_COLUMNS_PER_COMPONENT, _ROWS_PER_COMPONENT = 4, 10
_ITERATIONS = 4  # with fewer, the components' effects leak into the rest and pass for thin ones
_ROUNDING = 1e-4  # of a view's variance; a family with less is its rounding error
_NARROW_CELLS = 2**24  # for each view; a long table takes fewer components


@dataclass
class _Split:
    """A view, centred and less its components. `levels` marks the columns of each large category."""

    mean: Array
    vectors: Array
    scores: Array
    rest: Matrix
    levels: list[Array]

    @classmethod
    def of(cls, view: Matrix, levels: list[Array], rng: np.random.Generator) -> _Split:
        n, ones = row_count(view), np.ones((len(view), 1), dtype=np.float32)
        mean = (total(view.against(ones.T)) / n).astype(np.float32)
        view, others = view.less(ones, mean), ~np.any([np.zeros(view.shape[1], dtype=bool), *levels], axis=0)
        p = int(np.count_nonzero(others))
        limits = p if p <= FEW_COVARIATES else p // _COLUMNS_PER_COMPONENT, n // _ROWS_PER_COMPONENT
        count = int(np.min([_COMPONENTS, *limits, max(_NARROW_CELLS // n, 8)]))
        vectors = np.zeros((len(others), count), dtype=np.float32)
        if count:
            width = min(count + _OVERSAMPLE, int(others.sum()))
            vectors[:] = subspace_iteration(view, width, rng, _ITERATIONS, used=others)[1][:, :count]
        scores = view.times(vectors)
        return cls(mean[0], vectors, scores, view.less(scores, vectors.T), [others, *levels])


class Features:
    """Coefficients run over `narrow`, which holds all the components, and then over each of `wide`.

    Each row of `families` gives the prior variances of one family of effects, scaled so that the family
    adds a variance of one to the prediction.
    """

    def __init__(self, X: Covariates, design: Design, categories: list[Array], seed: int) -> None:
        """`categories` lists the columns of each covariate with many levels, which are a family too."""
        rng, self._views = np.random.default_rng(seed), choose_views(X, design)
        views = [design.idiosyncratic, *(view.of(X, design) for view in self._views)]
        inputs = [design.projection.order, *(view.columns for view in self._views)]
        self._columns = [np.argsort(design.projection.order)[columns] for columns in inputs]
        splits = [
            _Split.of(view, [np.isin(columns, category) for category in categories], rng)
            for view, columns in zip(views, inputs, strict=True)
        ]
        self._kernels = [
            Kernel.fit(k, views[k], splits[k].vectors, design, rng)
            for k, view in enumerate([None, *self._views])
            if splits[k].vectors.size and (view is None or _is_most_of_a_table_of_counts(view, splits[k], X))
        ]
        self._whitenings = [kernel.whitening for kernel in self._kernels]
        for kernel, whitening in zip(self._kernels, self._whitenings, strict=True):
            splits.append(_Split.of(kernel.of(views[kernel.source], design.factors, whitening), [], rng))

        self.narrow, self.wide = np.hstack([s.scores for s in splits]), [s.rest for s in splits]
        self._folds = [(s.mean, s.vectors) for s in splits]
        self._bands = _spans([s.scores.shape[1] for s in splits], 0)
        self.spans = _spans([view.shape[1] for view in self.wide], self.narrow.shape[1])  # of `wide`
        squares = [view.squares(np.ones(len(design))) for view in (Matrix(self.narrow), *self.wide)]
        self.variances = total(np.concatenate(squares)) / row_count(design)
        straight = [True, *(view.shape == "count" for view in self._views), *[False] * len(self._kernels)]
        self.curved = np.ones(len(self.variances), dtype=bool)
        for band, span, is_straight in zip(self._bands, self.spans, straight, strict=True):
            self.curved[band] = self.curved[span] = not is_straight

        families = []
        for k, (split, band, span) in enumerate(zip(splits, self._bands, self.spans, strict=True)):
            leading = np.arange(split.scores.shape[1]) < _LEADING
            scale = (
                1.0 if k else np.square(design.projection.residual_scale)
            )  # as if of the columns themselves
            whole = self.variances[band].sum() + self.variances[span].sum()
            for place, weights in [
                (band, leading),
                (band, ~leading),
                *((span, scale * m) for m in split.levels),
            ]:
                if (size := weights @ self.variances[place]) > _ROUNDING * whole + 1e-12:
                    families.append(np.zeros(len(self.variances)))
                    families[-1][place] = weights / size
        self.families = np.reshape(families, (-1, len(self.variances)))

    def against(self, probes: Array) -> Array:
        """Return this worker's (probes, features) sums."""
        return np.hstack([probes @ self.narrow, *(view.against(probes) for view in self.wide)])

    def columns_of(self, chosen: Array) -> list[int]:
        """Return the design's columns behind a mask of features."""
        parts = [columns[chosen[span]] for columns, span in zip(self._columns, self.spans, strict=False)]
        return np.unique(np.concatenate(parts)).tolist()

    def background(self, coefficients: Array) -> Background:
        """Fold (features, arms, tasks) coefficients back onto the views."""
        folded, intercept = [], np.zeros(coefficients.shape[1:])
        for (mean, vectors), band, span in zip(self._folds, self._bands, self.spans, strict=True):
            leading = coefficients[band] - np.tensordot(vectors.T, coefficients[span], 1)
            folded.append(coefficients[span] + np.tensordot(vectors, leading, 1))
            intercept -= np.tensordot(mean, folded[-1], 1)
        for k, whitening in enumerate(self._whitenings, 1 + len(self._views)):
            folded[k] = np.tensordot(whitening, folded[k], 1)
        return Background(self._views, self._kernels, folded, intercept)


def _is_most_of_a_table_of_counts(view: View, split: _Split, X: Covariates) -> bool:
    return view.shape == "count" and 2 * np.count_nonzero(split.levels[0]) > X.shape[1]


def _spans(widths: list[int], start: int) -> list[slice]:
    ends = np.cumsum([start, *widths]).tolist()
    return list(map(slice, ends[:-1], ends[1:]))
