"""For step 8: the bias that may be left after both corrections, which the interval allows for.

No data can show what neither model has learnt. So the bias that is left is gauged, in standard errors, by the
first correction's move c, that move's own standard error u, and the deep network's move m:

    left = min(0.35 |c|, sqrt(u |c|)), or sqrt(0.35 |m|) if that is more.

A correction leaves a fraction sqrt(u / |c|) of itself, so one that is large and precisely known has worked,
and is not punished for its size. The forms and the factor were set by simulation on real tables.
"""

from __future__ import annotations

import numpy as np

from fiddle_econml._aipw.scores import Key
from fiddle_econml._joint.thin import Thin
from fiddle_econml._joint.undersmoothing import Undersmoothed
from fiddle_econml._joint.widening import Widening

_LEFT = 0.35


def allow_for_bias(widenings: dict[Key, Widening], deep: Undersmoothed | None) -> Thin:
    """Fill in each population's allowance, and return what the summary says of everyone's."""
    for key, widening in widenings.items():
        move = widening.size(widening.correction)
        move_error = float(np.max(widening.correction_error / widening.stderr))
        widening.allowance = min((_LEFT * move) ** 2, move_error * move)
        if deep:
            doubt = np.hypot(widening.size(deep.moved[key]), np.max(deep.noise[key] / widening.stderr))
            widening.allowance = max(widening.allowance, _LEFT * float(doubt))
    everyone = widenings["ate"]
    moved = everyone.size(everyone.correction + (deep.moved["ate"] if deep else 0.0))
    left = float(np.sqrt(everyone.allowance))
    return Thin(True, moved, left, left)
