"""An instrument's estimate: its effect on the outcome, a, over its effect on the treatment, b."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from fiddle_econml._aipw.equations import Equations
from fiddle_econml._aipw.inference import interval, pvalue, z_score
from fiddle_econml._aipw.predictions import NuisancePredictions
from fiddle_econml._aipw.scores import Means, ratio_of_means
from fiddle_econml._aipw.variance import sandwich
from fiddle_econml._utils.arithmetic import ratio_or_zero
from fiddle_econml._utils.shards import Array, total

WEAK = 10  # Staiger and Stock's mark for the first stage's F statistic
_STRONG = 105  # the first stage's F, from which the usual interval holds too (Lee et al. 2022)


def joint_effects(
    reduced_form: NuisancePredictions,
    first_stage: NuisancePredictions,
    is_leave_out: bool,
    mask: Array | None = None,
) -> Means:
    """Return (a, b) and their covariance, in which each stage has its own variance factor.

    A leave-out instrument is made of other rows' treatments, so a and b are sums over pairs of rows. The
    sandwich S counts each pair one way round. The other way adds f S_.b S_b. / S_bb, where f is the fraction
    of the instrument that is noise. Since the instrument predicts the treatment, f is 1 - b.
    """
    outcome = reduced_form.scores(mask=mask)
    treatment = first_stage.scores(mask=mask)
    a, influence_on_a = ratio_of_means(outcome.effects, outcome.denominator, outcome.rows)
    b, influence_on_b = ratio_of_means(treatment.effects, treatment.denominator, treatment.rows)
    widening = np.sqrt([outcome.rows.variance_factor, treatment.rows.variance_factor])
    rows = replace(outcome.rows, variance_factor=1.0)
    covariance, dof = sandwich(np.hstack([influence_on_a, influence_on_b]) * widening, rows)
    if is_leave_out:
        noise_fraction = np.clip(1 - b[0], 0, 1)
        covariance += noise_fraction * ratio_or_zero(np.outer(covariance[1], covariance[1]), covariance[1, 1])
    n_rows = total(np.count_nonzero(rows.weight * outcome.denominator))
    return Means(np.concatenate([a, b]), covariance, dof, int(n_rows))


def ratio(joint: Means) -> Means:
    """Return zero and a / b, as the scores of a dose would give them, by the delta method."""
    a, b = joint.values
    if not b:
        raise ValueError("The instrument does not move the treatment at all in these rows. Use another.")
    gradients = np.array([[0, 0], [1 / b, -a / b**2]])
    return Means(np.array([0, a / b]), gradients @ joint.covariance @ gradients.T, joint.dof, joint.n_rows)


def instrument_equations(
    reduced_form: NuisancePredictions, first_stage: NuisancePredictions, joint: Means
) -> Equations:
    """Return the equations for an effect that varies. A constant one gets the variance of a / b."""
    outcome = reduced_form.scores()
    uptake = first_stage.scores().effects
    rows = replace(outcome.rows, variance_factor=1.0)
    _, influence = ratio_of_means(outcome.effects, uptake[:, 0], rows)
    [[plain]], _ = sandwich(influence, rows)
    rows = replace(rows, variance_factor=max(float(ratio_or_zero(ratio(joint).covariance[1, 1], plain)), 1.0))
    return Equations(rows, outcome.effects, np.ones_like(uptake), uptake, may_be_weak=True)


def strength(joint: Means) -> float:
    """The first stage's robust F statistic."""
    return float(np.square(z_score(joint.values[1], np.sqrt(joint.covariance[1, 1]))))


def is_strong(joint: Means) -> bool:
    return strength(joint) >= _STRONG


def anderson_rubin_pvalue(joint: Means, factor: Any, null: float) -> Array:
    """Test that `factor` times a / b is `null`, by whether factor * a - null * b is zero."""
    (aa, ab), (_, bb) = joint.covariance
    variance = np.maximum(factor**2 * aa - 2 * factor * null * ab + null**2 * bb, 0)
    return pvalue(factor * joint.values[0] - null * joint.values[1], np.sqrt(variance), joint.dof)


def anderson_rubin(joint: Means, alpha: float) -> tuple[tuple[float, float], ...]:
    """Return every theta for which a - theta b is not significant: an interval, two rays, or all."""
    critical = interval(0, 1, joint.dof, alpha)[1] ** 2
    (constant, cross), (_, square) = np.outer(joint.values, joint.values) - critical * joint.covariance
    discriminant = cross**2 - square * constant
    if square <= 0 and (discriminant <= 0 or not square):
        return ((-np.inf, np.inf),)
    low, high = sorted(float((cross + sign * np.sqrt(max(discriminant, 0))) / square) for sign in (-1, 1))
    return ((low, high),) if square > 0 else ((-np.inf, low), (high, np.inf))
