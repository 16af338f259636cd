"""For step 8: the bias that may be left after both corrections, which the interval allows for.

No data can show what neither model has learnt. So the bias that is left is gauged, in standard errors, by how
far the corrections moved the estimate. The first correction, apart from what it owes to the levels of
categories, or the forests, with a move c that has the standard error c_0, leave

    min(0.35 |c|, sqrt(c_0 |c|)).

That is a fraction sqrt(c_0 / |c|) of a large move, so one that is precisely known has worked, and is not
punished for its size. The deep network, with a move m, leaves sqrt(0.35 |m|), or half of that square if the
forests follow it. The largest of these counts. The forms and the factor were set by simulation on real
tables.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fiddle_econml import _tuned as tuned
from fiddle_econml._aipw.scores import Key
from fiddle_econml._joint_fit.diffuse import BiasAssessment
from fiddle_econml._joint_fit.undersmoothing import Moves
from fiddle_econml._joint_fit.variance_adjustment import VarianceAdjustment
from fiddle_econml._utils.arithmetic import ratio_or_zero
from fiddle_econml._utils.shards import Array


def allow_for_bias(
    adjustments: dict[Key, VarianceAdjustment], moves: Moves, detected: BiasAssessment | None
) -> tuple[dict[Key, VarianceAdjustment], BiasAssessment | None]:
    """Return the adjustments with each population's squared bias, and what the summary says of everyone's.

    `detected` is what step 3 found. If neither correction has acted, it stands as it is.
    """
    if not moves.forests and (detected is None or not detected.corrected):
        if moves.leftover_z:
            detected = replace(detected or BiasAssessment(False, 0.0, 0.0), leftover_z=moves.leftover_z)
        return adjustments, detected
    uncorrected = 0.0 if detected is None or detected.corrected else detected.allowed
    adjustments = {
        key: _with_bias(adjustment, moves, key, uncorrected**2) for key, adjustment in adjustments.items()
    }
    everyone = adjustments["ate"]
    all_moves = everyone.correction + sum(
        by_key["ate"].size for by_key in (moves.deep, moves.forests) if by_key
    )
    left = float(np.sqrt(everyone.squared_bias))
    correction = everyone.in_standard_errors(all_moves)
    return adjustments, BiasAssessment(True, correction, left, allowed=left, leftover_z=moves.leftover_z)


def _with_bias(adjustment: VarianceAdjustment, moves: Moves, key: Key, least: float) -> VarianceAdjustment:
    def largest_error(errors: Array) -> float:
        return float(np.max(ratio_or_zero(errors, adjustment.stderr)))

    def left_by(move: Array, errors: Array) -> float:
        c = adjustment.in_standard_errors(move)
        return min((tuned.BIAS_LEFT * c) ** 2, largest_error(errors) * c)

    squared_biases = [least, left_by(adjustment.doubtful_correction, adjustment.correction_error)]
    variance_factor = adjustment.variance_factor
    if deep := moves.deep.get(key):
        # A move that is small only by luck counts for as much as its own standard error.
        m = np.hypot(adjustment.in_standard_errors(deep.size), largest_error(np.sqrt(deep.variance)))
        still_left = tuned.LEFT_AFTER_FORESTS if moves.forests else 1.0
        squared_biases.append(still_left * tuned.BIAS_LEFT * float(m))
    if forests := moves.forests.get(key):
        # This move is a sum over pairs of rows, and the scores' sandwich holds only half of its variance.
        squared_biases.append(left_by(forests.size, np.sqrt(2 * forests.variance)))
        variance_factor *= 1 + largest_error(np.sqrt(forests.variance)) ** 2
    return replace(adjustment, variance_factor=variance_factor, squared_bias=max(squared_biases))
