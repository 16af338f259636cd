"""For steps 2 and 5: the linear or logistic fit on selected terms, which the network builds on."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from fiddle_econml._base.shards import Array, row_blocks, totals, weighted_mean
from fiddle_econml._fastnn.columns import Columns, arm_factors
from fiddle_econml._fastnn.design import Design, Target, Term
from fiddle_econml._stored import stored

MIN_DISPERSION = 1e-6  # below this, residuals are float32 rounding
MIN_VARIANCE = 1e-4  # of a class indicator; it bounds Newton's step where classes nearly separate
_MAX_LEVERAGE = 0.95
_FARTHEST = 10.0  # a larger working residual is a surprise at an extreme logit, where the leverage is low
_CONVERGED = 0.03  # the last step of the linear predictor; its square is the error that stays
_SLOPE_PRECISION, _INTERCEPT_PRECISION = 0.1, 1e-3  # a standardised slope beyond 3 is rare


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
            [design.take(rows).evaluate(self.terms, in_own_arm=False).T @ by_arm for rows in blocks]
        )


@dataclass
class Working:
    """The weighted least-squares problem that approximates the likelihood at a linear predictor."""

    weight: Array
    response: Array
    score: Array  # weight * (y - fitted)

    @classmethod
    def at(cls, predictor: Array, target: Target) -> Working:
        if not target.n_classes:
            response = target.values - target.shift
            return cls(target.weight, response, target.weight * (response - predictor))
        fitted = expit(predictor + target.shift)
        variance, residual = np.maximum(fitted * (1 - fitted), MIN_VARIANCE), target.values - fitted
        return cls(target.weight * variance, predictor + residual / variance, target.weight * residual)

    def own_pull(self, leverage: float) -> Array:
        """How far each row has drawn its own linear predictor, if all rows have this `leverage`."""
        residual, leverage = self.score / np.maximum(self.weight, 1e-12), min(leverage, _MAX_LEVERAGE)
        return leverage / (1 - leverage) * np.clip(residual, -_FARTHEST, _FARTHEST)


def dispersion(predictor: Array, target: Target) -> float:
    if target.n_classes:
        return 1.0
    return max(weighted_mean((target.values - target.shift - predictor) ** 2, target.weight), MIN_DISPERSION)


def prior_precision(terms: Sequence[Term]) -> Array:
    """A wide Gaussian prior on coefficients; it settles collinear terms and separated classes."""
    return np.array([_SLOPE_PRECISION if term.atoms else _INTERCEPT_PRECISION for term in terms])


def cross_products(matrix: Array, working: Working, precise: bool = True) -> Array:
    """This worker's weighted Gram matrix of the rows of `matrix`, with the response last.

    On a long table the blocks need not be `precise`, since their rounding errors average away.
    """
    gram, dtype = np.zeros((len(matrix) + 1,) * 2), float if precise else np.float32
    root = np.sqrt(working.weight).astype(dtype)
    for rows in row_blocks(matrix.shape[1], len(gram), min_rows=1024):
        block = np.empty((len(gram), rows.stop - rows.start), dtype)
        np.multiply(matrix[:, rows], root[rows], out=block[:-1])
        block[-1] = working.response[rows] * root[rows]
        gram += block @ block.T
    return gram


class Solver:
    """Penalised maximum likelihood for one list of terms, by Newton's method over row blocks.

    `free` terms have the wide prior. Each list in `shrunk` has a ridge penalty of its own, chosen
    by marginal likelihood, so that it counts for as much as the data support.
    """

    def __init__(
        self,
        design: Design,
        target: Target,
        free: Sequence[Term],
        shrunk: Sequence[Sequence[Term]] = (),
        offset: Array | None = None,
    ) -> None:
        group = dict.fromkeys(free, -1)
        for index, terms in enumerate(shrunk):
            group.update({term: index for term in terms if term not in group})
        self.terms, self._group = list(group), np.array(list(group.values()))
        self.columns, self._target = Columns(design, self.terms), target
        self._precise = not design.is_long
        self._offset = np.zeros(len(design)) if offset is None else offset
        self._precision = np.where(self._group < 0, prior_precision(self.terms), 100.0)
        self.covariance = np.empty(0)

    def fit(self, start: Array | None = None, inflation: float = 1.0) -> tuple[GLM, Array]:
        """Return the fit and its linear predictor. `inflation` discounts dependent rows."""
        target = self._target
        predictor = self._offset if start is None else start
        for _ in range(25 if target.n_classes else 1):
            gram = np.zeros((len(self.terms) + 1,) * 2)
            for rows, matrix in self._blocks():
                working = Working.at(predictor[rows], target.take(rows))
                working.response = working.response - self._offset[rows]
                gram += cross_products(matrix, working, self._precise)
            gram, n = totals(gram, target.weight.sum())
            coefficients = self._solve(gram, n, inflation)
            fitted = np.concatenate([coefficients @ matrix for _, matrix in self._blocks()])
            step = self._offset + fitted - predictor
            size = np.sqrt(weighted_mean(step**2, target.weight)) if target.n_classes else 0.0
            # Damping keeps Newton's method from overshooting when classes nearly separate.
            predictor = predictor + step / (max(size / 2, 1) if target.n_classes else 1)
            if size < _CONVERGED:
                break
        return GLM(self.terms, coefficients), predictor

    @property
    def prior_variances(self) -> Array:
        return 1 / self._precision

    def leave_one_out(self, predictor: Array) -> Array:
        """Return each row's linear predictor had it been left out (exact for least squares)."""
        out = predictor.copy()
        for rows, matrix in self._blocks():
            working = Working.at(predictor[rows], self._target.take(rows))
            spread = np.einsum("ij,ij->j", self.covariance @ matrix, matrix)
            out[rows] -= spread * working.score / np.maximum(1 - spread * working.weight, 1 - _MAX_LEVERAGE)
        return out

    def _blocks(self) -> Iterator[tuple[slice, Array]]:
        return ((rows, block.values.T) for rows, block in self.columns.blocks())

    def _solve(self, gram: Array, n: float, inflation: float) -> Array:
        moment, right, square = gram[:-1, :-1], gram[:-1, -1], gram[-1, -1]
        noise = 1.0
        groups = [self._group == g for g in np.unique(self._group[self._group >= 0])]
        for _ in range(8 if groups else 2):
            ridge = noise * inflation * self._precision + 1e-10 * np.diag(moment)
            self.covariance = np.linalg.inv(moment + np.diag(ridge))
            coefficients = self.covariance @ right
            determined = 1 - ridge * np.diag(self.covariance)
            for members in groups:  # MacKay's fixed point
                size = np.square(coefficients[members]).sum() + 1e-12
                self._precision[members] = np.clip(determined[members].sum() / size, 1, 1e6)
            if not self._target.n_classes:
                residual = square - 2 * coefficients @ right + coefficients @ moment @ coefficients
                noise = max(residual / max(n - determined.sum(), 1), MIN_DISPERSION)
        return coefficients
