"""The covariates of a survival study, reduced to one index for each way in which follow-up ends."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fiddle_econml._data.inputs import Inputs
from fiddle_econml._data.rows import CENSORED, COMPETING, EVENT
from fiddle_econml._fastnn.model import Settings
from fiddle_econml._fastnn.predictor import make_target
from fiddle_econml._joint_fit.designs import Designs
from fiddle_econml._joint_fit.one_response import fit_response
from fiddle_econml._joint_fit.problem import Problem
from fiddle_econml._nuisances.copies import without_copies
from fiddle_econml._survival.follow_up import distinct_times
from fiddle_econml._survival.hazards import martingale_residuals
from fiddle_econml._utils.progress import stage
from fiddle_econml._utils.shards import Array, total

_FEWEST_ENDINGS = 20  # with fewer, the hazard of that ending follows the other indices alone


def hazard_indices(inputs: Inputs, settings: Settings) -> Array:
    """Return (rows, arms, indices) predicted log hazards of the event, its competitors and censoring.

    Each is a FAST-NN's regression of the martingale residuals, less the row's own influence on it. So the
    hazards can be fitted to them as to any covariate.
    """
    if distinct := without_copies([inputs]):
        return _indices(distinct[0][0], settings)[distinct[1]]
    return _indices(inputs, settings)


def _indices(inputs: Inputs, settings: Settings) -> Array:
    rows = inputs.rows
    schema = inputs.schema
    assert schema.timing is not None
    n_arms = len(schema.arms)
    times = distinct_times(rows, schema.timing.horizon)
    designs = Designs(inputs)
    indices = [np.empty((len(rows.y), n_arms, 0))]
    for ending in (EVENT, COMPETING, CENSORED) if schema.encoders else ():
        if total(np.count_nonzero(rows.weight[rows.status == ending])) < _FEWEST_ENDINGS:
            continue
        design, _ = designs.with_arms(settings)
        stage("modelling the hazards")
        residuals = martingale_residuals(times, rows, n_arms, ending)
        target, units = make_target(residuals, rows.weight, rows.clusters, 0)
        fit = fit_response(
            Problem.of_response(designs, design, target, units, replace(settings, max_epochs=0))
        )
        assert fit.held_out is not None
        own_influence = fit.fitted[np.arange(len(rows.t)), rows.t] - fit.predictor.in_original_units(
            fit.held_out
        )
        indices.append(fit.fitted - own_influence[:, None])
    return np.concatenate(indices, axis=2, dtype=np.float32)
