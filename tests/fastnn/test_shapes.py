"""Confounders that leave no linear or quadratic trace."""

import numpy as np
import pytest
from scipy.special import expit

from fiddle_econml import FIDDLE, FASTNNRegressor, datasets
from fiddle_econml._fastnn.training import _stalled
from tests.support import from_oracle

SHAPES = {
    "seasons": lambda X: np.cos(2 * np.pi * X[:, 0] / 365),
    "signs": lambda X: 0.7 * np.sign(X[:, 1]) * np.sign(X[:, 2]),
    "wave": lambda X: np.sin(5 * X[:, 3]),
    "product": lambda X: 0.7 * X[:, 4] * X[:, 5],
}


@pytest.mark.parametrize("shape", SHAPES)
def test_shapes_are_found(shape):
    """A shape that is found leaves a distance of 0.5, give or take 0.5. One that is missed leaves over 15."""
    rng = np.random.default_rng(10)
    X = rng.normal(size=(4000, 300))
    X[:, 0] = rng.integers(3 * 365, size=4000)
    c = SHAPES[shape](X)
    propensity = 0.1 + 0.8 * expit(1.5 * c)
    T = rng.binomial(1, propensity)
    study = datasets.Study(c + T + rng.normal(0, 0.7, 4000), T, X, propensity, c, c + 1, 1)
    assert abs(from_oracle(FIDDLE().fit(study.Y, T, W=X), study)) < 2.5


def test_training_stops_when_the_terms_have_it_all_and_can_be_switched_off():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(2000, 40))
    y = X[:, 0] + rng.normal(size=2000)
    assert len(FASTNNRegressor(random_state=0).fit(X, y).history_) == 2
    without = FASTNNRegressor(max_epochs=0, random_state=0).fit(X, y)
    assert without.history_ == []
    assert without.score(X, X[:, 0]) > 0.95


@pytest.mark.parametrize(("losses", "stops"), [([0.210, 0.195], False), ([0.210, 0.2095], True)])
def test_a_network_that_starts_briskly_is_not_given_up(losses, stops):
    """Neither pace would reach the selected terms' loss soon, but early gains often grow."""
    assert _stalled([{"held_out_loss": loss} for loss in losses], 4, to_beat=0.085) == stops
