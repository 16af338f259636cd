"""Step 7's deep network, which reads every column and learns its own features.

Its first layer is FAST-NN's Theta, with a learnt gate on each input so that the few that matter grow faster
than the rest. Two more ReLU layers follow. In a table of few quantities each also enters as piecewise-linear
ramps between its quantiles (Gorishniy, Rubachev and Babenko 2022), which makes steps easy to learn.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fiddle_econml._base.matrix import (
    MOSTLY_ZEROS,
    Covariates,
    Matrix,
    as_dense,
    beside,
    column_sums,
    compact,
)
from fiddle_econml._base.shards import Array, row_count, total, workers
from fiddle_econml._factors.projection import FEW_COVARIATES
from fiddle_econml._fastnn.calibration import Link
from fiddle_econml._fastnn.design import Design, Target
from fiddle_econml._fastnn.folds import Folds
from fiddle_econml._fastnn.layout import Layout, sparse_block
from fiddle_econml._fastnn.model import Settings, as_chances, target_matrix
from fiddle_econml._fastnn.network import Architecture, Network, on_device
from fiddle_econml._fastnn.training import Batch, Objective, Schedule, train
from fiddle_econml._stored import stored

_WIDTHS, _WIDE_WIDTH = (64, 64, 48), 24
_RAMPS, _KNOT_ROWS = 24, 4096
_BOUND, _ROW_LENGTH = 3.0, 10.0  # of a standardised value; and of a row of them, on average
_GATE_SPEED = 4.0
_LEARNING_RATE, _WEIGHT_DECAY, _AVERAGING = 6e-3, 0.1, 0.95
_MEMBERS, _ROUNDS, _PATIENCE = 3, 8, 2
_ROW_PASSES, _EPOCHS = 1e6, (10, 24)  # rows times epochs, and the bounds on the epochs
_WIDE = 1000  # columns, beyond which the first layer is most of the work, and rows are soon learnt by heart
_ROWS_PER_COLUMN, _ROWS = 10, (3000, 10_000)  # that it needs to add anything, and the bounds on that


@stored
@dataclass(frozen=True)
class GatedArchitecture(Architecture):
    """The parameters are each layer's weights and biases, then the logarithms of the gates.

    `inputs` holds each ramped column's place among its knots. `throughput` is the shape of Theta.
    """

    @property
    def shapes(self) -> list[tuple[int, int]]:
        assert self.throughput is not None
        n_read = self.throughput[0] + self.n_inputs * _RAMPS
        sizes = [n_read, self.throughput[1], *_WIDTHS[1:], self.n_arms * self.n_outputs]
        layers = [shape for a, b in pairwise(sizes) for shape in ((a, b), (1, b))]
        return [*layers, (n_read, 1)]

    def initial(self, members: int, rng: np.random.Generator, *, silent: bool = False) -> Array:
        *layers, gates = self.shapes
        bounds = np.repeat([fan_in**-0.5 for fan_in, _ in layers[::2]], 2)
        parts = [rng.uniform(-b, b, (members, r * c)) for b, (r, c) in zip(bounds, layers, strict=True)]
        return np.hstack([*parts, np.zeros((members, gates[0]))]).astype(np.float32)

    def forward(self, layers: list[Tensor], inputs: Tensor, wide: Any) -> Tensor:
        assert self.throughput is not None
        theta, bias, *layers, gates = layers
        theta, p = (
            theta * torch.exp(_GATE_SPEED * (gates - gates.mean(dim=1, keepdim=True))),
            self.throughput[0],
        )
        hidden = wide @ (theta[:, :p] if self.n_inputs else theta) + bias
        if self.n_inputs:
            knot = torch.arange(_RAMPS, device=inputs.device)
            ramps = (inputs[..., None] - knot).clamp_(0, 1).sub_(1 - (knot + 0.5) / _RAMPS)
            hidden = torch.baddbmm(hidden, ramps.flatten(2), theta[:, p:])
        for weight, bias in zip(layers[::2], layers[1::2], strict=True):
            hidden = torch.baddbmm(bias, hidden.relu_(), weight)
        return hidden.unflatten(2, (self.n_arms, self.n_outputs))


@stored
@dataclass
class DeepInputs:
    """Maps covariates to what the network reads. Columns keep the projection's order."""

    columns: Array
    center: Array
    inverse_scale: Array
    by_length: bool  # every row is scaled to one length, as documents are
    ramped: Array
    knots: Array  # (ramped, knots)
    unit: float = 1.0

    @classmethod
    def fit(cls, X: Covariates, design: Design) -> DeepInputs:
        projection, n = design.projection, row_count(design)
        used = np.flatnonzero(projection.order < X.shape[1])
        columns, center, scale = (
            projection.order[used],
            projection.center[used],
            projection.inverse_scale[used],
        )
        filled, odd = (
            column_sums(X, f)[0][columns] for f in (lambda x, j: x != 0, lambda x, j: x * (x - 1) != 0)
        )
        graded = columns[(odd > 0) & (scale > 0)]
        is_sparse, few = filled.mean() < MOSTLY_ZEROS * n, len(graded) <= FEW_COVARIATES
        ramped = graded[: len(graded) * few]
        sample = np.vstack(workers().gather(as_dense(X[:: max(n // _KNOT_ROWS, 1)][:, ramped])))
        knots = np.quantile(sample, np.linspace(0, 1, _RAMPS + 1), axis=0).T
        if is_sparse and not few:
            scale = 2 * filled / np.maximum(column_sums(X, lambda x, j: np.abs(x))[0][columns], 1e-300)
        inputs = cls(
            columns,
            np.where(is_sparse & (filled < n), 0, center),
            scale,
            is_sparse and not few,
            ramped,
            knots,
        )
        rows = inputs.of(X[:: max(n // _KNOT_ROWS, 1)])[1]
        length = np.sqrt(total(rows.squares(np.ones(len(rows))).sum()) / row_count(rows))
        return replace(inputs, unit=float(_ROW_LENGTH / max(length, 1 if inputs.by_length else _ROW_LENGTH)))

    def of(self, X: Covariates, dtype: Any = np.float32) -> tuple[Array, Matrix]:
        """Return the (rows, ramped) places among the knots, and the (rows, columns) scaled table."""
        center, scale = self.center, self.inverse_scale

        def scaled(x: Array, j: Any) -> Array:
            z = (x - center[j]) * scale[j]
            return self.unit * (np.arcsinh(z) if self.by_length else np.clip(z, -_BOUND, _BOUND))

        table = Matrix.of(X, scaled, self.columns, dtype)
        if self.by_length:
            table.scale_rows(self.unit / np.maximum(table.row_lengths(), self.unit))
        places = np.empty((X.shape[0], len(self.ramped)), dtype)
        for k, (j, knots) in enumerate(zip(self.ramped, self.knots, strict=True)):
            values, tie = np.unique(knots, return_inverse=True)
            places[:, k] = np.interp(
                as_dense(X[:, [j]])[:, 0], values, np.bincount(tie, range(len(tie))) / np.bincount(tie)
            )
        return places, table


@stored
@dataclass
class DeepNetwork:
    inputs: DeepInputs
    network: Network
    has_classes: bool

    def predict(self, X: Covariates) -> Array:
        """Return the members' mean (rows, arms, outputs) outcomes or chances."""
        outputs = self.network.predict_members(*self.inputs.of(X, np.float64), torch.device("cpu"))
        return _response(outputs, self.has_classes).mean(axis=0)


@dataclass
class DeepFit:
    model: DeepNetwork  # with each member at its lowest held-out loss
    best: Array  # (rows, arms, outputs): each row's prediction by the member that held it out
    last: Array  # the same at the end of training, which is well past that


def can_learn(design: Design, settings: Settings, layout: Layout | None = None) -> bool:
    n_columns = design.p + (sum(len(layout.blocks[k]) for k in layout.for_deep_network) if layout else 0)
    enough = row_count(design) >= np.clip(_ROWS_PER_COLUMN * n_columns, *_ROWS)
    return bool(enough) and settings.solver != "dense" and settings.max_epochs != 0


def fit_deep(
    X: Covariates,
    design: Design,
    target: Target,
    settings: Settings,
    rival: float | None = None,
    layout: Layout | None = None,
) -> DeepFit:
    """With the held-out loss of a `rival`, training stops once it stalls or cannot catch up."""
    core = compact(X if layout is None else layout.core_of(X))
    n, device = row_count(design), settings.device
    inputs = DeepInputs.fit(core, design)
    places, table = inputs.of(core)
    if layout is not None and layout.for_deep_network:
        table = _with_blocks(
            table, [sparse_block(X, layout.blocks[k], table.values.dtype) for k in layout.for_deep_network]
        )
    table.device, targets = device, target_matrix(target)
    width, epochs = (
        (_WIDE_WIDTH, _EPOCHS[0])
        if table.shape[1] > _WIDE
        else (_WIDTHS[0], np.clip(_ROW_PASSES / n, *_EPOCHS))
    )
    architecture = GatedArchitecture(
        places.shape[1],
        design.n_arms,
        targets.shape[1],
        len(_WIDTHS),
        max(_WIDTHS),
        "relu",
        _BOUND,
        (table.shape[1], width),
    )
    data = Batch.on(
        device,
        inputs=places,
        arms=design.arms[:, :, None],
        offset=0 * targets,
        target=targets,
        weight=target.weight,
    )
    data.wide = on_device(table, device)
    rng, folds = np.random.default_rng(settings.seed), Folds(target, _MEMBERS, settings.seed)
    batch_size = settings.batch_size or int(np.clip(2 * np.sqrt(n), 64, 4096))
    steps = min(settings.max_epochs or epochs, epochs) * n * (1 - 1 / _MEMBERS) / batch_size
    schedule = Schedule(
        _LEARNING_RATE,
        _WEIGHT_DECAY,
        batch_size,
        int(np.ceil(steps / _ROUNDS)),
        _ROUNDS,
        _AVERAGING,
        patience=0 if rival is None else _PATIENCE,
        loss_to_beat=rival,
        anneal=True,
    )
    trained = train(
        Objective(architecture, bool(target.n_classes)),
        architecture.initial(_MEMBERS, rng),
        data,
        folds.training_rows,
        folds.held_out(data, rng),
        schedule,
        seed=settings.seed,
        label=settings.label,
    )
    best, last = (
        _response(
            network.predict_members(places, table, device)[folds.member, np.arange(len(design))],
            bool(target.n_classes),
        )
        for network in (trained.best, trained.last)
    )
    return DeepFit(DeepNetwork(inputs, trained.best, bool(target.n_classes)), best, last)


def _with_blocks(table: Matrix, blocks: list[Covariates]) -> Matrix:
    """Put sparse blocks beside the table, each scaled in place so that its rows have the usual length."""
    for block in blocks:
        mean_square = total(np.square(block.data).sum(dtype=float)) / row_count(block)
        block.data *= np.float32(_ROW_LENGTH / np.sqrt(mean_square))
    values = beside([table.values, *blocks])
    if table.right is None:
        return Matrix(values)
    return Matrix(
        values, None, table.left, np.pad(table.right, [(0, 0), (0, values.shape[1] - table.shape[1])])
    )


def _response(outputs: Array, has_classes: bool) -> Array:
    return as_chances(Link()(outputs.astype(float))) if has_classes else outputs
