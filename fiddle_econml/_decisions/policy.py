"""A rule that is learnt from the scores, and its gain on rows that had no part in choosing it.

The rows come in blocks, as for `heterogeneity_test`. Each block judges the rule, and the single arm, that the
blocks before it would choose. The rule that is returned is then learnt from all the rows.
"""

from __future__ import annotations

import html
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from fiddle_econml._aipw.inference import Effect
from fiddle_econml._cate.blocks import BLOCKS, random_blocks
from fiddle_econml._data.encoder import Encoder
from fiddle_econml._data.table import as_table
from fiddle_econml._decisions.columns import Column, columns_of
from fiddle_econml._decisions.rewards import Rewards, arms_of
from fiddle_econml._decisions.tree import Search, Tree
from fiddle_econml._result.result import Result
from fiddle_econml._stored import stored
from fiddle_econml._utils.checks import check_integer, check_number
from fiddle_econml._utils.matrix import as_dense
from fiddle_econml._utils.shards import Array
from fiddle_econml._utils.types import Table
from fiddle_econml._utils.warning import warn

_DEEPEST = 5


@stored
@dataclass(frozen=True, repr=False)
class Policy:
    """A short rule that gives each row an arm. Print it to read it.

    Attributes
    ----------
    gain : Effect
        How much better such a rule does than the best single arm, net of costs, on held-out rows. Under a
        budget, that arm goes to as many rows as the budget allows, at random. The held-out rules saw fewer
        rows than this one, so the gain errs on the low side. A rule that is a single arm gains nothing.
    shares : Series
        The fraction of the fitted rows that it puts in each arm.
    """

    gain: Effect
    shares: pd.Series
    _lines: list[str] = field(repr=False)
    _encoder: Encoder = field(repr=False)
    _bounds: list[Array] = field(repr=False)
    _tree: Tree = field(repr=False)

    def predict(self, X: Table) -> Array:
        """Return each row's arm, by its label.

        Parameters
        ----------
        X : array-like or DataFrame
            Rows with the columns in which the rule was learnt.

        Returns
        -------
        arms : ndarray of shape (rows,)
        """
        encoded = as_dense(self._encoder.transform(self._encoder.as_table(X)))
        columns = columns_of(self._encoder)
        bins = _binned(columns, [column.values(encoded) for column in columns], self._bounds)
        return self.shares.index.to_numpy()[self._tree.arms(bins)]

    def __repr__(self) -> str:
        verdict = f"On held-out rows: {self.gain}"
        if not self._tree.branches and not self.gain.stderr:
            verdict = "No split clearly earns more than this single arm."
        lines = [*self._lines, "", verdict]
        return "\n".join("".join(c if c.isprintable() else "?" for c in line) for line in lines)

    def _repr_html_(self) -> str:
        return f'<pre class="tex2jax_ignore mathjax_ignore">{html.escape(repr(self))}</pre>'


@dataclass
class Request:
    """The caller's choices."""

    max_depth: int
    cost: Any
    budget: float | None
    maximize: bool
    X: Any
    column_kinds: Mapping[str, str] | None
    control: int
    alpha: float
    seed: int


