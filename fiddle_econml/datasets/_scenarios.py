"""The paper's simulations, and others like them that test one difficulty each."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from fiddle_econml._utils.shards import Array
from fiddle_econml.datasets._study import Study, Truth, draw_study

_Generator = np.random.Generator
_Draw = Callable[[tuple[int, int]], Array]


def _factor_model(
    rng: _Generator, n: int, p: int, rank: int = 4, strength: float = 1.0, draw: _Draw | None = None
) -> tuple[Array, Array, Array]:
    """Return x = Bf + u, with f and the first 100 coordinates of u as (coordinates, rows)."""
    draw = draw or (lambda shape: rng.uniform(-1, 1, shape))
    loadings = strength * rng.uniform(-np.sqrt(3), np.sqrt(3), (rank, p))
    f = draw((n, rank))
    X = draw((n, p))
    u = X[:, :100].T.copy()
    for start in range(0, n, 256):
        X[start : start + 256] += f[start : start + 256] @ loadings
    return X, f.T, u


def _paper_truth(X: Array, f: Array, u: Array) -> Truth:
    index = np.sin(f[0]) + np.tan(f[1]) + f[2] + f[3] + u[:5].sum(axis=0)
    mu0 = 10 + f[0] + f[1] * f[2] + np.sin(f[3]) + np.log(5 + u[0] + u[1] * u[2]) + np.tan(u[3]) + u[4]
    effect = 5 + f[0] + f[1] + np.sin(f[2]) + np.tan(f[3]) + u[0] + u[1] + np.sin(u[2] + u[3]) + np.tan(u[4])
    return Truth(X, index, mu0, effect, ate=5.0, noise=0.5)


def _paper(rng: _Generator, n: int, p: int) -> Truth:
    return _paper_truth(*_factor_model(rng, n, p))


def _curved(rng: _Generator, n: int, p: int) -> Truth:
    X, f, u = _factor_model(rng, n, p)
    c = 2 * (f[0] * f[1] + u[0] ** 2 - 1 / 3 + f[2] * u[1] + np.abs(u[2]) - 0.5)
    mu0 = 10 + c + np.cos(2 * f[3]) + u[3]
    return Truth(X, 1.5 * c + 0.5 * f[3], mu0, 2 + f[0] * f[1] + u[4], ate=2.0, noise=0.5)


def _no_factor(rng: _Generator, n: int, p: int) -> Truth:
    x = rng.standard_normal((p, n))
    for j in range(1, p):
        x[j] = 0.5 * x[j - 1] + np.sqrt(0.75) * x[j]
    c = np.tanh(x[0]) + 0.5 * (x[3] ** 2 - 1) + 0.5 * x[0] * x[6]
    return Truth(x.T.copy(), c, c + np.sin(x[9]), 1 + 0.5 * x[6], ate=1.0, noise=1.0)


def _dense(rng: _Generator, n: int, p: int) -> Truth:
    X, f, u = _factor_model(rng, n, p)
    s = np.arange(1, len(u) + 1) ** -0.75 @ u
    return Truth(X, s + f[0], s + f[0] + f[1] ** 2, 1 + f[2], ate=1.0, noise=1.0)


def _mild_truth(X: Array, f: Array, u: Array, **changes: float) -> Truth:
    c = f[0] + u[0] + np.tanh(2 * u[1]) + 0.5 * f[1] * u[2]
    shift = changes.pop("shift", 0.0)
    return Truth(X, c + shift, c + np.sin(f[2]) + u[3], 1 + f[3] + 0.5 * u[0], 1.0, 1.0, **changes)


def _heavy_tails(rng: _Generator, n: int, p: int) -> Truth:
    return _mild_truth(*_factor_model(rng, n, p, draw=lambda shape: rng.standard_t(3, shape) / 3))


def _skewed(rng: _Generator, n: int, p: int) -> Truth:
    def draw(shape: tuple[int, int]) -> Array:
        return (rng.lognormal(size=shape) - np.exp(0.5)) / 3

    return _mild_truth(*_factor_model(rng, n, p, draw=draw))


def _lognormal(rng: _Generator, n: int, p: int) -> Truth:
    X, f, u = _factor_model(rng, n, p)
    return _mild_truth(np.exp(X, out=X), f, u)


def _binary(rng: _Generator, n: int, p: int) -> Truth:
    X = _factor_model(rng, n, p)[0]
    X[:, 3:] = X[:, 3:] > rng.uniform(0, 1.5, p - 3)
    x = X[:, :10].T
    c = 0.5 * x[0] + x[3] - x[4] + 1.5 * x[5] * x[6] + x[7] * np.tanh(x[1])
    effect = 1 + 0.5 * x[2]
    return Truth(X, c, c + x[8], effect, ate=1.0, noise=1.0)


def _instrument(rng: _Generator, n: int, p: int) -> Truth:
    X, f, u = _factor_model(rng, n, p)
    base = _mild_truth(X, f, u)
    return Truth(X, 0.5 * base.index + 4 * u[5], base.mu0, base.effect, 1.0, 1.0, floor=0, span=1)


def _rare_treatment(rng: _Generator, n: int, p: int) -> Truth:
    return _mild_truth(*_factor_model(rng, n, p), shift=-3.55, floor=0.005, span=0.995)


def _weak_factors(rng: _Generator, n: int, p: int) -> Truth:
    return _mild_truth(*_factor_model(rng, n, p, strength=0.15))


def _many_factors(rng: _Generator, n: int, p: int) -> Truth:
    X, f, u = _factor_model(rng, n, p, rank=25)
    return _mild_truth(X, np.vstack([f[4:].sum(axis=0) / np.sqrt(21), f[1:4]]), u)


def _no_effect(rng: _Generator, n: int, p: int) -> Truth:
    truth = _paper(rng, n, p)
    return Truth(truth.X, truth.index, truth.mu0, np.zeros(n), ate=0.0, noise=0.5)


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

    Parameters
    ----------
    name : str, default="paper"
        docs/fast-nn.md says what each scenario tests.
    n, p : int
        There must be at least 10 covariates.
    random_state : int or None, default=0

    Returns
    -------
    study : Study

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
    return draw_study(_RECIPES[name](rng, n, p), rng)


def make_images(images: ArrayLike, *, n: int | None = None, random_state: int | None = 0) -> Study:
    """Simulate the paper's CIFAR-10 treatment and outcome on real images.

    Pixels are standardised, and the factors are their first four principal components, scaled to
    unit variance. `n` images are then sampled (by default all), and `ate` is their mean effect.

    Parameters
    ----------
    images : array-like of shape (images, ...)
        Each image is flattened into one row of covariates.
    n : int, optional
    random_state : int or None, default=0

    Returns
    -------
    study : Study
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
    return draw_study(Truth(X[rows], index, mu0, effect, float(effect.mean()), noise=0.5), rng)
