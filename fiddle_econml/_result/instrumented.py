"""The record of a fit with an instrument."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from fiddle_econml._aipw.comparison import Comparison
from fiddle_econml._aipw.equations import Equations
from fiddle_econml._aipw.inference import Effect, contrast
from fiddle_econml._aipw.predictions import NuisancePredictions
from fiddle_econml._aipw.ratio import (
    anderson_rubin,
    anderson_rubin_pvalue,
    instrument_equations,
    is_strong,
    joint_effects,
    ratio,
)
from fiddle_econml._aipw.scores import Means
from fiddle_econml._data.schema import Schema
from fiddle_econml._result.result import Result
from fiddle_econml._stored import stored
from fiddle_econml._utils.shards import Array


@stored
@dataclass(kw_only=True)
class Instrumented(Result):
    """`schema`, `everyone`, `effects` and `warnings` are the treatment's. All else is the reduced form's."""

    instrument: Schema  # the reduced form's, with the instrument as its treatment
    uptake: NuisancePredictions | None  # the first stage; None if the rows stayed on a cluster
    is_leave_out: bool = False  # whether the instrument is a prediction of T from several, or from a category
    stages: Means  # `joint` for everyone

    @property
    def diagnosed(self) -> Result:
        shared_fields: dict[str, Any] = {field.name: getattr(self, field.name) for field in fields(Result)}
        return replace(Result(**shared_fields), schema=self.instrument)

    @property
    def stages_of_everyone(self) -> Means:
        return self.stages

    def equations(self) -> Equations:
        assert self.uptake is not None
        return instrument_equations(self.predictions, self.uptake, self.stages)

    def joint(self, target: Any = "ate") -> Means:
        """The instrument's effects on the outcome and on the treatment, for everyone or in a subgroup."""
        if isinstance(target, str):
            if target.lower() not in ("ate", "late"):
                self.require_means(f"target={target!r}")
            return self.stages
        if self.diagnosed.find(target, (0, 1))[2] != "subgroup":
            raise ValueError("Define subgroups by covariates, not by the instrument.")
        assert self.uptake is not None
        mask = self.predictions.aligned(target, "target").to_numpy(bool)
        return joint_effects(self.predictions, self.uptake, self.is_leave_out, mask)

    def effect(self, target: Any, comparison: Comparison, scale: str, alpha: float) -> Effect:
        """Unless the instrument is very strong, the interval and the p-value are Anderson and Rubin's."""
        if scale != "difference":
            self.require_means(f"scale={scale!r}")
        joint = self.joint(target)
        name = "instrumented" if len(self.instrument.arms) == 1 else "late"
        effect = contrast(ratio(joint), comparison, self.outcome.is_binary, name, scale, alpha)
        factor = comparison.step * (comparison.pair[1] - comparison.pair[0])
        ends = np.sort(factor * np.ravel(anderson_rubin(joint, alpha))) if factor else np.zeros(2)
        pieces = tuple((float(low), float(high)) for low, high in ends.reshape(-1, 2))
        effect = replace(effect, arm_means=None, anderson_rubin=pieces)
        if is_strong(joint):
            return effect
        p = anderson_rubin_pvalue(joint, factor, 0.0)
        return replace(effect, conf_int=(pieces[0][0], pieces[-1][1]), pvalue=float(p))

    def influence(self, target: Any, comparison: Comparison, scale: str) -> Array:
        """That of a / b is (that of a - a / b times that of b) / b."""
        assert self.uptake is not None
        reduced_form = self.diagnosed
        first_stage = replace(reduced_form, row_predictions=self.uptake)
        slope = Comparison((0, 1), (0, 1))
        rows = "ate" if isinstance(target, str) else target
        on_a, on_b = (stage.influence(rows, slope, scale) for stage in (reduced_form, first_stage))
        a, b = self.joint(target).values
        return comparison.weights(1)[0] * (on_a - a / b * on_b) / b

    def require_means(self, what: str) -> None:
        raise ValueError(
            f"With an instrument, {what} is not identified. "
            "The instrument gives one difference in means, for "
            "the rows whose treatment it moves. Use average_effect(), for everyone or for a subgroup."
        )
