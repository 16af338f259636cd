"""Step 5 for a study: the small networks of all its models.

The outcome's reads every variable that an assignment selected, and the other way round. So a confounder that
is weak in one model is kept by the other, as in double selection.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

from fiddle_econml._fastnn.design import Term, variables_of
from fiddle_econml._fastnn.small_network import NetworkFit, fit_network
from fiddle_econml._joint_fit.assignments import AssignmentEffects
from fiddle_econml._joint_fit.variance_components import OutcomeEffects
from fiddle_econml._utils.progress import stage


def train_outcome_network(outcome: OutcomeEffects, assignments: list[AssignmentEffects]) -> NetworkFit:
    return _train(outcome, (term for assignment in assignments for term in assignment.working_set.terms))


def train_assignment_networks(
    assignments: list[AssignmentEffects], of_outcomes: list[Term]
) -> list[NetworkFit]:
    return [_train(assignment, of_outcomes) for assignment in assignments]


def _train(model: OutcomeEffects | AssignmentEffects, of_others: Iterable[Term]) -> NetworkFit:
    stage("training the networks")
    return fit_network(replace(model.working_set, shared_variables=variables_of(of_others)), model.leverage)
