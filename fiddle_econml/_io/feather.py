"""Read an Arrow IPC (Feather) file, once its headers show that it is not too large."""

from __future__ import annotations

import struct
from collections.abc import Iterator
from pathlib import Path

import pyarrow as pa
from pyarrow import feather

from fiddle_econml._io.limits import check_size


def read_feather(path: Path) -> pa.Table:
    try:
        with pa.memory_map(str(path)) as file:
            if file.read(6) == b"ARROW1":  # the older format has no compression, so its size says all
                sizes = list(_batch_sizes(file))
                check_size(sum(size for size, _ in sizes), sum(cells for _, cells in sizes))
        return feather.read_table(path, memory_map=False)
    except (pa.ArrowException, OSError, struct.error) as error:
        raise ValueError(f"{path.name} cannot be read as Feather ({error}).") from None


def _batch_sizes(file: pa.MemoryMappedFile) -> Iterator[tuple[int, int]]:
    """Yield each batch's unpacked bytes and its values. Arrow itself would unpack a batch to count them."""
    file.seek(file.size() - 10)
    length = int.from_bytes(file.read(4), "little")
    footer = file.read_at(length, file.size() - 10 - length)
    blocks = [block for slot in (2, 3) for block in _vector(footer, _follow(footer, 0), slot, "<qi4xq")]
    for start, header_length, _ in blocks:
        file.seek(start)
        header = pa.ipc.read_message(file).metadata.to_pybytes()
        message = _follow(header, 0)
        batch = _follow(header, _field(header, message, 2))
        if header[_field(header, message, 1)] == 2:  # a dictionary wraps its batch
            batch = _follow(header, _field(header, batch, 1))
        buffers = [place for place in _vector(header, batch, 2, "<qq") if place[1]]
        sizes = [size for _, size in buffers]
        if _field(header, batch, 3):  # a compressed buffer begins with its full length
            sizes = [struct.unpack("<q", file.read_at(8, start + header_length + at))[0] for at, _ in buffers]
        yield sum(sizes), sum(count for count, _ in _vector(header, batch, 1, "<qq"))


def _follow(data: bytes, position: int) -> int:
    return position + struct.unpack_from("<I", data, position)[0]


def _field(data: bytes, table: int, slot: int) -> int:
    """Where a field of a FlatBuffers table lies; zero if it is absent."""
    index = table - struct.unpack_from("<i", data, table)[0]
    listed = 4 + 2 * slot < struct.unpack_from("<H", data, index)[0]
    offset = struct.unpack_from("<H", data, index + 4 + 2 * slot)[0] if listed else 0
    return table + offset if offset else 0


def _vector(data: bytes, table: int, slot: int, layout: str) -> list[tuple[int, ...]]:
    if not (position := _field(data, table, slot)):
        return []
    start = _follow(data, position) + 4
    count = struct.unpack_from("<I", data, start - 4)[0]
    return list(struct.iter_unpack(layout, data[start : start + count * struct.calcsize(layout)]))
