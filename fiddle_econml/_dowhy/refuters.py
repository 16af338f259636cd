"""Where DoWhy 0.14's refuters go wrong: mend the data that they hand over, or say what to do instead."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fiddle_econml._stored import stored
from fiddle_econml._utils.checks import listing

_ALIGNED = "placebos_are_aligned"


def check_refuter(estimator: Any, call: dict[str, Any]) -> None:
    """Raise an error for a `call` of `CausalModel.refute_estimate` that would fail inside DoWhy."""
    data = estimator._data
    options = call["kwargs"]
    if call["method_name"] == "placebo_treatment_refuter":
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
    if call["method_name"] == "bootstrap_refuter" and options.get("required_variables", True) is True:
        estimand = call["estimand"]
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
        return self._without_noise(self._with_placebos_aligned(data))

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

    def _without_noise(self, data: pd.DataFrame) -> pd.DataFrame:
        """The bootstrap adds noise to any float. An instrument's labels would become another instrument."""
        noisy = [name for name in self.labelled if not data[name].isin(self.values[name]).all()]
        if not noisy or not data.index.isin(self.values.index).all():
            return data
        return data.assign(**{name: self.values[name].loc[data.index].to_numpy() for name in noisy})
