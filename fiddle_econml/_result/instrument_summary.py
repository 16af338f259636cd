"""The summary of a fit with an instrument."""

from __future__ import annotations

import numpy as np
import pandas as pd

from fiddle_econml._aipw.inference import Effect
from fiddle_econml._aipw.ratio import is_strong, strength
from fiddle_econml._designs.treatment import Facts
from fiddle_econml._result.diagnostics import Diagnostics
from fiddle_econml._result.instrumented import Instrumented
from fiddle_econml._result.summary import Findings
from fiddle_econml._result.tables import effect_row, estimates
from fiddle_econml._utils.rounding import rounded


class InstrumentFindings(Findings):
    result: Instrumented

    def _look_beside(self, scale: str) -> None:
        self._key = "ate"
        self.joint = self.result.joint(self.target)
        self.diagnostics = Diagnostics.of(self.result.diagnosed)
        self.population = self.result.population("ate")

    def label(self, effect: Effect) -> str:
        return super().label(effect).replace("LATE", "Among compliers", 1)

    @property
    def stages(self) -> pd.DataFrame:
        schema = self.schema
        joint = self.joint
        index = pd.Index([f"Reduced form: on {schema.outcome}", f"First stage: on {schema.treatment}"])
        return estimates(joint.values, np.sqrt(np.diag(joint.covariance)), joint.dof, self._alpha, index)

    def contents(self, digits: int | None) -> tuple[Facts, dict[str, pd.DataFrame]]:
        instrument = self.result.diagnosed.treatment
        treatment = self.schema.treatment
        effect = self.asked[0]
        name = instrument.name
        level = f"{100 * (1 - self._alpha):g}%"
        if not instrument.categories:
            whom = (
                "everyone if the effect is the same for all; "
                f"otherwise rows weighted by how far {name} moves their {treatment}"
            )
            change = f"one unit of {name}"
            if self.result.is_leave_out:
                change = f"one unit of {treatment}, as {name} predicts it from other rows"
        else:
            fraction = abs(self.joint.values[1])
            whom = f"compliers, whose treatment follows {name}: about {fraction:.0%} of the rows"
            change = "{}={} against {}".format(name, *instrument.labels[::-1])
        pieces = " and ".join(
            " to ".join(f"{end:.{digits}g}" if digits else rounded(end, effect.stderr) for end in piece)
            for piece in effect.anderson_rubin or ()
        )
        facts = [
            ("Population", whom),
            (
                "Instrument",
                f"{name}. Given the covariates it must be as good as random, "
                f"move {treatment} one way only, and "
                f"affect {self.schema.outcome} through {treatment} alone. The rows below describe it",
            ),
            *self._rows(),
            ("Covariates", str(self.diagnostics.n_covariates)),
            *self.result.design,
            *self.diagnostics._facts("instrument"),
            (
                "First stage",
                f"F = {f:.4g}" if np.isfinite(f := strength(self.joint)) else "everyone complies",
            ),
            (
                "Anderson-Rubin set",
                f"{pieces}, at {level}. It holds however weak the instrument is"
                + ("" if is_strong(self.joint) else ", and gives the interval below"),
            ),
        ]
        tables = {
            f"Average effect ({effect.measure}), with {level} interval": pd.DataFrame(
                [effect_row(effect)], [self.label(effect)]
            ),
            f"Effects of {change}": self.stages,
        }
        self._add_variation(facts, tables)
        return facts, tables
