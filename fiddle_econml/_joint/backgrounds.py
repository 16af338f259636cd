"""Step 4 for a study: the random effects of the outcome, and of what decides who is compared."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from fiddle_econml._base.shards import Array, total
from fiddle_econml._fastnn.background.features import Features
from fiddle_econml._fastnn.background.mixed import Mixed
from fiddle_econml._fastnn.background.ridge import Ridge, fit_at
from fiddle_econml._fastnn.background.views import Background
from fiddle_econml._fastnn.columns import Columns
from fiddle_econml._fastnn.design import Design, Target, Term
from fiddle_econml._fastnn.glm import Solver, Working, prior_precision
from fiddle_econml._fastnn.model import Settings, in_own_arm
from fiddle_econml._fastnn.selection.greedy import fixed_terms, information_rows, prune
from fiddle_econml._fastnn.working_set import WorkingSet
from fiddle_econml._joint.thin import PRICE_BESIDE_BACKGROUND, level_weights

_OUTCOME_STEPS, _TREATMENT_STEPS, _DOSE_STEPS = 5, 2, 4
_FIRST_SIZE = 0.8  # of all the outcome's families together, in units of the noise
_FIRST_RATIO = 0.5  # of an arm's background, as a logit, to the outcome's
_LEAST_RATIO = 0.1  # the same, below which it cannot be measured
_FLOOR = 0.5  # standard errors of a family's size: one that seems empty may hold a little
_FEW_LOST = 20  # rows of an arm without an outcome; fewer can neither shape a background nor cause much bias
_TOLERANCE = 0.01


@dataclass
class OutcomeBackground:
    """The outcome's random effects. Variances are in units of the noise, and may all be empty."""

    features: Features
    random_part: Array  # (rows,)
    sizes: Array = field(default_factory=lambda: np.empty(0))  # each family's variance
    errors: Array = field(default_factory=lambda: np.empty(0))  # of the sizes
    slab: Array = field(default_factory=lambda: np.empty(0))  # further variance, for features that stand out
    coefficients: Array = field(default_factory=lambda: np.empty(0))
    noise: float | None = None
    leverage: float = 0.0  # the rows' mean
    standing_out: list[int] = field(default_factory=list)
    standing_out_in_blocks: list[int] = field(default_factory=list)

    @property
    def variances(self) -> Array:
        return self.sizes @ self.features.families + self.slab

    @property
    def kernel(self) -> Array:
        """The same, with a little for each family that may only seem empty."""
        return np.hypot(self.sizes, _FLOOR * self.errors) @ self.features.families + self.slab


def fit_outcome(features: Features, regression: WorkingSet) -> OutcomeBackground:
    """Fit the outcome's background. Selection goes on beside it, so a term counts for what it adds."""
    design, target, settings, families = (
        regression.design,
        regression.target,
        regression.settings,
        features.families,
    )
    if not len(families):
        return OutcomeBackground(features, np.zeros(len(design)))
    terms = fixed_terms(design) + regression.terms
    mixed = _start(features, design, target, terms, families, _FIRST_SIZE / len(families), settings.seed)
    inside, price = np.arange(len(terms)), PRICE_BESIDE_BACKGROUND * settings.penalty
    for step in range(_OUTCOME_STEPS):
        if step:
            estimates, covariance = mixed.coefficients[inside], mixed.own_covariance[np.ix_(inside, inside)]
            inside = inside[prune(design, [terms[i] for i in inside], estimates, covariance, price)]
            mixed.own_variances *= np.isin(np.arange(len(terms)), inside)
        mixed.step(with_slab=step > 0)
    random_part = mixed.random_part
    regression.select_beside(random_part[:, None], [[terms[i] for i in inside[len(fixed_terms(design)) :]]])
    return OutcomeBackground(
        features,
        random_part,
        mixed.sizes,
        mixed.errors,
        mixed.slab,
        mixed.coefficients[len(terms) :],
        mixed.noise,
        mixed.spent / total(np.count_nonzero(target.weight)),
        features.columns_of(mixed.standing_out),
        features.block_columns_of(mixed.standing_out),
    )


