"""Whether the covariates leave the doses enough variation to tell their effects apart."""

from __future__ import annotations

import numpy as np
from scipy.linalg import eigh

from fiddle_econml._data.rows import Rows
from fiddle_econml._utils.checks import listing
from fiddle_econml._utils.shards import Array, total, weighted_mean

_NO_VARIATION = 1e-4  # of a dose's variance; the models' own error is larger than what is then left
_INSEPARABLE = 2e-3  # of what the covariates leave of a dose, if the other doses leave no more


def check_doses_vary(rows: Rows, expected: Array, names: list[str]) -> None:
    """Raise an error if the `expected` doses leave next to nothing of a dose, or of a mixture of them.

    The generalised eigenvalues of the residuals' moments against the doses' own are the fractions of variance
    that are left in each direction. `names` has one name for each dose, or a single one for all the columns
    of a curve.
    """
    residuals = rows.doses - expected
    deviations = rows.doses - weighted_mean(rows.doses, rows.weight)
    left = total(residuals.T * rows.weight @ residuals)
    whole = total(deviations.T * rows.weight @ deviations)
    several = len(names) > 1
    scale = np.sqrt(np.diag(whole))
    determined = np.diag(left) <= _NO_VARIATION * np.diag(whole)
    unit = np.outer(scale, scale)
    fractions, directions = eigh(left / unit, whole / unit + 1e-12 * np.eye(len(scale)))
    if determined.any() or (not several and fractions[0] <= _NO_VARIATION):
        name = names[determined.argmax() if several else 0]
        raise ValueError(
            f"The covariates determine the dose {name!r}, so no rows are alike but for their dose. "
            "Leave out columns that are derived from it. If model_propensity overfits, set cv=5."
        )
    correlation = left / np.sqrt(np.outer(np.diag(left), np.diag(left)))
    alike, tied = np.linalg.eigh(correlation)  # a small eigenvalue shows residuals that nearly coincide
    if several and (fractions[0] <= _NO_VARIATION or alike[0] <= _INSEPARABLE):
        sizes = np.abs(tied[:, 0] if alike[0] <= _INSEPARABLE else directions[:, 0])
        raise ValueError(
            f"Given the covariates, the doses "
            f"{listing(np.compress(sizes > sizes.max() / 10, names).tolist())} "
            "are collinear, so their effects cannot be told apart. Leave one out, or combine them."
        )
