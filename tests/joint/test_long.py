"""On a long table the deep network removes bias that no fixed family of features can."""

import sys

import numpy as np
import pytest
from scipy.special import expit
from sklearn.metrics import log_loss

from fiddle_econml import FIDDLE, FASTNNClassifier, FASTNNRegressor, datasets, load
from fiddle_econml._base import progress
from tests.support import from_oracle, on_threads, pair

N, RNG = 10_000, np.random.default_rng(0)
X = RNG.normal(size=(N, 12))
C = np.abs(X @ RNG.normal(size=(12, 6))) @ np.resize([1, -1], 6)  # six folds, each across all columns
C = np.clip((C - C.mean()) / C.std(), -3, 3)
CHANCE = 0.1 + 0.8 * expit(1.2 * C)
T = RNG.binomial(1, CHANCE)
STUDY = datasets.Study(C + T + RNG.normal(size=N), T, X, CHANCE, C, C + 1, 1.0)
OFF = {"model_regression": FASTNNRegressor(max_epochs=0)}


@pytest.fixture(scope="module")
def deep():
    return FIDDLE().fit(STUDY.Y, T, W=X)


def test_the_network_earns_its_place(deep):
    assert abs(from_oracle(deep, STUDY)) < 1.5 < 3.5 < from_oracle(FIDDLE(**OFF).fit(STUDY.Y, T, W=X), STUDY)
    assert deep.ate_interval()[0] < 1 < deep.ate_interval()[1]
    assert f"{deep.diagnostics().bias_share:.0%} of its interval's width" in " ".join(
        str(deep.summary()).split()
    )


def test_the_estimate_is_still_aipw_and_is_saved(deep, tmp_path):
    scores = datasets.Study(STUDY.Y, T, X, deep.propensity_[:, 1], *deep.outcomes_.T, 1.0).oracle_scores()
    assert deep.ate() == pytest.approx(scores.mean())
    deep.save(tmp_path / "model")
    assert pair(load(tmp_path / "model"), X[:, 0] > 0) == pair(deep, X[:, 0] > 0)


def test_two_workers_agree(deep):
    first, second = on_threads(lambda k: pair(FIDDLE().fit(STUDY.Y[k::2], T[k::2], W=X[k::2])))
    assert first == second == pytest.approx(pair(deep), abs=pair(deep)[1] / 2)


@pytest.mark.parametrize("design", ["dose", "binary", "missing"])
def test_one_correction_serves_each_design(design):
    rng, weight = np.random.default_rng(1), np.random.default_rng(2).uniform(0.5, 1.5, N)
    dose, risks = 0.7 * C + rng.normal(size=N), expit(3 * C[:, None] + [0, 0.5])
    options, Y, treatment, truth = {
        "dose": ({"discrete_treatment": False}, STUDY.Y - T + dose, dose, 1),
        "binary": (
            {"discrete_outcome": True},
            rng.random(N) < risks[np.arange(N), T],
            T,
            np.diff(risks).mean(),
        ),
        "missing": (
            {"missing_outcome": "weight"},
            np.where(rng.random(N) < expit(1.5 + C * T), STUDY.Y, np.nan),
            T,
            1,
        ),
    }[design]
    fit = FIDDLE(**options).fit(Y, treatment, W=X, sample_weight=weight, groups=np.arange(N) // 5)
    assert fit.ate() == pytest.approx(truth, abs=2.5 * pair(fit)[1])
    assert fit.diagnostics().correction > 2


def test_a_curve_allows_for_as_much_bias_as_a_line():
    """No single coefficient of a spline moves far, so the move must be measured over all contrasts."""
    dose = 0.7 * C + np.random.default_rng(1).normal(size=N)
    line, curve = (
        FIDDLE(discrete_treatment=False, treatment_featurizer=shape)
        .fit(STUDY.Y - T + dose, dose, W=X)
        .diagnostics()
        for shape in (None, "spline")
    )
    assert curve.correction > line.correction > 2
    assert curve.bias_left > line.bias_left


def test_alone_a_classifier_gains_from_it():
    labels, seen = C > 0, slice(8000)
    losses = [
        log_loss(
            labels[8000:],
            FASTNNClassifier(max_epochs=epochs, random_state=0)
            .fit(X[seen], labels[seen])
            .predict_proba(X[8000:]),
        )
        for epochs in (None, 0)
    ]
    assert losses[0] < 0.7 * losses[1]


def test_a_teacher_learns_the_labels():
    labels = np.where(X[:2000, 0] > 0, "shirt", "shoe")
    study = datasets.simulate_on(X[:2000], "learned", labels=labels)
    assert abs(np.corrcoef(study.propensity, labels == "shirt")[0, 1]) > 0.8
    for options, message in (
        ({"labels": labels[:9]}, "has 9 values"),
        ({"labels": np.ones(2000)}, "two values"),
    ):
        with pytest.raises(ValueError, match=message):
            datasets.simulate_on(X[:2000], "learned", **options)


@pytest.mark.parametrize(
    ("watched", "delay", "shown"), [(True, 0, True), (True, 600, False), (False, 0, False)]
)
def test_progress_is_shown_only_for_a_long_fit_that_is_watched(
    watched, delay, shown, study, capsys, monkeypatch
):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: watched)
    monkeypatch.setattr(progress, "_DELAY", delay)
    FIDDLE().fit(study.Y, study.T, W=study.W)
    written = capsys.readouterr().err
    assert ("modelling the treatment" in written) == bool(written) == shown
