"""Data-parallel fitting on Ray Train."""

from __future__ import annotations

import inspect
import os
from typing import Any

from sklearn.base import clone

from fiddle_econml._data.parameters import Parameters
from fiddle_econml._ray.cluster import fair_share, may_span_machines, require_resources
from fiddle_econml._ray.session import own_session
from fiddle_econml._stored import HOME_OF
from fiddle_econml._utils.checks import as_seed, check_integer, check_number
from fiddle_econml._utils.devices import cuda_devices, in_ray_worker, named_devices, on_reserved_gpu
from fiddle_econml._utils.warning import warn
from fiddle_econml.distributed._runs import open_run

# to reserve: three float32 copies, and a row's terms and scores
_BYTES_PER_CELL = 12
_BYTES_PER_ROW = 1000
_INTERFACES = ("GLOO_SOCKET_IFNAME", "NCCL_SOCKET_IFNAME")


def train(
    estimator: Any,
    *fit_args: Any,
    data: str | os.PathLike[str] | None = None,
    num_workers: int = 2,
    cpus_per_worker: float | None = None,
    use_gpu: bool = False,
    backend: str | None = None,
    checkpoint_interval: float = 30.0,
    max_failures: int = 3,
    name: str | None = None,
    storage_path: str | os.PathLike[str] | None = None,
    address: str | None = None,
    **fit_kwargs: Any,
) -> Any:
    """Fit a copy of `estimator` with its rows spread over workers, and return it.

    Parameters
    ----------
    estimator : FIDDLE, FASTNNRegressor or FASTNNClassifier
        A FIDDLE must have FAST-NN nuisances and `cv=1`.
    *fit_args, **fit_kwargs
        What `estimator.fit` takes. With `data`, column names in place of arrays; the covariates
        (`W`, or `X` for a FAST-NN) then default to all columns not otherwise named. Several outcomes are a
        list of names, and a censored time is as in `Survival("days", "died")`.
    data : path or URI, optional
        A Parquet file or folder, read by Ray tasks. Each worker holds only its rows, and
        reserves memory for them.
    num_workers : int, default=2
    cpus_per_worker : float, optional
        Each worker reserves so many, and uses as many threads. By default the workers share out the CPUs that
        are free, and within a Tune trial each takes one.
    use_gpu : bool, default=False
        Give each worker one GPU.
    backend : {"gloo", "nccl"}, optional
        By default NCCL with GPUs and gloo without.
    checkpoint_interval : float, default=30
        Seconds between checkpoints.
    max_failures : int, default=3
        How many times to restart from the last checkpoint after losing a worker. If its host is gone, the
        workers share the other hosts' CPUs, or wait for a new host if memory or GPUs are lacking.
    name, storage_path : optional
        Where checkpoints go. The same call resumes; the same name with other data or settings is
        refused. With neither, a temporary folder is used.
    address : str, optional
        A Ray cluster to join; see `session`.

    Returns
    -------
    The fitted estimator. Its `train_run_` says where each worker ran, its time, memory and
    traffic, and how many steps were recovered from a checkpoint.
    """
    from fiddle_econml._data.kinds.declared import unexpanded_columns
    from fiddle_econml._data.survival import as_survival
    from fiddle_econml._estimator.fitting import read_data
    from fiddle_econml.distributed._attempts import Needs, run_workers
    from fiddle_econml.distributed._sharding import ArraySource, ParquetSource
    from fiddle_econml.distributed._worker import read_payload

    check_integer("num_workers", num_workers, 1)
    if cpus_per_worker is not None:
        check_number("cpus_per_worker", cpus_per_worker, 0)
    check_integer("max_failures", max_failures, 0)
    check_number("checkpoint_interval", checkpoint_interval, 0, closed=True)
    if backend not in (None, "gloo", "nccl"):
        raise ValueError(f"backend must be None, 'gloo' or 'nccl'; got {backend!r}.")
    model, is_fiddle = _prepare(estimator, resumable=bool(name or storage_path))
    for key, device in named_devices(model, "mps").items():
        raise ValueError(
            f"{key}={device!r} cannot be used by train, since workers cannot share gradients on Apple's "
            "GPUs. Use device='cpu', or call fit."
        )
    for key, device in () if use_gpu else cuda_devices(model).items():
        raise ValueError(f"{key}={device!r} needs use_gpu=True, so that each worker reserves its GPU.")
    bound = inspect.signature(model.fit).bind_partial(*fit_args, **fit_kwargs).arguments
    arguments = {key: value for key, value in bound.items() if value is not None}
    required = ["Y", "T"] if is_fiddle else ["y"] if data is not None else ["X", "y"]
    if lacking := [key for key in required if key not in arguments]:
        raise TypeError(f"train needs {' and '.join(lacking)}, as {type(model).__name__}.fit does.")
    if is_fiddle:
        arguments["Y"] = as_survival(arguments["Y"])
    source = (
        ArraySource(arguments, unexpanded_columns(getattr(model, "column_kinds", None)))
        if data is None
        else ParquetSource.open(data, arguments, "W" if is_fiddle else "X")
    )

    if is_fiddle and data is None:  # so that bad input fails now, not after the workers have started
        given = {
            key: arguments.get(key)
            for key in ("Y", "T", "X", "W", "sample_weight", "groups", "propensity", "Z")
        }
        if "Z" in arguments:  # the propensity is then the instrument's
            given["propensity"] = None
        read_data(Parameters.of(model), *given.values())

    with own_session(address):
        memory = int((_BYTES_PER_CELL * source.n_cells + _BYTES_PER_ROW * source.n_rows) / num_workers)
        gpus = int(use_gpu)
        cpus = cpus_per_worker or (1 if in_ray_worker() else max(fair_share(num_workers, gpus, memory), 1))
        require_resources(num_workers, cpus=cpus, gpus=gpus, memory=memory)
        spread = may_span_machines(num_workers, cpus, gpus, memory)
        with open_run(
            "train", name, storage_path, source.identity, [model, num_workers], spread=spread
        ) as run:
            job = {
                "estimator": _for_workers(model),
                "columns": source.columns,
                "constants": source.constants,
                "checkpoint_interval": checkpoint_interval,
                "backend": backend or ("nccl" if use_gpu else "gloo"),
                "interfaces": {key: os.environ[key] for key in _INTERFACES if key in os.environ},
                "run": run,
            }
            needs = Needs(num_workers, cpus, gpus, memory)
            payload = read_payload(run_workers(job, source, needs, run, max_failures))

    fitted = model
    vars(fitted).update(vars(payload["estimator"]) | model.get_params(deep=False))
    if is_fiddle and isinstance(source, ArraySource):
        fitted._result = source.reassemble(fitted._result, payload["per_row"])
        fitted._index = source.index
    fitted.train_run_ = {key: payload[key] for key in ("workers", "resumed_steps")}
    if is_fiddle:
        fitted._result.add_warnings(source.notes)
        fitted._result.train_run = fitted.train_run_
    for message in (*source.notes, *payload["warnings"]):
        warn(message)
    return fitted


