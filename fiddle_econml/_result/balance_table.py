"""The first table of a paper: the covariates in each arm, before and after weighting."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from fiddle_econml._aipw.balance import Balance
from fiddle_econml._aipw.scores import Key
from fiddle_econml._data.kinds.blocks import OWN_VARIANCE, Block, NumberBlock, WordBlock
from fiddle_econml._data.schema import Schema
from fiddle_econml._data.variables import MISSING, OTHER, Variable, as_date, variables_of
from fiddle_econml._result.result import Result
from fiddle_econml._result.tables import index_in_own_order
from fiddle_econml._utils.arithmetic import ratio_or_zero
from fiddle_econml._utils.rounding import rounded
from fiddle_econml._utils.shards import Array

STAGES = ("before", "after")
_OF_A_WIDE_BLOCK = 5  # of its words or levels, the least balanced before weighting
_ROUNDING = 1e-6
_SECONDS_IN_A_DAY = 86_400


@dataclass
class _Line:
    """The arrays are (stages, arms)."""

    covariate: str
    level: str
    means: Array
    variances: Array | None = None  # None for a fraction of the rows
    is_time: bool = False


def balance_table(result: Result, key: Key, control: int, formatted: bool) -> pd.DataFrame:
    """Both stages' differences are in units of the two arms' pooled standard deviation before weighting."""
    balance = _balance(result, key)
    assert balance.means is not None
    assert balance.variances is not None
    lines = _lines(result.schema, balance)
    arms = result.treatment.labels
    sizes = result.population("ate").sizes
    means = np.array([line.means for line in lines]).reshape(len(lines), len(STAGES), len(arms))
    is_fraction = np.array([line.variances is None for line in lines], dtype=bool)[:, None, None]
    variances = np.reshape(
        [line.means * (1 - line.means) if line.variances is None else line.variances for line in lines],
        means.shape,
    )
    differences = means - means[:, :, [control]]
    pooled = np.sqrt((variances[:, :1] + variances[:, :1, [control]]) / 2)
    with np.errstate(divide="ignore", invalid="ignore"):
        statistics = {
            "count": np.where(is_fraction, means * sizes, np.nan),
            "percent": np.where(is_fraction, 100 * means, np.nan),
            "mean": np.where(is_fraction, np.nan, means),
            "sd": np.where(is_fraction, np.nan, np.sqrt(variances)),
            "smd": np.where(differences == 0, 0, differences / pooled),
            "variance_ratio": np.where(is_fraction, np.nan, variances / variances[:, :, [control]]),
        }
    columns = {
        (stage, label, name): values[:, k, arm]
        for k, stage in enumerate(STAGES)
        for arm, label in enumerate(arms)
        for name, values in statistics.items()
        if arm != control or name not in ("smd", "variance_ratio")
    }
    table = pd.DataFrame(dict(enumerate(columns.values())))
    table.columns = index_in_own_order(list(columns), ["weighting", "arm", "statistic"])
    table.index = index_in_own_order([(line.covariate, line.level) for line in lines], ["covariate", "level"])
    return _formatted(table, lines, arms) if formatted else table


def _balance(result: Result, key: Key) -> Balance:
    if not result.treatment.categories:
        raise ValueError("balance_table compares arms, and a dose has none. Use diagnostics().balance.")
    if not result.schema.encoders:
        raise ValueError("This fit has no covariates, so there is no balance to show.")
    balance = result.population(key).balance
    if balance is None and isinstance(key, int) and len(result.schema.arms) > 2:
        raise ValueError(
            "With more than two arms, balance_table takes the targets 'ate', 'overlap' and 'trimmed'."
        )
    if balance is None or balance.means is None:
        raise ValueError(
            "This older fit kept no means of the covariates. Fit again, or use diagnostics().balance."
        )
    return balance


def _lines(schema: Schema, balance: Balance) -> list[_Line]:
    """Each column's lines stand together, in the caller's order."""
    assert balance.means is not None
    assert balance.variances is not None
    means, variances = (np.moveaxis(each, -1, 0) for each in (balance.means, balance.variances))
    kinds = schema.column_kinds
    by_column: dict[str, list[_Line]] = {name: [] for name in schema.input_names}
    shown_whole = set()  # categories that have a line for every level, so that their parts would add nothing
    start = 0
    for encoder in schema.encoders:
        for variable in variables_of(encoder):
            if variable.levels is not None and variable.rest != OTHER:
                shown_whole.add(variable.name)
            is_code = variable.levels is None and kinds.get(variable.name) == "category"  # it has no mean
            if not is_code:
                by_column[variable.name] += _of_variable(variable, means[start:], variances[start:])
        start += len(encoder.sources)
    for source, block in schema.blocks:
        own = slice(start, start + block.width)
        if source not in shown_whole:
            by_column[source] += _of_block(source, block, means[own], variances[own], balance.before[:, own])
        start += block.width
    return [line for lines in by_column.values() for line in lines]


def _of_block(
    source: str, block: Block, means: Array, variances: Array, differences: Array
) -> Iterator[_Line]:
    """The words' weights and the season's waves serve the models, but would tell a reader nothing."""
    if (isinstance(block, WordBlock) and block.idf is not None) or block.part.startswith("season"):
        return
    shown = np.arange(block.width)
    if block.width >= OWN_VARIANCE:
        shown = np.argsort(-np.abs(differences).max(axis=0), kind="stable")[:_OF_A_WIDE_BLOCK]
    names = block.column_names(source)
    for j in shown:
        level = names[j].removeprefix(source).lstrip(":= ")
        if block.part.startswith("length"):
            level = f"log {level}"
        yield _Line(source, level, means[j], variances[j] if isinstance(block, NumberBlock) else None)


def _of_variable(variable: Variable, means: Array, variances: Array) -> Iterator[_Line]:
    """Take the stand-ins for missing values back out of the (outputs, stages, arms) moments."""
    name = variable.name
    lacking = np.zeros(means.shape[1:]) if variable.missing is None else means[variable.missing]
    fill = variable.fill[:, None, None]
    if variable.levels is not None:
        fractions = (means[variable.outputs] - fill * lacking).clip(0, 1)
        by_level = dict(zip(variable.levels, fractions, strict=True))
        if variable.rest is not None:
            rest = {variable.rest: (1 - lacking - fractions.sum(axis=0)).clip(0, 1)}
            by_level = rest | by_level if len(by_level) == 1 else by_level | rest
        yield from (_Line(name, level, fraction) for level, fraction in by_level.items())
    else:
        [shift] = means[variable.outputs] - fill
        [variance] = variances[variable.outputs]
        own_shift = ratio_or_zero(shift, 1 - lacking)
        own_variance = np.maximum(ratio_or_zero(variance + shift**2, 1 - lacking) - own_shift**2, 0)
        mean = fill[0] + own_shift
        if np.allclose(own_variance, mean * (1 - mean), rtol=_ROUNDING, atol=_ROUNDING**2):  # it is 0 or 1
            yield _Line(name, "1", (mean * (1 - lacking)).clip(0, 1))
        else:
            yield _Line(name, "", mean, own_variance, variable.is_time)
    if variable.missing is not None:
        yield _Line(name, MISSING, lacking)


def _formatted(table: pd.DataFrame, lines: list[_Line], arms: list[object]) -> pd.DataFrame:
    """Cells such as "120 (34.5%)" and "61.2 (16.9)", and the other arms' comparisons with the control."""
    by_key = dict(zip(table.columns, table.to_numpy().T, strict=True))
    columns: dict[tuple[object, ...], list[str]] = {}
    for stage in STAGES:
        for arm in arms:
            parts = (by_key[stage, arm, name] for name in ("count", "percent", "mean", "sd"))
            columns[stage, str(arm)] = [_cell(*cell) for cell in zip(lines, *parts, strict=True)]
        for name, heading in (("smd", "SMD"), ("variance_ratio", "Var. ratio")):
            for arm in (arm for arm in arms if (stage, arm, name) in by_key):
                cells = ["" if np.isnan(value) else f"{value:z.2f}" for value in by_key[stage, arm, name]]
                columns[stage, heading if len(arms) == 2 else f"{heading}, {arm}"] = cells
    shown = pd.DataFrame(dict(enumerate(columns.values())), table.index)
    return shown.set_axis(index_in_own_order(list(columns), ["weighting", ""]), axis=1)


def _cell(line: _Line, count: float, percent: float, mean: float, sd: float) -> str:
    if line.variances is None:
        return f"{count:.0f} ({percent:.1f}%)"
    if line.is_time:
        days = sd / _SECONDS_IN_A_DAY
        return f"{as_date(mean)[:10]} ({rounded(days, min(days / 6, 10))} days)"
    precision = min(float(np.sqrt(line.variances[0].mean())) / 6, 10)  # the same in all the line's cells
    return f"{rounded(mean, precision)} ({rounded(sd, precision)})"
