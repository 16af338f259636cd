"""What `test_hosts.py` runs on the first of two hosts. It prints what it found as JSON."""

import json
import os
import sys
import threading
import warnings
from pathlib import Path
from unittest import mock

import ray

from fiddle_econml import FIDDLE, FiddleWarning, datasets
from fiddle_econml.distributed import train
from ray_jobs.studies.presets import grid
from ray_jobs.studies.store import Store
from ray_jobs.studies.sweep import sweep
from tests.on_ray import hosts
from tests.on_ray.support import wait_for

STUDY = datasets.make_scenario("paper", n=3000, p=200, random_state=100)


def trained(folder, name, on_warning=print):
    said = []

    def note(message, *_):
        said.append(str(message))
        on_warning(str(message))

    with warnings.catch_warnings(action="always", category=FiddleWarning):
        warnings.showwarning = note
        options = {"name": name, "storage_path": folder / "runs", "checkpoint_interval": 0}
        fit = train(FIDDLE(), STUDY.Y, STUDY.T, W=STUDY.X, **options)
    return {"estimate": fit.ate(), "warnings": said, **fit.train_run_}


def lose_the_second_host(folder, when):
    def lose():
        wait_for(when)
        hosts.pull_the_plug("second", folder)

    threading.Thread(target=lose, daemon=True).start()


def has_checkpoint(folder, name):
    registered = folder / "runs" / name / "checkpoint_manager_snapshot.json"
    return registered.exists() and "held_out_loss" in registered.read_text()


def n_hosts():
    return sum(node["Alive"] for node in ray.nodes())


def main(folder):
    hosts.connect()
    found = {"healthy": trained(folder, "healthy")}

    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    try:
        trained(folder, "loopback")
    except ConnectionError as error:
        found["loopback"] = {"message": str(error)}
    del os.environ["GLOO_SOCKET_IFNAME"]

    # Each worker needs most of a host's memory, so the run must wait. The host comes back once it says so.
    lose_the_second_host(folder, lambda: has_checkpoint(folder, "waiting"))
    with mock.patch("fiddle_econml.distributed._train._BYTES_PER_ROW", 2e6):
        found["waiting"] = trained(
            folder, "waiting", lambda text: "waiting" in text and hosts.start_ray("second", folder)
        )

    lose_the_second_host(folder, lambda: has_checkpoint(folder, "lost"))
    found["lost"] = trained(folder, "lost")

    hosts.start_ray("second", folder)
    wait_for(lambda: n_hosts() == 2)
    cells = grid(["paper"], [500], [20], ["fiddle"], 16)
    store = Store.open(folder / "study", cells, 0, None)

    def both_have_worked():
        return len({json.loads(path.read_text())["node"] for path in folder.glob("study/cells/*.json")}) == 2

    lose_the_second_host(folder, both_have_worked)
    sweep(store, cells, None)
    found["study"] = {"statuses": store.table()["status"].tolist(), "hosts": n_hosts()}
    print(json.dumps(found))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
