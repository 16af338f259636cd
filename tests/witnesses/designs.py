"""One small design for each mechanism of the default, made so that only that mechanism can remove its bias.

Each function takes a generator, and returns a study.
"""

import numpy as np
import pandas as pd
from scipy.special import expit

from fiddle_econml import datasets
from tests.kinds import tables


def standard(values):
    return (values - values.mean()) / values.std()


def confounded(rng, X, confounder, *, noise=0.5, prognosis=0.0, selection=1.2, outcome_slope=1.0):
    """The effect is 1. The `prognosis` moves the outcome alone."""
    c = np.clip(standard(confounder), -3, 3)
    propensity = 0.1 + 0.8 * expit(selection * c)
    T, mu0 = rng.binomial(1, propensity), outcome_slope * c + prognosis
    return datasets.Study(mu0 + T + noise * rng.normal(size=len(c)), T, X, propensity, mu0, mu0 + 1, 1.0)


def diffuse(rng, values):
    return values @ rng.normal(size=values.shape[1])


def many_small_slopes(rng):
    X = rng.normal(size=(1200, 900))
    return confounded(rng, X, diffuse(rng, X), noise=1.0)


def folds(rng):
    X, directions = rng.normal(size=(6000, 12)), np.linalg.qr(rng.normal(size=(12, 6)))[0]
    return confounded(rng, X, np.abs(X @ directions) @ np.resize([1, -1], 6))


def smooth_surface(rng):
    """Only the outcome follows it, so it gets no random effects."""
    X = rng.normal(size=(2000, 5))
    return confounded(rng, X, X[:, 4], prognosis=np.sin(1.2 * X[:, :3].sum(axis=1)), noise=0.2)


def several_steps(rng):
    """Selection fits these exactly, and a network would go on creeping towards them."""
    X = rng.normal(size=(2000, 8))
    return confounded(rng, X, X[:, 0], prognosis=np.sign(X[:, 1:]).sum(axis=1), noise=0.2)


def logarithms_of_counts(rng):
    X = rng.poisson(rng.lognormal(-1, 2, (1500, 250))).astype(float)
    return confounded(rng, X, diffuse(rng, np.log1p(X)))


def documents_of_unequal_length(rng):
    X = rng.poisson(0.08 * rng.lognormal(-1, 1.3, (2000, 1)) * np.ones(400)).astype(float)
    weights = np.log1p(X)
    return confounded(rng, X, diffuse(rng, weights / np.maximum(np.linalg.norm(weights, axis=1), 1)[:, None]))


def magnitudes_of_signals(rng):
    X = rng.normal(size=(1500, 120)) * rng.lognormal(0, 1.2, (1500, 120))
    return confounded(rng, X, diffuse(rng, np.log(np.abs(X) + 0.05)))


def many_bends(rng):
    X = rng.normal(size=(1500, 150))
    return confounded(rng, X, diffuse(rng, np.abs(X)))


def saturating_effects(rng):
    X = rng.standard_t(3, size=(1500, 150))
    return confounded(rng, X, diffuse(rng, np.tanh(1.5 * X)))


def dozens_among_thousands(rng):
    X = rng.normal(size=(1000, 3000))
    return confounded(rng, X, X[:, :40].sum(axis=1), noise=0.7)


def latent_groups(rng):
    group = rng.integers(60, size=1500)
    X = rng.normal(size=(60, 8))[group] @ rng.normal(size=(8, 25)) + rng.normal(0, 0.7, (1500, 25))
    return confounded(rng, X, rng.normal(size=60)[group])


def latent_groups_in_counts(rng):
    group = rng.integers(60, size=1500)
    logs = rng.normal(size=(60, 6))[group] @ rng.normal(0, 0.8, (6, 80)) - 1
    X = rng.poisson(np.exp(logs + rng.normal(0, 0.7, logs.shape))).astype(float)
    return confounded(rng, X, rng.normal(size=60)[group])


def a_typing_error(rng):
    X = rng.normal(size=(1000, 5))
    study = confounded(rng, X, X[:, 0].copy())
    X[0, 0] = 1e9
    return study


def factors_in_skewed_noise(rng):
    factors = rng.normal(size=(4000, 2))
    X = factors @ rng.choice([-1, 1], (2, 50)) + rng.exponential(1.2, (4000, 50))
    return confounded(rng, X, factors[:, 0], noise=0.25)


def a_wave(rng):
    X = rng.normal(size=(2000, 200))
    return confounded(rng, X, np.sin(5 * X[:, 0]))


def two_signs(rng):
    X = rng.normal(size=(2000, 200))
    return confounded(rng, X, np.sign(X[:, 0] * X[:, 1]))


def a_product_of_three(rng):
    X = rng.uniform(-1, 1, size=(600, 10))
    return confounded(rng, X, X[:, :3].prod(axis=1), prognosis=X[:, :8].sum(axis=1), noise=1.0)


def a_sharp_step(rng):
    X = rng.normal(size=(2500, 40))
    return confounded(rng, X, 1.0 * (X[:, 0] > 0.045), noise=0.1)


def quiet_cells(rng, n=3000):
    """The outcome is mostly noise, and the treatment follows the cells of three columns closely."""
    X = np.column_stack([rng.integers(6, size=(n, 3)), rng.normal(size=n)])
    cells = rng.normal(size=(6, 6, 6))[tuple(X[:, :3].astype(int).T)]
    return confounded(rng, X, cells, selection=2.0, outcome_slope=0.25, noise=1.0)


def steep_selection(rng):
    """The propensity levels off at 0.1 and 0.9, where a plain logistic curve would run on to 0 and 1."""
    X = rng.normal(size=(2000, 5))
    return confounded(rng, X, X[:, 0] + X[:, 1], selection=4.0, noise=1.0)


def terms_beside_small_slopes(rng):
    """A product is hidden by a large diffuse prognosis, until the random effects have taken that out."""
    X = rng.normal(size=(1500, 600))
    prognosis = 8 * standard(diffuse(rng, X[:, 10:])) + 3 * X[:, 0] + 0.5 * X[:, 0] * X[:, 1]
    return confounded(rng, X, diffuse(rng, X[:, 10:]), prognosis=prognosis)


def one_noisy_arm(rng):
    """The controls are measured precisely, and the treated are not."""
    X = rng.normal(size=(1000, 100))
    c = standard(diffuse(rng, X))
    propensity = 0.02 + 0.96 * expit(2 * c)
    T = rng.binomial(1, propensity)
    noise = np.where(T, 2.0, 0.2) * rng.normal(size=len(T))
    return datasets.Study(c + T + noise, T, X, propensity, c, c + 1, 1.0)


def two_scales_of_slopes(rng):
    """The bends confound, and the slopes move only the outcome, so one multiple cannot serve both."""
    X = rng.normal(size=(1200, 500))
    other = standard(diffuse(rng, X))
    return confounded(rng, X, diffuse(rng, np.abs(X)), prognosis=1.5 * other, selection=2.0)


def a_word_that_changes_a_slope(rng):
    asks, x = rng.random(1500) < 0.5, rng.normal(size=1500)
    notes = [
        " ".join([*w[1:], "late"] if a else w) for w, a in zip(tables.sentences(rng, 1500), asks, strict=True)
    ]
    return confounded(rng, pd.DataFrame({"note": notes, "x": x}), (2 * asks - 1) * x + asks)
