"""A long sparse table's scores and rest are made when they are read, and are those of the dense table."""

import numpy as np
import pytest
import torch
from scipy import sparse

from fiddle_econml import FIDDLE, FASTNNRegressor, datasets
from fiddle_econml._fastnn.random_effects import features, split_parts
from fiddle_econml._utils.matrix import Matrix
from tests.support import pair


def test_the_parts_are_those_of_the_dense_table(monkeypatch):
    monkeypatch.setattr(split_parts, "row_blocks", lambda *_, **__: [slice(0, 70), slice(70, 300)])
    rng = np.random.default_rng(0)
    values = sparse.csr_array(rng.poisson(0.1, size=(300, 40)).astype(np.float32))
    left, right = (rng.normal(size=shape).astype(np.float32) for shape in ((300, 2), (2, 40)))
    axes = np.linalg.qr(rng.normal(size=(40, 5)))[0].astype(np.float32)
    weights = rng.random(300)
    table = values.toarray() - left @ right
    expected_rest = table - table @ axes @ axes.T

    scores, rest = split_parts.sparse_parts(Matrix(values, torch.device("cpu"), left, right), axes)

    np.testing.assert_allclose(scores.stored().values, table @ axes, atol=1e-4)
    np.testing.assert_allclose(rest.take(slice(10, 90)).dense(), expected_rest[10:90], atol=1e-4)
    np.testing.assert_allclose(rest.squares(weights), weights @ expected_rest**2, rtol=1e-4)


@pytest.mark.parametrize("n_words", [400, 2000], ids=["by the Gram matrix", "by iteration"])
def test_a_fit_is_that_with_stored_scores(n_words, monkeypatch):
    rng = np.random.default_rng(0)
    counts = sparse.csr_array(rng.poisson(0.02, size=(2500, n_words)).astype(np.float32))
    study = datasets.simulate_on(counts, "diffuse", 0)

    def fit():
        return pair(FIDDLE(model_regression=FASTNNRegressor(max_epochs=0)).fit(study.Y, study.T, W=counts))

    stored = fit()
    made = []
    monkeypatch.setattr(features, "_STORED_SCORES", 0)
    monkeypatch.setattr(
        features, "sparse_parts", lambda *parts: made.append(parts) or split_parts.sparse_parts(*parts)
    )
    assert fit() == pytest.approx(stored, abs=stored[1] / 10)
    assert made
