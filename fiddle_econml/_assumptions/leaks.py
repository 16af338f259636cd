"""Covariates that give the outcome or the treatment away, such as days survived for death."""

from __future__ import annotations

from itertools import combinations

import numpy as np
from sklearn.tree import DecisionTreeRegressor

from fiddle_econml._aipw.predictions import NuisancePredictions
from fiddle_econml._data.inputs import Inputs
from fiddle_econml._designs.choice import outcome_of, treatment_of
from fiddle_econml._nuisances.crossfit import loss_weights
from fiddle_econml._nuisances.recipe import Nuisances
from fiddle_econml._utils.arithmetic import ratio_or_zero
from fiddle_econml._utils.matrix import as_dense, column_moments, column_sums
from fiddle_econml._utils.shards import Array, row_count, weighted_mean, workers

_WORTH_A_LOOK = 2.5  # times what a leak leaves, left by the nuisance model, which may be a poor one
_SAMPLE_ROWS = 4000
_CANDIDATES = 20
_PAIRED = 8
_FEATURES = 50
_LEAVES = 16
_ADVICE = {
    "outcome": "A column from after the treatment, or derived from the outcome, hides the effect.",
    "propensity": "No rows are then alike but for their treatment.",
}


def leak_concerns(
    inputs: Inputs,
    predictions: NuisancePredictions,
    plain: NuisancePredictions,
    folds: list[Nuisances],
    losses: dict[str, tuple[str, float, float]],
    seed: int,
) -> list[str]:
    """`plain` has the predictions of models without covariates, and `losses` are as a `Result` keeps them."""
    rows = inputs.rows
    schema = inputs.schema
    notes = []
    arms = np.eye(len(schema.arms))[rows.t]
    problems = {
        "outcome": (rows.y[:, None], predictions.fitted_outcome[:, None], plain.fitted_outcome[:, None]),
        "propensity": (predictions.exposure, predictions.raw, plain.propensity),
    }
    for role, (target, fitted, constant) in problems.items():
        limit = (outcome_of(schema) if role == "outcome" else treatment_of(schema)).left_by_a_leak
        weight = loss_weights(role, rows)
        squares = [np.square(target - guess).sum(axis=1) for guess in (fitted, constant)]
        left, whole = weighted_mean(np.column_stack(squares), weight)
        if not schema.encoders or getattr(folds[0], role) is None or left >= _WORTH_A_LOOK * limit * whole:
            continue
        networks = [network for models in folds for network in models.networks(role)]
        selected = list(dict.fromkeys(j for network in networks for j in network.columns))
        names, are_enough = _culprits(
            inputs, weight, target - constant, selected, arms if role == "outcome" else None, limit, seed
        )
        subject = f"outcome {schema.outcome!r}" if role == "outcome" else f"treatment {schema.treatment!r}"
        _, held_out, without_covariates = losses.get(role, ("", 1.0, 1.0))
        if are_enough:
            verb = "determines" if len(names) == 1 else "determine"
            notes.append(
                f"{' and '.join(map(repr, names))} all but {verb} the {subject}. {_ADVICE[role]} "
                "Leave it out unless it was known before treatment."
            )
        elif (
            role == "outcome" and networks and held_out < outcome_of(schema).left_by_all * without_covariates
        ):
            notes.append(
                f"The covariates determine the {subject} almost exactly. {_ADVICE[role]} Look first at "
                f"{' and '.join(map(repr, names))}."
            )
    return notes


def _culprits(
    inputs: Inputs,
    weight: Array,
    target: Array,
    selected: list[int],
    arms: Array | None,
    limit: float,
    seed: int,
) -> tuple[list[str], bool]:
    """Name the one or two columns that leave least of the centred `target`; say if that is under `limit`.

    A raw column is named with its strongest part, such as a word.
    """
    X = inputs.covariates
    names = np.array(inputs.schema.feature_sources)
    center, inverse_scale = column_moments(X)
    strength = np.abs(column_sums(X, lambda x, j: (x - center[j]) * inverse_scale[j], target.T * weight)).max(
        axis=0
    )
    order = np.argsort(-strength, kind="stable")
    sources = [*dict.fromkeys(names[order])][:_CANDIDATES] + [
        *dict.fromkeys(names[order[np.isin(order, selected)]])
    ][:_CANDIDATES]
    rows = np.flatnonzero(weight)[:: max(row_count(weight) // _SAMPLE_ROWS, 1)]

    def gathered(values: Array) -> Array:
        return np.vstack(workers().gather(values))

    def standardised_sample(j: Array) -> Array:
        return (as_dense(X[np.ix_(rows, j)]) - center[j]) * inverse_scale[j]

    columns = {name: order[names[order] == name][:_FEATURES] for name in sources}
    parts = {name: gathered(standardised_sample(j)) for name, j in columns.items()}
    y = gathered(target[rows])
    given = gathered(np.ones((len(rows), 1)) if arms is None else arms[rows])

    def left(chosen: tuple[str, ...]) -> float:
        return _unexplained(np.hstack([given, *(parts[name] for name in chosen)]), y, seed)

    def strongest_part(source: str) -> str:
        return inputs.schema.term_names([columns[source][0]])[0]

    alone = {name: left((name,)) for name in parts}
    ranked = sorted(alone, key=alone.__getitem__)
    if alone[ranked[0]] < limit:
        return [strongest_part(ranked[0])], True
    shortlist = dict.fromkeys([*ranked[:_PAIRED], *sources[_CANDIDATES:][:_PAIRED], *sources[: _PAIRED // 2]])
    together: dict[tuple[str, ...], float] = {pair: left(pair) for pair in combinations(shortlist, 2)}
    best = min(together, key=together.__getitem__, default=(ranked[0],))
    return [strongest_part(name) for name in best], together.get(best, 1.0) < limit


def _unexplained(features: Array, y: Array, seed: int) -> float:
    """The fraction of the variance that a line, or a small tree that reads it too, leaves on other rows."""
    train = np.random.default_rng(seed).permutation(len(y)) < 0.6 * len(y)
    test = ~train
    line = features @ np.linalg.lstsq(features[train], y[train], rcond=None)[0]
    inputs = np.hstack([features, line])
    tree = DecisionTreeRegressor(max_leaf_nodes=_LEAVES, min_samples_leaf=3, random_state=seed)
    tree.fit(inputs[train], y[train])
    guesses = line[test], tree.predict(inputs[test]).reshape(-1, y.shape[1])
    least_squares = min(np.square(y[test] - guess).sum() for guess in guesses)
    return float(ratio_or_zero(least_squares, np.square(y[test]).sum()))
