"""Step 1 of a joint fit: the design and the targets that all later steps read."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from fiddle_econml import _tuned as tuned
from fiddle_econml._aipw.predictions import NuisancePredictions
from fiddle_econml._designs.choice import treatment_of
from fiddle_econml._designs.likelihoods import Likelihood, likelihood_of
from fiddle_econml._fastnn.design import Design, Target
from fiddle_econml._fastnn.glm import MIN_DISPERSION, PenalisedGLM
from fiddle_econml._fastnn.layout import Layout
from fiddle_econml._fastnn.model import Settings
from fiddle_econml._fastnn.predictor import Units
from fiddle_econml._fastnn.random_effects.features import Features
from fiddle_econml._fastnn.selection.greedy import mandatory_terms
from fiddle_econml._fastnn.working_set import design_effect, every_column, select_terms
from fiddle_econml._joint_fit.designs import Designs
from fiddle_econml._joint_fit.targets import (
    follow_up_target,
    observation_target,
    outcome_target,
    treatment_targets,
)
from fiddle_econml._utils.settings import one_pool
from fiddle_econml._utils.shards import Array, total, weighted_mean


@dataclass
class DoseStart:
    """A first estimate of the doses' effects, in the study's units. Arms have no doses, so all is empty."""

    slopes: Array  # (doses,)
    means: Array  # (doses,)
    mixing: Array  # (doses, doses): the doses times this are uncorrelated, given the covariates

    @classmethod
    def empty(cls) -> DoseStart:
        return cls(np.empty(0), np.empty(0), np.empty((0, 0)))

    @property
    def unmixing(self) -> Array | None:
        """Takes the mixtures back to the doses, if there are any."""
        return np.linalg.inv(self.mixing) if self.mixing.size else None


@dataclass
class Fold:
    """Masks of the rows. Only the training rows have any weight in the targets."""

    training: Array
    held_out: Array


@dataclass
class GivenPropensity:
    """A propensity that the scores take in place of the fit's own. The corrections still use that one."""

    values: Array  # (rows, arms) probabilities, or the (rows, doses) expected doses
    usable: Array  # (rows,): false for rows that went to its pretraining
    is_known: bool  # true unless it was learnt from these rows' treatments


@dataclass
class Problem:
    """A response that is fitted by itself is an outcome with no treatments."""

    designs: Designs
    design: Design  # with each row in its arm
    usable: Array  # (rows,): false for rows that went to pretraining
    layout: Layout | None  # None unless raw columns have made wide blocks
    outcome: Target  # with doses, less the first estimate of their effects
    outcome_units: Units
    treatments: list[Target]  # one for the arms, or one for each mixture of the doses
    treatment_units: list[Units]
    observed: Target | None  # None if every row has an outcome
    dose_start: DoseStart
    likelihood: Likelihood  # of the outcome
    outcome_settings: Settings
    treatment_settings: Settings
    seed: int  # of step 8
    fold: Fold | None = None
    given: GivenPropensity | None = None
    is_for_prediction: bool = False  # true if the outcome's predictions are wanted, and no interval
    wants_second_correction: bool = True
    followed: Target | None = None  # None unless many outcomes are censored

    @classmethod
    def of_response(
        cls, designs: Designs, design: Design, target: Target, units: Units, settings: Settings
    ) -> Problem:
        """For a response that is fitted by itself."""
        return cls(
            designs=designs,
            design=design,
            usable=designs.pooled(settings)[1],
            layout=designs.layout(settings),
            outcome=target,
            outcome_units=units,
            treatments=[],
            treatment_units=[],
            observed=None,
            dose_start=DoseStart.empty(),
            likelihood=likelihood_of(target.n_classes),
            outcome_settings=settings,
            treatment_settings=settings,
            seed=settings.seed,
            is_for_prediction=True,
        )

    def with_held_out_rows(self, assignment: Target) -> Target:
        """Give a fold's held-out rows their weight in an assignment, on the scale of its training rows."""
        assert self.fold is not None
        weight = self.designs.inputs.rows.weight * self.usable
        scale = total(assignment.weight.sum()) / total(weight @ self.fold.training)
        return replace(assignment, weight=assignment.weight + scale * weight * self.fold.held_out)

    @property
    def wants_random_effects(self) -> bool:
        return self.outcome_settings.background

    @property
    def may_undersmooth(self) -> bool:
        return self.wants_random_effects and self.wants_second_correction

    @property
    def are_levels(self) -> Array:
        """Marks the design's columns that are levels of a large category."""
        levels = np.concatenate([[], *self.designs.categories(self.outcome_settings)])
        return np.isin(self.design.projection.inputs, levels)

    @property
    def doses(self) -> Array:
        """The (rows, doses) targets of the doses. With arms it has no columns."""
        of_doses = self.treatments[: len(self.dose_start.slopes)]
        return np.reshape([target.values for target in of_doses], (len(of_doses), len(self.design))).T

    @property
    def dose_map(self) -> Array:
        """The (doses, doses) matrix that takes the study's doses to their targets, but for a constant."""
        return self.dose_start.mixing / [units.scale for units in self.treatment_units]

    def has_many_assignments(self, predictions: NuisancePredictions) -> bool:
        """Whether the treatment was decided often enough to teach anything. One by cluster counts its
        clusters.
        """
        target = self.treatments[0]
        residuals = predictions.treatment_residuals[:, -1]
        n_rows = total(np.count_nonzero(target.weight))
        return n_rows / design_effect(target.weight * residuals, target) >= tuned.FEWEST_ASSIGNMENTS

    def features(self) -> Features:
        """The features of the random effects. They are costly, and are made only if a step asks for them."""
        weight = (self.treatments or [self.outcome])[0].weight
        return self.designs.features(self.design, weight, self.outcome_settings)


