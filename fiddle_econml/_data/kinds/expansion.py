"""Encode the blocks of all raw columns, and keep those that bear on the study."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import sparse

from fiddle_econml._data.kinds.blocks import OWN_VARIANCE, Block, IndicatorBlock, NumberBlock, WordBlock
from fiddle_econml._data.kinds.integers import FEWEST_LEVELS
from fiddle_econml._data.kinds.reader import Reader
from fiddle_econml._data.kinds.relevance import (
    Relevance,
    Responses,
    less_level_means,
    levels_fix_the_treatment,
    pilot_residuals,
    relevance_of_levels,
    relevance_of_overlapping,
)
from fiddle_econml._utils.matrix import Covariates, as_dense, beside
from fiddle_econml._utils.shards import Array, row_blocks, row_count

_LEVEL = 0.01  # of a block's test. A needless block costs time and a little width; a missed one is bias.
_BOUNDED_COLUMNS = 2000  # of a block for other learners, as for a category
_BOUNDED_CELLS = 2**27
_MOST_PROMINENT = 15  # fewer than any wide block has


@dataclass
class Expansion:
    """The blocks that are kept, in the order of their readers."""

    matrices: list[Covariates] = field(default_factory=list)
    prominent: list[int] = field(default_factory=list)  # the blocks' columns that stand out on their own
    notes: list[str] = field(default_factory=list)


def expand_columns(
    columns: Sequence[tuple[Reader, pd.Series]],
    plain: Covariates,
    responses: Responses | None,
    *,
    bounded: bool,
    clustered: bool = False,
) -> Expansion:
    """Set each reader's blocks, and return them at these rows. `plain` holds the ordinary covariates.

    Quantities and a few labels are always kept. Any other block must pass its test; see `relevance`. Without
    `responses` there is no test, and levels are left out. `bounded` blocks are narrow enough to be dense.
    """
    if not columns:
        return Expansion()
    limit = bounded_width(row_count(plain)) if bounded else None
    # Whole numbers are encoded only as they are tested, since a wide table has many and keeps next to none.
    encoded: dict[int, list[Covariates]] = {}
    for k, (reader, column) in enumerate(columns):
        reader.blocks = [block for block in reader.propose(column, limit) if not _has_few_numbers(block)]
        if not all(map(_are_numbered_levels, reader.blocks)):
            encoded[k] = reader.encode(column)

    untested = [
        as_dense(matrix)
        for k, matrices in encoded.items()
        for block, matrix in zip(columns[k][0].blocks, matrices, strict=True)
        if not _needs_a_test(block)
    ]
    tested = [block for reader, _ in columns for block in reader.blocks if _needs_a_test(block)]
    screen = None
    if responses is not None and tested:
        residuals = pilot_residuals(beside([plain, *untested]) if untested else plain, responses)
        screen = _Screen(responses, residuals, sum(map(_are_numbered_levels, tested)), clustered)

    expansion = Expansion()
    scores: list[Array] = []
    for k, (reader, column) in enumerate(columns):
        matrices = encoded.pop(k) if k in encoded else reader.encode(column)
        proposed = reader.blocks
        reader.blocks = []
        for block, matrix in zip(proposed, matrices, strict=True):
            z2: Array | None = np.zeros(block.width)
            if _needs_a_test(block) and screen is not None:
                z2 = screen.admit(block, matrix, column.name)
            elif _needs_a_test(block) and _is_exclusive(block):
                z2 = None
            if z2 is not None:
                reader.blocks.append(block)
                expansion.matrices.append(matrix)
                scores.append(z2)
    if screen is not None and scores:
        expansion.prominent = _prominent(np.concatenate(scores))
    expansion.notes = [] if screen is None else list(screen.notes.values())
    return expansion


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
    return _sparse_beside([sparse.csr_array(part) for part in (plain, *matrices)])


def _sparse_beside(parts: list[Covariates]) -> Covariates:
    """Join a few rows at a time. SciPy's `hstack` of all rows would hold two further copies meanwhile."""
    n_rows = parts[0].shape[0]
    n_entries = sum(part.nnz for part in parts)
    index_type = np.int32 if n_entries < 2**31 else np.int64
    starts = np.array([part.indptr for part in parts], dtype=index_type).sum(axis=0, dtype=index_type)
    entries = np.empty(n_entries)
    columns = np.empty(n_entries, dtype=index_type)
    for rows in row_blocks(n_rows, n_entries // max(n_rows, 1)):
        joined = sparse.hstack([part[rows] for part in parts], format="csr")
        entries[starts[rows.start] : starts[rows.stop]] = joined.data
        columns[starts[rows.start] : starts[rows.stop]] = joined.indices
    return sparse.csr_array((entries, columns, starts), shape=(n_rows, sum(part.shape[1] for part in parts)))


@dataclass
class _Screen:
    """Tests blocks in turn. Levels that pass are taken out of the residuals before the next test."""

    responses: Responses
    residuals: Array
    n_numbered: int  # the columns of whole numbers, which share one level of significance
    clustered: bool
    notes: dict[object, str] = field(default_factory=dict)  # by column

    def admit(self, block: Block, matrix: Covariates, source: object) -> Array | None:
        """Return None if the block is left out, and otherwise how far each of its columns stands out."""
        if not _is_exclusive(block):
            relevance = relevance_of_overlapping(matrix, self.residuals)
            if relevance.pvalue >= _LEVEL:
                return None
            is_weighted = isinstance(block, WordBlock) and block.idf is not None  # the same words again
            return np.zeros(block.width) if is_weighted else relevance.column_z2

        assert isinstance(block, IndicatorBlock)
        is_numbered = _are_numbered_levels(block)
        relevance = relevance_of_levels(matrix, self.residuals, block.keys if is_numbered else None)
        if relevance.pvalue >= (_LEVEL / self.n_numbered if is_numbered else _LEVEL):
            return None
        if levels_fix_the_treatment(matrix, self.responses):
            self._note_fixed_treatment(block, relevance, source)
            return None
        self.residuals = less_level_means(matrix, self.residuals)
        return np.zeros(block.width)

    def _note_fixed_treatment(self, block: Block, relevance: Relevance, source: object) -> None:
        if self.clustered or relevance.outcome_pvalue >= _LEVEL:
            return
        self.notes.setdefault(
            source,
            f"Rows with the same {block.term_names(str(source))[0]!r} all have the same treatment, and "
            "their outcomes are alike too. Its levels cannot be adjusted for, and the interval is too "
            "narrow unless you pass them as groups.",
        )


def _is_exclusive(block: Block) -> bool:
    return isinstance(block, IndicatorBlock) and block.one_per_row


def _are_numbered_levels(block: Block) -> bool:
    return block.part == "level"


def _has_few_numbers(block: Block) -> bool:
    return _are_numbered_levels(block) and block.width < FEWEST_LEVELS


def _needs_a_test(block: Block) -> bool:
    if isinstance(block, NumberBlock):
        return False
    return _is_exclusive(block) or block.width >= OWN_VARIANCE


def _prominent(z2: Array) -> list[int]:
    """The strongest columns, among those whose squared score passes the universal threshold 2 log p."""
    strongest = np.argsort(-z2, kind="stable")[:_MOST_PROMINENT]
    return sorted(strongest[z2[strongest] > 2 * np.log(len(z2) + 1)].tolist())