def learn_policy(result: Result, request: Request) -> Policy:
    treatment = arms_of(result, "learn_policy")
    check_integer("max_depth", request.max_depth, 1)
    if request.max_depth > _DEEPEST:
        raise ValueError(f"max_depth may be at most {_DEEPEST}, since a deeper rule cannot be read.")
    budget = _read_budget(request.budget)
    rewards = Rewards.of(result, request.cost, request.maximize, request.control)
    encoder, encoded = _modifiers(result, request)
    rows = result.predictions.rows
    block = result.predictions.block
    block = random_blocks(rows, request.seed) if block is None else block
    if block is None:
        raise ValueError("learn_policy needs 100 rows, and 10 groups if there are groups, to hold some out.")

    columns = columns_of(encoder)
    values = [column.values(encoded) for column in columns]
    fractions = rows.weight / rows.weight.sum()
    effects = rewards.net - rewards.net[:, [request.control]]
    arms = np.eye(len(treatment.arms))

    def learn(mask: Array | float) -> tuple[Tree, list[Array], Array]:
        weight = rows.weight * mask
        bounds = [column.bounds(own, effects, weight) for column, own in zip(columns, values, strict=True)]
        bins = _binned(columns, values, bounds)
        search = Search(
            bins, rewards.sign * rewards.net, weight, rows.clusters, fractions, request.control, budget
        )
        return search.best(request.max_depth), bounds, bins

    def single_arm(mask: Array | float) -> Array:
        return budget * arms[rewards.best_arm(mask)] + (1 - budget) * arms[request.control]

    tree, bounds, bins = learn(1.0)
    chosen = arms[tree.arms(bins)]
    usual = np.tile(single_arm(1.0), (len(chosen), 1))
    tested = chosen.copy()
    for turn in range(1, BLOCKS) if tree.branches else ():
        earlier_tree, _, earlier_bins = learn(block < turn)
        tested[block == turn] = arms[earlier_tree.arms(earlier_bins[block == turn])]
        usual[block == turn] = single_arm(block < turn)
    label = treatment.labels[rewards.best_arm()]
    if budget < 1 and rewards.best_arm() != request.control:
        label = f"{label}, for {budget:.0%} at random"
    gain = rewards.gain(tested, usual, label, request.alpha, block > 0)

    def lines(node: Tree, reached: Array) -> Iterator[str]:
        if not node.branches:
            yield f"give {treatment.labels[node.arm]!r} ({fractions @ reached:.0%} of the rows)"
            return
        j = node.column
        is_first = bins[:, j] <= node.cut
        conditions = columns[j].conditions(bounds[j], node.cut, values[j])
        for condition, branch, side in zip(conditions, node.branches, (is_first, ~is_first), strict=True):
            yield f"If {condition}:"
            yield from (f"    {line}" for line in lines(branch, reached & side))

    text = (
        list(lines(tree, rows.weight > 0))
        if tree.branches
        else [f"Give everyone {treatment.labels[tree.arm]!r}."]
    )
    shares = pd.Series(fractions @ chosen, pd.Index(treatment.arms, name=treatment.name), name="share")
    return Policy(gain, shares, text, encoder, bounds, tree)


def _read_budget(budget: float | None) -> float:
    if budget is None or budget == 1:
        return 1.0
    try:
        check_number("budget", budget, 0, 1)
    except ValueError:
        raise ValueError(
            "budget is the largest fraction of the rows that may be treated, above 0 and at most 1; got "
            f"{budget!r}."
        ) from None
    return float(budget)


def _modifiers(result: Result, request: Request) -> tuple[Encoder, Array]:
    """Return the encoding of the columns that the rule may read, and the fitted rows in it."""
    predictions = result.predictions
    encoder = result.schema.modifiers
    encoded = predictions.modifiers
    if request.X is not None:
        kinds = {str(name): kind for name, kind in (request.column_kinds or {}).items()}
        table = as_table(request.X, "X")
        has_index = isinstance(request.X, pd.Series | pd.DataFrame)
        predictions.aligned(pd.Series(0, request.X.index) if has_index else np.zeros(table.shape[0]), "X")
        encoder, encoded = Encoder.fit(table, "X", column_kinds=kinds, are_modifiers=True)
    if encoder is None or encoded is None:
        raise ValueError(
            "learn_policy needs the columns that the rule may read, and this fit has kept none: it had no X, "
            "a very wide one, or is from an earlier release. Pass them for the fitted rows, as X=."
        )
    readable = {column.variable.name for column in columns_of(encoder)}
    if not readable:
        raise ValueError("X has no number, time or category for a rule to read. Pass such columns as X=.")
    if unread := [name for name in encoder.inputs if name not in readable]:
        warn(f"A rule reads numbers, times and categories, so it leaves out {', '.join(map(repr, unread))}.")
    return encoder, as_dense(encoded)


def _binned(columns: list[Column], values: list[Array], bounds: list[Array]) -> Array:
    by_column = [column.binned(*own) for column, *own in zip(columns, values, bounds, strict=True)]
    return np.array(by_column, dtype=np.uint8).T
