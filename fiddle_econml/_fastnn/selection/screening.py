"""For step 2: cheap z-scores that nominate a few candidate terms out of millions."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csc_array

from fiddle_econml._base.shards import Array, row_blocks, row_count, total, totals, workers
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

_BINS = 32
_KNOT_SAMPLE = 4096
_LEAST_SUPPORT = 8  # rows that a term effectively rests on; fewer can agree by chance
_NUDGES = (-0.04, -0.02, -0.008, 0.008, 0.02, 0.04)  # in standard deviations; a central bin is 0.08 wide
_LEAST_Z2 = {"product": 3.0, "cube": 4.0, "step": 5.0, "step by parent": 9.0}
"""About half of each kind's price in selection: a term far below it is not worth an exact test."""


def column_products(design: Design, probes: Array) -> Array:
    """Return the (probes, p) inner products with the idiosyncratic parts."""
    return total(design.idiosyncratic.against(probes.astype(np.float32, copy=False)))


def linear_scores(design: Design, score: Array) -> Array:
    """Return each column's squared z-score against a model's residuals."""
    return column_products(design, score[None])[0] ** 2 / (total(score @ score) + 1e-30)


def left_out_variances(terms: Array, score: Array, weight: Array) -> Array:
    """The sandwich variance of each (terms, rows) term's sum with `score`, were each row's residual taken
    from a fit of that term to the other rows.

    A term that fits a few dozen rows well gets a small variance. One on a handful gets an infinite one.
    """
    score, weight = score.astype(np.float32), weight.astype(np.float32)
    parts = [terms @ score, np.square(terms) @ weight, np.square(np.square(terms)) @ np.square(weight)]
    sums, squares, fourths = total(parts).astype(np.float32)
    support = squares**2 / (fourths.astype(float) + 1e-30)
    variances, inverse = np.zeros(len(terms)), 1 / np.maximum(squares, 1e-12)[:, None]
    for rows in row_blocks(terms.shape[1], 4 * len(terms), min_rows=256):
        block = terms[:, rows]
        pull = block * weight[rows] * inverse
        left_out = block * (score[rows] - pull * sums[:, None]) / np.maximum(1 - pull * block, 1e-3)
        variances += np.einsum("ij,ij->i", left_out, left_out)
    return np.where(support >= _LEAST_SUPPORT, total(variances), np.inf)


def strongest(z2: Array, count: int, threshold: float) -> list[tuple[int, ...]]:
    """Return the indices of the `count` largest entries above `threshold`, largest first."""
    flat = z2.ravel()
    above = np.flatnonzero(flat > threshold)
    best = above[np.argsort(-flat[above], kind="stable")[:count]]
    return [tuple(map(int, index)) for index in zip(*np.unravel_index(best, z2.shape), strict=True)]


@dataclass
class _Binned:
    """One variable cut at its quantiles, with the steps and hinges that it offers."""

    codes: Array  # (rows,)
    atoms: list[Atom]
    patterns: Array  # (atoms, bins): each atom's mean in each bin, less its linear trend


