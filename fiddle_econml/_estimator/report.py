"""Tables for people: the summary and the diagnostics, as text and as HTML."""

from __future__ import annotations

import html
import textwrap
from dataclasses import dataclass

import numpy as np
import pandas as pd

from fiddle_econml._aipw.inference import Effect, interval, pvalue
from fiddle_econml._base.checks import listing
from fiddle_econml._base.shards import Array
from fiddle_econml._estimator.heterogeneity import LinearEffects
from fiddle_econml._estimator.result import Result
from fiddle_econml._nuisances.recipe import ROLES
from fiddle_econml._stored import stored

_MAX_ROWS, _WIDTH = 12, 96


class Page:
    """Facts above the tables, warnings below, and all text escaped."""

    def __init__(
        self,
        title: str,
        facts: list[tuple[str, str]],
        tables: dict[str, pd.DataFrame],
        warnings: list[str],
        digits: int = 4,
    ) -> None:
        self._title, self._facts, self._warnings = title, facts, warnings
        self._frames = {
            name: table.map(_number, digits=digits) for name, table in tables.items() if len(table)
        }

    def as_text(self) -> str:
        width = max((len(name) for name, _ in self._facts), default=0) + 2
        parts = [self._title, "\n".join(_wrap(name.ljust(width), value) for name, value in self._facts)]
        parts += [f"{name}\n{table.rename_axis(None).to_string()}" for name, table in self._frames.items()]
        parts += [_wrap("Warning: ", message) for message in self._warnings]
        text = "\n\n".join(part for part in parts if part)
        return "".join(c if c.isprintable() or c == "\n" else "?" for c in text)

    def as_html(self) -> str:
        facts = pd.Series(dict(self._facts), dtype=object).to_frame()
        parts = [f"<h4>{html.escape(self._title)}</h4>", facts.to_html(header=False)]
        parts += [f"<h5>{html.escape(name)}</h5>{table.to_html()}" for name, table in self._frames.items()]
        parts += [f"<p><strong>Warning:</strong> {html.escape(message)}</p>" for message in self._warnings]
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'

    def __repr__(self) -> str:
        return self.as_text()


