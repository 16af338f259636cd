"""For steps 4, 6 and 8: Henderson's mixed-model equations, (Z'WZ + D^-1) b = Z'Wy, at given variances D.

Z holds a model's own columns (its selected terms), then the background's features. W holds the rows'
weights. There are two solvers, and `Ridge.of` chooses between them. Both run preconditioned conjugate
gradients on several responses at once, with one exchange between workers for each product with Z'.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from fiddle_econml._base.matrix import gram_matrix
from fiddle_econml._base.shards import Array, total, totals, weighted_mean
from fiddle_econml._fastnn.background.features import Features
from fiddle_econml._fastnn.columns import Columns
from fiddle_econml._fastnn.design import Target
from fiddle_econml._fastnn.glm import Working

_MAX_STEPS, _NEWTON_STEPS = 60, 8
_STEP_SIZES = np.append(0.5 ** np.arange(10), 0)
_ROUNDING = (1e-6, 1e-5, 1e-4, 1e-2)
"""Shares of a Gram matrix's diagonal, added in turn until its float32 products are positive definite."""


@dataclass
class Solution:
    coefficients: Array  # (columns, responses)
    residuals: Array  # (rows, responses)
    scores: Array  # weight * residuals
    sums: Array  # Z' scores, as (columns, responses)


class Ridge(ABC):
    """Coefficients run over the model's `own` columns, then over the features."""

    def __init__(self, features: Features, own: Columns, weight: Array) -> None:
        self.features, self.own, self.n_own = features, own, own.shape[1]
        self._gram, self._factored = np.empty((0, 0)), (np.empty(0), torch.empty(0))
        self.reweigh(weight)

    @staticmethod
    def of(features: Features, own: Columns, weight: Array) -> Ridge:
        return (_ByGram if features.are_few else _ByIteration)(features, own, weight)

    def reweigh(self, weight: Array) -> None:
        self.weight, self._size = weight.astype(np.float32)[:, None], total(weight.sum())
        self.squares = self.features.variances * self._size  # of the features, near enough
        self._factored = np.empty(0), torch.empty(0)

    def covariance(self, variances: Array) -> Array:
        """Of the own coefficients, in units of the noise, given the features that are in the Gram matrix."""
        return self._posterior(variances, np.eye(len(self._gram), self.n_own))[: self.n_own]

    def solve(
        self,
        responses: Array,
        variances: Array,
        tolerance: float,
        *,
        start: Array | None = None,
        planted: Array | None = None,
        pull: Array | None = None,
    ) -> Solution:
        """Minimise the weighted squared error plus each coefficient's square over its prior variance.

        `start` holds earlier coefficients. The features times `planted` are added to the responses.
        `pull` is added to the right side of the equations: with a response of zero, the solution is then
        the posterior covariance times `pull`.
        """
        shape = len(variances), responses.shape[1]
        start = np.zeros(shape) if start is None else start * (variances[:, None] > 0)
        shift = -start
        shift[self.n_own :] += 0.0 if planted is None else planted
        residuals = responses.astype(np.float32) + (self._times(shift) if shift.any() else np.float32(0))
        coefficients, residuals, sums = self._solve(
            residuals, variances, start, np.zeros(shape) if pull is None else pull, tolerance
        )
        return Solution(coefficients, residuals, self.weight * residuals, sums)

    def times_in_arms(self, coefficients: Array) -> Array:
        """Return the (rows, arms) prediction of one vector of coefficients, had each row been in each arm."""
        own, random = np.split(coefficients, [self.n_own])
        return self.own.times_in_arms(own) + self.features.times(random[:, None])

    @abstractmethod
    def _solve(
        self, residuals: Array, variances: Array, start: Array, pull: Array, tolerance: float
    ) -> tuple[Array, Array, Array]:
        """Go on from the coefficients `start`, which leave `residuals`."""

    def _times(self, coefficients: Array) -> Array:
        return self.own.times(coefficients[: self.n_own]) + self.features.times(coefficients[self.n_own :])

    def _against(self, residuals: Array) -> tuple[Array, Array]:
        """Return Z'W residuals, and the residuals' weighted sums of squares."""
        scores = self.weight * residuals
        sums = np.hstack([self.own.against(scores.T), self.features.against(scores.T)]).T
        sums, squares = totals(sums, _dots(residuals, scores))
        return sums, squares

    def _posterior(self, variances: Array, sums: Array) -> Array:
        """Return (Gram + D^-1)^-1 sums, for the leading columns that the Gram matrix covers."""
        root = np.sqrt(variances[: len(self._gram), None])
        if not np.array_equal(root, self._factored[0]):
            scale = torch.from_numpy(root).to(self.features.device)
            scaled = torch.from_numpy(self._gram).to(scale.device) * scale
            diagonal = scaled.mul_(scale.T).diagonal().clone()
            for rounding in _ROUNDING:
                scaled.diagonal().copy_(diagonal * (1 + rounding) + 1)
                factor, failed = torch.linalg.cholesky_ex(scaled, check_errors=rounding == _ROUNDING[-1])
                if not failed:
                    break
            self._factored = root, factor
        factor = self._factored[1]
        half = torch.linalg.solve_triangular(factor, torch.from_numpy(root * sums).to(factor), upper=False)
        return root * torch.linalg.solve_triangular(factor.T, half, upper=True).cpu().numpy()


