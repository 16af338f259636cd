"""Swap nuisance models both ways: FAST-NN inside EconML, and scikit-learn models inside FIDDLE."""

from econml.dr import LinearDRLearner
from sklearn.linear_model import Lasso, LogisticRegression

from fiddle_econml import FIDDLE, FASTNNClassifier, FASTNNRegressor, datasets

# Confounding here runs through products and squares, which linear models miss.
study = datasets.make_scenario("curved", n=4000, p=500)
linear = {"model_regression": Lasso(alpha=0.05), "model_propensity": LogisticRegression(C=0.001)}
networks = {
    "model_regression": FASTNNRegressor(random_state=0),
    "model_propensity": FASTNNClassifier(random_state=0),
}
estimators = {
    "LinearDRLearner, linear models": LinearDRLearner(**linear, random_state=0),
    "LinearDRLearner, FAST-NN": LinearDRLearner(**networks, cv=1),  # its interval is a little too narrow
    "FIDDLE, linear models": FIDDLE(**linear, cv=2),
    "FIDDLE": FIDDLE(),
}

print(f"{'Truth':32}{study.ate:.2f}")
for name, estimator in estimators.items():
    estimator.fit(study.Y, study.T, W=study.X)
    low, high = estimator.ate_interval()
    print(f"{name:32}{estimator.ate():.2f}  ({low:.2f} to {high:.2f})")
