"""A study's rows, apart from their covariates."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from fiddle_econml._stored import stored
from fiddle_econml._utils.shards import Array, total, unit_sums


@stored
@dataclass
class Rows:
    """One entry for each unit, ready for the nuisance models and the score."""

    y: Array
    t: Array  # arm codes; zero is the control. With a dose, all rows are in one arm.
    weight: Array  # with mean one
    clusters: Array | None
    legacy_leverage: float = 0.0  # of the clusters, in fits stored by version 0.2 or earlier; see `sandwich`
    variance_factor: float = 1.0  # of every variance, for what the outcome model's fit hides from the scores
    observed: Array | None = None  # which rows have an outcome; None if all do
    dose: Array | None = None  # a vector, or (rows, columns) for several doses or a curve's basis
    dof_fraction: float | None = None  # of the units' degrees of freedom, by Satterthwaite's rule

    def take(self, index: Array) -> Rows:
        arrays = {name: value[index] for name, value in vars(self).items() if isinstance(value, np.ndarray)}
        return replace(self, **arrays)  # type: ignore[arg-type]

    def only(self, mask: Array | None) -> Rows:
        """The same rows, with no weight outside `mask`."""
        return self if mask is None else replace(self, weight=self.weight * mask)

    @property
    def with_outcome(self) -> Rows:
        """The rows as anything that reads `y` must weigh them."""
        return self.only(self.observed)

    @property
    def doses(self) -> Array:
        """The (rows, columns) doses."""
        assert self.dose is not None
        return self.dose.reshape(len(self.y), -1)

    def unit_count(self) -> int:
        """Count the clusters, or else the rows, that have any weight."""
        return int(total(np.count_nonzero(unit_sums(self.weight[:, None], self.clusters))))

    def support(self, mask: Array, pair: tuple[int, int]) -> tuple[int, int, bool, bool]:
        """A subgroup's smaller arm of a `pair`, that arm's rows, and whether its doses and clusters vary."""
        used = mask & (self.with_outcome.weight > 0)
        size, arm = min(
            (np.count_nonzero(self.t[used] == arm), arm) for arm in (pair if self.dose is None else [0])
        )
        doses_vary = self.dose is None or bool((self.doses[used] != self.doses[used][:1]).any(axis=0).all())
        return arm, int(size), doses_vary, self.clusters is None or len(np.unique(self.clusters[used])) > 1

    def exposure(self, n_arms: int) -> Array:
        """What the propensity model predicts, in columns: each arm's indicator, or the dose."""
        return np.eye(n_arms)[self.t] if self.dose is None else self.doses