class _ByGram(Ridge):
    """For up to a few thousand features, whose Gram matrix is formed once, under the sampling weights.

    Where the rows' weights are in proportion to those, the first step is exact. Otherwise, as in a logistic
    fit, the matrix is a close preconditioner, and a few steps do.
    """

    def reweigh(self, weight: Array) -> None:
        super().reweigh(weight)
        features = self.features
        if not len(self._gram):
            blocks = self.own.blocks() if len(features.variances) else ()
            cross = sum(
                (features.against(own.values.T * features.weight[rows], rows) for rows, own in blocks),
                np.zeros((self.n_own, len(features.variances))),
            )
            top = total(np.hstack([gram_matrix([self.own], features.weight), cross]))
            self._gram = np.block([[top], [top[:, self.n_own :].T, features.gram]])
            self._gram_size = total(features.weight.sum())
        self._gram *= self._size / self._gram_size
        self._gram_size = self._size

    def _solve(
        self, residuals: Array, variances: Array, start: Array, pull: Array, tolerance: float
    ) -> tuple[Array, Array, Array]:
        def moved_by(direction: Array) -> tuple[Array, Array, Array]:
            moved = self._times(direction)
            return direction, moved, self._against(moved)[0]

        sums, size = self._against(residuals)
        state = start, residuals, sums
        return _descend(state, variances, pull, size, tolerance, self._posterior, moved_by)


class _ByIteration(Ridge):
    """For any number of features, by products with the table alone.

    The own columns and the principal components are eliminated exactly. They hold the table's leading
    directions, so what is left for conjugate gradients is well conditioned.
    """

    def reweigh(self, weight: Array) -> None:
        super().reweigh(weight)
        self._leading: list[Any] = [self.own, self.features.components]
        self._gram = total(gram_matrix(self._leading, weight))

    def _solve(
        self, residuals: Array, variances: Array, start: Array, pull: Array, tolerance: float
    ) -> tuple[Array, Array, Array]:
        k, precision = len(self._gram), _precision(variances)

        def fit_leading(values: Array, extra: Array | float) -> tuple[Array, Array]:
            scores = (self.weight * values).T
            sums = total(np.hstack([part.against(scores) for part in self._leading]).T)
            fit = self._posterior(variances, sums + extra)
            own, components = (
                m.times(b) for m, b in zip(self._leading, np.split(fit, [self.n_own]), strict=True)
            )
            return fit, values - own - components

        def moved_by(direction: Array) -> tuple[Array, Array, Array]:
            fit, moved = fit_leading(self.features.times(direction[self.n_own :]), 0.0)
            return np.vstack([-fit, direction[k:]]), moved, self._against(moved)[0]

        diagonal = 1 / (1 / np.maximum(variances, 1e-30) + np.append(np.zeros(self.n_own), self.squares))
        diagonal[:k] = 0
        fit, residuals = fit_leading(residuals, pull[:k] - precision[:k] * start[:k])
        sums, size = self._against(residuals)
        state = np.vstack([start[:k] + fit, start[k:]]), residuals, sums
        return _descend(state, variances, pull, size, tolerance, lambda _, g: diagonal[:, None] * g, moved_by)


