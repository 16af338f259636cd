"""FAST-NN as a nuisance model inside EconML's own estimators."""

import numpy as np
import pytest
from econml.dml import CausalForestDML, LinearDML
from econml.dr import DRLearner, LinearDRLearner

from fiddle_econml import FASTNNClassifier, FASTNNRegressor, datasets


@pytest.mark.parametrize("learner", [DRLearner, LinearDRLearner, LinearDML, CausalForestDML])
def test_known_effect(learner, study):
    regressor, classifier = FASTNNRegressor(random_state=0), FASTNNClassifier(random_state=0)
    if learner in (DRLearner, LinearDRLearner):
        estimator = learner(model_regression=regressor, model_propensity=classifier, random_state=0)
    else:
        estimator = learner(model_y=regressor, model_t=classifier, discrete_treatment=True, random_state=0)
    estimator.fit(study.Y, study.T, X=study.X, W=study.W)
    assert estimator.ate(study.X) == pytest.approx(2, abs=0.2)
    np.testing.assert_allclose(estimator.effect(np.array([[-1.0], [1.0]])), [1, 3], atol=0.6)


@pytest.mark.parametrize("columns", ["auto", [-1], None])
def test_the_treatment_is_not_lost_among_a_thousand_covariates(columns):
    study = datasets.make_scenario("paper", n=2000, p=1000, random_state=100)
    learner = LinearDRLearner(
        model_regression=FASTNNRegressor(treatment_columns=columns, random_state=0),
        model_propensity=FASTNNClassifier(random_state=0),
        cv=1,
    ).fit(study.Y, study.T, W=study.X)
    assert learner.ate() == pytest.approx(study.oracle_scores().mean(), abs=0.06)
    regression = learner.models_regression[0][0]
    treated, control = (regression.predict(np.column_stack([study.X, np.full(2000, t)])) for t in (1, 0))
    assert np.corrcoef(treated - control, study.mu1 - study.mu0)[0, 1] > 0.95
