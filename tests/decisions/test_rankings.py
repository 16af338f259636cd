"""The targeting curve and its areas."""

import numpy as np
import pandas as pd
import pytest

from fiddle_econml import FIDDLE
from tests.support import linear

ROWS = np.arange(200)
PRIORITY = ROWS * 7 % 11


@pytest.mark.parametrize(
    ("weight", "areas", "errors", "curve"),
    [
        (None, [0.517001353, 0.191257531], [0.1088, 0.0319], [0.7033024, 0.5763362]),
        (1 + ROWS % 3, [0.512446063, 0.183925214], [0.1150, 0.0344], [0.7570456, 0.5208138]),
    ],
)
def test_it_agrees_with_grf_on_the_same_scores(weight, areas, errors, curve):
    """The figures are from grf 2.6.1's rank_average_treatment_effect.fit, with 2,000 replicates."""
    T = ROWS % 2
    ranking = linear().fit(T * PRIORITY / 5 + np.sin(ROWS**2), T, sample_weight=weight).rank_effect(PRIORITY)
    assert [ranking.autoc.value, ranking.qini.value] == pytest.approx(areas)
    assert [ranking.autoc.stderr, ranking.qini.stderr] == pytest.approx(errors, rel=0.2)
    assert ranking.curve.loc[[0.1, 0.5], "estimate"].tolist() == pytest.approx(curve)


def test_the_fits_own_ranking(fitted):
    """The effect is 2 + age for a normal age, whose areas are 0.903 and 1 / (2 sqrt(pi))."""
    ranking = fitted.rank_effect()
    for effect, truth in ((ranking.autoc, 0.903), (ranking.qini, 0.282)):
        assert effect.value == pytest.approx(truth, abs=4 * effect.stderr)
        assert effect.stderr < 0.15 * truth
    assert ranking.autoc.n == 1200
    assert fitted.rank_effect(maximize=False).qini.value == pytest.approx(ranking.qini.value, rel=0.01)
    assert ranking.plot().axes[0].get_title("left").startswith("Targeting curve")


def test_its_own_ranking_finds_nothing_in_a_constant_effect():
    """In sample, twenty modifiers would give a mean z of about four."""
    z = []
    for seed in range(16):
        rng = np.random.default_rng(seed)
        T = rng.integers(2, size=600)
        area = linear().fit(T + rng.normal(size=600), T, X=rng.normal(size=(600, 20))).rank_effect().qini
        z.append(area.value / area.stderr)
    assert abs(np.mean(z)) < 1
    assert 0.4 < np.std(z) < 1.7


def test_clusters_are_resampled_whole():
    rng = np.random.default_rng(0)
    T, Y, priority = rng.integers(2, size=300), rng.normal(size=300), rng.normal(size=300)
    once = linear().fit(Y, T).rank_effect(priority).qini
    copies = np.repeat(np.arange(300), 4)
    copied = linear().fit(Y[copies], T[copies], groups=copies).rank_effect(priority[copies]).qini
    assert copied.stderr == pytest.approx(once.stderr, rel=0.2)


def test_a_ranking_of_equals_has_no_area(fitted):
    area = fitted.rank_effect(np.ones(1500)).autoc
    assert (area.value, area.pvalue) == (0, 1)


def test_the_schools_agree_with_grfs_guide(data_file):
    frame = pd.read_csv(data_file("trials/brazil_schools.csv"))
    estimator = FIDDLE().fit(
        frame["outcome.test.score"],
        frame["treatment"],
        W=frame.iloc[:, 3:],
        groups=frame["school"],
        propensity=0.5,
    )
    autonomy = frame["financial.autonomy.index"]
    area = estimator.rank_effect(-autonomy.fillna(autonomy.max() + 1)).autoc
    assert area.value == pytest.approx(0.69, abs=0.22)
    assert area.stderr == pytest.approx(0.22, rel=0.3)
