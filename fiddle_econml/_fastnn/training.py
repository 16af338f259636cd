"""The training loop, shared by both solvers and by local and data-parallel fits."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional
from torch.optim.adamw import adamw
from tqdm.auto import tqdm

from fiddle_econml._fastnn.network import Architecture, Network
from fiddle_econml._fastnn.wide_rows import RowNumbers
from fiddle_econml._utils.progress import stage
from fiddle_econml._utils.shards import Array, total, totals, workers

_PROGRESS = 1e-3  # a smaller share of the held-out loss is not worth another round
_BRISK = 0.01  # of the loss in a round; a network that learns so fast may yet speed up
_HORIZON = 3  # rounds for which the last round's gain is taken to go on; gains fall off faster than that


@dataclass
class Batch:
    """Rows on the training device."""

    inputs: Tensor
    arms: Tensor  # (..., arms, 1), times the scale of the network's output
    offset: Tensor  # (..., outputs): the fit that the network adds to
    target: Tensor  # (..., outputs)
    weight: Tensor
    wide: Any = None  # when Theta is trained: `WideRows`, or what is taken from them

    @classmethod
    def on(cls, device: torch.device, **arrays: Array) -> Batch:
        return cls(**{k: torch.as_tensor(v, dtype=torch.float32).to(device) for k, v in arrays.items()})

    def take(self, rows: RowNumbers) -> Batch:
        flat = rows.on_device.flatten()
        narrow = (self.inputs, self.arms, self.offset, self.target, self.weight)
        inputs, arms, offset, target, weight = (
            values.index_select(0, flat).unflatten(0, rows.on_device.shape) for values in narrow
        )
        return Batch(
            inputs, arms, offset, target, weight, None if self.wide is None else self.wide.take(rows)
        )


@dataclass
class Objective:
    architecture: Architecture
    likelihood: bool  # cross-entropy if true, squared error if not
    penalty: Callable[[list[Tensor], float], Tensor] | None = (
        None  # of the layers and the share of steps done
    )
    unit: float = 1.0  # the data term is divided by this

    def output(self, layers: list[Tensor], batch: Batch) -> Tensor:
        by_arm = self.architecture.forward(layers, batch.inputs, batch.wide)
        return batch.offset + (by_arm * batch.arms).sum(dim=2)

    def losses(self, layers: list[Tensor], batch: Batch) -> Tensor:
        """Return weighted losses, as (members, rows)."""
        output = self.output(layers, batch)
        if self.likelihood:
            loss = functional.binary_cross_entropy_with_logits(output, batch.target, reduction="none")
        else:
            loss = functional.mse_loss(output, batch.target, reduction="none")
        return loss.sum(dim=2) * batch.weight


@dataclass
class Schedule:
    learning_rate: float
    weight_decay: float
    batch_size: int  # over all workers
    steps_per_round: int
    rounds: int
    averaging: float = 0.0  # decay of the running average of the weights
    patience: int = 0  # rounds without held-out progress before stopping
    gain_to_beat: float | None = None  # how far a simpler model lowers the starting loss
    loss_to_beat: float | None = None  # or that model's own loss
    anneal: bool = False  # the learning rate falls to nothing over the second half

    def rate(self, step: int) -> float:
        left = 1 - step / (self.rounds * self.steps_per_round)
        return self.learning_rate * (min(2 * left, 1) if self.anneal else 1)


@dataclass
class Trained:
    best: Network  # each member at its lowest held-out loss
    last: Network
    history: list[dict[str, float]]


@dataclass
class State:
    """All that is needed to carry on training."""

    parameters: Tensor
    average: Tensor
    best: Tensor
    moment: Tensor
    second_moment: Tensor
    step: Tensor
    best_loss: Array
    history: list[dict[str, float]] = field(default_factory=list)
    finished: bool = False

    def to(self, device: torch.device) -> State:
        moved: dict[str, Any] = {
            k: v.detach().to(device) for k, v in vars(self).items() if torch.is_tensor(v)
        }
        return replace(self, **moved)


class Observer:
    """Hooks for tuning and checkpoints. This base class does nothing."""

    def resume(self) -> State | None:
        """Called as each network starts; return a state to carry on from."""
        return None

    def after_round(self, state: State) -> None:
        """Called after each round."""


_UNOBSERVED = Observer()
_observer: ContextVar[Observer] = ContextVar("observer", default=_UNOBSERVED)


@contextmanager
def observed_by(observer: Observer) -> Iterator[None]:
    token = _observer.set(observer)
    try:
        yield
    finally:
        _observer.reset(token)


def training_step(
    state: State, objective: Objective, batch: Batch, schedule: Schedule, progress: float
) -> Tensor:
    """Take one AdamW step for every member. Nothing here reads a value back from the device."""
    layers = objective.architecture.unpack(state.parameters)
    loss = objective.losses(layers, batch).sum() / (batch.weight.shape[1] * objective.unit)
    penalised = loss + objective.penalty(layers, progress) if objective.penalty else loss
    (gradient,) = torch.autograd.grad(penalised, state.parameters)
    workers().average_gradient(gradient)
    with torch.no_grad():
        adamw(
            [state.parameters],
            [gradient],
            [state.moment],
            [state.second_moment],
            [],
            [state.step],
            fused=True,
            amsgrad=False,
            beta1=0.9,
            beta2=0.999,
            lr=schedule.learning_rate,
            weight_decay=schedule.weight_decay,
            eps=1e-8,
            maximize=False,
        )
        state.average.lerp_(state.parameters, 1 - schedule.averaging)
    return loss.detach()


def train(
    objective: Objective,
    initial: Array,
    data: Batch,
    training_rows: list[Array],
    held_out: Batch | None,
    schedule: Schedule,
    *,
    seed: int,
    label: str | None,
) -> Trained:
    """Train each member on its `training_rows`, and keep its best round on its `held_out` rows."""
    device = data.inputs.device
    observer = _observer.get()
    start = _start(objective, initial, held_out, device)
    state = (observer.resume() or start).to(device)
    state.parameters.requires_grad_()
    to_beat = schedule.loss_to_beat or np.inf
    if held_out is not None and schedule.gain_to_beat is not None:
        to_beat = start.best_loss.mean() - schedule.gain_to_beat
    batch_size = math.ceil(schedule.batch_size / workers().size)
    steps = schedule.steps_per_round
    members = len(initial)
    # Every worker draws as many rows, so each row counts by how many of the table's it stands for.
    counts = np.array([len(rows) for rows in training_rows])
    stands_for = counts * workers().size / np.maximum(total(counts), 1)
    row_weights = torch.as_tensor(stands_for, dtype=torch.float32).to(device)
    training_rows = [rows if len(rows) else np.zeros(1, dtype=int) for rows in training_rows]

    bar = tqdm(total=schedule.rounds * steps, desc=label, unit="step", disable=label is None)
    with bar, torch.enable_grad():
        while schedule.rounds and not state.finished:
            done = len(state.history)
            rng = np.random.default_rng([seed, workers().rank, done])
            drawn = np.stack([_draw(rows, steps, batch_size, rng) for rows in training_rows], axis=1)
            progress = done / max(schedule.rounds - 1, 1)
            loss = torch.zeros((), device=device)
            for step, rows in enumerate(
                zip(drawn, torch.as_tensor(drawn).to(device), strict=True), done * steps
            ):
                batch = data.take(RowNumbers(*rows))
                batch.weight *= row_weights[:, None]
                loss += training_step(
                    state, objective, batch, replace(schedule, learning_rate=schedule.rate(step)), progress
                )
            summed_loss, held_out_sums = totals(
                loss.item(), _held_out_sums(state.average, objective, held_out)
            )
            mean_loss = summed_loss * objective.unit / (steps * members * workers().size)
            if not np.isfinite(mean_loss):
                raise FloatingPointError(
                    f"Training diverged with learning_rate={schedule.learning_rate}. Lower it."
                )
            state.history.append({"step": (done + 1) * steps, "training_loss": float(mean_loss)})
            _keep_best(state, _mean_losses(held_out_sums))
            state.finished = done + 1 >= schedule.rounds or _stalled(
                state.history, schedule.patience, to_beat
            )
            bar.update(steps)
            stage()
            observer.after_round(state)
        bar.total = bar.n
    best, last = (
        Network(objective.architecture, part.cpu().numpy().copy()) for part in (state.best, state.average)
    )
    return Trained(best, last, state.history)


@contextmanager
def single_thread() -> Iterator[None]:
    """Small networks lose time to thread hand-offs, and much more on a busy machine."""
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def _start(objective: Objective, initial: Array, held_out: Batch | None, device: torch.device) -> State:
    parameters = torch.tensor(initial, device=device)
    return State(
        parameters=parameters,
        average=parameters.clone(),
        best=parameters.clone(),
        moment=torch.zeros_like(parameters),
        second_moment=torch.zeros_like(parameters),
        step=torch.zeros((), dtype=torch.float32, device=device),
        best_loss=_mean_losses(total(_held_out_sums(parameters, objective, held_out))),
    )


def _draw(rows: Array, steps: int, batch_size: int, rng: np.random.Generator) -> Array:
    """Deal out the rows without replacement, reshuffling when they run out."""
    needed = steps * batch_size
    take = min(needed, len(rows))
    passes = [rng.choice(rows, take, replace=False) for _ in range(math.ceil(needed / take))]
    return np.concatenate(passes)[:needed].reshape(steps, batch_size)


def _held_out_sums(parameters: Tensor, objective: Objective, held_out: Batch | None) -> Array:
    """Return this worker's (2, members) sums of the losses and of the weights. Without rows it has no
    columns.
    """
    if held_out is None:
        return np.empty((2, 0))
    losses = objective.losses(objective.architecture.unpack(parameters), held_out)
    return torch.stack([losses.sum(1), held_out.weight.sum(1)]).cpu().numpy()


def _mean_losses(sums: Array) -> Array:
    loss, weight = sums
    return loss / np.maximum(weight, 1e-12)


def _keep_best(state: State, loss: Array) -> None:
    """`loss` holds each member's on its held-out rows, if there are any."""
    if not len(loss):
        state.best.copy_(state.average)
        return
    improved = torch.as_tensor(loss < state.best_loss).to(state.best.device)
    state.best = torch.where(improved[:, None], state.average, state.best)
    state.best_loss = np.fmin(loss, state.best_loss)
    state.history[-1]["held_out_loss"] = float(loss.mean())


def _stalled(history: list[dict[str, float]], patience: int, to_beat: float) -> bool:
    """Stop without progress, or when a slow pace will not catch up with a simpler model."""
    if not patience or len(history) < 2:
        return False
    losses = [entry["held_out_loss"] for entry in history]
    pace = max(losses[-2] - losses[-1], 0)
    is_slow = pace < _BRISK * losses[-1]
    within_reach = min(losses) - _HORIZON * pace
    if is_slow and within_reach > (1 - _PROGRESS) * to_beat:
        return True
    recent = losses[-patience:]
    earlier = losses[:-patience]
    return bool(earlier) and min(recent) > (1 - _PROGRESS) * min(earlier)
