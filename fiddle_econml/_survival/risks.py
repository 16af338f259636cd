"""The outcomes that a survival study is fitted to, and the risk by any time that follows from those fits.

The main outcome is the time lost L, or the restricted mean survival time, which is the horizon less that. It
is fitted as the working response m + (L* - m) / f with the weights f. Its score is then that of L*, with the
fitted outcome model in the place of the hazards' cruder m. So the corrections serve the censoring too.

No fit is made for each time t. Under proportional hazards, the error of the hazards' risk is a multiple b(t)
of their error in L. What that leaves is fitted at two anchors, and interpolated between them:

    mu(t) = m(t) + b(t) (mu_L - m_L) + sum over anchors of weight(t) mu_anchor.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fiddle_econml._data.rows import Rows
from fiddle_econml._survival.follow_up import FollowUp
from fiddle_econml._survival.pseudo_outcomes import PseudoOutcome, Walk
from fiddle_econml._utils.shards import Array, total

_LEAST_FOLLOWED = 1e-6  # less is rounding error


def working_rows(lost: PseudoOutcome, rows: Rows, weighs_follow_up: bool) -> Rows:
    """Return the rows with the time lost as their outcome: its working response, or else L* itself."""
    if not weighs_follow_up or not total(np.count_nonzero(lost.followed != 1)):
        return replace(rows, y=lost.values)
    predicted = _in_received_arm(lost.predicted, rows)
    followed = np.where(lost.followed > _LEAST_FOLLOWED, lost.followed, 0)
    deviation = (lost.values - predicted) / np.where(followed > 0, followed, 1)
    return replace(rows, y=predicted + deviation, followed=followed)


def anchor_rows(follow_up: FollowUp, walk: Walk, lost: PseudoOutcome, rows: Rows) -> Iterator[Rows]:
    """Yield the rows with each anchor's outcome, which is (Z*(t) - m(t)) - b(t) (L* - m_L)."""
    of_time_lost = lost.values - _in_received_arm(lost.predicted, rows)
    for time, risk in zip(follow_up.anchors, walk.risks(follow_up.anchors), strict=True):
        of_risk = risk.values - _in_received_arm(risk.predicted, rows)
        yield replace(rows, y=of_risk - follow_up.slope_at(time) * of_time_lost, status=None)


def risks_by(times: Array, follow_up: FollowUp, rows: Rows) -> Iterator[tuple[Rows, Array]]:
    """Yield the rows with their pseudo-outcome, and the (rows, arms) mu(t), at each of the rising `times`."""
    for time, risk in zip(times, Walk(follow_up, rows.t).risks(times), strict=True):
        y = risk.values
        predicted = risk.predicted
        if follow_up.additions is not None:
            by_time_lost = follow_up.slope_at(time) * follow_up.additions[:, :, 0]
            y = y + (1 - risk.followed) * _in_received_arm(by_time_lost, rows)  # the masses take the better m
            predicted = (
                predicted + by_time_lost + follow_up.additions[:, :, 1:] @ follow_up.anchor_weights(time)
            )
        yield replace(rows, y=y, followed=None, status=follow_up.status_at(time)), predicted


def _in_received_arm(values: Array, rows: Rows) -> Array:
    return values[np.arange(len(values)), rows.t]
