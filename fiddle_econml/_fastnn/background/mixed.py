"""Step 4: one response as selected terms plus random effects, with the variances that the data support.

    y = Xb + Zu + e,   u ~ N(0, noise * D),   D = diag(sizes @ families + slab),   Var(e_i) = noise / w_i.

Let P y be the weighted residuals, and K_k = Z diag(families[k]) Z'. The restricted likelihood's score for
sizes[k] is (y'P K_k P y / noise - tr(P K_k)) / 2, and its average information is
y'P K_k P K_l P y / (2 noise). The trace comes from simulated responses, as in BOLT-LMM. A 0/1 response is
fitted through its working response (penalised quasi-likelihood).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls
from scipy.special import expit

from fiddle_econml._base.matrix import reciprocal
from fiddle_econml._base.shards import Array, total, weighted_mean, workers
from fiddle_econml._fastnn.background.ridge import Ridge
from fiddle_econml._fastnn.design import Target
from fiddle_econml._fastnn.glm import MIN_DISPERSION, Working

_SIMULATED = 8  # responses; their Monte Carlo error adds 6% to that of a variance
_ROUGH = 0.03  # the solver's tolerance while the variances still move
_SHRINK, _GROW = 5.0, 4.0  # the most that one step changes a variance by, beyond its standard error
_DAMPING = 0.05  # families that are much alike would otherwise take wild steps
_LARGEST_STEP = 1.0  # of a logit, on average; Newton's method overshoots where classes nearly separate
_BARELY_SHRUNK = 100.0  # a feature's prior variance times its sum of squares
_SLAB_EVIDENCE = 4.0  # the log-likelihood that two more parameters must gain
_SLAB_SIZE, _SLAB_SHARE = 4.0, 0.2  # a slab of smaller effects, or of more columns, is the Gaussian again
_SLAB_STEPS, _MEDIAN_Z2 = 25, 0.455


@dataclass
class Mixed:
    """A mixed model on its way. `families` and `slab` cover the features, not the model's own columns."""

    ridge: Ridge
    target: Target
    own_variances: Array  # on the response's scale; zero leaves a column out
    families: Array  # (families, features)
    sizes: Array  # (families,): the variance of each
    predictor: Array  # (rows,)
    seed: int

    def __post_init__(self) -> None:
        self.slab = np.zeros(self.families.shape[1])  # further variance, for columns that stand out
        self.errors = np.zeros(len(self.sizes))  # of the sizes
        self.noise, self._spread = 1.0, 1.0
        self.spent = 0.0  # the random effects' degrees of freedom
        self.coefficients = np.zeros(self.ridge.n_own + self.families.shape[1])
        self.sums = np.zeros(self.families.shape[1])  # of each feature times the scores
        self._last: Array | None = None
        self._own_covariance = np.empty(0)
        if not self.target.n_classes:
            self.noise = max(
                weighted_mean((self.target.values - self.predictor) ** 2, self.target.weight), MIN_DISPERSION
            )

    @property
    def variances(self) -> Array:
        return np.append(self.own_variances / self.noise, self.sizes @ self.families + self.slab)

    @property
    def standing_out(self) -> Array:
        """Marks the features whose own variance lets them keep most of their effect."""
        return self.slab * self.ridge.squares > 1

    @property
    def random_part(self) -> Array:
        n_own = self.ridge.n_own
        return self.predictor - self.ridge.own.times(self.coefficients[:n_own])

    def step(self, with_slab: bool) -> None:
        """Solve at the present variances, then improve them."""
        ridge, n_own, k = self.ridge, self.ridge.n_own, len(self.sizes)
        working, variances = Working.at(self.predictor, self.target), self.variances
        if self._last is None:
            self.sums = ridge.solve(working.response[:, None], variances, 10 * _ROUGH).sums[n_own:, 0]
        elif self.target.n_classes:
            ridge.reweigh(working.weight)
        # The responses are the real one, the simulated ones, and each family's kernel times the last scores.
        simulated, drawn = slice(1, 1 + _SIMULATED), np.random.default_rng(self.seed)
        responses = np.zeros((len(self.predictor), 1 + _SIMULATED + k), dtype=np.float32)
        planted = np.zeros((len(self.sums), responses.shape[1]), dtype=np.float32)
        responses[:, 0], responses[:, simulated] = working.response, self._simulated_noise(working.weight)
        planted[:, simulated] = drawn.standard_normal((len(planted), _SIMULATED), np.float32) * np.sqrt(
            variances[n_own:, None]
        )
        planted[:, -k:] = (self.families * self.sums).T
        solution = ridge.solve(responses, variances, _ROUGH, start=self._last, planted=planted)
        self._last, self.coefficients = solution.coefficients, solution.coefficients[:, 0]

        sums = solution.sums[n_own:]
        products = total(responses.T @ solution.scores) + planted.T @ sums
        explained, information = max(products[0, 0], 1e-30), products[-k:, -k:]
        if not self.target.n_classes:  # the noise is estimated too
            self.noise = max(explained / np.diag(products)[simulated].mean(), MIN_DISPERSION)
            information = information - np.outer(products[-k:, 0], products[-k:, 0]) / explained
        observed = np.square(self._credible(sums[:, 0], variances[n_own:])) / self.noise
        expected = np.square(sums[:, simulated]).mean(axis=1)
        self._measure(solution.coefficients[:n_own, simulated], variances, expected)
        self._move(working, working.response - solution.residuals[:, 0])
        if with_slab:
            self._fit_slab(observed, expected, variances[n_own:])
        self._newton(self.families @ (observed - expected) / 2, information / (2 * self.noise))
        self.sums = sums[:, 0]

    @property
    def own_covariance(self) -> Array:
        return self._own_covariance * self.noise * self._spread

    def _credible(self, sums: Array, variances: Array) -> Array:
        """Solved exactly, a feature's sum is its coefficient over its variance.

        Where it is barely shrunk, a rough solver's sum is mostly error, on which its variance would feed.
        """
        exact = np.abs(self.coefficients[self.ridge.n_own :]) / np.maximum(variances, 1e-30)
        return np.where(
            variances * self.ridge.squares > _BARELY_SHRUNK, np.minimum(np.abs(sums), 2 * exact), sums
        )

    def _simulated_noise(self, weight: Array) -> Array:
        rng = np.random.default_rng([self.seed, workers().rank + 1])
        scale = reciprocal(np.sqrt(weight))
        return rng.standard_normal((len(weight), _SIMULATED), dtype=np.float32) * scale[:, None]

    def _measure(self, simulated: Array, variances: Array, expected: Array) -> None:
        """Find the random effects' degrees of freedom, and how far they widen the terms' errors."""
        n_own = self.ridge.n_own
        self.spent = float(variances[n_own:] @ expected)
        self._own_covariance = self.ridge.covariance(variances)
        nominal = np.diag(self._own_covariance)
        used = nominal > 0
        self._spread = max(float(np.mean(np.square(simulated[used]) / nominal[used, None])), 1.0)

    def _move(self, working: Working, fitted: Array) -> None:
        step = fitted - self.predictor
        size = np.sqrt(weighted_mean(step**2, working.weight)) if self.target.n_classes else 0.0
        self.predictor = self.predictor + step / max(size / _LARGEST_STEP, 1)

    def _newton(self, score: Array, information: Array) -> None:
        scale = np.sqrt(np.maximum(np.diag(information), 1e-12))
        values, vectors = np.linalg.eigh((information + information.T) / 2 / np.outer(scale, scale))
        root = np.sqrt(np.maximum(values, 0) + _DAMPING)
        lowest = self.sizes / _SHRINK
        aim = root * (vectors.T @ (scale * (self.sizes - lowest))) + vectors.T @ (score / scale) / root
        proposal = lowest + nnls(root[:, None] * vectors.T, aim)[0] / scale
        self.errors = np.minimum(1 / scale, 1 + self.sizes)
        self.sizes = np.minimum(proposal, _GROW * self.sizes + self.errors)

    def _fit_slab(self, observed: Array, expected: Array, variances: Array) -> None:
        """Give more variance to the columns whose effects are too large for their family.

        Each column's effect is estimated with all others in the model. These estimates are taken as a
        mixture of the family's Gaussian and a wider one, and a column gains its expected square under the
        wider one. This covers the ground between a few confounders and all columns.
        """
        base = self.sizes @ self.families
        for span in self.ridge.features.spans:
            squares, prior = self.ridge.squares[span], variances[span]
            used = (squares > 1e-4 * squares.max(initial=0)) & self.families[:, span].any(axis=0)
            if not used.any():
                continue
            share = 1.0  # of a column's sum of squares that the other columns leave
            for _ in range(8):
                kept = 1 / (1 + prior * share * squares)
                share *= (expected[span] / np.maximum(squares, 1e-12))[used].sum() / (
                    share * kept[used].sum()
                )
                share = min(share, 1.0)
            precision = np.maximum(share * squares, 1e-12)
            null = 1 + base[span] * precision
            z2 = observed[span] * np.square(1 + prior * precision) / precision / null
            slab = np.zeros(len(z2))
            slab[used] = _slab(z2[used]) * (null / precision)[used]
            self.slab[span] = np.where(slab > self.slab[span], slab, (slab + self.slab[span]) / 2)


def _slab(z2: Array) -> Array:
    """Fit z ~ (1 - share) N(0, 1) + share N(0, 1 + size), and return each effect's expected square."""
    z2 = z2 / max(np.median(z2) / _MEDIAN_Z2, 1)  # if all columns stand out, their family is still to grow
    share, size = 1 / len(z2) ** 0.5, max(float(np.sort(z2)[-3:].mean()), _SLAB_SIZE)
    for _ in range(_SLAB_STEPS):
        evidence = (z2 * size / (1 + size) - np.log1p(size)) / 2
        chance = expit(evidence + np.log(share / (1 - share)))
        share = float(np.clip(chance.mean(), 1e-8, _SLAB_SHARE))
        size = max(float(chance @ z2 / (chance.sum() + 1e-30)) - 1, _SLAB_SIZE)
    gain = np.logaddexp(np.log1p(-share), np.log(share) + evidence).sum()
    shrinkage = size / (1 + size)
    return expit(gain - _SLAB_EVIDENCE) * chance * (shrinkage**2 * z2 + shrinkage)
