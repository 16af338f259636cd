"""A test of whether the effect varies, from predictions for rows that the predictor had not seen.

The rows come in blocks, and each block is predicted from those before it. With folds that also learn
from later blocks, every pair of rows would count twice, and the test would reject too often.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from fiddle_econml._aipw.comparison import Comparison
from fiddle_econml._aipw.inference import pvalue
from fiddle_econml._aipw.scores import Scores
from fiddle_econml._data.rows import Rows
from fiddle_econml._designs.treatment import Treatment
from fiddle_econml._result.page import Page, ShownAsPage
from fiddle_econml._result.result import SMALL_SUBGROUP, Result
from fiddle_econml._result.tables import effect_row
from fiddle_econml._stored import stored
from fiddle_econml._utils.arithmetic import ratio_or_zero
from fiddle_econml._utils.checks import check_integer
from fiddle_econml._utils.rounding import pvalue_phrase
from fiddle_econml._utils.shards import Array
from fiddle_econml._utils.warning import warn

_FARTHEST = 3.0  # standard deviations; so that a few wild predictions do not decide the test
_ROUNDING = 1e-6  # of the scores' spread; predictions that differ by less are the same
_FEW_CELLS = 2  # distinct predictions in a subgroup; so few are a category's own


@stored
@dataclass(frozen=True, repr=False)
class HeterogeneityTest(ShownAsPage):
    """Whether rows with a higher predicted effect have a higher effect.

    Attributes
    ----------
    statistic : float
        The slope of the effect on its held-out prediction, in standard errors.
    pvalue : float
        One-sided, against a constant effect.
    effects : DataFrame
        For each quantile of the prediction, from the lowest: its rows, their mean prediction, and their
        average effect with its interval. A fifth of the rows only teach, and are in no quantile.
        A quantile with too few rows of an arm is merged with its neighbour.
    """

    statistic: float
    pvalue: float
    effects: pd.DataFrame

    def _report(self) -> Page:
        facts = [
            ("Against a constant effect", f"z = {self.statistic:.2f}, one-sided {pvalue_phrase(self.pvalue)}")
        ]
        return Page(
            "Does the effect vary with X?", facts, {"By quantile of the predicted effect": self.effects}, []
        )


def heterogeneity(
    result: Result, comparison: Comparison, n_quantiles: int, alpha: float
) -> HeterogeneityTest:
    check_integer("n_quantiles", n_quantiles, 2)
    predictions = result.predictions
    predicted, block = held_out_effects(result, comparison)
    tested = (block > 0) & (predictions.rows.weight > 0)
    if (equations := result.equations()) is None:
        scores = predictions.scores("overlap", tested)
    else:
        scores = equations.scores(equations.constant, equations.strength, tested)
    weights = comparison.weights(scores.effects.shape[1])
    effect = scores.effects @ weights
    unit = _ROUNDING * np.sqrt(np.square(effect).sum() / np.square(scores.denominator).sum())
    blocks = pd.Series(np.round(ratio_or_zero(predicted, unit)))[tested].groupby(block[tested])
    z = np.zeros(len(tested))
    quantile = np.full(len(tested), -1)
    z[tested] = blocks.transform(lambda p: (p - p.mean()) / max(p.std(ddof=0), 1)).clip(-_FARTHEST, _FARTHEST)
    quantile[tested] = blocks.transform(_quantiles, n_quantiles)

    table = {}
    for k, mask in enumerate(
        _large_enough(
            [quantile == k for k in np.unique(quantile[tested])],
            predictions.rows,
            result.diagnosed.treatment,
            comparison,
        ),
        1,
    ):
        found = result.effect(mask, comparison, "difference", alpha)
        mean = np.average(predicted, weights=predictions.rows.weight * mask)
        table[k] = {"n": found.n, "predicted": float(mean), **effect_row(found)}
    frame = pd.DataFrame.from_dict(table, orient="index").rename_axis("quantile")
    return HeterogeneityTest(*_slope_test(z, scores, weights), frame)


def held_out_effects(result: Result, comparison: Comparison) -> tuple[Array, Array]:
    """Return each row's effect as the blocks before its own predict it, and its block."""
    if result.schema.modifiers is None:
        raise ValueError("X was None at fit, so the effect has no modifiers to test. Fit with them as X.")
    predictions = result.predictions
    if predictions.held_out is None or predictions.block is None:
        raise ValueError(
            "This fit has no held-out predictions of the effect. They need 100 rows, 10 groups if there are "
            "groups, and a fit by this release. With a Survival outcome, they are not made for a risk at=."
        )
    return predictions.held_out @ comparison.weights(predictions.held_out.shape[1]), predictions.block


