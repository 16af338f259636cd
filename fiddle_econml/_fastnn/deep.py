"""Step 7's deep network, which reads every column and learns its own features.

Its first layer is FAST-NN's Theta, with a learnt gate on each input so that the few that matter grow faster
than the rest. Two more ReLU layers follow. In a table of few quantities each also enters as piecewise-linear
ramps between its quantiles (Gorishniy, Rubachev and Babenko 2022), which makes steps easy to learn.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fiddle_econml import _tuned as tuned
from fiddle_econml._fastnn.calibration import Link
from fiddle_econml._fastnn.design import Design, Target
from fiddle_econml._fastnn.folds import Folds
from fiddle_econml._fastnn.layout import Layout, sparse_block
from fiddle_econml._fastnn.model import Settings, as_probabilities, target_matrix
from fiddle_econml._fastnn.network import Architecture, Network
from fiddle_econml._fastnn.training import Batch, Objective, Schedule, train
from fiddle_econml._fastnn.wide_rows import LevelRows, SideBySide, WideRows, rows_on_device, sum_of_rows
from fiddle_econml._stored import stored
from fiddle_econml._utils.arithmetic import ratio_or_zero
from fiddle_econml._utils.matrix import (
    MOSTLY_ZEROS,
    Covariates,
    Matrix,
    as_dense,
    column_sums,
    compact,
)
from fiddle_econml._utils.shards import Array, row_count, total, workers

# Stored networks rest on these five, so they cannot change.
_WIDTHS = (64, 64, 48)
_RAMPS = 24
_BOUND = 3.0  # of a standardised value
_GATE_SPEED = 4.0
_ROW_LENGTH = 10.0  # the most that a row of inputs has, on average

_KNOT_ROWS = 4096  # from which quantiles and lengths are found
_MEMBERS = 3
_ROUNDS = 8
_WIDE = 1000  # columns, beyond which the first layer is most of the work, and rows are soon learnt by heart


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
        theta = theta * torch.exp(_GATE_SPEED * (gates - gates.mean(dim=1, keepdim=True)))
        if self.n_inputs:
            theta, of_ramps = theta.split([self.throughput[0], self.n_inputs * _RAMPS], dim=1)
        hidden = wide @ theta + bias
        if self.n_inputs:
            hidden = hidden + _by_ramps(inputs, of_ramps)
        for weight, bias in zip(layers[::2], layers[1::2], strict=True):
            hidden = torch.baddbmm(bias, hidden.relu_(), weight)
        return hidden.unflatten(2, (self.n_arms, self.n_outputs))


def _by_ramps(places: Tensor, theta: Tensor) -> Tensor:
    """Return sum_jk ramp_k(place_j) theta_jk, where ramp_k(x) = clamp(x - k, 0, 1) less its mean.

    That is linear between the knots. So it is found at each knot, and a row then reads two knots of each
    column.
    """
    knots = torch.arange(_RAMPS + 1, device=places.device)
    ramps_at_knots = (knots[:, None] > knots[:-1]).to(theta) - (1 - (knots[:-1].to(theta) + 0.5) / _RAMPS)
    at_knots = (ramps_at_knots @ theta.unflatten(1, (-1, _RAMPS))).flatten(1, 2)
    below = places.floor().clamp_(max=_RAMPS - 1)
    fractions = places - below
    lower = below.int() + (_RAMPS + 1) * torch.arange(
        places.shape[2], dtype=torch.int32, device=places.device
    )
    return sum_of_rows(torch.cat([lower, lower + 1], 2), torch.cat([1 - fractions, fractions], 2), at_knots)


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
        """Standardise a dense table.

        Scale each column of a sparse one by its mean non-zero size, uncentred.
        """
        projection = design.projection
        n_rows = row_count(design)
        sample = X[:: max(n_rows // _KNOT_ROWS, 1)]
        position = np.flatnonzero(projection.order < X.shape[1])
        columns = projection.order[position]
        center = projection.center[position]
        inverse_scale = projection.inverse_scale[position]

        n_nonzero = column_sums(X, lambda x, j: x != 0)[0][columns]
        n_beyond_0_and_1 = column_sums(X, lambda x, j: x * (x - 1) != 0)[0][columns]
        quantities = columns[(n_beyond_0_and_1 > 0) & (inverse_scale > 0)]
        are_few = len(quantities) <= tuned.FEW_COVARIATES
        ramped = quantities if are_few else quantities[:0]
        ramped_sample = np.vstack(workers().gather(as_dense(sample[:, ramped])))
        knots = np.quantile(ramped_sample, np.linspace(0, 1, _RAMPS + 1), axis=0).T

        is_sparse = n_nonzero.mean() < MOSTLY_ZEROS * n_rows
        by_length = is_sparse and not are_few
        if by_length:
            inverse_scale = ratio_or_zero(2 * n_nonzero, column_sums(X, lambda x, j: np.abs(x))[0][columns])
        if is_sparse:
            center = np.where(n_nonzero < n_rows, 0, center)
        inputs = cls(columns, center, inverse_scale, by_length, ramped, knots)

        _, table = inputs.of(sample)
        length = np.sqrt(total(table.squares(np.ones(len(table))).sum()) / row_count(table))
        return replace(inputs, unit=float(_ROW_LENGTH / max(length, 1 if by_length else _ROW_LENGTH)))

    def of(self, X: Covariates, dtype: Any = np.float32) -> tuple[Array, Matrix]:
        """Return the (rows, ramped) places among the knots, and the (rows, columns) scaled table."""
        center = self.center
        scale = self.inverse_scale

        def scaled(x: Array, j: Any) -> Array:
            z = (x - center[j]) * scale[j]
            return self.unit * (np.arcsinh(z) if self.by_length else np.clip(z, -_BOUND, _BOUND))

        table = Matrix.of(X, scaled, self.columns, dtype)
        if self.by_length:
            table.scale_rows(self.unit / np.maximum(table.row_lengths(), self.unit))
        places = np.empty((X.shape[0], len(self.ramped)), dtype)
        for k, (j, knots) in enumerate(zip(self.ramped, self.knots, strict=True)):
            values, tie = np.unique(knots, return_inverse=True)
            mean_place = np.bincount(tie, range(len(tie))) / np.bincount(tie)  # of the knots that tie
            places[:, k] = np.interp(as_dense(X[:, [j]])[:, 0], values, mean_place)
        return places, table


@stored
@dataclass
class DeepNetwork:
    inputs: DeepInputs
    network: Network
    has_classes: bool
    layout: Layout | None = None  # None if `inputs` reads every covariate
    block_scales: list[float] | None = None  # of each wide block that it reads

    def predict(self, X: Covariates) -> Array:
        """Return the members' mean (rows, arms, outputs) outcomes or probabilities."""
        places, table = self.inputs.of(X if self.layout is None else self.layout.core_of(X), np.float64)
        cpu = torch.device("cpu")
        wide, _ = _with_blocks(table, X, self.layout, cpu, self.block_scales or [])
        outputs = self.network.predict_members(places, wide, cpu)
        return _response(outputs, self.has_classes).mean(axis=0)


