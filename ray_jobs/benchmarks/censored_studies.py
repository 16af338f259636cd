"""Censored times on real covariates, with their truth and their oracle.

With the study's confounder c, and its standardised prognostic index z,

    log time = 0.3 arm - 0.6 z + (1 - 0.3 arm) N(0, 1).

So the arms' hazards cross, and z's effect on the hazard wanes. Censoring has the rate 0.2 in the control arm,
and 0.3 exp(0.8 c) in the other. Both times are rounded up to a step of the horizon, so that there are ties.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import logit, ndtr

from fiddle_econml import datasets

HORIZON = 2.0
STEPS = 200
STEP = HORIZON / STEPS
_FARTHEST = 2.5  # standard deviations of c, so that every kind of row is sometimes followed to the horizon


@dataclass
class CensoredStudy:
    X: Any
    T: Any
    propensity: Any
    locations: Any  # (rows, arms), of the log time
    spreads: Any  # (arms,)
    censoring_rates: Any  # (rows,), in the arm received
    steps: Any  # (rows,): the step in which follow-up ends
    event: Any

    @classmethod
    def on(cls, study: datasets.Study, seed: int) -> CensoredStudy:
        rng = np.random.default_rng([seed, 38])
        T = study.T
        c = _standardised(logit(study.propensity)).clip(-_FARTHEST, _FARTHEST)
        locations = np.array([0, 0.3]) - 0.6 * _standardised(study.mu0)[:, None]
        spreads = np.array([1, 0.7])
        rates = np.where(T == 1, 0.3 * np.exp(0.8 * c), 0.2)
        death = np.ceil(np.exp(rng.normal(locations[np.arange(len(T)), T], spreads[T])) / STEP)
        leaving = np.ceil(rng.exponential(1 / rates) / STEP)
        steps = np.minimum(death, leaving)
        return cls(study.X, T, study.propensity, locations, spreads, rates, steps, death <= leaving)

    @property
    def time(self) -> Any:
        return self.steps * HORIZON / STEPS

    def survival(self, step: int) -> Any:
        """Each row's true (rows, arms) probability of outliving a step."""
        return ndtr((self.locations - np.log(step * STEP)) / self.spreads)

    def truth(self) -> tuple[float, Any]:
        """Return the effect on the restricted mean, and the (steps, arms) risks by the end of each step."""
        risks = 1 - np.array([self.survival(step).mean(axis=0) for step in range(1, STEPS + 1)])
        return float(STEP * (risks[:-1] @ [1, -1]).sum()), risks

    def oracle_scores(self) -> tuple[Any, Any]:
        """Return the scores of the effects on the restricted mean and on the last risk, by the true models.

        That of S(t) is S(t) [1 - 1[T = a] / pi_a sum_{k <= t} (dN_k - R_k hazard_k) / (S(k) G(k-))].
        """
        rows = np.arange(len(self.T))
        weight = np.where(self.T == 1, 1 / self.propensity, -1 / (1 - self.propensity))
        before = np.ones(len(rows))
        correction = np.zeros(len(rows))
        of_mean = np.zeros(len(rows))
        of_survival = np.zeros(len(rows))
        for step in range(1, STEPS + 1):
            of_mean += STEP * of_survival
            survival = self.survival(step)
            own = survival[rows, self.T]
            hazard = 1 - own / np.maximum(before, 1e-300)
            residual = (self.steps == step) * self.event - (self.steps >= step) * hazard
            correction = correction * (1 - hazard) + residual * np.exp(
                self.censoring_rates * (step - 1) * STEP
            )
            of_survival = survival @ [-1, 1] - weight * correction
            before = own
        return of_mean, -of_survival


def _standardised(values: Any) -> Any:
    return (values - values.mean()) / values.std()
