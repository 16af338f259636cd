"""For steps 4, 6 and 8: Henderson's mixed-model equations at given prior variances (Henderson 1975),

    (C'WC + D^-1) theta = C'Wy,    C = [X Z].

X holds the fixed effects' columns, Z the random effects' features, W the rows' weights, and the diagonal D
the prior variances in units of the noise. The fixed effects have a very wide prior, so one formula serves
both.

There are two solvers, and `Henderson.of` chooses between them. Both run preconditioned conjugate gradients on
several responses at once, with one exchange between workers for each product with C'.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch

from fiddle_econml._fastnn.design import Target
from fiddle_econml._fastnn.fixed_effects import FixedEffects
from fiddle_econml._fastnn.glm import Working
from fiddle_econml._fastnn.random_effects.features import Features
from fiddle_econml._utils.arithmetic import ratio_or_zero
from fiddle_econml._utils.devices import float64_device
from fiddle_econml._utils.gram import gram_matrix
from fiddle_econml._utils.shards import Array, agreed, row_blocks, total, totals, weighted_mean
from fiddle_econml._utils.warning import note

_MOST_ITERATIONS = 60  # of conjugate gradients; a limit on time
_MOST_NEWTON_STEPS = 8  # for a 0/1 response; the same
_STEP_SIZES = np.append(0.5 ** np.arange(10), 0)  # that a line search tries
_JITTERS = (1e-6, 1e-5, 1e-4, 1e-2)
"""Fractions of a Gram matrix's diagonal, added in turn until its float32 products are positive definite."""
_ROUNDED = (
    "Rounding has spoilt the equations of the random effects, so the fit and its standard error may be off. "
    "Rescale or correct any covariates or weights that have extreme values."
)
_UNCONVERGED = (
    "The equations of the random effects were not solved to their tolerance in {} iterations of conjugate "
    "gradients, so the fit and its standard error may be off. Very unequal weights, or covariates that all "
    "but determine the response, can cause this. Check the weights, and leave such columns out."
)


@dataclass
class Solution:
    coefficients: Array  # (columns, responses): theta
    residuals: Array  # (rows, responses): y - C theta
    scores: Array  # (rows, responses): W (y - C theta)
    sums: Array  # (columns, responses): C'W (y - C theta)

    def towards(self, other: Solution, fraction: float) -> Solution:
        """Every field is linear in the coefficients, so a part of a step is a mixture of its ends."""
        ends = zip(vars(self).values(), vars(other).values(), strict=True)
        return Solution(*(start + fraction * (end - start) for start, end in ends))


class Summary(NamedTuple):
    """All that the equations need of some responses v."""

    sums: Array  # (columns, responses): C'Wv
    products: Array  # (responses, responses): v'Wv


class _Iterate(NamedTuple):
    """A point, or a direction, of conjugate gradients."""

    coefficients: Array  # theta
    rows: Array  # the residuals y - C theta of a point; the change C theta of a direction
    sums: Array  # C'W times those


