"""Step 5 for a study: the small networks of all its models."""

from __future__ import annotations

from dataclasses import replace

from fiddle_econml._fastnn.design import variables_of
from fiddle_econml._fastnn.small_network import NetworkFit, fit_network
from fiddle_econml._joint_fit.variance_components import AssignmentEffects, OutcomeEffects
from fiddle_econml._utils.progress import stage


def train_networks(
    outcome: OutcomeEffects, assignments: list[AssignmentEffects]
) -> tuple[NetworkFit, list[NetworkFit]]:
    """Train the outcome's small network, and then each assignment's.

    The outcome's reads every variable that an assignment selected, and the other way round. So a confounder
    that is weak in one model is kept by the other, as in double selection.
    """
    stage("training the networks")
    of_outcome = variables_of(outcome.working_set.terms)
    of_assignments = variables_of(term for assignment in assignments for term in assignment.working_set.terms)
    outcome_fit = fit_network(replace(outcome.working_set, shared_variables=of_assignments), outcome.leverage)
    assignment_fits = [
        fit_network(replace(assignment.working_set, shared_variables=of_outcome), assignment.leverage)
        for assignment in assignments
    ]
    return outcome_fit, assignment_fits
