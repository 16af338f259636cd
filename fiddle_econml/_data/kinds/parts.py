"""Text with structure, read by its parts. Each part is a column of its own, with a reader of its own."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from fiddle_econml._data.kinds import structure
from fiddle_econml._data.kinds.blocks import Block, NumberBlock, Occurrences
from fiddle_econml._data.kinds.labels import joined_containers
from fiddle_econml._data.kinds.reader import (
    OTHER_VALUE,
    Parts,
    Reader,
    as_texts,
    fit_blocks,
    in_a_sentence,
    part_name,
)
from fiddle_econml._stored import stored
from fiddle_econml._utils.matrix import Covariates
from fiddle_econml._utils.shards import Array

_MOST_NAMED = 8  # parts, in the summary's line


@stored
@dataclass
class Part:
    """One part of each cell. Its `method` is "field", "number" or "date", or one of `structure.cut`."""

    name: str
    method: str
    reader: Reader
    size: int = 0  # of a cut
    separator: str | None = None  # between labels, if each of them is cut


@stored
@dataclass
class PartsReader(Reader):
    """The plain column is that of the `whole` text. The blocks are the parts', and then the whole's.

    A block's `path` starts with the name of its part. A record's fields are columns like any other, but the
    parts of other text are guesses, so each of those must pass a test.
    """

    whole: Reader
    pieces: list[Part]
    keeps_kind: bool = False  # the whole is a category, text or labels, beside its parts
    n_idle: int = 0  # of a record's fields were tested, and left out

    @property
    def kind(self) -> str:
        return self.whole.kind if self.keeps_kind else "parts"

    @property
    def is_record(self) -> bool:
        return any(part.method == "field" for part in self.pieces)

    @property
    def regroups_plain(self) -> bool:
        return True

    def plain(self, column: pd.Series) -> pd.Series:
        return self.whole.plain(column)

    def propose(self, column: pd.Series, limit: int | None) -> list[Block]:
        blocks: list[Block] = []
        for part, values in self._columns(column, self.pieces):
            own = fit_blocks(_plain_parts(part.reader, values), limit) + part.reader.propose(values, limit)
            blocks += [replace(block, path=(part.name, *block.path)) for block in own]
        return blocks + self.whole.propose(column, limit)

    def encode(self, column: pd.Series) -> list[Covariates]:
        matrices = _encoded(self.whole, column, self._blocks_of(None))
        used = [part for part in self.pieces if self._blocks_of(part.name)]
        for part, values in self._columns(column, used):
            blocks = self._blocks_of(part.name)
            of_plain = {k: block for k, block in blocks.items() if _is_of_plain(block)}
            plain: dict[str, Any] = _plain_parts(part.reader, values) if of_plain else {}
            matrices |= {k: block.encode(plain[part_name(block)]) for k, block in of_plain.items()}
            matrices |= _encoded(part.reader, values, {k: blocks[k] for k in blocks if k not in of_plain})
        return [matrices[k] for k in range(len(self.blocks))]

    def is_tentative(self, block: Block) -> bool:
        if not block.path:
            return self.whole.is_tentative(block)
        if not self.is_record:
            return True
        [part] = [part for part in self.pieces if part.name == block.path[0]]
        return part.reader.is_tentative(replace(block, path=block.path[1:]))

    def settled(self) -> Reader | None:
        """Forget the parts that have no block, since their names may hold text from the data."""
        if self.is_record or any(block.path for block in self.blocks):
            pieces = [part for part in self.pieces if self._blocks_of(part.name)]
            return replace(self, pieces=pieces, n_idle=self.is_record * (len(self.pieces) - len(pieces)))
        return replace(self.whole, blocks=self.blocks).settled()

    def describe(self) -> str:
        names = [repr(part.name) if self.is_record else part.name for part in self.pieces]
        if len(names) > _MOST_NAMED:
            names = [*names[:_MOST_NAMED], f"{len(names) - _MOST_NAMED} more"]
        if not names:
            return "a record. No field was seen to bear on the outcome or the treatment"
        parts = in_a_sentence(names)
        if self.is_record:
            others = f". No other field, of {self.n_idle}, was seen to matter" if self.n_idle else ""
            return f"a record: {parts}{others}"
        whole = replace(self.whole, blocks=list(self._blocks_of(None).values()))
        if not self.keeps_kind and not whole.blocks:
            return f"its parts: {parts}"
        return f"its parts: {parts}; and as {(whole.describe() or 'a category').partition('. ')[0]}"

    def _blocks_of(self, name: str | None) -> dict[int, Block]:
        """The blocks of one part, or with None the whole's, by position and as its reader knows them."""
        wanted = () if name is None else (name,)
        return {
            k: replace(block, path=block.path[1:])
            for k, block in enumerate(self.blocks)
            if block.path[:1] == wanted
        }

    def _columns(self, column: pd.Series, parts: list[Part]) -> Iterator[tuple[Part, pd.Series]]:
        return zip(parts, columns_of(column, parts), strict=True)


