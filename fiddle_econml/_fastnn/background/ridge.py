"""Ridge regression on the background's features, through products with the table alone.

The narrow features are eliminated exactly. They hold the table's leading directions, so what is left
for conjugate gradients is well conditioned, and nothing of size n x n or p x p is formed.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch

from fiddle_econml._base.shards import Array, row_blocks, total, weighted_mean
from fiddle_econml._fastnn.background.features import Features
from fiddle_econml._fastnn.design import Target
from fiddle_econml._fastnn.glm import Working

_MAX_STEPS, _NEWTON_STEPS = 60, 8
_STEP_SIZES = np.append(0.5 ** np.arange(10), 0)
_ROUNDING = 1e-8  # added to the Gram matrix's diagonal, in proportion: float32 columns are no finer


@dataclass
class Solution:
    """Each array has a column for each response."""

    coefficients: Array
    residuals: Array
    scores: Array  # weight * residuals
    sums: Array  # of each column of the model times the scores


class Ridge:
    """Coefficients run over the model's `own` columns, then over the features."""

    def __init__(self, features: Features, own: Array, weight: Array) -> None:
        self.features, self.own, self.n_own = features, own.astype(np.float32, copy=False), own.shape[1]
        self.n_narrow = self.n_own + features.narrow.shape[1]
        self.reweigh(weight)

    def reweigh(self, weight: Array) -> None:
        self.weight, gram = weight.astype(np.float32), np.zeros((self.n_narrow,) * 2)
        for rows in row_blocks(len(weight), self.n_narrow, min_rows=1024):
            block = np.hstack([self.own[rows], self.features.narrow[rows]]) * np.sqrt(
                weight[rows, None], dtype=float
            )
            gram += block.T @ block
        self._gram, self._inverted = total(gram), (np.empty(0), np.empty(0))
        self.squares = self.features.variances * total(weight.sum())  # of the features, near enough

    def times(self, coefficients: Array) -> Array:
        """Return the features' part of the prediction."""
        coefficients, narrow = coefficients.astype(np.float32), self.features.narrow
        return narrow @ coefficients[: narrow.shape[1]] + self._wide_times(coefficients[narrow.shape[1] :])

    def covariance(self, variances: Array) -> Array:
        """Of the narrow coefficients, were there no wide ones; in units of the noise."""
        root = np.sqrt(variances[: self.n_narrow])
        if not np.array_equal(root, self._inverted[0]):
            scaled = root[:, None] * self._gram * root
            scaled[np.diag_indices_from(scaled)] = np.diag(scaled) * (1 + _ROUNDING) + 1
            inverse = torch.cholesky_inverse(torch.linalg.cholesky(torch.from_numpy(scaled))).numpy()
            self._inverted = root, root[:, None] * inverse * root
        return self._inverted[1]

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
        `pull` is added to the narrow normal equations: with a response of zero, the solution is then the
        posterior covariance times `pull`.
        """
        covariance, weight, split = (
            self.covariance(variances),
            self.weight[:, None],
            self.n_narrow - self.n_own,
        )
        root = np.sqrt(variances[self.n_narrow :, None]).astype(np.float32)
        preconditioner = 1 / (1 + np.square(root) * self.squares[split:, None].astype(np.float32))

        def absorb(values: Array, extra: Array | float = 0.0) -> tuple[Array, Array, Array]:
            sums = self._narrow_against(weight * values)
            narrow = covariance @ (sums + extra)
            return narrow, values - self._narrow_times(narrow.astype(np.float32)), sums

        values, x = responses.astype(np.float32), np.zeros((len(root), responses.shape[1]), dtype=np.float32)
        if start is not None:
            np.divide(start[-len(root) :], root, out=x, where=root > 0, casting="same_kind")
        if planted is not None or start is not None:
            shift = (
                np.zeros((split + len(root), x.shape[1]), np.float32) if planted is None else planted.copy()
            )
            shift[split:] -= root * x
            values += self.times(shift)
        narrow, residuals, narrow_sums = absorb(values, 0.0 if pull is None else pull)
        sums = self._wide_against(weight * residuals)
        size = total(_dots(residuals, weight * residuals)) + _dots(x, x)  # of the objective
        direction, previous = np.zeros_like(x), np.ones(1, dtype=np.float32)
        for _ in range(_MAX_STEPS):
            gradient = root * sums - x
            error = _dots(gradient, preconditioner * gradient)
            if (error <= tolerance**2 * size).all():
                break
            direction = preconditioner * gradient + error / np.maximum(previous, 1e-30) * direction
            absorbed, moved, moved_sums = absorb(self._wide_times(root * direction))
            image = self._wide_against(weight * moved)
            step, previous = error / np.maximum(_dots(direction, direction + root * image), 1e-30), error
            for whole, part in (
                (narrow, absorbed),
                (residuals, moved),
                (narrow_sums, moved_sums),
                (sums, image),
            ):
                whole -= step * part
            x += step * direction
        all_sums = np.vstack([narrow_sums - self._gram @ narrow, sums])
        return Solution(np.vstack([narrow, root * x]), residuals, weight * residuals, all_sums)

    def _narrow_times(self, coefficients: Array) -> Array:
        return self.own @ coefficients[: self.n_own] + self.features.narrow @ coefficients[self.n_own :]

    def _narrow_against(self, scores: Array) -> Array:
        return total(np.hstack([scores.T @ self.own, scores.T @ self.features.narrow]).T)

    def _wide_times(self, coefficients: Array) -> Array:
        out = np.zeros((len(self.own), coefficients.shape[1]), dtype=np.float32)
        split = self.n_narrow - self.n_own
        for view, span in zip(self.features.wide, self.features.spans, strict=True):
            out += view.times(coefficients[span.start - split : span.stop - split])
        return out

    def _wide_against(self, scores: Array) -> Array:
        return total(np.vstack([view.against(scores.T).T for view in self.features.wide])).astype(np.float32)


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
    precision = np.divide(1, variances, out=np.zeros(len(variances)), where=variances > 0)
    objective = total(losses) + precision @ np.square(old + _STEP_SIZES * (new - old)) / 2
    return 1.0 if objective[0] <= objective[-1] else float(_STEP_SIZES[objective.argmin()])


def _dots(a: Array, b: Array) -> Array:
    return np.einsum("ij,ij->j", a, b)
