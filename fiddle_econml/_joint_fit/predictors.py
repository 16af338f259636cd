"""A study's fitted FAST-NNs, as they predict new rows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fiddle_econml._fastnn.predictor import Predictor
from fiddle_econml._stored import stored
from fiddle_econml._utils.shards import Array


@stored
@dataclass
class OutcomeNetworks:
    predictors: list[Predictor]  # one with an output for each arm, or one for each arm

    def predict(self, X: Array, shift: Array | None = None) -> Array:
        return np.hstack([predictor.predict(X, shift=shift)[:, :, -1] for predictor in self.predictors])


@stored
@dataclass
class PropensityNetwork:
    predictors: list[Predictor]  # one for the arms, or one for each dose
    outcome_units: tuple[float, float] | None  # of the outcome's predictions, which older files read
    mixing: Array | None = None  # takes its predictors' outputs to the doses

    def predict(self, X: Array, outcomes: Array | None = None, shift: Array | None = None) -> Array:
        given = None
        if self.outcome_units is not None:
            assert outcomes is not None
            center, scale = self.outcome_units
            level, others = np.split((outcomes - center) / (scale or 1), [1], axis=1)
            given = np.hstack([level, others - level])
        outputs = np.hstack([predictor.predict(X, given, shift)[:, 0] for predictor in self.predictors])
        return outputs if self.mixing is None else outputs @ self.mixing
