"""What a fit did, as lines of its summary."""

from __future__ import annotations

from collections import defaultdict

from fiddle_econml._data.schema import Schema
from fiddle_econml._fastnn.predictor import Predictor
from fiddle_econml._joint_fit.status import Status
from fiddle_econml._nuisances.crossfit import Fitted
from fiddle_econml._nuisances.recipe import Nuisances

_FEATURES = {
    "slope": "slopes",
    "count": "logarithms of counts",
    "profile": "profiles of counts",
    "magnitude": "magnitudes",
    "bend": "bends",
    "squash": "plateaus",
    "kernel": "latent groups",
}
"""The summary's words for each kind of the random effects' features."""
_MOST_NAMED = 6


def model_facts(fitted: Fitted, schema: Schema) -> list[tuple[str, str]]:
    """Describe both models and the corrections. Of folds or repeats, the first's models stand for all."""
    models = fitted.models[0]
    facts = [("Outcome model", _model(models, "outcome", schema))]
    if models.propensity is not None:
        facts.append(("Treatment model", _model(models, "propensity", schema)))
    return [*facts, ("Corrections", _corrections(fitted.predictions.corrections))]


def _model(models: Nuisances, role: str, schema: Schema) -> str:
    networks = models.networks(role)
    if not networks:
        return "your own"
    if not networks[0].model.base:
        return "FAST-NN, by the paper's dense solver"
    n_terms = sum(
        bool(term.atoms) for network in networks for glm in network.model.base for term in glm.terms
    )
    parts = [f"{n_terms} term{'' if n_terms == 1 else 's'}"]
    if networks[0].log_ceiling is not None:
        parts.insert(0, "a log link")
    if any(network.model.network_scale.any() for network in networks):
        parts.append("a small network")
    parts.append(_random_effects(networks, schema))
    return f"FAST-NN with {_in_words(parts)}"


def _random_effects(networks: list[Predictor], schema: Schema) -> str:
    if all(network.random_effects is None for network in networks):
        return "no random effects"
    labels = [label for network in networks for label in network.components or []]
    sources = schema.feature_sources if labels else []
    names = list(dict.fromkeys(_FEATURES[x] if isinstance(x, str) else repr(sources[x]) for x in labels))
    if not names:  # a treatment model takes the outcome's variance components
        return "random effects like the outcome's"
    if len(names) > _MOST_NAMED:
        names[_MOST_NAMED:] = [f"{len(names) - _MOST_NAMED} more"]
    return f"random effects for {_in_words(names)}"


def _corrections(corrections: dict[str, Status]) -> str:
    if not corrections:
        return (
            "none can run, and nor can the allowance for the model's leverage. They need FAST-NN with its "
            "default solver as the outcome model"
        )
    by_status = defaultdict(list)
    for name, status in corrections.items():
        by_status[status].append(f"the {name}")
    return "; ".join(f"{_in_words(by_status[status])}: {status}" for status in Status if status in by_status)


def _in_words(parts: list[str]) -> str:
    return parts[0] if len(parts) == 1 else f"{', '.join(parts[:-1])} and {parts[-1]}"
