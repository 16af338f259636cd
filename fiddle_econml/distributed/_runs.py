"""Where a run is stored, and the record that stops its name from being reused for something else."""

from __future__ import annotations

import hashlib
import json
import os
import re
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pyarrow import fs
from scipy.sparse import issparse

from fiddle_econml import __version__
from fiddle_econml._base.ray_runtime import host_count
from fiddle_econml._base.shards import row_blocks
from fiddle_econml._files.parquet import locate

_RECORD = "fiddle_run.json"


@dataclass
class Run:
    storage_path: str
    name: str

    @property
    def path(self) -> str:
        return f"{self.storage_path.rstrip('/')}/{self.name}"

    def read(self, file: str) -> str | None:
        system, path = locate(f"{self.path}/{file}")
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
    kind: str, name: str | None, storage_path: str | os.PathLike[str] | None, data: Any, settings: Any
) -> Iterator[Run]:
    """Ray resumes any run with the same name, so first check that it is the same run."""
    identity = {"data": digest(data), "settings": digest(settings), "release": __version__}
    if name is not None and not re.fullmatch(r"\w[\w.-]*", name):
        raise ValueError(f"name={name!r} may hold only letters, digits, '_', '.' and '-'.")
    if storage_path is None and host_count() > 1:
        raise ValueError(
            "On several machines, storage_path must be a folder or bucket that all of them reach."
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
        yield run


def digest(value: Any) -> str:
    """Hash data and settings by content, in the same way in every process."""
    hasher = hashlib.sha256()
    if isinstance(value, pd.DataFrame | pd.Series):
        hasher.update(repr(list(pd.DataFrame(value).dtypes.items())).encode())
        hasher.update(pd.util.hash_pandas_object(value, index=False).to_numpy().tobytes())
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
    elif hasattr(value, "__code__"):
        hasher.update(value.__code__.co_code + repr(value.__code__.co_names).encode())
    elif hasattr(value, "__dict__") and not isinstance(value, type):
        state = value.get_params(deep=False) if hasattr(value, "get_params") else vars(value)
        hasher.update(f"{type(value).__name__} {digest(state)}".encode())
    else:
        hasher.update(repr(value).encode())
    return hasher.hexdigest()
