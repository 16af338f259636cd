"""For step 2: forward and backward selection among a few hundred candidate terms, at a price for each.

A term is in the model when its squared z-score, given the others, exceeds

    price = scale * (2 + 2 log(alternatives) + 2 log(p / active) * new columns).

The 2 is Akaike's. The rest is twice the log of the number of terms like it that could have been picked, as in
the risk inflation criterion (Foster and George 1994). For a new column's slope that is the paper's 2 log p.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence

import numpy as np

from fiddle_econml import _tuned as tuned
from fiddle_econml._fastnn.design import ALL_ARMS, LINEAR, Design, Term, variables_of
from fiddle_econml._fastnn.glm import MIN_DISPERSION
from fiddle_econml._utils.arithmetic import ratio_or_zero
from fiddle_econml._utils.shards import Array

_AKAIKE = 2.0
_TIE = 0.1  # a smaller surplus of a squared z-score over its price is a tie, and moves could cycle
_COLLINEAR = 1e-5  # of a term's sum of squares; if the model leaves less of it, the rest is rounding error


class Prices:
    """The squared z-score that each of the `terms` must reach. `scale` is one number, or one for each."""

    def __init__(
        self,
        design: Design,
        terms: list[Term],
        chosen: list[Term],
        preselected: Sequence[Term],
        scale: Array | float,
    ) -> None:
        n_active = len(variables_of([*chosen, *preselected])) + len(design.factor_variables) + 1
        already_paid = set(design.columns_of(variables_of(preselected)))
        columns = [set(design.columns_of(variables_of([term]))) - already_paid for term in terms]
        position = {j: k for k, j in enumerate(sorted(set().union(*columns)))}
        self._uses = np.zeros((len(terms), len(position)))  # which term uses which column
        for row, used in zip(self._uses, columns, strict=True):
            row[[position[j] for j in used]] = 1

        self._per_column = 2 * math.log(max(design.p / n_active, 1))
        self._of_form = 2 * np.array([_log_alternatives(term, n_active, design.n_arms) for term in terms])
        cheap = set(preselected)
        self._of_form[[term in cheap for term in terms]] = 2 * math.log(len(preselected) + 1)
        self._scale = scale

    def new_columns(self, inside: Array) -> Array:
        """Count the columns that each term would bring into the model, or that it alone keeps there."""
        users = inside @ self._uses
        return np.where(inside, self._uses @ (users == 1), self._uses @ (users == 0))

    def given(self, new_columns: Array) -> Array:
        return self._scale * (_AKAIKE + self._of_form + self._per_column * new_columns)


def _log_alternatives(term: Term, n_active: int, n_arms: int) -> float:
    """The log of the number of terms of the same form that the active variables offer."""
    variables = Counter(atom.variable for atom in term.atoms)
    n_repeats = len(term.atoms) - len(variables)
    n_knots = sum(atom.shape != LINEAR for atom in term.atoms)
    count = n_active ** len(variables) / math.factorial(len(variables))
    count *= 2**n_repeats
    count *= tuned.DISTINCT_KNOTS**n_knots
    if term.arm != ALL_ARMS:
        count *= n_arms
    return math.log(max(count, 1))


class Stepwise:
    """Selection on the Gram matrix [X y]'W[X y], by the sweep operator (Goodnight 1979).

    Once the model's terms are swept, the last column holds their coefficients, and its last entry the
    residual sum of squares. For any term, inside or not, its entry there squared, over its pivot, is what it
    explains. `n_rows` is None if the dispersion is known to be one.
    """

    def __init__(self, gram: Array, n_rows: float | None) -> None:
        self._swept = gram.copy()
        self._n_rows = n_rows
        self._least_pivots = _COLLINEAR * np.diag(gram)[:-1]
        self.inside = np.zeros(len(gram) - 1, dtype=bool)
        self.gain = 0.0  # the sum of all moves' surpluses

    def run(self, n_mandatory: int, n_start: int, budget: int, prices: Prices) -> list[int]:
        """Start from the first `n_start` terms, and return the chosen optional ones, strongest first."""
        self._enter_first(n_start)
        is_optional = np.arange(len(self.inside)) >= n_mandatory
        for _ in range(4 * budget):
            new_columns = prices.new_columns(self.inside)
            surplus = self._squared_z() - prices.given(new_columns)
            gains = np.where(self.inside & is_optional, -surplus, 0)  # of dropping each term
            if gains.max() <= _TIE and self.inside.sum() - n_mandatory < budget:
                gains = _familiar_first(np.where(self.inside, 0, surplus), new_columns)  # of adding each
            if gains.max() <= _TIE:
                break
            self.gain += gains.max()
            self._sweep(int(gains.argmax()))
        order = np.argsort(-self._squared_z(), kind="stable")
        return order[(self.inside & is_optional)[order]].tolist()

    def coefficients(self) -> Array:
        return self._swept[:-1, -1]

    def _squared_z(self) -> Array:
        pivots = np.abs(np.diag(self._swept)[:-1])
        squared_z = ratio_or_zero(self._swept[:-1, -1] ** 2, pivots)
        if self._n_rows is not None:
            residual_dof = max(self._n_rows - self.inside.sum(), 1)
            squared_z /= max(self._swept[-1, -1] / residual_dof, MIN_DISPERSION)
        return np.where(self.inside | (pivots > self._least_pivots), squared_z, 0)

    def _enter_first(self, count: int) -> None:
        """Sweep the first `count` terms at once."""
        swept = self._swept
        head = slice(count)
        tail = slice(count, None)
        inverse = np.linalg.inv(swept[head, head])
        regression = inverse @ swept[head, tail]
        swept[tail, tail] -= swept[tail, head] @ regression
        swept[head, head] = -inverse
        swept[head, tail] = regression
        swept[tail, head] = regression.T
        self.inside[head] = True

    def _sweep(self, k: int) -> None:
        """Add term k to the model, or drop it if it is there."""
        swept = self._swept
        pivot = swept[k, k]
        column = swept[:, k].copy()
        swept -= np.outer(column, column / pivot)
        swept[:, k] = column / (-pivot if self.inside[k] else pivot)
        swept[k, :] = swept[:, k]
        swept[k, k] = -1 / pivot
        self.inside[k] = not self.inside[k]


def _familiar_first(gains: Array, new_columns: Array) -> Array:
    """A column can stand in for several terms of the factors, so terms that need no new one go first."""
    familiar = np.where(new_columns == 0, gains, 0)
    if familiar.max() > max(tuned.FAMILIAR_FRACTION * gains.max(), _TIE):
        return familiar
    return gains
