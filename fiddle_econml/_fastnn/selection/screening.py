"""For step 2: cheap z-scores that nominate a few candidate terms out of millions.

A parent's probe is the residuals times that parent, centred and of unit length. Its inner product with a
standardised variable is then about the z-score of the parent times that variable. So one matrix product
screens every parent with every variable, as in sure independence screening (Fan and Lv 2008).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csc_array

from fiddle_econml import _tuned as tuned
from fiddle_econml._fastnn.design import (
    ABOVE,
    BELOW,
    FALL,
    LINEAR,
    RISE,
    SIGN,
    Atom,
    Design,
    Term,
    apply_shape,
    linear_term,
)
from fiddle_econml._utils.arithmetic import ratio_or_zero
from fiddle_econml._utils.shards import Array, alone, row_blocks, row_count, total, totals, workers

_BINS = 32  # between a variable's quantiles
_KNOT_SAMPLE = 4096  # rows from which those are found
_NUDGES = (-0.04, -0.02, -0.008, 0.008, 0.02, 0.04)  # in standard deviations; a central bin is 0.08 wide
_GATHERED_CELLS = 2**22  # a limit on traffic
_DISTINCT = 1e-4  # standard deviations; values that are nearer may differ by rounding alone

_MOST_NOMINEES = {
    "slope": 40,
    "parent by idiosyncratic part": 25,
    "parent by column": 8,
    "square": 8,
    "product": 60,
    "cube": 15,
    "step": 20,
    "step by parent": 12,
}
"""Limits on time, for one round."""

_LEAST_SQUARED_Z = {"product": 3.0, "cube": 4.0, "step": 5.0, "step by parent": 9.0}
"""About half of each kind's price in selection. A term that is far below it is not worth an exact test."""

# Each keeps the z-score of a vector that does not vary at zero.
_LEAST_LENGTH = 1e-15
_LEAST_SQUARES = 1e-12
_LEAST_PATTERN_VARIANCE = 1e-8
_LEAST_CUBE_VARIANCE = 1e-6
_LEAST_SQUARE_VARIANCE = 0.05  # the square of a balanced 0/1 column is nearly constant
_LEAST_LEFT_OUT = 1e-3  # of one minus a row's leverage


def left_out_variances(terms: Array, residuals: Array, weight: Array) -> Array:
    """Return the HC3 variance of each score z'r, for the (terms, rows) z and the weighted residuals r.

    Each row's residual is taken from a fit of that term to the other rows (MacKinnon and White 1985):

        sum_i [z_i (r_i - w_i z_i b) / (1 - h_i)]^2,    b = z'r / z'Wz,    h_i = w_i z_i^2 / z'Wz.

    A term that fits a few dozen rows well gets a small variance. One that rests on a handful, which can agree
    by luck, gets an infinite one. Its rows are counted as Kish's effective number.
    """
    residuals = residuals.astype(np.float32)
    weight = weight.astype(np.float32)
    moments = [terms @ residuals, np.square(terms) @ weight, np.square(np.square(terms)) @ np.square(weight)]
    scores, squares, fourth_powers = total(moments).astype(np.float32)
    effective_rows = ratio_or_zero(squares**2, fourth_powers.astype(float))
    inverse_squares = 1 / np.maximum(squares, _LEAST_SQUARES)[:, None]
    variances = np.zeros(len(terms))
    for rows in row_blocks(terms.shape[1], 4 * len(terms), min_rows=256):
        z = terms[:, rows]
        influence = z * weight[rows] * inverse_squares
        leverage = influence * z
        left_out = (
            z * (residuals[rows] - influence * scores[:, None]) / np.maximum(1 - leverage, _LEAST_LEFT_OUT)
        )
        variances += np.einsum("ij,ij->i", left_out, left_out)
    return np.where(effective_rows >= tuned.FEWEST_SUPPORTING_ROWS, total(variances), np.inf)


