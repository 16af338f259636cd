"""For step 8: the bias that may be left after both corrections, which the interval allows for.

No data can show what neither model has learnt. So the bias that is left is gauged, in standard errors, by the
first correction's move c, that move's own standard error u, and the deep network's move m:

    left = min(0.35 |c|, sqrt(u |c|)), or sqrt(0.35 |m|) if that is more.

A correction leaves a fraction sqrt(u / |c|) of itself, so one that is large and precisely known has worked,
and is not punished for its size. The forms and the factor were set by simulation on real tables.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fiddle_econml import _tuned as tuned
from fiddle_econml._aipw.scores import Key
from fiddle_econml._joint_fit.diffuse import BiasAssessment
from fiddle_econml._joint_fit.undersmoothing import Move
from fiddle_econml._joint_fit.variance_adjustment import VarianceAdjustment
from fiddle_econml._utils.arithmetic import ratio_or_zero


def allow_for_bias(
    adjustments: dict[Key, VarianceAdjustment], deep_moves: dict[Key, Move]
) -> tuple[dict[Key, VarianceAdjustment], BiasAssessment]:
    """Return the adjustments with each population's squared bias, and what the summary says of everyone's."""
    adjustments = {
        key: replace(adjustment, squared_bias=_squared_bias(adjustment, deep_moves.get(key)))
        for key, adjustment in adjustments.items()
    }
    everyone = adjustments["ate"]
    both_moves = everyone.correction + (deep_moves["ate"].size if deep_moves else 0.0)
    left = float(np.sqrt(everyone.squared_bias))
    return adjustments, BiasAssessment(True, everyone.in_standard_errors(both_moves), left=left, allowed=left)


def _squared_bias(adjustment: VarianceAdjustment, deep_move: Move | None) -> float:
    c = adjustment.in_standard_errors(adjustment.correction)
    u = float(np.max(ratio_or_zero(adjustment.correction_error, adjustment.stderr)))
    after_first = min((tuned.BIAS_LEFT * c) ** 2, u * c)
    if deep_move is None:
        return after_first
    # A move that is small only by luck counts for as much as its own standard error.
    error = np.max(ratio_or_zero(np.sqrt(deep_move.variance), adjustment.stderr))
    m = float(np.hypot(adjustment.in_standard_errors(deep_move.size), error))
    return max(after_first, tuned.BIAS_LEFT * m)
