"""Step 5's small network: a few members, each stopped early on its own held-out rows."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from fiddle_econml import _tuned as tuned
from fiddle_econml._fastnn.calibration import Link
from fiddle_econml._fastnn.design import Design, Target
from fiddle_econml._fastnn.folds import Folds
from fiddle_econml._fastnn.glm import GLM, dispersion
from fiddle_econml._fastnn.model import (
    Model,
    Settings,
    in_received_arm,
    network_inputs,
    predictors,
    target_matrix,
)
from fiddle_econml._fastnn.network import Architecture
from fiddle_econml._fastnn.training import Batch, Objective, Schedule, single_thread, train
from fiddle_econml._utils.shards import Array, row_count

# Limits on time.
_STEPS_PER_ROUND = 25
_MOST_STEPS = 1500


@dataclass
class Ensemble:
    model: Model  # the trend plus the network
    fitted: Array  # (rows, arms, tasks): what the network adds to the trend
    out_of_fold: Array  # (rows, tasks): the same in each row's arm, by the member that held it out


def fit_ensemble(
    design: Design,
    target: Target,
    trend: list[GLM],
    variables: list[int],
    settings: Settings,
    gain_to_beat: float,
) -> Ensemble:
    """Train the network on what the linear `trend` leaves unexplained.

    The penalty is the group lasso's on each input's outgoing weights (Yuan and Lin 2006).
    `gain_to_beat` is how far the selected terms lower the trend's loss without any network.
    """
    n = row_count(design)
    device = settings.device
    by_arm = predictors(trend, design)
    offset = in_received_arm(by_arm, design.arms)
    inputs = network_inputs(design, variables, by_arm)
    noise = dispersion(offset[:, 0], target)
    scale = np.full(len(trend), np.sqrt(noise))
    data = Batch.on(
        device,
        inputs=inputs,
        arms=scale[0] * design.arms[:, :, None],
        offset=offset if target.offset is None else offset + target.offset,
        target=target_matrix(target),
        weight=target.weight,
    )
    architecture = Architecture(
        n_inputs=inputs.shape[1],
        n_arms=design.n_arms,
        n_outputs=len(trend),
        depth=settings.depth,
        width=settings.width,
        activation="gated",
        truncation=settings.truncation,
    )
    strength = settings.penalty * tuned.GROUP_PENALTY / np.sqrt(n)

    def group_penalty(layers: list[Tensor], progress: float) -> Tensor:
        return strength * torch.linalg.vector_norm(layers[0], dim=2).sum()

    rng = np.random.default_rng(settings.seed)
    initial = architecture.initial(settings.n_members, rng, silent=True)
    folds = Folds(target, settings.n_members, settings.seed)
    with single_thread():
        trained = train(
            Objective(architecture, bool(target.n_classes), group_penalty, unit=noise),
            initial,
            data,
            folds.training_rows,
            folds.held_out(data, rng),
            _schedule(n, settings, gain_to_beat),
            seed=settings.seed,
            label=settings.label,
        )
        outputs = trained.best.predict_members(inputs, None, device)
    links = [Link()] * len(trend) if target.n_classes else []
    model = Model(trained.best, scale, variables, target.n_classes, [], trend, trend, links, trained.history)
    out_of_fold = in_received_arm(outputs[folds.member, np.arange(len(design))], design.arms)
    return Ensemble(model, scale * outputs.mean(axis=0, dtype=float), scale * out_of_fold)


def _schedule(n: int, settings: Settings, gain_to_beat: float) -> Schedule:
    batch_size = settings.batch_size or int(np.clip(3 * np.sqrt(n), 16, 384))
    limit = _MOST_STEPS if settings.max_epochs is None else math.ceil(settings.max_epochs * n / batch_size)
    return Schedule(
        settings.learning_rate,
        settings.weight_decay,
        batch_size,
        steps_per_round=min(_STEPS_PER_ROUND, limit),
        rounds=math.ceil(limit / _STEPS_PER_ROUND),
        averaging=tuned.SMALL_AVERAGING,
        patience=tuned.SMALL_PATIENCE,
        gain_to_beat=gain_to_beat,
    )
