"""A study's folder: `study.json` says what it is, and `cells/` has one JSON file for each result."""

from __future__ import annotations

import hashlib
import json
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from ray_jobs.studies.cells import FILES, Cell

FORMAT_VERSION = 1


class Store:
    def __init__(self, folder: Path) -> None:
        """Open an existing study."""
        self.folder = folder
        if not (folder / "study.json").is_file():
            raise ValueError(f"{folder} holds no study.")
        self.manifest = _read(folder / "study.json")

    @classmethod
    def open(cls, folder: Path, cells: Sequence[Cell], seed: int, data: Path | None) -> Store:
        """Start a study, or carry on with it if it is the very same one."""
        manifest = {
            "seed": seed,
            "cells": sorted(cell.key for cell in cells),
            "data": _data_digests(cells, data),
        }
        if not (folder / "study.json").exists():
            (folder / "cells").mkdir(parents=True, exist_ok=True)
            _write(folder / "study.json", manifest)
        store = cls(folder)
        if changed := [key for key, value in manifest.items() if store.manifest[key] != value]:
            raise ValueError(
                f"The study in {folder} was started with other {' and '.join(changed)}. Use another --name."
            )
        return store

    def status(self, cell: Cell) -> str | None:
        return _read(self._path(cell))["status"] if self._path(cell).exists() else None

    def add(self, cell: Cell, record: dict[str, Any]) -> None:
        _write(self._path(cell), vars(cell) | record)

    def table(self) -> pd.DataFrame:
        paths = (self.folder / "cells" / f"{key}.json" for key in self.manifest["cells"])
        return pd.DataFrame([_read(path) for path in paths if path.exists()])

    def _path(self, cell: Cell) -> Path:
        return self.folder / "cells" / f"{cell.key}.json"


def _data_digests(cells: Sequence[Cell], data: Path | None) -> dict[str, str]:
    digests = {}
    for scenario in sorted({cell.scenario for cell in cells} & set(FILES)):
        if data is None or not (data / FILES[scenario]).is_file():
            raise ValueError(
                f"The scenario {scenario!r} needs --data, a folder that holds {FILES[scenario]}."
            )
        path = data / FILES[scenario]
        files = sorted(path.parent.glob("*.csv")) if scenario == "acic" else [path]
        digests[scenario] = hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()
    return digests


def _write(path: Path, record: dict[str, Any]) -> None:
    temporary = path.with_suffix(f".{os.getpid()}.tmp")
    temporary.write_text(json.dumps({"format_version": FORMAT_VERSION} | record))
    temporary.replace(path)


def _read(path: Path) -> dict[str, Any]:
    try:
        record = json.loads(path.read_text())
        version = record["format_version"]
    except (ValueError, KeyError, TypeError):
        raise ValueError(f"{path} is damaged. Delete it, and run the study again.") from None
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, newer than this code reads ({FORMAT_VERSION})."
        )
    return record
