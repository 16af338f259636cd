"""Which two arms or doses an effect compares."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from fiddle_econml._utils.shards import Array


class Comparison(NamedTuple):
    """Two columns of the scores, and what the caller calls them. For doses, `step` is their distance.

    Where the treatment has several columns, the effect is their slopes times `change`.
    """

    pair: tuple[int, int]
    labels: tuple[Any, Any]
    step: float = 1.0
    change: Array | None = None
    has_means: bool = True  # whether the two columns are mean outcomes; a slope has none

    def weights(self, n_effects: int) -> Array:
        """Return the vector whose product with a fit's effects, each against the control, is this effect."""
        if self.change is not None:
            return self.change
        against_control = np.eye(n_effects + 1)[:, 1:]
        return self.step * (against_control[self.pair[1]] - against_control[self.pair[0]])