def strongest(values: Array, count: int, threshold: float) -> list[tuple[int, ...]]:
    """Return the indices of the `count` largest entries above `threshold`, largest first."""
    flat = values.ravel()
    above = np.flatnonzero(flat > threshold)
    best = above[np.argsort(-flat[above], kind="stable")[:count]]
    return [tuple(map(int, index)) for index in zip(*np.unravel_index(best, values.shape), strict=True)]


@dataclass
class _Binned:
    """One variable cut at its quantiles, with the steps and then the hinges that it offers."""

    codes: Array  # (rows,): each row's bin
    atoms: list[Atom]
    patterns: Array  # (atoms, bins): each atom's value in each bin, less its linear trend, with unit variance


class Screen:
    """Ranks products of a parent term with one more variable, by their fit to the residuals.

    Selection would take hundreds of exchanges between workers. So if its rows are few enough, each worker
    gets them all, as the screen `whole`, and selects alone.
    """

    def __init__(self, design: Design) -> None:
        self.design = design
        self.n_rows = row_count(design)
        self.whole: Screen | None = None
        if workers().size > 1 and self.n_rows * design.p <= _GATHERED_CELLS:
            whole_design = design.gathered()
            with alone():
                self.whole = Screen(whole_design)
        self._binned: dict[int, _Binned] = {}  # each variable is cut when it is first needed
        moments = np.zeros((2, len(design.filled)))
        for rows in row_blocks(len(design), len(design.filled)):
            squares = self._squares(rows)
            moments[0] += squares.sum(axis=0)
            moments[1] += np.einsum("ij,ij->j", squares, squares)
        second, fourth = total(moments) / self.n_rows
        self._variance_of_squares = np.maximum(fourth - second**2, _LEAST_SQUARE_VARIANCE)

    def probes(self, parents: Sequence[Term], residuals: Array) -> Array:
        """Return the (parents, rows) residuals times each parent, centred and of unit length."""
        probes = self.design.evaluate(parents)
        probes *= residuals.astype(np.float32)
        means = total(probes.sum(axis=1)) / self.n_rows
        probes -= means[:, None].astype(np.float32)
        lengths = np.sqrt(total(np.einsum("ij,ij->i", probes, probes))) + _LEAST_LENGTH
        probes /= lengths[:, None].astype(np.float32)
        return probes

    def columns(self, parents: Sequence[Term], probes: Array) -> list[Term]:
        """Nominate terms in any of the p columns. The first parent is the intercept."""
        design = self.design
        projection = design.projection
        threshold = np.log(design.p)  # half of a new column's price
        z = _column_products(design, probes)  # (parents, p)
        found = [linear_term(j) for (j,) in strongest(z[0] ** 2, _MOST_NOMINEES["slope"], threshold / 2)]

        best = strongest(z[1:] ** 2, _MOST_NOMINEES["parent by idiosyncratic part"], threshold)
        found += [parents[k + 1].multiplied_by(Atom(j)) for k, j in best]
        if projection.rank:  # a column is its idiosyncratic part plus its loadings times the factors
            of_factors = total(probes @ design.factors[:, : projection.rank]) @ projection.loadings
            z_of_columns = z * projection.residual_scale + of_factors
            best = strongest(z_of_columns[1:] ** 2, _MOST_NOMINEES["parent by column"], threshold)
            found += [parents[k + 1].multiplied_by(Atom(design.raw(j))) for k, j in best]

        blocks = row_blocks(len(design), len(design.filled))
        with_squares = total(sum(probes[0, rows] @ self._squares(rows) for rows in blocks))
        best = strongest(with_squares**2 / self._variance_of_squares, _MOST_NOMINEES["square"], threshold)
        squared_columns = [int(design.filled[k]) for (k,) in best]
        return found + [linear_term(j).multiplied_by(Atom(j)) for j in squared_columns]

    def products(self, parents: Sequence[Term], probes: Array, pool: Sequence[int]) -> list[Term]:
        """Nominate products of the parents with the variables in `pool`."""
        z = total(probes @ self.design.truncated(self.design.values(pool)).T)
        best = strongest(z**2, _MOST_NOMINEES["product"], _LEAST_SQUARED_Z["product"])
        return [parents[k].multiplied_by(Atom(pool[v])) for k, v in best]

    def cubes(self, intercepts: Sequence[Term], residuals: Array, pool: Sequence[int]) -> list[Term]:
        """Nominate products of three variables, which need not show in any product of two."""
        values = self.design.truncated(self.design.values(pool))
        first, second = np.triu_indices(len(pool))
        pairs = values[first] * values[second]
        by_intercept = [pairs @ (values * probe).T for probe in self.probes(intercepts, residuals)]
        sums, squares = totals(by_intercept, np.square(pairs) @ np.square(values).T)
        squared_z = sums**2 / (squares / self.n_rows + _LEAST_CUBE_VARIANCE)  # (intercepts, pairs, third)
        is_in_order = second[:, None] <= np.arange(len(pool))  # so that each triple counts once
        best = strongest(
            np.where(is_in_order, squared_z, 0), _MOST_NOMINEES["cube"], _LEAST_SQUARED_Z["cube"]
        )
        return [
            Term(tuple(sorted(Atom(pool[v]) for v in (first[pair], second[pair], third))), intercepts[k].arm)
            for k, pair, third in best
        ]

    def thresholds(self, parents: Sequence[Term], probes: Array, pool: Sequence[int]) -> list[Term]:
        """Nominate steps and hinges in the variables in `pool`, alone or times a parent."""
        if not pool:
            return []
        binned = self._binned_variables(pool)
        sums = self._sums_by_bin(binned, probes)

        # For each variable, parent and shape (step or hinge), only the best knot competes.
        squared_z = np.zeros((len(pool), 2, len(parents)))
        best_atom = np.zeros(squared_z.shape, dtype=int)
        for v, variable in enumerate(binned):
            if variable.atoms:
                by_knot = np.square(variable.patterns @ sums[v]).reshape(2, -1, len(parents))
                first_atom_of_shape = np.array([[0], [by_knot.shape[1]]])
                squared_z[v] = by_knot.max(axis=1)
                best_atom[v] = first_atom_of_shape + by_knot.argmax(axis=1)

        found = []
        n_intercepts = sum(not parent.atoms for parent in parents)  # they come first
        alone, by_parent = np.split(squared_z, [n_intercepts], axis=2)
        for v, shape, k in strongest(alone, _MOST_NOMINEES["step"], _LEAST_SQUARED_Z["step"]):
            found.append(parents[k].multiplied_by(binned[v].atoms[best_atom[v, shape, k]]))
        for v, shape, k in strongest(
            by_parent, _MOST_NOMINEES["step by parent"], _LEAST_SQUARED_Z["step by parent"]
        ):
            atom = binned[v].atoms[best_atom[v, shape, n_intercepts + k]]
            parent = parents[n_intercepts + k]
            mirrored = atom._replace(shape=BELOW if atom.shape == ABOVE else FALL)
            found += [parent.multiplied_by(atom), parent.multiplied_by(mirrored), Term((atom,), parent.arm)]
        return found

    def neighbours(self, term: Term) -> list[Term]:
        """Return the term with one knot moved to the next quantile on either side."""
        found = []
        for position, atom in enumerate(term.atoms):
            # Another model may have cut the variable elsewhere, and this one not at all.
            if atom.shape != LINEAR and atom.variable in self._binned:
                knots = sorted({offered.knot for offered in self._binned[atom.variable].atoms})
                here = int(np.searchsorted(knots, atom.knot))
                near = knots[max(here - 1, 0) : here] + knots[here + 1 : here + 2]
                found += [_with_knot(term, position, knot) for knot in near]
        return found

    def nudged(self, term: Term) -> list[Term]:
        """Return the term with one step moved by less than a bin, since a step's error is in its place."""
        return [
            _with_knot(term, position, atom.knot + nudge)
            for position, atom in enumerate(term.atoms)
            if atom.shape in (ABOVE, BELOW, SIGN)
            for nudge in _NUDGES
        ]

    def hinges(self, variable: int) -> list[Term]:
        """Return a linear spline's basis, which can follow any smooth curve in one variable."""
        [binned] = self._binned_variables([variable])
        return [linear_term(variable), *(Term((atom,)) for atom in binned.atoms if atom.shape == RISE)]

    def _squares(self, rows: slice) -> Array:
        squares = np.square(self.design.take(rows).tile(self.design.filled))
        return np.minimum(squares, self.design.truncation**2, out=squares)

    def _sums_by_bin(self, binned: list[_Binned], probes: Array) -> Array:
        """Return the (variables, bins, probes) sums, by one product with a sparse matrix of memberships."""
        n_rows = len(self.design)
        n_variables = len(binned)
        bins = np.stack([variable.codes for variable in binned], axis=1)
        bins = bins + np.arange(n_variables, dtype=np.int32) * _BINS
        starts = np.arange(n_rows + 1, dtype=np.int32) * n_variables
        memberships = csc_array(
            (np.ones(bins.size, np.float32), bins.ravel(), starts), shape=(n_variables * _BINS, n_rows)
        )
        return total(memberships @ probes.T).reshape(n_variables, _BINS, -1)

    def _binned_variables(self, variables: Sequence[int]) -> list[_Binned]:
        if new := [variable for variable in variables if variable not in self._binned]:
            self._binned.update(zip(new, self._cut(new), strict=True))
        return [self._binned[variable] for variable in variables]

    def _cut(self, variables: list[int]) -> list[_Binned]:
        values = self.design.truncated(self.design.values(variables))
        stride = max(self.n_rows // _KNOT_SAMPLE, 1)
        samples = np.sort(np.hstack(workers().gather(values[:, ::stride])), axis=1)
        all_knots = [_knots(sample) for sample in samples]
        all_codes = []
        moments = []
        for knots, column in zip(all_knots, values, strict=True):
            codes = np.searchsorted(knots, column).astype(np.uint8)
            all_codes.append(codes)
            moments.append([np.bincount(codes, None, _BINS), np.bincount(codes, column, _BINS)])

        binned = []
        for variable, knots, codes, (counts, sums) in zip(
            variables, all_knots, all_codes, total(moments), strict=True
        ):
            if len(knots) < 2:  # a binary variable has no shape beyond its linear term
                knots = knots[:0]
            atoms = [Atom(variable, shape, float(knot)) for shape in (ABOVE, RISE) for knot in knots]
            patterns = _patterns(knots, sums / np.maximum(counts, 1), counts / self.n_rows)
            binned.append(_Binned(codes, atoms, patterns))
        return binned


def _column_products(design: Design, probes: Array) -> Array:
    """Return the (probes, p) inner products with the idiosyncratic parts."""
    return total(design.idiosyncratic.rmatvec(probes.astype(np.float32, copy=False)))


def _with_knot(term: Term, position: int, knot: float) -> Term:
    others = Term(term.atoms[:position] + term.atoms[position + 1 :], term.arm)
    return others.multiplied_by(term.atoms[position]._replace(knot=knot))


def _patterns(knots: Array, means: Array, fractions: Array) -> Array:
    """Return each step and hinge at the bins' `means`, less its linear trend, and with a variance of one.

    `fractions` are the bins' fractions of the rows.
    """
    patterns = np.vstack([apply_shape(means, shape, knots[:, None]) for shape in (ABOVE, RISE)])
    for trend in (np.ones(_BINS), means - fractions @ means):
        slopes = patterns @ (fractions * trend) / (fractions @ trend**2 + _LEAST_SQUARES)
        patterns -= np.outer(slopes, trend)
    variances = patterns**2 @ fractions + _LEAST_PATTERN_VARIANCE
    patterns /= np.sqrt(variances)[:, None]
    return patterns


def _knots(ordered: Array) -> Array:
    """Cut near the quantiles, between distinct values, so that rounding moves no row across."""
    gaps = np.flatnonzero(np.diff(ordered) > _DISTINCT)
    if len(gaps) >= _BINS:
        quantiles = np.arange(1, _BINS) * len(ordered) / _BINS
        nearest = np.minimum(np.searchsorted(gaps, quantiles), len(gaps) - 1)
        gaps = gaps[np.unique(nearest)]
    return (ordered[gaps] + ordered[gaps + 1]) / 2
