"""For step 7: deep random forests, as smoothers that never let a row predict itself.

Each tree is grown on a random part of the independent units, whose rows are in its bag. A forest is then
the matrix F with F_ij = the mean, over the trees for which i is out of bag, of the weight in i's leaf of the
in-bag row j (Lin and Jeon 2006). It is zero within a unit. Each worker grows its own trees on its own rows.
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
    in_bag: Array  # (trees, rows)
    weight: Array  # (rows,)

    @classmethod
    def grow(
        cls, X: Array, responses: Array, weight: Array, units: Array, rng: np.random.Generator
    ) -> Forest:
        """Grow regression trees for the (rows, outputs) `responses`.

        `units` codes each row's cluster, or itself.
        """
        n_trees = int(np.clip(tuned.FOREST_ROW_PASSES / row_count(X), *tuned.FOREST_TREES))
        n_units = units.max(initial=0) + 1
        in_bag = np.array([(rng.random(n_units) < tuned.FOREST_IN_BAG)[units] for _ in range(n_trees)])
        in_bag &= weight > 0

        def leaves_of(bag: Array, seed: int) -> Array:
            if not bag.any():
                return np.zeros(len(X), dtype=np.int32)
            tree = DecisionTreeRegressor(
                min_samples_leaf=tuned.FOREST_LEAF, max_features=tuned.FOREST_COLUMNS_TRIED, random_state=seed
            )
            tree.fit(X[bag], responses[bag], weight[bag], check_input=False)
            return tree.apply(X, check_input=False).astype(np.int32)

        with ThreadPoolExecutor(torch.get_num_threads()) as pool:
            leaves = list(pool.map(leaves_of, in_bag, rng.integers(2**31, size=n_trees).tolist()))
        return cls(np.array(leaves), in_bag, weight)

    def matvec(self, values: Array) -> Array:
        """Return F values: for each row, the mean over trees of the in-bag mean value in its leaf."""
        sums = np.zeros(len(values))
        for leaves, in_bag in zip(self.leaves, self.in_bag, strict=True):
            weight = np.where(in_bag, self.weight, 0)
            means = ratio_or_zero(np.bincount(leaves, weight * values), np.bincount(leaves, weight))
            sums += np.where(in_bag, 0, means[leaves])
        return ratio_or_zero(sums, self._times_out_of_bag)

    def rmatvec(self, values: Array) -> Array:
        """Return W^-1 F'W values: each out-of-bag value is handed back to the in-bag rows of its leaves."""
        per_tree = ratio_or_zero(self.weight * values, self._times_out_of_bag)
        sums = np.zeros(len(values))
        for leaves, in_bag in zip(self.leaves, self.in_bag, strict=True):
            out_of_bag_sums = np.bincount(leaves, np.where(in_bag, 0, per_tree))
            in_bag_weights = np.bincount(leaves, np.where(in_bag, self.weight, 0))
            sums += np.where(in_bag, ratio_or_zero(out_of_bag_sums, in_bag_weights)[leaves], 0)
        return sums

    @property
    def _times_out_of_bag(self) -> Array:
        return np.count_nonzero(~self.in_bag, axis=0)
