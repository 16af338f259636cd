"""The paper's solver: gradient descent on the whole of Theta, under the clipped-L1 penalty."""

from __future__ import annotations

import numpy as np
from torch import Tensor

from fiddle_econml import _tuned as tuned
from fiddle_econml._fastnn.design import Design, Target
from fiddle_econml._fastnn.model import Model, Settings, network_inputs, predictors, target_matrix
from fiddle_econml._fastnn.network import Architecture
from fiddle_econml._fastnn.training import Batch, Objective, Schedule, train
from fiddle_econml._fastnn.wide_rows import rows_on_device
from fiddle_econml._utils.shards import row_count

_LAMBDA = 1.3  # times log(p) / n
_TAU_START = 20  # tau falls linearly from this multiple of its final value
_MIN_THROUGHPUT = 10


def clipped_l1(theta: Tensor, tau: float) -> Tensor:
    return (theta.abs() / tau).clamp(max=1).sum()


def fit_dense(design: Design, target: Target, settings: Settings) -> Model:
    rows = np.flatnonzero(target.weight)
    n = row_count(rows)
    p = design.p
    rank = design.projection.rank
    direct = p <= tuned.FEW_COVARIATES and not rank  # the paper's mode for few covariates
    variables = list(range(p)) if direct else design.factor_variables
    targets = target_matrix(target)
    architecture = Architecture(
        n_inputs=len(variables),
        n_arms=design.n_arms,
        n_outputs=targets.shape[1],
        depth=settings.depth,
        width=settings.width,
        activation="relu",
        truncation=settings.truncation,
        throughput=None if direct else (p, max(rank, _MIN_THROUGHPUT)),
    )
    strength = settings.penalty * _LAMBDA * np.log(p) / n

    def penalty(layers: list[Tensor], progress: float) -> Tensor:
        if direct:
            return layers[0].new_zeros(())
        return strength * clipped_l1(layers[0], settings.tau * (_TAU_START - (_TAU_START - 1) * progress))

    data = Batch.on(
        settings.device,
        inputs=network_inputs(design, variables, predictors([], design)),
        arms=design.arms[:, :, None],
        offset=np.zeros_like(targets),
        target=targets,
        weight=target.weight,
    )
    if not direct:
        data.wide = rows_on_device(design.idiosyncratic, settings.device)
    batch_size = min(settings.batch_size or 64, n)
    schedule = Schedule(
        settings.learning_rate,
        settings.weight_decay,
        batch_size,
        steps_per_round=-(-n // batch_size),
        rounds=settings.max_epochs or 100,
    )
    trained = train(
        Objective(architecture, likelihood=False, penalty=penalty),
        architecture.initial(settings.n_members, np.random.default_rng(settings.seed), silent=False),
        data,
        [rows] * settings.n_members,
        None,
        schedule,
        seed=settings.seed,
        label=settings.label,
    )
    columns = list(range(p))
    if not direct:
        theta = trained.best.parameters[:, : np.prod(architecture.shapes[0])]
        largest = np.abs(theta).reshape(len(theta), p, -1).max(axis=(0, 2))
        columns = np.flatnonzero(largest > settings.tau).tolist()
    return Model(trained.best, np.ones(1), variables, target.n_classes, columns, history=trained.history)
