"""Step 2 of docs/method.md: greedy selection under the paper's clipped-L1 penalty, in its limit as a count.

Each round screens the residuals for a few hundred candidate terms. It then adds and drops them one at a time,
each given all the others, and refits. Selection ends with a round that adds nothing.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fiddle_econml import _tuned as tuned
from fiddle_econml._fastnn.design import Design, Target, Term, linear_term
from fiddle_econml._fastnn.glm import GLM, PenalisedGLM, Working, cross_products, dispersion, prior_precision
from fiddle_econml._fastnn.selection.candidates import nominate, variance_ratios
from fiddle_econml._fastnn.selection.screening import Screen
from fiddle_econml._fastnn.selection.stepwise import Prices, Stepwise
from fiddle_econml._utils.shards import Array, agreed, alone, total, workers

# Limits on time.
_MOST_ROUNDS = 12
_MOST_ROUNDS_AGAIN = 3
_MOST_TERMS = 250

_UNEQUAL_CLASSES = 1.5  # a smaller ratio of the classes' mean weights is not worth a further fit


@dataclass
class Selection:
    terms: list[Term]  # strongest first
    fit: GLM  # of the mandatory terms and these
    complete: bool  # False if the budget of terms ran out
    competitor_weights: Array  # the coefficients of the `competitors`, if there were any


def mandatory_terms(design: Design) -> list[Term]:
    """Terms that are never up for selection: each arm's intercept, and the factors."""
    intercepts = [Term(), *(Term((), arm) for arm in range(1, design.n_arms))]
    return intercepts + [linear_term(variable) for variable in design.factor_variables]


def select(
    screen: Screen,
    target: Target,
    penalty: float,
    preselected: Sequence[Term] = (),
    start: Sequence[Term] = (),
    competitors: Array | None = None,
    nominees: Sequence[Term] = (),
    again: bool = False,
) -> Selection:
    """Choose the terms of one task.

    Parameters
    ----------
    penalty : float
        Multiplies every price.
    preselected : terms
        Chosen by another model, so that they cost little.
    start : terms
        The first model, beside the mandatory terms.
    competitors : (rows, predictions), optional
        Always in the model, so that terms count only for what they add to them.
    nominees : terms
        Tried in every round, at their full price.
    again : bool
        Whether `start` was selected already, so that fewer rounds will do.
    """
    if screen.whole is not None:
        target, competitors = _gathered(target, competitors)
        with alone():
            selection = select(
                screen.whole, target, penalty, preselected, start, competitors, nominees, again
            )
        return agreed(selection)

    design = screen.design if competitors is None else screen.design.with_extra_inputs(competitors)
    as_weighted = target
    target = _with_level_classes(as_weighted)
    mandatory = mandatory_terms(design)
    chosen = list(start)
    budget = int(min(_MOST_TERMS, max(information_rows(target) / tuned.ROWS_PER_TERM, 2)))
    variance_ratio: dict[Term, float] = {}  # of each term, when it was last a candidate
    predictor = PenalisedGLM(design, target, mandatory + chosen).fit().predictor
    for _ in range(_MOST_ROUNDS_AGAIN if again else _MOST_ROUNDS):
        working = Working.at(predictor, target)
        in_model = list(dict.fromkeys(mandatory + chosen))
        terms = list(
            dict.fromkeys([*in_model, *nominees, *nominate(screen, chosen, preselected, working.score)])
        )
        columns = design.evaluate(terms)  # (terms, rows)
        noise = dispersion(predictor, target)
        gram = total(cross_products(columns, working, precise=not design.is_long))
        gram[:-1, :-1] += noise * np.diag(prior_precision(terms))

        ratios = variance_ratios(columns, gram, len(in_model), working, target.clusters, noise)
        variance_ratio.update(zip(terms[len(in_model) :], ratios, strict=True))
        scale = penalty * np.array([variance_ratio.get(term, 1.0) for term in terms])
        prices = Prices(screen.design, terms, chosen, preselected, scale)
        stepwise = Stepwise(gram, n_rows=None if target.n_classes else total(target.weight.sum()))
        order = stepwise.run(len(mandatory), len(in_model), budget, prices)
        positions = [*range(len(mandatory)), *order]
        order, positions, coefficients, gain = agreed(
            (order, positions, stepwise.coefficients()[positions], stepwise.gain)
        )

        previous = chosen
        chosen = [terms[i] for i in order]
        glm = GLM(mandatory + chosen, coefficients)
        predictor = glm.coefficients @ columns[positions]
        del columns
        if target.n_classes:  # that was only one step of Newton's method
            fit = PenalisedGLM(design, target, glm.terms).fit(start=predictor)
            glm = fit.glm
            predictor = fit.predictor
        if set(chosen) <= set(previous) or gain < 1:
            break
    if target is not as_weighted:
        glm = PenalisedGLM(design, as_weighted, glm.terms).fit().glm
    competitor_weights = glm.coefficients[len(mandatory_terms(screen.design)) : len(mandatory)]
    return Selection(chosen, glm, len(chosen) < budget, competitor_weights)


