"""Step 2 of FIDDLE: the network g([factors, Tr_M(Theta'u)]), as a batch of ensemble members."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from fiddle_econml._fastnn.wide_rows import RowNumbers, WideRows, rows_on_device
from fiddle_econml._stored import stored
from fiddle_econml._utils.devices import has_reserved_gpu, is_kept_on_host, is_ray_task_without_gpu
from fiddle_econml._utils.matrix import Matrix
from fiddle_econml._utils.settings import full_precision
from fiddle_econml._utils.shards import Array, row_blocks


@stored
@dataclass(frozen=True)
class Architecture:
    """The layout of one member's parameters, which are kept as one flat vector.

    A single (members, parameters) tensor makes the optimiser step, the weight average, the
    snapshots and the all-reduce one operation each.
    """

    n_inputs: int
    n_arms: int
    n_outputs: int
    depth: int
    width: int
    activation: str  # "relu", or "gated": a linear unit times a SiLU unit, which learns products quickly
    truncation: float
    throughput: tuple[int, int] | None = None  # the shape of Theta, when it is trained

    @property
    def shapes(self) -> list[tuple[int, int]]:
        """Theta if there is one, then the weights and biases of each layer."""
        shapes = [self.throughput] if self.throughput else []
        size = self.n_inputs + (self.throughput[1] if self.throughput else 0)
        for _ in range(self.depth):
            units = self.width * (2 if self.activation == "gated" else 1)
            shapes += [(size, units), (1, units)]
            size = self.width
        heads = self.n_arms * self.n_outputs
        return [*shapes, (size, heads), (1, heads)]

    def initial(self, members: int, rng: np.random.Generator, *, silent: bool) -> Array:
        """Draw parameters. A `silent` network starts with an output of zero."""
        parts = []
        bound = 1.0
        for index, shape in enumerate(self.shapes):
            is_bias = (len(self.shapes) - index) % 2 == 1 and (index or not self.throughput)
            if not is_bias:
                bound = 0.0 if silent and index == len(self.shapes) - 2 else shape[0] ** -0.5
            parts.append(rng.uniform(-bound, bound, (members, prod(shape))))
        return np.hstack(parts).astype(np.float32)

    def unpack(self, parameters: Tensor) -> list[Tensor]:
        pieces = parameters.split([prod(shape) for shape in self.shapes], dim=1)
        return [piece.unflatten(1, shape) for piece, shape in zip(pieces, self.shapes, strict=True)]

    def forward(self, layers: list[Tensor], inputs: Tensor, wide: Any) -> Tensor:
        """Map (members, rows, inputs) to (members, rows, arms, outputs)."""
        hidden = inputs
        if wide is not None:
            theta, *layers = layers
            passed = (wide @ theta).clamp(-self.truncation, self.truncation)
            hidden = torch.cat([inputs, passed], dim=2)
        for weight, bias in zip(layers[:-2:2], layers[1:-2:2], strict=True):
            hidden = torch.baddbmm(bias, hidden, weight)
            if self.activation == "gated":
                value, gate = hidden.chunk(2, dim=2)
                hidden = value * functional.silu(gate)
            else:
                hidden = functional.relu(hidden)
        output = torch.baddbmm(layers[-1], hidden, layers[-2])
        return output.unflatten(2, (self.n_arms, self.n_outputs))


@stored
@dataclass
class Network:
    """A trained ensemble. Its parameters are a NumPy array, so it loads on any machine."""

    architecture: Architecture
    parameters: Array  # (members, parameters)

    def predict(self, inputs: Array, wide: Matrix | None) -> Array:
        """Return the members' mean output, as (rows, arms, outputs)."""
        cpu = torch.device("cpu")
        table = None if wide is None else rows_on_device(wide, cpu)
        return self.predict_members(inputs, table, cpu).mean(axis=0, dtype=np.float64)

    def predict_members(
        self, inputs: Array, wide: WideRows | None, device: torch.device, rows: Array | None = None
    ) -> Array:
        """Return (members, rows, arms, outputs), in the precision of `inputs`.

        Each member predicts all rows, or those in its own line of the (members, rows) numbers `rows`.
        """
        members = len(self.parameters)
        architecture = self.architecture
        layers = architecture.unpack(torch.tensor(self.parameters.astype(inputs.dtype), device=device))
        n_rows = len(inputs) if rows is None else rows.shape[1]
        width = max(2 * architecture.width, 0 if wide is None else wide.n_filled)
        out = np.empty((members, n_rows, architecture.n_arms, architecture.n_outputs), inputs.dtype)
        for block in row_blocks(n_rows, members * width, min_rows=64):
            if rows is None:
                chosen = np.tile(np.arange(block.start, block.stop), (members, 1))
                narrow = torch.tensor(inputs[block], device=device).expand(members, -1, -1)
            else:
                chosen = rows[:, block]
                narrow = torch.tensor(inputs[chosen], device=device)
            passed = None if wide is None else wide.take(RowNumbers.of(chosen, device))
            out[:, block] = architecture.forward(layers, narrow, passed).cpu().numpy()
        return out


def resolve_device(device: str | torch.device) -> torch.device:
    if is_kept_on_host():
        return torch.device("cpu")
    if device == "auto":
        if has_reserved_gpu() and not torch.cuda.is_available():
            build = (
                f"is built for CUDA {torch.version.cuda}" if torch.version.cuda else "is built without CUDA"
            )
            raise ValueError(
                f"This task reserved a GPU, but torch cannot use it: torch {torch.__version__} {build}. "
                "Install a build that the host's driver supports, which nvidia-smi shows. "
                "Or set device='cpu'."
            )
        return torch.device("cuda" if torch.cuda.is_available() and not is_ray_task_without_gpu() else "cpu")
    try:
        return torch.zeros(1, device=device).device
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        raise ValueError(
            f"device={device!r} is not available here ({str(error).splitlines()[0][:120]}). "
            "Use device='auto' or device='cpu'."
        ) from None


@contextmanager
def plain_torch() -> Iterator[None]:
    """Undo a caller's inference mode and lowered precision, under which nothing here would train or agree."""
    with (
        full_precision(),
        torch.inference_mode(False),
        torch.autocast("cpu", enabled=False),
        torch.autocast("cuda", enabled=False),
    ):
        yield
