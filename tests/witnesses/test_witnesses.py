"""Each mechanism of the default estimator has a witness: a design on which switching it off does clear harm.

The same draws are fitted with and without the mechanism. A mechanism that no design needs does not stay.
"""

from functools import cache

import numpy as np
import pytest

from fiddle_econml import FIDDLE
from fiddle_econml._factors.ranks import Ranks
from fiddle_econml._fastnn.calibration import Link
from tests.support import from_oracle
from tests.witnesses import designs, switches
from tests.witnesses.switches import returning, setting, tuning, without_basis

pytestmark = pytest.mark.slow

DRAWS = 3


def distance(estimator, study):
    """From the oracle's estimate, in its standard errors. A sound estimate is within about one."""
    return abs(from_oracle(estimator, study))


def outcome_error(estimator, study):
    """The root mean squared error of the control's outcome model. AIPW's bias is in proportion to it."""
    return np.sqrt(np.mean(np.square(estimator.outcomes_[:, 0] - study.mu0)))


def weight_error(estimator, study):
    """The same for the inverse probabilities of both arms."""
    truth = np.column_stack([1 - study.propensity, study.propensity])
    return np.sqrt(np.mean(np.square(1 / estimator.propensity_ - 1 / truth)))


def stderr(estimator, study):
    return estimator.average_effect().stderr


def training_steps(estimator, study):
    [predictor] = estimator._result.models[0].networks("outcome")
    return predictor.model.history[-1]["step"]


# The mechanism, its switch, its witness, what it harms, and the least factor by which that grows.
WITNESSES = [
    ("rank copies", returning("_factors.ranks.Ranks.fit", Ranks.none()), designs.a_typing_error, distance, 3),
    (
        "factor refinement",
        returning("_factors.refinement.Refinement.fit", None),
        designs.factors_in_skewed_noise,
        outcome_error,
        1.2,
    ),
    (
        "prominent columns",
        returning("_data.kinds.expansion._prominent", []),
        designs.a_word_that_changes_a_slope,
        distance,
        3,
    ),
    (
        "triple products",
        returning("_fastnn.selection.screening.Screen.cubes", []),
        designs.a_product_of_three,
        outcome_error,
        1.5,
    ),
    (
        "finer steps",
        returning("_fastnn.selection.screening.Screen.nudged", []),
        designs.a_sharp_step,
        outcome_error,
        1.3,
    ),
    ("curve screen", returning("_fastnn.working_set.curved_columns", []), designs.a_wave, distance, 3),
    ("pair screen", returning("_fastnn.working_set.interacting_pairs", []), designs.two_signs, distance, 3),
    (
        "random effects",
        returning("_joint_fit.diffuse.may_be_diffuse", False),
        designs.many_small_slopes,
        distance,
        3,
    ),
    ("count basis", without_basis("count"), designs.logarithms_of_counts, outcome_error, 1.2),
    ("profile basis", without_basis("profile"), designs.documents_of_unequal_length, outcome_error, 1.2),
    ("magnitude basis", without_basis("magnitude"), designs.magnitudes_of_signals, distance, 3),
    ("bend basis", without_basis("bend"), designs.many_bends, distance, 3),
    ("squash basis", without_basis("squash"), designs.saturating_effects, distance, 3),
    (
        "kernel",
        returning("_fastnn.random_effects.features._kernel_sources", []),
        designs.latent_groups,
        outcome_error,
        1.2,
    ),
    (
        "kernel on counts",
        setting("_fastnn.random_effects.features._kernel_sources", switches.first_kernel_source),
        designs.latent_groups_in_counts,
        outcome_error,
        1.07,
    ),
    (
        "slab",
        setting("_fastnn.random_effects.reml.updated_slab", lambda slab, *_: slab),
        designs.dozens_among_thousands,
        stderr,
        1.5,
    ),
    (
        "second selection",
        setting("_joint_fit.variance_components.select_beside", switches.without_selection),
        designs.terms_beside_small_slopes,
        outcome_error,
        1.25,
    ),
    (
        "small network",
        returning("_fastnn.small_network._follows_residuals", False),
        designs.smooth_surface,
        outcome_error,
        1.5,
    ),
    (
        "early exit",
        returning("_fastnn.small_network._gain_of_selected_terms", 0.0),
        designs.several_steps,
        training_steps,
        1.5,
    ),
    (
        "arm precision",
        setting("_fastnn.small_network._weighted_by_arm_precision", switches.equal_arms),
        designs.one_noisy_arm,
        outcome_error,
        2,
    ),
    (
        "calibration curve",
        returning("_fastnn.small_network.fit_link", Link()),
        designs.steep_selection,
        weight_error,
        2,
    ),
    (
        "first correction",
        setting("_joint_fit.correction.correction_directions", switches.no_directions),
        designs.many_small_slopes,
        distance,
        3,
    ),
    (
        "its parts",
        tuning(
            CORRELATION_BY_COMPONENT=0,
            CORRELATION_IN_SLAB=0,
            CORRELATION_BY_ARM=0,
            CORRELATION_OF_UNCERTAIN_PART=0,
        ),
        designs.two_scales_of_slopes,
        distance,
        1.1,
    ),
    ("deep network", returning("_joint_fit.undersmoothing.can_learn", False), designs.folds, distance, 2),
    (
        "forests",
        returning("_joint_fit.undersmoothing.forest_shift", None),
        designs.quiet_cells,
        distance,
        1.5,
    ),
]

