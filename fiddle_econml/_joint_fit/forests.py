"""For step 7: deep random forests, as smoothers that never let a row predict itself.

Each tree is grown on a random part of the independent units, which are its teachers, and the other rows are
its pupils. A forest is then the matrix F with F_ij = the mean, over the trees whose pupil i is, of teacher
j's weight in i's leaf (Lin and Jeon 2006). It is zero within a unit. Each worker grows its own trees on its
own rows.
"""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
import torch
from sklearn.tree import DecisionTreeRegressor

from fiddle_econml import _tuned as tuned
from fiddle_econml._utils.arithmetic import ratio_or_zero
from fiddle_econml._utils.shards import Array, row_count


@dataclass
class Forest:
    leaves: Array  # (trees, rows): each row's leaf
    is_teacher: Array  # (trees, rows)
    weight: Array  # (rows,)

    @classmethod
    def grow(
        cls, X: Array, responses: Array, weight: Array, units: Array, rng: np.random.Generator
    ) -> Forest:
        """Grow regression trees for the (rows, outputs) `responses`.

        `units` codes each row's cluster, or itself.
        """
        n_trees = int(np.clip(tuned.FOREST_ROW_PASSES / row_count(X), *tuned.FOREST_TREES))
        is_teacher = (rng.random((n_trees, units.max(initial=0) + 1)) < tuned.FOREST_TEACHERS)[:, units]
        is_teacher &= weight > 0

        def leaves_of(teachers: Array, seed: int) -> Array:
            if not teachers.any():
                return np.zeros(len(X), dtype=np.int32)
            tree = DecisionTreeRegressor(
                min_samples_leaf=tuned.FOREST_LEAF, max_features=tuned.FOREST_COLUMNS_TRIED, random_state=seed
            )
            tree.fit(X[teachers], responses[teachers], weight[teachers], check_input=False)
            return tree.apply(X, check_input=False).astype(np.int32)

        with ThreadPoolExecutor(torch.get_num_threads()) as pool:
            leaves = list(pool.map(leaves_of, is_teacher, rng.integers(2**31, size=n_trees).tolist()))
        return cls(np.array(leaves), is_teacher, weight)

    def matvec(self, values: Array) -> Array:
        """Return F values: for each row, the mean over trees of its leaf's teachers' mean value."""
        sums = np.zeros(len(values))
        for leaves, is_teacher in zip(self.leaves, self.is_teacher, strict=True):
            teaching = np.where(is_teacher, self.weight, 0)
            means = ratio_or_zero(np.bincount(leaves, teaching * values), np.bincount(leaves, teaching))
            sums += np.where(is_teacher, 0, means[leaves])
        return ratio_or_zero(sums, self._times_a_pupil)

    def rmatvec(self, values: Array) -> Array:
        """Return W^-1 F'W values: each pupil's value is handed back to the teachers of its leaves."""
        per_tree = ratio_or_zero(self.weight * values, self._times_a_pupil)
        sums = np.zeros(len(values))
        for leaves, is_teacher in zip(self.leaves, self.is_teacher, strict=True):
            of_pupils = np.bincount(leaves, np.where(is_teacher, 0, per_tree))
            of_teachers = np.bincount(leaves, np.where(is_teacher, self.weight, 0))
            sums += np.where(is_teacher, ratio_or_zero(of_pupils, of_teachers)[leaves], 0)
        return sums

    @property
    def _times_a_pupil(self) -> Array:
        return np.count_nonzero(~self.is_teacher, axis=0)
