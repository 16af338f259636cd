"""Simulated studies whose true nuisances and average treatment effect are known."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit

from fiddle_econml._base.shards import Array

__all__ = ["SCENARIOS", "Study", "make_images", "make_scenario"]


@dataclass(frozen=True)
class Study:
    """One simulated data set.

    Attributes
    ----------
    Y, T : ndarray of shape (n,)
        Outcome and 0/1 treatment.
    X : ndarray of shape (n, p)
        Covariates.
    propensity, mu0, mu1 : ndarray of shape (n,)
        The true chance of treatment, and the true mean outcomes without and with it.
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
        from fiddle_econml._aipw.scores import arm_scores

        propensity = np.column_stack([1 - self.propensity, self.propensity])
        scores, _ = arm_scores(self.Y, self.T, np.column_stack([self.mu0, self.mu1]), propensity)
        return scores[:, 1] - scores[:, 0]


@dataclass(frozen=True)
class _Truth:
    X: Array
    index: Array
    mu0: Array
    effect: Array
    ate: float
    noise: float
    floor: float = 0.1  # the propensity is floor + span * logistic(index)
    span: float = 0.8


_Generator = np.random.Generator
_Draw = Callable[[tuple[int, int]], Array]


def _factor_model(
    rng: _Generator, n: int, p: int, rank: int = 4, strength: float = 1.0, draw: _Draw | None = None
) -> tuple[Array, Array, Array]:
    """Return x = Bf + u, with f and the first 100 coordinates of u as (coordinates, rows)."""
    draw = draw or (lambda shape: rng.uniform(-1, 1, shape))
    loadings = strength * rng.uniform(-np.sqrt(3), np.sqrt(3), (rank, p))
    f, X = draw((n, rank)), draw((n, p))
    u = X[:, :100].T.copy()
    for start in range(0, n, 256):
        X[start : start + 256] += f[start : start + 256] @ loadings
    return X, f.T, u


def _paper_truth(X: Array, f: Array, u: Array) -> _Truth:
    index = np.sin(f[0]) + np.tan(f[1]) + f[2] + f[3] + u[:5].sum(axis=0)
    mu0 = 10 + f[0] + f[1] * f[2] + np.sin(f[3]) + np.log(5 + u[0] + u[1] * u[2]) + np.tan(u[3]) + u[4]
    effect = 5 + f[0] + f[1] + np.sin(f[2]) + np.tan(f[3]) + u[0] + u[1] + np.sin(u[2] + u[3]) + np.tan(u[4])
    return _Truth(X, index, mu0, effect, ate=5.0, noise=0.5)


def _paper(rng: _Generator, n: int, p: int) -> _Truth:
    return _paper_truth(*_factor_model(rng, n, p))


def _curved(rng: _Generator, n: int, p: int) -> _Truth:
    X, f, u = _factor_model(rng, n, p)
    c = 2 * (f[0] * f[1] + u[0] ** 2 - 1 / 3 + f[2] * u[1] + np.abs(u[2]) - 0.5)
    mu0 = 10 + c + np.cos(2 * f[3]) + u[3]
    return _Truth(X, 1.5 * c + 0.5 * f[3], mu0, 2 + f[0] * f[1] + u[4], ate=2.0, noise=0.5)


def _no_factor(rng: _Generator, n: int, p: int) -> _Truth:
    x = rng.standard_normal((p, n))
    for j in range(1, p):
        x[j] = 0.5 * x[j - 1] + np.sqrt(0.75) * x[j]
    c = np.tanh(x[0]) + 0.5 * (x[3] ** 2 - 1) + 0.5 * x[0] * x[6]
    return _Truth(x.T.copy(), c, c + np.sin(x[9]), 1 + 0.5 * x[6], ate=1.0, noise=1.0)


def _dense(rng: _Generator, n: int, p: int) -> _Truth:
    X, f, u = _factor_model(rng, n, p)
    s = np.arange(1, len(u) + 1) ** -0.75 @ u
    return _Truth(X, s + f[0], s + f[0] + f[1] ** 2, 1 + f[2], ate=1.0, noise=1.0)


def _mild_truth(X: Array, f: Array, u: Array, **changes: float) -> _Truth:
    c = f[0] + u[0] + np.tanh(2 * u[1]) + 0.5 * f[1] * u[2]
    shift = changes.pop("shift", 0.0)
    return _Truth(X, c + shift, c + np.sin(f[2]) + u[3], 1 + f[3] + 0.5 * u[0], 1.0, 1.0, **changes)


def _heavy_tails(rng: _Generator, n: int, p: int) -> _Truth:
    return _mild_truth(*_factor_model(rng, n, p, draw=lambda shape: rng.standard_t(3, shape) / 3))


def _skewed(rng: _Generator, n: int, p: int) -> _Truth:
    def draw(shape: tuple[int, int]) -> Array:
        return (rng.lognormal(size=shape) - np.exp(0.5)) / 3

    return _mild_truth(*_factor_model(rng, n, p, draw=draw))


def _lognormal(rng: _Generator, n: int, p: int) -> _Truth:
    X, f, u = _factor_model(rng, n, p)
    return _mild_truth(np.exp(X, out=X), f, u)


