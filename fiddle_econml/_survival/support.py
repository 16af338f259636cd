"""Whether every kind of row is followed for long enough."""

from __future__ import annotations

import numpy as np

from fiddle_econml._data.rows import Rows
from fiddle_econml._data.survival import Timing, rounded_down
from fiddle_econml._survival.follow_up import FollowUp
from fiddle_econml._survival.pseudo_outcomes import Walk
from fiddle_econml._utils.shards import Array, total

_SELDOM = 0.1  # a probability of being followed
_MOST_SELDOM_FOLLOWED = 0.02  # of an arm's rows; fewer cannot move its mean much


def follow_up_concerns(
    follow_up: FollowUp, walk: Walk, rows: Rows, timing: Timing, arms: list[object]
) -> list[str]:
    """Warn if many rows would reach the horizon without an event, but are seldom followed that long."""
    n_arms = len(arms)
    sizes = total(np.bincount(rows.t, rows.weight, n_arms))

    def seldom_followed(time: float) -> Array:
        event_free, uncensored = walk.chances(time)
        return total(np.bincount(rows.t, rows.weight * event_free * (uncensored < _SELDOM), n_arms)) / sizes

    fractions = seldom_followed(timing.horizon)
    if fractions.max() <= _MOST_SELDOM_FOLLOWED:
        return []
    candidates = dict.fromkeys(map(rounded_down, follow_up.edges[1:]))
    supported = 0.0
    for time in candidates:
        if seldom_followed(time).max() > _MOST_SELDOM_FOLLOWED / 2:
            break
        supported = time
    remedy = (
        f"A horizon of {supported:g} is supported." if supported else "Ask about a population without them."
    )
    return [
        f"Some kinds of row are seldom followed to the horizon. In arm {arms[fractions.argmax()]!r}, "
        f"{fractions.max():.0%} of the rows would have had no event by {timing.phrase(timing.horizon)}, but "
        f"had a probability below {_SELDOM} of being followed that long. For them the estimate rests on "
        f"extrapolation, which the interval leaves out. {remedy}"
    ]
