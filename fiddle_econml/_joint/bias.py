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
        widening.allowance = (_LEFT * widening.size(widening.correction)) ** 2
        if deep:
            doubt = np.hypot(widening.size(deep.moved[key]), np.max(deep.noise[key] / widening.stderr))
            widening.allowance = max(widening.allowance, _LEFT * float(doubt))
    everyone = widenings["ate"]
    moved = everyone.size(everyone.correction + (deep.moved["ate"] if deep else 0.0))
    left = float(np.sqrt(everyone.allowance))
    return Thin(True, moved, left, left)
