"""Outcomes that are missing at random, given the covariates and the arm."""

import numpy as np
import pytest
from doubleml import DoubleMLSSM, DoubleMLSSMData
from scipy.special import expit
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression

from fiddle_econml import FIDDLE, FiddleWarning, datasets
from fiddle_econml._data.rows import Rows
from fiddle_econml._designs.arm_scores import ArmPredictions
from tests.support import linear, pair, simulate, topics, with_losses

STUDY = simulate(4000)
LOST = with_losses(STUDY)


def test_the_score_is_doublemls_for_sample_selection():
    seen, T = LOST.notna().to_numpy(), STUDY.T.to_numpy()
    y = LOST.fillna(0).to_numpy()
    data = DoubleMLSSMData.from_arrays(STUDY.covariates.to_numpy(), y, T, s=seen.astype(int))
    theirs = DoubleMLSSM(
        data, LinearRegression(), LogisticRegression(), LogisticRegression(), n_folds=2
    ).fit()
    g0, g1, m, rho = (theirs.predictions[name].ravel() for name in ("ml_g_d0", "ml_g_d1", "ml_m", "ml_pi"))
    rows = Rows(y, T, np.ones(4000), None, observed=seen)
    kept = ArmPredictions(rows, np.column_stack([g0, g1]), np.column_stack([1 - m, m]), response=seen / rho)
    value, variance = kept.scores().means().against_control()
    assert (value[0], variance[0, 0] ** 0.5) == pytest.approx((theirs.coef[0], theirs.se[0]), rel=1e-3)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"cv": 2},
        {"per_arm": True},
        {"model_regression": LinearRegression()},
        {"model_regression": DummyRegressor()},
    ],
    ids=str,
)
def test_weighting_removes_the_bias_of_dropping_rows(options):
    """The last two outcome models are wrong, so there the weights alone do it."""
    before = LOST.copy()
    estimator = FIDDLE(missing_outcome="weight", **options).fit(LOST, STUDY.T, W=STUDY.covariates)
    value, stderr = pair(estimator)
    assert value == pytest.approx(2, abs=4 * stderr)
    assert estimator.average_effect().n == 4000
    assert LOST.equals(before)


def test_dropping_them_is_biased():
    seen = LOST.notna()
    assert FIDDLE().fit(LOST[seen], STUDY.T[seen], W=STUDY.covariates[seen]).ate_interval()[1] < 1.85


def test_loss_that_is_spread_over_many_columns_is_corrected():
    study, rng = datasets.simulate_on(topics(), "diffuse", 1), np.random.default_rng(0)
    c = (study.mu1 - study.mu0 - 1) / 0.3
    T = rng.random(len(c)) < 0.5
    Y = np.where(
        rng.random(len(c)) < expit(1 + np.where(T, 1.2, -1.2) * c), c + T + rng.normal(size=len(c)), np.nan
    )
    estimator = FIDDLE(missing_outcome="weight").fit(Y, T, W=study.X)
    assert np.nanmean(Y[T]) - np.nanmean(Y[~T]) > 1.5
    assert estimator.ate() == pytest.approx(1, abs=4 * estimator.average_effect().stderr)


@pytest.mark.parametrize("n_lost", [0, 1, 4])
def test_few_losses_change_little(study, fitted, n_lost):
    estimator = FIDDLE(missing_outcome="weight").fit(
        study.Y.mask(study.Y.index < n_lost), study.T, study.X, study.W
    )
    assert pair(estimator) == pytest.approx(pair(fitted), abs=0.02 if n_lost else 0)


def test_the_stand_in_for_a_missing_outcome_counts_nowhere():
    """It is the first outcome that was observed, so moving another row to the front changes it."""
    labels, order = (LOST > 1).map({True: "yes", False: "no"}).where(LOST.notna()), np.arange(4000)
    other = int(np.flatnonzero(labels.notna() & (labels != labels.dropna().iloc[0]))[0])
    summaries = []
    for rows in (order, np.roll(order, -other)):
        estimator = linear(
            missing_outcome="weight", discrete_outcome=True, model_regression=LogisticRegression()
        )
        estimator.fit(labels.iloc[rows], STUDY.T.iloc[rows], W=STUDY.covariates.iloc[rows])
        summaries.append(
            (estimator.ate(), estimator.robustness_value(), float(estimator.summary().tables[0].data[2][1]))
        )
        text = " ".join(str(estimator.summary()).split())
        assert f"Missing outcomes {LOST[STUDY.T == 0].isna().sum()} in arm 0" in text
        assert f"Events {(LOST[STUDY.T == 0] > 1).sum()} (" in text
    assert summaries[0] == pytest.approx(summaries[1], abs=0.005)


def test_rows_that_are_hardly_ever_observed_are_pointed_out():
    with pytest.warns(FiddleWarning, match="of having an outcome"):
        linear(missing_outcome="weight").fit(STUDY.Y.where(STUDY.X.age < 1), STUDY.T, W=STUDY.covariates)


@pytest.mark.parametrize(
    ("Y", "setting", "message"),
    [
        (LOST, "error", "set missing_outcome='weight'"),
        (LOST, "drop", "missing_outcome must be one of"),
        (LOST * np.nan, "weight", "missing in every row"),
        (LOST.where(STUDY.T == 1), "weight", "Arm 0 .* 0 rows with an outcome"),
        (LOST.mask(LOST.index == 0, np.inf), "weight", "infinite in 1 rows"),
    ],
)
def test_refusals(Y, setting, message):
    with pytest.raises(ValueError, match=message):
        linear(missing_outcome=setting).fit(Y, STUDY.T, W=STUDY.W)
