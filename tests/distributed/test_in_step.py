"""Workers whose processors round differently take the same decisions, and a mismatch is an error."""

import json
import subprocess
import sys

import numpy as np
import pytest
from scipy.special import expit

from fiddle_econml import FIDDLE
from fiddle_econml._fastnn.random_effects.henderson import Henderson
from fiddle_econml._fastnn.selection import screening
from fiddle_econml._utils.shards import workers
from tests.support import ROOT, environment, on_threads, pair

# These make OpenBLAS, MKL and torch use other instructions, as an older processor would.
OLDER = {"OPENBLAS_CORETYPE": "Nehalem", "MKL_CBWR": "COMPATIBLE", "ATEN_CPU_CAPABILITY": "default"}


def diffuse(p):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1200, p))
    confounder = 1.5 * X @ rng.normal(size=p) / np.sqrt(p) + np.abs(X[:, 0])
    T = rng.random(1200) < expit(confounder - 1)
    return confounder + T + rng.normal(size=1200), T, X


@pytest.mark.parametrize(("p", "gathered_cells"), [(200, 2**22), (800, 0)], ids=["Gram", "iteration"])
def test_a_worker_whose_linear_algebra_differs_stays_in_step(p, gathered_cells, monkeypatch):
    """The second worker's solves are slightly off, and its eigenvectors have the other sign."""
    solve, eigh = Henderson._solve_leading, np.linalg.eigh

    def other_sign(matrix):
        values, vectors = eigh(matrix)
        return values, -vectors if workers().rank else vectors

    def off(*arguments):
        return solve(*arguments) * (1 + 1e-5 * workers().rank)

    Y, T, X = diffuse(p)
    monkeypatch.setattr(screening, "_GATHERED_CELLS", gathered_cells)
    expected, _ = on_threads(lambda k: pair(FIDDLE().fit(Y[k::2], T[k::2], W=X[k::2])))
    monkeypatch.setattr(Henderson, "_solve_leading", off)
    monkeypatch.setattr(np.linalg, "eigh", other_sign)
    first, second = on_threads(lambda k: pair(FIDDLE().fit(Y[k::2], T[k::2], W=X[k::2])))
    assert first == pytest.approx(second, rel=1e-3)
    assert first == pytest.approx(expected, abs=expected[1] / 4)


def work(rank, file):
    """One of two processes: a whole fit, sums of arrays in any layout, and then two different exchanges."""
    import torch.distributed as dist

    from fiddle_econml._data.parameters import Parameters
    from fiddle_econml._estimator.fitting import fit_study
    from fiddle_econml._utils.shards import spread_over, total
    from fiddle_econml.distributed._collectives import OutOfStepError, TorchWorkers

    dist.init_process_group("gloo", init_method=f"file://{file}", rank=rank, world_size=2)
    Y, T, X = diffuse(800)
    with spread_over(TorchWorkers()):
        [value], _ = fit_study(Parameters(), Y[rank::2], T[rank::2], W=X[rank::2]).everyone.against_control()
        for n_rows in (5, 5000):  # a short sum and a long one
            table = np.arange(3.0 * n_rows).reshape(n_rows, 3)
            np.testing.assert_array_equal(total(table[::-1]), 2 * table[::-1])
            np.testing.assert_array_equal(total(np.asfortranarray(table) if rank else table), 2 * table)
        try:
            total(np.zeros(50_000)) if rank else workers().gather("short")
        except OutOfStepError as error:
            print(json.dumps([value, str(error)]))


@pytest.mark.slow
def test_two_processes_with_other_instructions(tmp_path):
    script = (
        "import sys; from tests.distributed.test_in_step import work; work(int(sys.argv[1]), sys.argv[2])"
    )
    processes = [
        subprocess.Popen(
            [sys.executable, "-c", script, str(rank), tmp_path / "store"],
            cwd=ROOT,
            env=environment(**changes),
            stdout=subprocess.PIPE,
        )
        for rank, changes in enumerate([{}, OLDER])
    ]
    try:
        first, second = (json.loads(each.communicate(timeout=300)[0].splitlines()[-1]) for each in processes)
    finally:
        for process in processes:
            process.kill()
    value, stderr = pair(FIDDLE().fit(*diffuse(800)[:2], W=diffuse(800)[2]))
    assert first[0] == second[0] == pytest.approx(value, abs=stderr)
    assert first[1] == second[1]
    assert "worker 0 asked for a gather in test_in_step.py" in first[1]
    assert "worker 1 for a sum of shape (50000,)" in first[1]