def _binary(rng: _Generator, n: int, p: int) -> _Truth:
    X = _factor_model(rng, n, p)[0]
    X[:, 3:] = X[:, 3:] > rng.uniform(0, 1.5, p - 3)
    x = X[:, :10].T
    c = 0.5 * x[0] + x[3] - x[4] + 1.5 * x[5] * x[6] + x[7] * np.tanh(x[1])
    effect = 1 + 0.5 * x[2]
    return _Truth(X, c, c + x[8], effect, ate=1.0, noise=1.0)


def _instrument(rng: _Generator, n: int, p: int) -> _Truth:
    X, f, u = _factor_model(rng, n, p)
    base = _mild_truth(X, f, u)
    return _Truth(X, 0.5 * base.index + 4 * u[5], base.mu0, base.effect, 1.0, 1.0, floor=0, span=1)


def _rare_treatment(rng: _Generator, n: int, p: int) -> _Truth:
    return _mild_truth(*_factor_model(rng, n, p), shift=-3.55, floor=0.005, span=0.995)


def _weak_factors(rng: _Generator, n: int, p: int) -> _Truth:
    return _mild_truth(*_factor_model(rng, n, p, strength=0.15))


def _many_factors(rng: _Generator, n: int, p: int) -> _Truth:
    X, f, u = _factor_model(rng, n, p, rank=25)
    return _mild_truth(X, np.vstack([f[4:].sum(axis=0) / np.sqrt(21), f[1:4]]), u)


def _no_effect(rng: _Generator, n: int, p: int) -> _Truth:
    truth = _paper(rng, n, p)
    return _Truth(truth.X, truth.index, truth.mu0, np.zeros(n), ate=0.0, noise=0.5)


_RECIPES = {
    "paper": _paper,
    "curved": _curved,
    "no_factor": _no_factor,
    "dense": _dense,
    "heavy_tails": _heavy_tails,
    "skewed": _skewed,
    "lognormal": _lognormal,
    "binary": _binary,
    "instrument": _instrument,
    "rare_treatment": _rare_treatment,
    "weak_factors": _weak_factors,
    "many_factors": _many_factors,
    "no_effect": _no_effect,
}
SCENARIOS = tuple(_RECIPES)


def make_scenario(
    name: str = "paper", *, n: int = 5000, p: int = 1000, random_state: int | None = 0
) -> Study:
    """Draw `n` rows and `p` covariates from one of `SCENARIOS`.

    Examples
    --------
    >>> study = make_scenario("paper", n=200, p=50)
    >>> study.X.shape, study.ate
    ((200, 50), 5.0)
    """
    if name not in _RECIPES:
        raise ValueError(f"name={name!r} is not one of {SCENARIOS}. For images, use make_images.")
    if n < 1 or p < 10:
        raise ValueError(f"Scenarios need n >= 1 and p >= 10; got n={n} and p={p}.")
    rng = np.random.default_rng(random_state)
    return _draw(_RECIPES[name](rng, n, p), rng)


def make_images(images: ArrayLike, *, n: int | None = None, random_state: int | None = 0) -> Study:
    """Simulate the paper's CIFAR-10 treatment and outcome on real images.

    Pixels are standardised, and the factors are their first four principal components, scaled to
    unit variance. `n` images are then sampled (by default all), and `ate` is their mean effect.
    """
    from sklearn.utils.extmath import randomized_svd

    pixels = np.asarray(images)
    X = pixels.reshape(len(pixels), -1).astype(np.float32)
    if min(X.shape) < 5 or not 1 <= (len(X) if n is None else n) <= len(X):
        raise ValueError(
            f"images must hold at least 5 images of 5 pixels, and at least n={n}; got shape {pixels.shape}."
        )
    X -= X.mean(axis=0, dtype=float)
    X /= np.maximum(X.std(axis=0, dtype=float), 1e-12)
    left, singular, right = randomized_svd(X, 4, n_iter=7, random_state=0)
    rng = np.random.default_rng(random_state)
    rows = slice(None) if n is None else np.sort(rng.choice(len(X), n, replace=False))
    f = np.sqrt(len(X)) * left[rows].T.astype(float)
    u = (X[:, :5] - left * singular @ right[:, :5])[rows].T.astype(float)
    index = np.sin(f[0]) + f[1:].sum(axis=0) + np.sin(u[0]) + u[1:].sum(axis=0)
    mu0 = 10 + f[0] + np.sin(f[1]) + f[2] * f[3] + u[0] * (u[1] + np.sin(u[2])) + u[3] + u[4]
    effect = f[0] * (f[1] + 3) + f[2] + np.sin(f[3]) + np.sin(u[0]) + u[1] + u[2] * u[3] * u[4]
    return _draw(_Truth(X[rows], index, mu0, effect, float(effect.mean()), noise=0.5), rng)


def _draw(truth: _Truth, rng: _Generator) -> Study:
    propensity = truth.floor + truth.span * expit(truth.index)
    T = (rng.random(len(propensity)) < propensity).astype(int)
    Y = truth.mu0 + T * truth.effect + truth.noise * rng.standard_normal(len(T))
    return Study(Y, T, truth.X, propensity, truth.mu0, truth.mu0 + truth.effect, truth.ate)
