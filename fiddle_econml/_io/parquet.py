"""Find the files of a Parquet table and settle one schema for them: for the command and for `train`."""

from __future__ import annotations

import os
import re
import time
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import PurePosixPath
from typing import Any, TypeVar
from urllib.parse import unquote

import pyarrow as pa
from pyarrow import fs, parquet

from fiddle_econml._data.cells.arrow import stored_index
from fiddle_econml._utils.checks import listing

_T = TypeVar("_T")
_PAUSES = (0.5, 2.0, 5.0)  # seconds, before each further try at a storage that failed
_DAMAGE = re.compile(r"thrift|corrupt|compress|parquet|page|end of stream|invalid|checksum", re.IGNORECASE)
_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"
_LOGS = {"_delta_log": "Delta", ".hoodie": "Hudi"}  # their folders also hold rows that were deleted
_MARKERS = re.compile(r"_(SUCCESS|started.*|committed.*|(common_)?metadata)|.*\.crc|\.DS_Store|.*_\$folder\$")
_KEY_TYPES: list[tuple[str, Any, Any]] = [
    (r"-?(0|[1-9]\d{0,17})", pa.int64(), int),
    (r"-?(0|[1-9]\d{0,14})(\.\d+)?(e[-+]?\d+)?", pa.float64(), float),
    (r"true|false", pa.bool_(), lambda text: text.casefold() == "true"),
]


def locate(path: str | os.PathLike[str]) -> tuple[fs.FileSystem, str]:
    text = os.fspath(path)
    return (
        fs.FileSystem.from_uri(text)
        if "://" in text
        else (fs.LocalFileSystem(), os.path.abspath(os.path.expanduser(text)))
    )


@dataclass
class Piece:
    path: str
    stamp: tuple[int, int | None]  # its size and time
    group_rows: list[int]
    schema: pa.Schema
    keys: dict[str, Any]  # the values in its folders' names
    n_values: dict[str, int]  # of each column that holds lists or structs, and so more values than rows


@dataclass
class ParquetTable:
    system: fs.FileSystem
    pieces: list[Piece]
    schema: pa.Schema
    left_out: list[str]

    @classmethod
    def open(cls, location: str | os.PathLike[str]) -> ParquetTable:
        """Read only the files' footers. A file counts by its contents, whatever it is called."""
        system, root = locate(location)
        found = _read(os.fspath(location), lambda: _listed(system, root))
        places = {info.path: PurePosixPath(info.path[len(root) :].lstrip("/")) for info in found}
        for kind in {_LOGS[part] for place in places.values() for part in place.parts if part in _LOGS}:
            raise ValueError(
                f"{os.fspath(location)} is a {kind} table, whose files hold old rows too. Export it to "
                "Parquet."
            )
        files = [info for info in found if info.is_file and not _MARKERS.fullmatch(places[info.path].name)]
        files.sort(key=lambda info: info.path)
        with ThreadPoolExecutor(16) as pool:
            opened = list(pool.map(lambda info: _piece(system, info, places[info.path]), files))
        pieces = [piece for piece in opened if piece]
        if not pieces:
            raise ValueError(f"{os.fspath(location)} cannot be read as Parquet: it holds no Parquet file.")
        left_out = [str(places[info.path]) for info, piece in zip(files, opened, strict=True) if not piece]
        return cls(system, pieces, _with_keys(_unified(pieces), pieces), left_out)

    @property
    def n_rows(self) -> int:
        return sum(sum(piece.group_rows) for piece in self.pieces)

    def n_cells(self, names: Collection[str]) -> int:
        """Count the values of these columns. Each place of an embedding is one."""
        wanted = set(names)
        return self.n_rows * len(wanted) + sum(
            max(count - sum(piece.group_rows), 0)
            for piece in self.pieces
            for name, count in piece.n_values.items()
            if name in wanted
        )

    def notes(self) -> list[str]:
        notes = []
        if self.left_out:
            notes.append(
                f"These files are hidden or not Parquet, and were left out: {listing(self.left_out)}."
            )
        counts = Counter(name for piece in self.pieces for name in {*piece.schema.names, *piece.keys})
        if partial := [name for name in self.schema.names if counts[name] < len(self.pieces)]:
            notes.append(
                f"Some Parquet files lack {listing(partial)}, which counts as missing in their rows."
            )
        return notes

    def read(self) -> pa.Table:
        return pa.concat_tables([read_piece(self.system, piece, self.schema) for piece in self.pieces])


def read_piece(
    system: fs.FileSystem, piece: Piece, schema: pa.Schema, groups: Sequence[int] | None = None
) -> pa.Table:
    """Read a file, or some of its row groups, with exactly the columns and types of `schema`."""
    groups = range(len(piece.group_rows)) if groups is None else groups
    own = set(piece.schema.names)
    n_rows = sum(piece.group_rows[k] for k in groups)
    wanted = [name for name in schema.names if name in own]

    def read() -> pa.Table:
        with system.open_input_file(piece.path) as file:
            table = parquet.ParquetFile(file).read_row_groups(
                groups, None if len(wanted) == len(own) else wanted
            )
        if len(table) != n_rows:
            raise ValueError(f"{piece.path} has changed while it was being read. Try again.")
        stored = dict(zip(table.column_names, table.columns, strict=True))
        columns = []
        for name, kind in zip(schema.names, schema.types, strict=True):
            column = stored[name] if name in own else pa.repeat(piece.keys.get(name), n_rows)
            if column.type != kind:
                column = (
                    pa.nulls(n_rows, kind) if column.null_count == n_rows else column.cast(kind, safe=False)
                )
            columns.append(column)
        return pa.Table.from_arrays(columns, schema=schema)

    return _read(piece.path, read)


