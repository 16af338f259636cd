"""For step 2: the log link of a count or an amount, where that fits better than the identity.

A pilot regression gives each row a mean m. About it, the model log E[y] = eta is the linear model of

    z = log m + (y - m) / m,    with the weights m^(2 - power),

if the variance of y goes as its mean to that power (McCullagh and Nelder 1989). Steps 2 to 5 fit z as they
fit any number. Step 6 then repeats the linearisation about its own fit, which is Fisher's scoring.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fiddle_econml import _tuned as tuned
from fiddle_econml._aipw.regression import Regression
from fiddle_econml._data.rows import Rows
from fiddle_econml._designs.likelihoods import LogLink
from fiddle_econml._fastnn.design import Target
from fiddle_econml._fastnn.glm import GLM
from fiddle_econml._fastnn.model import Model, in_received_arm
from fiddle_econml._fastnn.predictor import Units, make_target
from fiddle_econml._fastnn.selection.greedy import mandatory_terms
from fiddle_econml._fastnn.small_network import NetworkFit
from fiddle_econml._fastnn.working_set import WorkingSet, screen_for_shapes, select_terms
from fiddle_econml._joint_fit.problem import Problem
from fiddle_econml._utils.matrix import column_range
from fiddle_econml._utils.shards import Array, agreed, total, weighted_mean, z_of_sum

_POWERS = (1.0, 1.5, 2.0)  # from a Poisson count to a gamma amount
_START = 0.2  # of the mean outcome, added to each so that a zero has a logarithm
_LEAST_MEAN = 0.01  # of the mean outcome
_LARGEST_MEAN = 2.0  # times the largest outcome
_OPTIMISM = 4.0  # of a selected term's gain in sample, in units of the dispersion


def choose_link(problem: Problem, selected: WorkingSet) -> tuple[Problem, WorkingSet]:
    """Return the problem and its terms on the logarithmic scale, or else as they are."""
    y = problem.designs.inputs.rows.y
    outcome = problem.outcome
    if not _may_be_multiplicative(problem, y):
        return problem, selected
    y = np.where(outcome.weight > 0, y, 0)
    mean = float(weighted_mean(y, outcome.weight))
    [largest] = column_range(y[:, None])[1]
    link = LogLink(y, outcome.weight, np.log(_LEAST_MEAN * mean), np.log(_LARGEST_MEAN * largest))

    # The first pilot takes its terms from the logarithm of the outcome, and the second from z.
    logarithms, _ = make_target(np.log(y + _START * mean), outcome.weight, outcome.clusters, 0)
    on_log_scale = select_terms(problem.design, logarithms, selected.settings)
    link, working = _linearised(link, on_log_scale)
    on_log_scale = screen_for_shapes(select_terms(problem.design, working, selected.settings))
    if not _fits_better(link, on_log_scale, selected):
        return problem, selected
    link, working = _linearised(link, on_log_scale)
    problem = replace(problem, outcome=working, outcome_units=link.units, likelihood=link)
    return problem, replace(on_log_scale, target=working)


def with_own_loss(problem: Problem, fit: NetworkFit) -> Model:
    """Return the model, with a held-out loss that is of y and not of z."""
    link = problem.likelihood
    if not isinstance(link, LogLink):
        return fit.model
    errors = link.y - link.slopes(fit.held_out[:, 0])  # the exponential is its own slope
    return replace(
        fit.model, held_out_loss=float(weighted_mean(errors**2, link.weight)) / link.units.scale**2
    )


def _may_be_multiplicative(problem: Problem, y: Array) -> bool:
    """Only an outcome that is never negative, and is skewed, can gain. A dose's slope needs the identity."""
    outcome = problem.outcome
    center, scale = problem.outcome_units
    if outcome.n_classes or problem.design.n_arms == 1 or scale <= tuned.LOG_LINK_SPREAD * center:
        return False
    negative, not_an_event = total([outcome.weight @ (y < 0), outcome.weight @ ~np.isin(y, (0, 1))])
    skewness = weighted_mean(outcome.values**3, outcome.weight)
    return bool(not_an_event and not negative and skewness > tuned.LOG_LINK_SKEWNESS)


def _regression(link: LogLink, working_set: WorkingSet, name: str) -> tuple[Regression, GLM]:
    """Fit y to the selected terms, on the rows that selection reads."""
    sample = working_set.screen.design
    terms = list(dict.fromkeys([*mandatory_terms(sample), *working_set.terms]))
    target = working_set.target.take(working_set.rows)
    y = link.y[working_set.rows]
    rows = Rows(y, np.zeros(len(y), dtype=np.int64), link.weight[working_set.rows], target.clusters)
    regression = Regression.fit(sample.evaluate(terms).T.astype(float), rows, name)
    return regression, GLM(terms, regression.column_slopes)


def _linearised(link: LogLink, working_set: WorkingSet) -> tuple[LogLink, Target]:
    """Fit the pilot, and return the link with its units and its power, and the standardised z."""
    design = working_set.design
    regression, glm = _regression(link, working_set, "log")
    at_zero = regression.predictor(np.zeros(len(glm.terms)))
    log_means = link.within_range(at_zero + in_received_arm(glm.predict(design), design.arms))

    # The power with the best Gaussian pseudo-likelihood (Carroll and Ruppert 1988).
    squares = np.square(link.y - np.exp(log_means))
    losses = [
        np.log(weighted_mean(squares * np.exp(-power * log_means), link.weight))
        + power * weighted_mean(log_means, link.weight)
        for power in _POWERS
    ]
    link = replace(link, power=agreed(_POWERS[int(np.argmin(losses))]))

    z, weight = link.working(log_means)
    center = float(weighted_mean(z, weight))
    link = replace(link, units=Units(center, float(np.sqrt(weighted_mean(np.square(z - center), weight)))))
    return link, link.linearised(working_set.target, log_means)


def _fits_better(link: LogLink, on_log_scale: WorkingSet, on_own_scale: WorkingSet) -> bool:
    """Compare the regressions' squared errors, each over the row's variance, and allow for their terms."""
    by_product, of_product = _regression(link, on_log_scale, "log")
    by_sum, of_sum = _regression(link, on_own_scale, "identity")
    rows = by_product.rows
    variance = np.exp(link.within_range(np.log(by_product.fitted)))
    gains = (by_sum.residuals**2 - by_product.residuals**2) / variance
    dispersion = weighted_mean(by_product.residuals**2 / variance, rows.weight)
    further_terms = len(of_sum.terms) - len(of_product.terms)
    gains += _OPTIMISM * dispersion * further_terms / total(np.count_nonzero(rows.weight))
    return agreed(z_of_sum(rows.weight * gains, rows.clusters) > tuned.LOG_LINK_Z)
