"""A simulated study, and how one is drawn from its truth."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit

from fiddle_econml._stored import stored
from fiddle_econml._utils.shards import Array


@stored
@dataclass(frozen=True)
class Study:
    """One simulated data set.

    Attributes
    ----------
    Y, T : ndarray of shape (n,)
        Outcome and 0/1 treatment.
    X : ndarray of shape (n, p)
        Covariates. From `simulate_on`, the table that was given, or with an `outcome` two thirds of its rows.
    propensity, mu0, mu1 : ndarray of shape (n,)
        The true probability of treatment, and the true mean outcomes without and with it.
    ate : float
        The true average treatment effect.
    """

    Y: Array
    T: Array
    X: Array
    propensity: Array
    mu0: Array
    mu1: Array
    ate: float

    def oracle_scores(self) -> Array:
        """Return the AIPW scores under the true nuisances; their mean is the oracle estimate."""
        from fiddle_econml._data.rows import Rows
        from fiddle_econml._designs.arm_scores import ArmPredictions

        propensity = np.column_stack([1 - self.propensity, self.propensity])
        rows = Rows(self.Y, self.T, np.ones(len(self.Y)), None)
        return ArmPredictions(rows, np.column_stack([self.mu0, self.mu1]), propensity).scores().effects[:, 0]


@dataclass(frozen=True)
class Truth:
    X: Any
    index: Array
    mu0: Array
    effect: Array
    ate: float
    noise: float
    floor: float = 0.1  # the propensity is floor + span * logistic(index)
    span: float = 0.8


def draw_study(truth: Truth, rng: np.random.Generator) -> Study:
    propensity = truth.floor + truth.span * expit(truth.index)
    T = (rng.random(len(propensity)) < propensity).astype(int)
    Y = truth.mu0 + T * truth.effect + truth.noise * rng.standard_normal(len(T))
    return Study(Y, T, truth.X, propensity, truth.mu0, truth.mu0 + truth.effect, truth.ate)
