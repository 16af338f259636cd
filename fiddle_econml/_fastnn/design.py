"""What a model is fitted to: rows of factors and idiosyncratic parts, and the terms made of them."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from fiddle_econml._factors.projection import Projection
from fiddle_econml._stored import stored
from fiddle_econml._utils.matrix import Matrix
from fiddle_econml._utils.shards import Array, total, workers

LINEAR, ABOVE, BELOW, RISE, FALL, SIGN = range(6)
"""Shapes of an atom: v, 1[v > knot], 1[v <= knot], max(v - knot, 0), max(knot - v, 0), sign(v - knot)."""

ALL_ARMS = -1
_LONG = 10_000  # rows, from which sums in float32 are precise enough
_LEAST_SCALE = 1e-12  # so that a constant column is zero


@stored
class Atom(NamedTuple):
    variable: int
    shape: int = LINEAR
    knot: float = 0.0


@stored
class Term(NamedTuple):
    """A product of atoms, acting in one arm or in all. With no atoms it is an intercept."""

    atoms: tuple[Atom, ...] = ()
    arm: int = ALL_ARMS

    def multiplied_by(self, atom: Atom) -> Term:
        return Term(tuple(sorted((*self.atoms, atom))), self.arm)

    @property
    def is_linear(self) -> bool:
        return len(self.atoms) == 1 and self.atoms[0].shape == LINEAR


def linear_term(variable: int, arm: int = ALL_ARMS) -> Term:
    return Term((Atom(int(variable)),), arm)


def variables_of(terms: Iterable[Term]) -> list[int]:
    return sorted({atom.variable for term in terms for atom in term.atoms})


@dataclass
class Design:
    """Rows in the form that selection and the networks read.

    Variables are numbered: j is the idiosyncratic part of column j, p + j is column j itself
    (standardised), and 2p + k is factor k. Extra inputs, which are a network's or another
    model's predictions, follow the factors. Where the spectrum leaves the number of factors in doubt, j - kp
    is column j less only the first k of them.
    """

    projection: Projection
    factors: Array  # (n, factors + extra_inputs)
    idiosyncratic: Matrix  # (n, p)
    arms: Array  # (n, arms) indicators; a single column of ones without a treatment
    truncation: float
    # Columns that are not nearly all zero.
    filled: Array = field(default_factory=lambda: np.empty(0, dtype=int))

    def __len__(self) -> int:
        return len(self.factors)

    @property
    def p(self) -> int:
        return int(self.idiosyncratic.shape[1])

    @property
    def n_arms(self) -> int:
        return int(self.arms.shape[1])

    @property
    def is_long(self) -> bool:
        return len(self) >= _LONG

    @property
    def factor_variables(self) -> list[int]:
        return [2 * self.p + k for k in range(self.factors.shape[1])]

    def is_factor(self, variable: int) -> bool:
        return variable >= 2 * self.p

    def raw(self, column: int) -> int:
        """The variable that is the column itself."""
        return int(column) + self.p if self.projection.rank else int(column)

    def with_rank(self, term: Term, k: int) -> Term:
        """The same term, had the idiosyncratic parts been defined by the first k factors."""
        atoms = [
            atom
            if self.is_factor(atom.variable)
            else atom._replace(variable=atom.variable % self.p - k * self.p)
            for atom in term.atoms
        ]
        return Term(tuple(sorted(atoms)), term.arm)

    def columns_of(self, variables: Iterable[int]) -> list[int]:
        return sorted({v % self.p for v in variables if not self.is_factor(v)})

    def take(self, rows: slice | Array) -> Design:
        part = self.idiosyncratic.take(rows)
        return replace(self, factors=self.factors[rows], idiosyncratic=part, arms=self.arms[rows])

    def gathered(self) -> Design:
        """The rows of all workers, as a dense table. Take a sample first."""
        by_worker = workers().gather([self.factors, self.idiosyncratic.dense(), self.arms])
        factors, idiosyncratic, arms = (np.concatenate(parts) for parts in zip(*by_worker, strict=True))
        return replace(
            self, factors=factors, idiosyncratic=Matrix(idiosyncratic, self.idiosyncratic.device), arms=arms
        )

    def pooled(self) -> Design:
        """The same rows, all in one arm."""
        return replace(self, arms=np.ones((len(self), 1), dtype=np.float32))

    def with_extra_inputs(self, extra_inputs: Array) -> Design:
        return replace(self, factors=np.hstack([self.factors, extra_inputs.astype(self.factors.dtype)]))

    def values(self, variables: Sequence[int]) -> Array:
        """Return a (variables, rows) array.

        A column is s u + b'f, for its idiosyncratic part u with the scale s, its loadings b and the factors
        f. To take only the first k factors out of it is to put the others back beside s u.
        """
        ids = np.asarray(variables, dtype=np.intp)
        is_factor = ids >= 2 * self.p
        columns = ids % self.p
        out = self.idiosyncratic.columns(columns)
        has_factors = ((ids >= self.p) | (ids < 0)) & ~is_factor
        if has_factors.any():
            projection = self.projection
            j = columns[has_factors]
            n_taken_out = -(ids[has_factors, None] // self.p)
            loadings = np.where(np.arange(projection.rank) >= n_taken_out, projection.loadings[:, j].T, 0)
            idiosyncratic_scale = projection.residual_scale[j, None]
            unscaled = (
                out[has_factors] * idiosyncratic_scale + loadings @ self.factors[:, : projection.rank].T
            )
            variance = idiosyncratic_scale**2 + np.square(loadings).sum(axis=1, keepdims=True)
            out[has_factors] = unscaled / (np.sqrt(variance) + _LEAST_SCALE)
        out[is_factor] = self.factors[:, ids[is_factor] - 2 * self.p].T
        return out

    def tile(self, columns: Array) -> Array:
        """Return (rows, columns) idiosyncratic parts, for sorted `columns`. Do not write to it."""
        return self.idiosyncratic.dense(None if len(columns) == self.p else columns)

    def raw_tile(self, columns: Array) -> Array:
        """The same for the standardised columns themselves, as a new array."""
        projection = self.projection
        values = self.tile(columns) * projection.residual_scale[columns]
        values += self.factors[:, : projection.rank] @ projection.loadings[:, columns]
        return values

    def truncated(self, values: Array) -> Array:
        """The paper's Tr_M, which keeps outliers from being multiplied or fed to a network."""
        return np.clip(values, -self.truncation, self.truncation)

    def evaluate(self, terms: Sequence[Term], *, in_received_arm: bool = True) -> Array:
        """Return a (terms, rows) array. With `in_received_arm`, a term is zero outside its arm."""
        variables = variables_of(terms)
        values = self.values(variables)
        plain = dict(zip(variables, values, strict=True))
        bounded = dict(zip(variables, self.truncated(values), strict=True))
        arms = np.ascontiguousarray(self.arms.T)
        out = np.ones((len(terms), len(self)), dtype=values.dtype)
        for row, term in zip(out, terms, strict=True):
            source = plain if len(term.atoms) == 1 else bounded
            for atom in term.atoms:
                row *= apply_shape(source[atom.variable], atom.shape, atom.knot)
            if in_received_arm and term.arm != ALL_ARMS:
                row *= arms[term.arm]
        return out


