"""The estimators that studies compare. Each returns an estimate and, if it has one, a standard error."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

import fiddle_econml
from fiddle_econml import datasets
from ray_jobs.studies import double_ml
from ray_jobs.studies.cells import Draw

Estimate = tuple[float, float | None]


def _fit(estimator: Any, draw: Draw) -> Estimate:
    estimator.set_params(discrete_outcome=draw.discrete_outcome)
    effect = estimator.fit(draw.Y, draw.T, W=draw.X).average_effect(draw.target)
    return effect.value, effect.stderr


def _mean(scores: Any) -> Estimate:
    return float(scores.mean()), float(scores.std(ddof=1) / np.sqrt(len(scores)))


def fiddle(draw: Draw, seed: int) -> Estimate:
    return _fit(fiddle_econml.FIDDLE(), draw)


def _with_networks(draw: Draw, **settings: Any) -> Estimate:
    regressor = fiddle_econml.FASTNNRegressor(**settings)
    classifier = fiddle_econml.FASTNNClassifier(**settings)
    outcome = classifier if draw.discrete_outcome else regressor
    return _fit(fiddle_econml.FIDDLE(model_regression=outcome, model_propensity=classifier), draw)


def fiddle_no_network(draw: Draw, seed: int) -> Estimate:
    return _with_networks(draw, max_epochs=0)


def fiddle_no_background(draw: Draw, seed: int) -> Estimate:
    return _with_networks(draw, background=False)


def fiddle_paper(draw: Draw, seed: int) -> Estimate:
    return _fit(fiddle_econml.FIDDLE.paper(random_state=seed), draw)


def oracle_aipw(draw: Draw, seed: int) -> Estimate:
    if draw.study is None:
        raise ValueError("The true propensity of these data is unknown.")
    return _mean(draw.study.oracle_scores())


def oracle_ipw(draw: Draw, seed: int) -> Estimate:
    if draw.study is None:
        raise ValueError("The true propensity of these data is unknown.")
    propensity = draw.study.propensity
    return _mean(draw.Y * (draw.T / propensity - (1 - draw.T) / (1 - propensity)))


def vanilla_nn(draw: Draw, seed: int) -> Estimate:
    from ray_jobs.studies.networks import vanilla_predictions

    X = draw.numeric
    Y = draw.Y
    T = draw.T
    clip = 1 / np.log(len(draw.T))
    mu0, mu1 = (vanilla_predictions(X, Y, arm == T, seed) for arm in (0, 1))
    propensity = np.clip(vanilla_predictions(X, T, T >= 0, seed), clip, 1 - clip)
    return _mean(datasets.Study(Y, T, X, propensity, mu0, mu1, np.nan).oracle_scores())


def ganite(draw: Draw, seed: int) -> Estimate:
    from ray_jobs.studies.networks import ganite_effects

    return float(ganite_effects(draw.numeric, draw.T, draw.Y, seed).mean()), None


def _forests(seed: int) -> tuple[Any, Any]:
    from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor

    settings = {"n_estimators": 100, "max_depth": 2, "random_state": seed}
    return RandomForestRegressor(**settings), RandomForestClassifier(**settings)


def dr(draw: Draw, seed: int) -> Estimate:
    from econml.dr import DRLearner

    regressor, classifier = _forests(seed)
    learner = DRLearner(
        model_propensity=classifier,
        model_regression=regressor,
        model_final=regressor,
        min_propensity=0.1,
        random_state=seed,
    )
    return float(learner.fit(draw.Y, draw.T, X=draw.numeric).ate(draw.numeric)), None


def dml(draw: Draw, seed: int) -> Estimate:
    from econml.dml import CausalForestDML

    regressor, classifier = _forests(seed)
    learner = CausalForestDML(
        model_y=regressor, model_t=classifier, discrete_treatment=True, n_jobs=1, random_state=seed
    )
    return float(learner.fit(draw.Y, draw.T, X=draw.numeric).ate(draw.numeric)), None


def _causal_forest(X: Any, draw: Draw, seed: int) -> Estimate:
    from econml.grf import CausalForest

    forest = CausalForest(n_estimators=100, max_depth=50, n_jobs=1, random_state=seed)
    return float(forest.fit(X, draw.T, draw.Y).predict(X).mean()), None


def cf(draw: Draw, seed: int) -> Estimate:
    return _causal_forest(draw.numeric, draw, seed)


def factor_cf(draw: Draw, seed: int) -> Estimate:
    projection = fiddle_econml.DiversifiedProjection(10, n_pretrain=50, random_state=seed)
    return _causal_forest(projection.fit_transform(draw.numeric), draw, seed)


def econml_default(draw: Draw, seed: int) -> Estimate:
    """`LinearDRLearner()`. It has no ATT, so there its linear effect is averaged over the treated."""
    from econml.dr import LinearDRLearner

    learner = LinearDRLearner(random_state=seed)
    if draw.target == "att":
        X = draw.numeric
        return float(learner.fit(draw.Y, draw.T, X=X).ate(X[draw.T == 1])), None
    inference = learner.fit(draw.Y, draw.T, W=draw.numeric).ate_inference()
    return float(inference.mean_point), float(inference.stderr_mean)


METHODS: dict[str, Callable[[Draw, int], Estimate]] = {
    method.__name__: method
    for method in (
        *(oracle_aipw, fiddle, fiddle_paper, vanilla_nn, ganite, dr, dml, cf, factor_cf, oracle_ipw),
        *(double_ml.doubleml_lasso, double_ml.doubleml_lightgbm),
        *(double_ml.doubleml_lasso_untuned, double_ml.doubleml_lightgbm_untuned),
        *(econml_default, fiddle_no_network, fiddle_no_background),
    )
}
NETWORKS = {name for name in METHODS if name.startswith("fiddle")} | {"vanilla_nn", "ganite"}
"""The methods that can use a GPU."""
