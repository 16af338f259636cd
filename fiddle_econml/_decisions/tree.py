"""Search for a short tree of arms with the largest sum of rewards.

A greedy tree, such as EconML's `PolicyTree`, takes the split that earns most by itself. So it misses a rule
such as "treat if both a and b" wherever neither half is worth treating whole. Here each split is chosen
together with the best splits below it, which at a depth of two is the exact search of Zhou, Athey and Wager
(2023), on binned columns.

The best tree fits noise too. So a split is kept only if it earns more than chance would.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np

from fiddle_econml._stored import stored
from fiddle_econml._utils.arithmetic import ratio_or_zero
from fiddle_econml._utils.shards import Array, z_of_sum

BINS = 32
_MOST_COLUMNS = 16  # that are searched, a limit on time; those along which the effects vary most
_FEWEST_ROWS = 20  # in a leaf
_LEAST_FRACTION = 0.01  # of the rows, in a leaf
_CUTS_BY_CHANCE = 4  # a column's many cuts find about as much noise as so many independent ones
_LEAST_Z = 2.0
_SWEEPS = 2
_TIE = 1e-9  # of the rewards' size; a split must earn more than this


@stored
@dataclass(frozen=True)
class Tree:
    """A leaf has an arm. Any other node sends a row to its `first` branch if its bin is at most the `cut`."""

    arm: int = 0
    column: int = 0
    cut: int = 0
    first: Tree | None = None
    second: Tree | None = None

    @property
    def branches(self) -> tuple[Tree, ...]:
        return () if self.first is None or self.second is None else (self.first, self.second)

    @property
    def n_splits(self) -> int:
        return len(self.paths())

    def arms(self, bins: Array) -> Array:
        if not self.branches:
            return np.full(len(bins), self.arm)
        return np.where(bins[:, self.column] <= self.cut, *(branch.arms(bins) for branch in self.branches))

    def paths(self) -> list[tuple[int, ...]]:
        """Return the branches that lead to each split, from the lowest split up."""
        below = [(k, *path) for k, branch in enumerate(self.branches) for path in branch.paths()]
        return [*below, ()] if self.branches else []

    def at(self, path: tuple[int, ...]) -> Tree:
        return self.branches[path[0]].at(path[1:]) if path else self

    def with_node(self, path: tuple[int, ...], node: Tree) -> Tree:
        if not path:
            return node
        branch = self.branches[path[0]].with_node(path[1:], node)
        return replace(self, second=branch) if path[0] else replace(self, first=branch)


@dataclass
class Search:
    """Rows with no `weight` teach nothing, but still count towards the budget."""

    bins: Array  # (rows, columns)
    rewards: Array  # (rows, arms); more is better
    weight: Array
    clusters: Array | None
    fractions: Array  # (rows,): each one's part of the population
    control: int
    budget: float  # the largest fraction that may get any arm but the control

    def __post_init__(self) -> None:
        used = self.weight > 0
        self._sums = self.weight[:, None] * (self.rewards - self.rewards[:, [self.control]])
        self._channels = np.column_stack([self._sums, used])
        self._fewest = max(_FEWEST_ROWS, _LEAST_FRACTION * used.sum())
        self._tie = _TIE * np.abs(self._sums).sum()
        self._columns = self._promising()

    def best(self, max_depth: int) -> Tree:
        """Go deeper only where that is clearly better."""
        free = [self._grown(np.flatnonzero(self.weight), depth) for depth in range(max_depth + 1)]
        chosen = self._simplest([self._pruned(tree) for tree in free])
        if self._is_affordable(chosen):
            return chosen
        nobody = Tree(self.control)
        affordable = []
        for depth in range(1, max_depth + 1):
            seeds = [self._pruned(free[depth]), Tree(first=nobody, second=self._pruned(free[depth - 1]))]
            seeds += [Tree(first=nobody, second=Tree(arm)) for arm in range(self.rewards.shape[1])]
            found = [nobody, *filter(self._is_affordable, map(self._within_budget, seeds))]
            affordable.append(self._pruned(max(found, key=self._earned), keep_budget=True))
        return self._simplest(affordable)

    # The search without a budget

    def _promising(self) -> Array:
        """Rank the columns by the largest standardised change of an effect across any cut."""
        sums = self._histograms(slice(None), range(self.bins.shape[1])).cumsum(axis=1)
        fraction = ratio_or_zero(sums[:, :, -1:], sums[:, -1:, -1:])
        changes = ratio_or_zero(sums - fraction * sums[:, -1:], np.sqrt(fraction * (1 - fraction)))
        strength = np.abs(changes[:, :, :-1]).max(axis=(1, 2))
        return np.sort(np.argsort(-strength, kind="stable")[:_MOST_COLUMNS])

    def _histograms(self, rows: Array | slice, columns: Array | range) -> Array:
        """Return the (columns, bins, channels) sums."""
        channels = self._channels[rows].T
        return np.array([_bin_sums(self.bins[rows, j], channels, BINS) for j in columns])

    def _leaf(self, sums: Array) -> Array:
        """Return what rows with these (..., channels) sums earn in their best arm, if they are enough."""
        return np.where(sums[..., -1] >= self._fewest, sums[..., :-1].max(axis=-1), -np.inf)

    def _grown(self, rows: Array, depth: int) -> Tree:
        whole = self._channels[rows].sum(axis=0)
        leaf = Tree(int(whole[:-1].argmax()) if whole[:-1].max() > self._tie else self.control)
        if not depth:
            return leaf
        first = self._histograms(rows, self._columns).cumsum(axis=1)
        sides = [self._leaf(first), self._leaf(whole - first)]
        if depth > 1:
            both = self._pairs(rows)
            for k, (side, below) in enumerate(((first, both), (whole - first, both[:, :, -1:] - both))):
                split_again = self._leaf(below) + self._leaf(side[:, None, :, None] - below)
                sides[k] = np.maximum(sides[k], split_again.max(axis=(1, 3)) - self._tie)
        earned = sides[0] + sides[1]
        if earned.max() <= whole[:-1].max() + self._tie:
            return leaf
        position, cut = np.unravel_index(earned.argmax(), earned.shape)
        column = int(self._columns[position])
        is_first = self.bins[rows, column] <= cut
        branches = (self._grown(rows[own], depth - 1) for own in (is_first, ~is_first))
        return Tree(leaf.arm, column, int(cut), *branches)

    def _pairs(self, rows: Array) -> Array:
        """Return the (columns, columns, cuts, cuts, channels) sums of the rows that are within both cuts."""
        bins = self.bins[rows][:, self._columns].T.astype(np.intp, order="C")
        channels = np.ascontiguousarray(self._channels[rows].T)
        sums = np.empty((len(bins), len(bins), BINS, BINS, len(channels)))
        for j, k in combinations_with_replacement(range(len(bins)), 2):
            sums[j, k] = _bin_sums(bins[j] * BINS + bins[k], channels, BINS**2).reshape(BINS, BINS, -1)
            sums[k, j] = sums[j, k].swapaxes(0, 1)
        return sums.cumsum(axis=2).cumsum(axis=3)

    # Keeping only what is clear

    def _by_row(self, tree: Tree) -> Array:
        return self._sums[np.arange(len(self._sums)), tree.arms(self.bins)]

    def _earned(self, tree: Tree) -> float:
        return float(self._by_row(tree).sum()) - self._tie * tree.n_splits

    def _is_clearly_better(self, tree: Tree, simpler: Tree) -> bool:
        """The best of m trials finds about sqrt(2 log m) standard errors by chance, and each split has m."""
        n_further = max(tree.n_splits - simpler.n_splits, 1)
        by_chance = np.sqrt(2 * n_further * np.log(_CUTS_BY_CHANCE * self.bins.shape[1]))
        return z_of_sum(self._by_row(tree) - self._by_row(simpler), self.clusters) > max(by_chance, _LEAST_Z)

    def _pruned(self, tree: Tree, keep_budget: bool = False) -> Tree:
        """From the lowest split up, put one of a split's branches or a single arm in its place."""
        for path in tree.paths():
            if keep_budget and not path and tree.n_splits == 1:  # a budget may leave no clear choice at all
                break
            leaves = map(Tree, range(self.rewards.shape[1]))
            simpler = [tree.with_node(path, node) for node in (*leaves, *tree.at(path).branches)]
            if keep_budget:
                simpler = list(filter(self._is_affordable, simpler))
            for candidate in sorted(simpler, key=self._earned, reverse=True):
                if not self._is_clearly_better(tree, candidate):
                    tree = candidate
                    break
        return tree

    def _simplest(self, by_depth: list[Tree]) -> Tree:
        chosen = by_depth[0]
        for tree in by_depth[1:]:
            if self._is_clearly_better(tree, chosen):
                chosen = tree
        return chosen

    # The search within a budget

    def _spent(self, tree: Tree) -> Array:
        return self.fractions * (tree.arms(self.bins) != self.control)

    def _is_affordable(self, tree: Tree) -> bool:
        return bool(self._spent(tree).sum() <= self.budget + _TIE)

    def _within_budget(self, tree: Tree) -> Tree:
        """Give each split in turn the best column, cut and direction that the budget allows."""
        for path in tree.paths()[::-1] * _SWEEPS:
            if path not in tree.paths():  # a split above it has changed its direction
                continue
            node = tree.at(path)
            candidates = [tree]
            for first, second in (node.branches, node.branches[::-1]):
                with_first, with_second = (tree.with_node(path, branch) for branch in (first, second))
                of_second = np.array([self._by_row(with_second), self._spent(with_second)])
                changes = np.array([self._by_row(with_first), self._spent(with_first)]) - of_second
                sums = np.array([_bin_sums(self.bins[:, j], changes, BINS) for j in self._columns])
                earned, spent = np.moveaxis(of_second.sum(axis=1) + sums.cumsum(axis=1), -1, 0)
                earned = np.where(spent <= self.budget + _TIE, earned, -np.inf)
                position, cut = np.unravel_index(earned.argmax(), earned.shape)
                moved = Tree(node.arm, int(self._columns[position]), int(cut), first, second)
                candidates.append(tree.with_node(path, moved))
            tree = max(filter(self._is_affordable, candidates), key=self._earned, default=tree)
        return tree


def _bin_sums(bins: Array, channels: Array, n_bins: int) -> Array:
    """Return the (bins, channels) sums of the (channels, rows) values."""
    return np.column_stack([np.bincount(bins, channel, n_bins) for channel in channels])
