"""What a fit sends to a device, and the settings of the process that it borrows."""

import numpy as np
import pytest
import torch
from sklearn.base import clone
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from threadpoolctl import threadpool_info, threadpool_limits
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from fiddle_econml import FIDDLE, FASTNNRegressor, FiddleWarning, datasets
from fiddle_econml._cli.main import main
from fiddle_econml._data.parameters import Parameters
from fiddle_econml._estimator.fitting import read_data
from fiddle_econml._fastnn import deep, training, wide_rows
from fiddle_econml._fastnn.predictor import make_design
from fiddle_econml._fastnn.random_effects import henderson
from fiddle_econml._joint_fit import one_response, undersmoothing
from fiddle_econml._joint_fit.designs import Designs
from fiddle_econml._joint_fit.problem import find_factors
from fiddle_econml._sklearn import estimators
from fiddle_econml._utils import memory
from fiddle_econml._utils.devices import cuda_devices, float64_device, is_kept_on_host, on_reserved_gpu
from fiddle_econml.distributed import train
from ray_jobs.benchmarks.narrow import narrow_study
from tests.kinds.tables import many_words, study_on
from tests.support import pair

STUDY = datasets.make_scenario("paper", n=2000, p=1500)
needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")


class Uploads(TorchDispatchMode):
    """Stands in for a device: every array that enters torch from the host would be sent to it."""

    bytes = count = 0

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        if function is torch.ops.aten.lift_fresh.default:
            self.bytes += arguments[0].nbytes
            self.count += 1
        return function(*arguments, **(options or {}))


def test_the_table_is_uploaded_once():
    size = 4 * STUDY.X.size
    with Uploads() as projection:
        make_design(STUDY.X, FASTNNRegressor(random_state=0)._settings(""))
    with Uploads() as whole:
        FIDDLE().fit(STUDY.Y, STUDY.T, W=STUDY.X)
    assert size <= projection.bytes < 1.5 * size
    assert whole.bytes < 2 * size  # the rest is vectors and the networks' few inputs


@pytest.mark.parametrize("precision", ["medium", "high"])
def test_a_callers_precision_and_threads_are_set_aside_and_restored(precision, study, monkeypatch):
    seen, step = set(), training.training_step

    def watched(*arguments):
        pools = [
            pool["num_threads"] for pool in threadpool_info() if pool.get("threading_layer") == "pthreads"
        ]
        seen.add((torch.backends.mkldnn.matmul.fp32_precision, max(pools, default=1)))
        assert not torch.backends.cuda.matmul.allow_tf32  # as CUDA's products ask, and fail if settings clash
        return step(*arguments)

    expected = pair(FIDDLE().fit(study.Y, study.T, W=study.W))
    monkeypatch.setattr(training, "training_step", watched)
    torch.set_float32_matmul_precision(precision)
    try:
        with threadpool_limits(2, "blas"):
            before = threadpool_info()
            assert pair(FIDDLE().fit(study.Y, study.T, W=study.W)) == pytest.approx(expected)
            assert (torch.get_float32_matmul_precision(), threadpool_info()) == (precision, before)
    finally:
        torch.set_float32_matmul_precision("highest")
    assert seen == {("ieee", 1)}


def test_the_device_reaches_a_fastnn_within_any_model(study, monkeypatch):
    devices = []
    monkeypatch.setattr(
        estimators, "resolve_device", lambda name: devices.append(name) or torch.device("cpu")
    )
    piped = make_pipeline(StandardScaler(), FASTNNRegressor())
    options = {"model_regression": piped, "model_final": FASTNNRegressor(), "device": "cpu:0"}
    FIDDLE(**options).fit(study.Y[:300], study.T[:300], X=study.X[:300], W=study.W[:300])
    assert "cpu:0" in devices
    assert "auto" not in devices
    assert piped[-1].device == "auto"


def test_a_device_without_float64_leaves_those_sums_to_the_cpu(monkeypatch):
    def zeros(*_, dtype, device):
        raise TypeError("the MPS framework doesn't support float64")

    assert float64_device(torch.device("meta")).type == "meta"
    monkeypatch.setattr(torch, "zeros", zeros)
    assert float64_device(torch.device("mps")).type == "cpu"


def test_a_nuisances_own_device_needs_a_gpu_and_takes_the_reserved_one():
    estimator = FIDDLE(model_regression=FASTNNRegressor(device="cuda:1"))
    with pytest.raises(ValueError, match="model_regression__device='cuda:1' needs use_gpu=True"):
        train(estimator, np.zeros(9), np.zeros(9))
    assert cuda_devices(on_reserved_gpu(estimator)) == {"model_regression__device": "cuda"}


@pytest.mark.slow
@pytest.mark.parametrize("device", ["cpu", pytest.param("cuda", marks=needs_cuda)])
def test_the_check_of_an_installation(device, capsys, monkeypatch):
    paths = set()

    def noting(owner, name):
        function = getattr(owner, name)
        monkeypatch.setattr(
            owner, name, lambda *a, **k: paths.add(function.__qualname__) or function(*a, **k)
        )

    noting(henderson._ByGram, "_solve")
    noting(henderson._ByIteration, "_solve")
    noting(undersmoothing, "fit_deep")
    noting(one_response, "fit_dense")
    assert main(["check-gpu", "--device", device, "--rows", "3000" if device == "cuda" else "500"]) == 0
    assert paths == {"_ByGram._solve", "_ByIteration._solve", "fit_deep", "fit_dense"}
    assert "speed-up" in capsys.readouterr().out
    assert main(["check-gpu", "--device", "cuda:99"]) == 1
    assert "is not available here" in capsys.readouterr().err