def _gathered(target: Target, competitors: Array | None) -> tuple[Target, Array | None]:
    """Return the same for the rows of all workers."""
    by_worker = workers().gather([target.values, target.weight, target.clusters, target.offset, competitors])
    joined: list[Any] = [
        None if parts[0] is None else np.concatenate(parts) for parts in zip(*by_worker, strict=True)
    ]
    values, weight, clusters, offset, competitors = joined
    return Target(values, weight, clusters, target.n_classes, offset), competitors


def _with_level_classes(target: Target) -> Target:
    """Give both classes of a 0/1 response the same mean weight. Return `target` itself if they have it.

    That changes only the logit's intercept (Prentice and Pyke 1979), so the same terms matter. Under
    case-control weights, a region in which few of the heavy controls happen to be sampled would look like a
    certain effect.
    """
    if not target.n_classes or (mean_weights := class_weights(target.values, target.weight)) is None:
        return target
    weight = target.weight / mean_weights[target.values.astype(int)]
    n_rows, squares = total([weight.sum(), weight @ weight])
    return replace(target, weight=weight * n_rows / squares)  # they add up to Kish's effective number


def class_weights(values: Array, weight: Array) -> Array | None:
    """Return the mean weight of the zeros and that of the ones, or None if they are about the same."""
    classes = (values == 1).astype(int)
    sums, sizes = total([np.bincount(classes, weight, 2), np.bincount(classes, weight > 0, 2)])
    if not sizes.all():
        return None
    means = sums / sizes
    return means if means.max() >= _UNEQUAL_CLASSES * means.min() else None


def prune(
    design: Design, terms: list[Term], estimates: Array, covariance: Array, penalty: float
) -> list[int]:
    """Return the positions of the mandatory terms, which come first, and of the others that earn their price.

    Backward selection needs only the `estimates` b and their `covariance` V. They act as a regression with
    the Gram matrix [I b]' V^-1 [I b] and a dispersion of one (Lawless and Singhal 1978).
    """
    n_mandatory = len(mandatory_terms(design))
    joined = np.hstack([np.eye(len(terms)), estimates[:, None]])
    gram = joined.T @ np.linalg.inv(covariance) @ joined
    prices = Prices(design, terms, terms[n_mandatory:], (), penalty)
    order = Stepwise(gram, n_rows=None).run(n_mandatory, len(terms), len(terms), prices)
    return agreed([*range(n_mandatory), *order])


def information_rows(target: Target) -> float:
    """The number of rows that decides how many terms can be estimated: all, or twice the rarer class."""
    n_rows, n_events = target.counts
    return float(2 * min(n_events, n_rows - n_events) if target.n_classes else n_rows)
