"""Split a delimited text file into columns of text, whatever its encoding and separator.

Arrow parses a file whose every line is one full row. Any other goes through Python's csv module, which
knows the line that each row starts on, and so can name a stray quote or a short row.
"""

from __future__ import annotations

import codecs
import csv
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from fiddle_econml._io.limits import check_size, check_text_size
from fiddle_econml._io.names import HEAD_ROWS, Row, header_position
from fiddle_econml._io.sheet import Request, Sheet, find_header, is_blank
from fiddle_econml._utils.shards import Array

_MARKS = {  # UTF-32's little-endian mark begins with UTF-16's
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_UNDECODED = re.compile("[\udc80-\udcff]")
_SEPARATORS = ",;\t| "
_SAMPLE_BYTES = 2**22
_CHUNK_CELLS = 2**22
_BLOCK_BYTES = 2**22, 2**29  # Arrow pays for each column of each block, so a wide file wants few
_PROSE = 5  # separators that a line of free text may hold by chance


@dataclass
class _Lines:
    """UTF-8 text whose lines all end in a line feed."""

    data: bytes
    ends: Array

    def __getitem__(self, k: int) -> str:
        return self.data[self.start(k) : self.ends[k] + 1].decode()

    def start(self, k: int) -> int:
        return int(self.ends[k - 1]) + 1 if k else 0

    def rows(self, separator: str, skipped: frozenset[int], first: int = 0) -> Iterator[Row]:
        """Yield the rows that are not blank, from line `first` + 1 on."""
        lines = ("\n" if k + 1 in skipped else self[k] for k in range(first, len(self.ends)))
        reader = csv.reader(lines, **_dialect(separator))
        done = first
        try:
            for cells in reader:
                start = done
                done = first + reader.line_num
                if done - start > 1:
                    _check_quote([self[k] for k in range(start, done)], start + 1, separator, len(cells))
                if not is_blank(cells):
                    yield start + 1, cells
        except csv.Error as error:
            raise ValueError(
                f"Line {done + 1} cannot be read ({error}). Look for an unclosed quote."
            ) from None


@contextmanager
def _cells_of_any_length() -> Iterator[None]:
    before = csv.field_size_limit(2**31 - 1)
    try:
        yield
    finally:
        csv.field_size_limit(before)


@_cells_of_any_length()
def read_text(path: Path, request: Request) -> Sheet:
    data = as_utf8(path, request)
    buffer = np.frombuffer(data, dtype=np.uint8)
    ends = [
        np.flatnonzero(buffer[k : k + _SAMPLE_BYTES] == ord("\n")) + k
        for k in range(0, len(data), _SAMPLE_BYTES)
    ]
    lines = _Lines(data, np.concatenate(ends))
    separator, count = _separator(lines, list(request.wanted.values()))
    head = list(islice(lines.rows(separator, request.skipped), count + 3))
    position, names = find_header(head, request)
    body = head[position + 1 :]
    if not body:
        raise ValueError("The file has a header but no rows.")
    if all(len(cells) == len(names) + 1 and cells[-1] for _, cells in body) and len(
        {c[0] for _, c in body}
    ) == len(body):
        names = ["", *names]  # R's write.table gives the rows' names no header
    first = body[0][0] - 1
    check_size(n_cells=(len(lines.ends) - first) * len(names))
    sheet = None if request.skipped else _regular(lines, first, names, separator)
    return sheet or _irregular(lines.rows(separator, request.skipped, first), names, separator)


def _dialect(separator: str) -> dict[str, Any]:
    return {
        "delimiter": separator,
        "skipinitialspace": True,
        "escapechar": "\\" if separator == " " else None,
    }


def _separator(lines: _Lines, wanted: list[str]) -> tuple[str, int]:
    """Return the separator under which the `wanted` columns are found, and how many lines that took."""
    for count in (1, HEAD_ROWS):
        head = [lines[k] for k in range(min(count, len(lines.ends)))]
        merits = {}
        for separator in _SEPARATORS:
            try:
                rows = list(enumerate(csv.reader(head, **_dialect(separator))))
            except csv.Error:
                continue
            position, found = header_position(rows, wanted)
            # A title may mention both columns, and spaces would split it into them.
            is_table = separator != " " or all(
                abs(len(c) - len(rows[position][1])) <= 1 for _, c in rows[position:] if c
            )
            merits[separator] = found if is_table else 0, separator != " ", len(rows[position][1])
        best = max(merits, key=merits.__getitem__, default=",")
        if best in merits and best != " " and merits[best][0] == len(set(wanted)):
            break
    return best, count


def _regular(lines: _Lines, first: int, names: list[str], separator: str) -> Sheet | None:
    body = pa.py_buffer(lines.data)[lines.start(first) :]
    numbers = first + 1 + np.flatnonzero(np.diff(lines.ends, prepend=-1)[first:] > 1)
    quoted = lines.data.find(b'"', lines.start(first)) >= 0
    if quoted and (b'\\"' in lines.data or (separator != " " and f'{separator} "'.encode() in lines.data)):
        return None
    keys = list(map(str, range(len(names))))
    block = int(
        np.clip(max(len(body) // 2 + 2**20, 2**12 * len(names)) if len(names) > 200 else 0, *_BLOCK_BYTES)
    )
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(body),
            pyarrow.csv.ReadOptions(column_names=keys, block_size=block),
            pyarrow.csv.ParseOptions(delimiter=separator, newlines_in_values=quoted),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(keys, pa.string()), check_utf8=False),
        )
    except pa.ArrowInvalid:
        return None
    if len(table) != len(numbers):
        return None
    blank = np.ones(len(table), dtype=bool)
    for column in table.itercolumns():
        blank &= pc.equal(pc.utf8_trim_whitespace(column), "").to_numpy()
        if not blank.any():
            break
    return Sheet(table.rename_columns(names), numbers, separator).without(blank)


def _irregular(rows: Iterator[Row], names: list[str], separator: str) -> Sheet:
    width = len(names)
    named = max(j for j, name in enumerate(names) if name) + 1
    numbers = []
    batches = []
    while chunk := list(islice(rows, max(_CHUNK_CELLS // width, 1))):
        for line, cells in chunk:
            if len(cells) < named or any(map(str.strip, cells[width:])):
                raise ValueError(
                    f"Line {line} has {len(cells)} fields, but the header has {width}. Look for a stray "
                    "separator or quote, or a file that was cut short. If it is a note, give --skip-lines "
                    f"{line}."
                )
            numbers.append(line)
        columns = np.array(
            [(cells + [""] * (width - len(cells)))[:width] for _, cells in chunk], dtype=object
        ).T
        batches.append(pa.record_batch([pa.array(column, pa.string()) for column in columns], names=names))
    return Sheet(pa.Table.from_batches(batches), np.array(numbers), separator)


def _check_quote(lines: list[str], line: int, separator: str, width: int) -> None:
    """A quoted value may span lines. But it must be closed properly, and those lines must not be rows."""
    try:
        list(csv.reader(lines, strict=True, **_dialect(separator)))
    except csv.Error:
        swallowed = True
    else:
        counts = [text.count(separator) + 1 for text in lines if text.strip()]
        swallowed = separator != " " and all(n == width or n > width > _PROSE for n in counts)
    if swallowed:
        raise ValueError(
            f"Line {line} opens a quote that runs on to line {line + len(lines) - 1}, and would swallow "
            "the rows between. Close or remove that quote."
        )


def as_utf8(path: Path, request: Request) -> bytes:
    with path.open("rb") as file:
        start = file.read(_SAMPLE_BYTES)
        encoding = request.encoding or _detect_encoding(path, start[:4096])
        check_text_size(start, path.stat().st_size)
        file.seek(0)
        data = file.read()
    try:
        if encoding:
            data = data.decode(encoding).encode()
    except LookupError:
        raise ValueError(f"--encoding {encoding!r} is unknown. Try utf-8 or cp1252.") from None
    except UnicodeError as error:
        raise ValueError(
            f"{path.name} is not valid {encoding} ({error}). Give the right --encoding."
        ) from None
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if not data.isascii():
        text = data.decode("utf-8", "surrogateescape").replace("\ufeff", "")
        if stray := _UNDECODED.search(text):
            line = text.count("\n", 0, stray.start()) + 1
            request.notes.append(
                f"Line {line} is not UTF-8, so such letters were read as Windows cp1252. "
                "If names or labels look wrong, give --encoding."
            )
        data = _UNDECODED.sub(_as_cp1252, text).encode()
    return data if data.endswith(b"\n") else data + b"\n"


def _as_cp1252(match: re.Match[str]) -> str:
    byte = match[0].encode("utf-8", "surrogateescape")
    return byte.decode("cp1252", "ignore") or byte.decode("latin-1")


def _detect_encoding(path: Path, start: bytes) -> str | None:
    """None is UTF-8, perhaps with letters from a code page among it."""
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    even = start[::2].count(0)
    odd = start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 20:
        return "utf-16-le" if odd > even else "utf-16-be"
    if start and sum(byte < 9 for byte in start) > len(start) / 50:
        raise ValueError(f"{path.name} is in no format that the command reads. Export it as CSV or Parquet.")
    return None
