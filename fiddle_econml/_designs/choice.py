"""The one place that asks which kind of treatment, or of outcome, a study has."""

from __future__ import annotations

from fiddle_econml._data.parameters import Parameters
from fiddle_econml._data.schema import Schema
from fiddle_econml._data.survival import Survival
from fiddle_econml._designs.arms import Arms
from fiddle_econml._designs.curve import DoseCurve
from fiddle_econml._designs.dose import Dose, SeveralDoses
from fiddle_econml._designs.instrument import BinaryInstrument, NumericInstrument
from fiddle_econml._designs.outcome import Event, Outcome
from fiddle_econml._designs.time_to_event import RiskByTime, TimeToEvent
from fiddle_econml._designs.treatment import Treatment

WORDS = {kind.words.modelled: kind.words for kind in (Arms, Dose)}
"""By what the treatment's model predicts, which a stored `Diagnostics` knows."""


def treatment_kind(parameters: Parameters) -> type[Treatment]:
    """Return the kind that reads the caller's `T`."""
    if parameters.discrete_treatment:
        return Arms
    return Dose if parameters.treatment_featurizer is None else DoseCurve


def treatment_of(schema: Schema) -> Treatment:
    kind: type[Treatment]
    if len(schema.arms) > 1:
        kind = BinaryInstrument if schema.is_instrument else Arms
    elif schema.doses is None:
        kind = NumericInstrument if schema.is_instrument else Dose
    else:
        kind = SeveralDoses if schema.doses.curve is None else DoseCurve
    return kind(schema.treatment, schema.arms, schema.doses, schema.dose_axis)


def outcome_kind(Y: object) -> type[Outcome]:
    """Return the kind that reads one of the caller's outcomes."""
    return TimeToEvent if isinstance(Y, Survival) else Outcome


def outcome_of(schema: Schema) -> Outcome:
    if (timing := schema.timing) is not None:
        return (TimeToEvent if timing.at is None else RiskByTime)(schema.outcome, timing=timing)
    kind = Outcome if schema.event is None else Event
    return kind(schema.outcome, schema.event)
