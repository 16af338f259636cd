"""A simulated treatment and outcome on the caller's own covariates."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pandas as pd
from scipy import linalg
from scipy.spatial.distance import cdist
from scipy.special import softmax

from fiddle_econml._data.encoder import Encoder
from fiddle_econml._data.kinds.expansion import expand_columns, join_blocks
from fiddle_econml._data.table import as_table
from fiddle_econml._utils.checks import check_choice
from fiddle_econml._utils.matrix import (
    Covariates,
    Matrix,
    as_dense,
    column_moments,
    column_range,
    column_sums,
    nonzero_counts,
)
from fiddle_econml._utils.shards import Array
from fiddle_econml._utils.types import Column, Table
from fiddle_econml.datasets._placebo import placebo_study
from fiddle_econml.datasets._study import Study, Truth, draw_study
from fiddle_econml.datasets._teacher import as_classes, read_labels, taught

_COMPONENTS = 30
_MIN_ROWS = 50
_MIN_COLUMNS = 5
_VARIED = 0.1  # a column confounds by itself only if this fraction of rows differ from its median
_TOO_SMALL = f"X needs at least {_MIN_ROWS} rows and {_MIN_COLUMNS} columns that vary"


class _Kinds:
    """Each kind of confounder, as a function of the covariates."""

    def __init__(self, X: Covariates, sources: Array, labels: Array | None, rng: np.random.Generator) -> None:
        """`sources` says which of the caller's columns each column of `X` comes from."""
        self.X = X
        self.sources = sources
        self.labels = labels
        self.rng = rng
        self.center, self.inverse_scale = column_moments(X)
        if (varying := np.count_nonzero(self.inverse_scale)) < _MIN_COLUMNS:
            raise ValueError(f"{_TOO_SMALL}; it has {X.shape[0]} and {varying}.")
        self.Z = self._working_scale()

    def components(self) -> Array:
        F = _bounded(self.scores)
        k = np.arange(1, min(20, F.shape[1]) + 1)
        a, b, c = F[:, self.rng.choice(min(8, F.shape[1]), 3, replace=False)].T
        signs = self.rng.choice([-1, 1], len(k))
        return F[:, : len(k)] @ (signs / np.sqrt(k)) + 0.7 * np.tanh(a) * b + 0.7 * np.abs(c)

    def groups(self) -> Array:
        from sklearn.cluster import KMeans

        means = KMeans(10, n_init=1, random_state=self.rng.integers(2**31)).fit(self.scores)
        distance = cdist(self.scores, means.cluster_centers_, "sqeuclidean")
        width = max(np.median(distance.min(axis=1)) / 4, 1e-9)
        return softmax(-distance / width, axis=1) @ self.rng.permutation(np.linspace(-1, 1, 10))

    def diffuse(self) -> Array:
        return _bounded(self.Z.matvec(self.rng.normal(size=self.Z.shape[1])))

    def sparse(self) -> Array:
        v = self._columns(5)[:, np.arange(5) % min(5, len(self.varied))].T
        return v[0] + np.tanh(2 * v[1]) + 0.7 * v[2] * v[3] + (v[4] > 0)

    def dozens(self) -> Array:
        v = self._columns(50)
        return _bounded(v @ self.rng.normal(size=v.shape[1]))

    def bent(self) -> Array:
        shapes = (np.abs, lambda v: np.tanh(2 * v), lambda v: np.maximum(v, 0), lambda v: v > 0)
        v = np.column_stack([shapes[j % 4](column) for j, column in enumerate(self._columns(40).T)])
        return _bounded(_bounded(v) @ self.rng.choice([-1, 1], v.shape[1]))

    def network(self) -> Array:
        v = self._columns(200)
        hidden = np.maximum(_bounded(v @ self.rng.normal(size=(v.shape[1], 8))), 0)
        return _bounded(hidden @ self.rng.normal(size=8))

    def late(self) -> Array:
        F = _bounded(self.scores[:, self.scores.shape[1] // 2 :])
        return F @ self.rng.choice([-1, 1], F.shape[1])

    def size(self) -> Array:
        chosen = self.rng.random(self.Z.shape[1]) < 0.5
        chosen[self.rng.choice(self.varied)] = True
        spread = Matrix.of(self.X, lambda x, j: np.abs(x - self.center[j]) * self.inverse_scale[j])
        return _bounded(np.log1p(spread.matvec(chosen.astype(np.float32)).astype(float)))

    def learned(self) -> Array:
        """Without labels, the teacher learns one column from those that do not come from it."""
        if self.labels is not None:
            return _bounded(taught(self.Z.values, self.labels, self.rng))
        j = self.rng.choice(self.varied)
        others = np.flatnonzero(self.sources != self.sources[j])
        if not self.inverse_scale[others].any():
            raise ValueError("X has only one column that varies, and none to learn it from. Pass labels.")
        codes = as_classes(pd.Series(as_dense(self.X[:, [j]])[:, 0]))
        return _bounded(taught(self.Z.values[:, others], codes, self.rng))

    @cached_property
    def scores(self) -> Array:
        """The leading principal component scores of Z."""
        width = min(2 * _COMPONENTS, *self.Z.shape)
        basis = np.random.default_rng(0).normal(size=(self.Z.shape[1], width))
        for _ in range(6):
            basis = linalg.qr(self.Z.rmatvec(self.Z.matvec(basis).T).T, mode="economic")[0]
        left, singular, _ = np.linalg.svd(self.Z.matvec(basis), full_matrices=False)
        return (left * singular)[:, :_COMPONENTS]

    @cached_property
    def varied(self) -> Array:
        median = np.median(as_dense(self.X[:: max(self.X.shape[0] // 200, 1)]), axis=0)
        fraction = column_sums(self.X, lambda x, j: (x != median[j]).astype(float))[0] / self.X.shape[0]
        if np.count_nonzero(fraction > _VARIED) >= _MIN_COLUMNS:
            return np.flatnonzero(fraction > _VARIED)
        return np.argsort(-fraction, kind="stable")[: 10 * _MIN_COLUMNS][: np.count_nonzero(fraction)]

    def _columns(self, count: int) -> Array:
        chosen = self.rng.choice(self.varied, min(count, len(self.varied)), replace=False)
        return _bounded(as_dense(self.X[:, chosen]).astype(float))

    def _working_scale(self) -> Matrix:
        """Indicators as they are, other counts by their logarithms, and all else standardised."""
        X = self.X
        low, high = column_range(self.X)
        whole = not column_sums(X, lambda x, j: (x != np.round(x)).astype(float)).any()
        if whole and low.min() >= 0 and nonzero_counts(X).mean() < X.shape[0] / 3:
            indicators = np.mean(high <= 1) > 0.9
            Z = Matrix.of(X, lambda x, j: x if indicators else np.log1p(x, dtype=float), dtype=np.float64)
        else:
            center = self.center
            scale = self.inverse_scale
            Z = Matrix.of(X, lambda x, j: np.clip((x - center[j]) * scale[j], -5, 5), dtype=np.float64)
        ones = np.ones((len(Z), 1))
        Z.subtract(ones, Z.rmatvec(ones.T) / len(Z))
        return Z


CONFOUNDINGS = (
    "components",
    "groups",
    "diffuse",
    "sparse",
    "dozens",
    "bent",
    "network",
    "late",
    "size",
    "learned",
)


def simulate_on(
    X: Table,
    confounding: str = "groups",
    random_state: int | None = 0,
    *,
    labels: Column | None = None,
    outcome: Column | None = None,
) -> Study:
    """Simulate a confounded treatment and an outcome on real covariates, with a known effect.

    The confounder c is a function of `X` with unit variance, so adjusting for `X` identifies the effect.
    The propensity is 0.1 + 0.8 logistic(1.2 c), the effect is 1 + 0.3 c, and the outcome without
    treatment is c, plus half of a second "sparse" confounder, plus standard normal noise.

    With an `outcome`, only a placebo treatment is simulated, and the effect is exactly zero. Boosted trees
    learn the outcome from a random third of the rows. The study holds the other rows, in their order, and c
    is the normal score of the trees' prediction there. Its `mu0` and `mu1` are cross-fitted predictions.

    Parameters
    ----------
    X : array-like, DataFrame or sparse matrix
        As `FIDDLE.fit` takes for `W`. Without an `outcome`, the study holds this very object.
    confounding : str, default="groups"
        One of `CONFOUNDINGS`; docs/real-covariates.md describes them.
    random_state : int or None, default=0
    labels : array-like of shape (n,), optional
        For "learned": the real classes or quantities that a teacher learns from `X`. Its prediction is then
        the confounder. Without them, the teacher learns one column of `X` from the others.
    outcome : array-like of shape (n,), optional
        A real outcome to keep: numbers, or two values. It takes the place of `confounding` and `labels`.

    Returns
    -------
    study : Study

    Examples
    --------
    >>> X = np.random.default_rng(0).poisson(0.3, (500, 80))
    >>> round(simulate_on(X, "diffuse").ate, 6)
    1.0
    """
    check_choice("confounding", confounding, CONFOUNDINGS)
    if outcome is not None and (labels is not None or confounding != "groups"):
        raise ValueError(
            "With an outcome, the confounder is learnt from it. Leave out confounding and labels."
        )
    if labels is not None and confounding != "learned":
        raise ValueError(
            f"labels are for confounding='learned', not {confounding!r}. Use that, or leave them out."
        )
    table = as_table(X, "X")
    encoder, plain = Encoder.fit(table, "X")
    blocks = expand_columns(encoder.raw_columns(table), plain, [], bounded=True).matrices
    values = join_blocks(plain, blocks, bounded=True)
    block_sources = [encoder.inputs.index(name) for name, block in encoder.blocks for _ in range(block.width)]
    sources = np.append(encoder.sources, block_sources)
    if values.shape[0] < _MIN_ROWS:
        raise ValueError(f"{_TOO_SMALL}; it has {values.shape[0]} rows.")
    rng = np.random.default_rng(random_state)
    if outcome is not None:
        return placebo_study(X, values, outcome, rng)
    kinds = _Kinds(values, sources, None if labels is None else read_labels(labels, X, values.shape[0]), rng)
    c = _standard(getattr(kinds, confounding)())
    other = _standard(kinds.sparse())
    if confounding == "learned" and not c.any():
        raise ValueError("The teacher learnt nothing from X. Pass other labels, or try another random_state.")
    effect = 1 + 0.3 * c
    return draw_study(Truth(X, 1.2 * c, c + 0.5 * other, effect, float(effect.mean()), noise=1.0), rng)


def _standard(values: Array) -> Array:
    return (values - values.mean(axis=0)) / np.maximum(values.std(axis=0), 1e-9)


def _bounded(values: Array) -> Array:
    return np.clip(_standard(values), -3, 3)
