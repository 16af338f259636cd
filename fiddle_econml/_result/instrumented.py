"""The record of a fit with an instrument."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from fiddle_econml._aipw.inference import Effect, contrast
from fiddle_econml._aipw.predictions import NuisancePredictions
from fiddle_econml._aipw.ratio import anderson_rubin, anderson_rubin_pvalue, is_strong, joint_effects, ratio
from fiddle_econml._aipw.scores import Means
from fiddle_econml._data.schema import Comparison, Schema
from fiddle_econml._result.result import Result
from fiddle_econml._stored import stored
from fiddle_econml._utils.shards import Array


@stored
@dataclass(kw_only=True)
class Instrumented(Result):
    """`schema`, `everyone` and `warnings` are about the treatment. All else is the reduced form's."""

    instrument: Schema  # the reduced form's, with the instrument as its treatment
    uptake: NuisancePredictions | None  # the first stage; None if the rows stayed on a cluster
    is_leave_out: bool = False  # whether the instrument is a prediction of T from several, or from a category
    stages: Means | None = None  # `joint` for everyone; None in fits of version 0.3 or earlier

    @property
    def diagnosed(self) -> Result:
        shared_fields: dict[str, Any] = {field.name: getattr(self, field.name) for field in fields(Result)}
        return replace(Result(**shared_fields), schema=self.instrument)

    def joint(self, target: Any = "ate") -> Means:
        """The instrument's effects on the outcome and on the treatment, for everyone or in a subgroup."""
        if isinstance(target, str):
            if target.lower() not in ("ate", "late"):
                self.refuse_instrument(f"target={target!r}")
            return self.stages or self._joint_effects(None)
        if self.diagnosed.find(target, (0, 1))[2] != "subgroup":
            raise ValueError("Define subgroups by covariates, not by the instrument.")
        return self._joint_effects(self.predictions.aligned(target, "target").to_numpy(bool))

    def _joint_effects(self, mask: Array | None) -> Means:
        """Fits of earlier releases gave both stages the larger variance factor, and keep their numbers."""
        assert self.uptake is not None
        stages = [self.predictions, self.uptake]
        if self.stages is None:
            factor = max(stage.scores(mask=mask).rows.variance_factor for stage in stages)
            stages = [
                replace(stage, variance_factors={"ate": factor}, squared_biases=None) for stage in stages
            ]
        return joint_effects(stages[0], stages[1], self.is_leave_out, mask)

    def effect(self, target: Any, comparison: Comparison, scale: str, alpha: float) -> Effect:
        """Unless the instrument is very strong, the interval and the p-value are Anderson and Rubin's."""
        if scale != "difference":
            self.refuse_instrument(f"scale={scale!r}")
        joint = self.joint(target)
        name = "instrumented" if self.instrument.is_dose else "late"
        effect = contrast(ratio(joint), comparison, self.schema, name, scale, alpha)
        factor = comparison.step * (comparison.pair[1] - comparison.pair[0])
        ends = np.sort(factor * np.ravel(anderson_rubin(joint, alpha))) if factor else np.zeros(2)
        pieces = tuple((float(low), float(high)) for low, high in ends.reshape(-1, 2))
        effect = replace(effect, arm_means=None, anderson_rubin=pieces)
        if is_strong(joint):
            return effect
        p = anderson_rubin_pvalue(joint, factor, 0.0)
        return replace(effect, conf_int=(pieces[0][0], pieces[-1][1]), pvalue=float(p))

    def refuse_instrument(self, what: str) -> None:
        raise ValueError(
            f"With an instrument, {what} is not identified. "
            "The instrument gives one difference in means, for "
            "the rows whose treatment it moves. Use average_effect(), for everyone or for a subgroup."
        )
