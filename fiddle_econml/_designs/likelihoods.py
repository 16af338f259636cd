"""How an outcome model's linear predictor eta gives its mean, and how that mean is judged."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np
from scipy.special import expit

from fiddle_econml._fastnn.calibration import LEAST_PROBABILITY
from fiddle_econml._fastnn.design import Target
from fiddle_econml._fastnn.glm import MIN_VARIANCE
from fiddle_econml._fastnn.predictor import Units
from fiddle_econml._utils.shards import Array, weighted_mean

_LEAST_LIKELIHOOD = 1e-6  # so that one row cannot make a loss infinite
_LARGEST_STEP = 1.0  # of a row's log mean, in one step of Fisher's scoring


class Gaussian:
    """The mean is eta itself. The other likelihoods override what differs."""

    n_classes: ClassVar[int] = 0
    metric: ClassVar[str] = "squared error"
    n_linearisations: ClassVar[int] = 0  # that step 6 makes after its first fit

    def slopes(self, output: Array) -> Array:
        """Return the derivative of the mean by eta."""
        return np.ones(output.shape)

    def moved_to(self, prediction: Array, output: Array) -> Array:
        """Return the eta at which the model would make another model's `prediction`, to first order."""
        return output + (prediction - output)

    def relinearised(self, target: Target, output: Array, before: Array) -> Target:
        """Return the working response about the (rows,) `output`, which was `before` at the last step."""
        return target

    @property
    def log_ceiling(self) -> float | None:
        """What a `Predictor` needs to know of it."""
        return None

    def bounded(self, means: Array) -> Array:
        """Keep means within their range, after step 7 has shifted them."""
        return means

    def row_losses(self, y: Array, means: Array) -> Array:
        return (y - means) ** 2


class Bernoulli(Gaussian):
    """The risk of an event is expit(eta)."""

    n_classes = 2
    metric = "log loss"

    def slopes(self, output: Array) -> Array:
        return np.maximum(expit(output) * expit(-output), MIN_VARIANCE)

    def moved_to(self, prediction: Array, output: Array) -> Array:
        return output + (prediction - expit(output)) / self.slopes(output)

    def bounded(self, means: Array) -> Array:
        return means.clip(LEAST_PROBABILITY, 1 - LEAST_PROBABILITY)

    def row_losses(self, y: Array, means: Array) -> Array:
        return log_losses(np.where(y > 0, means, 1 - means))


@dataclass
class LogLink(Gaussian):
    """The mean is exp(center + scale eta), and the variance goes as the mean to a power.

    It is fitted through a working response, as `_joint_fit/log_link.py` describes.
    """

    y: Array
    weight: Array  # the sampling weights
    lowest: float  # of a log mean
    highest: float
    power: float = 1.0
    units: Units = field(default_factory=Units)

    n_linearisations = 3

    def within_range(self, log_means: Array) -> Array:
        return log_means.clip(self.lowest, self.highest)

    def working(self, log_means: Array) -> tuple[Array, Array]:
        """Return z, and weights that have the sampling weights' sum."""
        precision = np.exp((2 - self.power) * log_means)
        z = log_means + self.y / np.exp(log_means) - 1
        return z, self.weight * precision / weighted_mean(precision, self.weight)

    def linearised(self, target: Target, log_means: Array) -> Target:
        z, weight = self.working(log_means)
        return replace(target, values=(z - self.units.center) / self.units.scale, weight=weight)

    def relinearised(self, target: Target, output: Array, before: Array) -> Target:
        farthest = _LARGEST_STEP / self.units.scale
        return self.linearised(target, self._log_means(output.clip(before - farthest, before + farthest)))

    def slopes(self, output: Array) -> Array:
        """In units of the `scale`, as for any number."""
        return np.exp(self._log_means(output))

    @property
    def log_ceiling(self) -> float:
        return self.highest

    def _log_means(self, output: Array) -> Array:
        return self.within_range(self.units.center + self.units.scale * output)


Likelihood = Gaussian


def likelihood_of(n_classes: int) -> Likelihood:
    return Bernoulli() if n_classes else Gaussian()


def log_losses(probability: Array) -> Array:
    """Return the loss of each row, from the `probability` that was given to what happened."""
    return -np.log(np.maximum(probability, _LEAST_LIKELIHOOD))