class Henderson(ABC):
    """Coefficients run over the `fixed` effects' columns, and then over the `features`.

    `sums_of_squares` is about the diagonal of Z'WZ. If a solver `has_every_sum`, it holds C'WC itself, and
    a response is then known to it by its `summarised` sums alone.
    """

    has_every_sum = False

    def __init__(self, features: Features, fixed: FixedEffects, weight: Array) -> None:
        self.features = features
        self.fixed = fixed
        self.n_fixed = fixed.shape[1]
        self._gram = np.empty((0, 0))  # of C's leading columns; how many depends on the solver
        self.reweigh(weight)

    @staticmethod
    def of(features: Features, fixed: FixedEffects, weight: Array) -> Henderson:
        solver = _ByGram if features.are_few else _ByIteration
        return solver(features, fixed, weight)

    def reweigh(self, weight: Array) -> None:
        """Take new weights W, as each step of a logistic fit does."""
        self.weight = weight.astype(np.float32)[:, None]
        self._total_weight = total(weight.sum())
        self.sums_of_squares = self.features.variances * self._total_weight
        self._factored_at = np.empty(0)  # the root of D at which `_factor` was made
        self._factor = torch.empty(0)

    def fixed_covariance(self, variances: Array) -> Array:
        """The fixed effects' covariance in units of the noise, given the Gram matrix's features."""
        return self._solve_leading(variances, np.eye(len(self._gram), self.n_fixed))[: self.n_fixed]

    def solve(
        self,
        responses: Array,
        variances: Array,
        tolerance: float,
        *,
        start: Array | None = None,
        added_effects: Array | None = None,
        right_side: Array | None = None,
    ) -> Solution:
        """Minimise (y - C theta)'W(y - C theta) + theta'D^-1 theta - 2 q'theta, for each response y.

        Parameters
        ----------
        responses : (rows, responses)
        variances : (columns,)
            The diagonal of D. A variance of zero holds its coefficient at zero.
        tolerance : float
            The solver stops when it could lower the objective by only this fraction, squared.
        start : (columns, responses), optional
            Coefficients that are near the solution.
        added_effects : (features, responses), optional
            Z times these is added to the responses, which spares the caller one product with Z.
        right_side : (columns, responses), optional
            The vector q. With a response of zero, the solution is then (C'WC + D^-1)^-1 q.
        """
        shape = len(variances), responses.shape[1]
        start = np.zeros(shape) if start is None else np.where(variances[:, None] > 0, start, 0.0)
        right_side = np.zeros(shape) if right_side is None else right_side
        change = -start
        if added_effects is not None:
            change[self.n_fixed :] += added_effects
        residuals = responses.astype(np.float32)
        if change.any():
            residuals = residuals + self._matvec(change)
        coefficients, residuals, sums = self._solve(residuals, variances, start, right_side, tolerance)
        return Solution(coefficients, residuals, self.weight * residuals, sums)

    def summarised(self, responses: Array) -> Summary:
        """Take the one pass over (rows, responses) that `solve_summarised` needs."""
        responses = responses.astype(np.float32, copy=False)
        products = np.zeros((responses.shape[1],) * 2)
        for rows in row_blocks(*responses.shape):
            products += responses[rows].T.astype(float) @ (self.weight[rows] * responses[rows])
        return Summary(self._weighted_sums(responses)[0], total(products))

    def solve_summarised(
        self, summary: Summary, added_effects: Array, variances: Array
    ) -> tuple[Array, Array, Array]:
        """Solve for the responses y = v + Z `added_effects`, without returning to the rows.

        Return theta, the sums C'W(y - C theta), and the (responses, responses) products y'W(y - C theta).
        """
        added = np.pad(added_effects.astype(float), [(self.n_fixed, 0), (0, 0)])
        right_side = summary.sums + self._gram @ added
        coefficients = self._solve_leading(variances, right_side)
        sums = prior_precisions(variances)[:, None] * coefficients
        sums[variances == 0] = right_side[variances == 0] - self._gram[variances == 0] @ coefficients
        return coefficients, sums, summary.products + summary.sums.T @ (added - coefficients) + added.T @ sums

    def predict(self, coefficients: Array) -> Array:
        """Return the (rows,) prediction C theta of one vector of coefficients."""
        return self._matvec(coefficients[:, None])[:, 0]

    def predict_in_arms(self, coefficients: Array) -> Array:
        """Return the (rows, arms) prediction of one vector of coefficients, had each row been in each arm."""
        fixed, random = np.split(coefficients, [self.n_fixed])
        return self.fixed.matvec_in_arms(fixed) + self.features.matvec(random[:, None])

    @abstractmethod
    def _solve(
        self, residuals: Array, variances: Array, start: Array, right_side: Array, tolerance: float
    ) -> _Iterate:
        """Go on from the coefficients `start`, which leave `residuals`."""

    def _matvec(self, coefficients: Array) -> Array:
        """Return C theta."""
        fixed, random = np.split(coefficients, [self.n_fixed])
        return self.fixed.matvec(fixed) + self.features.matvec(random)

    def _weighted_sums(self, residuals: Array) -> tuple[Array, Array]:
        """Return C'Wr and r'Wr, for each column r of `residuals`, over all workers."""
        scores = self.weight * residuals
        sums = np.hstack([self.fixed.rmatvec(scores.T), self.features.rmatvec(scores.T)]).T
        sums, squares = totals(sums, _column_dots(residuals, scores))
        return sums, squares

    def _solve_leading(self, variances: Array, sums: Array) -> Array:
        """Return (G + D^-1)^-1 sums, for the Gram matrix G of the leading columns.

        With S the root of D, that inverse is S (S G S + I)^-1 S, in which a variance may be zero.
        """
        root = np.sqrt(variances[: len(self._gram), None])
        if not np.array_equal(root, self._factored_at):
            self._factor = self._cholesky(root)
            self._factored_at = root
        scaled_sums = torch.from_numpy(root * sums).to(self._factor)
        half_solved = torch.linalg.solve_triangular(self._factor, scaled_sums, upper=False)
        solved = torch.linalg.solve_triangular(self._factor.T, half_solved, upper=True)
        return root * solved.cpu().numpy()

    def _cholesky(self, root: Array) -> torch.Tensor:
        """Return the lower factor of S G S + I, on the device if it has float64."""
        scale = torch.from_numpy(root).to(float64_device(self.features.device))
        scaled = torch.from_numpy(self._gram).to(scale.device) * scale
        scaled.mul_(scale.T)
        diagonal = scaled.diagonal().clone()
        for jitter in _JITTERS:
            scaled.diagonal().copy_(diagonal * (1 + jitter) + 1)
            factor, failed = torch.linalg.cholesky_ex(scaled)
            if not failed:
                return factor
        note(_ROUNDED)
        # A matrix whose diagonal dominates is positive definite, and still serves as a preconditioner.
        scaled.diagonal().zero_()
        scaled.diagonal().copy_(diagonal.abs() + scaled.abs().sum(dim=1) + 1)
        self.has_every_sum = False
        return torch.linalg.cholesky(scaled)


