"""The parameters of one fit."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields
from typing import Any

from fiddle_econml._utils.types import Seed


@dataclass(frozen=True, kw_only=True)
class Parameters:
    """Those of `FIDDLE`, which documents them, with the same defaults.

    A fit needs only this record. So the command and Ray's workers can do without that class, and without the
    seconds that importing EconML takes.
    """

    model_regression: Any = "auto"
    model_propensity: Any = "auto"
    model_final: Any = "auto"
    featurizer: Any = None
    treatment_featurizer: Any = None
    per_arm: bool = False
    cv: Any = 1
    mc_iters: int | None = None
    min_propensity: float | str = "auto"
    discrete_outcome: bool = False
    discrete_treatment: bool = True
    missing_outcome: str = "error"
    horizon: Any = None
    categories: Any = "auto"
    column_kinds: Mapping[str, str] | None = None
    device: str = "auto"
    use_ray: bool = False
    random_state: Seed = 0

    @classmethod
    def of(cls, estimator: object) -> Parameters:
        """A generator of splits can be read only once, so the estimator keeps them as a list from then on."""
        if isinstance(getattr(estimator, "cv", None), Iterator):
            vars(estimator)["cv"] = list(vars(estimator)["cv"])
        return cls(**{field.name: getattr(estimator, field.name) for field in fields(cls)})
