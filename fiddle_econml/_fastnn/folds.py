"""Which member of an ensemble holds each row out."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch

from fiddle_econml._fastnn.design import Target
from fiddle_econml._fastnn.training import Batch
from fiddle_econml._fastnn.wide_rows import RowNumbers
from fiddle_econml._utils.shards import Array, code_count, total, workers

_HELD_OUT_ROWS = 4096  # that each member is scored on after a round


class Folds:
    """Clusters stay whole, and rows without weight are neither trained on nor scored."""

    def __init__(self, target: Target, members: int, seed: int) -> None:
        if target.clusters is None:
            order = np.random.default_rng([seed, workers().rank]).permutation(len(target.values))
        else:
            order = np.random.default_rng(seed).permutation(code_count(target.clusters))[target.clusters]
        self.member = order % members
        used = target.weight > 0
        self._held_out = [np.flatnonzero(used & (self.member == k)) for k in range(members)]
        others = [np.flatnonzero(used & (self.member != k)) for k in range(members)]
        sizes = total([len(rows) for rows in others])
        self.training_rows = [
            rows if n else np.arange(len(used)) for rows, n in zip(others, sizes, strict=True)
        ]

    def out_of_fold(self, predict: Callable[[Array], Array]) -> Array:
        """Return each row's prediction by the member that held it out.

        `predict` takes (members, rows) numbers.
        """
        own = [np.flatnonzero(self.member == k) for k in range(len(self._held_out))]
        by_member = predict(np.stack([np.resize(rows, max(map(len, own))) for rows in own]))
        predictions = np.empty((len(self.member), *by_member.shape[2:]), dtype=by_member.dtype)
        for rows, values in zip(own, by_member, strict=True):
            predictions[rows] = values[: len(rows)]
        return predictions

    def held_out(self, data: Batch, rng: np.random.Generator) -> Batch:
        """Stack the members' held-out rows, padding the shorter lists with rows of weight zero."""
        rows = [rng.permutation(part) for part in self._held_out]
        device = data.weight.device
        lengths = np.array([len(part) for part in rows])
        width = int(np.clip(lengths.max(), 1, _HELD_OUT_ROWS))
        batch = data.take(RowNumbers.of(np.stack([np.resize(part, width) for part in rows]), device))
        is_padding = np.arange(width) >= lengths[:, None]
        batch.weight[torch.tensor(is_padding, device=device)] = 0
        return batch