class _ByGram(Henderson):
    """For up to a few thousand features. The whole of C'WC is formed once, under the sampling weights.

    Where the rows' weights are in proportion to those, the first step is exact. Otherwise, as in a logistic
    fit, that matrix is a close preconditioner, and a few steps do.
    """

    def reweigh(self, weight: Array) -> None:
        super().reweigh(weight)
        if not len(self._gram):
            self._gram, self._gram_weight = self._sampling_gram()
        self._gram *= self._total_weight / self._gram_weight
        self._gram_weight = self._total_weight
        if self.features.is_long:
            sampling = self.features.weight
            scaled = sampling * (self._total_weight / total(sampling.sum(dtype=float)))
            self.has_every_sum = not total(np.count_nonzero(~np.isclose(weight, scaled, rtol=1e-5, atol=0)))

    def _sampling_gram(self) -> tuple[Array, float]:
        """Return C'WC under the sampling weights, and their sum."""
        features = self.features
        cross = np.zeros((self.n_fixed, len(features.variances)))  # X'WZ
        if cross.size:
            for rows, fixed in self.fixed.blocks():
                cross += features.rmatvec(fixed.values.T * features.weight[rows], rows)
        top, weight = totals(
            np.hstack([gram_matrix([self.fixed], features.weight), cross]), features.weight.sum()
        )
        return np.block([[top], [top[:, self.n_fixed :].T, features.gram]]), weight

    def _solve(
        self, residuals: Array, variances: Array, start: Array, right_side: Array, tolerance: float
    ) -> _Iterate:
        def precondition(gradient: Array) -> Array:
            return self._solve_leading(variances, gradient)

        def follow(direction: Array) -> _Iterate:
            change = self._matvec(direction)
            sums = self._gram @ direction if self.has_every_sum else self._weighted_sums(change)[0]
            return _Iterate(direction, change, sums)

        sums, residual_squares = self._weighted_sums(residuals)
        point = _Iterate(start, residuals, sums)
        return _conjugate_gradients(
            point, residual_squares, variances, right_side, tolerance, precondition, follow
        )


class _ByIteration(Henderson):
    """For any number of features, by products with the table alone.

    The leading columns, which are the fixed effects and the principal component scores, are solved for
    exactly at every step. They hold the table's largest directions, so what is left for conjugate gradients
    is well conditioned, and its diagonal is preconditioner enough.
    """

    def reweigh(self, weight: Array) -> None:
        super().reweigh(weight)
        self._leading: list[Any] = [self.fixed, self.features.principal_scores]
        self._gram = total(gram_matrix(self._leading, weight))

    def _solve(
        self, residuals: Array, variances: Array, start: Array, right_side: Array, tolerance: float
    ) -> _Iterate:
        n_leading = len(self._gram)
        precision = prior_precisions(variances)[:, None]
        sums_of_squares = np.append(np.zeros(self.n_fixed), self.sums_of_squares)
        inverse_diagonal = ratio_or_zero(1, precision[:, 0] + sums_of_squares)
        inverse_diagonal[:n_leading] = 0
        inverse_diagonal[variances == 0] = 0

        def precondition(gradient: Array) -> Array:
            return inverse_diagonal[:, None] * gradient

        def follow(direction: Array) -> _Iterate:
            """A move of the other columns, less what the leading ones take up of it."""
            change = self.features.matvec(direction[self.n_fixed :])
            taken_up, change = self._fit_leading(change, variances, 0.0)
            whole_direction = np.vstack([-taken_up, direction[n_leading:]])
            return _Iterate(whole_direction, change, self._weighted_sums(change)[0])

        leading_gradient = right_side[:n_leading] - precision[:n_leading] * start[:n_leading]
        leading_step, residuals = self._fit_leading(residuals, variances, leading_gradient)
        sums, residual_squares = self._weighted_sums(residuals)
        point = _Iterate(np.vstack([start[:n_leading] + leading_step, start[n_leading:]]), residuals, sums)
        return _conjugate_gradients(
            point, residual_squares, variances, right_side, tolerance, precondition, follow
        )

    def _fit_leading(self, values: Array, variances: Array, right_side: Array | float) -> tuple[Array, Array]:
        """Regress (rows, responses) `values` on the leading columns.

        Return the coefficients and residuals.
        """
        scores = (self.weight * values).T
        sums = total(np.hstack([part.rmatvec(scores) for part in self._leading]).T)
        coefficients = self._solve_leading(variances, sums + right_side)
        on_fixed, on_scores = np.split(coefficients, [self.n_fixed])
        residuals = values - self.fixed.matvec(on_fixed) - self.features.principal_scores.matvec(on_scores)
        return coefficients, residuals


