"""Where a run is stored, and the record that stops its name from being reused for something else."""

from __future__ import annotations

import hashlib
import inspect
import json
import os
import re
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
import pandas as pd
from pyarrow import fs
from scipy.sparse import issparse

from fiddle_econml import __version__
from fiddle_econml._data.kinds.labels import hashable
from fiddle_econml._io.parquet import locate
from fiddle_econml._ray.cluster import require_everywhere
from fiddle_econml._utils.shards import row_blocks

_RECORD = "fiddle_run.json"


@dataclass
class Run:
    storage_path: str
    name: str

    @property
    def path(self) -> str:
        return self._joined(self.name)

    def _joined(self, *names: str) -> str:
        """A URI's query, such as ?endpoint_override=, stays at its end."""
        root, mark, query = (
            self.storage_path.partition("?") if "://" in self.storage_path else (self.storage_path, "", "")
        )
        return "/".join([root.rstrip("/"), *names]) + mark + query

    def read(self, file: str) -> str | None:
        system, path = locate(self._joined(self.name, file))
        if system.get_file_info(path).type == fs.FileType.NotFound:
            return None
        with system.open_input_stream(path) as stream:
            return stream.read().decode()

    def write(self, file: str, text: str) -> None:
        system, folder = locate(self.path)
        system.create_dir(folder)
        with system.open_output_stream(f"{folder}/{file}") as stream:
            stream.write(text.encode())


@contextmanager
def open_run(
    kind: str,
    name: str | None,
    storage_path: str | os.PathLike[str] | None,
    data: Any,
    settings: Any,
    *,
    spread: bool,
) -> Iterator[Run]:
    """Ray resumes any run with the same name, so first check that it is the same run.

    `spread` says that it may run on other machines.
    """
    identity = {"data": digest(data), "settings": digest(settings), "release": __version__}
    if name is not None and not re.fullmatch(r"\w[\w.-]*", name):
        raise ValueError(f"name={name!r} may hold only letters, digits, '_', '.' and '-'.")
    if storage_path is None and spread:
        raise ValueError(
            "This may run on several machines, so storage_path must be a folder or bucket that all of them "
            "reach."
        )
    with ExitStack() as stack:
        if storage_path is None:
            storage_path = (
                Path.home() / "ray_results" if name else stack.enter_context(tempfile.TemporaryDirectory())
            )
        root = os.fspath(storage_path)
        run = Run(
            root if "://" in root else os.path.abspath(os.path.expanduser(root)),
            name or f"{kind}-{digest(identity)[:12]}",
        )
        recorded = run.read(_RECORD)
        if not recorded:
            system, folder = locate(run.path)
            if any(
                info.base_name != _RECORD
                for info in system.get_file_info(fs.FileSelector(folder, allow_not_found=True))
            ):
                raise ValueError(f"{run.path} already holds something else. Choose another name.")
            run.write(_RECORD, json.dumps(identity))
        elif changed := [key for key, value in identity.items() if json.loads(recorded).get(key) != value]:
            raise ValueError(
                f"The run {run.name!r} in {run.storage_path} was started with other {' and '.join(changed)}. "
                "Choose another name, or delete that run."
            )
        require_everywhere(run._joined(run.name, _RECORD), "storage_path")
        yield run


def digest(value: Any) -> str:
    """Hash data and settings by content, in the same way in every process."""
    hasher = hashlib.sha256()
    if isinstance(value, pd.DataFrame | pd.Series):
        hasher.update(repr(list(pd.DataFrame(value).dtypes.items())).encode())
        hasher.update(
            pd.util.hash_pandas_object(hashable(pd.DataFrame(value)), index=False).to_numpy().tobytes()
        )
    elif isinstance(value, np.ndarray) and value.dtype.kind in "biuf" and value.ndim:
        hasher.update(f"{value.dtype} {value.shape}".encode())
        for rows in row_blocks(len(value), value[:1].size):
            hasher.update(value[rows].tobytes())
    elif issparse(value):
        hasher.update(digest([value.shape, value.data, value.indices, value.indptr]).encode())
    elif isinstance(value, dict):
        hasher.update(repr(sorted((repr(key), digest(item)) for key, item in value.items())).encode())
    elif isinstance(value, list | tuple | np.ndarray):
        hasher.update(repr([digest(item) for item in value]).encode())
    elif isinstance(value, set | frozenset):
        hasher.update(repr(sorted(map(digest, value))).encode())
    elif isinstance(value, CodeType):
        hasher.update(value.co_code + digest([value.co_names, value.co_consts]).encode())
    elif isinstance(value, partial):
        hasher.update(digest([value.func, value.args, value.keywords]).encode())
    elif isinstance(value, FunctionType):
        hasher.update(
            digest([value.__code__, value.__defaults__, value.__kwdefaults__, _values_read(value)]).encode()
        )
    elif isinstance(value, ModuleType):
        hasher.update(value.__name__.encode())
    elif hasattr(value, "__dict__") and not isinstance(value, type):
        state = value.get_params(deep=False) if hasattr(value, "get_params") else vars(value)
        hasher.update(f"{type(value).__name__} {digest(state)}".encode())
    else:
        hasher.update(repr(value).encode())
    return hasher.hexdigest()


def _values_read(function: FunctionType) -> dict[str, Any]:
    """The data in a function's closure and among the globals that it names; of other functions, the code."""
    found = inspect.getclosurevars(function)
    plain = (bool, int, float, str, list, tuple, dict, set, range, np.ndarray, np.generic, FunctionType)
    values = {
        name: value
        for name, value in {**found.globals, **found.nonlocals}.items()
        if isinstance(value, plain)
    }
    return {name: getattr(value, "__code__", value) for name, value in values.items()}
