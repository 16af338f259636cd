"""On a long table the deep network removes bias that no fixed family of features can."""

import sys

import numpy as np
import pytest
from scipy.special import expit
from sklearn.metrics import log_loss

from fiddle_econml import FIDDLE, FASTNNClassifier, FASTNNRegressor, datasets, load
from fiddle_econml._utils import progress
from tests.support import assert_within_four_errors, from_oracle, on_threads, pair

pytestmark = pytest.mark.slow

N = 10_000


def folded_study(n):
    """The confounder is six folds across all columns, at right angles so that every draw is as hard."""
    rng = np.random.default_rng(0)
    X, directions = rng.normal(size=(n, 12)), np.linalg.qr(rng.normal(size=(12, 6)))[0]
    c = np.abs(X @ directions) @ np.resize([1, -1], 6)
    c = np.clip((c - c.mean()) / c.std(), -3, 3)
    propensity = 0.1 + 0.8 * expit(1.2 * c)
    T = rng.binomial(1, propensity)
    return datasets.Study(c + T + 0.5 * rng.normal(size=n), T, X, propensity, c, c + 1, 1.0)


STUDY = folded_study(N)
X, C, T = STUDY.X, STUDY.mu0, STUDY.T
OFF = {"model_regression": FASTNNRegressor(max_epochs=0)}


@pytest.fixture(scope="module")
def deep():
    return FIDDLE().fit(STUDY.Y, T, W=X)


def test_the_network_earns_its_place(deep):
    """The distances are about 0.3 and 5.5, give or take 0.5 each."""
    assert abs(from_oracle(deep, STUDY)) < 2.2
    assert from_oracle(FIDDLE(**OFF).fit(STUDY.Y, T, W=X), STUDY) > 3.5
    assert_within_four_errors(deep.average_effect(), 1)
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


@pytest.mark.parametrize("design", ["dose", "curve", "binary", "missing"])
def test_one_correction_serves_each_design(design):
    """The correction is 4 to 7 standard errors, and at most 1 without the deep network.

    A binary outcome says less, so it gets more rows. No single coefficient of a spline moves far, so a
    curve's move must be measured over all contrasts.
    """
    study, rng = folded_study(3 * N) if design == "binary" else STUDY, np.random.default_rng(1)
    Y, treatment, n, truth, options = study.Y, study.T, len(study.Y), 1, {}
    if design in ("dose", "curve"):
        treatment = 0.7 * C + rng.normal(size=n)
        Y = Y - T + treatment
        options = {
            "discrete_treatment": False,
            "treatment_featurizer": "spline" if design == "curve" else None,
        }
    elif design == "binary":
        risks = expit(5 * study.mu0[:, None] + [0, 0.5])
        Y, truth = rng.random(n) < risks[np.arange(n), treatment], np.diff(risks).mean()
        options = {"discrete_outcome": True}
    else:
        Y = np.where(rng.random(n) < expit(1.5 + C * T), Y, np.nan)
        options = {"missing_outcome": "weight"}
    sampling = {"sample_weight": rng.uniform(0.5, 1.5, n), "groups": np.arange(n) // 5}
    fit = FIDDLE(**options).fit(Y, treatment, W=study.X, **sampling)
    assert_within_four_errors(fit.average_effect(), truth)
    assert fit.diagnostics().correction > 2
    assert fit.diagnostics().bias_left > 0.7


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
    assert abs(np.corrcoef(study.propensity, labels == "shirt")[0, 1]) > 0.6  # 0.8 to 0.95; 0 if not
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
