"""The correction for thin confounding, and what it costs.

Let the outcome and the treatment have backgrounds h and g. Fitting h by ridge regression shrinks it, and
what is shrunk away follows the treatment, so it is bias. But if h and g are correlated random effects,
E[h | T] is a multiple of K v, where K is h's kernel and v the treatment model's residuals. That function
of the covariates enters the outcome model with a nearly free coefficient, and takes the bias up. It is
fitted in sample on purpose.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import expit

from fiddle_econml._aipw.scores import Key, Scores
from fiddle_econml._base.shards import Array, total, weighted_mean
from fiddle_econml._fastnn.background.mixed import Mixed
from fiddle_econml._fastnn.background.ridge import Ridge, fit_at
from fiddle_econml._fastnn.background.views import Background
from fiddle_econml._fastnn.design import ALL_ARMS, Design
from fiddle_econml._fastnn.glm import GLM, Working
from fiddle_econml._fastnn.working_set import Refit
from fiddle_econml._nuisances.backgrounds import outcome_kernel
from fiddle_econml._nuisances.thin import Thin

_FINE, _ROUGH = 2e-3, 0.01  # the solver's tolerance for the estimate, and for its variance
_COMMON = 1.0  # the prior standard deviation of the correlation of h and g
_BY_FAMILY, _BY_SLAB, _BY_ARM = 0.15, 0.3, 0.15  # and of its differences
_UNSEEN = 0.5  # the same for as much of a family as its size is uncertain by
_FREE = 100.0  # the prior variance of a dose's slope, with the dose and the outcome standardised
_LEAST_RATIO = 0.1  # of g's variance to h's, below which g cannot be measured
_LEFT_IF_LINEAR, _LEFT_IF_CURVED = 0.2, 0.7
"""The share of the correction that may be left. Where curved features carry it, others may be missing."""


class Corrected:
    """The final outcome model: the working set's terms and network, the background, and the correction."""

    def __init__(
        self,
        outcome: Mixed,
        treatments: list[tuple[Mixed, Array]],
        design: Design,
        refit: Refit,
        dose: Array | None,
    ) -> None:
        """`treatments` holds each model of who is compared, with its features' sums with its scores.

        A `dose` gets a free slope, which is left out of `output`.
        """
        self._design, self._outcome, terms = design, outcome, refit.glm.terms
        self._directions, self._by_arm = _corrections(
            outcome, treatments, weighted_mean(design.arms, refit.target.weight)
        )
        self._values = outcome.ridge.times(self._directions)
        self._doses = np.empty((len(design), 0)) if dose is None else dose[:, None]
        own = np.hstack(
            [design.evaluate(terms).T, self._values * (design.arms @ self._by_arm.T), self._doses]
        )
        self._corrections = slice(len(terms), len(terms) + len(self._by_arm))

        self._target = replace(
            refit.target, offset=np.einsum("ia,ia->i", refit.network, design.arms)[:, None]
        )
        start = np.einsum("ia,ia->i", refit.glm.predict(design), design.arms) + outcome.random_part
        self._ridge = ridge = Ridge(outcome.ridge.features, own, Working.at(start, self._target).weight)
        random = outcome.variances[outcome.ridge.n_own :]
        free = np.full(self._doses.shape[1], _FREE / outcome.noise)
        self._variances = np.concatenate(
            [refit.prior_variances / outcome.noise, np.ones(len(self._by_arm)), free, random]
        )
        solution, predictor = fit_at(ridge, self._target, start, self._variances, _FINE, outcome.coefficients)
        self._coefficients, self._working = solution.coefficients[:, 0], Working.at(predictor, self._target)

        self.glm = GLM(terms, self._coefficients[: len(terms)])
        self._shift = self._coefficients[self._corrections, None] * self._by_arm
        self.slope = float(self._coefficients[self._corrections.stop : ridge.n_own].sum())
        common = predictor - ridge.own @ self._coefficients[: ridge.n_own]
        self.output = self.glm.predict(design) + refit.network + common[:, None] + self._values @ self._shift
        """The linear predictors, as (rows, arms)."""

    @property
    def background(self) -> Background:
        by_arm = self._coefficients[self._ridge.n_own :, None] + self._directions @ self._shift
        return self._ridge.features.background(by_arm[:, :, None])

    @property
    def left_out(self) -> Array:
        """Each row's linear predictor had it been left out, taking all rows to have the mean leverage."""
        leverage = (self._outcome.spent + len(self.glm.terms)) / total(np.count_nonzero(self._working.weight))
        fitted = np.einsum("ia,ia->i", self.output, self._design.arms) + self.slope * self._doses.sum(axis=1)
        return fitted - self._working.own_pull(leverage)

    def assess(self, populations: dict[Key, Scores]) -> Thin:
        """Compare the variance of each effect, under the mixed model, with what its scores show.

        The estimate is linear in the outcomes: the model's own contrast, plus inverse-probability weights
        times residuals. The first has a posterior variance, and the second a sampling variance. The scores
        miss much of the first, since the background has fitted part of the noise. Each population has its
        own ratio of the two, which is largest where the model must extrapolate.
        """
        ridge, working = self._ridge, self._working
        parts = [self._linear_form(key, scores) for key, scores in populations.items()]
        contrasts, on_residuals, varying = (np.hstack(part) for part in zip(*parts, strict=True))
        owner = np.repeat(np.arange(len(parts)), [len(part[2]) for part in parts])

        k, precision = contrasts.shape[1], np.maximum(working.weight, 1e-12)[:, None]
        responses, pull = (
            np.hstack([0 * on_residuals, on_residuals / precision]),
            np.hstack([contrasts, 0 * contrasts]),
        )
        solution = ridge.solve(responses, self._variances, _ROUGH, pull=pull)
        needed = np.einsum("ij,ij->j", contrasts, solution.coefficients[: ridge.n_narrow, :k])
        needed += total((responses[:, k:] * solution.scores[:, k:]).sum(axis=0))
        nominal = np.square(on_residuals) / precision
        squares = np.square(working.score) / precision[:, 0]
        seen = self._outcome.target.weight
        residual_variance = weighted_mean(squares / np.maximum(seen, 1e-12), seen > 0)
        ratio = self._outcome.noise * needed / (residual_variance * total(nominal.sum(axis=0)) + 1e-30)
        shown = total(squares @ nominal)
        variance = np.maximum(ratio, 1) * shown + varying + 1e-30

        without = self._variances.copy()
        without[self._corrections] = 0
        plain = ridge.solve(working.response[:, None], without, 2 * _ROUGH, start=self._coefficients[:, None])
        moved = (self._coefficients - plain.coefficients[:, 0])[: ridge.n_narrow] @ contrasts
        correction = float(np.max((np.abs(moved) / np.sqrt(variance))[owner == 0]))
        curved = self._outcome.curved_share
        left = correction * (_LEFT_IF_LINEAR * (1 - curved) + _LEFT_IF_CURVED * curved)
        ratios = variance / (shown + varying + 1e-30)
        inflations = {key: float(ratios[owner == j].mean()) for j, key in enumerate(populations)}
        return Thin(True, correction, left, inflations["ate"], inflations)

    def _linear_form(self, key: Key, scores: Scores) -> tuple[Array, Array, Array]:
        """Each effect's weights on the coefficients and on the residuals, and its variance over rows.

        Among the rows of one arm, the effect of that arm stands for all.
        """
        arms, is_binary = self._design.arms, bool(self._target.n_classes)
        fitted = expit(self.output) if is_binary else self.output
        link = fitted * (1 - fitted) if is_binary else np.ones(fitted.shape)
        weight = scores.rows.weight / (total(scores.rows.weight @ scores.share) + 1e-30)
        on_residuals = (weight * scores.balancing * (link * arms).sum(axis=1))[:, None]
        if self._doses.shape[1]:
            return np.eye(self._ridge.n_narrow, 1, -self._corrections.stop), on_residuals, np.zeros(1)
        chosen = slice(None) if isinstance(key, str) else [max(key - 1, 0)]
        share, effects = weight * scores.share, (fitted[:, 1:] - fitted[:, :1])[:, chosen]
        return (
            self._contrasts(share[:, None] * link)[:, chosen],
            on_residuals * (arms[:, 1:] - arms[:, :1])[:, chosen],
            total(np.square(share) @ np.square(effects - total(share @ effects))),
        )

    def _contrasts(self, slopes: Array) -> Array:
        """How each arm's mean prediction, less the control's, moves with the narrow coefficients."""
        design, terms = self._design, self.glm.terms
        arm = np.array([term.arm for term in terms])[:, None]
        columns = design.evaluate(terms, in_own_arm=False), self._values.T, self._ridge.features.narrow.T
        means = total(np.vstack([part @ slopes.astype(np.float32) for part in columns]))
        means[: self._ridge.n_own] *= np.vstack(
            [(arm == ALL_ARMS) | (arm == np.arange(design.n_arms)), self._by_arm]
        )
        return means[:, 1:] - means[:, :1]


def _corrections(outcome: Mixed, treatments: list[tuple[Mixed, Array]], shares: Array) -> tuple[Array, Array]:
    """Return each correction's coefficients on the features, and its factor in each arm.

    They are scaled so that each has a prior variance of one: K v itself, its part in each family, and its
    difference in each arm.
    """
    doubts = np.hypot(_BY_FAMILY * outcome.sizes, _UNSEEN * outcome.errors)
    parts = np.vstack([doubts[:, None] * outcome.families, _BY_SLAB * outcome.slab])
    directions, by_arm, kernel = [], [], outcome_kernel(outcome)
    for mixed, sums in treatments:
        sums = sums * np.sqrt(max(mixed.sizes[0] + mixed.errors[0], _LEAST_RATIO))
        directions += [_COMMON * kernel * sums, *(parts * sums), *[_BY_ARM * kernel * sums] * len(shares)]
        by_arm += [np.ones(len(shares))] * (1 + len(parts)) + list(np.eye(len(shares)) - shares)
    return np.array(directions).T, np.array(by_arm)
