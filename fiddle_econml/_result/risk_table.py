"""The arms' risks at several times, in one population."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from fiddle_econml._aipw.scores import Means
from fiddle_econml._stored import stored
from fiddle_econml._utils.shards import Array


@stored
@dataclass
class RiskTable:
    times: Array
    risks: Array  # (times, arms)
    covariances: Array  # (times, arms, arms)
    events: Array  # (times, arms, 2); see `Population`
    at_risk: Array  # (times, arms)
    joint: Array  # (times, arms, times, arms): a covariance from a sample of the units, for its correlations
    effective_sizes: Array  # (arms,)
    dof: float
    n_rows: int

    def means(self, k: int) -> Means:
        """Those at the k-th time."""
        return Means(self.risks[k], self.covariances[k], self.dof, self.n_rows)

    def interpolated(self, times: Array) -> RiskTable:
        weights = np.column_stack([np.interp(times, self.times, unit) for unit in np.eye(len(self.times))])
        risks, covariances, events, at_risk = (
            np.tensordot(weights, values, 1)
            for values in (self.risks, self.covariances, self.events, self.at_risk)
        )
        return replace(
            self,
            times=times,
            risks=risks,
            covariances=covariances,
            events=events.round().astype(np.int64),
            at_risk=at_risk.round().astype(np.int64),
            joint=np.einsum("si,iajb,tj->satb", weights, self.joint, weights, optimize=True),
        )
