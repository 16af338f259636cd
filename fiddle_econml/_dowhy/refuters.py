"""Where DoWhy 0.14's refuters go wrong: mend the data that they hand over, or say what to do instead."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fiddle_econml._stored import stored
from fiddle_econml._utils.checks import listing

_ALIGNED = "placebos_are_aligned"


def check_refuter(estimator: Any, estimand: Any, refuter: Any, options: dict[str, Any]) -> None:
    """Prepare for a call of `refute_estimate`, or raise an error if it would fail inside DoWhy."""
    data = estimator._data
    if len(estimator._outcomes) > 1:
        raise ValueError(
            f"DoWhy's refuters take one outcome, and this estimate has {listing(estimator._outcomes)}. "
            "Refute each in a model of its own."
        )
    if refuter == "add_unobserved_common_cause" and estimator.fiddle._whole.schema.timing is not None:
        raise ValueError(
            "add_unobserved_common_cause would take the censored times for a plain outcome. Use "
            "estimate.estimator.sensitivity_interval()."
        )
    if refuter == "placebo_treatment_refuter":
        if len(estimator._treatments) > 1:
            raise ValueError(
                "DoWhy's placebo replaces one treatment, and this estimate has "
                f"{listing(estimator._treatments)}. "
                "Refute each in a model of its own, with the others among its common_causes."
            )
        if estimator._instruments and not (data.index.is_unique and data.index.nlevels == 1):
            raise ValueError(
                "With an instrument, DoWhy's placebo needs an index of single, distinct labels. Build the "
                "model on data.reset_index(drop=True)."
            )
    flipped = data[[*estimator._treatments, estimator._outcome]]
    has_booleans = any(map(pd.api.types.is_bool_dtype, flipped.dtypes))
    if refuter == "add_unobserved_common_cause" and has_booleans:
        _let_dowhy_flip_booleans()
    if refuter == "bootstrap_refuter" and options.get("required_variables", True) is True:
        changed = [
            *estimand.get_adjustment_set(),
            *estimand.instrumental_variables,
            *estimator._effect_modifier_names,
        ]
        if categories := [name for name in changed if name in data and data[name].dtype == "category"]:
            raise ValueError(
                f"DoWhy's bootstrap cannot add its noise to the categories {listing(categories)}. Pass "
                "required_variables=False to refute_estimate, or a list of the other columns."
            )
        if not data.index.is_unique and (codes := coded_floats(estimator)):
            raise ValueError(
                f"DoWhy's bootstrap would add noise to the codes in {listing(codes)}. Store them as "
                "integers, or build the model on data.reset_index(drop=True)."
            )


@stored
@dataclass
class FirstInstruments:
    """The instruments that an estimate was fitted with, and the types of its data."""

    values: pd.DataFrame
    labelled: list[str]  # those that have two values, or are declared categories
    dtypes: pd.Series
    treatment: str

    def mended(self, data: pd.DataFrame) -> pd.DataFrame:
        if not self.values.index.is_unique:
            return data
        return without_noise(self._with_placebos_aligned(data), self.values[self.labelled])

    def _with_placebos_aligned(self, data: pd.DataFrame) -> pd.DataFrame:
        """The placebo joins its shuffled instruments by the labels 0, 1, ..., whatever the data's are."""
        placebos = {f"placebo_{name}": name for name in self.values}
        labels = self.values.index
        positions = np.arange(len(labels))
        is_aligned = data.index.equals(labels) and data.attrs.get(_ALIGNED)
        if is_aligned or not set(placebos) <= set(data) or not labels.isin(data.index).all():
            return data
        shuffled = data.loc[positions, list(placebos)].set_axis(labels)
        aligned = data.loc[labels].assign(**{name: shuffled[name] for name in placebos})
        sources = {**{name: name for name in self.dtypes.index}, **placebos, "placebo": self.treatment}
        aligned.attrs[_ALIGNED] = True
        return aligned.astype(
            {name: self.dtypes[source] for name, source in sources.items() if name in aligned}
        )


def without_noise(data: pd.DataFrame, first: pd.DataFrame) -> pd.DataFrame:
    """The bootstrap adds noise to any float.

    Put back the `first` values of those that are labels or times.
    """
    noisy = [name for name in first if name in data and not data[name].isin(first[name]).all()]
    if not noisy or not first.index.is_unique or not data.index.isin(first.index).all():
        return data
    return data.assign(**{name: first[name].loc[data.index].to_numpy() for name in noisy})


def coded_floats(estimator: Any) -> list[str]:
    """The covariates of a fitted estimator that are stored as floats, but were read as codes or as times."""
    data = estimator._data
    kinds = estimator.fiddle.column_kinds_
    coded = [name for name in data if kinds.get(str(name)) in ("category", "time")]
    return [name for name in coded if data[name].dtype.kind == "f"]


def _let_dowhy_flip_booleans() -> None:
    """DoWhy writes 1 - x into a boolean column, which pandas 3 refuses, and then makes it boolean again.

    So its function is handed whole numbers in that column. What it returns is what it does under pandas 2.
    """
    from dowhy.causal_refuters import add_unobserved_common_cause as module

    confound = module._include_confounders_effect
    if getattr(confound, "flips_booleans", False):
        return

    def with_whole_numbers(
        data: pd.DataFrame,
        new_data: pd.DataFrame,
        on_t: str,
        treatment: list[str],
        kappa_t: float,
        on_y: str,
        outcome: list[str],
        kappa_y: float,
    ) -> pd.DataFrame:
        flags = [name for name in (*treatment, *outcome) if pd.api.types.is_bool_dtype(new_data[name])]
        new_data = new_data.astype(dict.fromkeys(flags, np.int64)) if flags else new_data
        return confound(data, new_data, on_t, treatment, kappa_t, on_y, outcome, kappa_y)

    vars(with_whole_numbers)["flips_booleans"] = True
    module._include_confounders_effect = with_whole_numbers
