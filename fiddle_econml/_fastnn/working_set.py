"""Step 2 for one model: select its terms, which are the fixed effects of the later steps.

The default solver never trains against all p columns. It selects terms greedily, and the columns that they
use are the working set, which is all that the small network of step 5 reads beside the factors.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from fiddle_econml import _tuned as tuned
from fiddle_econml._fastnn.design import Design, Target, Term, linear_term
from fiddle_econml._fastnn.glm import Working
from fiddle_econml._fastnn.model import Settings, in_received_arm
from fiddle_econml._fastnn.selection.greedy import Selection, information_rows, select
from fiddle_econml._fastnn.selection.screening import Screen
from fiddle_econml._fastnn.selection.shapes import curved_columns, interacting_pairs
from fiddle_econml._utils.arithmetic import ratio_or_zero
from fiddle_econml._utils.shards import Array, cluster_sums, total, workers

# Limits on time.
_SELECTION_ROWS = 25_000  # coefficients and networks use all rows
MOST_NETWORK_INPUTS = 64
MOST_FREE_SLOPES = 200


@dataclass(frozen=True)
class WorkingSet:
    """One model's selected terms, with all that is needed to select again.

    A model has one task, or one for each class if there are more than two.
    """

    design: Design
    target: Target
    settings: Settings
    preselected: Sequence[Term]  # terms that another model chose, which cost little here
    rows: slice | Array  # those that selection reads
    screen: Screen  # of those rows
    selections: list[Selection]  # one for each task
    shared_variables: list[int] = field(default_factory=list)  # of other models; the network reads them too

    @property
    def terms(self) -> list[Term]:
        return [term for selection in self.selections for term in selection.terms]

    @property
    def pooled_terms(self) -> list[Term]:
        """The terms as another model may use them, in all arms alike."""
        return list(dict.fromkeys(Term(term.atoms) for term in self.terms))

    @property
    def variables(self) -> list[int]:
        """The working set, without the factors. A table of few columns is in it whole."""
        design = self.design
        found = [atom.variable for term in self.terms for atom in term.atoms] + self.shared_variables
        if design.p <= tuned.FEW_COVARIATES:
            found += [design.raw(j) for j in range(design.p)]
        return [variable for variable in dict.fromkeys(found) if not design.is_factor(variable)]

    def by_task(self) -> list[WorkingSet]:
        """Return a working set for each task alone."""
        pairs = zip(self.target.tasks(), self.selections, strict=True)
        return [replace(self, target=task, selections=[selection]) for task, selection in pairs]

    def sampled_tasks(self) -> list[Target]:
        """Return each task, on the rows that selection reads."""
        return self.target.take(self.rows).tasks()

    def residuals(self, k: int, task: Target) -> Array:
        """Return the weighted residuals w (y - fitted) of the k-th of the `sampled_tasks`."""
        sample = self.screen.design
        predictor = in_received_arm(self.selections[k].fit.predict(sample), sample.arms)
        return Working.at(predictor, task).score


def select_terms(
    design: Design, target: Target, settings: Settings, preselected: Sequence[Term] = ()
) -> WorkingSet:
    """Select each task's terms greedily, from none."""
    rows = _selection_rows(design, target, settings.seed)
    screen = Screen(design.take(rows))
    selections = [select(screen, task.take(rows), settings.penalty, preselected) for task in target.tasks()]
    return WorkingSet(design, target, settings, preselected, rows, screen, selections)


def screen_for_shapes(working_set: WorkingSet) -> WorkingSet:
    """Screen the residuals for any curve in a column and for any pair, and select among what is found."""
    screen = working_set.screen
    sample = screen.design
    selections = list(working_set.selections)
    for k, task in enumerate(working_set.sampled_tasks()):
        residuals = working_set.residuals(k, task)
        dependence = design_effect(residuals, task)
        curved = curved_columns(sample, residuals, dependence)
        hinges = [term for j in curved for term in screen.hinges(sample.raw(j))]
        # The hinges enter together. With a few dozen clusters, they would fit each one's own level.
        if len(hinges) >= information_rows(task) / dependence / tuned.ROWS_PER_SLOPE:
            hinges = []
        pairs = interacting_pairs(sample, residuals)
        if pairs or hinges:
            selections[k] = select(
                screen,
                task,
                working_set.settings.penalty,
                working_set.preselected,
                start=list(dict.fromkeys(selections[k].terms + hinges)),
                nominees=pairs,
            )
    return replace(working_set, selections=selections)


def select_beside(working_set: WorkingSet, offset: Array, start: list[Term]) -> WorkingSet:
    """Select a single task's terms again, from `start`, for what a known (rows,) `offset` leaves."""
    working_set = replace(working_set, target=replace(working_set.target, offset=offset[:, None]))
    [task] = working_set.sampled_tasks()
    penalty = working_set.settings.penalty
    selection = select(working_set.screen, task, penalty, working_set.preselected, start, again=True)
    return replace(working_set, selections=[selection])


def every_column(design: Design, task: Target) -> list[Term]:
    """Return a slope for each column if the rows can afford them all, and otherwise none.

    A few dozen columns may cost more of the interval's width than a few hundred may.
    """
    n_rows = information_rows(task)
    if_many = min(n_rows / tuned.ROWS_PER_SLOPE, MOST_FREE_SLOPES)
    if_few = min(tuned.MOST_SLOPES_PER_ROW * n_rows, MOST_NETWORK_INPUTS)
    if design.p > max(if_many, if_few):
        return []
    return [linear_term(design.raw(j)) for j in range(design.p)]


def design_effect(residuals: Array, target: Target) -> float:
    """How many times clustering inflates the variance of a sum of weighted residuals (Kish 1965)."""
    if target.clusters is None:
        return 1.0
    clustered = np.square(cluster_sums(residuals[:, None], target.clusters)).sum()
    independent = total(residuals @ residuals)
    return max(float(ratio_or_zero(clustered, independent)), 1.0)


def _selection_rows(design: Design, target: Target, seed: int) -> slice | Array:
    """Sample the large arms and classes of a long table. Rare ones keep all their rows."""
    n_classes = max(target.n_classes, 1)
    strata = design.arms.argmax(axis=1) * n_classes
    if n_classes > 1:
        strata += target.values.astype(int)
    sizes = total(np.bincount(strata, minlength=design.n_arms * n_classes))
    if sizes.sum() <= _SELECTION_ROWS:
        return slice(None)
    rows_per_stratum = _SELECTION_ROWS / len(sizes)
    draws = np.random.default_rng([seed, workers().rank]).random(len(strata))
    return np.flatnonzero(draws * sizes[strata] < rows_per_stratum)
