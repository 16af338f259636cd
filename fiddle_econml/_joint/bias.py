"""For step 8: the bias that may be left after both corrections, which the interval allows for.

No data can show what neither model has learnt. But a table that needed a large correction is one whose
confounding is hard to learn, so the bias that is left is gauged by the two corrections, in standard errors:

    left = 0.35 |the background's|, or sqrt(0.35 |the deep network's|) if that is more.

The second grows more slowly, since a network that moves the estimate far has also learnt most of what there
was. The factor was set by simulation on real tables.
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
        squares = np.square(_LEFT * widening.correction / widening.stderr)
        if deep:
            squares = np.maximum(squares, _LEFT * deep.doubt[key] / widening.stderr)
        widening.allowance = float(squares.max())
    everyone = widenings["ate"]
    moved = (everyone.correction + (deep.moved["ate"] if deep else 0.0)) / everyone.stderr
    left = float(np.sqrt(everyone.allowance))
    return Thin(True, float(np.abs(moved).max()), left, left)