class Traffic(TorchFunctionMode):
    """Stands in for a device. It counts what would be sent to it, and each wait for a value from it."""

    def __init__(self):
        super().__init__()
        self.sent = self.waits = 0

    def __torch_function__(self, function, types, arguments=(), options=None):
        name, options = function.__name__, options or {}
        has_unknown_size = name == "repeat_interleave" and "output_size" not in options
        self.sent += name in ("tensor", "as_tensor")
        self.waits += has_unknown_size or name in WAITING
        return function(*arguments, **options)


WAITING = {
    "item",
    "cpu",
    "numpy",
    "tolist",
    "nonzero",
    "unique",
    "__bool__",
    "__int__",
    "__float__",
    "__array__",
}


def fitted_deep(table, n_epochs, monkeypatch):
    """Return the network's held-out predictions, and its steps, transfers and waits."""
    study, traffic, steps, step = LONG[table], Traffic(), [], training.training_step
    settings = FASTNNRegressor(max_epochs=n_epochs, random_state=0)._settings("")
    inputs = read_data(Parameters(), study.Y, study.T, None, study.X, None, None, None)[0]
    problem = find_factors(Designs(inputs), 0, settings, settings, 0)
    monkeypatch.setattr(training, "training_step", lambda *arguments: steps.append(1) or step(*arguments))
    with traffic, Uploads() as uploads:
        fit = deep.fit_deep(
            inputs.covariates, problem.design, problem.outcome, settings, layout=problem.layout
        )
    monkeypatch.setattr(training, "training_step", step)
    return fit.last, len(steps), (traffic.sent, traffic.waits, uploads.count)


LONG = {"text": study_on(many_words), "a large category": narrow_study(10_000, 0)}


@pytest.mark.parametrize("table", LONG)
def test_a_training_step_neither_sends_to_a_device_nor_waits_for_it(table, monkeypatch):
    """The CPU's own way does both in every step, which shows that the counts can tell."""
    on_host, n_steps, counts_on_host = fitted_deep(table, 1, monkeypatch)
    monkeypatch.setattr(wide_rows, "is_host", lambda device: False)
    on_device, _, counts = fitted_deep(table, 1, monkeypatch)
    _, more_steps, later_counts = fitted_deep(table, 2, monkeypatch)
    assert more_steps > n_steps
    assert later_counts == counts
    assert min(np.subtract(counts_on_host, counts)[1:]) >= n_steps
    np.testing.assert_allclose(on_device, on_host, atol=0.01)


@pytest.mark.parametrize("estimator", [FIDDLE(), FASTNNRegressor(random_state=0)], ids=["FIDDLE", "FAST-NN"])
def test_a_fit_that_runs_out_of_a_gpus_memory_is_made_on_the_cpu(estimator, study, monkeypatch):
    step = training.training_step

    def full(*arguments):
        if not is_kept_on_host():
            raise torch.OutOfMemoryError("CUDA out of memory")
        return step(*arguments)

    def fit():
        if isinstance(estimator, FIDDLE):
            return clone(estimator).fit(study.Y, study.T, W=study.W).outcomes_
        return clone(estimator).fit(study.W, study.Y).predict(study.W)

    expected = fit()
    monkeypatch.setattr(training, "training_step", full)
    with pytest.warns(FiddleWarning, match="the fit ran on the CPU"):
        np.testing.assert_array_equal(fit(), expected)


@pytest.mark.parametrize(("free", "stays_on_host"), [(10**6, True), (10**9, False)])
def test_a_table_that_is_too_large_for_the_gpu_is_never_sent(free, stays_on_host, monkeypatch):
    monkeypatch.setattr(memory, "_free_device_bytes", lambda device: free)
    found, notes = memory.on_device_or_host(is_kept_on_host, torch.device("cuda"), STUDY.X)
    assert (found, len(notes)) == (stays_on_host, stays_on_host)


def test_a_fit_that_the_machine_cannot_hold_is_refused_at_once():
    n_rows = 10**11  # all views of one number
    with pytest.raises(MemoryError, match=r"100,000,000,000 rows needs at least .*distributed\.train"):
        FIDDLE().fit(
            np.broadcast_to(1.0, n_rows), np.broadcast_to(1, n_rows), W=np.broadcast_to(1.0, (n_rows, 5))
        )


def test_train_refuses_apples_gpus():
    with pytest.raises(ValueError, match="device='mps' cannot be used by train"):
        train(FIDDLE(device="mps"), np.zeros(9), np.zeros(9))


@needs_cuda
def test_cuda_agrees_with_the_cpu():
    on_cpu, on_gpu = (pair(FIDDLE(device=d).fit(STUDY.Y, STUDY.T, W=STUDY.X)) for d in ("cpu", "cuda"))
    assert on_gpu == pytest.approx(on_cpu, abs=on_cpu[1] / 2)
