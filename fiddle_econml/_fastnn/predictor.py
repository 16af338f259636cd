"""Fit a FAST-NN with either solver, and predict from encoded covariates in their own units."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fiddle_econml._base.matrix import MOSTLY_ZEROS, Covariates, blocks_of, compact, nonzero_counts
from fiddle_econml._base.settings import one_pool
from fiddle_econml._base.shards import Array, row_count, total, weighted_mean, workers
from fiddle_econml._factors.projection import Projection, fit_projection, pretraining_rows
from fiddle_econml._fastnn.background.views import Background
from fiddle_econml._fastnn.deep import DeepNetwork, can_learn, fit_deep
from fiddle_econml._fastnn.dense import fit_dense
from fiddle_econml._fastnn.design import Design, Target
from fiddle_econml._fastnn.layout import Layout
from fiddle_econml._fastnn.model import Model, Settings, in_own_arm
from fiddle_econml._fastnn.network import plain_torch
from fiddle_econml._fastnn.working_set import Refit, WorkingSet, held_out_loss
from fiddle_econml._stored import stored

_SAMPLE_ROWS = 500
_SHARES = np.linspace(0, 1, 11)


@stored
@dataclass
class Predictor:
    projection: Projection
    model: Model
    center: float
    scale: float
    background: Background | None = None
    deep: DeepNetwork | None = None
    deep_share: float = 0.0  # of the prediction
    layout: Layout | None = None  # None if the design reads every covariate
    block_columns: list[int] | None = None  # of the wide blocks, that stand out

    def core_of(self, X: Covariates) -> Covariates:
        """The covariates that the projection reads."""
        return X if self.layout is None else self.layout.core_of(X)

    @plain_torch()
    @one_pool()
    def predict(self, X: Covariates, guides: Array | None = None, shift: Array | None = None) -> Array:
        """Return (rows, arms, outputs), computed in float64 on the CPU."""
        architecture, parts = self.model.network.architecture, []
        for rows in blocks_of(X, min_rows=64):
            core = self.core_of(X[rows])
            factors, idiosyncratic = self.projection.split(core, None if shift is None else shift[rows])
            arms = np.zeros((len(factors), architecture.n_arms))
            design = Design(self.projection, factors, idiosyncratic, arms, architecture.truncation)
            blocks = [] if self.layout is None else self.layout.blocks_of(X[rows], idiosyncratic)
            offset = 0.0 if self.background is None else self.background.predict(core, design, blocks)
            parts.append(
                self.model.predict(design if guides is None else design.guided_by(guides[rows]), offset)
            )
        predictions = np.concatenate(parts)
        if self.deep is not None:
            predictions += self.deep_share * (
                np.concatenate([self.deep.predict(X[rows]) for rows in blocks_of(X, min_rows=1024)])
                - predictions
            )
        return self.in_own_units(predictions)

    def in_own_units(self, predictions: Array) -> Array:
        return self.center + self.scale * predictions

    @property
    def columns(self) -> list[int]:
        """The selected columns, as positions in the input."""
        columns = self.projection.sources(self.model.columns)
        if self.layout is None:
            return columns
        return sorted({*self.layout.core[columns].tolist(), *(self.block_columns or [])})

    @property
    def held_out_loss(self) -> float | None:
        loss = self.model.held_out_loss
        return None if loss is None else loss * self.scale**2


class Alone(NamedTuple):
    """A FAST-NN that was fitted by itself."""

    predictor: Predictor
    fitted: Array  # (rows, arms, outputs), for the training rows
    refit: Refit | None


def make_design(X: Covariates, settings: Settings) -> tuple[Design, Array]:
    """Return the design, and a mask of the rows that were not spent on pretraining."""
    n, as_in_paper = X.shape[0], settings.solver == "dense"
    pretraining = pretraining_rows(n, settings.n_pretrain, settings.seed)
    projection, factors, idiosyncratic = fit_projection(
        X if as_in_paper else compact(X),
        settings.n_factors,
        pretraining,
        settings.seed,
        as_in_paper=as_in_paper,
        device=None if as_in_paper else settings.device,
    )
    unspent = np.ones(n, dtype=bool)
    if pretraining is not None:
        unspent[pretraining] = False
    arms = np.ones((n, 1), dtype=np.float32)
    sample = X[:: max(row_count(X) // _SAMPLE_ROWS, 1)]
    filled = np.append(
        nonzero_counts(sample) > MOSTLY_ZEROS * row_count(sample),
        np.zeros(len(projection.ranks.columns), bool),
    )
    filled[X.shape[1] :] = filled[projection.ranks.columns]
    columns = np.flatnonzero(filled[projection.order])
    return Design(projection, factors, idiosyncratic, arms, settings.truncation, columns), unspent


def make_target(
    y: Array, weight: Array, clusters: Array | None, n_classes: int
) -> tuple[Target, tuple[float, float]]:
    """Return the target on its working scale, with the centre and scale that undo that.

    The weights are divided by their design effect (Rao and Scott), so that a likelihood's curvature is the
    variance of its score. Every prior, price and variance then sees the information that the rows hold.
    """
    center, scale, values = 0.0, 1.0, y.astype(float)
    if n_classes:
        squares = np.square(np.eye(n_classes) - weighted_mean(np.eye(n_classes)[y.astype(int)], weight)).sum(
            axis=1
        )[y.astype(int)]
    else:
        origin = workers().gather(y[0])[0]
        center = float(origin + weighted_mean(y - origin, weight))
        scale = float(np.sqrt(weighted_mean((y - center) ** 2, weight)))
        values = _rounded((y - center) / (scale or 1))
        squares = np.square(values)
    nominal, real = total([weight @ (squares + 1e-12), np.square(weight) @ (squares + 1e-12)])
    # Rounding makes a rescaled weight or outcome give the very same fit, not just a close one.
    return Target(values, _rounded(weight * (nominal / real)), clusters, n_classes), (center, scale)


def fit_predictor(
    design: Design,
    y: Array,
    weight: Array,
    clusters: Array | None,
    n_classes: int,
    settings: Settings,
    X: Covariates = None,
) -> Alone:
    """Given a long table's covariates `X`, the deep network gets the share of the prediction it earns."""
    target, units = make_target(y, weight, clusters, n_classes)
    if settings.solver == "dense":
        model, refit = fit_dense(design, target, settings), None
        fitted = model.predict(design)
    else:
        working_set = WorkingSet(design, target, settings)
        working_set.look_again()
        working_set.weak = working_set.weak_columns()
        (model, fitted), refit = working_set.fit(), working_set.refit
    predictor = Predictor(design.projection, model, *units)
    if X is not None and can_learn(design, settings):
        fitted = _deepen(predictor, fitted, working_set, X)
    return Alone(predictor, predictor.in_own_units(fitted), refit)


def _deepen(predictor: Predictor, fitted: Array, working_set: WorkingSet, X: Covariates) -> Array:
    """Mix in the deep network by held-out loss, and return the mixture's predictions."""
    design, target, own = working_set.design, working_set.target, working_set.held_out
    tasks = target.tasks()
    chances = [np.column_stack([1 - p, p]) for p in own.T[-len(tasks) :]] if target.n_classes else [own]
    rival = sum(held_out_loss(*pair) for pair in zip(chances, tasks, strict=True))
    deep = fit_deep(X, design, target, working_set.settings, rival)
    other = in_own_arm(deep.best, design.arms)
    losses = [held_out_loss(own + share * (other - own), target) for share in _SHARES]
    if share := float(_SHARES[np.argmin(losses)]):
        predictor.deep, predictor.deep_share, predictor.model.held_out_loss = deep.model, share, min(losses)
    return fitted + share * (deep.best - fitted)


def _rounded(values: Array) -> Array:
    return values.astype(np.float32).astype(np.float64)
