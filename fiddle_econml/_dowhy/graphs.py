"""Check the adjustment set that DoWhy hands over against the graph that it came from."""

from __future__ import annotations

import inspect
from typing import Any

import networkx as nx
from dowhy import CausalModel

from fiddle_econml._utils.checks import listing


def calling_models_graph() -> Any:
    """An estimand does not hold its graph, but the `CausalModel` that is building an estimator does."""
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_code is CausalModel.estimate_effect.__code__:
            return frame.f_locals["self"]._graph._graph
        frame = frame.f_back
    return None


def common_causes(graph: nx.DiGraph | None, treatments: list[str], outcome: str) -> set[str]:
    """The causes of a treatment that also reach the outcome by another way."""
    if graph is None:
        raise ValueError(
            "iv.fiddle adjusts for the common causes. Pass common_causes, or graph, in method_params."
        )
    causes = set().union(*(nx.ancestors(graph, treatment) for treatment in treatments))
    return causes & nx.ancestors(nx.restricted_view(graph, treatments, []), outcome)


def instrument_concern(
    graph: nx.DiGraph, instruments: list[str], treatment: str, outcome: str, adjusted: set[str]
) -> str | None:
    """Given the covariates, every path from an instrument to the outcome must leave through the treatment."""
    if not all(name in graph for name in (*instruments, treatment, outcome)):
        return None
    cut = nx.restricted_view(graph, [], list(graph.out_edges(treatment)))
    if nx.is_d_separator(cut, set(instruments), outcome, adjusted & set(graph)):
        return None
    return (
        f"In the model's graph, {listing(instruments)} is no instrument given "
        f"{listing(sorted(adjusted)) or 'nothing'}: "
        f"it is linked to {outcome!r} by a path that does not lead through {treatment!r}. So the estimate is "
        "biased. Pass common_causes that block that path."
    )


def adjustment_concern(
    graph: nx.DiGraph, treatments: list[str], outcome: str, adjusted: set[str]
) -> str | None:
    """Apply the adjustment criterion of Shpitser, VanderWeele and Robins (2010)."""
    if not all(name in graph for name in (*treatments, outcome)):
        return None
    cut = nx.restricted_view(graph, [], list(graph.in_edges(treatments)))
    treatment = listing(treatments)
    on_path = set().union(*(nx.descendants(cut, name) for name in treatments)) & (
        nx.ancestors(cut, outcome) | {outcome}
    )
    given = adjusted & set(graph)
    later = sorted(given & on_path.union(*(nx.descendants(graph, node) for node in on_path)))
    if later:
        problem = f"{listing(later)} is caused by {treatment}"
    elif not nx.is_d_separator(
        nx.restricted_view(graph, [], [(name, node) for name in treatments for node in on_path]),
        set(treatments),
        outcome,
        given,
    ):
        problem = f"it leaves a back-door path from {treatment} to {outcome!r} open"
    else:
        return None
    return (
        f"The adjustment set, {listing(sorted(adjusted)) or 'which is empty'}, is not valid in the model's "
        f"graph: {problem}. So the estimate is biased. With a graph, call identify_effect without "
        "optimize_backdoor=True, and use only effect modifiers from before treatment."
    )
