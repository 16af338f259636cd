"""Bounds on the bias from unmeasured confounding (Chernozhukov et al., "Long Story Short").

|bias| <= |rho| sqrt(c_y c_t / (1 - c_t)) sigma nu, where sigma^2 is the outcome's residual variance
and nu^2 the second moment of the inverse-probability weights.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from fiddle_econml._aipw.inference import interval
from fiddle_econml._aipw.scores import arm_scores, ratio_of_means, sandwich
from fiddle_econml._base.checks import check_choice, check_number
from fiddle_econml._base.shards import Array
from fiddle_econml._data.inputs import Rows


@dataclass
class Sensitivity:
    effect: float
    scale: float  # sigma times nu
    covariance: Array  # of those two
    dof: float

    @classmethod
    def estimate(
        cls, rows: Rows, outcomes: Array, propensity: Array, pair: tuple[int, int], among: int | None
    ) -> Sensitivity:
        t0, t1 = pair
        scores, share = arm_scores(rows.y, rows.t, outcomes, propensity, among)
        effect, effect_influence = ratio_of_means(scores[:, [t1]] - scores[:, [t0]], share, rows)

        size = np.average(share, weights=rows.weight)
        tilt = 1.0 if among is None else propensity[:, among] / size
        inverse = 1 / propensity
        representer = tilt * ((rows.t == t1) * inverse[:, t1] - (rows.t == t0) * inverse[:, t0])
        moment = 2 * share / size * tilt * (inverse[:, t0] + inverse[:, t1]) - representer**2
        if rows.weight @ moment <= 0:  # the debiased form can fail when overlap is poor
            moment = representer**2
        squares = (rows.y - outcomes[np.arange(len(rows.t)), rows.t]) ** 2
        parts, influence = ratio_of_means(np.column_stack([squares, moment]), np.ones(len(share)), rows)
        scale = float(np.sqrt(parts.values.prod()))
        scale_influence = influence @ parts.values[::-1] / max(2 * scale, 1e-300)
        joint = np.column_stack([effect_influence, scale_influence])
        return cls(float(effect.values[0]), scale, *sandwich(joint, rows))

    def bounds(self, c_y: float, c_t: float, rho: float, alpha: float, kind: str) -> tuple[float, float]:
        check_number("c_y", c_y, 0, 1, closed=True)
        check_number("c_t", c_t, 0, 1, closed=True)
        check_choice("interval_type", kind, ("ci", "theta"))
        if not -1 <= rho <= 1:
            raise ValueError(f"rho must be between -1 and 1; got {rho!r}.")
        strength, ends = abs(rho) * np.sqrt(c_y * c_t / (1 - c_t)), []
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