def warn_if_chosen_by_effect(result: Result, codes: Array) -> None:
    """Groups that are ranges of the fit's own predicted effects were chosen by these rows' noise.

    A range of a single modifier is one too if the effect is linear in just that, but was not chosen so.
    """
    effects = result.predictions.effects
    encoder = result.schema.modifiers
    if effects is None or encoder is None or (len(encoder.inputs) == 1 and len(result.modifier_names) == 1):
        return
    for predicted in effects.T:
        ranges = pd.Series(predicted).groupby(codes).agg(["min", "max"]).sort_values("min").to_numpy()
        slack = _ROUNDING * np.abs(predicted).max()
        in_order = len(ranges) > 1 and (ranges[1:, 0] >= ranges[:-1, 1] - slack).all()
        if in_order and len(np.unique(predicted)) > _FEW_CELLS * len(ranges):
            warn(
                "These subgroups are ranges of this fit's own effect(X). If they were chosen by it, "
                "they differ even when the effect is constant, and their intervals do not hold. "
                "Use heterogeneity_test(), which ranks each row by a model that has not seen it."
            )
            return


def _quantiles(predicted: pd.Series, count: int) -> pd.Series:
    """Equal predictions stay together, and a few distinct ones are each a group."""
    if predicted.nunique() <= count:
        return predicted.rank(method="dense") - 1
    return np.floor(count * (predicted.rank() - 0.5) / len(predicted))


def _large_enough(
    groups: list[Array], rows: Rows, treatment: Treatment, comparison: Comparison
) -> list[Array]:
    """Merge neighbours until each group can have an interval. Ties and poor overlap leave some too small."""

    def suffices(mask: Array) -> bool:
        _, size = treatment.scarcest(mask, rows, comparison.pair)
        return size >= SMALL_SUBGROUP and treatment.varies_in(mask, rows) and rows.spans_clusters(mask)

    merged = groups[:1]
    for mask in groups[1:]:
        merged[-1:] = [merged[-1], mask] if suffices(merged[-1]) else [merged[-1] | mask]
    if len(merged) > 1 and not suffices(merged[-1]):
        merged[-2:] = [merged[-2] | merged[-1]]
    return merged


def _slope_test(z: Array, scores: Scores, weights: Array) -> tuple[float, float]:
    """Return the z-score and the one-sided p-value of the effect's slope on the (rows,) predictions `z`.

    The statistic is sum w (z - mean z) (N - D theta) for each arm's scores, combined by the effect's
    `weights`. These are the overlap scores, which need no extrapolation. That would be the same in every
    block, and would look real.
    """
    weight = scores.rows.weight
    denominator = scores.denominator
    centred = z - np.average(z, weights=weight * denominator)
    arm_means = weight @ scores.values / (weight @ denominator)
    deviations = scores.values - denominator[:, None] * arm_means  # (rows, arms)
    products = (weight * centred)[:, None] * deviations
    contrast = np.append(-weights.sum(), weights)
    covariance, dof = scores.covariance(products[:, :, None], n_parameters=2)
    variance = contrast @ covariance[:, 0, :, 0] @ contrast
    if variance <= 0:
        return 0.0, 1.0
    statistic = float(products.sum(axis=0) @ contrast / np.sqrt(variance))
    tail = float(pvalue(statistic, 1.0, dof)) / 2
    return statistic, tail if statistic > 0 else 1 - tail
