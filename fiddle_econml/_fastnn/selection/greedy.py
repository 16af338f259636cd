"""Step 2 of docs/method.md: greedy selection under the clipped-L1 penalty, in its limit as a count.

Each round screens the residuals for a shortlist of terms, then adds and drops them one at a time,
each given all the others. A term stays when its squared z-score beats twice the log of the number
of terms like it that could have been picked; for a new column that is the paper's 2 log p.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.stats import chi2

from fiddle_econml._base.matrix import reciprocal
from fiddle_econml._base.shards import Array, cluster_sums, row_blocks, total
from fiddle_econml._fastnn.design import (
    ALL_ARMS,
    LINEAR,
    Design,
    Target,
    Term,
    linear_term,
    variables_of,
)
from fiddle_econml._fastnn.glm import GLM, Solver, Working, cross_products, dispersion, prior_precision
from fiddle_econml._fastnn.selection.screening import Screen, left_out_variances

_MAX_ROUNDS, _MAX_ROUNDS_AGAIN = 12, 3
_MAX_TERMS, _MAX_PARENTS, _MAX_POOL, _MAX_DEGREE = 250, 48, 100, 3
_MANY_WEAK, _MAX_CUBED, _MAX_NUDGED = 4, 12, 4
_ROWS_PER_TERM = 5  # with fewer, the residuals understate the noise too much to judge a further term
_INFLATED = 1.5  # a sandwich variance this many times the model's is worth a second look
_WORTH_A_MOVE = 0.1  # a smaller surplus of z^2 over the price is a tie, and moves could cycle
_STUDENT = 16  # with G clusters, z-scores have Student's tails: thresholds rise by about 1 + 16 / G
_MARGIN = 2.0  # added to every price, as in Akaike's criterion


@dataclass
class Selection:
    terms: list[Term]  # strongest first
    fit: GLM  # of the fixed terms and these
    complete: bool  # False if the term budget ran out
    rival_weights: Array


def fixed_terms(design: Design) -> list[Term]:
    """Terms that are never up for selection: each arm's intercept, and the factors."""
    intercepts = [Term(), *(Term((), arm) for arm in range(1, design.n_arms))]
    return intercepts + [linear_term(v) for v in design.factor_variables]


def select(
    screen: Screen,
    target: Target,
    penalty: float,
    hints: Sequence[Term] = (),
    start: Sequence[Term] = (),
    rivals: Array | None = None,
    nominees: Sequence[Term] = (),
    again: bool = False,
) -> Selection:
    """Choose terms for one output.

    `hints` were chosen by another model, so they cost little. `rivals` are predictions that are
    always in the model, so that terms count only for what they add to them. `nominees` are tried at
    their full price. A selection that is run `again` gets fewer rounds.
    """
    design = screen.design if rivals is None else screen.design.guided_by(rivals)
    fixed, chosen = fixed_terms(design), list(start)
    budget = int(min(_MAX_TERMS, max(information_rows(target) / _ROWS_PER_TERM, 2)))
    inflation: dict[Term, float] = {}
    fit, predictor = Solver(design, target, fixed + chosen).fit()
    for _ in range(_MAX_ROUNDS_AGAIN if again else _MAX_ROUNDS):
        working = Working.at(predictor, target)
        known = dict.fromkeys(fixed + chosen)
        terms = list(known | dict.fromkeys([*nominees, *_nominate(screen, chosen, hints, working.score)]))
        matrix = design.evaluate(terms)
        noise = dispersion(predictor, target)
        gram = total(cross_products(matrix, working, not design.is_long))
        gram[:-1, :-1] += noise * np.diag(prior_precision(terms))
        ratios = _variance_ratios(matrix, gram, len(known), working, target.clusters, noise)
        inflation.update(zip(terms[len(known) :], np.maximum(ratios, 1), strict=True))

        prices = _Prices(screen.design, terms, chosen, hints)
        prices.scale = penalty * np.array([inflation.get(term, 1.0) for term in terms])
        stepwise = _Stepwise(gram, None if target.n_classes else total(target.weight.sum()))
        order = stepwise.run(len(fixed), len(known), budget, prices)
        previous, chosen = chosen, [terms[i] for i in order]
        kept = [*range(len(fixed)), *order]
        fit = GLM(fixed + chosen, stepwise.coefficients()[kept])
        predictor = fit.coefficients @ matrix[kept]
        del matrix
        if target.n_classes:
            fit, predictor = Solver(design, target, fit.terms).fit(start=predictor)
        if set(chosen) <= set(previous) or stepwise.gain < 1:
            break
    rival_weights = fit.coefficients[len(fixed_terms(screen.design)) : len(fixed)]
    return Selection(chosen, fit, len(chosen) < budget, rival_weights)


