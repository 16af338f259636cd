"""Tune and then train, as the command and DoWhy ask for them."""

from __future__ import annotations

from typing import Any

from fiddle_econml._estimator.fiddle import FIDDLE
from fiddle_econml.distributed._train import train
from fiddle_econml.distributed._tune import tune


def fit_on_ray(estimator: FIDDLE, arguments: dict[str, Any], options: dict[str, dict[str, Any]]) -> FIDDLE:
    """`arguments` are those of `fit`. `options` holds those of "tune", of "train", or of both."""
    if "tune" in options:
        if arguments.get("Z") is not None:
            raise ValueError(
                "tune searches the models of a treatment, and not of an instrument. Leave it out."
            )
        tuned = tune(**arguments, estimator=estimator, refit="train" not in options, **options["tune"])
        estimator = tuned.estimator
    return train(estimator, **arguments, **options["train"]) if "train" in options else estimator
