import numpy as np
import pytest
import torch
from scipy import sparse

from fiddle_econml._utils.gram import gram_matrix
from fiddle_econml._utils.matrix import Matrix, as_rows, column_moments, standardise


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


@pytest.mark.parametrize("order", [[0, 1, 2, 3], [2, 0, 3, 1], [2], [1], [1, 0]])
def test_the_gram_matrix_of_dense_and_sparse_parts_is_that_of_the_filled_table(order):
    rng = np.random.default_rng(0)
    n, cpu = 5000, torch.device("cpu")
    weight = rng.random(n)
    codes = [sparse.csr_array((rng.random((n, p)) < 0.02).astype("f")) for p in (30, 40)]
    left, right = rng.normal(size=(n, 3)).astype("f"), rng.normal(size=(3, 40)).astype("f")
    parts = [
        Matrix(rng.normal(size=(n, 300)).astype("f"), cpu),
        Matrix(codes[0], cpu),
        Matrix(codes[1], cpu).less(left, right),
        Matrix(sparse.csr_array(rng.poisson(1, (n, 5)).astype("f")), cpu),
    ]
    assert [part.is_nearly_empty for part in parts] == [False, True, True, False]
    chosen = [parts[k] for k in order]
    Z = np.hstack([part.dense() for part in chosen], dtype=float)
    np.testing.assert_allclose(gram_matrix(chosen, weight) / n, Z.T * weight @ Z / n, rtol=1e-4, atol=1e-5)


def test_repeated_entries_are_added_without_changing_the_original():
    X = sparse.csr_array(([1.0, 2.0], [1, 1], [0, 2]), shape=(1, 2))
    assert as_rows(X).data.tolist() == [3]
    assert X.data.tolist() == [1, 2]


def test_a_sparse_column_that_is_nearly_all_subtracted_keeps_its_small_sum_of_squares():
    rng = np.random.default_rng(0)
    values = sparse.csr_array((1000 * (rng.random((50_000, 30)) < 0.02)).astype("f"))
    left = values[:, [0]].toarray() + rng.normal(0, 0.01, (50_000, 1)).astype("f")
    part = Matrix(values, torch.device("cpu")).less(left, np.eye(1, 30, dtype="f"))
    weight = rng.random(50_000)
    assert gram_matrix([part], weight)[0, 0] == pytest.approx(weight @ part.dense()[:, 0] ** 2, rel=1e-3)