def apply_shape(values: Array, shape: int, knot: float | Array) -> Array:
    if shape == LINEAR:
        return values
    if shape == ABOVE:
        return values > knot
    if shape == SIGN:
        return np.sign(values - knot)
    if shape == BELOW:
        return values <= knot
    return np.maximum(values - knot if shape == RISE else knot - values, 0)


@dataclass
class Target:
    """What is predicted. Weights add up to the effective number of rows, and numbers have unit variance."""

    values: Array  # numbers, or class codes
    weight: Array
    clusters: Array | None
    n_classes: int = 0  # zero for regression
    offset: Array | None = None  # (rows, tasks): a known part of each linear predictor
    _counts: Array | None = field(default=None, init=False, repr=False)

    @property
    def counts(self) -> Array:
        """The rows with any weight, and those of them whose value is not zero. Workers add them up once."""
        if self._counts is None:
            self._counts = total([np.count_nonzero(self.weight), np.count_nonzero(self.weight * self.values)])
        return self._counts

    @property
    def shift(self) -> Array | float:
        """The offset of a single-output problem."""
        return 0.0 if self.offset is None else self.offset[:, 0]

    def take(self, rows: slice | Array) -> Target:
        clusters = None if self.clusters is None else self.clusters[rows]
        offset = None if self.offset is None else self.offset[rows]
        return Target(self.values[rows], self.weight[rows], clusters, self.n_classes, offset)

    def tasks(self) -> list[Target]:
        """Split into single-output problems: each class against the rest, or just this one."""
        if self.n_classes <= 2:
            return [self]
        offsets = [None if self.offset is None else self.offset[:, [k]] for k in range(self.n_classes)]
        return [
            Target((self.values == k).astype(np.float64), self.weight, self.clusters, 2, offset)
            for k, offset in enumerate(offsets)
        ]
