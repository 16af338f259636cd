"""Step 7, the second correction: a deep network that is trained past its best loss.

The bias of AIPW is the product of what the two models leave out. The best predictor shrinks away whatever it
cannot tell from noise, and that is bias. An undersmoothed one leaves out less and is noisier, but its noise
averages away if it is independent of each row's own treatment (McGrath and Mukherjee 2022; McClean et al.
2024). So the network never sees the treatment's residuals, and each row takes the member that held it out.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from fiddle_econml._aipw.per_row import PerRow
from fiddle_econml._aipw.scores import Key
from fiddle_econml._base.shards import Array, sum_of_unit_products, total
from fiddle_econml._fastnn.deep import DeepFit
from fiddle_econml._joint.smoother import Smoother

_BY_CHANCE = 2.0  # a sum of squared z-scores up to this is taken for noise
_ONWARD = 0.8  # times the way from the best loss to the end of training: the path is followed so much further


@dataclass
class Undersmoothed:
    shift: Array  # of the (rows, arms) outcome predictions
    moved: dict[Key, Array]  # how far it moves each population's effects
    noise: dict[Key, Array]  # the standard error of that move


def undersmooth(kept: PerRow, smoother: Smoother, deep: DeepFit) -> Undersmoothed:
    """Two z-scores set the network's share: that it predicts the residuals, and that it moves the ATE."""
    dose_residuals = None if kept.rows.dose is None else kept.rows.doses - kept.propensity
    predictions = [deep.best[:, :, -1], deep.last[:, :, -1]]
    best, last = (smoother.unit * part for part in smoother.beyond(predictions, dose_residuals))
    shift, rows = last + _ONWARD * (last - best), kept.rows
    products = (rows.seen.weight * kept.residuals * best[np.arange(len(best)), rows.t])[:, None]
    knows_more = total(products.sum()) / np.sqrt(
        sum_of_unit_products(products, [products], rows.clusters).sum() + 1e-300
    )
    moved, variance = _moved(kept, "ate", shift)
    evidence = np.mean(np.square(moved) / variance) + max(knows_more, 0) ** 2
    share = expit(knows_more) * max(1 - _BY_CHANCE / (evidence + 1e-300), 0)
    moves = {key: _moved(kept, key, share * shift) for key in kept.keys}
    return Undersmoothed(
        share * shift,
        {key: m for key, (m, _) in moves.items()},
        {key: np.sqrt(v) for key, (_, v) in moves.items()},
    )


def _moved(kept: PerRow, key: Key, shift: Array) -> tuple[Array, Array]:
    """How far a shift of the outcome predictions moves a population's effects, and the variance of that."""
    shares, contrasts, balancing, _ = kept.linear_form(key)
    by_row = shares * (shift @ contrasts) - balancing * shift[np.arange(len(shift)), kept.rows.t, None]
    return total(by_row.sum(axis=0)), sum_of_unit_products(by_row, [by_row], kept.rows.clusters)[0] + 1e-300
