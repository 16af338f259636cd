"""Read single files out of packages, without installing or running anything in them."""

from __future__ import annotations

import io
import tarfile
import warnings
import zipfile
import zlib
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import pyarrow as pa

_AR_MAGIC = b"!<arch>\n"
_AR_HEADER = 60  # bytes, of which the first 16 name the member and bytes 48 to 58 give its size


def members(archive: Path, pattern: str) -> dict[str, bytes]:
    """Return the files whose path matches `pattern`, by their last name.

    The archive is a wheel or other zip file, a tar file, a Debian package or a conda package.
    """
    if archive.suffix in (".whl", ".zip"):
        found = _from_zip(archive, pattern)
    elif archive.suffix == ".conda":
        [packed] = _from_zip(archive, "pkg-*.tar.zst").values()
        found = _from_tar(pa.CompressedInputStream(pa.BufferReader(packed), "zstd").read(), pattern)
    elif archive.suffix == ".deb":
        found = _from_tar(_debian_contents(archive.read_bytes()), pattern)
    else:
        found = _from_tar(archive.read_bytes(), pattern)
    if not found:
        raise ValueError(f"{archive.name} holds no file like {pattern}.")
    return found


def member(archive: Path, pattern: str) -> bytes:
    [content] = members(archive, pattern).values()
    return content


def r_objects(content: bytes, extension: str = ".rda") -> Any:
    """Convert R's saved objects to arrays and tables."""
    import rdata

    with warnings.catch_warnings(action="ignore"):  # of classes that it leaves as plain lists
        return rdata.conversion.convert(rdata.parser.parse_data(content, extension=extension))


def lazy_r_object(archive: Path, name: str) -> Any:
    """An installed R package keeps its data in one file, Rdata.rdb, and their places in another."""
    files = members(archive, "*/data/Rdata.rd[bx]")
    start, length = r_objects(files["Rdata.rdx"], ".rds")["variables"][name]
    packed = files["Rdata.rdb"][start + 4 : start + length]  # the first four bytes give the unpacked size
    return r_objects(zlib.decompress(packed), ".rds")


def _from_zip(archive: Path, pattern: str) -> dict[str, bytes]:
    with zipfile.ZipFile(archive) as files:
        return {Path(name).name: files.read(name) for name in files.namelist() if fnmatchcase(name, pattern)}


def _from_tar(content: bytes, pattern: str) -> dict[str, bytes]:
    found = {}
    with tarfile.open(fileobj=io.BytesIO(content)) as files:
        for entry in files:
            if fnmatchcase(entry.name, pattern) and (file := files.extractfile(entry)):
                found[Path(entry.name).name] = file.read()
    return found


def _debian_contents(package: bytes) -> bytes:
    """A Debian package is an ar archive, whose member data.tar holds the files."""
    start = len(_AR_MAGIC)
    while start < len(package):
        header = package[start : start + _AR_HEADER]
        size = int(header[48:58])
        start += _AR_HEADER
        if header.startswith(b"data.tar"):
            return package[start : start + size]
        start += size + size % 2
    raise ValueError("The Debian package holds no data.")
