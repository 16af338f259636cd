"""For steps 2 and 5: the linear or logistic fit on selected terms, which the network builds on."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from fiddle_econml._fastnn.design import Design, Target, Term
from fiddle_econml._fastnn.fixed_effects import FixedEffects, arm_factors
from fiddle_econml._stored import stored
from fiddle_econml._utils.shards import Array, row_blocks, totals, weighted_mean

MIN_DISPERSION = 1e-6  # of a standardised response; below this, residuals are float32 rounding
MIN_VARIANCE = 1e-4  # of a class indicator; it bounds Newton's step where classes nearly separate

_SLOPE_PRECISION = 0.1  # of a free slope's wide prior: a standardised slope beyond 3 is rare
_INTERCEPT_PRECISION = 1e-3
_FIRST_PRECISION = 100.0  # of a shrunk group, from which its estimation starts
_PRECISION_RANGE = (1, 1e6)  # from a standardised slope of one, to next to none
_MAX_LEVERAGE = 0.95  # so that a row which fits itself still has a finite left-out residual
_LARGEST_RESIDUAL = 10.0  # a larger working residual is a surprise at an extreme logit, where leverage is low
_LEAST_WEIGHT = 1e-12  # so that a row without weight has a working residual of zero
_JITTER = 1e-10  # of a Gram matrix's diagonal, which keeps it invertible
_CONVERGED = 0.03  # the last step of the linear predictor; its square is the error that stays
_LARGEST_STEP = 2.0  # of a logit, on average; Newton's method overshoots where classes nearly separate
_MOST_NEWTON_STEPS = 25
_FREE = -1  # the group of the terms that are not shrunk


@stored
@dataclass
class GLM:
    terms: list[Term]
    coefficients: Array

    def predict(self, design: Design) -> Array:
        """Return the linear predictor of every arm, as (rows, arms)."""
        by_arm = self.coefficients[:, None] * arm_factors(self.terms, design.n_arms)
        blocks = row_blocks(len(design), len(self.terms), min_rows=4096)
        return np.vstack(
            [design.take(rows).evaluate(self.terms, in_received_arm=False).T @ by_arm for rows in blocks]
        )


@dataclass
class Working:
    """The weighted least-squares problem that approximates the likelihood at a linear predictor eta.

    For a 0/1 response with mean p = expit(eta), the working weight is w p (1 - p), and the working response
    is eta + (y - p) / (p (1 - p)) (McCullagh and Nelder 1989). For a numeric one they are just w and y.
    """

    weight: Array
    response: Array
    score: Array  # w (y - fitted)

    @classmethod
    def at(cls, predictor: Array, target: Target) -> Working:
        if not target.n_classes:
            response = target.values - target.shift
            return cls(target.weight, response, target.weight * (response - predictor))
        fitted = expit(predictor + target.shift)
        variance = np.maximum(fitted * (1 - fitted), MIN_VARIANCE)
        residual = target.values - fitted
        return cls(target.weight * variance, predictor + residual / variance, target.weight * residual)

    def self_influence(self, leverage: float) -> Array:
        """How far each row has moved its linear predictor, h e / (1 - h), if all have the `leverage` h."""
        residual = self.score / np.maximum(self.weight, _LEAST_WEIGHT)
        leverage = min(leverage, _MAX_LEVERAGE)
        return leverage / (1 - leverage) * np.clip(residual, -_LARGEST_RESIDUAL, _LARGEST_RESIDUAL)


def dispersion(predictor: Array, target: Target) -> float:
    """The mean squared residual; one for a 0/1 response."""
    if target.n_classes:
        return 1.0
    return max(weighted_mean((target.values - target.shift - predictor) ** 2, target.weight), MIN_DISPERSION)


def prior_precision(terms: Sequence[Term]) -> Array:
    """A wide Gaussian prior on coefficients; it settles collinear terms and separated classes."""
    return np.array([_SLOPE_PRECISION if term.atoms else _INTERCEPT_PRECISION for term in terms])


def cross_products(matrix: Array, working: Working, precise: bool = True) -> Array:
    """Return this worker's [X y]'W[X y], for the (terms, rows) `matrix` X' and the working response y.

    On a long table the blocks need not be `precise`, since their rounding errors average away.
    """
    dtype = float if precise else np.float32
    gram = np.zeros((len(matrix) + 1, len(matrix) + 1))
    root_weight = np.sqrt(working.weight).astype(dtype)
    for rows in row_blocks(matrix.shape[1], len(gram), min_rows=1024):
        block = np.empty((len(gram), rows.stop - rows.start), dtype)
        np.multiply(matrix[:, rows], root_weight[rows], out=block[:-1])
        block[-1] = working.response[rows] * root_weight[rows]
        gram += block @ block.T
    return gram


@dataclass
class PenalisedFit:
    glm: GLM
    predictor: Array  # (rows,), with the offset
    covariance: Array  # (terms, terms): (X'WX + noise / priors)^-1, in units of the noise
    prior_precision: Array  # (terms,)


class PenalisedGLM:
    """Penalised maximum likelihood for one list of terms, by Newton's method over row blocks.

    `free` terms have the wide prior. Each list in `shrunk` has a ridge penalty of its own, chosen by marginal
    likelihood, so that it counts for as much as the data support.
    """

    def __init__(
        self,
        design: Design,
        target: Target,
        free: Sequence[Term],
        shrunk: Sequence[Sequence[Term]] = (),
        offset: Array | None = None,
    ) -> None:
        group_of = dict.fromkeys(free, _FREE)
        for group, terms in enumerate(shrunk):
            for term in terms:
                group_of.setdefault(term, group)
        self.terms = list(group_of)
        self.columns = FixedEffects(design, self.terms)
        self._group = np.array(list(group_of.values()))
        self._target = target
        self._precise = not design.is_long
        self._offset = np.zeros(len(design)) if offset is None else offset

    def fit(
        self, start: Array | None = None, design_effect: float = 1.0, precision: Array | None = None
    ) -> PenalisedFit:
        """Fit from the linear predictor `start`, and from the prior `precision` of an earlier fit.

        A `design_effect` above one discounts rows that are dependent.
        """
        target = self._target
        predictor = self._offset if start is None else start
        if precision is None:
            precision = np.where(self._group == _FREE, prior_precision(self.terms), _FIRST_PRECISION)
        for _ in range(_MOST_NEWTON_STEPS):
            gram, n_rows = totals(self._cross_products(predictor), target.weight.sum())
            coefficients, covariance, precision = self._ridge(gram, n_rows, design_effect, precision)
            fitted = np.concatenate([coefficients @ matrix for _, matrix in self._blocks()])
            step = self._offset + fitted - predictor
            if not target.n_classes:  # least squares needs one step
                predictor = predictor + step
                break
            length = np.sqrt(weighted_mean(step**2, target.weight))
            predictor = predictor + step / max(length / _LARGEST_STEP, 1)
            if length < _CONVERGED:
                break
        return PenalisedFit(GLM(self.terms, coefficients), predictor, covariance, precision)

    def leave_one_out(self, fit: PenalisedFit) -> Array:
        """Return each row's linear predictor had it been left out, which is exact for least squares.

        With q = x'Sx for the covariance S, the row's leverage is w q, and it moved its predictor by
        q w e / (1 - w q).
        """
        left_out = fit.predictor.copy()
        for rows, matrix in self._blocks():
            working = Working.at(fit.predictor[rows], self._target.take(rows))
            q = np.einsum("ij,ij->j", fit.covariance @ matrix, matrix)
            left_out[rows] -= q * working.score / np.maximum(1 - q * working.weight, 1 - _MAX_LEVERAGE)
        return left_out

    def _blocks(self) -> Iterator[tuple[slice, Array]]:
        return ((rows, block.values.T) for rows, block in self.columns.blocks())

    def _cross_products(self, predictor: Array) -> Array:
        gram = np.zeros((len(self.terms) + 1, len(self.terms) + 1))
        for rows, matrix in self._blocks():
            working = Working.at(predictor[rows], self._target.take(rows))
            working.response = working.response - self._offset[rows]
            gram += cross_products(matrix, working, self._precise)
        return gram

    def _ridge(
        self, gram: Array, n_rows: float, design_effect: float, precision: Array
    ) -> tuple[Array, Array, Array]:
        """Return the coefficients, their covariance and the prior precisions, from [X y]'W[X y].

        The noise and each shrunk group's precision follow MacKay's (1992) fixed point: a group's precision is
        its effective degrees of freedom over its sum of squared coefficients.
        """
        xx = gram[:-1, :-1]
        xy = gram[:-1, -1]
        yy = gram[-1, -1]
        groups = [self._group == group for group in np.unique(self._group[self._group != _FREE])]
        precision = precision.copy()
        noise = 1.0
        for _ in range(8 if groups else 2):
            penalty = noise * design_effect * precision + _JITTER * np.diag(xx)
            covariance = np.linalg.inv(xx + np.diag(penalty))
            coefficients = covariance @ xy
            effective_dof = 1 - penalty * np.diag(covariance)
            for members in groups:
                sum_of_squares = np.square(coefficients[members]).sum() + _LEAST_WEIGHT
                precision[members] = np.clip(effective_dof[members].sum() / sum_of_squares, *_PRECISION_RANGE)
            if not self._target.n_classes:
                residual_squares = yy - 2 * coefficients @ xy + coefficients @ xx @ coefficients
                noise = max(residual_squares / max(n_rows - effective_dof.sum(), 1), MIN_DISPERSION)
        return coefficients, covariance, precision
