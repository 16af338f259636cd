"""A study's rows, apart from their covariates."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from fiddle_econml._stored import stored
from fiddle_econml._utils.shards import Array, total, unit_sums

CENSORED, EVENT, COMPETING, EVENT_FREE = range(4)
"""How a row's follow-up ends. The last means that it was followed to the horizon without any event."""


@stored
@dataclass
class Rows:
    """One entry for each unit, ready for the nuisance models and the score."""

    y: Array
    t: Array  # arm codes; zero is the control. With a dose, all rows are in one arm.
    weight: Array  # with mean one
    clusters: Array | None
    variance_factor: float = 1.0  # of every variance, for what the outcome model's fit hides from the scores
    observed: Array | None = None  # which rows have an outcome; None if all do
    dose: Array | None = None  # a vector, or (rows, columns) for several doses or a curve's basis
    dof_fraction: float | None = None  # of the units' degrees of freedom, by Satterthwaite's rule
    status: Array | None = None  # how each row's follow-up ends, if the outcome comes from a censored time
    followed: Array | None = None  # the weight f of such an outcome; see `_survival/pseudo_outcomes.py`

    @classmethod
    def of_outcome(cls, y: Array, observed: Array | None) -> Rows:
        """Rows that have no treatment, weights or clusters yet."""
        return cls(y, np.zeros(len(y), dtype=np.int64), np.ones(len(y)), None, observed=observed)

    def with_treatment(self, t: Array) -> Rows:
        return replace(self, t=t, dose=None)

    def with_doses(self, doses: Array) -> Rows:
        """Take (rows, columns) doses."""
        return replace(self, t=np.zeros_like(self.t), dose=doses[:, 0] if doses.shape[1] == 1 else doses)

    def take(self, index: Array) -> Rows:
        arrays = {name: value[index] for name, value in vars(self).items() if isinstance(value, np.ndarray)}
        return replace(self, **arrays)  # type: ignore[arg-type]

    def only(self, mask: Array | None) -> Rows:
        """The same rows, with no weight outside `mask`."""
        return self if mask is None else replace(self, weight=self.weight * mask)

    @property
    def with_outcome(self) -> Rows:
        """The rows as anything that reads `y` must weigh them."""
        return replace(self.only(self.observed).only(self.followed), followed=None)

    @property
    def event_marks(self) -> tuple[Array, Array]:
        """Mark the rows that have the event, and those that lack it. A number has it unless it is zero."""
        if self.status is not None:
            return (self.weight > 0) & (self.status == EVENT), (self.weight > 0) & (self.status != EVENT)
        has_outcome = self.with_outcome.weight > 0
        return has_outcome & (self.y != 0), has_outcome & (self.y != 1)

    @property
    def doses(self) -> Array:
        """The (rows, columns) doses. With arms there are no columns."""
        return np.empty((len(self.y), 0)) if self.dose is None else self.dose.reshape(len(self.y), -1)

    def unit_count(self) -> int:
        """Count the clusters, or else the rows, that have any weight."""
        return int(total(np.count_nonzero(unit_sums(self.weight[:, None], self.clusters))))

    def spans_clusters(self, mask: Array) -> bool:
        """Whether a subgroup's outcomes come from more than one cluster, if there are any."""
        used = mask & (self.with_outcome.weight > 0)
        return self.clusters is None or len(np.unique(self.clusters[used])) > 1