@dataclass
class DeepFit:
    model: DeepNetwork  # with each member at its lowest held-out loss
    best: Array  # (rows, arms, outputs): each row's prediction by the member that held it out
    last: Array  # the same at the end of training, which is well past that


def can_learn(design: Design, settings: Settings, layout: Layout | None, n_levels: int) -> bool:
    """Whether the table has enough rows for the deep network to add anything.

    The `n_levels` levels of large categories do not count among its columns, and nor do rank copies.
    """
    n_columns = design.p - n_levels - len(design.projection.ranks.columns)
    if layout is not None:
        n_columns += sum(len(layout.blocks[k]) for k in layout.for_deep_network if layout.overlapping[k])
    rows_needed = np.clip(tuned.DEEP_ROWS_PER_COLUMN * n_columns, *tuned.DEEP_ROWS)
    return bool(row_count(design) >= rows_needed) and settings.solver != "dense" and settings.max_epochs != 0


def fit_deep(
    X: Covariates,
    design: Design,
    target: Target,
    settings: Settings,
    loss_to_beat: float | None = None,
    layout: Layout | None = None,
) -> DeepFit:
    """Train three members, each on two thirds of the rows.

    With another model's held-out `loss_to_beat`, training stops once it stalls or cannot catch up.
    """
    core = compact(X if layout is None else layout.core_of(X))
    n = row_count(design)
    device = settings.device
    inputs = DeepInputs.fit(core, design)
    places, table = inputs.of(core)
    del core
    wide, block_scales = _with_blocks(table, X, layout, device)
    targets = target_matrix(target)
    if wide.n_columns > _WIDE:
        width = tuned.DEEP_WIDE_WIDTH
        epochs = float(tuned.DEEP_EPOCHS[0])
    else:
        width = _WIDTHS[0]
        epochs = np.clip(tuned.DEEP_ROW_PASSES / n, *tuned.DEEP_EPOCHS)
    epochs *= min(np.sqrt(tuned.DEEP_FULL_PASSES_ROWS / n), 1)
    architecture = GatedArchitecture(
        n_inputs=places.shape[1],
        n_arms=design.n_arms,
        n_outputs=targets.shape[1],
        depth=len(_WIDTHS),
        width=max(_WIDTHS),
        activation="relu",
        truncation=_BOUND,
        throughput=(wide.n_columns, width),
    )
    data = Batch.on(
        device,
        inputs=places,
        arms=design.arms[:, :, None],
        offset=np.zeros_like(targets),
        target=targets,
        weight=target.weight,
    )
    data.wide = wide
    rng = np.random.default_rng(settings.seed)
    folds = Folds(target, _MEMBERS, settings.seed)
    batch_size = settings.batch_size or int(np.clip(2 * np.sqrt(n), 64, 4096))
    steps = min(settings.max_epochs or epochs, epochs) * n * (1 - 1 / _MEMBERS) / batch_size
    schedule = Schedule(
        tuned.DEEP_LEARNING_RATE,
        tuned.DEEP_WEIGHT_DECAY,
        batch_size,
        int(np.ceil(steps / _ROUNDS)),
        _ROUNDS,
        tuned.DEEP_AVERAGING,
        patience=0 if loss_to_beat is None else tuned.DEEP_PATIENCE,
        loss_to_beat=loss_to_beat,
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
    has_classes = bool(target.n_classes)

    def out_of_fold(network: Network) -> Array:
        return _response(
            folds.out_of_fold(partial(network.predict_members, places, wide, device)), has_classes
        )

    model = DeepNetwork(inputs, trained.best, has_classes, layout, block_scales)
    return DeepFit(model, out_of_fold(trained.best), out_of_fold(trained.last))


def _with_blocks(
    table: Matrix,
    X: Covariates,
    layout: Layout | None,
    device: torch.device,
    scales: list[float] | None = None,
) -> tuple[WideRows, list[float]]:
    """Return the table and then the blocks that the network reads, and the factor of each block.

    Unless those `scales` are given, they are found from these rows.
    """
    parts = [rows_on_device(table, device)]
    if layout is None or not layout.for_deep_network:
        return parts[0], []
    used = []
    for place, k in enumerate(layout.for_deep_network):
        block = sparse_block(X, layout.blocks[k], table.values.dtype)
        is_category = not layout.overlapping[k]
        used.append(scales[place] if scales else _BOUND if is_category else _block_scale(block))
        block.data *= used[-1]
        parts.append(LevelRows.of(block, device) if is_category else rows_on_device(Matrix(block), device))
    return SideBySide(parts), used


def _block_scale(block: Covariates) -> float:
    """The factor that gives a sparse block's rows the usual length."""
    mean_square = total(np.square(block.data).sum(dtype=float)) / row_count(block)
    return float(np.float32(_ROW_LENGTH / np.sqrt(mean_square)))


def _response(outputs: Array, has_classes: bool) -> Array:
    return as_probabilities(Link()(outputs.astype(float))) if has_classes else outputs