def _read(name: str, read: Callable[[], _T]) -> _T:
    """A bad file is a ValueError. A storage that fails is tried again, and in the end is an OSError."""
    pauses = list(_PAUSES)
    while True:
        try:
            return read()
        except (pa.ArrowException, OSError) as error:
            if not _is_the_storages(error, name):
                raise ValueError(f"{name} cannot be read as Parquet ({error}).") from None
            if not pauses:
                raise OSError(
                    f"The storage failed each time that {name} was read ({error}). Try again later."
                ) from None
        time.sleep(pauses.pop(0))


def _is_the_storages(error: Exception, name: str) -> bool:
    """Arrow raises an OSError for a damaged file too, but with no error number, and says what is damaged."""
    if not isinstance(error, OSError) or isinstance(
        error, FileNotFoundError | PermissionError | NotADirectoryError
    ):
        return False
    message = re.sub(r"'[^']*'", "", str(error).replace(name, ""))  # a file's own name may say anything
    return error.errno is not None or not _DAMAGE.search(message)


def _listed(system: fs.FileSystem, root: str) -> list[fs.FileInfo]:
    top = system.get_file_info(root)
    return [top] if top.is_file else system.get_file_info(fs.FileSelector(root, recursive=True))


def _piece(system: fs.FileSystem, info: fs.FileInfo, place: PurePosixPath) -> Piece | None:
    if any(part.startswith(("_", ".")) and "=" not in part for part in place.parts):
        return None

    def read_footer() -> tuple[Any, pa.Schema] | None:
        with system.open_input_file(info.path) as file:
            if place.parts and file.read(4) != b"PAR1" and place.suffix not in (".parquet", ".pq"):
                return None
            opened = parquet.ParquetFile(file)
            return opened.metadata, opened.schema_arrow

    if (found := _read(info.path, read_footer)) is None:
        return None
    footer, schema = found
    if repeated := [name for name, count in Counter(schema.names).items() if count > 1]:
        raise ValueError(f"{info.path} has several columns named {listing(repeated)}. Rename them.")
    pairs = (part.split("=", 1) for part in place.parts[:-1] if "=" in part)
    keys = {unquote(key): None if text == _NO_VALUE else unquote(text) for key, text in pairs}
    rows = [footer.row_group(k).num_rows for k in range(footer.num_row_groups)]
    return Piece(info.path, (info.size, info.mtime_ns), rows, schema, keys, _nested_values(footer, schema))


def _nested_values(footer: Any, schema: pa.Schema) -> dict[str, int]:
    nested = [
        field.name
        for field in schema
        if field.type.num_fields or isinstance(field.type, pa.BaseExtensionType)
    ]
    counts = dict.fromkeys(nested, 0)
    for j in range(footer.num_columns if nested else 0):
        path = footer.schema.column(j).path
        if owners := [name for name in nested if path.startswith(f"{name}.")]:
            groups = map(footer.row_group, range(footer.num_row_groups))
            counts[max(owners, key=len)] += sum(group.column(j).num_values for group in groups)
    return counts


def _unified(pieces: list[Piece]) -> pa.Schema:
    """Take every column that any file has, in a type that holds all its forms."""
    forms: dict[str, dict[Any, str]] = {}
    for piece in [piece for piece in pieces if sum(piece.group_rows)] or pieces:
        for name, kind in zip(piece.schema.names, piece.schema.types, strict=True):
            forms.setdefault(name, {}).setdefault(kind, piece.path)
    fields = []
    for name, paths in forms.items():
        kinds = [kind for kind in paths if not pa.types.is_null(kind)] or [pa.null()]
        if len(kinds) > 1:
            if not all(map(pa.types.is_dictionary, kinds)):
                kinds = [kind.value_type if pa.types.is_dictionary(kind) else kind for kind in kinds]
            kinds = [pa.int8() if pa.types.is_boolean(kind) else kind for kind in kinds]
            try:
                kinds = pa.unify_schemas(
                    [pa.schema([(name, k)]) for k in kinds], promote_options="permissive"
                ).types
            except pa.ArrowException:
                where = ", and ".join(f"{kind} in {path}" for kind, path in paths.items())
                raise ValueError(f"Column {name!r} is {where}. Write it with one type.") from None
        fields.append((name, kinds[0]))
    stores_index = [piece for piece in pieces if stored_index(piece.schema)]
    return pa.schema(fields, (stores_index or pieces)[0].schema.metadata)


def _with_keys(schema: pa.Schema, pieces: list[Piece]) -> pa.Schema:
    """Add the columns in the folders' names, as numbers or flags if that loses nothing."""
    for name in dict.fromkeys(name for piece in pieces for name in piece.keys):
        texts = {piece.keys.get(name) for piece in pieces} - {None}
        kind = pa.string()
        convert = str
        for pattern, other, function in _KEY_TYPES:
            if all(re.fullmatch(pattern, str(text), re.IGNORECASE) for text in texts) and len(
                set(map(function, texts))
            ) == len(texts):
                kind = other
                convert = function
                break
        for piece in pieces:
            if piece.keys.get(name) is not None:
                piece.keys[name] = convert(piece.keys[name])
        if name not in schema.names:
            schema = schema.append(pa.field(name, kind))
    return schema