class Assignment:
    """A model of the treatment, the dose or being observed, with a background for each task in each arm.

    Such responses say too little to shape a kernel. Each takes the outcome's, and finds one variance for it.
    """

    def __init__(
        self, regression: WorkingSet, h: OutcomeBackground, design: Design, target: Target, settings: Settings
    ) -> None:
        pooled, hints, features = design.pooled(), regression.hints, h.features
        n_tasks, fits = len(target.tasks()), {}
        for arm, member in enumerate(design.arms.T if len(h.sizes) else ()):
            for k, task in enumerate(replace(target, weight=target.weight * member).tasks()):
                if design.n_arms == 1 or information_rows(task) >= 2 * _FEW_LOST:
                    fits[arm, k] = _fit_beside(h, pooled, task, hints, settings.seed)
        rough = np.zeros((len(design), n_tasks))
        for (arm, k), mixed in fits.items():
            rough[:, k] += design.arms[:, arm] * mixed.random_part
        self.working_set = own = WorkingSet(design, replace(target, offset=rough), settings, hints)
        if not target.n_classes:
            own.look_again()

        on_features, self.sums = np.zeros((len(h.slab), design.n_arms, n_tasks)), []
        levelling = level_weights(target) if fits else 1.0
        for (arm, k), mixed in fits.items():
            on_features[:, arm, k], scores = _settle(mixed, pooled, hints + own.hints)
            size = max(mixed.sizes[0] + mixed.errors[0], _LEAST_RATIO) / mixed.noise
            self.sums.append(np.sqrt(size) * total(features.against((scores * levelling)[None]))[0])
        by_arm = features.times(on_features.reshape(len(on_features), design.n_arms * n_tasks))
        own.target = replace(
            target, offset=in_own_arm(by_arm.reshape(len(design), -1, n_tasks), design.arms).astype(float)
        )
        self.leverage = sum(m.spent for m in fits.values()) / n_tasks / total(np.count_nonzero(target.weight))
        self.background: Background | None = features.background(on_features)


def _fit_beside(
    h: OutcomeBackground, design: Design, task: Target, chosen: Sequence[Term], seed: int
) -> Mixed:
    terms = list(dict.fromkeys([*fixed_terms(design), *chosen]))
    mixed = _start(h.features, design, task, terms, h.kernel[None], _FIRST_RATIO, seed)
    for _ in range(_TREATMENT_STEPS if task.n_classes else _DOSE_STEPS):
        mixed.step(with_slab=False)
    return mixed


def _settle(mixed: Mixed, design: Design, chosen: Sequence[Term]) -> tuple[Array, Array]:
    """Refit one of those with `chosen` terms; return the features' coefficients, and the rows' scores."""
    terms, ridge = list(dict.fromkeys([*fixed_terms(design), *chosen])), mixed.ridge
    variances = np.append(1 / prior_precision(terms), mixed.variances[ridge.n_own :])
    near = np.append(np.zeros(len(terms)), mixed.coefficients[ridge.n_own :])
    ridge = Ridge.of(ridge.features, Columns(design, terms), Working.at(mixed.predictor, mixed.target).weight)
    solution = fit_at(ridge, mixed.target, mixed.predictor, variances, _TOLERANCE, near)[0]
    return solution.coefficients[len(terms) :, 0], solution.scores[:, 0]


def _start(
    features: Features,
    design: Design,
    target: Target,
    terms: list[Term],
    families: Array,
    size: float,
    seed: int,
) -> Mixed:
    solver = Solver(design, target, terms)
    predictor = solver.fit()[1]
    ridge = Ridge.of(features, solver.columns, Working.at(predictor, target).weight)
    return Mixed(
        ridge, target, 1 / prior_precision(terms), families, np.full(len(families), size), predictor, seed
    )