@stored
@dataclass(frozen=True, repr=False)
class Diagnostics:
    """What the data say about a fit.

    Attributes
    ----------
    overlap : DataFrame
        For each arm: its rows, their effective number after weighting, and the range of its
        propensity over all rows before clipping.
    min_propensity, n_clipped, clipped_share : float, int, float
    balance : DataFrame
        Standardised mean differences from the control, before and after weighting, by arm and
        covariate.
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
        How far the correction for confounding that is spread over many covariates moved the estimate,
        and the bias of that kind that may be left; both in standard errors. None if the fit did not
        look for it, as with few covariates or an outcome model of your own.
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

    @classmethod
    def of(cls, result: Result) -> Diagnostics:
        schema, overlap = result.schema, result.overlap
        columns = {
            "rows": overlap.sizes,
            "effective_sample_size": overlap.effective_sizes,
            "lowest_propensity": overlap.lowest,
            "highest_propensity": overlap.highest,
        }
        index = pd.MultiIndex.from_product([schema.arms[1:], schema.features], names=["arm", "covariate"])
        fit = pd.DataFrame.from_dict(
            result.losses, orient="index", columns=["metric", "held_out", "no_covariates"]
        )
        projections = [network.projection for role in ROLES for network in result.models[0].networks(role)]
        return cls(
            overlap=pd.DataFrame(columns, index=pd.Index(schema.arms, name="arm")),
            min_propensity=overlap.clip,
            n_clipped=overlap.n_clipped,
            clipped_share=float(overlap.n_clipped / overlap.sizes.sum()),
            balance=pd.DataFrame(result.balance.reshape(2, -1).T, index, ["before", "after"], copy=True),
            nuisance_fit=fit,
            selected_features={role: result.selected(role) for role in ROLES},
            n_factors=projections[0].rank if projections else None,
            eigenvalues=projections[0].eigenvalues.copy() if projections else np.empty(0),
            propensity_histograms=overlap.histograms.copy(),
            imputed={e.inputs[j]: count for e in schema.encoders for j, count in e.missing.items()},
            warnings=list(result.warnings),
            correction=result.thin.correction if result.thin else None,
            bias_left=result.thin.left if result.thin else None,
        )

    def _facts(self) -> list[tuple[str, str]]:
        facts = [] if self.n_factors is None else [("Factors", str(self.n_factors))]
        for role, names in self.selected_features.items():
            facts.append((f"{role.capitalize()} model reads", listing(names) or "no single column"))
        facts.append(
            ("Clipped rows", f"{self.n_clipped} ({self.clipped_share:.1%}), at {self.min_propensity:.3g}")
        )
        if self.bias_left is not None:
            moved = (
                f"corrected by {self.correction:.1f} standard errors" if self.correction else "not corrected"
            )
            facts.append(
                (
                    "Thin confounding",
                    f"{moved}; a bias of about {self.bias_left:.1f} standard errors may be left",
                )
            )
        if len(self.balance):
            before, after = self.balance.abs().max()
            facts.append(
                ("Largest imbalance", f"{before:.2f} standard deviations, {after:.2f} after weighting")
            )
        return facts

    def _report(self) -> Page:
        worst = self.balance.iloc[
            np.argsort(-self.balance["after"].abs().to_numpy(), kind="stable")[:_MAX_ROWS]
        ]
        worst.index = pd.Index([f"{name} (arm {arm})" for arm, name in worst.index])
        tables = {
            "Overlap": self.overlap,
            "Nuisance fit": self.nuisance_fit,
            "Least balanced covariates": worst,
        }
        return Page("FIDDLE diagnostics", self._facts(), tables, self.warnings, digits=3)

    def __repr__(self) -> str:
        return self._report().as_text()

    def _repr_html_(self) -> str:
        return self._report().as_html()


def summarise(result: Result, effects: list[Effect], digits: int) -> Page:
    schema, diagnostics, alpha = result.schema, Diagnostics.of(result), effects[0].alpha
    sizes = zip(schema.arms, result.overlap.sizes, result.overlap.effective_sizes, strict=True)
    facts = [
        ("Control arm", repr(effects[0].T0)),
        ("Rows", ", ".join(f"{n} in arm {arm!r} (effectively {worth:.0f})" for arm, n, worth in sizes)),
        ("Covariates", str(sum(len(encoder.inputs) for encoder in schema.encoders))),
        *([] if schema.event is None else [("Event", f"{schema.outcome} = {schema.event!r}")]),
        *result.design,
        *diagnostics._facts(),
    ]
    labels = [f"{effect.target.upper()}: {effect.T1} vs {effect.T0}" for effect in effects]
    heading = f"Average effect ({effects[0].scale.replace('_', ' ')}), with {100 * (1 - alpha):g}% interval"
    tables = {
        heading: pd.DataFrame([effect_row(effect) for effect in effects], index=labels),
        "Mean outcome had everyone been in each arm": arm_table(result, alpha),
    }
    if isinstance(result.effects, LinearEffects) and schema.modifiers is not None:
        for arm, table in enumerate(_coefficients(result.effects, schema.modifiers.outputs, alpha), 1):
            if len(table) <= 2 * _MAX_ROWS:
                tables[
                    f"Best linear predictor of the effect of {schema.arms[arm]!r} against {schema.arms[0]!r}"
                ] = table
    title = f"FIDDLE: the effect of {schema.treatment} on {schema.outcome}"
    return Page(title, facts, tables, result.warnings, digits)


def effect_row(effect: Effect) -> dict[str, float]:
    low, high = effect.conf_int
    return {
        "estimate": effect.value,
        "stderr": effect.stderr,
        "ci_lower": low,
        "ci_upper": high,
        "pvalue": effect.pvalue,
    }


def arm_table(result: Result, alpha: float) -> pd.DataFrame:
    means = result.everyone
    index = pd.Index(result.schema.arms, name="arm")
    return _estimates(means.values, np.sqrt(np.diag(means.covariance)), means.dof, alpha, index)


def _estimates(values: Array, stderr: Array, dof: float, alpha: float, index: pd.Index) -> pd.DataFrame:
    low, high = interval(values, stderr, dof, alpha)
    return pd.DataFrame(
        {"estimate": values, "stderr": stderr, "ci_lower": low, "ci_upper": high}, index=index
    )


def _coefficients(model: LinearEffects, names: list[str], alpha: float) -> list[pd.DataFrame]:
    basis, index, tables = model.original_basis(), pd.Index(["intercept", *names]), []
    for arm, coefficients in enumerate(model.coefficients):
        stderr = np.sqrt(np.maximum(np.diag(basis @ model.covariance[arm, :, arm] @ basis.T), 0))
        table = _estimates(basis @ coefficients, stderr, model.dof, alpha, index)
        tables.append(table.assign(pvalue=pvalue(table["estimate"], stderr, model.dof)))
    return tables


def _number(value: object, digits: int) -> str:
    if not isinstance(value, float):
        return str(value)
    return f"{value:.0f}" if 10**digits <= abs(value) < 1e12 else f"{value:.{digits}g}"


def _wrap(lead: str, text: str) -> str:
    return textwrap.fill(text, _WIDTH, initial_indent=lead, subsequent_indent=" " * len(lead))