@one_pool()
def find_factors(
    designs: Designs,
    outcome_classes: int,
    outcome_settings: Settings,
    treatment_settings: Settings,
    seed: int,
    fold: Fold | None = None,
    given: GivenPropensity | None = None,
    mixing: Array | None = None,
) -> Problem:
    """Split the covariates into factors and idiosyncratic parts, and standardise the responses.

    `outcome_classes` is two for an event, and zero for a number. Outcomes that share a treatment model
    must have the same `mixing` of any doses, so the later ones are given the first's.
    """
    inputs = designs.inputs
    rows = inputs.rows
    design, usable = designs.with_arms(outcome_settings)
    training = usable if fold is None else usable & fold.training

    outcome, outcome_units = outcome_target(rows, training, outcome_classes)
    treatments, treatment_units = treatment_targets(inputs, training)
    dose_start = DoseStart.empty()
    if rows.doses.shape[1]:
        slopes, own_mixing = _double_selection(design, outcome, treatments, outcome_settings)
        scales = np.array([units.scale for units in treatment_units])
        dose_start = DoseStart(
            slopes=slopes * outcome_units.scale / scales,
            means=weighted_mean(rows.doses, rows.weight),
            mixing=own_mixing / scales[:, None] * scales if mixing is None else mixing,
        )
        first_effects = (rows.doses - dose_start.means) @ dose_start.slopes
        outcome, outcome_units = outcome_target(rows, training, outcome_classes, less=first_effects)
        treatments, treatment_units = treatment_targets(inputs, training, dose_start.mixing)
    if given is not None and given.is_known:
        # The treatment's model then learns only what the known one leaves.
        offsets = treatment_of(inputs.schema).as_offsets(given.values, treatment_units, dose_start.mixing)
        treatments = [replace(target, offset=each) for target, each in zip(treatments, offsets, strict=True)]
    return Problem(
        designs=designs,
        design=design,
        usable=usable,
        layout=designs.layout(outcome_settings),
        outcome=outcome,
        outcome_units=outcome_units,
        treatments=treatments,
        treatment_units=treatment_units,
        observed=observation_target(rows, training),
        dose_start=dose_start,
        likelihood=likelihood_of(outcome_classes),
        outcome_settings=outcome_settings,
        treatment_settings=treatment_settings,
        seed=seed,
        fold=fold,
        given=given,
        followed=follow_up_target(rows, training, design.n_arms),
    )


def _double_selection(
    design: Design, outcome: Target, doses: list[Target], settings: Settings
) -> tuple[Array, Array]:
    """Return the doses' slopes by double selection (Belloni, Chernozhukov and Hansen 2014), and their mixing.

    The outcome and each dose are regressed on all the terms that any of them selects. With the residuals e
    and v, the slopes are E[v v']^-1 E[v e]. Once those are taken out, the outcome shows its own terms.

    The mixing is L'^-1 for E[v v'] = L D L'. Without it, the separate errors of the doses' models would swamp
    the little that tells similar doses apart.
    """
    targets = [outcome, *doses]
    terms = mandatory_terms(design) + every_column(design, outcome)
    for target in targets:
        terms += select_terms(design, target, settings).terms
    with_outcome = [replace(target, weight=target.weight * (outcome.weight > 0)) for target in targets]
    residuals = np.array(
        [target.values - PenalisedGLM(design, target, terms).fit().predictor for target in with_outcome]
    )
    moments = total(residuals * outcome.weight @ residuals.T) / total(outcome.weight.sum())
    dose_moments = moments[1:, 1:] + MIN_DISPERSION * np.eye(len(doses))
    root = np.linalg.cholesky(dose_moments)
    unit_triangle = root / np.diag(root)
    return np.linalg.solve(dose_moments, moments[1:, 0]), np.linalg.inv(unit_triangle).T
