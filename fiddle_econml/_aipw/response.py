"""A curve as the mean of each row's own response, E[Y(t)], where those responses differ.

The partially linear system gives everyone the shape phi(t)'slopes. If the responses differ with the
covariates, each part of that curve belongs to the rows that tend to get those doses, and not to everyone. So
a second stage regresses the outcome on the dose, given what the first-stage models predict (Imai and van Dyk
2004):

    link(E[y | t, x]) = controls(x)'lambda_0 + phi(t)'lambda_1 + sum_l nu_l modifier_l(x) phi(t)'delta_l.

The controls hold the expected outcome and the expected basis E[phi(t) | x]. With a canonical link the
residuals are then orthogonal to phi(t) - E[phi(t) | x], as in the partially linear score. Each modifier
changes the response in one direction delta_l.

Every row's response is predicted at the percentiles of the dose, and projected on phi. The mean of those
coefficients is the curve. The partially linear estimate has had the corrections of steps 6 and 7, which a
regression on fitted values would undo. So it stays, and gains only the difference between this second stage
and the same regression with one shape for everyone.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from fiddle_econml._aipw.regression import Regression, inverse_link
from fiddle_econml._aipw.scores import Scores
from fiddle_econml._data.rows import Rows
from fiddle_econml._stored import stored
from fiddle_econml._utils.shards import Array, totals, weighted_mean

_WEIGHT_OF_ENDS = 1e-4  # the lowest and the highest dose settle only what no other percentile does


@stored
@dataclass
class RowResponses:
    """The second stage's specification. It is fitted anew for each population."""

    link: str  # "identity", "logit" or "log"
    grid: Array  # (points, columns): b at the percentiles of the dose
    controls: Array  # (rows, controls)
    modifiers: Array  # (rows, modifiers)
    directions: Array  # (columns, modifiers)
    are_due_to_x: bool = False  # whether the responses differ only as the caller's own X lets them

    def columns(self, basis: Array) -> Array:
        """Return the regression's columns, for (rows, columns) values of b."""
        return np.hstack([self.controls, basis, self.modifiers * (basis @ self.directions)])

    def fit(self, rows: Rows) -> Regression:
        return Regression.fit(self.columns(rows.doses), rows, self.link)

    def added_to(self, partially_linear: Scores) -> Scores:
        """Return the scores of the mean response, with D = 1."""
        rows = partially_linear.rows
        one_shape = replace(
            self, link="identity", modifiers=self.modifiers[:, :0], directions=self.directions[:, :0]
        )
        own_effects, own_weights = self._effects(rows)
        common_effects, common_weights = one_shape._effects(rows)

        size = weighted_mean(partially_linear.denominator, rows.weight)
        slopes = weighted_mean(partially_linear.effects, rows.weight) / size
        deviations = (partially_linear.effects - np.outer(partially_linear.denominator, slopes)) / size
        effects = slopes + deviations + own_effects - common_effects
        balancing = partially_linear.balancing.reshape(effects.shape) / size + own_weights - common_weights
        ones = np.ones(len(effects))
        values = np.column_stack([np.zeros(len(effects)), effects])
        return replace(partially_linear, values=values, denominator=ones, tilt=ones, balancing=balancing)

    def _effects(self, rows: Rows) -> tuple[Array, Array]:
        """Return each row's (rows, columns) score for the curve's coefficients, and its residual's weight.

        The score is the row's own coefficients, plus its residual's influence on their mean.
        """
        regression = self.fit(rows)
        n_controls = self.controls.shape[1]
        n_columns = self.grid.shape[1]
        _, common_slopes, modifier_slopes = np.split(
            regression.column_slopes, [n_controls, n_controls + n_columns]
        )
        row_slopes = common_slopes + (self.modifiers * modifier_slopes) @ self.directions.T
        at_zero = regression.predictor(self.columns(np.zeros_like(rows.doses)))

        own = np.zeros_like(rows.doses)
        by_intercept = np.zeros(n_columns)
        by_columns = np.zeros((len(regression.center), n_columns))
        for basis, projection in zip(self.grid, _projection(self.grid), strict=True):
            means, slopes = inverse_link(self.link, at_zero + row_slopes @ basis)
            own += np.outer(means, projection)
            weight = rows.weight * slopes
            sums = [
                weight @ self.controls,
                weight.sum() * basis,
                weight @ self.modifiers * (basis @ self.directions),
            ]
            by_intercept += weight.sum() * projection
            by_columns += np.outer(np.concatenate(sums), projection)
        weights = regression.outcome_weights(*totals(by_intercept, by_columns))
        return own + weights * regression.residuals[:, None], weights


def spans_the_basis(grid: Array) -> bool:
    """Whether the percentiles of the dose tell all of the basis's columns apart."""
    deviations = grid - grid.mean(axis=0)
    spread = deviations.std(axis=0)
    return bool(spread.all()) and np.linalg.matrix_rank(deviations / spread) == grid.shape[1]


def _projection(grid: Array) -> Array:
    """Return the (points, columns) weights of least squares on b and a constant, over the grid."""
    root_weight = np.ones(len(grid))
    root_weight[[0, -1]] = np.sqrt(_WEIGHT_OF_ENDS)
    spread = grid.std(axis=0)
    design = np.column_stack([np.ones(len(grid)), (grid - grid.mean(axis=0)) / spread])
    weights = np.linalg.pinv(design * root_weight[:, None]) * root_weight
    return weights[1:].T / spread
