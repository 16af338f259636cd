"""The command's results for programs: the JSON, each row's effect and the balance table."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from fiddle_econml._aipw.inference import Effect
from fiddle_econml._aipw.ratio import strength
from fiddle_econml._cli.arguments import Study
from fiddle_econml._cli.report import Report
from fiddle_econml._data.survival import Survival
from fiddle_econml._estimator.new_rows import effects_at
from fiddle_econml._result.curve import dose_response
from fiddle_econml._result.instrument_summary import InstrumentFindings
from fiddle_econml._result.result import Result
from fiddle_econml._result.summary import Findings
from fiddle_econml._result.tables import effect_row
from fiddle_econml._utils.checks import tidy

_MOST_BALANCE_LINES = 1000
_FORMULA = ("=", "+", "-", "@")


def record(report: Report, study: Study) -> dict[str, Any]:
    findings = report.findings
    Y = study.arguments["Y"]
    effects = []
    for k, (effect, comparison) in enumerate(zip(findings.asked, findings.comparisons, strict=True)):
        e_values = findings.e_values(comparison) or (None, None)
        test = findings.heterogeneity(comparison)
        effects.append(
            {
                **{key: _finite(value) for key, value in effect_row(effect).items()},
                "treated": _plain(effect.T1),
                "control": _plain(effect.T0),
                **dict(zip(("mean_control", "mean_treated"), effect.arm_means or (None, None), strict=True)),
                "unadjusted": _beside(findings.unadjusted, k),
                "overlap": _beside(findings.overlap, k),
                **dict(zip(("e_value", "e_value_interval"), e_values, strict=True)),
                "heterogeneity_pvalue": test and test.pvalue,
            }
        )
    return {
        **effects[0 if study.treated is None else findings.schema.arms.index(study.treated) - 1],
        "n": len(Y),
        "n_dropped": int((~study.kept).sum()),
        "n_missing_outcome": int((Y.time if isinstance(Y, Survival) else Y).isna().sum()),
        "effects": effects,
        "curve": _curve(findings),
        "instrument": _instrument(findings),
        "measure": findings.asked[0].measure,
        "risk_curves": None if findings.schema.timing is None else _records(findings.risk_curves),
        "balance": _balance(report),
        "subgroups": _subgroups(report.subgroups),
        "policy": _policy(report),
        "column_kinds": findings.schema.column_kinds,
        "warnings": report.warnings,
    }


def effects_by_row(result: Result, study: Study) -> str:
    """One line for each row of the file, to be joined to it. Rows that were left out are empty."""
    comparisons = result.treatment.comparisons()
    effects = effects_at(result, study.arguments["X"])
    weights = np.column_stack([comparison.weights(effects.shape[1]) for comparison in comparisons])
    names = ["effect"]
    if len(comparisons) > 1:
        names = [f"effect of {result.treatment.short_name(comparison)}" for comparison in comparisons]
    values = np.full((len(study.kept), len(names)), np.nan)
    values[study.kept.to_numpy()] = effects @ weights
    return pd.DataFrame(values, pd.RangeIndex(1, len(values) + 1, name="row"), names).to_csv(
        float_format="%.6g"
    )


def balance_as_csv(table: pd.DataFrame) -> str:
    """One line for each covariate, level, stage and arm. A name that begins like a formula stays text."""
    long = _in_long_form(table)
    for name in ("covariate", "level", "arm"):
        long[name] = [
            f"'{x}" if isinstance(x, str) and x.lstrip().startswith(_FORMULA) else x for x in long[name]
        ]
    return long.to_csv(index=False)


def _in_long_form(table: pd.DataFrame) -> pd.DataFrame:
    parts = []
    for stage, arm in dict.fromkeys(column[:2] for column in table.columns):
        statistics = {name: table[stage, arm, name] for *own, name in table.columns if own == [stage, arm]}
        parts.append(pd.DataFrame({"weighting": stage, "arm": _plain(arm), **statistics}).reset_index())
    return pd.concat(parts, ignore_index=True)


def _balance(report: Report) -> list[dict[str, Any]] | None:
    """That of a wide table is left to --balance."""
    try:
        table = report.balance_table()
    except ValueError:  # doses have none, and nor has a fit without covariates
        return None
    return _records(_in_long_form(table)) if len(table) <= _MOST_BALANCE_LINES else None


def _subgroups(table: pd.DataFrame | None) -> list[dict[str, Any]] | None:
    if table is None:
        return None
    if table.index.nlevels == 1:
        table = pd.concat(
            {table.index.name: table.set_axis(table.index.map(str))}, names=["variable", "level"]
        )
    return _records(table.reset_index())


def _policy(report: Report) -> dict[str, Any] | None:
    if (policy := report.policy) is None:
        return None
    ranking = report.ranking
    return {
        "rule": policy._lines,
        "shares": [{"arm": _plain(tidy(arm)), "share": share} for arm, share in policy.shares.items()],
        "gain": effect_row(policy.gain),
        "autoc": ranking and effect_row(ranking.autoc),
        "qini": ranking and effect_row(ranking.qini),
    }


def _records(table: pd.DataFrame) -> list[dict[str, Any]]:
    return [
        {
            str(name): _finite(value) if isinstance(value, float) else _plain(value)
            for name, value in line.items()
        }
        for line in table.to_dict("records")
    ]


def _curve(findings: Findings) -> list[dict[str, float]] | None:
    if "curve" not in findings.treatment.panels:
        return None
    table = dose_response(findings.result, None, None, findings.asked[0].alpha)
    return table.assign(reference=table.attrs["reference"]).reset_index().to_dict("records")


def _instrument(findings: Findings) -> dict[str, Any] | None:
    if not isinstance(findings, InstrumentFindings):
        return None
    return {
        **dict(zip(("reduced_form", "first_stage"), findings.stages.to_dict("records"), strict=True)),
        "f_statistic": _finite(strength(findings.joint)),
        "anderson_rubin": [list(map(_finite, piece)) for piece in findings.asked[0].anderson_rubin or ()],
    }


def _finite(value: float) -> float | None:
    """JSON has no infinity, so an end without a bound is null."""
    return value if np.isfinite(value) else None


def _beside(effects: list[Effect], k: int) -> dict[str, float] | None:
    return effect_row(effects[k]) if effects else None


def _plain(label: Any) -> Any:
    return label if isinstance(label, bool | int | float | str | list) else str(label)
