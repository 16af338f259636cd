"""Encode the blocks of all raw columns, and keep those that bear on the study."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from scipy import sparse

from fiddle_econml._data.kinds.blocks import OWN_VARIANCE, Block, is_exclusive
from fiddle_econml._data.kinds.integers import FEWEST_LEVELS, has_numbered_levels
from fiddle_econml._data.kinds.reach import Reach
from fiddle_econml._data.kinds.reader import Reader
from fiddle_econml._data.kinds.relevance import Responses, pilot_residuals
from fiddle_econml._data.kinds.screen import Screen, Screens, Test
from fiddle_econml._utils.matrix import Covariates, as_dense, beside
from fiddle_econml._utils.shards import Array, row_count

_BOUNDED_COLUMNS = 2000  # of a block for other learners, as for a category
_BOUNDED_CELLS = 2**27
_MOST_PROMINENT = 15  # fewer than any wide block has


@dataclass
class Expansion:
    """The blocks that are kept, in the order of their readers."""

    matrices: list[Covariates] = field(default_factory=list)
    prominent: list[int] = field(default_factory=list)  # the blocks' columns that stand out on their own
    notes: list[str] = field(default_factory=list)
    reaches: list[Reach] = field(default_factory=list)  # of each column's blocks


@dataclass
class _Kept:
    block: Block
    matrix: Covariates
    z2: Array  # how far each of its columns stands out


def expand_columns(
    columns: Sequence[tuple[Reader, pd.Series]],
    plain: Covariates,
    responses: Sequence[Responses],
    *,
    bounded: bool,
    clustered: bool = False,
) -> Expansion:
    """Set each reader's blocks, and return them at these rows. `plain` holds the ordinary covariates.

    Quantities and a few labels are always kept, and any other block must pass its test for some outcome's
    `responses`. Without any there is no test, and only words and labels are added. `bounded` blocks are
    narrow enough to be dense.
    """
    if not columns:
        return Expansion()
    limit = bounded_width(row_count(plain)) if bounded else None
    for reader, column in columns:
        reader.blocks = [block for block in reader.propose(column, limit) if not _has_few_numbers(block)]
    tests = [[Test.of(reader, block) for block in reader.blocks] for reader, _ in columns]
    # Whole numbers are encoded only as they are tested, since a wide table has many and keeps next to none.
    encoded = {
        k: reader.encode(column) for k, (reader, column) in enumerate(columns) if Test.NONE in tests[k]
    }

    screen = None
    n_tests = Counter[Test](test for own in tests for test in own if test is not Test.NONE)
    if responses and n_tests:
        untested = [
            as_dense(matrix)
            for k, matrices in encoded.items()
            for test, matrix in zip(tests[k], matrices, strict=True)
            if test is Test.NONE
        ]
        known = beside([plain, *untested]) if untested else plain
        screen = Screens([Screen(own, pilot_residuals(known, own), n_tests, clustered) for own in responses])

    kept: list[list[_Kept]] = []
    reaches = []
    for k, (reader, column) in enumerate(columns):
        matrices = encoded.pop(k) if k in encoded else reader.encode(column)
        kept.append([])
        reaches.append(Reach.of(reader, column))
        for block, matrix, test in zip(reader.blocks, matrices, tests[k], strict=True):
            z2 = screen.admit(block, matrix, test, column.name) if screen else _unscreened(block, test)
            if z2 is not None:
                kept[k].append(_Kept(block, matrix, z2))
            if z2 is not None or test is not Test.TENTATIVE:
                reaches[k].add(block, matrix, is_kept=z2 is not None, limit=limit)

    sources = {id(block): (reader, column) for reader, column in columns for block in reader.blocks}

    def encode(block: Block) -> Covariates:
        reader, column = sources[id(block)]
        return replace(reader, blocks=[block]).encode(column)[0]

    pooled = {id(block) for block in screen.codes_that_pass_together(encode)} if screen else set()
    for (reader, _), own in zip(columns, kept, strict=True):
        still_out = pooled - {id(one.block) for one in own}
        for block in (block for block in reader.blocks if id(block) in still_out):
            own.append(_Kept(block, encode(block), np.zeros(block.width)))
        reader.blocks = [one.block for one in own]

    every = [one for own in kept for one in own]
    prominent = _prominent(np.concatenate([one.z2 for one in every])) if screen and every else []
    notes = screen.notes if screen else []
    return Expansion([one.matrix for one in every], prominent, notes, reaches)


def _unscreened(block: Block, test: Test) -> Array | None:
    is_kept = test is Test.NONE or (test is Test.OWN and not is_exclusive(block))
    return np.zeros(block.width) if is_kept else None


def bounded_width(n_rows: int) -> int:
    """The most columns that a block has for learners other than FAST-NN."""
    return min(_BOUNDED_COLUMNS, max(_BOUNDED_CELLS // n_rows, 64))


def join_blocks(plain: Covariates, matrices: list[Covariates], bounded: bool) -> Covariates:
    """Put blocks after the plain covariates. The result is sparse if the blocks are most of its columns."""
    if not matrices:
        return plain
    is_narrow = bounded or sum(matrix.shape[1] for matrix in matrices) <= max(plain.shape[1], OWN_VARIANCE)
    if is_narrow and not sparse.issparse(plain):
        return np.hstack([plain, *map(as_dense, matrices)], dtype=np.float64)
    return beside([plain, sparse.csr_array((plain.shape[0], 0)), *matrices])  # which makes it sparse


def _has_few_numbers(block: Block) -> bool:
    return has_numbered_levels(block) and block.width < FEWEST_LEVELS


def _prominent(z2: Array) -> list[int]:
    """The strongest columns, among those whose squared score passes the universal threshold 2 log p."""
    strongest = np.argsort(-z2, kind="stable")[:_MOST_PROMINENT]
    return sorted(strongest[z2[strongest] > 2 * np.log(len(z2) + 1)].tolist())
