"""The warning for factors that the covariates measure poorly."""

import re
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.special import expit

from fiddle_econml import FIDDLE
from fiddle_econml._factors.projection import fit_projection


def confounded(by, p=40, n=5000, sign=1):
    """`bias` is what the best adjustment for W leaves if the factors confound, to first order."""
    rng = np.random.default_rng(1)
    factors, loadings = rng.normal(size=(n, 3)), rng.uniform(-1.7, 1.7, (3, p))
    W = factors @ loadings + rng.normal(size=(n, p))
    index = factors[:, 0] + factors[:, 1] if by == "factors" else W[:, :3].mean(axis=1)
    propensity = 0.1 + 0.8 * expit(index)
    T = (rng.random(n) < propensity).astype(int)
    unknown = np.linalg.inv(np.eye(3) + loadings @ loadings.T)[:2, :2].sum()  # Var(index | W)
    logit_slope = 0.8 * expit(index) * expit(-index) / (propensity * (1 - propensity))
    Y = 2 * sign * index + T + rng.normal(size=n)
    return SimpleNamespace(Y=Y, T=T, X=W, propensity=propensity, bias=2 * sign * unknown * logit_slope.mean())


def reported_bias(estimator):
    text = " ".join(str(estimator.summary()).split())
    found = re.search(r"too (high|low) by roughly ([\d.]+),", text)
    return found and float(found[2]) * (1 if found[1] == "high" else -1)


@pytest.mark.parametrize(("sign", "options"), [(1, {}), (-1, {}), (1, {"per_arm": True}), (1, {"cv": 2})])
def test_the_reported_bias_is_near_the_real_one(sign, options):
    study = confounded("factors", sign=sign)
    estimator = FIDDLE(**options).fit(study.Y, study.T, W=study.X)
    assert reported_bias(estimator) == pytest.approx(study.bias, rel=0.25)


@pytest.mark.parametrize(("by", "p"), [("columns", 40), ("factors", 600)])
def test_no_warning_if_measured_columns_confound_or_columns_are_many(by, p):
    study = confounded(by, p)
    assert reported_bias(FIDDLE().fit(study.Y, study.T, W=study.X)) is None


def test_no_warning_in_an_experiment():
    study = confounded("factors")
    assert reported_bias(FIDDLE().fit(study.Y, study.T, W=study.X, propensity=study.propensity)) is None


@pytest.mark.parametrize("noise", ["uniform", "normal"])
def test_error_covariance_is_the_factors_real_error(noise):
    rng = np.random.default_rng(0)
    factors, u = rng.normal(size=(4000, 3)), getattr(rng, noise)(size=(4000, 100))
    X = factors @ rng.choice([-1, 1], (3, 100)) + u / u.std()
    projection, fitted, _ = fit_projection(X, "auto", None, 0)
    factors -= factors.mean(axis=0)
    error = fitted - factors @ np.linalg.lstsq(factors, fitted, rcond=None)[0]
    assert np.trace(projection.error_covariance(X)) == pytest.approx(error.var(axis=0).sum(), rel=0.15)
