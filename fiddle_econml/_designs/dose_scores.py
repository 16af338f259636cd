"""The partially linear score of doses.

With the residual v = t - E[t | x], one dose has the slope E[N] / E[D], where

    N = v (y - E[y | x]),    D = v^2.

With two arms, that is the overlap score again. For several columns of doses v is a vector, and their slopes
solve the linear system E[v v'] theta = E[v (y - E[y | x])].

Where outcomes are missing, N and D are both divided by the probability of being observed. The slopes are then
right if that probability and the expected dose are, or else if the outcome model is.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fiddle_econml._aipw.balance import Balance, correlations
from fiddle_econml._aipw.comparison import Comparison
from fiddle_econml._aipw.directions import Directions, find_directions
from fiddle_econml._aipw.equations import Equations
from fiddle_econml._aipw.predictions import Adjustment, NuisancePredictions, Places, Representer
from fiddle_econml._aipw.response import RowResponses
from fiddle_econml._aipw.scores import Key, Scores
from fiddle_econml._data.rows import Rows
from fiddle_econml._stored import stored
from fiddle_econml._utils.arithmetic import ratio_or_zero
from fiddle_econml._utils.caching import Cached
from fiddle_econml._utils.matrix import Covariates, column_range
from fiddle_econml._utils.shards import Array, total, totals, weighted_mean

_COLLINEAR = 1e-12
_WEIGHTED = ("values", "denominator", "balancing")  # the fields of the scores that a missing outcome lacks


@stored
@dataclass
class DosePredictions(NuisancePredictions):
    """`outcomes` holds E[y | x] in its one column, and `propensity` holds the expected doses.

    What takes a system of equations is worked out once, so change a field only by `replace`.
    """

    direction_dof_fractions: Array | None = None  # with several columns; see `Directions`
    row_responses: RowResponses | None = None  # of a curve, unless one shape fits everyone

    @property
    def keys(self) -> list[Key]:
        return ["ate"]

    def scores(self, key: Key = "ate", mask: Array | None = None) -> Scores:
        """Any population but a subgroup is everyone."""
        return self._of_everyone if key == "ate" and mask is None else super().scores(key, mask)

    @Cached
    def _of_everyone(self) -> Scores:
        return super().scores()

    def _scores(self, rows: Rows, key: Key, adjustment: Adjustment) -> Scores:
        scores = self._partially_linear(rows.only(self.response))
        if self.row_responses is not None:
            scores = self.row_responses.added_to(scores)
        if self.response is not None:
            by_row = {name: (getattr(scores, name).T * self.response).T for name in _WEIGHTED}
            scores = replace(scores, rows=rows, **by_row)
        return replace(scores, directions=self._directions)

    def _partially_linear(self, rows: Rows) -> Scores:
        """With several columns D is one, and N is the solution plus the row's influence on it."""
        v = self.treatment_residuals
        residual = rows.y - self.outcomes[:, 0]
        zeros = np.zeros(len(v))
        if v.shape[1] == 1:
            v = v[:, 0]
            return Scores(rows, np.column_stack([zeros, v * residual]), np.square(v), np.square(v), v)
        moment, right, size = totals(v.T * rows.weight @ v, rows.weight * residual @ v, rows.weight.sum())
        spread = np.sqrt(np.diag(moment))
        scale = np.outer(spread, spread)
        if not spread.all() or np.linalg.eigvalsh(moment / scale)[0] < _COLLINEAR:
            raise ValueError("The doses are collinear in these rows. Use more rows, or fewer doses or terms.")
        inverse = np.linalg.inv(moment / scale) / scale
        slopes = inverse @ right
        balancing = v @ inverse * size
        effects = slopes + balancing * (residual - v @ slopes)[:, None]
        ones = np.ones(len(v))
        return Scores(rows, np.column_stack([zeros, effects]), ones, ones, balancing)

    @Cached
    def _directions(self) -> Directions | None:
        if self.direction_dof_fractions is None:
            return None
        rows = self.complete_rows
        matrix = find_directions(self._partially_linear(rows).balancing * rows.weight[:, None])
        extra_variance = (self.extra_variances or {}).get("ate", np.zeros(len(matrix)))
        return Directions(matrix, extra_variance, self.direction_dof_fractions)

    @Cached
    def _slopes(self) -> Array:
        return self._partially_linear(self.complete_rows).means().values[1:]

    @property
    def residuals(self) -> Array:
        """Of the outcomes, less the doses' estimated effects."""
        return self.rows.y - self.fitted_outcome - self.treatment_residuals @ self._slopes

    @property
    def exposure(self) -> Array:
        return self.rows.doses

    @property
    def expected_doses(self) -> Array:
        return self.propensity

    @property
    def treatment_residuals(self) -> Array:
        return self.rows.doses - self.propensity

    def _contrasts(self, key: Key, balancing: Array) -> tuple[slice | list[int], Array, Array, Array]:
        """A dose's effect is all in its residuals."""
        n_doses = balancing.shape[1]
        return slice(None), np.zeros((1, n_doses)), np.eye(n_doses), balancing

    def directions_of(self, balancing: Array) -> Array | None:
        return find_directions(balancing) if balancing.shape[1] > 1 else None

    def with_dof_fractions(self, by_population: dict[Key, Array]) -> Self:
        fractions = by_population["ate"]
        adjusted = super().with_dof_fractions(by_population)
        return replace(adjusted, direction_dof_fractions=fractions if len(fractions) > 1 else None)

    def reduced_to(self, comparison: Comparison) -> tuple[NuisancePredictions, Comparison]:
        """Reduce several doses to one, whose slope is the effect (Frisch, Waugh and Lovell)."""
        if self.response is not None:
            complete = replace(self, rows=replace(self.complete_rows, observed=None), response=None)
            return complete.reduced_to(comparison)
        change = comparison.change
        if change is None:
            return self, comparison
        if not change.any():
            raise ValueError("The two doses are the same, so there is no effect to bound.")
        scores = self.scores()
        means = scores.means()
        balancing = scores.balancing.reshape(len(self.outcomes), -1) @ change
        balancing = balancing / weighted_mean(scores.denominator, self.rows.weight)
        dose = balancing / weighted_mean(np.square(balancing), self.rows.weight)
        residuals = self.residuals
        residuals = residuals - dose * weighted_mean(balancing * residuals, self.rows.weight)
        y = residuals + dose * (means.values[1:] @ change)
        rows = replace(self.rows, y=y, dose=dose, variance_factor=1.0)
        zeros = np.zeros((len(y), 1))
        reduced = DosePredictions(rows, zeros, zeros, noise_factor=self.noise_factor)

        # It gets the variance and the degrees of freedom that the contrast has.
        variance = change @ means.covariance[1:, 1:] @ change
        factor = ratio_or_zero(variance, reduced.scores().means().covariance[1, 1])
        dof_fraction = float(means.dof_of(change)) / (rows.unit_count() - 1)
        dof_fractions: dict[Key, float] | None = {"ate": dof_fraction} if np.isfinite(dof_fraction) else None
        reduced = replace(reduced, variance_factors={"ate": float(factor)}, dof_fractions=dof_fractions)
        return reduced, comparison._replace(change=None)

    def equations(self) -> Equations | None:
        """One straight dose has its own ratio."""
        v = self.treatment_residuals
        differ_beyond_x = self.row_responses is not None and not self.row_responses.are_due_to_x
        if v.shape[1] == 1 and self.row_responses is None:
            return None
        scores = self.scores()
        numerators = v * (self.rows.y - self.fitted_outcome)[:, None]
        average = scores if differ_beyond_x else None
        return Equations(scores.rows.only(self.response), numerators, v, v, self._directions, average)

    def effect_losses(self, effects: Array) -> Array:
        """It is the loss of the R-learner (Nie and Wager 2021)."""
        errors = self.rows.y - self.fitted_outcome - (self.treatment_residuals * effects).sum(axis=1)
        return np.square(errors) * (1 if self.response is None else self.response)

    def unadjusted(self) -> Self:
        """It is the regression among the rows that have an outcome."""
        plain = super().unadjusted()
        if self.response is None:
            return plain
        mean = weighted_mean(self.rows.doses, self.rows.with_outcome.weight)
        return replace(plain, propensity=np.broadcast_to(mean, self.propensity.shape))

    def fraction_without_counterparts(self) -> float:
        return 0.0

    def row_weights(self, scores: Scores) -> Array:
        return scores.denominator

    def balances(self, X: Covariates, populations: list[Array], n_features: int) -> list[Balance]:
        return [correlations(X, self.rows, self.propensity, n_features)]

    def places(self) -> Places:
        """There is a histogram of each dose, and a second of the part that the covariates leave."""
        rows = self.rows
        n_rows, n_doses = rows.doses.shape
        lowest, highest = column_range(rows.doses)
        unexplained = self.treatment_residuals + weighted_mean(rows.doses, rows.weight)
        places = ((np.stack([rows.doses, unexplained]) - lowest) / (highest - lowest)).reshape(2, -1)
        columns = np.tile(np.arange(n_doses), n_rows)
        return Places(places, columns, np.repeat(rows.weight > 0, n_doses), lowest, highest)

    def representer(self, scores: Scores, pair: tuple[int, int], effect: float) -> Representer:
        size = np.average(scores.denominator, weights=scores.rows.weight)
        residuals = self.rows.y - self.fitted_outcome - effect * self.treatment_residuals[:, 0]
        return Representer(scores.balancing / size, np.full(len(residuals), 1 / size), residuals)

    def bias_from_errors(self, outcomes: Array, treatments: Array, weight: Array, clip: float) -> Array:
        """The slopes are off by E[v v']^-1 Cov(doses, mu)."""
        covariance = (outcomes[0] - outcomes[1]) * (treatments[0] - treatments[1]) / 4
        v = self.treatment_residuals
        moment = total(v.T * self.rows.weight @ v) / total(self.rows.weight.sum())
        return np.linalg.solve(moment, weighted_mean(covariance, weight))
