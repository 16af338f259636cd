"""The bias that may be left after both corrections, which the interval allows for.

No data can show what neither model has learnt. But a table that needed a large correction is one whose
confounding is hard to learn, so the bias that is left is gauged by the two corrections, in standard errors:

    left^2 = (_OF_BACKGROUND * the background's)^2 + _OF_NETWORK * |the deep network's|.

The second grows more slowly, since a network that moves the estimate far has also learnt most of what there
was. Both factors were set by simulation on real tables.
"""

from __future__ import annotations

import numpy as np

from fiddle_econml._aipw.scores import Key
from fiddle_econml._joint.thin import Thin
from fiddle_econml._joint.undersmoothing import Undersmoothed
from fiddle_econml._joint.widening import Widening

_OF_BACKGROUND, _OF_NETWORK = 0.35, 0.5


def allow_for_bias(widenings: dict[Key, Widening], deep: Undersmoothed | None) -> Thin:
    """Fill in each population's allowance, and return what the summary says of everyone's."""
    for key, widening in widenings.items():
        squares = np.square(_OF_BACKGROUND * widening.correction / widening.stderr)
        if deep:
            squares += _OF_NETWORK * deep.doubt[key] / widening.stderr
        widening.allowance = float(squares.max())
    everyone = widenings["ate"]
    moved = (everyone.correction + (deep.moved["ate"] if deep else 0.0)) / everyone.stderr
    left = float(np.sqrt(everyone.allowance))
    return Thin(True, float(np.abs(moved).max()), left, left)
