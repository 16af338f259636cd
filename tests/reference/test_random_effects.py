"""Step 4 against the textbook's formulas and statsmodels, on tables small enough for n x n matrices."""

import numpy as np
import pytest
from statsmodels.regression.mixed_linear_model import MixedLM, VCSpec

from fiddle_econml import FASTNNRegressor, FiddleWarning
from fiddle_econml._fastnn.design import Target, Term, linear_term
from fiddle_econml._fastnn.fixed_effects import FixedEffects
from fiddle_econml._fastnn.predictor import make_design
from fiddle_econml._fastnn.random_effects import reml
from fiddle_econml._fastnn.random_effects.features import Features
from fiddle_econml._fastnn.random_effects.henderson import Henderson, fit_at_variances
from tests.reference import textbook

N = 400
TABLE = np.random.default_rng(0).normal(size=(N, 120))
WEIGHT = np.random.default_rng(1).uniform(0.5, 1.5, N)
DESIGN, _ = make_design(TABLE, FASTNNRegressor(n_factors=0, random_state=0)._settings(""))
TERMS = [Term(), linear_term(0), linear_term(1)]
FIXED = DESIGN.evaluate(TERMS).T.astype(float)

each_solver = pytest.mark.parametrize("by_gram", [True, False], ids=["by the Gram matrix", "by iteration"])


def problem(weight, by_gram):
    """Return Henderson's equations, their dense features, two variance components, and a response."""
    features = Features.of(TABLE, DESIGN, [], weight, 0)
    features.are_few = by_gram
    Z = features.matvec(np.eye(len(features.variances))).astype(float)
    components = features.components[:2]
    rng = np.random.default_rng(2)
    effects = np.sqrt([0.6, 0.3] @ components) * rng.normal(size=Z.shape[1])
    y = FIXED @ [1, 0.5, 0] + Z @ effects + rng.normal(size=N) / np.sqrt(weight)
    return Henderson.of(features, FixedEffects(DESIGN, TERMS), weight), Z, components, y


def converged_reml(equations, components, y, weight, monkeypatch):
    monkeypatch.setattr(reml, "_SIMULATED", 1500)  # so that the simulated traces are nearly exact
    monkeypatch.setattr(reml, "_TOLERANCE", 1e-4)
    wide_priors = np.full(len(TERMS), 1e3)
    model = reml.MixedModel(
        equations, Target(y, weight, None), wide_priors, components, np.full(2, 0.1), np.zeros(N), 0
    )
    for _ in range(10):
        model.step(with_slab=False)
    return model


@each_solver
def test_hendersons_equations_give_the_best_linear_predictor(by_gram):
    equations, Z, _, y = problem(WEIGHT, by_gram)
    variances = np.append(np.full(3, 100), 0.1 * equations.features.components.sum(axis=0))
    columns = np.hstack([FIXED, Z])
    expected = textbook.blup(columns, WEIGHT, variances, y)
    found = equations.solve(y[:, None], variances, 1e-6).coefficients[:, 0]
    np.testing.assert_allclose(found, expected, atol=1e-4)


def test_a_gram_matrix_with_a_negative_sum_of_squares_still_gives_that_predictor_and_warns():
    equations, Z, _, y = problem(WEIGHT, by_gram=True)
    variances = np.append(np.full(3, 100), 0.1 * equations.features.components.sum(axis=0))
    last = np.flatnonzero(variances)[-1]
    equations._gram[last, last] = -3 / variances[last]
    expected = textbook.blup(np.hstack([FIXED, Z]), WEIGHT, variances, y)
    with pytest.warns(FiddleWarning, match="Rounding has spoilt"):
        found = equations.solve(y[:, None], variances, 1e-6).coefficients[:, 0]
    np.testing.assert_allclose(found, expected, atol=1e-4)


@each_solver
def test_an_event_is_fitted_by_penalised_likelihood(by_gram):
    equations, Z, components, y = problem(WEIGHT, by_gram)
    target = Target((y > 1).astype(float), WEIGHT, None, n_classes=2)
    variances = np.append(np.full(3, 100), components.sum(axis=0))
    equations.reweigh(WEIGHT / 4)
    solution, _ = fit_at_variances(equations, target, np.zeros(N), variances, 1e-6, np.zeros(len(variances)))
    expected = textbook.penalised_logistic(np.hstack([FIXED, Z]), WEIGHT, variances, target.values)
    np.testing.assert_allclose(solution.coefficients[:, 0], expected, atol=5e-4)  # products are in float32


@each_solver
def test_reml_agrees_with_the_textbook(by_gram, monkeypatch):
    """The tolerances are the Monte Carlo error of the simulated traces."""
    equations, Z, components, y = problem(WEIGHT, by_gram)
    model = converged_reml(equations, components, y, WEIGHT, monkeypatch)
    expected = textbook.reml(np.array([Z * component @ Z.T for component in components]), FIXED, WEIGHT, y)
    assert model.component_variances == pytest.approx(expected["variances"], rel=0.04)
    assert model.component_errors == pytest.approx(expected["errors"], rel=0.05)
    assert model.noise == pytest.approx(expected["noise"], rel=0.02)
    assert model.effective_dof == pytest.approx(expected["effective_dof"], rel=0.03)
    assert model.coefficients[:3] == pytest.approx(expected["coefficients"], abs=2e-3)
    ratios = np.diag(expected["covariance"]) / np.diag(model.fixed_covariance)
    # The iteration knows the terms' variances only up to one common factor, which it measures.
    assert (ratios if by_gram else ratios.mean()) == pytest.approx(1, abs=0.08)


@each_solver
def test_reml_agrees_with_statsmodels(by_gram, monkeypatch):

    weight = np.ones(N)
    equations, Z, components, y = problem(weight, by_gram)
    model = converged_reml(equations, components, y, weight, monkeypatch)
    tables = [(Z * np.sqrt(component))[:, component > 0] for component in components]
    labels = [[[str(j) for j in range(table.shape[1])]] for table in tables]
    one_group = VCSpec(["leading", "rest"], labels, [[table] for table in tables])
    theirs = MixedLM(y, FIXED, np.zeros(N), exog_vc=one_group).fit(reml=True)
    assert model.noise == pytest.approx(theirs.scale, rel=0.02)
    assert model.component_variances == pytest.approx(theirs.vcomp / theirs.scale, rel=0.04)
    assert model.coefficients[:3] == pytest.approx(theirs.fe_params, abs=2e-3)
