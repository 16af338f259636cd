"""Bounds on the bias from unmeasured confounding (Chernozhukov et al., "Long Story Short").

|bias| <= |rho| sqrt(c_y c_t / (1 - c_t)) sigma nu, where sigma^2 is the outcome's residual variance
and nu^2 the second moment of the inverse-probability weights.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from fiddle_econml._aipw.inference import Effect, interval
from fiddle_econml._aipw.per_row import PerRow
from fiddle_econml._aipw.scores import Key, ratio_of_means
from fiddle_econml._aipw.variance import sandwich
from fiddle_econml._base.checks import check_choice, check_number
from fiddle_econml._base.shards import Array
from fiddle_econml._data.schema import Comparison


@dataclass
class Sensitivity:
    effect: float
    scale: float  # sigma times nu
    covariance: Array  # of those two
    dof: float

    @classmethod
    def estimate(cls, kept: PerRow, key: Key, comparison: Comparison) -> Sensitivity:
        if comparison.change is not None:
            kept, comparison = kept.along(comparison.change), Comparison((0, 1), comparison.labels)
        scores, (t0, t1), step = kept.scores(key), comparison.pair, comparison.step
        rows, share, difference = scores.rows, scores.share, scores.values[:, [t1]] - scores.values[:, [t0]]
        effect, effect_influence = ratio_of_means(difference, share, rows)

        size, residual = np.average(share, weights=rows.weight), rows.y - kept.own_outcome
        if rows.dose is not None:
            representer, twice = scores.balancing / size, np.full(len(share), 2 / size)
            residual = residual - effect.values[0] * scores.balancing
        else:
            representer = scores.balancing / size * (1.0 * (rows.t == t1) - (rows.t == t0))
            assert scores.chances is not None
            inverse = 1 / scores.chances
            twice = 2 * share * scores.tilt / size**2 * (inverse[:, t0] + inverse[:, t1])
        moment = twice - representer**2
        # The debiased form can fail when overlap is poor, and would need each arm's chance of being observed.
        if rows.weight @ moment <= 0 or kept.response is not None:
            moment = representer**2
        squares = residual**2 * (1.0 if kept.response is None else kept.response)
        parts, influence = ratio_of_means(np.column_stack([squares, moment]), np.ones(len(share)), rows)
        scale = float(np.sqrt(parts.values.prod()))
        scale_influence = influence @ parts.values[::-1] / max(2 * scale, 1e-300)
        joint = np.column_stack([step * effect_influence, abs(step) * scale_influence])
        covariance, dof = sandwich(joint, rows)
        if scores.excess is not None:
            contrast = np.diff(np.eye(scores.values.shape[1])[[t0, t1]], axis=0)[0]
            covariance[0, 0] = contrast @ scores.means().covariance @ contrast
        return cls(step * float(effect.values[0]), abs(step) * scale, covariance, dof)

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


def e_values(ratio: Effect) -> tuple[float, float]:
    """VanderWeele and Ding's E-values of a ratio, and of the end of its interval that is nearer to one."""
    nearest = float(np.clip(1, *ratio.conf_int))
    first, second = (r + np.sqrt(r * (r - 1)) for r in (max(v, 1 / v) for v in (ratio.value, nearest)))
    return float(first), float(second)
