"""Quick seeded guards on selection and accuracy. The measurements are in ray_jobs."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression

from fiddle_econml import FIDDLE, FASTNNRegressor, FiddleWarning, datasets
from fiddle_econml._factors.projection import fit_projection
from fiddle_econml._fastnn.design import ABOVE, Atom, Term
from fiddle_econml._fastnn.predictor import make_design
from fiddle_econml._fastnn.selection.screening import Screen
from tests.support import pair

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("name", "confounders", "tolerance"),
    [
        ("paper", [0, 1, 2, 3, 4], 0.025),
        ("curved", [0, 1, 2], 0.025),
        ("no_factor", [0, 3, 6], 0.03),
        ("lognormal", [0, 1, 2], 0.04),
        ("dense", range(10), 0.08),
    ],
)
def test_defaults_stay_near_the_oracle(name, confounders, tolerance):
    study = datasets.make_scenario(name, random_state=1000)
    estimator, oracle = FIDDLE().fit(study.Y, study.T, W=study.X), study.oracle_scores()
    assert estimator.ate() == pytest.approx(oracle.mean(), abs=tolerance)
    assert pair(estimator)[1] == pytest.approx(oracle.std() / np.sqrt(5000), rel=0.15)
    selected = set(estimator.selected_features_["outcome"])
    assert selected >= {f"W{j}" for j in confounders}
    assert name in ("dense", "lognormal") or len(selected) < 15


@pytest.mark.parametrize(("noise", "limit"), [("uniform", 0.5), ("normal", 1.1)])
def test_factor_error_uses_the_shape_of_the_noise(noise, limit):
    """Under Gaussian noise, the least error variance that any estimate can have is 1 / p."""
    rng = np.random.default_rng(0)
    factors, u = rng.normal(size=(3000, 3)), getattr(rng, noise)(size=(3000, 300))
    X = factors @ rng.choice([-1, 1], (3, 300)) + u / u.std()
    projection, fitted, _ = fit_projection(X, "auto", None, 0)
    assert (projection.refinement is None) == (noise == "normal")
    assert 1 - LinearRegression().fit(fitted, factors).score(fitted, factors) < limit / 300
    np.testing.assert_allclose(projection.split(X)[0], fitted, atol=1e-4)


def test_a_knot_from_another_model_has_neighbours():
    X = np.random.default_rng(0).normal(size=(500, 1))
    screen = Screen(make_design(X, FASTNNRegressor()._settings(""))[0])
    screen.thresholds([Term()], screen.probes([Term()], X[:, 0]), [0])
    near = [term.atoms[0].knot for term in screen.neighbours(Term((Atom(0, ABOVE, 0.123),)))]
    assert near == pytest.approx([0.123] * 2, abs=0.2)


def test_too_few_rows_for_so_many_columns_is_reported():
    study = datasets.make_scenario("dense", n=300, p=5000)
    with pytest.warns(FiddleWarning, match="too weak to tell from noise|spread over many"):
        FIDDLE().fit(study.Y, study.T, W=study.X)


def test_sipp_401k(data_file):
    data = pd.read_csv(data_file("sipp1991.csv"))
    W = data[["age", "inc", "educ", "fsize", "marr", "twoearn", "db", "pira", "hown"]]
    value, stderr = pair(FIDDLE().fit(data.net_tfa, data.e401, W=W))
    assert 8734 - stderr < value < 7526 + stderr
    assert 1000 < stderr < 1500


def test_pennsylvania_bonus(data_file):
    data = pd.read_csv(data_file("penn_jae.csv"))
    W = data.drop(columns=["abdt", "tg", "inuidur1", "inuidur2"])
    value, stderr = pair(FIDDLE().fit(np.log(data.inuidur1), data.tg, W=W), T1=4)
    assert value == pytest.approx(-0.079, abs=0.025)
    assert stderr == pytest.approx(0.036, abs=0.005)


def test_acic_2017_needs_the_network(data_file):
    file = np.load(data_file("acic2017.npz"))
    T, truth = file["t"][1, 0].astype(int), np.column_stack([file["mu0"][1], file["mu1"][1]])
    errors = FIDDLE().fit(file["y"][1, 0], T, W=file["X"]).outcomes_ - truth
    assert errors[np.arange(len(T)), T].std() < 0.14  # 0.21 with the selected terms alone


def test_acic_2019_needs_the_magnitudes_of_its_signals(data_file):
    file = dict(np.load(data_file("acic2019.npz")))
    draws = zip(*(file[f"{part}_4"][:6] for part in ("y", "t", "rows")), strict=True)
    estimates = [FIDDLE(discrete_outcome=True).fit(y, t, W=file["X"][rows]).ate() for y, t, rows in draws]
    assert np.mean(estimates) == pytest.approx(file["ate_4"], abs=0.042)  # 0.057 off without that view
