"""Cross-fitting keeps the first correction; case-control weights and poor overlap give sound intervals."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, softmax

from fiddle_econml import FIDDLE
from fiddle_econml._assumptions.concerns import model_concerns
from fiddle_econml._joint_fit import algorithm
from tests.support import assert_within_four_errors

pytestmark = pytest.mark.slow

N = 900


def diffuse(design):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(N, 300))
    c = 1.5 * X @ rng.normal(size=300) / np.sqrt(300)
    if design == "dose":
        T = c + rng.normal(size=N)
    else:
        probabilities = softmax(np.outer(c, [0, 1, -1] if design == "arms" else [0, 1]), axis=1)
        T = (rng.random((N, 1)) > probabilities.cumsum(axis=1)).sum(axis=1)
    return c + T + rng.normal(size=N), T, X, rng


@pytest.mark.parametrize("design", ["plain", "weights and clusters", "missing", "arms", "dose", "repeats"])
def test_folds_cover_under_diffuse_confounding(design):
    """The unadjusted contrast is about 1.6 too high."""
    Y, T, X, rng = diffuse(design)
    options = {
        "missing": {"missing_outcome": "weight"},
        "dose": {"discrete_treatment": False},
        "repeats": {"mc_iters": 2},
    }
    by_row = {"sample_weight": rng.uniform(1, 2, N), "groups": np.arange(N) // 3}
    if design == "missing":
        Y = np.where(rng.random(N) < 0.15, np.nan, Y)
    fit = FIDDLE(cv=5, **options.get(design, {})).fit(Y, T, W=X, **by_row if "weights" in design else {})
    effect = fit.average_effect()
    assert_within_four_errors(effect, 1)
    assert effect.stderr < 0.3
    assert fit.diagnostics().correction > 0.5


def test_no_rows_outcome_reaches_its_own_prediction():
    Y, T, X, _ = diffuse("plain")
    halves = np.arange(N) % 2 == 0
    splits = [(np.flatnonzero(~held_out), np.flatnonzero(held_out)) for held_out in (halves, ~halves)]
    first, second = (FIDDLE(cv=splits).fit(y, T, W=X) for y in (Y, np.where(halves, X[:, 0] - Y, Y)))
    np.testing.assert_allclose(first.outcomes_[halves], second.outcomes_[halves], atol=1e-3)
    assert np.abs(first.outcomes_ - second.outcomes_)[~halves].mean() > 0.5


@pytest.mark.parametrize("as_category", [True, False])
def test_folds_cut_across_the_units_of_a_panel(as_category):
    """A unit that was held out whole would go unadjusted, which moves the estimate by about 0.8."""
    rng = np.random.default_rng(0)
    unit = np.arange(3000) % 40
    level = rng.normal(size=40)[unit]
    T = rng.random(3000) < expit(level)
    W = pd.DataFrame(
        {"unit": pd.Categorical(unit) if as_category else 1000 + 7 * unit, "x": rng.normal(size=3000)}
    )
    effect = FIDDLE(cv=3).fit(level + T + rng.normal(size=3000), T, W=W, groups=unit).average_effect()
    assert_within_four_errors(effect, 1)
    assert effect.stderr < 0.07


def test_warnings_read_every_fold(study):
    first, second = FIDDLE(cv=2).fit(study.Y, study.T, W=study.W)._result.models
    assert model_concerns([first, second]) == []
    [predictor] = second.outcome.predictors
    predictor.model = replace(predictor.model, complete=False)
    assert "More covariates matter" in model_concerns([first, second])[0]


@pytest.mark.parametrize("discrete_outcome", [True, False])
def test_case_control_weights(discrete_outcome):
    """The errors are in units of 0.0011, which is a weighted logistic regression's standard error."""
    errors = []
    for seed in range(10):
        rng = np.random.default_rng(seed)
        W = rng.normal(size=(80_000, 2))
        T = rng.random(80_000) < expit(0.6 * W[:, 0] - 0.4)
        logit = W @ [0.6, -0.4] - 5
        Y = rng.random(80_000) < expit(logit + 0.5 * T)
        kept = Y | (rng.random(80_000) < 0.015)
        weight = np.where(Y, 1, 1 / 0.015)[kept]
        fit = FIDDLE(discrete_outcome=discrete_outcome).fit(Y[kept], T[kept], W=W[kept], sample_weight=weight)
        assert fit.outcomes_.min() > 0
        errors.append((fit.ate() - np.mean(expit(logit + 0.5) - expit(logit))) / 0.0011)
    assert np.sqrt(np.mean(np.square(errors))) < 2.2


@pytest.mark.parametrize("cv", [1, 3])
def test_poor_overlap_allows_for_rows_without_counterparts(cv, monkeypatch):
    """In a ninth of the rows, which are never treated, the effect is higher. No data can show that."""
    rng = np.random.default_rng(0)
    W = rng.normal(size=(4000, 3))
    index = 3.5 * (W[:, 0] + W[:, 1])
    T = rng.random(4000) < expit(index)
    effect = 1 + 0.4 * (index < -6)  # a drift of the size that the walk's prior expects
    Y = -2 * np.sin(expit(index)) + W[:, 0] + T * effect + rng.normal(size=4000) / 4
    found = FIDDLE(cv=cv).fit(Y, T, W=W).average_effect()
    monkeypatch.setattr(algorithm, "propensity_walks", lambda *_: None)
    without = FIDDLE(cv=cv).fit(Y, T, W=W).average_effect()
    assert_within_four_errors(found, effect.mean())
    assert found.stderr > 2 * without.stderr