def columns_of(column: pd.Series, parts: list[Part]) -> Iterator[pd.Series]:
    """Yield each part of the cells as a column. Each distinct text is taken apart once."""
    if not parts:
        return
    separator = next((part.separator for part in parts if part.separator), ";")
    codes, texts = pd.factorize(as_texts(joined_containers(column, separator)))
    named = _named_parts(texts, parts)
    for part in parts:
        if part.name in named:
            values = named.pop(part.name)
        elif part.method == "date":
            values = [structure.date_in(text) for text in texts]
        elif part.separator:
            values = [structure.stems_of_labels(text, separator, part.method, part.size) for text in texts]
        else:
            values = [structure.cut(text, part.method, part.size) for text in texts]
        dtype = float if part.method == "number" else object
        cells = pd.Series(
            np.array(values, dtype=dtype)[codes], name=f"{column.name}: {part.name}", dtype=dtype
        )
        yield cells if part.method == "number" else cells.where(cells != "")


def _named_parts(texts: Array, parts: list[Part]) -> dict[str, list[Any]]:
    """The fields or the numbers of each text, all from one pass over it."""
    fields = _collected(
        texts, [part.name for part in parts if part.method == "field"], structure.field_texts, ""
    )
    numbers = [part.name for part in parts if part.method == "number"]
    return fields | _collected(texts, numbers, structure.numbers_in, np.nan)


def _collected(
    texts: Array, names: list[str], take_apart: Callable[[str], dict[str, Any]], absent: Any
) -> dict[str, list[Any]]:
    lists: dict[str, list[Any]] = {name: [] for name in names}
    for found in map(take_apart, texts if names else ()):
        for name, values in lists.items():
            values.append(found.get(name, absent))
    return lists


def _plain_parts(reader: Reader, column: pd.Series) -> Parts:
    """What the encoder would make of a plain column: a number and whether it is missing, or levels."""
    plain = reader.plain(column)
    if not isinstance(plain.dtype, pd.CategoricalDtype):
        numbers = plain.to_numpy(dtype=float)
        numbers = np.where(np.isfinite(numbers), numbers, np.nan)
        return {"own value": numbers, "whether it is missing": np.isnan(numbers).astype(float)}
    texts = as_texts(plain)
    rows = np.flatnonzero(texts != OTHER_VALUE)
    return {"own value levels": Occurrences.of_texts(len(texts), rows, texts[rows], one_per_row=True)}


def _is_of_plain(block: Block) -> bool:
    is_missingness = isinstance(block, NumberBlock) and block.part == "whether it is missing"
    return not block.path and (block.part == "own value" or is_missingness)


def _encoded(reader: Reader, column: pd.Series, blocks: dict[int, Block]) -> dict[int, Covariates]:
    if not blocks:
        return {}
    return dict(zip(blocks, replace(reader, blocks=list(blocks.values())).encode(column), strict=True))
