"""Fit a FAST-NN with either solver, and predict from encoded covariates in their own units."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fiddle_econml._base.matrix import Covariates, blocks_of, compact, nonzero_counts
from fiddle_econml._base.shards import Array, row_count, total, weighted_mean, workers
from fiddle_econml._factors.projection import Projection, fit_projection, pretraining_rows
from fiddle_econml._fastnn.background.views import Background
from fiddle_econml._fastnn.dense import fit_dense
from fiddle_econml._fastnn.design import Design, Target
from fiddle_econml._fastnn.model import Model, Settings
from fiddle_econml._fastnn.network import plain_torch
from fiddle_econml._fastnn.working_set import WorkingSet
from fiddle_econml._stored import stored

_SAMPLE_ROWS, _FILLED = 500, 0.1  # a column with fewer values than this share has no shape worth a search


@stored
@dataclass
class Predictor:
    projection: Projection
    model: Model
    center: float
    scale: float
    background: Background | None = None

    @plain_torch()
    def predict(self, X: Covariates, guides: Array | None = None, shift: Array | None = None) -> Array:
        """Return (rows, arms, outputs), computed in float64 on the CPU."""
        architecture, parts = self.model.network.architecture, []
        for rows in blocks_of(X, min_rows=64):
            factors, idiosyncratic = self.projection.split(X[rows], None if shift is None else shift[rows])
            arms = np.zeros((len(factors), architecture.n_arms))
            design = Design(self.projection, factors, idiosyncratic, arms, architecture.truncation)
            offset = 0.0 if self.background is None else self.background.predict(X[rows], design)
            parts.append(
                self.model.predict(design if guides is None else design.guided_by(guides[rows]), offset)
            )
        return self.in_own_units(np.concatenate(parts))

    def in_own_units(self, predictions: Array) -> Array:
        return self.center + self.scale * predictions

    @property
    def columns(self) -> list[int]:
        """The selected columns, as positions in the input."""
        return self.projection.sources(self.model.columns)

    @property
    def held_out_loss(self) -> float | None:
        loss = self.model.held_out_loss
        return None if loss is None else loss * self.scale**2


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
        nonzero_counts(sample) > _FILLED * row_count(sample), np.zeros(len(projection.ranks.columns), bool)
    )
    filled[X.shape[1] :] = filled[projection.ranks.columns]
    columns = np.flatnonzero(filled[projection.order])
    return Design(projection, factors, idiosyncratic, arms, settings.truncation, columns), unspent


def make_target(
    y: Array, weight: Array, clusters: Array | None, n_classes: int
) -> tuple[Target, tuple[float, float]]:
    """Return the target on its working scale, with the centre and scale that undo that."""
    # Rounding makes a rescaled weight or outcome give the very same fit, not just a close one.
    weight = _rounded(weight * (total(np.count_nonzero(weight)) / total(weight.sum())))
    if n_classes:
        return Target(y.astype(float), weight, clusters, n_classes), (0.0, 1.0)
    origin = workers().gather(y[0])[0]
    center = float(origin + weighted_mean(y - origin, weight))
    scale = float(np.sqrt(weighted_mean((y - center) ** 2, weight)))
    return Target(_rounded((y - center) / (scale or 1)), weight, clusters), (center, scale)


def fit_predictor(
    design: Design, y: Array, weight: Array, clusters: Array | None, n_classes: int, settings: Settings
) -> tuple[Predictor, Array]:
    """Return the predictor and its (rows, arms, outputs) predictions for the training rows."""
    target, units = make_target(y, weight, clusters, n_classes)
    if settings.solver == "dense":
        model = fit_dense(design, target, settings)
        fitted = model.predict(design)
    else:
        working_set = WorkingSet(design, target, settings)
        working_set.look_again()
        working_set.weak = working_set.weak_columns()
        model, fitted = working_set.fit()
    predictor = Predictor(design.projection, model, *units)
    return predictor, predictor.in_own_units(fitted)


def _rounded(values: Array) -> Array:
    return values.astype(np.float32).astype(np.float64)
