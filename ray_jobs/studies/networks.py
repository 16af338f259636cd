"""The paper's two neural baselines, with the settings of its appendix."""

from __future__ import annotations

from itertools import pairwise
from typing import Any

import numpy as np
import ray
import torch
from sklearn.preprocessing import StandardScaler
from torch import Tensor, nn
from torch.nn import functional


def _perceptron(*sizes: int) -> nn.Sequential:
    layers = [layer for a, b in pairwise(sizes) for layer in (nn.Linear(a, b), nn.ReLU())]
    return nn.Sequential(*layers[:-1]).to(_device())


def _device() -> str:
    """In a sweep, only a GPU that the cell has reserved."""
    return "cuda" if torch.cuda.is_available() and (not ray.is_initialized() or ray.get_gpu_ids()) else "cpu"


def _tensor(values: Any) -> Tensor:
    return torch.tensor(np.asarray(values), dtype=torch.float32, device=_device())


def _descend(optimiser: torch.optim.Optimizer, loss: Tensor) -> None:
    optimiser.zero_grad()
    loss.backward(inputs=optimiser.param_groups[0]["params"])
    optimiser.step()


def vanilla_predictions(X: Any, y: Any, rows: Any, seed: int) -> Any:
    """Train a 4 x 400 ReLU network on some `rows` for 100 epochs, and predict all rows.

    The appendix gives the L2 penalty a weight of 1 without a scale. It is read here as
    scikit-learn's alpha: half the squared weights over the batch size, beside half the mean loss.
    """
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        inputs = _tensor(StandardScaler().fit_transform(X))
        center = y[rows].mean()
        seen = inputs[torch.tensor(rows)]
        target = _tensor(y[rows] - center)
        network = _perceptron(X.shape[1], 400, 400, 400, 400, 1)
        optimiser = torch.optim.Adam(network.parameters(), lr=1e-3, weight_decay=1 / 64, fused=True)
        for _ in range(100):
            for batch in torch.randperm(len(seen)).split(64):
                _descend(optimiser, functional.mse_loss(network(seen[batch])[:, 0], target[batch]) / 2)
        return center + network(inputs)[:, 0].detach().cpu().numpy()


def ganite_effects(X: Any, T: Any, Y: Any, seed: int, iterations: int = 5000) -> Any:
    """GANITE (Yoon, Jordon and van der Schaar, 2018), with alpha = 0.1 and beta = 0.

    A generator imputes each row's other outcome, against a discriminator that guesses which of the
    two was observed. A third network then learns both outcomes from x alone.
    """
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        x = _tensor(StandardScaler().fit_transform(X))
        t = _tensor(T)[:, None]
        y = _tensor((Y - Y.mean()) / Y.std())[:, None]
        p = X.shape[1]
        observed = torch.cat([1 - t, t], dim=1)
        generator = _perceptron(p + 2, 100, 100, 100, 2)
        discriminator = _perceptron(p + 2, 100, 100, 1)
        predictor = _perceptron(p, 100, 100, 100, 2)
        adam = {
            net: torch.optim.Adam(net.parameters(), fused=True)
            for net in (generator, discriminator, predictor)
        }

        def impute(rows: Tensor | slice) -> tuple[Tensor, Tensor]:
            both = generator(torch.cat([x[rows], t[rows], y[rows]], dim=1))
            mask = observed[rows]
            return mask * y[rows] + (1 - mask) * both, (mask * both).sum(dim=1, keepdim=True)

        def detection_loss(rows: Tensor, completed: Tensor) -> Tensor:
            logits = discriminator(torch.cat([x[rows], completed], dim=1))
            return functional.binary_cross_entropy_with_logits(logits, t[rows])

        for _ in range(iterations):
            rows = torch.randint(len(x), (256,))
            completed, factual = impute(rows)
            _descend(adam[discriminator], detection_loss(rows, completed.detach()))
            _descend(
                adam[generator], functional.mse_loss(factual, y[rows]) - 0.1 * detection_loss(rows, completed)
            )
        completed = impute(slice(None))[0].detach()
        for _ in range(iterations):
            rows = torch.randint(len(x), (256,))
            _descend(adam[predictor], functional.mse_loss(predictor(x[rows]), completed[rows]))
        outcomes = predictor(x).detach().cpu().numpy()
        return (outcomes[:, 1] - outcomes[:, 0]) * Y.std()
