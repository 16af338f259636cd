"""Effects from FAST-NNs."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from fiddle_econml._aipw.scores import Scores
from fiddle_econml._cate.linear import Fingerprint
from fiddle_econml._data.inputs import Inputs, sharing_designs
from fiddle_econml._data.rows import Rows
from fiddle_econml._designs.choice import outcome_of
from fiddle_econml._fastnn.model import Settings
from fiddle_econml._fastnn.predictor import Predictor, make_target
from fiddle_econml._joint_fit.designs import Designs
from fiddle_econml._joint_fit.one_response import fit_response
from fiddle_econml._joint_fit.predictors import OutcomeNetworks
from fiddle_econml._joint_fit.problem import Problem
from fiddle_econml._nuisances.one_by_one import fit_outcome
from fiddle_econml._sklearn.estimators import FASTNNClassifier, FASTNNRegressor
from fiddle_econml._stored import stored
from fiddle_econml._utils.arithmetic import ratio_or_zero
from fiddle_econml._utils.shards import Array, weighted_mean

_PENALTIES = (1.0, 2.0)
_FROM_SELECTION = 0.55  # of a fit's variance; in simulations with a constant effect, so much seems to hold


@stored
@dataclass
class SelectedEffects:
    """A FAST-NN of each arm's effect, for when X is too wide for least squares."""

    fitted: Fingerprint
    predictors: list[Predictor]
    refusal: str  # why there are no intervals

    def predict(self, X: Array) -> Array:
        return _predict(self.predictors, X)


@stored
@dataclass
class FlexibleEffects:
    """Outcome models' own contrasts, and whatever the scores show that those missed."""

    fitted: Fingerprint
    outcomes: list[OutcomeNetworks]  # averaged; none if they read more than X
    parts: list[list[Predictor]]  # further summands, each with one for every effect
    shift: Array  # brings the mean to the average effect

    refusal = (
        "model_final='flexible' has no intervals for effects that depend on X, since the data choose its "
        "form. Use heterogeneity_test() or subgroup_effects, or the default model_final with a few columns "
        "as X. ate_interval() is unaffected."
    )

    def predict(self, X: Array) -> Array:
        effects = sum((_predict(part, X) for part in self.parts), np.tile(self.shift, (len(X), 1)))
        for model in self.outcomes:
            effects += contrasts(model.predict(X)) / len(self.outcomes)
        return effects


def contrasts(outcomes: Array) -> Array:
    return outcomes[:, 1:] - outcomes[:, :1]


def regress(designs: Designs, scores: Scores, settings: Settings) -> tuple[list[Predictor], Array]:
    """Fit N / D with weights D. Return a predictor for each effect, and their predictions."""
    return _fit_each(
        designs, scores.by_row, scores.rows.weight * scores.denominator, scores.rows.clusters, settings
    )


def second_opinions(
    inputs: Inputs, rows: Rows, seed: int
) -> tuple[list[tuple[OutcomeNetworks, Array]], Designs]:
    """Further outcome models with their predictions, and the designs that they share.

    Which terms are selected is partly luck, above all where an arm has few rows. An average has less of it.
    """
    is_event = outcome_of(inputs.schema).is_binary
    kind = FASTNNClassifier if is_event else FASTNNRegressor
    [inputs] = sharing_designs([replace(inputs, rows=rows)])
    fits = []
    for k, penalty in enumerate(_PENALTIES, 1):
        model = kind(penalty=penalty, background=False, random_state=seed + k, device="cpu")
        networks, outcomes, _ = fit_outcome(model, inputs, 2 if is_event else 0, per_arm=False)
        assert isinstance(networks, OutcomeNetworks)
        fits.append((networks, outcomes))
    return fits, Designs(inputs)


def fit_flexible(
    designs: Designs, start: Array, is_function: bool, scores: Scores, settings: Settings
) -> tuple[list[list[Predictor]], Array]:
    """Return the summands that are fitted here, and the whole model's predictions.

    The scores are unbiased but noisy, and the outcome models' contrasts, `start`, are the opposite. So the
    fit begins with those. Unless they are a function of X, a FAST-NN averages them over the other
    covariates. A fit to what the scores leave is added only as far as it holds on other rows.
    """
    rows = scores.rows
    parts = []
    fitted = start
    if not is_function:
        predictors, fitted = _fit_each(designs, start, rows.weight, rows.clusters, settings)
        parts.append(predictors)
    weight = rows.weight * scores.denominator
    left = scores.by_row - fitted
    predictors, found = _fit_each(designs, left, weight, rows.clusters, settings)
    factors = np.array(
        [_signal_fraction(*each, weight) for each in zip(predictors, left.T, found.T, strict=True)]
    )
    if factors.any():
        shrunk = [
            replace(predictor, center=factor * predictor.center, scale=factor * predictor.scale)
            for predictor, factor in zip(predictors, factors, strict=True)
        ]
        parts.append(shrunk)
    return parts, fitted + factors * found


def _signal_fraction(predictor: Predictor, target: Array, fitted: Array, weight: Array) -> float:
    """Return S / (S + E), less what selection alone gives, for a fit of signal S and error E.

    Such a fit has the variance S + E, and lowers the held-out loss by S - E.
    """
    both = np.column_stack([target, fitted])
    target_variance, fitted_variance = weighted_mean(np.square(both - weighted_mean(both, weight)), weight)
    gain = target_variance - (predictor.held_out_loss or 0.0)
    fraction = (1 + ratio_or_zero(gain, fitted_variance)) / 2
    return float(np.clip((fraction - _FROM_SELECTION) / (1 - _FROM_SELECTION), 0, 1))


def _fit_each(
    designs: Designs, targets: Array, weight: Array, clusters: Array | None, settings: Settings
) -> tuple[list[Predictor], Array]:
    design, _ = designs.pooled(settings)
    predictors = []
    columns = []
    for target in targets.T:
        response = make_target(target, weight, clusters, 0)
        fit = fit_response(Problem.of_response(designs, design, *response, settings))
        predictor = fit.predictor
        fitted = fit.fitted
        shift = float(weighted_mean(target - fitted[:, 0, 0], weight))
        predictors.append(replace(predictor, center=predictor.center + shift))
        columns.append(fitted[:, 0, 0] + shift)
    return predictors, np.column_stack(columns)


def _predict(predictors: list[Predictor], X: Array) -> Array:
    return np.column_stack([predictor.predict(X)[:, 0, 0] for predictor in predictors])
