"""Ways to switch off one mechanism of the default estimator.

Each is a function that returns a context manager.
"""

from unittest.mock import patch

import numpy as np

from fiddle_econml._fastnn.random_effects.bases import choose_bases
from fiddle_econml._fastnn.random_effects.features import _kernel_sources
from fiddle_econml._fastnn.working_set import select_beside


def setting(target, value):
    return lambda: patch(f"fiddle_econml.{target}", value)


def returning(target, value):
    return setting(target, lambda *_, **__: value)


def tuning(**constants):
    return lambda: patch.multiple("fiddle_econml._tuned", **constants)


def without_basis(shape):
    def other_bases(*arguments):
        return [basis for basis in choose_bases(*arguments) if basis.shape != shape]

    return setting("_fastnn.random_effects.features.choose_bases", other_bases)


def no_directions(outcome, feature_scores, arm_fractions):
    return np.empty((len(outcome.slab), 0)), np.empty((0, len(arm_fractions)))


def first_kernel_source(*arguments):
    return _kernel_sources(*arguments)[:1]


def without_selection(working_set, offset, start):
    """The terms that pruning left, beside the random effects."""
    with patch("fiddle_econml._fastnn.selection.greedy.nominate", lambda *_: []):
        return select_beside(working_set, offset, start)


def equal_arms(working_set, fitted):
    return working_set.target
