"""Check the adjustment set that DoWhy hands over against the graph that it came from."""

from __future__ import annotations

import inspect
from typing import Any

import networkx as nx
from dowhy import CausalModel

from fiddle_econml._base.checks import listing


def calling_models_graph() -> Any:
    """An estimand does not hold its graph, but the `CausalModel` that builds an estimator does."""
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_code is CausalModel.estimate_effect.__code__:
            return frame.f_locals["self"]._graph._graph
        frame = frame.f_back
    return None


def adjustment_concern(graph: nx.DiGraph, treatment: str, outcome: str, adjusted: set[str]) -> str | None:
    """Apply the adjustment criterion of Shpitser, VanderWeele and Robins (2010)."""
    if treatment not in graph or outcome not in graph:
        return None
    on_path = nx.descendants(graph, treatment) & (nx.ancestors(graph, outcome) | {outcome})
    given = adjusted & set(graph)
    later = sorted(given & on_path.union(*(nx.descendants(graph, node) for node in on_path)))
    if later:
        problem = f"{listing(later)} is caused by {treatment!r}"
    elif not nx.is_d_separator(
        nx.restricted_view(graph, [], [(treatment, node) for node in on_path]), treatment, outcome, given
    ):
        problem = f"it leaves a back-door path from {treatment!r} to {outcome!r} open"
    else:
        return None
    return (
        f"The adjustment set, {listing(sorted(adjusted)) or 'which is empty'}, is not valid in the model's "
        f"graph: {problem}. So the estimate is biased. With a graph, call identify_effect without "
        "optimize_backdoor=True, and use only effect modifiers from before treatment."
    )
