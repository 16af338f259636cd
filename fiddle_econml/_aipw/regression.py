"""A small generalised linear model with a canonical link, for second stages and pilots."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from fiddle_econml._data.rows import Rows
from fiddle_econml._utils.arithmetic import ratio_or_zero
from fiddle_econml._utils.shards import Array, agreed, sum_of_unit_products, total, totals, weighted_mean

_COLLINEAR = 1e-9  # an eigenvalue of the columns' correlations, below which its direction is dropped
_PRIOR_PRECISION = 0.1  # of a whitened column's coefficient in a logit or a logarithm; it settles separation
_MOST_NEWTON_STEPS = 50
_CONVERGED = 1e-8  # the last step of the linear predictor, as a root mean square
_LARGEST_STEP = 1.0
_LARGEST_LOGARITHM = 30.0  # so that a mean is finite at any dose


def inverse_link(link: str, predictor: Array) -> tuple[Array, Array]:
    """Return the mean, and its derivative by the linear predictor."""
    if link == "identity":
        return predictor, np.ones_like(predictor)
    if link == "log":
        mean = np.exp(np.minimum(predictor, _LARGEST_LOGARITHM))
        return mean, mean
    mean = expit(predictor)
    return mean, mean * (1 - mean)


def apply_link(link: str, mean: Array) -> Array:
    if link == "identity":
        return mean
    return np.log(mean) if link == "log" else logit(mean)


@dataclass
class Regression:
    """The solution b of sum_i w_i x_i (y_i - mean(x_i'b)) = 0, for x of one and the whitened columns."""

    rows: Rows
    center: Array  # (columns,)
    whitening: Array  # (columns, rank)
    design: Array  # (rows, 1 + rank)
    coefficients: Array
    fitted: Array  # (rows,)
    slopes: Array  # (rows,): the derivatives of those
    inverse_information: Array

    @classmethod
    def fit(cls, columns: Array, rows: Rows, link: str, offset: Array | float = 0.0) -> Regression:
        """Fit the (rows, columns) `columns`, which may be collinear, by Newton's method.

        An `offset` is a known part of the fitted rows' linear predictor.
        """
        weight = rows.weight
        center, whitening = _whitening(columns, weight)
        design = np.column_stack([np.ones(len(columns)), (columns - center) @ whitening])
        mean_outcome = weighted_mean(rows.y, weight)
        precision = {"identity": 0.0, "logit": _PRIOR_PRECISION, "log": _PRIOR_PRECISION * mean_outcome}[link]
        penalty = np.diag(np.append(0, np.full(whitening.shape[1], precision)))

        coefficients = np.append(apply_link(link, mean_outcome), np.zeros(whitening.shape[1]))
        if np.ndim(offset):
            coefficients[0] = 0
        for _ in range(_MOST_NEWTON_STEPS):
            fitted, slopes = inverse_link(link, offset + design @ coefficients)
            information, score = totals(
                design.T * (weight * slopes) @ design, weight * (rows.y - fitted) @ design
            )
            step = np.linalg.solve(information + penalty, score - penalty @ coefficients)
            if link == "identity":
                coefficients = coefficients + step
                break
            length = np.linalg.norm(step)
            coefficients = coefficients + step / max(length / _LARGEST_STEP, 1)
            if agreed(length < _CONVERGED):
                break
        fitted, slopes = inverse_link(link, offset + design @ coefficients)
        inverse_information = np.linalg.inv(information + penalty)
        return cls(rows, center, whitening, design, coefficients, fitted, slopes, inverse_information)

    @property
    def residuals(self) -> Array:
        return self.rows.y - self.fitted

    @property
    def column_slopes(self) -> Array:
        """The coefficient of each of the columns as they were given."""
        return self.whitening @ self.coefficients[1:]

    def predictor(self, columns: Array) -> Array:
        return self.coefficients[0] + (columns - self.center) @ self.column_slopes

    def outcome_weights(self, by_intercept: Array, by_columns: Array) -> Array:
        """Return each outcome's (rows, statistics) weight in some statistics, apart from its sampling weight.

        Their derivatives are `by_intercept`, and (columns, statistics) `by_columns` for the columns' slopes.
        """
        whitened = self.whitening.T @ (by_columns - np.outer(self.center, by_intercept))
        return self.design @ (self.inverse_information @ np.vstack([by_intercept, whitened]))

    def squared_z(self, candidates: Array) -> Array:
        """Return the robust score statistic for adding each of the (rows, candidates) columns by itself."""
        weight = self.rows.weight * self.slopes
        candidates = candidates - weighted_mean(candidates, weight)
        left = candidates - self.design @ (
            self.inverse_information @ total(self.design.T * weight @ candidates)
        )
        row_scores = left * (self.rows.weight * self.residuals)[:, None]
        [variance] = sum_of_unit_products(row_scores, [row_scores], self.rows.clusters)
        scores, before, after = totals(row_scores.sum(axis=0), weight @ candidates**2, weight @ left**2)
        is_new = after > np.sqrt(_COLLINEAR) * before
        return np.where(is_new, ratio_or_zero(np.square(scores), variance), 0)


def _whitening(columns: Array, weight: Array) -> tuple[Array, Array]:
    """Return the columns' means, and a matrix that makes them uncorrelated with a variance of one."""
    center = weighted_mean(columns, weight)
    deviations = columns - center
    products, size = totals(deviations.T * weight @ deviations, weight.sum())
    spread = np.sqrt(np.diag(products) / size)
    inverse_scale = np.where(spread > _COLLINEAR * np.abs(center), ratio_or_zero(1, spread), 0)
    values, vectors = np.linalg.eigh(products / size * np.outer(inverse_scale, inverse_scale))
    kept = values > _COLLINEAR
    return center, agreed(inverse_scale[:, None] * vectors[:, kept] / np.sqrt(values[kept]))
