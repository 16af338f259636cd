import pandas as pd
import pytest
import ray
import torch

from ray_jobs import study
from ray_jobs.studies.presets import grid
from ray_jobs.studies.store import Store
from ray_jobs.studies.sweep import sweep
from tests.on_ray.support import driver, own_workers, wait_for

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("ray")]


def test_a_sweep_survives_a_killed_worker_and_a_killed_driver(cluster, tmp_path):
    sweep = "--scenarios paper --n 300 600 --p 20 50 --methods fiddle oracle_aipw --draws 3"
    arguments = [*sweep.split(), "--address", cluster.address, "--out", str(tmp_path), "--name"]
    folder = tmp_path / "broken" / "cells"
    with driver("-m", "ray_jobs.study", *arguments, "broken") as first:
        wait_for(lambda: own_workers("run_cell"), first)[0].kill()
        wait_for(lambda: len(list(folder.glob("*.json"))) >= 6, first)
    finished = {path: path.read_bytes() for path in folder.glob("*.json")}
    assert len(finished) < 24

    assert study.main([*arguments, "broken"]) == 0
    assert all(path.read_bytes() == content for path, content in finished.items())
    assert study.main([*arguments, "whole"]) == 0
    summaries = [pd.read_csv(tmp_path / name / "summary.csv") for name in ("broken", "whole")]
    pd.testing.assert_frame_equal(*summaries, check_exact=True)

    cells = Store(tmp_path / "whole").table()
    assert cells["node"].nunique() == 2
    assert (cells.groupby(["n", "p", "replication"])["oracle"].nunique() == 1).all()  # the same draws
    assert {path.name for path in (tmp_path / "whole").glob("*.png")} >= {
        "heat-map-paper-fiddle.png",
        "rmse-by-p-paper-n300.png",
    }
    assert study.main([*arguments, "whole", "--seed", "1"]) == 2


def test_only_networks_reserve_a_gpu_and_one_that_cannot_use_it_stops(connected, tmp_path):
    cells = grid(["paper"], [300], [20], ["fiddle", "oracle_aipw"], 1)
    store = Store.open(tmp_path, cells, 0, None)
    sweep(store, cells, None, gpus=1)  # the nodes' GPUs are only logical
    found = store.table().set_index("method")
    assert found.loc["oracle_aipw", ["status", "gpus"]].tolist() == ["ok", []]
    assert (
        torch.cuda.is_available() or "reserved a GPU, but torch cannot use it" in found.loc["fiddle", "error"]
    )


def test_a_failed_cell_is_counted(cluster, tmp_path, capsys):
    sweep = "--scenarios paper --n 50 --p 5 10 --methods oracle_aipw --draws 2"  # five columns are too few
    assert study.main([*sweep.split(), "--address", cluster.address, "--out", str(tmp_path)]) == 1
    report = capsys.readouterr().out
    assert "2 of 4 cells finished, 2 failed" in report
    assert "Scenarios need n >= 1 and p >= 10" in report
    assert (
        study.main([*sweep.split(), "--address", cluster.address, "--out", str(tmp_path), "--allow-failures"])
        == 0
    )
    hopeless = [*sweep.replace("5 10", "5").split(), "--out", str(tmp_path / "none"), "--allow-failures"]
    assert study.main([*hopeless, "--address", cluster.address]) == 1


def test_a_sweep_submits_few_cells_at_a_time_and_redoes_a_lost_one(connected, tmp_path, monkeypatch):
    cells, get, wait, pending = grid(["paper"], [20], [10], ["oracle_ipw"], 100), ray.get, ray.wait, []

    def lose_the_first(reference):
        if len(pending) == 1:
            raise ray.exceptions.ObjectLostError(reference.hex(), None, "")
        return get(reference)

    monkeypatch.setattr(ray, "wait", lambda references: pending.append(len(references)) or wait(references))
    monkeypatch.setattr(ray, "get", lose_the_first)
    store = Store.open(tmp_path, cells, 0, None)
    sweep(store, cells, None)
    assert (max(pending), len(pending), set(store.table()["status"])) == (64, 101, {"ok"})
