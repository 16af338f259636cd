"""Quick seeded guards on selection and accuracy. The measurements are in ray_jobs."""

import numpy as np
import pandas as pd
import pytest

from fiddle_econml import FIDDLE, FiddleWarning, datasets
from tests.support import pair


@pytest.mark.parametrize(
    ("name", "confounders", "tolerance"),
    [
        ("paper", [0, 1, 2, 3, 4], 0.025),
        ("curved", [0, 1, 2], 0.045),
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


def test_too_few_rows_for_so_many_columns_is_reported():
    study = datasets.make_scenario("dense", n=300, p=5000)
    with pytest.warns(FiddleWarning, match="only strong confounders"):
        FIDDLE().fit(study.Y, study.T, W=study.X)


def test_sipp_401k(data_folder):
    data = pd.read_csv(data_folder / "sipp1991.csv")
    W = data[["age", "inc", "educ", "fsize", "marr", "twoearn", "db", "pira", "hown"]]
    value, stderr = pair(FIDDLE().fit(data.net_tfa, data.e401, W=W))
    assert 8734 - stderr < value < 7526 + stderr
    assert 1000 < stderr < 1500


def test_pennsylvania_bonus(data_folder):
    data = pd.read_csv(data_folder / "penn_jae.csv")
    W = data.drop(columns=["abdt", "tg", "inuidur1", "inuidur2"])
    value, stderr = pair(FIDDLE().fit(np.log(data.inuidur1), data.tg, W=W), T1=4)
    assert value == pytest.approx(-0.079, abs=0.025)
    assert stderr == pytest.approx(0.036, abs=0.005)