# The most that the default's own mean distance and outcome error may be, on each witness. A mechanism that
# only lessens a gross error does not pass. They are about three standard errors above what other seeds give.
BOUNDS = {
    designs.a_typing_error: (0.5, 0.1),
    designs.factors_in_skewed_noise: (1.0, 0.15),
    designs.a_word_that_changes_a_slope: (0.7, 0.1),
    designs.a_product_of_three: (0.6, 0.32),
    designs.a_sharp_step: (3.5, 0.15),
    designs.a_wave: (1.5, 0.5),
    designs.two_signs: (1.2, 0.25),
    designs.many_small_slopes: (2.5, 0.66),
    designs.logarithms_of_counts: (1.6, 0.26),
    designs.documents_of_unequal_length: (1.0, 0.27),
    designs.magnitudes_of_signals: (0.7, 0.19),
    designs.many_bends: (0.9, 0.27),
    designs.saturating_effects: (1.1, 0.25),
    designs.latent_groups: (1.5, 0.31),
    designs.latent_groups_in_counts: (7.0, 0.42),
    designs.dozens_among_thousands: (1.5, 0.46),
    designs.terms_beside_small_slopes: (1.8, 0.44),
    designs.smooth_surface: (1.8, 0.14),
    designs.several_steps: (3.8, 0.42),
    designs.one_noisy_arm: (2.0, 0.15),
    designs.steep_selection: (0.6, 0.12),
    designs.two_scales_of_slopes: (7.0, 0.5),
    designs.folds: (3.0, 0.7),
    designs.quiet_cells: (2.5, 1.2),
}


@cache
def by_default(design, seed):
    study = design(np.random.default_rng(seed))
    return study, FIDDLE().fit(study.Y, study.T, W=study.X)


def with_and_without(switch, design, measure, seeds):
    """Return the (draws, 2) measures, with the mechanism and without it."""
    measures = []
    for seed in seeds:
        study, default = by_default(design, seed)
        with switch():
            without = FIDDLE().fit(study.Y, study.T, W=study.X)
        measures.append([measure(default, study), measure(without, study)])
    return np.array(measures)


@pytest.mark.parametrize(
    ("switch", "design", "measure", "factor"), [pytest.param(*w[1:], id=w[0]) for w in WITNESSES]
)
def test_switching_a_mechanism_off_does_harm(switch, design, measure, factor):
    with_it, without_it = with_and_without(switch, design, measure, range(DRAWS)).mean(axis=0)
    assert without_it > factor * with_it
    fits = [by_default(design, seed)[::-1] for seed in range(DRAWS)]
    for own_error, bound in zip((distance, outcome_error), BOUNDS[design], strict=True):
        assert np.mean([own_error(*fit) for fit in fits]) < bound, own_error.__name__
