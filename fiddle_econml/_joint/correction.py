"""Step 6: the final outcome model, with the correction for confounding that is spread over many columns.

Let the outcome and the treatment have backgrounds h and g. Fitting h by ridge regression shrinks it, and
what is shrunk away follows the treatment, so it is bias. But if h and g are correlated random effects,
E[h | T] is a multiple of K v, where K is h's kernel and v the treatment model's residuals. That function
of the covariates enters the outcome model with a nearly free coefficient, and takes the bias up. It is
fitted in sample on purpose. With no background, K is zero and this is the working set's own fit.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from fiddle_econml._base.shards import Array, weighted_mean
from fiddle_econml._fastnn.background.ridge import Ridge, fit_at
from fiddle_econml._fastnn.background.views import Background
from fiddle_econml._fastnn.columns import Columns
from fiddle_econml._fastnn.glm import GLM, Working
from fiddle_econml._fastnn.model import in_own_arm
from fiddle_econml._fastnn.working_set import Refit
from fiddle_econml._joint.backgrounds import OutcomeBackground
from fiddle_econml._joint.smoother import Smoother

_FINE, _ROUGH = 2e-3, 0.02  # the solver's tolerance for the estimate, and for the size of the correction
_BY_FAMILY, _BY_SLAB, _BY_ARM = 0.15, 0.3, 0.15  # prior standard deviations of differences in the correlation
_UNSEEN = 0.5  # the same for as much of a family as its size is uncertain by
_FREE = 100.0  # the prior variance of a dose's slope, with the dose and the outcome standardised


@dataclass
class Corrected:
    glm: GLM
    background: Background | None
    slopes: Array  # of the doses; the output leaves them out
    smoother: Smoother  # it holds the (rows, arms) output


def correct(refit: Refit, h: OutcomeBackground, treatment_sums: list[Array], doses: Array) -> Corrected:
    """`treatment_sums` holds Z'v for each model of who is compared, over the background's features Z.

    The (rows, doses) array has no columns if the treatment has arms.
    """
    design, terms, features = refit.design, refit.glm.terms, h.features
    directions, by_arm = _corrections(h, treatment_sums, weighted_mean(design.arms, refit.target.weight))
    extra = np.hstack([features.times(directions), doses])
    own = Columns(design, terms, extra, np.vstack([by_arm, np.ones((doses.shape[1], design.n_arms))]))
    corrections, n_own = slice(len(terms), len(terms) + len(by_arm)), own.shape[1]

    noise, target = (
        h.noise or refit.noise,
        replace(refit.target, offset=in_own_arm(refit.network, design.arms)[:, None]),
    )
    free = np.full(doses.shape[1], _FREE / noise)
    variances = np.concatenate([refit.prior_variances / noise, np.ones(len(by_arm)), free, h.variances])
    near = np.concatenate([refit.glm.coefficients, np.zeros(extra.shape[1]), h.coefficients])
    predictor = own.times(near[:n_own]) + h.random_part
    ridge = Ridge.of(features, own, Working.at(predictor, target).weight)
    solution, predictor = fit_at(ridge, target, predictor, variances, _FINE, near)
    fit = solution.coefficients[:, 0]

    moved, without = np.zeros(len(fit)), None
    if len(by_arm):
        without, response = variances.copy(), Working.at(predictor, target).response[:, None]
        without[corrections] = 0
        moved = fit - ridge.solve(response, without, _ROUGH, start=fit[:, None]).coefficients[:, 0]
    slopes = fit[corrections.stop : n_own]
    output = ridge.times_in_arms(fit) - (doses @ slopes)[:, None] + refit.network
    background = features.background(
        (fit[n_own:, None] + directions @ (fit[corrections, None] * by_arm))[:, :, None]
    )
    smoother = Smoother(
        ridge, variances, noise, target, design.arms, output, refit.network, moved, uncorrected=without
    )
    return Corrected(GLM(terms, fit[: len(terms)]), background, slopes, smoother)


def _corrections(h: OutcomeBackground, treatment_sums: list[Array], shares: Array) -> tuple[Array, Array]:
    """Return each correction's coefficients on the features, and its factor in each arm.

    They are scaled so that each has a prior variance of one: K v itself, its part in each family, and its
    difference in each arm.
    """
    doubts = np.hypot(_BY_FAMILY * h.sizes, _UNSEEN * h.errors)
    parts = np.vstack([h.variances, doubts[:, None] * h.features.families, _BY_SLAB * h.slab])
    kernels = np.vstack([parts, *[_BY_ARM * h.kernel] * len(shares)])
    factors = np.vstack([np.ones((len(parts), len(shares))), np.eye(len(shares)) - shares])
    directions = np.vstack([kernels[:0], *(kernels * sums for sums in treatment_sums)])
    return directions.T, np.tile(factors, (len(treatment_sums), 1))
