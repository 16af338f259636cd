"""What the data say about a fit, for programs and for people."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from fiddle_econml._aipw.scores import Key
from fiddle_econml._designs.choice import WORDS
from fiddle_econml._designs.treatment import Words
from fiddle_econml._nuisances.recipe import ROLES
from fiddle_econml._result.page import Page, ShownAsPage
from fiddle_econml._result.result import Result
from fiddle_econml._stored import stored
from fiddle_econml._utils.checks import listing, tidy
from fiddle_econml._utils.shards import Array

BALANCED = 0.1  # the usual mark for a standardised difference
_MAX_ROWS = 12
_MAX_READINGS = 50
_WORTH_TELLING = 0.15  # standard errors


@stored
@dataclass(frozen=True, repr=False)
class Diagnostics(ShownAsPage):
    """What the data say about a fit.

    Attributes
    ----------
    overlap : DataFrame
        For each arm: its rows, their effective number after weighting, and the range of its
        propensity over all rows before clipping. For a dose: one row, with the range of the doses.
    min_propensity, n_clipped, clipped_share : float, int, float
    balance : DataFrame
        Standardised mean differences from the control, before and after weighting, by arm and
        covariate. For a dose: correlations with it, and with the part that its model leaves.
    nuisance_fit : DataFrame
        Each model's held-out loss, beside that of a model without covariates.
    selected_features : dict of lists
    n_factors : int or None
        None unless a nuisance is a FAST-NN.
    eigenvalues : ndarray
        The leading spectrum of the covariates' correlation matrix.
    propensity_histograms : ndarray of shape (arms, arms, 200)
        Counts of the first arm's propensity among the second arm's rows, in equal bins from 0 to 1.
    imputed : dict
        The number of missing values in each covariate that had any.
    warnings : list of str
    correction, bias_left : float or None
        How far the correction for the models' shrinkage moved the estimate, and the bias of that kind
        that may be left. Both are the ATE's, in standard errors of sampling alone. None if the fit did
        not look for it, as with an outcome model of your own.
    bias_share : float or None
        The fraction of the interval's width that allows for that bias.
    n_covariates : int
    readings : dict
        A line on how each column was read that is not plain numbers, such as a category or a time.
    """

    overlap: pd.DataFrame
    min_propensity: float
    n_clipped: int
    clipped_share: float
    balance: pd.DataFrame
    nuisance_fit: pd.DataFrame
    selected_features: dict[str, list[str]]
    n_factors: int | None
    eigenvalues: Array
    propensity_histograms: Array
    imputed: dict[str, int]
    warnings: list[str]
    correction: float | None = None
    bias_left: float | None = None
    bias_share: float | None = None
    n_covariates: int = 0
    readings: dict[str, str] | None = None

    @classmethod
    def of(cls, result: Result, key: Key = "ate") -> Diagnostics:
        """With the weights of a population, where its balance was measured; otherwise with everyone's."""
        schema = result.schema
        overlap = result.overlap
        populations = result.populations or {}
        effective = overlap.effective_sizes
        balance = result.balance
        warnings = list(result.warnings)
        if key != "ate" and (population := populations.get(key)):
            effective = population.effective_sizes
            balance = (
                np.stack([population.balance.before, population.balance.after])
                if population.balance
                else balance
            )
            warnings = [
                text for text in warnings if text not in populations["ate"].warnings
            ] + population.warnings
        quantity = result.treatment.words.modelled
        arms = pd.Index(result.treatment.labels, name="arm")
        columns = {
            "rows": np.resize(overlap.sizes, len(arms)),
            "effective_sample_size": np.resize(effective, len(arms)),
            f"lowest_{quantity}": overlap.lowest,
            f"highest_{quantity}": overlap.highest,
        }
        index = pd.MultiIndex.from_product(
            [arms[-balance.shape[1] :], schema.features], names=["arm", "covariate"]
        )
        fit = pd.DataFrame.from_dict(
            result.losses, orient="index", columns=["metric", "held_out", "no_covariates"]
        )
        projections = [network.projection for role in ROLES for network in result.models[0].networks(role)]
        return cls(
            overlap=pd.DataFrame(columns, index=arms),
            min_propensity=overlap.clip,
            n_clipped=overlap.n_clipped,
            clipped_share=float(overlap.n_clipped / overlap.sizes.sum()),
            balance=pd.DataFrame(balance.reshape(2, -1).T, index, ["before", "after"], copy=True),
            nuisance_fit=fit,
            selected_features={role: result.selected(role) for role in ROLES},
            n_factors=projections[0].rank if projections else None,
            eigenvalues=projections[0].eigenvalues.copy() if projections else np.empty(0),
            propensity_histograms=overlap.histograms.copy(),
            imputed={e.inputs[j]: count for e in schema.encoders for j, count in e.missing.items()},
            warnings=warnings,
            correction=result.bias.correction if result.bias else None,
            bias_left=result.bias.left if result.bias else None,
            bias_share=1 - (1 + result.bias.allowed**2) ** -0.5 if result.bias else None,
            n_covariates=sum(len(encoder.inputs) for encoder in schema.encoders),
            readings=schema.readings,
        )

    @property
    def _words(self) -> Words:
        return WORDS[self.overlap.columns[-1].removeprefix("highest_")]

    def _facts(self, compared: str | None = None, estimate: str = "the estimate") -> list[tuple[str, str]]:
        readings = list((self.readings or {}).items())
        facts = [
            (f"Column {_shortened(name)!r}", f"read as {line}") for name, line in readings[:_MAX_READINGS]
        ]
        if len(readings) > _MAX_READINGS:
            facts.append(
                ("Other such columns", f"{len(readings) - _MAX_READINGS}; see diagnostics().readings")
            )
        if self.n_factors:
            facts.append(("Latent factors", f"{self.n_factors}, drawn from all covariates"))
        for role, names in self.selected_features.items():
            subject = "outcome" if role == "outcome" else compared or self._words.noun
            if names and (readings or len(names) != self.n_covariates):
                facts.append((f"Selected for the {subject}", listing(names)))
        if self.n_clipped:
            bounds = f"{self.min_propensity:.3g} to {1 - self.min_propensity:.3g}"
            facts.append(
                (
                    "Clipped propensities",
                    f"{self.n_clipped} rows ({self.clipped_share:.1%}) were outside {bounds}",
                )
            )
        if (self.correction or 0) >= _WORTH_TELLING:
            moved = f"moved {estimate} by {self.correction:.1f} standard errors"
            facts.append(
                ("Bias correction", f"{moved}, for confounding that the models would have shrunk away")
            )
        if (self.bias_left or 0) >= _WORTH_TELLING and (
            self.correction or self.bias_share or (self.bias_left or 0) > 1
        ):
            left = f"may be about {self.bias_left:.1f} standard errors in {estimate}"
            allowed = (
                f"; {self.bias_share:.0%} of its interval's width allows for that" if self.bias_share else ""
            )
            facts.append(("Remaining bias", left + allowed))
        if len(self.balance):
            sizes = self.balance.abs()
            before, after = sizes.max()
            worst = sizes["after"].idxmax()[1]
            unit, step = self._words.unit, self._words.adjusting
            mark = f", above the usual mark of {BALANCED}" if round(after, 2) > BALANCED else ""
            facts.append(
                ("Largest imbalance", f"{before:.2f} {unit}; after {step} {after:.2f}, in {worst!r}{mark}")
            )
        return facts

    def _report(self) -> Page:
        worst = self.balance.iloc[
            np.argsort(-self.balance["after"].abs().to_numpy(), kind="stable")[:_MAX_ROWS]
        ]
        kind = self._words.before_label
        worst.index = pd.Index(
            [f"{name} ({kind}{tidy(arm)})" if len(self.overlap) > 1 else name for arm, name in worst.index]
        )
        tables = {
            "Overlap": self.overlap,
            "Nuisance fit": self.nuisance_fit,
            "Least balanced covariates": worst,
        }
        return Page("FIDDLE diagnostics", self._facts(), tables, self.warnings, digits=3)


def _shortened(name: str, limit: int = 30) -> str:
    return name if len(name) <= limit else name[: limit - 1] + "…"
