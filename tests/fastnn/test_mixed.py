"""The mixed model against the textbook's formulas, on a table small enough for n x n matrices."""

import numpy as np
import pytest
from scipy.optimize import minimize

from fiddle_econml import FASTNNRegressor
from fiddle_econml._fastnn.background import mixed
from fiddle_econml._fastnn.background.features import Features
from fiddle_econml._fastnn.background.ridge import Ridge
from fiddle_econml._fastnn.columns import Columns
from fiddle_econml._fastnn.design import Target, Term, linear_term
from fiddle_econml._fastnn.predictor import make_design

N, RNG = 400, np.random.default_rng(0)
TABLE = RNG.normal(size=(N, 120))
DESIGN = make_design(TABLE, FASTNNRegressor(n_factors=0, random_state=0)._settings(""))[0]
TERMS, WEIGHT = [Term(), linear_term(0), linear_term(1)], RNG.uniform(0.5, 1.5, N)
FIXED = DESIGN.evaluate(TERMS).T.astype(float)


@pytest.fixture(params=[True, False], ids=["by the Gram matrix", "by iteration"])
def problem(request):
    """Return the solver, its dense features, two families' prior variances, and a response."""
    features = Features.of(TABLE, DESIGN, [], WEIGHT, 0)
    features.are_few, rng = request.param, np.random.default_rng(1)
    Z, families = features.times(np.eye(len(features.variances))).astype(float), features.families[:2]
    effects = np.sqrt([0.6, 0.3] @ families) * rng.normal(size=Z.shape[1])
    y = FIXED @ [1, 0.5, 0] + Z @ effects + rng.normal(size=N) / np.sqrt(WEIGHT)
    return Ridge.of(features, Columns(DESIGN, TERMS), WEIGHT), Z, families, y


def textbook(sizes, kernels, y):
    """Return -2 log restricted likelihood with the noise profiled out, the noise, P, and the GLS fit."""
    inverse = np.linalg.inv(np.diag(1 / WEIGHT) + np.tensordot(sizes, kernels, 1))
    covariance = np.linalg.inv(FIXED.T @ inverse @ FIXED)
    P = inverse - inverse @ FIXED @ covariance @ FIXED.T @ inverse
    noise, dof = y @ P @ y / (N - 3), N - 3
    deviance = dof * np.log(noise) - np.linalg.slogdet(inverse)[1] - np.linalg.slogdet(covariance)[1]
    return deviance, noise, P, covariance @ FIXED.T @ inverse @ y, noise * covariance


def test_hendersons_equations(problem):
    ridge, Z, _, y = problem
    variances = np.append([1e4] * 3, 0.1 * ridge.features.families.sum(axis=0))
    whole, pull = np.hstack([FIXED, Z]), np.random.default_rng(2).normal(size=(len(variances), 1))
    used = variances > 0
    left = whole[:, used].T * WEIGHT @ whole[:, used] + np.diag(1 / variances[used])
    expected = np.linalg.solve(left, whole[:, used].T @ (WEIGHT * y) + pull[used, 0])
    found = ridge.solve(y[:, None], variances, 1e-5, pull=pull)
    np.testing.assert_allclose(y - found.residuals[:, 0], whole[:, used] @ expected, atol=2e-3)


def test_reml_variances_and_standard_errors(problem, monkeypatch):
    ridge, Z, families, y = problem
    monkeypatch.setattr(mixed, "_SIMULATED", 1500)  # so that the simulated traces are nearly exact
    monkeypatch.setattr(mixed, "_ROUGH", 1e-4)
    model = mixed.Mixed(
        ridge, Target(y, WEIGHT, None), np.full(3, 1e3), families, np.full(2, 0.1), np.zeros(N), 0
    )
    for _ in range(10):
        model.step(with_slab=False)

    kernels = np.array([Z * family @ Z.T for family in families])
    sizes = np.exp(
        minimize(lambda logs: textbook(np.exp(logs), kernels, y)[0], [-1, -1], method="Nelder-Mead").x
    )
    _, noise, P, coefficients, covariance = textbook(sizes, kernels, y)
    assert model.sizes == pytest.approx(sizes, rel=0.04)
    assert model.noise == pytest.approx(noise, rel=0.02)
    assert model.coefficients[:3] == pytest.approx(coefficients, abs=2e-3)
    ratios = np.diag(covariance) / np.diag(model.own_covariance)
    # The iteration knows the terms' variances only up to one common factor, which it measures.
    assert (ratios if ridge.features.are_few else ratios.mean()) == pytest.approx(1, abs=0.08)
    assert model.spent == pytest.approx(np.trace(np.tensordot(sizes, kernels, 1) @ P), rel=0.03)
    moved = kernels @ P @ y
    information = (moved @ P @ moved.T - np.outer(moved @ P @ y, moved @ P @ y) / (y @ P @ y)) / (2 * noise)
    assert model.errors == pytest.approx(np.diag(information) ** -0.5, rel=0.05)
