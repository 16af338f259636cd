import tracemalloc

import numpy as np
import pytest
from scipy import sparse
from sklearn.linear_model import LogisticRegression, Ridge

from fiddle_econml import FIDDLE, DiversifiedProjection, FASTNNClassifier, FASTNNRegressor, datasets
from tests.support import pair, topics

COUNTS = topics(600, 300)
STUDY = datasets.simulate_on(COUNTS, "diffuse")


@pytest.fixture(scope="module")
def dense():
    return FIDDLE().fit(STUDY.Y, STUDY.T, W=COUNTS)


@pytest.mark.parametrize(
    "form",
    [
        sparse.csr_matrix,
        sparse.coo_array,
        lambda X: sparse.csc_array(X.astype(np.uint8)),
    ],
)
def test_the_estimate_is_the_dense_one(form, dense):
    estimator = FIDDLE().fit(STUDY.Y, STUDY.T, W=form(COUNTS))
    assert pair(estimator) == pytest.approx(pair(dense), abs=pair(dense)[1] / 3)
    for table in (COUNTS, form(COUNTS)):
        np.testing.assert_allclose(estimator.predict_nuisances(W=table)[0], estimator.outcomes_, atol=2e-3)
    np.testing.assert_allclose(
        estimator.diagnostics().balance["before"], dense.diagnostics().balance["before"], atol=1e-9
    )


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"cv": 2},
        {
            "model_regression": Ridge(solver="lsqr", tol=1e-12),
            "model_propensity": LogisticRegression(C=0.01, solver="newton-cholesky"),
        },
    ],
)
def test_with_modifiers_gaps_and_other_learners(options):
    W, X = COUNTS.copy(), np.arange(600.0)
    W[:20, 3], W[5, 7] = np.nan, 1e6
    table = sparse.csr_array(W)
    before = table.data.copy()
    estimator, same = (FIDDLE(**options).fit(STUDY.Y, STUDY.T, X, form) for form in (table, W))
    assert estimator.diagnostics().imputed == {"W3": 20}
    assert estimator.ate() == pytest.approx(same.ate(), abs=pair(same)[1] / (3 if not options else 1))
    np.testing.assert_array_equal(table.data, before)


@pytest.mark.parametrize(
    ("estimator", "method"),
    [
        (FASTNNRegressor(random_state=0), "predict"),
        (FASTNNRegressor(solver="dense", width=8, max_epochs=2, random_state=0), "predict"),
        (FASTNNClassifier(random_state=0), "predict_proba"),
        (DiversifiedProjection(3), "transform"),
    ],
)
def test_the_scikit_learn_estimators(estimator, method):
    outputs = [getattr(estimator.fit(X, STUDY.T), method)(X) for X in (COUNTS, sparse.csr_array(COUNTS))]
    np.testing.assert_allclose(*outputs, atol=0.02)


def test_the_table_is_never_made_dense():
    rng, (n, p) = np.random.default_rng(0), (8000, 20_000)
    W = sparse.random_array((n, p), density=0.001, format="csr", random_state=rng)
    tracemalloc.start()
    try:
        estimator = FIDDLE().fit(rng.normal(size=n), rng.integers(2, size=n), W=W)
        estimator.predict_nuisances(W=W)
        assert tracemalloc.get_traced_memory()[1] < 4 * n * p / 3
    finally:
        tracemalloc.stop()


def test_bad_sparse_input_is_named():
    with pytest.raises(TypeError, match="Pass it as W"):
        FIDDLE().fit(STUDY.Y, STUDY.T, X=sparse.csr_array(COUNTS))
    with pytest.raises(ValueError, match="infinite values in 'W0'"):
        FIDDLE().fit(STUDY.Y, STUDY.T, W=sparse.csr_array(np.where(np.eye(600, 1), np.inf, 0)))
