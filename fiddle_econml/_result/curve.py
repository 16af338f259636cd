"""The effect of each dose against a reference dose."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from fiddle_econml._aipw.inference import band_widths
from fiddle_econml._data.columns import as_column, read_dose
from fiddle_econml._designs.curve import DoseCurve
from fiddle_econml._result.result import Result
from fiddle_econml._result.tables import estimates
from fiddle_econml._utils.checks import check_number

_POINTS = 41


def dose_response(result: Result, doses: Any, reference: Any, alpha: float) -> pd.DataFrame:
    """The band covers the doses asked for and the whole of the fitted range at once."""
    treatment = result.treatment
    if not isinstance(treatment, DoseCurve):
        raise ValueError(
            "dose_response needs a curve: fit with discrete_treatment=False "
            "and treatment_featurizer='spline'."
        )
    curve = treatment.curve
    asked = np.linspace(curve.percentiles[1], curve.percentiles[99], _POINTS)
    if doses is not None:
        asked = read_dose(as_column(np.atleast_1d(doses), "doses"), "doses")
    if not len(asked):
        raise ValueError("doses is empty. Give one or more, or leave it out.")
    if reference is None:
        reference = curve.percentiles[50] if doses is None else asked[0]
    check_number("T0", reference, -np.inf)
    treatment.warn_outside(np.append([] if doses is None else asked, reference))
    basis = curve.basis(np.concatenate([asked, curve.percentiles[::2], [reference]]))
    gradients = basis[:-1] - basis[-1]
    slopes, covariance = result.everyone.against_control()
    asked_gradients = gradients[: len(asked)]
    values = asked_gradients @ slopes
    stderr = np.sqrt(np.maximum(np.einsum("ij,ij->i", asked_gradients @ covariance, asked_gradients), 0))
    dof = result.everyone.dof_of(asked_gradients)
    table = estimates(values, stderr, dof, alpha, pd.Index(asked, name="dose"))
    margin = band_widths(gradients, covariance, dof, alpha) * stderr
    table.attrs["reference"] = float(reference)
    return table.assign(band_lower=values - margin, band_upper=values + margin)