class Screen:
    """Ranks products of a parent term with one more variable, by their fit to the residuals."""

    def __init__(self, design: Design) -> None:
        self.design, self._n = design, row_count(design)
        self._binned: dict[int, _Binned] = {}
        moments = np.zeros((2, len(design.filled)))
        for rows in row_blocks(len(design), len(design.filled)):
            square = self._squares(rows)
            moments += square.sum(axis=0), np.einsum("ij,ij->j", square, square)
        self._square_mean, fourth = total(moments) / self._n
        self._square_variance = np.maximum(fourth - self._square_mean**2, 0.05)

    def probes(self, parents: Sequence[Term], score: Array) -> Array:
        """Return residuals times each parent, centred and of unit length."""
        probes = self.design.evaluate(parents)
        probes *= score.astype(np.float32)
        probes -= (total(probes.sum(axis=1)) / self._n)[:, None].astype(np.float32)
        length = np.sqrt(total(np.einsum("ij,ij->i", probes, probes))) + 1e-15
        probes /= length[:, None].astype(np.float32)
        return probes

    def columns(self, parents: Sequence[Term], probes: Array) -> list[Term]:
        """Nominate terms in any of the p columns. The first parent is the intercept."""
        design, projection = self.design, self.design.projection
        threshold = np.log(design.p)
        z = column_products(design, probes)
        found = [linear_term(j) for (j,) in strongest(z[0] ** 2, 40, threshold / 2)]
        found += [parents[k + 1].times(Atom(j)) for k, j in strongest(z[1:] ** 2, 25, threshold)]
        if projection.rank:
            common = total(probes @ design.factors[:, : projection.rank]) @ projection.loadings
            raw = (z * projection.residual_scale + common)[1:] ** 2
            found += [parents[k + 1].times(Atom(design.raw(j))) for k, j in strongest(raw, 8, threshold)]
        curvature = total(
            sum(probes[0, rows] @ self._squares(rows) for rows in row_blocks(len(design), len(design.filled)))
        )
        squares = strongest(curvature**2 / self._square_variance, 8, threshold)
        return found + [linear_term(j).times(Atom(int(j))) for j in design.filled[[k for (k,) in squares]]]

    def products(self, parents: Sequence[Term], probes: Array, pool: Sequence[int]) -> list[Term]:
        """Nominate products of the parents with the variables in `pool`."""
        z = total(probes @ self.design.truncated(self.design.values(pool)).T)
        return [parents[k].times(Atom(pool[v])) for k, v in strongest(z**2, 60, _LEAST_Z2["product"])]

    def cubes(self, arms: Sequence[Term], score: Array, pool: Sequence[int]) -> list[Term]:
        """Nominate products of three variables, which need not show in any product of two."""
        values = self.design.truncated(self.design.values(pool))
        first, second = np.triu_indices(len(pool))
        pairs, probes = values[first] * values[second], self.probes(arms, score)
        sums, squares = totals(
            [pairs @ (values * probe).T for probe in probes], np.square(pairs) @ np.square(values).T
        )
        variance = squares / self._n
        z2 = sums**2 / (variance + 1e-6) * (second[:, None] <= np.arange(len(pool)))
        return [
            Term(tuple(sorted(Atom(pool[v]) for v in (first[k], second[k], third))), arms[a].arm)
            for a, k, third in strongest(z2, 15, _LEAST_Z2["cube"])
        ]

    def thresholds(self, parents: Sequence[Term], probes: Array, pool: Sequence[int]) -> list[Term]:
        """Nominate steps and hinges in the variables in `pool`, alone or times a parent."""
        if not pool:
            return []
        self._bin([v for v in pool if v not in self._binned])
        binned = [self._binned[v] for v in pool]
        rows, width = len(self.design), len(pool)
        bins = np.stack([b.codes for b in binned], axis=1) + np.arange(width, dtype=np.int32) * _BINS
        members = csc_array(
            (np.ones(bins.size, np.float32), bins.ravel(), np.arange(rows + 1, dtype=np.int32) * width),
            shape=(width * _BINS, rows),
        )
        sums = total(members @ probes.T).reshape(width, _BINS, -1)
        z2 = np.zeros((width, 2, len(parents)))
        best = np.zeros(z2.shape, dtype=int)
        for v, variable in enumerate(binned):
            if variable.atoms:
                by_shape = np.square(variable.patterns @ sums[v]).reshape(2, -1, len(parents))
                z2[v] = by_shape.max(axis=1)
                best[v] = by_shape.argmax(axis=1) + np.array([[0], [by_shape.shape[1]]])
        found = []
        alone = sum(not parent.atoms for parent in parents)  # intercepts come first
        for v, shape, k in strongest(z2[:, :, :alone], 20, _LEAST_Z2["step"]):
            found.append(parents[k].times(binned[v].atoms[best[v, shape, k]]))
        for v, shape, k in strongest(z2[:, :, alone:], 12, _LEAST_Z2["step by parent"]):
            atom, parent = binned[v].atoms[best[v, shape, k + alone]], parents[k + alone]
            mirror = atom._replace(shape=BELOW if atom.shape == ABOVE else FALL)
            found += [parent.times(atom), parent.times(mirror), Term((atom,), parent.arm)]
        return found

    def neighbours(self, term: Term) -> list[Term]:
        """Return the term with one knot moved to the next quantile on either side."""
        found = []
        for position, atom in enumerate(term.atoms):
            if atom.shape != LINEAR and atom.variable in self._binned:
                knots = sorted({a.knot for a in self._binned[atom.variable].atoms})
                rest = Term(term.atoms[:position] + term.atoms[position + 1 :], term.arm)
                # Another model may have cut the variable elsewhere, or not at all.
                here = int(np.searchsorted(knots, atom.knot))
                near = knots[max(here - 1, 0) : here] + knots[here + 1 : here + 2]
                found += [rest.times(atom._replace(knot=knot)) for knot in near]
        return found

    def nudged(self, term: Term) -> list[Term]:
        """Return the term with one step moved by less than a bin, since a step's error is in its place."""
        return [
            Term(term.atoms[:position] + term.atoms[position + 1 :], term.arm).times(
                atom._replace(knot=atom.knot + move)
            )
            for position, atom in enumerate(term.atoms)
            if atom.shape in (ABOVE, BELOW, SIGN)
            for move in _NUDGES
        ]

    def hinges(self, variable: int) -> list[Term]:
        """Return terms that together can follow any smooth curve in one variable."""
        self._bin([variable] * (variable not in self._binned))
        return [linear_term(variable), *(Term((a,)) for a in self._binned[variable].atoms if a.shape == RISE)]

    def _squares(self, rows: slice) -> Array:
        square = np.square(self.design.take(rows).tile(self.design.filled))
        return np.minimum(square, self.design.truncation**2, out=square)

    def _bin(self, variables: list[int]) -> None:
        if not variables:
            return
        values = self.design.truncated(self.design.values(variables))
        stride = max(self._n // _KNOT_SAMPLE, 1)
        samples = np.sort(np.hstack(workers().gather(values[:, ::stride])), axis=1)
        cuts = [_knots(sample) for sample in samples]
        bins = [
            np.searchsorted(knots, column).astype(np.uint8)
            for knots, column in zip(cuts, values, strict=True)
        ]
        sums = total(
            [
                [np.bincount(b, w, _BINS) for w in (None, column)]
                for b, column in zip(bins, values, strict=True)
            ]
        )
        for variable, knots, codes, (count, first) in zip(variables, cuts, bins, sums, strict=True):
            share, level = count / self._n, first / np.maximum(count, 1)
            if len(knots) < 2:  # a binary variable has no shape beyond its linear term
                knots = knots[:0]
            patterns = np.vstack([apply_shape(level, s, knots[:, None]) for s in (ABOVE, RISE)])
            for trend in (np.ones(_BINS), level - share @ level):
                patterns -= np.outer(patterns @ (share * trend) / (share @ trend**2 + 1e-12), trend)
            patterns /= np.sqrt(patterns**2 @ share + 1e-8)[:, None]
            atoms = [Atom(variable, s, float(knot)) for s in (ABOVE, RISE) for knot in knots]
            self._binned[variable] = _Binned(codes, atoms, patterns)


def _knots(ordered: Array) -> Array:
    """Cut near the quantiles, between distinct values, so that rounding moves no row across."""
    gaps = np.flatnonzero(np.diff(ordered) > 1e-4)
    if len(gaps) >= _BINS:
        wanted = np.arange(1, _BINS) * len(ordered) / _BINS
        gaps = gaps[np.unique(np.minimum(np.searchsorted(gaps, wanted), len(gaps) - 1))]
    return (ordered[gaps] + ordered[gaps + 1]) / 2