def _conjugate_gradients(
    start: _Iterate,
    residual_squares: Array,
    variances: Array,
    right_side: Array,
    tolerance: float,
    precondition: Callable[[Array], Array],
    follow: Callable[[Array], _Iterate],
) -> _Iterate:
    """Run preconditioned conjugate gradients (Hestenes and Stiefel 1952) on each response's column.

    The negative gradient is C'Wr + q - D^-1 theta. Its product with its preconditioned self is about what a
    full solve could still gain, and the descent ends when that is `tolerance` squared of the objective.
    `follow` gives what a direction changes in theta, in C theta and in C'WC theta.
    """
    coefficients, residuals, sums = start
    precision = prior_precisions(variances)[:, None]
    objective = residual_squares + _column_dots(coefficients, precision * coefficients)
    direction = np.zeros_like(coefficients)
    previous_gain = np.ones(1)
    for iteration in range(_MOST_ITERATIONS + 1):
        gradient = sums + right_side - precision * coefficients
        preconditioned = precondition(gradient)
        gain = _column_dots(gradient, preconditioned)
        # A response of zero has only its right side to be measured by.
        objective = np.maximum(objective, gain)
        if agreed((gain <= tolerance**2 * objective).all()):
            break
        if iteration == _MOST_ITERATIONS:
            note(_UNCONVERGED.format(_MOST_ITERATIONS))
            break
        direction = preconditioned + ratio_or_zero(gain, previous_gain) * direction
        previous_gain = gain
        move = follow(direction)
        curvature = _column_dots(move.coefficients, move.sums + precision * move.coefficients)
        step = ratio_or_zero(gain, curvature)
        coefficients = coefficients + step * move.coefficients
        sums = sums - step * move.sums
        residuals -= step.astype(np.float32) * move.rows
    return _Iterate(coefficients, residuals, sums)


def prior_precisions(variances: Array) -> Array:
    """Return the diagonal of D^-1.

    A variance of zero holds its coefficient at zero, and so adds no penalty.
    """
    return ratio_or_zero(1, variances)


def fit_at_variances(
    equations: Henderson, target: Target, predictor: Array, variances: Array, tolerance: float, start: Array
) -> tuple[Solution, Array]:
    """Return the solution and the (rows,) linear predictor, from a nearby `predictor` and `start`.

    A numeric response takes one solve. A 0/1 response takes Newton's method, in which each step solves the
    equations for the working response, with the working weights.
    """
    coefficients = start[:, None]
    previous = None
    for _ in range(_MOST_NEWTON_STEPS if target.n_classes else 1):
        working = Working.at(predictor, target)
        if previous is not None:
            equations.reweigh(working.weight)
        solution = equations.solve(working.response[:, None], variances, tolerance, start=coefficients)
        step = working.response - solution.residuals[:, 0] - predictor
        step_size = 1.0
        if previous is not None:
            step_size = _step_size(target, variances, predictor, step, coefficients, solution.coefficients)
            if step_size < 1:
                solution = previous.towards(solution, step_size)
        previous = solution
        coefficients = solution.coefficients
        predictor = predictor + step_size * step
        # Newton's method converges quadratically, so this step's square is about the size of the next.
        if weighted_mean(step**2, working.weight) < 2 * tolerance or step_size == 0:
            break
    return solution, predictor


def _step_size(
    target: Target, variances: Array, predictor: Array, step: Array, old: Array, new: Array
) -> float:
    """Return 1 if the whole `step` lowers the penalised log loss, and otherwise the best fraction of it.

    `old` and `new` are the coefficients at its ends. A row with an extreme logit, such as a very long
    document, has next to no weight. Newton's method can throw it to the wrong side, and from there diverge.
    """
    losses = []
    for size in _STEP_SIZES:
        logit = predictor + target.shift + size * step
        losses.append(target.weight @ (np.logaddexp(0, logit) - target.values * logit))
    penalties = prior_precisions(variances) @ np.square(old + _STEP_SIZES * (new - old)) / 2
    objectives = total(losses) + penalties
    whole_step, *_, no_step = objectives
    return agreed(1.0 if whole_step <= no_step else float(_STEP_SIZES[objectives.argmin()]))


def _column_dots(first: Array, second: Array) -> Array:
    return np.einsum("ij,ij->j", first, second)
