"""What fits of earlier releases need beyond new names. Pickles and saved files both pass through here."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from fiddle_econml._aipw.predictions import Adjustment, NuisancePredictions
from fiddle_econml._aipw.ratio import joint_effects
from fiddle_econml._aipw.scores import Key, Means, trimming_bound
from fiddle_econml._assumptions.populations import Population
from fiddle_econml._designs.arm_scores import ArmPredictions
from fiddle_econml._result.result import Result
from fiddle_econml._stored import stored
from fiddle_econml._utils.shards import Array

Fields = dict[str, Any]


def upgraded(name: str, fields: Fields) -> tuple[str, Fields]:
    """Return the present class and fields of a stored object, whose parts have been upgraded already."""
    if name == "Rows":
        return name, _rows(fields)
    if name == "NuisancePredictions":
        return _predictions(fields)
    if name == "Instrumented":
        return name, _instrumented(fields)
    return ("FirstFormatResult" if fields.get("populations") is None else name), fields


def _rows(fields: Fields) -> Fields:
    """Up to version 0.2, a clustered variance was divided by (1 - h)^4, for the clusters' leverage h."""
    fields = dict(fields)
    leverage = fields.pop("legacy_leverage", 0.0)
    if leverage and fields["clusters"] is not None:
        fields["variance_factor"] = fields.get("variance_factor", 1.0) / (1 - leverage) ** 4
        fields["dof_fraction"] = 1 - leverage
    return fields


def _predictions(fields: Fields) -> tuple[str, Fields]:
    """Up to format version 4, one class served arms and doses."""
    if fields["rows"].dose is not None:
        return "DosePredictions", fields
    of_doses = ("direction_dof_fractions", "row_responses")
    return "OlderArmPredictions", {name: value for name, value in fields.items() if name not in of_doses}


def _instrumented(fields: Fields) -> Fields:
    """Up to version 0.3, both stages had the larger of their variance factors."""
    if fields.get("stages") is not None:
        return fields
    stages = fields["row_predictions"], fields["uptake"]
    larger = max(stages, key=lambda stage: stage.adjustment().variance_factor)
    reduced_form, uptake = (
        replace(stage, variance_factors=larger.variance_factors, squared_biases=larger.squared_biases)
        for stage in stages
    )
    joint = joint_effects(reduced_form, uptake, is_leave_out=False)
    return fields | {"row_predictions": reduced_form, "uptake": uptake, "stages": joint}


@stored
@dataclass
class OlderArmPredictions(ArmPredictions):
    """Up to format version 4, every subgroup took everyone's adjustment. Those fits keep their numbers."""

    def adjustment(self, key: Key = "ate", mask: Array | None = None) -> Adjustment:
        return NuisancePredictions.adjustment(self, key, mask)


@stored
@dataclass
class FirstFormatResult(Result):
    """Format version 1 kept no populations, so they are measured when they are asked for."""

    def population(self, key: Key) -> Population:
        if key in ("overlap", "trimmed"):
            if self.overlap.n_clipped and self.overlap.clip >= trimming_bound(len(self.schema.arms)):
                raise ValueError(
                    f"This older fit kept only clipped propensities. For target={key!r}, fit again."
                )
        elif self.row_predictions is None:
            means = self.everyone if isinstance(key, str) else self.by_arm[key]
            return Population(means, self.overlap.sizes, self.overlap.effective_sizes)
        return Population.measure(self.predictions, key, self.predictions.scores(key))

    def has_support(self, target: Any, pair: tuple[int, int]) -> bool:
        is_everyone = isinstance(target, str) and target.lower() == "ate"
        return super().has_support(target, pair) and not (is_everyone and self.overlap.n_clipped)

    @property
    def unadjusted(self) -> Means | None:
        return None if self.row_predictions is None else self.row_predictions.unadjusted().scores().means()
