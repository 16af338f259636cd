"""Run a benchmark's draws, and keep each result so that an interrupted run repeats none."""

from __future__ import annotations

import hashlib
import json
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import ray

import fiddle_econml
from fiddle_econml.distributed import session

_folder: ContextVar[Path] = ContextVar("folder")
_ray: ContextVar[ExitStack] = ContextVar("ray")  # holds the session, which is slow to start, between parts


@contextmanager
def kept_in(folder: Path) -> Iterator[None]:
    """Results of other code are not used: each version of the package's source has its own subfolder."""
    sources = sorted(Path(fiddle_econml.__file__).parent.rglob("*.py"))
    folder = folder / hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:12]
    folder.mkdir(parents=True, exist_ok=True)
    with ExitStack() as variables, ExitStack() as ray_session:
        variables.callback(_folder.reset, _folder.set(folder))
        variables.callback(_ray.reset, _ray.set(ray_session))
        yield


def run(tasks: list[Any]) -> list[Any]:
    """Run side by side on Ray. Each task is a function, followed by its arguments."""
    waiting = {_path(task): task for task in tasks if not _path(task).exists()}
    if waiting:
        _ray.get().enter_context(session())
        remote = ray.remote(num_cpus=1)(_quietly)
        running = {remote.remote(*task): path for path, task in waiting.items()}
        try:
            while running:
                [finished], _ = ray.wait(list(running))
                _keep(running.pop(finished), ray.get(finished))
        finally:
            for reference in running:
                ray.cancel(reference)
    return [json.loads(_path(task).read_text()) for task in tasks]


def alone(*task: Any) -> Any:
    """Run one task here, with the machine to itself."""
    if not _path(task).exists():
        _ray.get().close()
        _keep(_path(task), _quietly(*task))
    return json.loads(_path(task).read_text())


def _quietly(function: Callable[..., Any], *arguments: Any) -> Any:
    with warnings.catch_warnings(action="ignore"):
        return function(*arguments)


def _path(task: Any) -> Path:
    parts = [
        f"{part.__module__}.{part.__name__}" if callable(part) else repr(part)
        for part in task
        if not isinstance(part, Path)
    ]
    return _folder.get() / f"{task[0].__name__}-{hashlib.sha256(repr(parts).encode()).hexdigest()[:16]}.json"


def _keep(path: Path, result: Any) -> None:
    partial = path.with_suffix(".tmp")
    partial.write_text(json.dumps(result, default=lambda array: array.tolist()))
    partial.replace(path)
