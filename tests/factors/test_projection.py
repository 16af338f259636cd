import tracemalloc

import numpy as np
import pytest
from sklearn.linear_model import LinearRegression
from sklearn.utils.estimator_checks import parametrize_with_checks

from fiddle_econml import DiversifiedProjection


def factor_data(n, p, rank):
    rng = np.random.default_rng(0)
    factors = rng.normal(size=(n, rank))
    return factors @ rng.normal(size=(rank, p)) + rng.normal(size=(n, p)), factors


@parametrize_with_checks([DiversifiedProjection()])
def test_scikit_learn_contract(estimator, check):
    check(estimator)


@pytest.mark.parametrize("rank", [1, 4, 30])
def test_automatic_rank_recovers_the_factors(rank):
    X, factors = factor_data(1000, 600, rank)
    estimates = DiversifiedProjection().fit_transform(X)
    assert estimates.shape[1] == rank
    assert LinearRegression().fit(estimates, factors).score(estimates, factors) > 0.98


def test_pretraining_gives_the_papers_formula():
    X, _ = factor_data(300, 80, 3)
    projection = DiversifiedProjection(3, n_pretrain=50, standardize=False).fit(X)
    sample = X[projection.pretrain_indices_]
    values, vectors = np.linalg.eigh(sample.T @ sample / 50)
    expected = X @ (vectors * np.sqrt(np.abs(values)))[:, :-4:-1] / 80
    np.testing.assert_allclose(np.abs(projection.transform(X)), np.abs(expected), atol=1e-3)


def test_no_square_matrix_is_formed():
    X, _ = factor_data(60, 20_000, 2)
    tracemalloc.start()
    DiversifiedProjection().fit(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20_000**2 * 4 / 20


def test_pretraining_needs_rows_to_spare():
    with pytest.raises(ValueError, match="n_pretrain=50 must be less"):
        DiversifiedProjection(n_pretrain=50).fit(factor_data(40, 10, 2)[0])
