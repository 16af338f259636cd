"""Run the workers on Ray Train, and again on what is left of the cluster whenever one is lost.

The number of workers never changes, so neither do their rows, the checkpoints or the result. After a host has
died, the workers share the CPUs of the others. Ray Train's controller imports this module, so it stays light.
"""

from __future__ import annotations

import gc
import json
import os
import pickle
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import ray
from ray.train import (
    CheckpointConfig,
    ControllerError,
    RunConfig,
    ScalingConfig,
    TrainingFailedError,
)
from ray.train.backend import Backend, BackendConfig
from ray.train.v2.api.config import FailureConfig
from ray.train.v2.api.data_parallel_trainer import DataParallelTrainer

from fiddle_econml._ray.cluster import fair_share, wait_until_hosts_are_known, what_is_missing
from fiddle_econml._utils.warning import warn
from fiddle_econml.distributed._input_errors import ERROR_FILE, ERRORS

if TYPE_CHECKING:
    from fiddle_econml.distributed._runs import Run

_SETTINGS = {
    # A checkpoint, and the end of the run, wait for the controller's next poll.
    "RAY_TRAIN_HEALTH_CHECK_INTERVAL_S": "0.3",
    # That would be one more actor to start. A host that is taken away is lost like any other.
    "RAY_TRAIN_ENABLE_PREEMPTION_WATCHER": "0",
}
_LEAST_CPUS = 0.01


@dataclass
class Needs:
    """What each of the workers reserves."""

    count: int
    cpus: float
    gpus: int
    memory: int

    def missing(self, cpus: float) -> str | None:
        return what_is_missing(self.count, {"CPU": cpus, "GPU": self.gpus, "memory": self.memory}, "workers")


class _SharedGpus(Backend):
    """Workers on one host see each other's GPUs, as NCCL's fastest links need. They join up by themselves."""

    share_cuda_visible_devices = True


class _BackendConfig(BackendConfig):
    @property
    def backend_cls(self) -> type[Backend]:
        return _SharedGpus


class _Trainer(DataParallelTrainer):
    def _create_default_callbacks(self) -> list[Any]:
        """There is no Ray Dataset to manage, and that callback's actor would take seconds to start."""
        callbacks = super()._create_default_callbacks()
        return [callback for callback in callbacks if type(callback).__name__ != "DatasetsCallback"]


def run_workers(job: dict[str, Any], source: Any, needs: Needs, run: Run, max_failures: int) -> Any:
    """Return the last checkpoint, once the workers have done the `job` on the `source`'s rows."""
    for name, value in _SETTINGS.items():
        os.environ.setdefault(name, value)  # the session puts the environment back
    run.write(ERROR_FILE, "")
    cpus = needs.cpus
    failures = 0
    told: set[str] = set()
    while True:
        try:
            return _attempt(job, source.shards(needs.count), needs, cpus, run)
        except TrainingFailedError as error:
            if problem := run.read(ERROR_FILE):
                kind, message = json.loads(problem)
                raise ERRORS[kind](message) from None
            failures += not _could_not_start(error)
            if failures > max_failures:
                raise
        wait_until_hosts_are_known()
        cpus, news = _on_what_is_left(needs)
        if news and news not in told:
            told.add(news)
            warn(news)


def _attempt(job: dict[str, Any], shards: list[list[Any]], needs: Needs, cpus: float, run: Run) -> Any:
    """The job travels as bytes, so that the controller need not import what it refers to."""
    trainer = _Trainer(
        _work,
        train_loop_config={"job": ray.cloudpickle.dumps(job | {"cpus": cpus}), "shards": shards},
        backend_config=_BackendConfig(),
        scaling_config=ScalingConfig(
            num_workers=needs.count,
            use_gpu=bool(needs.gpus),
            resources_per_worker={"CPU": cpus, "GPU": needs.gpus, "memory": needs.memory},
            placement_strategy="SPREAD",
        ),
        run_config=RunConfig(
            name=run.name,
            storage_path=run.storage_path,
            failure_config=FailureConfig(
                max_failures=0, controller_failure_limit=0, max_preemption_failures=0
            ),
            checkpoint_config=CheckpointConfig(num_to_keep=2),
        ),
    )
    try:
        return trainer.fit().checkpoint
    except SystemExit:  # how Ray Train ends after Ctrl-C, with a status of success
        raise KeyboardInterrupt(
            "Training was interrupted. The same call, with a name or storage_path, resumes it."
        ) from None


def _work(config: dict[str, Any]) -> None:
    gc.disable()  # the imports make no garbage, and looking for some would take a third of their time
    from fiddle_econml.distributed._worker import train_shard

    gc.freeze()
    gc.enable()
    train_shard(pickle.loads(config["job"]), config["shards"])


def _could_not_start(error: Exception) -> bool:
    """Waiting for a busy or a growing cluster is no failure."""
    return isinstance(error, ControllerError) and "StartupTimeout" in type(error.controller_failure).__name__


def _on_what_is_left(needs: Needs) -> tuple[float, str | None]:
    """Return the CPUs for each worker's next attempt, and what the user should know of it."""
    if needs.missing(needs.cpus) is None:
        return needs.cpus, None
    if shortage := needs.missing(_LEAST_CPUS):
        return min(needs.cpus, 1), (
            "Training is waiting for a host to join, and will then resume from its last checkpoint. It "
            f"needs {shortage.replace(f'{_LEAST_CPUS:g} CPU and ', 'some CPU and ', 1)}."
        )
    cpus = fair_share(needs.count, needs.gpus, needs.memory)
    return cpus, (
        f"The cluster has too few CPUs left, so the {needs.count} workers go on with {cpus:g} each, from "
        "their last checkpoint. That is slower, and gives the same result."
    )
