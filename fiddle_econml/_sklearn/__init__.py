"""FAST-NN as scikit-learn estimators."""
