"""A treated arm's further variance reaches every answer about that arm, and no other."""

import numpy as np
import pytest

from fiddle_econml import FIDDLE
from fiddle_econml._nuisances.crossfit import Fitted

EXTRA = 0.6

ANSWERS = {
    "average": lambda fit, arm: fit.average_effect(T1=arm).stderr,
    "subgroup": lambda fit, arm: fit.average_effect(np.arange(900) < 400, T1=arm).stderr,
    "slope": lambda fit, arm: fit.coef__inference(arm).stderr[0],
    "at a row": lambda fit, arm: fit.effect_inference([[1.0]], T1=arm).stderr[0],
    "bounds": lambda fit, arm: np.ptp(fit.sensitivity_interval(arm, c_y=0, c_t=0)),
    "heterogeneity": lambda fit, arm: 1 / fit.heterogeneity_test(T1=arm).statistic,
}


@pytest.fixture(scope="module")
def fits():
    """The same fit of three arms, without any further variance and with some in the last arm."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(900, 1))
    T = rng.integers(3, size=900)
    Y = X[:, 0] * (1 + T) + rng.normal(size=900)
    made = []
    for extra in (0.0, EXTRA):
        with pytest.MonkeyPatch.context() as patch:

            def with_extra(self, rows, beside=Fitted.beside, extra=extra):
                predictions = beside(self, rows)
                predictions.extra_variances = dict.fromkeys(predictions.keys, np.array([0, extra]))
                return predictions

            patch.setattr(Fitted, "beside", with_extra)
            made.append(FIDDLE().fit(Y, T, X=X))
    return made


@pytest.mark.parametrize("answer", ANSWERS.values(), ids=ANSWERS)
def test_each_answer_has_it_once(fits, answer):
    without, with_extra = fits
    assert answer(with_extra, 1) == pytest.approx(answer(without, 1))
    assert answer(with_extra, 2) == pytest.approx(np.sqrt(1 + EXTRA) * answer(without, 2))
