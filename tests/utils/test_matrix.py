import numpy as np
import pytest
import torch
from scipy import sparse

from fiddle_econml._utils.matrix import as_rows, column_moments, standardise


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("device", [None, torch.device("cpu")])
def test_every_operation_matches_the_dense_table(form, device):
    rng = np.random.default_rng(0)
    X = rng.poisson(0.3, (60, 8)) * rng.normal(size=(60, 8))
    X[:, 0] = 1.7e9 + rng.normal(size=60)  # a timestamp, which float32 could not centre
    matrix = standardise(form(X), *column_moments(form(X)), device=device)
    left, right = rng.normal(size=(60, 2)).astype("f"), rng.normal(size=(2, 8)).astype("f")
    factors, order, weight = rng.random(8).astype("f"), rng.permutation(8), rng.random(60)
    matrix.subtract(left, right)
    matrix.scale(factors)
    matrix.reorder(order)
    expected = (((X - X.mean(axis=0)) / X.std(axis=0) - left @ right) * factors)[:, order]
    assert matrix.is_sparse == (form is sparse.csr_array)
    for actual, wanted in (
        (matrix.dense(), expected),
        (matrix.take(np.array([3, 1])).dense(np.array([5, 0])), expected[np.ix_([3, 1], [5, 0])]),
        (matrix.matvec(right.T), expected @ right.T),
        (matrix.rmatvec(left.T), left.T @ expected),
        (matrix.less(left, right).squares(weight), weight @ (expected - left @ right) ** 2),
    ):
        np.testing.assert_allclose(actual, wanted, rtol=1e-4, atol=1e-4)


def test_repeated_entries_are_added_without_changing_the_original():
    X = sparse.csr_array(([1.0, 2.0], [1, 1], [0, 2]), shape=(1, 2))
    assert as_rows(X).data.tolist() == [3]
    assert X.data.tolist() == [1, 2]
