"""Step 4 for an outcome: its random effects.

outcome = fixed effects + Z gamma + e,    gamma ~ N(0, noise D),    D = sum_k s_k D_k + slab.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from fiddle_econml import _tuned as tuned
from fiddle_econml._fastnn.design import Design, Target, Term
from fiddle_econml._fastnn.glm import PenalisedGLM, Working, prior_precision
from fiddle_econml._fastnn.random_effects.features import Features, Label
from fiddle_econml._fastnn.random_effects.henderson import Henderson
from fiddle_econml._fastnn.random_effects.reml import MixedModel
from fiddle_econml._fastnn.selection.greedy import mandatory_terms, prune
from fiddle_econml._fastnn.working_set import WorkingSet, select_beside
from fiddle_econml._utils.arithmetic import ratio_or_zero
from fiddle_econml._utils.shards import Array, total

_WORTH_NAMING = 0.05  # of the random effects' variance


def _nothing() -> Array:
    return np.empty(0)


@dataclass
class OutcomeEffects:
    """The outcome's terms beside its random effects.

    Variances are in units of the noise, and may all be empty.
    """

    working_set: WorkingSet  # with the random part as its offset
    features: Features
    random_part: Array  # (rows,): Z gamma
    component_variances: Array = field(default_factory=_nothing)  # (components,): the s_k
    component_errors: Array = field(default_factory=_nothing)  # their standard errors
    slab: Array = field(default_factory=_nothing)  # (features,)
    coefficients: Array = field(default_factory=_nothing)  # (features,): gamma
    noise: float | None = None
    leverage: float = 0.0  # of the random effects: their effective degrees of freedom for each row
    slab_columns: list[int] = field(default_factory=list)  # of the design, that the slab selected
    slab_block_columns: list[int] = field(default_factory=list)  # the same among the wide blocks

    @property
    def variances(self) -> Array:
        """The diagonal of D."""
        return self.component_variances @ self.features.components + self.slab

    @property
    def size(self) -> float:
        """The variance of the random part, by its prior."""
        return float(self.variances @ self.features.variances) if len(self.slab) else 0.0

    @property
    def labels(self) -> list[Label]:
        """Those of the variance components that matter, the largest first."""
        order = np.argsort(-self.component_variances, kind="stable")
        shares = ratio_or_zero(self.component_variances, self.component_variances.sum())
        return list(dict.fromkeys(self.features.labels[k] for k in order if shares[k] >= _WORTH_NAMING))


def fit_outcome_effects(features: Features, selected: WorkingSet) -> OutcomeEffects:
    """Run REML, and between its steps drop the terms that no longer earn their price. Then select again."""
    design = selected.design
    target = selected.target
    settings = selected.settings
    components = features.components
    if not len(components):
        return OutcomeEffects(selected, features, np.zeros(len(design)))

    mandatory = mandatory_terms(design)
    terms = mandatory + selected.terms
    first_variance = tuned.FIRST_OUTCOME_VARIANCE / len(components)
    model = start_reml(features, design, target, terms, components, first_variance, settings.seed)
    model.step(with_slab=False)
    inside = np.arange(len(terms))
    price = tuned.PRICE_BESIDE_RANDOM_EFFECTS * settings.penalty
    for _ in range(tuned.OUTCOME_REML_STEPS - 1):
        covariance = model.fixed_covariance[np.ix_(inside, inside)]
        inside = inside[
            prune(design, [terms[i] for i in inside], model.coefficients[inside], covariance, price)
        ]
        model.fixed_variances[np.setdiff1d(np.arange(len(terms)), inside)] = 0
        model.step(with_slab=True)

    random_part = model.random_part
    return OutcomeEffects(
        working_set=select_beside(selected, random_part, [terms[i] for i in inside[len(mandatory) :]]),
        features=features,
        random_part=random_part,
        component_variances=model.component_variances,
        component_errors=model.component_errors,
        slab=model.slab,
        coefficients=model.coefficients[len(terms) :],
        noise=model.noise,
        leverage=model.effective_dof / total(np.count_nonzero(target.weight)),
        slab_columns=features.columns_of(model.selected_by_slab),
        slab_block_columns=features.block_columns_of(model.selected_by_slab),
    )


def start_reml(
    features: Features,
    design: Design,
    target: Target,
    terms: list[Term],
    components: Array,
    first_variance: float,
    seed: int,
) -> MixedModel:
    """Start from the fit of the terms alone, with the same variance for every component."""
    regression = PenalisedGLM(design, target, terms)
    predictor = regression.fit().predictor
    equations = Henderson.of(features, regression.columns, Working.at(predictor, target).weight)
    first_variances = np.full(len(components), first_variance)
    return MixedModel(
        equations, target, 1 / prior_precision(terms), components, first_variances, predictor, seed
    )
