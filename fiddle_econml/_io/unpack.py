"""Turn standard input, a pipe or a compressed file into a plain file."""

from __future__ import annotations

import bz2
import gzip
import lzma
import sys
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import Any

from fiddle_econml._io.limits import MAX_BYTES, check_size, check_text_size
from fiddle_econml._utils.checks import listing

_STREAMS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ\x00": lzma.open,
}
_CHUNK = 2**24
_MAX_LAYERS = 3
# bytes after which their rate foretells the size; and by how much it must be over
_TELLING = 2**28
_MARGIN = 1.1
_WORKBOOK_PARTS = {"[Content_Types].xml", "mimetype"}
_COMPANIONS = ("readme", "license", "licence", "codebook")


def unpacked(path: Path, scratch: Path, notes: list[str]) -> Path:
    if str(path) == "-":
        path = _copy(sys.stdin.buffer, scratch / "standard input")
    elif not path.is_file() and not path.is_dir():
        with path.open("rb") as pipe:
            path = _copy(pipe, scratch / path.name)
    for layer in range(_MAX_LAYERS * path.is_file()):
        (folder := scratch / f"layer {layer}").mkdir()
        try:
            inner = _unpack_once(path, folder, notes)
        except (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError) as error:
            raise ValueError(f"{path.name} is damaged, or cannot be unpacked ({error}).") from None
        if inner is None:
            break
        path = inner
    return path


def _unpack_once(path: Path, folder: Path, notes: list[str]) -> Path | None:
    with path.open("rb") as file:
        start = file.read(262)
        file.seek(0)
        if start[257:262] == b"ustar":
            raise ValueError(f"{path.name} is a tar archive. Unpack it, and name the table in it.")
        for mark, opener in _STREAMS.items():
            if start.startswith(mark) and (mark != b"BZh" or start[4:10] == b"1AY&SY"):
                with opener(file) as stream:
                    return _copy(stream, folder / path.stem, lambda: file.tell() / path.stat().st_size)
    if not start.startswith(b"PK\x03\x04"):
        return None
    with zipfile.ZipFile(path) as archive:
        check_size(n_bytes=sum(part.file_size for part in archive.infolist()))
        if _WORKBOOK_PARTS & set(archive.namelist()):
            return None
        parts = {PurePosixPath(part.filename): part for part in archive.infolist() if not part.is_dir()}
        names = [name for name in parts if not name.name.startswith(".") and "__MACOSX" not in name.parts]
        tables = [name for name in names if not name.name.casefold().startswith(_COMPANIONS)]
        if len(tables) != 1:
            raise ValueError(
                f"{path.name} holds {listing(map(str, names)) or 'no file'}, and not just one table. "
                "Unpack it, and name the file or the Parquet folder to read."
            )
        if len(names) > 1:
            notes.append(f"Of the files in {path.name}, only {str(tables[0])!r} was read.")
        with archive.open(parts[tables[0]]) as stream:
            return _copy(stream, folder / tables[0].name, lambda: stream.tell() / parts[tables[0]].file_size)


def _copy(stream: Any, target: Path, share_read: Callable[[], float] = lambda: 0.0) -> Path:
    """Stop as soon as what has been unpacked so far shows that the whole is too large."""
    size = 0
    with _scratch_space(target):
        file = target.open("wb", buffering=0)
    with file:
        while chunk := stream.read(_CHUNK):
            with _scratch_space(target):
                view = memoryview(chunk)
                while view:
                    view = view[file.write(view) :]
            size += len(chunk)
            whole = size / (share_read() or 1)
            check_size(n_bytes=whole if size >= _TELLING and whole > _MARGIN * MAX_BYTES else size)
            if len(chunk) == _CHUNK and b"\0" not in chunk:
                check_text_size(chunk, whole)
    return target


@contextmanager
def _scratch_space(target: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise ValueError(
            f"{target.name} cannot be unpacked into the temporary folder {tempfile.gettempdir()} "
            f"({error.strerror}). Free some space there, or set TMPDIR to another folder."
        ) from None
