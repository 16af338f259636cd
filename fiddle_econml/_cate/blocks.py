"""Blocks of rows, each of which tests what was learnt from the blocks before it."""

from __future__ import annotations

import numpy as np

from fiddle_econml._data.rows import Rows
from fiddle_econml._utils.shards import Array, cluster_sums, code_count, total, workers

BLOCKS = 5
_FEWEST_ROWS = 100  # with fewer, the first block could teach nothing
_FEWEST_GROUPS = 10


def random_blocks(rows: Rows, seed: int) -> Array | None:
    """Put the rows that count into blocks at random, keeping clusters whole. None if there are too few."""
    used = rows.weight > 0
    block = np.zeros(len(rows.weight), dtype=np.int8)
    if total(np.count_nonzero(used)) < _FEWEST_ROWS:
        return None
    if rows.clusters is None:
        block[used] = np.random.default_rng([seed, workers().rank]).permutation(used.sum()) % BLOCKS
        return block
    present = np.flatnonzero(cluster_sums(used[:, None] * 1.0, rows.clusters))
    if len(present) < _FEWEST_GROUPS:
        return None
    turn = np.zeros(code_count(rows.clusters), dtype=np.int8)
    turn[present] = np.random.default_rng(seed).permutation(len(present)) % BLOCKS
    return turn[rows.clusters]