def _for_workers(model: Any) -> Any:
    """A plain FIDDLE travels as its parameters.

    Every worker would otherwise spend seconds importing EconML.
    """
    model = on_reserved_gpu(clone(model))
    return Parameters.of(model) if type(model).__module__ == HOME_OF["FIDDLE"] else model


def _prepare(estimator: Any, resumable: bool) -> tuple[Any, bool]:
    """Check what can be checked before Ray starts, and give all workers one seed."""
    from fiddle_econml._estimator.fitting import check_parameters
    from fiddle_econml._sklearn.estimators import FASTNN

    is_fiddle = not isinstance(estimator, FASTNN)
    if is_fiddle:
        from fiddle_econml._estimator.fiddle import FIDDLE

        if not isinstance(estimator, FIDDLE):
            raise TypeError(f"train fits FIDDLE, FASTNNRegressor or FASTNNClassifier; got {estimator!r}.")
        nuisances = estimator.model_regression, estimator.model_propensity
        if (
            estimator.cv != 1
            or estimator.use_ray
            or not all(m == "auto" or isinstance(m, FASTNN) for m in nuisances)
        ):
            raise ValueError(
                "train needs FAST-NN nuisances, cv=1 and use_ray=False. To spread folds or other "
                "learners over Ray, call FIDDLE(use_ray=True).fit."
            )
        has_transformer = not isinstance(estimator.treatment_featurizer, str | None)
        if estimator.featurizer is not None or not isinstance(estimator.model_final, str) or has_transformer:
            raise ValueError(
                "train cannot use a featurizer or a model_final of your own, which would see only one "
                "worker's rows. Transform X beforehand, "
                "or use model_final='flexible' or treatment_featurizer='spline'."
            )
    model = clone(estimator)
    on_cpu = clone(model).set_params(device="cpu")  # the device need exist only on the workers
    if is_fiddle:
        check_parameters(Parameters.of(on_cpu))
    else:
        on_cpu._check_parameters()
    seed = 0 if resumable and model.random_state is None else as_seed(model.random_state)
    return model.set_params(random_state=seed), is_fiddle
