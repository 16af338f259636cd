"""Split a delimited text file into rows, whatever its encoding and separator."""

from __future__ import annotations

import codecs
import csv
import re
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path

from fiddle_econml._cli.names import HEAD_ROWS, Row, header_position

_MARKS = {  # UTF-32's little-endian mark begins with UTF-16's
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_UNDECODED = re.compile("[\udc80-\udcff]")


def read_rows(
    path: Path, wanted: list[str], encoding: str | None, notes: list[str]
) -> tuple[Iterator[Row], str]:
    """Return the numbered rows, and the separator under which the `wanted` columns are found."""
    lines = _lines(path, encoding, notes)
    head = list(islice(lines, HEAD_ROWS))

    def merit(separator: str) -> tuple[int, int]:
        reader = csv.reader(head, delimiter=separator, skipinitialspace=True)
        try:
            rows = list(enumerate(reader))
        except csv.Error:
            return -1, 0
        position, found = header_position(rows, wanted)
        return found, len(rows[position][1]) if rows else 0

    separator = max(",;\t|", key=merit)
    return _rows(chain(head, lines), separator), separator


def _rows(lines: Iterator[str], separator: str) -> Iterator[Row]:
    reader, line = csv.reader(lines, delimiter=separator, skipinitialspace=True), 0
    try:
        for cells in reader:
            yield line + 1, cells
            line = reader.line_num
    except csv.Error as error:
        raise ValueError(f"Line {line + 1} cannot be read ({error}). Look for an unclosed quote.") from None


def _lines(path: Path, encoding: str | None, notes: list[str]) -> Iterator[str]:
    chosen, noted = encoding or _detect_encoding(path), False
    errors = "surrogateescape" if encoding is None and chosen.startswith("utf-8") else "strict"
    try:
        with path.open(encoding=chosen, errors=errors) as file:
            for number, line in enumerate(file, 1):
                if not line.isascii() and _UNDECODED.search(line):
                    line = _UNDECODED.sub(_as_cp1252, line)
                    if not noted:
                        notes.append(
                            f"Line {number} is not UTF-8, so such letters were read as Windows cp1252. "
                            "If names or labels look wrong, give --encoding."
                        )
                        noted = True
                yield line.lstrip("\ufeff")
    except LookupError:
        raise ValueError(f"--encoding {chosen!r} is unknown. Try utf-8 or cp1252.") from None
    except UnicodeError as error:
        raise ValueError(f"{path} is not valid {chosen} ({error}). Give the right --encoding.") from None


def _as_cp1252(match: re.Match[str]) -> str:
    byte = match[0].encode("utf-8", "surrogateescape")
    return byte.decode("cp1252", "ignore") or byte.decode("latin-1")


def _detect_encoding(path: Path) -> str:
    with path.open("rb") as file:
        start = file.read(4096)
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 20:
        return "utf-16-le" if odd > even else "utf-16-be"
    if start and sum(byte < 9 for byte in start) > len(start) / 50:
        raise ValueError(f"{path} is not a CSV, TSV, Parquet or xlsx file. Export it as one of those.")
    return "utf-8"
