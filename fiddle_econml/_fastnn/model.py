"""A fitted FAST-NN, and the settings that it is fitted with."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import torch

from fiddle_econml._fastnn.calibration import Link
from fiddle_econml._fastnn.design import Design, Target
from fiddle_econml._fastnn.glm import GLM
from fiddle_econml._fastnn.network import Network
from fiddle_econml._stored import stored
from fiddle_econml._utils.shards import Array, row_blocks


@dataclass
class Settings:
    """The estimators' parameters, with each solver's defaults filled in."""

    solver: str
    n_factors: int | str
    n_pretrain: int | None
    depth: int
    width: int
    learning_rate: float
    weight_decay: float
    batch_size: int | None
    max_epochs: int | None
    n_members: int
    penalty: float
    tau: float
    truncation: float
    background: bool
    device: torch.device
    seed: int
    label: str | None  # of the progress bar; None hides it
    per_arm: bool = False  # whether each arm has its own coefficient for every term


@stored
@dataclass
class Model:
    """link(base + network_scale * network), with one output for each task.

    The dense solver has no trend, base or links: its network is the whole model.
    """

    network: Network
    network_scale: Array
    variables: list[int]  # what the network reads
    n_classes: int
    columns: list[int]  # the selected covariates
    trend: list[GLM] = field(default_factory=list)  # a linear fit, which the network reads too
    base: list[GLM] = field(default_factory=list)
    links: list[Link] = field(default_factory=list)
    history: list[dict[str, float]] = field(default_factory=list)
    held_out_loss: float | None = None  # mean squared error, or log loss
    complete: bool = True  # False if selection ran out of room

    def predict(self, design: Design, offset: Array | float = 0.0) -> Array:
        """Return (rows, arms, 1) predictions, or (rows, arms, classes) probabilities."""
        wide = design.idiosyncratic if self.network.architecture.throughput else None
        inputs = network_inputs(design, self.variables, predictors(self.trend, design))
        output = self.network_scale * self.network.predict(inputs, wide)
        if self.base:
            output += predictors(self.base, design)
        return self.respond(output + offset)

    def respond(self, output: Array) -> Array:
        """Apply the links to outputs, whose last axis runs over tasks."""
        if not self.n_classes:
            return output
        if self.links:
            output = np.stack([link(output[..., k]) for k, link in enumerate(self.links)], axis=-1)
        else:  # the paper regresses the class indicator by least squares and truncates the result
            output = np.clip(output, 1e-6, 1 - 1e-6)
        return as_probabilities(output)


def as_probabilities(by_task: Array) -> Array:
    """Turn each class's probability against the rest, or the second's of two, into a distribution."""
    if by_task.shape[-1] == 1:
        return np.concatenate([1 - by_task, by_task], axis=-1)
    return by_task / by_task.sum(axis=-1, keepdims=True)


def predictors(fits: list[GLM], design: Design) -> Array:
    """Return linear predictors as (rows, arms, tasks)."""
    out = np.empty((len(design), design.n_arms, len(fits)))
    for k, glm in enumerate(fits):
        out[:, :, k] = glm.predict(design)
    return out


def network_inputs(design: Design, variables: list[int], trend: Array) -> Array:
    """With the trend as an input, a network learns a curved function of one index quickly."""
    inputs = np.empty((len(design), len(variables) + trend[0].size), dtype=design.factors.dtype)
    for rows in row_blocks(*inputs.shape):
        inputs[rows, : len(variables)] = design.take(rows).values(variables).T
    inputs[:, len(variables) :] = trend.reshape(len(design), trend[0].size)
    return np.clip(inputs, -design.truncation, design.truncation, out=inputs)


def target_matrix(target: Target) -> Array:
    return np.stack([task.values for task in target.tasks()], axis=1)


def in_received_arm(by_arm: Array, arms: Array) -> Array:
    """Reduce (rows, arms, ...) to what applies to each row."""
    return np.einsum("ia...,ia->i...", by_arm, arms)