def _descend(
    state: tuple[Array, Array, Array],
    variances: Array,
    pull: Array,
    size: Array,
    tolerance: float,
    precondition: Callable[[Array, Array], Array],
    moved_by: Callable[[Array], tuple[Array, Array, Array]],
) -> tuple[Array, Array, Array]:
    """Conjugate gradients on a `state` of coefficients b, residuals r = y - Zb, and sums Z'Wr.

    `moved_by` gives a direction's change in the coefficients, in Zb and in Z'WZb. The descent ends when the
    gain that is left is `tolerance` squared of the objective, whose first part is `size`.
    """
    (coefficients, residuals, sums), precision = state, _precision(variances)
    size = size + _dots(coefficients, precision * coefficients)
    direction, previous = np.zeros_like(coefficients), np.ones(1)
    for _ in range(_MAX_STEPS):
        gradient = sums + pull - precision * coefficients
        preconditioned = precondition(variances, gradient)
        gain = _dots(gradient, preconditioned)
        size = np.maximum(size, gain)  # a response of zero has only its pull to be measured by
        if (gain <= tolerance**2 * size).all():
            break
        direction, previous = preconditioned + gain / np.maximum(previous, 1e-30) * direction, gain
        change, moved, image = moved_by(direction)
        step = gain / np.maximum(_dots(change, image + precision * change), 1e-30)
        coefficients, sums = coefficients + step * change, sums - step * image
        residuals -= step.astype(np.float32) * moved
    return coefficients, residuals, sums


def _precision(variances: Array) -> Array:
    """A variance of zero holds a coefficient at zero, so its precision is never used."""
    return np.divide(1, variances, out=np.zeros(len(variances)), where=variances > 0)[:, None]


def fit_at(
    ridge: Ridge, target: Target, predictor: Array, variances: Array, tolerance: float, near: Array
) -> tuple[Solution, Array]:
    """Return the solution and the linear predictor at given variances, from coefficients that are `near`."""
    start, last = near[:, None], None
    for _ in range(_NEWTON_STEPS if target.n_classes else 1):
        working = Working.at(predictor, target)
        if last is not None:
            ridge.reweigh(working.weight)
        solution = ridge.solve(working.response[:, None], variances, tolerance, start=start)
        step = working.response - solution.residuals[:, 0] - predictor
        size = (
            1.0
            if last is None
            else _step_size(target, variances, predictor, step, start, solution.coefficients)
        )
        if last is not None and size < 1:
            solution = Solution(
                *(
                    a + size * (b - a)
                    for a, b in zip(vars(last).values(), vars(solution).values(), strict=True)
                )
            )
        start, last, predictor = solution.coefficients, solution, predictor + size * step
        if weighted_mean(step**2, working.weight) < 2 * tolerance or not size:  # about the next step
            break
    return solution, predictor


def _step_size(
    target: Target, variances: Array, predictor: Array, step: Array, old: Array, new: Array
) -> float:
    """The whole step if it lowers the penalised loss, and otherwise the best part of it.

    A row with an extreme logit, such as a very long document, has next to no weight. Newton's method can
    throw it to the wrong side, and from there diverge.
    """
    losses = []
    for size in _STEP_SIZES:
        logit = predictor + target.shift + size * step
        losses.append(target.weight @ (np.logaddexp(0, logit) - target.values * logit))
    objective = total(losses) + _precision(variances)[:, 0] @ np.square(old + _STEP_SIZES * (new - old)) / 2
    return 1.0 if objective[0] <= objective[-1] else float(_STEP_SIZES[objective.argmin()])


def _dots(a: Array, b: Array) -> Array:
    return np.einsum("ij,ij->j", a, b)
