"""How an outcome model's linear predictor eta gives its mean, and how that mean is judged."""

from __future__ import annotations

from typing import ClassVar

import numpy as np
from scipy.special import expit

from fiddle_econml._fastnn.calibration import LEAST_PROBABILITY
from fiddle_econml._fastnn.glm import MIN_VARIANCE
from fiddle_econml._utils.shards import Array

_LEAST_LIKELIHOOD = 1e-6  # so that one row cannot make a loss infinite


class Gaussian:
    """The mean is eta itself. The other likelihoods override what differs."""

    n_classes: ClassVar[int] = 0
    metric: ClassVar[str] = "squared error"

    def slopes(self, output: Array) -> Array:
        """Return the derivative of the mean by eta."""
        return np.ones(output.shape)

    def moved_to(self, prediction: Array, output: Array) -> Array:
        """Return the eta at which the model would make another model's `prediction`, to first order."""
        return output + (prediction - output)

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


Likelihood = Gaussian


def likelihood_of(n_classes: int) -> Likelihood:
    return Bernoulli() if n_classes else Gaussian()


def log_losses(probability: Array) -> Array:
    """Return the loss of each row, from the `probability` that was given to what happened."""
    return -np.log(np.maximum(probability, _LEAST_LIKELIHOOD))
