"""For step 4: further variance for the features whose effects are too large for their variance component.

A Gaussian prior suits thousands of small effects, and selection suits a few large ones. Between the two, each
feature's effect is estimated with all others in the model, and these estimates' z-scores are taken as a
mixture,

    z ~ (1 - fraction) N(0, 1) + fraction N(0, 1 + size).

The second part is the slab of a spike-and-slab prior (George and McCulloch 1993). A feature gains its
posterior expected square under the slab as further prior variance.
"""

from __future__ import annotations

import numpy as np
from scipy.special import expit

from fiddle_econml import _tuned as tuned
from fiddle_econml._fastnn.random_effects.henderson import Henderson
from fiddle_econml._utils.arithmetic import ratio_or_zero
from fiddle_econml._utils.shards import Array

_MEDIAN_Z2 = 0.455  # of a chi-square with one degree of freedom
_EM_STEPS = 25
_FIXED_POINT_STEPS = 8
_CONSTANT = 1e-4  # of a table's largest sum of squares; a feature with less is rounding error
_LEAST_PRECISION = 1e-12  # so that such features, which are not used, still give finite numbers
_LEAST_FRACTION = 1e-8  # so that its logarithm is finite


def updated_slab(
    slab: Array, gaussian: Array, has_prior: Array, observed: Array, expected: Array, equations: Henderson
) -> Array:
    """Return each feature's next slab variance, table by table. All arrays are (features,).

    `gaussian` holds the variance components' priors. `observed` holds the squares of the scores Z'Py over the
    noise, and `expected` their means under the present priors.

    Let a feature have the score u, the precision q given all the others, the Gaussian prior variance g and
    the whole prior variance d. Unshrunk, its estimate would be u (1 + d q) / q, and without a slab that would
    have the variance (1 + g q) / q. So

        z^2  = u^2 (1 + d q)^2 / (q (1 + g q)),
        slab = E[effect^2 | z] (1 + g q) / q,

    where the expectation is the mixture's, in units of that variance.
    """
    priors = gaussian + slab
    slab = slab.copy()
    for span in equations.features.rest_spans:
        sums_of_squares = equations.sums_of_squares[span]
        used = (sums_of_squares > _CONSTANT * sums_of_squares.max(initial=0)) & has_prior[span]
        if not used.any():
            continue
        precision = _precisions(sums_of_squares, priors[span], expected[span], used)
        null_factor = 1 + gaussian[span] * precision
        z2 = observed[span] * np.square(1 + priors[span] * precision) / precision / null_factor

        proposal = np.zeros(len(z2))
        proposal[used] = _expected_squares(z2[used]) * (null_factor / precision)[used]
        # A variance rises at once but falls by halves, so that correlated features do not take turns.
        slab[span] = np.where(proposal > slab[span], proposal, (proposal + slab[span]) / 2)
    return slab


def _precisions(sums_of_squares: Array, priors: Array, expected: Array, used: Array) -> Array:
    """Return each feature's precision given all the others, as one common fraction of its sum of squares.

    A feature with precision q and prior variance d has an expected squared score of q / (1 + d q). The
    fraction is the fixed point at which that holds on average.
    """
    expected_fractions = (expected / np.maximum(sums_of_squares, _LEAST_PRECISION))[used].sum()
    fraction = 1.0
    for _ in range(_FIXED_POINT_STEPS):
        shrinkage = 1 / (1 + priors * fraction * sums_of_squares)
        fraction *= expected_fractions / (fraction * shrinkage[used].sum())
        fraction = min(fraction, 1.0)
    return np.maximum(fraction * sums_of_squares, _LEAST_PRECISION)


def _expected_squares(z2: Array) -> Array:
    """Fit the mixture to squared z-scores by EM. Return each effect's expected square, in units of its error.

    The answer is damped to zero unless the mixture is clearly more likely than N(0, 1) alone.
    """
    # If all features stand out, it is their variance component that has yet to grow.
    z2 = z2 / max(np.median(z2) / _MEDIAN_Z2, 1)
    fraction = 1 / len(z2) ** 0.5
    size = max(float(np.sort(z2)[-3:].mean()), tuned.SLAB_LEAST_SIZE)
    for _ in range(_EM_STEPS):
        log_bayes_factor = (z2 * size / (1 + size) - np.log1p(size)) / 2
        in_slab = expit(log_bayes_factor + np.log(fraction / (1 - fraction)))
        fraction = float(np.clip(in_slab.mean(), _LEAST_FRACTION, tuned.SLAB_LARGEST_FRACTION))
        size = max(float(ratio_or_zero(in_slab @ z2, in_slab.sum())) - 1, tuned.SLAB_LEAST_SIZE)

    log_likelihood_gain = np.logaddexp(np.log1p(-fraction), np.log(fraction) + log_bayes_factor).sum()
    shrinkage = size / (1 + size)
    square_in_slab = shrinkage**2 * z2 + shrinkage  # the posterior mean squared, plus the posterior variance
    return expit(log_likelihood_gain - tuned.SLAB_EVIDENCE) * in_slab * square_in_slab