def prune(
    design: Design, terms: list[Term], estimates: Array, covariance: Array, penalty: float
) -> list[int]:
    """Return the positions of the fixed terms, which come first, and of the others that earn their price."""
    n_fixed, precision = len(fixed_terms(design)), np.linalg.inv(covariance)
    joined = np.hstack([np.eye(len(terms)), estimates[:, None]])
    prices = _Prices(design, terms, terms[n_fixed:], ())
    prices.scale *= penalty
    order = _Stepwise(joined.T @ precision @ joined, None).run(n_fixed, len(terms), len(terms), prices)
    return [*range(n_fixed), *order]


def information_rows(target: Target) -> float:
    """The number of rows that matter for how many terms can be estimated."""
    n, events = total([np.count_nonzero(target.weight), np.count_nonzero(target.weight * target.values)])
    return float(2 * min(events, n - events) if target.n_classes else n)


def weak_columns(z2: Array, limit: int) -> list[int]:
    """Return the columns that pass Benjamini and Hochberg's rule at one half.

    When many columns each matter a little, none passes the selection threshold, yet together they
    confound. Their z-scores are then too large as a group, which this rule detects; otherwise it
    returns next to nothing. Noise can pass at one half, so a few must also pass at one fifth;
    failing that, only those that pass at one tenth are kept.
    """
    order = np.argsort(-z2, kind="stable")[:limit]
    rates = chi2.sf(z2[order], 1) * len(z2) / np.arange(1, len(order) + 1)
    lenient, fair, strict = (np.flatnonzero(rates <= rate).max(initial=-1) + 1 for rate in (0.5, 0.2, 0.1))
    return order[: lenient if fair >= _MANY_WEAK else strict].tolist()


