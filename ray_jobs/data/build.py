"""Fetch one source, check it, and write its files."""

from __future__ import annotations

import hashlib
import io
from pathlib import Path

import numpy as np

from ray_jobs.data.recipes import Files
from ray_jobs.data.sources import Source


def build(source: Source, folder: Path) -> bool:
    """Write the source's files into `folder`, and return whether they equal the manual's copy.

    Downloads are kept in a subfolder, and are fetched again only if they fail their checksum.
    """
    import pooch

    downloads = [
        Path(pooch.retrieve(address, known_hash=checksum, path=folder / "downloads"))
        for address, checksum in source.downloads.items()
    ]
    files = source.recipe(*downloads)
    for name, content in files.items():
        if isinstance(content, dict):
            buffer = io.BytesIO()
            np.savez_compressed(buffer, **content)
            content = buffer.getvalue()
        path = folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        partial = path.with_name(f"{path.name}.partial")
        partial.write_bytes(content)
        partial.replace(path)
    return digest(files) == source.digest


def digest(files: Files) -> str:
    """A short SHA-256 of the contents. Arrays count by their values in float32, whatever their type."""
    checksum = hashlib.sha256()
    for name, content in sorted(files.items()):
        checksum.update(name.encode())
        if isinstance(content, bytes):
            checksum.update(content)
            continue
        for key, array in sorted(content.items()):
            checksum.update(f"{key}{array.shape}".encode())
            is_numeric = array.dtype.kind in "biuf"
            checksum.update(array.astype("<f4").tobytes() if is_numeric else repr(array.tolist()).encode())
    return checksum.hexdigest()[:16]
