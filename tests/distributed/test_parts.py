"""The parts of `train` and `tune` that need no running Ray."""

from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import ray.tune

from fiddle_econml import FIDDLE, FASTNNRegressor, datasets
from fiddle_econml.distributed import train, tune
from fiddle_econml.distributed._dealing import owners
from fiddle_econml.distributed._runs import Run, digest
from fiddle_econml.distributed._share import arguments_from
from tests.support import Threads, on_threads, simulate


@pytest.mark.parametrize("count", [2, 3, 8])
def test_no_order_of_the_rows_gives_unlike_shards(count):
    owner = np.concatenate([owners(0, 1001, count), owners(1001, 4800, count)])
    assert np.ptp(np.bincount(owner)) == 0
    for arm in (np.arange(4800) < 2400, np.arange(4800) % 2, np.arange(4800) % count == 0):
        assert np.ptp(np.bincount(owner, arm)) * count / 4800 < 0.1


def test_gradients_count_rows_and_not_workers():
    """Nine rows in ten have a target of one, and the others are all on the second worker."""
    X, y, parts = np.zeros((1000, 1)), np.arange(1000) < 900, (slice(900), slice(900, None))
    options = {
        "solver": "dense",
        "depth": 1,
        "width": 2,
        "learning_rate": 0.01,
        "max_epochs": 20,
        "random_state": 0,
    }
    means = on_threads(lambda k: FASTNNRegressor(**options).fit(X[parts[k]], y[parts[k]]).predict(X[:1])[0])
    assert means == pytest.approx([0.9, 0.9], abs=0.02)


def test_a_worker_may_hold_a_single_arm():
    study, small = simulate(1200), {"depth": 1, "width": 16, "max_epochs": 20, "learning_rate": 1e-2}
    roles = "model_regression", "model_propensity"
    settings = {f"{role}__{key}": value for role in roles for key, value in small.items()}

    def fit(rows):
        return FIDDLE.paper().set_params(**settings).fit(study.Y[rows], study.T[rows], W=study.W[rows]).ate()

    assert on_threads(lambda k: fit(k == study.T)) == pytest.approx([fit(slice(None))] * 2, abs=0.1)


def test_a_default_fit_makes_few_exchanges(monkeypatch):
    study, gather, calls = datasets.make_scenario(n=3000, p=200), Threads.gather, []

    def counted(self, item):
        calls.extend([item] * (self.rank == 0 and not hasattr(item, "requires_grad")))
        return gather(self, item)

    monkeypatch.setattr(Threads, "gather", counted)
    on_threads(lambda k: FIDDLE().fit(study.Y[k::2], study.T[k::2], W=study.X[k::2]))
    assert 50 < len(calls) <= 400


def test_a_share_is_float32_unless_that_would_lose_a_column():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {"x": rng.normal(size=90), "time": 1.7e9 + rng.normal(size=90), "kind": list("abc") * 30}
    )
    frame = frame.assign(count=pd.array([None, 1, 2] * 30, "Int64"), y=rng.normal(size=90))
    blocks = [pa.Table.from_pandas(frame[k : k + 40], preserve_index=False) for k in (0, 40, 80)]
    arguments = arguments_from(lambda: iter(blocks), {"Y": "y", "W": ["x", "time", "kind", "count"]})
    pd.testing.assert_series_equal(arguments["Y"], frame.y, check_exact=True)
    pd.testing.assert_frame_equal(
        arguments["W"], frame.drop(columns="y").astype({"x": "f4", "count": "f4"}), check_exact=True
    )


def test_a_runs_name_goes_before_a_uris_query():
    run = Run("s3://bucket/runs/?endpoint_override=store:9000", "first")
    assert Run(run.path, "outcome").path == "s3://bucket/runs/first/outcome?endpoint_override=store:9000"
    assert Run("/data/what?", "first").path == "/data/what?/first"


def test_a_search_that_changed_has_another_digest():
    def scaled(factor):
        return lambda config: factor * config["width"]

    functions = [
        *(lambda config: 1, lambda config: 2, lambda config, k=1: k, lambda config, k=2: k),
        *(lambda config: [3 * k for k in config], lambda config: [4 * k for k in config]),
        *(scaled(1), scaled(2), partial(lambda k, config: k, 1), partial(lambda k, config: k, 2)),
    ]
    assert len({digest(ray.tune.sample_from(function)) for function in functions}) == len(functions)
    assert digest(scaled(1)) == digest(scaled(1))


def test_cuda_must_be_reserved():
    study = simulate(100)
    with pytest.raises(ValueError, match="needs use_gpu=True"):
        train(FIDDLE(device="cuda"), study.Y, study.T, W=study.W)
    with pytest.raises(ValueError, match="needs gpus_per_trial"):
        tune(study.Y, study.T, W=study.W, estimator=FIDDLE(device="cuda"))
