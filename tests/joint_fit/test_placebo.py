"""`simulate_on` with the caller's own outcome."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from fiddle_econml.datasets import simulate_on

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {"age": RNG.normal(size=1500), "site": RNG.choice(list("abc"), 1500)}, index=np.arange(1500) + 7
)
SPENDING = (np.exp(FRAME["age"]) * RNG.poisson(1.0, 1500)).rename("spending")


def test_the_outcome_is_kept_and_the_placebo_is_confounded_with_it():
    study = simulate_on(FRAME, outcome=SPENDING)
    assert len(study.Y) == 1000
    pd.testing.assert_frame_equal(study.X, FRAME.loc[study.X.index])
    np.testing.assert_array_equal(study.Y, SPENDING[study.X.index])
    scores = study.oracle_scores()
    stderr = scores.std() / np.sqrt(len(scores))
    assert study.ate == 0
    assert abs(scores.mean()) < 4 * stderr
    assert study.Y[study.T == 1].mean() - study.Y[study.T == 0].mean() > 2 * stderr


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix, list])
def test_tables_of_every_form_give_the_same_rows(form):
    X = np.column_stack([FRAME["age"], np.arange(1500)])
    study = simulate_on(form(X), outcome=np.where(SPENDING > 1, "yes", "no"))
    rows = sparse.csr_array(study.X).toarray()[:, 1].astype(int)
    np.testing.assert_array_equal(study.Y, SPENDING.to_numpy()[rows] > 1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"outcome": SPENDING[:10]}, "10 values, but X has 1500"),
        ({"outcome": SPENDING.where(SPENDING > 0)}, "outcome is missing in"),
        ({"outcome": SPENDING.replace(0, np.inf)}, "infinite"),
        ({"outcome": FRAME["site"]}, "numbers, or two values"),
        ({"outcome": 0 * SPENDING}, "Nothing about the outcome"),
        ({"outcome": SPENDING[::-1]}, "index"),
        ({"outcome": SPENDING, "confounding": "sparse"}, "Leave out confounding"),
    ],
)
def test_bad_outcomes_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        simulate_on(FRAME, **options)
