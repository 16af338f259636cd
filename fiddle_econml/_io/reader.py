"""Tell what kind of file it is, by its contents, and read it."""

from __future__ import annotations

import tempfile
from pathlib import Path

import numpy as np

from fiddle_econml._io.feather import read_feather
from fiddle_econml._io.json_lines import is_json_lines, read_json_lines
from fiddle_econml._io.limits import check_size
from fiddle_econml._io.parquet import ParquetTable
from fiddle_econml._io.sheet import Request, Sheet
from fiddle_econml._io.statistical import read_statistical, statistical_kind
from fiddle_econml._io.text import read_text
from fiddle_econml._io.unpack import unpacked
from fiddle_econml._io.workbook import read_workbook
from fiddle_econml._utils.checks import nearest


def read_sheet(path: Path, request: Request) -> Sheet:
    """The path "-" is standard input."""
    if str(path) != "-" and not path.exists():
        beside = [other.name for other in path.parent.glob("*")]
        raise ValueError(f"There is no file {str(path)!r}.{nearest(path.name, beside)}")
    with tempfile.TemporaryDirectory() as scratch:
        sheet = _read(unpacked(path, Path(scratch), request.notes), path, request)
    if request.skipped:
        request.notes.append(
            f"Lines left out by --skip-lines: {', '.join(map(str, sorted(request.skipped)))}."
        )
    return sheet.without(np.isin(sheet.lines, list(request.skipped)))


def _read(path: Path, original: Path, request: Request) -> Sheet:
    start = b""
    if not path.is_dir():
        check_size(n_bytes=path.stat().st_size)
        with path.open("rb") as file:
            start = file.read(512)
    if path.is_dir() or start.startswith(b"PAR1"):
        source = ParquetTable.open(path)
        check_size(n_cells=source.n_cells(source.schema.names))
        request.notes += source.notes()
        return Sheet.of(source.read(), path.name)
    if start.startswith((b"ARROW1", b"FEA1")):
        return Sheet.of(read_feather(path), path.name)
    if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return read_workbook(path, request)
    if kind := statistical_kind(start):
        return read_statistical(path, original.parent, kind, request)
    return (read_json_lines if is_json_lines(start) else read_text)(path, request)
