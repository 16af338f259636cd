"""Everything that a fit produces, and the steps that produce it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from fiddle_econml._checks import as_seed, check_choice
from fiddle_econml._concerns import factor_concerns, model_concerns
from fiddle_econml._crossfit import Fitted, fit_nuisances, row_losses
from fiddle_econml._diagnostics import Overlap, clip_propensity, few_events, standardised_differences
from fiddle_econml._heterogeneity import LinearEffects, SelectedEffects, fit_effects
from fiddle_econml._inputs import MIN_ARM_ROWS, Inputs, Rows, Schema, as_column
from fiddle_econml._nuisances import Nuisances
from fiddle_econml._scores import Means, arm_scores, count_clusters, default_clip, ratio_of_means, spent_share
from fiddle_econml._shards import Array, total, weighted_mean
from fiddle_econml._warnings import warn

_SMALL_SUBGROUP = 15


@dataclass
class PerRow:
    """What enters the score."""

    rows: Rows
    outcomes: Array
    propensity: Array
    index_digest: Array | None  # hashes of the pandas index, to catch misaligned masks

    def means(self, among: int | None = None, mask: Array | None = None) -> Means:
        rows = self.rows
        scores, share = arm_scores(rows.y, rows.t, self.outcomes, self.propensity, among)
        return ratio_of_means(
            scores, share, rows if mask is None else replace(rows, weight=rows.weight * mask)
        )[0]

    def aligned(self, values: Any, name: str) -> pd.Series:
        column, n = as_column(values, name), len(self.rows.y)
        if len(column) != n:
            raise ValueError(f"{name} has {len(column)} values, but {n} rows were fitted.")
        labelled = isinstance(values, pd.Series | pd.DataFrame) and self.index_digest is not None
        if labelled and not np.array_equal(index_digest(column.index), self.index_digest):  # type: ignore[arg-type]
            raise ValueError(
                f"{name} has a different index from the fitted data. Align it, or pass an array."
            )
        if column.isna().any():
            raise ValueError(f"{name} is missing in {column.isna().sum()} rows. Give every row a value.")
        return column


@dataclass
class Result:
    schema: Schema
    models: list[Nuisances]
    everyone: Means
    by_arm: list[Means]  # among the rows of each arm
    effects: LinearEffects | SelectedEffects | None
    overlap: Overlap
    balance: Array
    losses: dict[str, tuple[str, float, float]]  # role -> metric, held-out loss, a constant's loss
    design: list[tuple[str, str]]  # facts for the summary
    warnings: list[str]
    kept: PerRow | None  # None if the rows stayed on a cluster

    @property
    def per_row(self) -> PerRow:
        if self.kept is None:
            raise ValueError(
                "This needs values for each row, which a fit from Parquet leaves on the workers. "
                "Pass arrays to train(), or fit locally."
            )
        return self.kept

    def among(self, target: str, pair: tuple[int, int]) -> int | None:
        check_choice("target", target, ("ate", "att", "atc"))
        return {"ate": None, "att": pair[1], "atc": pair[0]}[target]

    def means(self, target: Any, pair: tuple[int, int]) -> tuple[Means, str]:
        """Return the arm means in a target population, and its name."""
        if isinstance(target, str):
            among = self.among(target.lower(), pair)
            return self.everyone if among is None else self.by_arm[among], target.lower()
        if np.ndim(target) == 0:
            raise ValueError(f"target must be 'ate', 'att', 'atc' or a boolean row mask; got {target!r}.")
        column, rows = self.per_row.aligned(target, "target"), self.per_row.rows
        if pd.api.types.infer_dtype(column) != "boolean":
            raise ValueError(f"target must be a boolean row mask; got values of type {column.dtype}.")
        mask = column.to_numpy(dtype=bool)
        # Scores are unbiased given covariates, not given the treatment: an arm needs its own.
        for name, arm in (("att", pair[1]), ("atc", pair[0])):
            if np.array_equal(mask, rows.t == arm):
                return self.by_arm[arm], name
        sizes = np.bincount(rows.t[mask & (rows.weight > 0)], minlength=len(self.schema.arms))
        smallest = min(pair, key=lambda arm: sizes[arm])
        problem = f"The subgroup has {sizes[smallest]} rows of arm {self.schema.arms[smallest]!r}"
        if sizes[smallest] < MIN_ARM_ROWS:
            raise ValueError(
                f"{problem}, and needs at least {MIN_ARM_ROWS}. Define subgroups by covariates, not by "
                "the treatment, and merge small ones."
            )
        means = self.per_row.means(mask=mask)
        if means.dof < 1:
            raise ValueError("The subgroup lies within one group, so it has no cluster-robust interval.")
        if sizes[smallest] < _SMALL_SUBGROUP:
            warn(f"{problem}, so its interval may be too narrow.")
        return means, "subgroup"

    def selected(self, role: str) -> list[str]:
        if getattr(self.models[0], role) is None or not self.schema.encoders:
            return []
        networks = [network for models in self.models for network in models.networks(role)]
        columns = sorted({j for network in networks for j in network.columns})
        return self.schema.source_names(columns if networks else None)


def estimate(parameters: dict[str, Any], inputs: Inputs) -> Result:
    """Fit the nuisances, form the scores, and summarise them."""
    seed, schema = as_seed(parameters["random_state"]), inputs.schema
    fitted = fit_nuisances(parameters, inputs, seed)
    predictions = fitted.predictions
    rows = replace(inputs.rows, weight=inputs.rows.weight * predictions.unspent)
    rows.spent = spent_share(fitted.cluster_parameters, rows)
    clip = _clip(parameters["min_propensity"], rows, inputs)
    propensity = clip_propensity(predictions.propensity, clip)
    if total(np.count_nonzero(propensity == 0)):
        raise ValueError("model_propensity predicted a probability of zero. Set min_propensity above 0.")

    digest = None if inputs.index is None else index_digest(inputs.index)
    per_row = PerRow(rows, predictions.outcomes, propensity, digest)
    effects = None
    if inputs.modifiers is not None:
        scores, _ = arm_scores(rows.y, rows.t, predictions.outcomes, propensity)
        effects = fit_effects(inputs.modifiers, scores, rows, seed)
    overlap, losses = Overlap.measure(rows, predictions.propensity, clip), _losses(fitted, rows)
    notes = inputs.notes + fitted.notes
    notes += few_events(rows, schema.arms) if schema.event is not None else []
    notes += overlap.concerns(rows, schema.arms) + model_concerns(fitted.models[0], overlap, losses, inputs)
    everyone = per_row.means()
    notes += factor_concerns(fitted.models[0], inputs, everyone, clip, seed)
    return Result(
        schema=schema,
        models=fitted.models,
        everyone=everyone,
        by_arm=[per_row.means(among=arm) for arm in range(len(schema.arms))],
        effects=effects,
        overlap=overlap,
        balance=standardised_differences(inputs.covariates, rows, propensity)[..., : len(schema.features)],
        losses=losses,
        design=_design_facts(parameters, inputs, fitted),
        warnings=notes,
        kept=per_row,
    )


def index_digest(index: pd.Index) -> Array:
    hashes = pd.util.hash_pandas_object(index).to_numpy()
    return (hashes * np.arange(1, len(hashes) + 1, dtype=np.uint64)).sum(keepdims=True)


def _clip(request: Any, rows: Rows, inputs: Inputs) -> float:
    n_arms = len(inputs.schema.arms)
    if not isinstance(request, str):
        clip = float(request)
    elif inputs.propensity is not None:
        clip = 0.0
    elif request == "paper":
        clip = float(1 / np.log(total(np.count_nonzero(rows.weight))))
    else:
        clip = default_clip(rows.t, rows.weight, n_arms)
    if clip >= 1 / n_arms:
        raise ValueError(f"min_propensity is {clip:.3g}, but must be below 1/{n_arms} with {n_arms} arms.")
    return clip


def _losses(fitted: Fitted, rows: Rows) -> dict[str, tuple[str, float, float]]:
    """Set each held-out loss beside that of a model without covariates."""
    member = np.eye(fitted.predictions.outcomes.shape[1])[rows.t]
    shares = weighted_mean(member, rows.weight)
    constants = {
        "outcome": weighted_mean(member * rows.y[:, None], rows.weight) / shares,
        "propensity": shares,
    }
    losses = {}
    for role, loss in fitted.held_out_loss.items():
        by_row = row_losses(
            role, np.broadcast_to(constants[role], member.shape), rows, fitted.discrete_outcome
        )
        metric = "log loss" if role == "propensity" or fitted.discrete_outcome else "squared error"
        losses[role] = metric, loss, float(weighted_mean(by_row, rows.weight))
    return losses


def _design_facts(parameters: dict[str, Any], inputs: Inputs, fitted: Fitted) -> list[tuple[str, str]]:
    repeats, facts = parameters["mc_iters"] or 1, []
    folds = len(fitted.models) // repeats
    facts.append(
        (
            "Cross-fitting",
            ("none" if folds == 1 else f"{folds} folds") + f", {repeats} repeats" * (repeats > 1),
        )
    )
    if spent := int(total(np.count_nonzero(~fitted.predictions.unspent))):
        facts.append(("Pretraining", f"{spent} rows, left out of the estimate"))
    if (clusters := inputs.rows.clusters) is not None:
        facts.append(("Groups", f"{count_clusters(inputs.rows.weight, clusters)}, cluster-robust"))
    if inputs.weighted:
        facts.append(("Weights", "sample weights"))
    if inputs.propensity is not None:
        facts.append(("Propensity", "known"))
    return facts
