"""Bounds on the bias from unmeasured confounding (Chernozhukov et al., "Long Story Short").

|bias| <= |rho| sqrt(c_y c_t / (1 - c_t)) sigma nu, where sigma^2 is the outcome's residual variance
and nu^2 the second moment of the inverse-probability weights.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from fiddle_econml._aipw.comparison import Comparison
from fiddle_econml._aipw.inference import Effect, interval
from fiddle_econml._aipw.predictions import NuisancePredictions
from fiddle_econml._aipw.scores import Key, Scores, ratio_of_means
from fiddle_econml._utils.arithmetic import ratio_or_zero
from fiddle_econml._utils.checks import check_choice, check_number
from fiddle_econml._utils.shards import Array


@dataclass
class Sensitivity:
    effect: float
    scale: float  # sigma times nu
    covariance: Array  # of those two
    dof: float
    sigma_squared: float
    nu_squared: float
    influence: Array  # (rows, 2): on sigma^2 and on nu^2

    @classmethod
    def estimate(cls, predictions: NuisancePredictions, key: Key, comparison: Comparison) -> Sensitivity:
        predictions, comparison = predictions.reduced_to(comparison)
        scores = predictions.scores(key)
        arm_means, mean_influence = ratio_of_means(scores.values, scores.denominator, scores.rows)
        t0, t1 = comparison.pair
        effect = float(arm_means[t1] - arm_means[t0])
        sigma_squared, nu_squared, on_both = _scale(predictions, scores, comparison.pair, effect)
        by_product = on_both @ [nu_squared, sigma_squared]
        scale_influence = ratio_or_zero(by_product, 2 * float(np.sqrt(sigma_squared * nu_squared)))

        # Each arm has two statistics: its mean, and the scale, which is the same in all.
        influence = np.stack(np.broadcast_arrays(mean_influence, scale_influence[:, None]), axis=2)
        by_arm, dof = scores.covariance(influence)
        gradients = np.zeros((2, *influence.shape[1:]))
        gradients[0, t1, 0] += comparison.step
        gradients[0, t0, 0] -= comparison.step
        gradients[1, 0, 1] = abs(comparison.step)
        covariance = np.einsum("iak,akbl,jbl->ij", gradients, by_arm, gradients)
        nu_squared *= comparison.step**2
        scale = float(np.sqrt(sigma_squared * nu_squared))
        on_both = on_both * [1, comparison.step**2]
        return cls(comparison.step * effect, scale, covariance, dof, sigma_squared, nu_squared, on_both)

    def bounds(self, c_y: float, c_t: float, rho: float, alpha: float, kind: str) -> tuple[float, float]:
        check_number("c_y", c_y, 0, 1, closed=True)
        check_number("c_t", c_t, 0, 1, closed=True)
        check_choice("interval_type", kind, ("ci", "theta"))
        if not -1 <= rho <= 1:
            raise ValueError(f"rho must be between -1 and 1; got {rho!r}.")
        strength = abs(rho) * np.sqrt(c_y * c_t / (1 - c_t))
        ends = []
        for side, sign in enumerate((-1, 1)):
            gradient = np.array([1, sign * strength])
            stderr = np.sqrt(gradient @ self.covariance @ gradient) if kind == "ci" else 0.0
            ends.append(
                float(interval(self.effect + sign * strength * self.scale, stderr, self.dof, alpha)[side])
            )
        return ends[0], ends[1]

    def robustness_value(self, null: float, rho: float, alpha: float, kind: str) -> float:
        """The smallest c_y = c_t at which the bounds reach `null`."""

        def clearance(strength: float) -> float:
            low, high = self.bounds(strength, strength, rho, alpha, kind)
            return max(low - null, null - high)

        if clearance(0) <= 0:
            return 0.0
        return 1.0 if clearance(1 - 1e-9) > 0 else float(brentq(clearance, 0, 1 - 1e-9))


def _scale(
    predictions: NuisancePredictions, scores: Scores, pair: tuple[int, int], effect: float
) -> tuple[float, float, Array]:
    """Return sigma^2, nu^2, and each row's influence on both.

    The Riesz representer a gives each residual's weight in the effect, and nu^2 = E[a^2]. It is estimated in
    the debiased form 2 m(a) - a^2, where m(a) is the effect that the function a would have as an outcome
    model. The residuals of a fit in sample are too small, and are raised for its leverage.
    """
    rows = scores.rows
    representer, effect_of_representer, residuals = predictions.representer(scores, pair, effect)
    second_moments = 2 * effect_of_representer - representer**2
    # That form can fail when overlap is poor, and would need each arm's probability of being observed.
    if rows.weight @ second_moments <= 0 or predictions.response is not None:
        second_moments = representer**2
    squares = predictions.noise_factor * residuals**2
    if predictions.response is not None:
        squares = squares * predictions.response

    both = np.column_stack([squares, second_moments])
    (sigma_squared, nu_squared), influence = ratio_of_means(both, np.ones(len(both)), rows)
    return float(sigma_squared), float(nu_squared), influence


def e_values(ratio: Effect) -> tuple[float, float]:
    """VanderWeele and Ding's E-values of a ratio, and of the end of its interval that is nearer to one."""
    nearest = float(np.clip(1, *ratio.conf_int))
    first, second = (r + np.sqrt(r * (r - 1)) for r in (max(v, 1 / v) for v in (ratio.value, nearest)))
    return float(first), float(second)
