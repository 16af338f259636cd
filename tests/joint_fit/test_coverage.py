"""A check of coverage that neither bias, nor intervals that are too narrow or too wide, can pass."""

from itertools import count, islice

import numpy as np
import pytest
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

from fiddle_econml import FIDDLE
from ray_jobs.benchmarks.textbook import fiddle
from ray_jobs.benchmarks.textbook_designs import textbook
from tests.witnesses import designs

pytestmark = pytest.mark.slow

ROUTES = [{}, {"per_arm": True}, {"model_propensity": LogisticRegression(C=0.01)}]


def ordinary(n_draws):
    """Short studies from the textbook's grid, with every kind of treatment, outcome, weights and clusters."""
    studies = (textbook(seed) for seed in count())
    quick = (study for study in studies if study.knobs["rows"] <= 300 and study.knobs["cv"] == 1)
    for study in islice(quick, n_draws):
        doses = {"T0": [0, 0], "T1": [1, 0]} if np.ndim(study.T) == 2 else {}
        yield fiddle(study).average_effect(**doses), study.truth


def diffuse(n_draws):
    for seed in range(n_draws):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(280, 100))
        study = designs.confounded(rng, X, designs.diffuse(rng, X), noise=1.0)
        yield FIDDLE(**ROUTES[seed % len(ROUTES)]).fit(study.Y, study.T, W=X).average_effect(), 1


def poor_overlap(n_draws):
    for seed in range(n_draws):
        rng = np.random.default_rng(seed)
        W = rng.normal(size=(280, 3))
        index = 2.5 * (W[:, 0] + W[:, 1])
        T = rng.random(280) < expit(index)
        Y = -2 * np.sin(expit(index)) + W[:, 0] + T + rng.normal(size=280)
        yield FIDDLE().fit(Y, T, W=W).average_effect(), 1


def test_pooled_z_scores_are_about_standard_normal():
    """Each error is scaled so that the interval ends at 1.96.

    The mean is about 0.1 and the spread 0.87, which 160 draws give to 0.07 and 0.05. So this fails for a bias
    of half a standard error, and for intervals that are all a quarter narrower or a third wider.
    """
    fits = [*ordinary(100), *diffuse(45), *poor_overlap(15)]
    z = np.array([1.96 * (effect.value - truth) / (np.ptp(effect.conf_int) / 2) for effect, truth in fits])
    assert abs(z.mean()) < 0.3
    assert 0.7 < z.std() < 1.1
    assert np.mean(np.abs(z) < 1.96) > 0.88
