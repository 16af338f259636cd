"""A fitted FAST-NN, which predicts from covariates in their own units; and its design and target."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fiddle_econml._factors.projection import Projection, fit_projection, pretraining_rows
from fiddle_econml._fastnn.deep import DeepNetwork
from fiddle_econml._fastnn.design import Design, Target
from fiddle_econml._fastnn.layout import Layout
from fiddle_econml._fastnn.limits import Limits
from fiddle_econml._fastnn.model import Model, Settings
from fiddle_econml._fastnn.network import plain_torch
from fiddle_econml._fastnn.random_effects.bases import RandomEffects
from fiddle_econml._fastnn.random_effects.features import Label
from fiddle_econml._stored import stored
from fiddle_econml._utils.matrix import MOSTLY_ZEROS, Covariates, blocks_of, compact, nonzero_counts
from fiddle_econml._utils.settings import one_pool
from fiddle_econml._utils.shards import Array, row_count, total, weighted_mean, workers

_SAMPLE_ROWS = 500  # that show which columns are nearly all zero
_LEAST_SQUARE = 1e-12  # so that a constant response still has weights


@stored
@dataclass
class Predictor:
    """A fitted FAST-NN with its projection.

    It predicts center + scale * model, mixed with the deep network; or under a log link, the exponential
    of that.
    """

    projection: Projection
    model: Model
    center: float
    scale: float
    random_effects: RandomEffects | None = None
    deep: DeepNetwork | None = None
    deep_weight: float = 0.0  # of the prediction
    layout: Layout | None = None  # None if the design reads every covariate
    block_columns: list[int] | None = None  # of the wide blocks, that are prominent or that the slab selected
    components: list[Label] | None = None  # the larger variance components of its random effects
    limits: Limits | None = None  # of the covariates that the projection reads
    least_probabilities: Array | None = None  # (classes,), of a scikit-learn classifier
    log_ceiling: float | None = None  # under a log link, the logarithm of the largest prediction

    def core_of(self, X: Covariates) -> Covariates:
        """The covariates that the projection reads."""
        return X if self.layout is None else self.layout.core_of(X)

    @plain_torch()
    @one_pool()
    def predict(self, X: Covariates, extra_inputs: Array | None = None, shift: Array | None = None) -> Array:
        """Return (rows, arms, outputs), computed in float64 on the CPU."""
        architecture = self.model.network.architecture
        parts = []
        is_beyond = np.zeros(X.shape[0], dtype=bool)
        for rows in blocks_of(X, min_rows=64):
            core = self.core_of(X[rows])
            if self.limits is not None:
                core, is_beyond[rows] = self.limits.bounded(core)
            factors, idiosyncratic = self.projection.split(core, None if shift is None else shift[rows])
            arms = np.zeros((len(factors), architecture.n_arms))
            design = Design(self.projection, factors, idiosyncratic, arms, architecture.truncation)
            blocks = [] if self.layout is None else self.layout.blocks_of(X[rows], idiosyncratic)
            offset = 0.0 if self.random_effects is None else self.random_effects.predict(core, design, blocks)
            if extra_inputs is not None:
                design = design.with_extra_inputs(extra_inputs[rows])
            parts.append(self.model.predict(design, offset))
        predictions = np.concatenate(parts)
        if self.deep is not None:
            deep = np.concatenate([self.deep.predict(X[rows]) for rows in blocks_of(X, min_rows=1024)])
            predictions += self.deep_weight * (deep - predictions)
        predictions = self.in_original_units(predictions)
        if self.limits is not None:
            predictions = self.limits.held(predictions, is_beyond)
        if self.least_probabilities is not None:
            predictions = np.maximum(predictions, self.least_probabilities)
        return predictions / predictions.sum(axis=2, keepdims=True) if self.model.n_classes else predictions

    def in_original_units(self, predictions: Array) -> Array:
        values = self.center + self.scale * predictions
        return values if self.log_ceiling is None else np.exp(np.minimum(values, self.log_ceiling))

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


class Units(NamedTuple):
    """A response is center + scale times its target."""

    center: float = 0.0
    scale: float = 1.0


def make_design(X: Covariates, settings: Settings) -> tuple[Design, Array]:
    """Step 1: split X into factors and idiosyncratic parts.

    Also mark the rows that pretraining left usable.
    """
    n_rows = X.shape[0]
    as_in_paper = settings.solver == "dense"
    pretraining = pretraining_rows(n_rows, settings.n_pretrain, settings.seed)
    projection, factors, idiosyncratic = fit_projection(
        X if as_in_paper else compact(X),
        settings.n_factors,
        pretraining,
        settings.seed,
        as_in_paper=as_in_paper,
        device=None if as_in_paper else settings.device,
    )
    usable = np.ones(n_rows, dtype=bool)
    if pretraining is not None:
        usable[pretraining] = False

    sample = X[:: max(row_count(X) // _SAMPLE_ROWS, 1)]
    is_filled = nonzero_counts(sample) > MOSTLY_ZEROS * row_count(sample)
    is_filled = np.append(is_filled, is_filled[projection.ranks.columns])  # a rank copy is as its column is
    filled = np.flatnonzero(is_filled[projection.order])
    one_arm = np.ones((n_rows, 1), dtype=np.float32)
    return Design(projection, factors, idiosyncratic, one_arm, settings.truncation, filled), usable


def make_target(y: Array, weight: Array, clusters: Array | None, n_classes: int) -> tuple[Target, Units]:
    """Return the response `y` on its working scale, and the units that undo that.

    The weights are divided by their design effect, sum(w^2 e^2) / sum(w e^2) for the deviations e from the
    mean (Rao and Scott 1984). A likelihood's curvature is then the variance of its score, so every prior,
    price and variance sees the information that the rows hold.
    """
    if n_classes:
        units = Units()
        values = y.astype(float)
        codes = y.astype(int)
        indicators = np.eye(n_classes)
        prevalences = weighted_mean(indicators[codes], weight)
        squares = np.square(indicators - prevalences).sum(axis=1)[codes]
    else:
        origin = workers().gather(y[0])[0]  # so that a constant's mean is exact
        center = float(origin + weighted_mean(y - origin, weight))
        units = Units(center, float(np.sqrt(weighted_mean((y - center) ** 2, weight))))
        values = _rounded((y - center) / (units.scale or 1))
        squares = np.square(values)
    squares = squares + _LEAST_SQUARE
    curvature, variance = total([weight @ squares, np.square(weight) @ squares])
    return Target(values, _rounded(weight * (curvature / variance)), clusters, n_classes), units


def _rounded(values: Array) -> Array:
    """Rounding makes a rescaled weight or outcome give the very same fit, and not just a close one."""
    return values.astype(np.float32).astype(np.float64)
