"""One dose with a response curve. The columns of the curve's basis are fitted as several doses are."""

from __future__ import annotations

from typing import Any

import numpy as np

from fiddle_econml._aipw.comparison import Comparison
from fiddle_econml._aipw.inference import Effect
from fiddle_econml._aipw.predictions import NuisancePredictions
from fiddle_econml._data.columns import as_column, read_dose
from fiddle_econml._data.doses import Curve, curve_columns
from fiddle_econml._data.parameters import Parameters
from fiddle_econml._data.rows import Rows
from fiddle_econml._data.schema import ANY_DOSE
from fiddle_econml._designs.dose import SeveralDoses, read_doses
from fiddle_econml._designs.dose_scores import DosePredictions
from fiddle_econml._designs.identification import check_doses_vary
from fiddle_econml._designs.treatment import Facts, Pair, Reading
from fiddle_econml._utils.checks import listing, tidy
from fiddle_econml._utils.shards import Array
from fiddle_econml._utils.warning import warn

_DERIVATIVE_STEP = 1e-5  # of the doses' range, for a central difference


class DoseCurve(SeveralDoses):
    panels = ("curve", "balance", "doses")
    has_constant_slopes = False

    @property
    def curve(self) -> Curve:
        assert self.doses.curve is not None
        return self.doses.curve

    @classmethod
    def read(cls, T: Any, rows: Rows, parameters: Parameters, has_propensity: bool) -> Reading:
        values, names = read_doses(T, rows, has_propensity)
        if len(names) > 1:
            raise ValueError("treatment_featurizer gives the curve of one dose. Pass the other doses as W.")
        dose = values[:, 0]
        basis, doses = curve_columns(Curve.fit(parameters.treatment_featurizer, dose, rows), dose, names[0])
        treatment = cls(names[0], list(ANY_DOSE), doses, np.ndim(T) == 2)
        return Reading(treatment, rows.with_doses(basis), curve_dose=dose)

    def check_identified(self, rows: Rows, expected: Array, clip: float) -> None:
        check_doses_vary(rows, expected, [self.name])

    def _shown(self, given: Any, columns: Array) -> Any:
        return tidy(float(np.ravel(given)[0]))

    def _usual_comparisons(self) -> list[Comparison]:
        """A few points along the curve, against the median dose."""
        doses = self.curve.percentiles[[50, 10, 25, 75, 90, 100, 0]]
        to_three_digits = np.round(doses, 2 - int(np.floor(np.log10(np.ptp(doses)))))
        median, *others = dict.fromkeys(to_three_digits.tolist())
        return [self.compare(median, dose) for dose in sorted(others[:4])]

    def between(self, T0: Any, T1: Any, default: Pair, n_rows: int | None) -> Array:
        contrasts = super().between(T0, T1, default, n_rows)
        ends = [np.ravel(usual if end is None else end) for end, usual in zip((T0, T1), default, strict=True)]
        self.warn_outside(np.concatenate(ends).astype(float))
        return contrasts

    def slopes_at(self, T: Any) -> Array:
        doses = read_dose(as_column(np.atleast_1d(T), "T"))
        self.warn_outside(doses)
        step = _DERIVATIVE_STEP * np.ptp(self.curve.percentiles)
        return (self.curve.basis(doses + step) - self.curve.basis(doses - step)) / (2 * step)

    def check_effect(self, comparison: Comparison, scale: str) -> None:
        super().check_effect(comparison, scale)
        self.warn_outside(np.array(comparison.labels))

    def warn_outside(self, doses: Array) -> None:
        """Warn of doses that no row got, or else of those that some kinds of rows never got."""
        curve = self.curve
        low, high = curve.percentiles[[0, -1]]
        if len(outside := np.unique(doses[(doses < low) | (doses > high)])):
            warn(
                f"The fitted doses run from {low:.4g} to {high:.4g}. At {listing(outside.tolist(), 3)}, "
                "outside that support, the curve is extrapolated, which its interval leaves out."
            )
            return
        if curve.common_range is None:
            return
        low, high = curve.common_range
        is_rare = ((doses < low) | (doses > high)) & ~np.isin(doses, curve.heaps)
        if is_rare.any():
            common = "No range has all kinds"
            if low < high:
                common = f"Rows of every kind are found from {low:.4g} to {high:.4g}"
            warn(
                "A fifth of the rows or more, going by their covariates, never got a dose as far out as "
                f"{listing(np.unique(doses[is_rare]).tolist(), 3)}. Their response there is extrapolated, "
                f"which the interval leaves out. {common}."
            )

    def short_name(self, comparison: Comparison) -> str:
        return self.phrase(comparison)

    def _step(self, effect: Effect) -> str | None:
        return None

    def facts(self, populations: Facts, effect: Effect, predictions: NuisancePredictions | None) -> Facts:
        shape = "one shape fits everyone"
        if isinstance(predictions, DosePredictions) and predictions.row_responses:
            shape = "the mean of the rows' own responses, which differ"
        meaning = f"{shape}. The effects below are a few points on it, and dose_response() gives others"
        return [("Dose-response curve", meaning)]