def _nominate(screen: Screen, chosen: list[Term], hints: Sequence[Term], score: Array) -> list[Term]:
    design = screen.design
    arms = [Term(), *(Term((), a) for a in range(design.n_arms) if design.n_arms > 1)]
    in_use = [atom.variable for term in (*chosen, *hints) for atom in term.atoms]
    active = list(dict.fromkeys(design.factor_variables[:12] + in_use + design.factor_variables))
    growable = [term for term in chosen if len(term.atoms) < _MAX_DEGREE]
    mains = [linear_term(v) for v in active[: _MAX_PARENTS // 2]]
    parents = list(dict.fromkeys(arms + mains + growable))[: len(arms) + _MAX_PARENTS]
    probes = screen.probes(parents, score)

    wide = len(arms) + len(mains)
    found = screen.columns(parents[:wide], probes[:wide])
    if design.p <= _MAX_POOL:
        columns: Iterable[int] = range(design.p)
    else:
        columns = design.columns_of(active[:24] + variables_of(found[:8]))
    pool = active[:48] + [design.raw(j) for j in columns]
    if not design.projection.rank_is_clear:
        products = [t for t in chosen if len(t.atoms) > 1 and all(a.shape == LINEAR for a in t.atoms)]
        ranks = range(1, min(design.projection.rank, 12))
        found += [design.with_rank(term, k) for term in products[:10] for k in ranks]
        for shift in [v // design.p * design.p for v in in_use if v < 0][:1]:
            pool += [j + shift for j in design.columns_of(active[:36])]
    pool = list(dict.fromkeys(pool))
    found += screen.products(parents, probes, pool) + screen.thresholds(parents, probes, pool)
    found += [linear_term(j) for j in design.columns_of(active)] + list(hints)
    found += screen.cubes(arms, score, list(dict.fromkeys(in_use + active))[:_MAX_CUBED])
    for term in chosen[:20]:
        found += screen.neighbours(term)
    for term in chosen[:_MAX_NUDGED]:
        found += screen.nudged(term)
    # A term found in one arm may belong in all, and the other way round.
    if design.n_arms > 1:
        found += [Term(term.atoms) for term in chosen]
        found += [Term(term.atoms, arm.arm) for term in chosen[:8] for arm in arms]
    return found


def _variance_ratios(
    matrix: Array, gram: Array, n_known: int, working: Working, clusters: Array | None, noise: float
) -> Array:
    """Compare the sandwich variance of each candidate's score with the model-based one.

    Dividing z-scores by this keeps out terms that rest on a few outliers, heavy weights or
    clusters.
    """
    known, new = slice(n_known), slice(n_known, len(matrix))
    regression = np.linalg.solve(gram[known, known], gram[known, new])
    nominal = np.diag(gram)[new] - np.einsum("ij,ij->j", gram[known, new], regression)
    fresh = matrix[new]
    sandwich, score = np.zeros(len(fresh)), working.score.astype(np.float32)
    residualised = regression.T.astype(np.float32)
    scores = np.empty_like(fresh) if clusters is not None else None
    for rows in row_blocks(matrix.shape[1], len(matrix), min_rows=1024):
        block = (fresh[:, rows] - residualised @ matrix[known, rows]) * score[rows]
        sandwich += np.einsum("ij,ij->i", block, block)
        if scores is not None:
            scores[:, rows] = block
    sandwich, design_effect = total(sandwich), np.ones(len(fresh))
    if scores is not None and clusters is not None:
        sums = cluster_sums(scores.T, clusters)
        clustered = np.square(sums).sum(axis=0) / (sandwich + 1e-30)
        expected = _moulton((fresh - residualised @ matrix[known]).T, working, clusters)
        design_effect = np.maximum(np.maximum(clustered, expected) * (1 + _STUDENT / len(sums)), 1)
    # These residuals still hold the candidate's own effect, which matters if it is large and on few rows.
    doubtful = np.flatnonzero(sandwich > _INFLATED * noise * nominal)
    if len(doubtful):
        own = fresh[doubtful] - residualised[doubtful] @ matrix[known]
        sandwich[doubtful] = np.minimum(sandwich[doubtful], left_out_variances(own, score, working.weight))
    return design_effect * sandwich / np.maximum(noise * nominal, 1e-18)


def _moulton(columns: Array, working: Working, clusters: Array) -> Array:
    """Each of the (rows, columns)' design effect, were the residuals equally correlated within every cluster.

    A sandwich is small by chance for a term that picks out a few clusters, and this is not.
    """
    root = np.sqrt(working.weight)
    values = np.column_stack([root > 0, working.score * reciprocal(root), columns * root[:, None]])
    squares = total(np.square(values).sum(axis=0)) + 1e-30
    excess = np.square(cluster_sums(values, clusters)).sum(axis=0) / squares - 1
    return 1 + np.clip(excess[1] / max(excess[0], 1e-9), 0, 1) * excess[2:]


class _Prices:
    """The squared z-score that each term must reach, given the other terms in the model."""

    def __init__(self, design: Design, terms: list[Term], chosen: list[Term], hints: Sequence[Term]) -> None:
        free = set(design.columns_of(variables_of(hints)))
        n_active = len(variables_of([*chosen, *hints])) + len(design.factor_variables) + 1
        columns = [set(design.columns_of(variables_of([term]))) - free for term in terms]
        position = {j: k for k, j in enumerate(sorted(set().union(*columns)))}
        self._uses = np.zeros((len(terms), len(position)))
        for row, used in zip(self._uses, columns, strict=True):
            row[[position[j] for j in used]] = 1
        self._entry = 2 * math.log(max(design.p / n_active, 1))
        self._shape = np.array([_log_alternatives(t, n_active, design.n_arms) for t in terms]) * 2
        hinted = set(hints)
        self._shape[[term in hinted for term in terms]] = 2 * math.log(len(hints) + 1)
        self.scale = np.ones(len(terms))

    def new_columns(self, inside: Array) -> Array:
        """Count the columns that each term brings in, or that only it keeps in."""
        users = inside @ self._uses
        return np.where(inside, self._uses @ (users == 1), self._uses @ (users == 0))

    def given(self, new_columns: Array) -> Array:
        return self.scale * (_MARGIN + self._shape + self._entry * new_columns)


def _log_alternatives(term: Term, n_active: int, n_arms: int) -> float:
    variables = Counter(atom.variable for atom in term.atoms)
    count = n_active ** len(variables) / math.factorial(len(variables))
    count *= 2 ** (len(term.atoms) - len(variables))
    count *= 10 ** sum(atom.shape != LINEAR for atom in term.atoms)
    return math.log(max(count * (1 if term.arm == ALL_ARMS else n_arms), 1))


class _Stepwise:
    """Forward and backward selection on a Gram matrix, by the sweep operator."""

    def __init__(self, gram: Array, n: float | None) -> None:
        self._swept, self._n = gram.copy(), n  # n is None when the dispersion is known to be one
        self._floor = 1e-5 * np.diag(gram)[:-1]
        self.inside = np.zeros(len(gram) - 1, dtype=bool)
        self.gain = 0.0

    def run(self, n_fixed: int, n_known: int, budget: int, prices: _Prices) -> list[int]:
        """Return the chosen terms, strongest first."""
        self._enter_first(n_known)
        optional = np.arange(len(self.inside)) >= n_fixed
        for _ in range(4 * budget):
            new_columns = prices.new_columns(self.inside)
            surplus = self._z2() - prices.given(new_columns)
            drop = np.where(self.inside & optional, -surplus, 0)
            add = np.where(self.inside, 0, surplus) * (self.inside.sum() - n_fixed < budget)
            # A column can stand in for several factor terms at once; let those go first.
            familiar = add * (new_columns == 0)
            add = familiar if familiar.max() > max(0.2 * add.max(), _WORTH_A_MOVE) else add
            move = drop if drop.max() > _WORTH_A_MOVE else add
            if move.max() <= _WORTH_A_MOVE:
                break
            self.gain += move.max()
            self._sweep(int(move.argmax()))
        order = np.argsort(-self._z2(), kind="stable")
        return order[(self.inside & optional)[order]].tolist()

    def coefficients(self) -> Array:
        return self._swept[:-1, -1]

    def _z2(self) -> Array:
        pivots = np.abs(np.diag(self._swept)[:-1])
        z2 = self._swept[:-1, -1] ** 2 / np.maximum(pivots, 1e-300)
        if self._n is not None:
            z2 /= max(self._swept[-1, -1] / max(self._n - self.inside.sum(), 1), 1e-6)
        return np.where(self.inside | (pivots > self._floor), z2, 0)

    def _enter_first(self, count: int) -> None:
        a, head, tail = self._swept, slice(count), slice(count, None)
        inverse = np.linalg.inv(a[head, head])
        regression = inverse @ a[head, tail]
        a[tail, tail] -= a[tail, head] @ regression
        a[head, head], a[head, tail], a[tail, head] = -inverse, regression, regression.T
        self.inside[head] = True

    def _sweep(self, k: int) -> None:
        a = self._swept
        pivot, column = a[k, k], a[:, k].copy()
        a -= np.outer(column, column / pivot)
        a[k] = a[:, k] = column / (-pivot if self.inside[k] else pivot)
        a[k, k] = -1 / pivot
        self.inside[k] = not self.inside[k]
