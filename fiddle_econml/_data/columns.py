"""Validate a study's outcome, treatment, weights, clusters and known propensity."""

from __future__ import annotations

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import issparse

from fiddle_econml._data.table import Table, as_numbers, as_table, column_names, without_arrow
from fiddle_econml._utils.checks import listing
from fiddle_econml._utils.matrix import as_dense
from fiddle_econml._utils.shards import Array, total, workers

_MAX_ARMS = 20  # more values than this are a quantity, unless they are listed
CONTROL_WORDS = frozenset(
    ("no", "n", "false", "none", "control", "ctrl", "placebo", "untreated", "unexposed", "nein", "non")
)


def as_column(data: Any, role: str) -> pd.Series:
    if isinstance(data, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        return without_arrow(pd.Series(data))
    if data is None or np.isscalar(data):
        raise ValueError(f"{role} must hold one value for each row; got {data!r}.")
    table = pd.DataFrame(as_dense(as_table(data, role)))
    if table.shape[1] != 1:
        remedy = ""
        if role[0] == "T":
            remedy = (
                " Give each row its arm's label: for indicators of every arm, argmax(axis=1). For several "
                "doses, set discrete_treatment=False."
            )
        raise ValueError(f"{role} must be a single column; got {table.shape[1]} columns.{remedy}")
    return table.iloc[:, 0]


def named_columns(table: Any, role: str) -> list[pd.Series]:
    """Split a table into its columns, each with its name."""
    frame = pd.DataFrame(as_dense(table))
    return [frame.iloc[:, j].rename(name) for j, name in enumerate(column_names(table, role))]


def one_or_more_columns(data: Any, role: str) -> list[pd.Series]:
    """Split outcomes or instruments into columns. Several without names are called Z0, Z1 and so on."""
    if isinstance(data, dict) or (np.ndim(data) == 2 and np.shape(data)[1] > 1):
        return named_columns(as_table(data, role), role)
    return [as_column(data, role)]


def check_aligned(**arguments: Any) -> pd.Index | None:
    """Rows are matched by position, so lengths and any pandas indexes must agree."""
    given = {name: value for name, value in arguments.items() if value is not None}
    lengths = {
        name: value.shape[0]
        if issparse(value)
        else len(pd.DataFrame(value) if isinstance(value, dict) else value)
        for name, value in given.items()
        if not np.isscalar(value)
    }
    if len(set(lengths.values())) > 1:
        described = ", ".join(f"{name} has {length}" for name, length in lengths.items())
        raise ValueError(f"The inputs differ in length: {described} rows.")
    indexes = [(k, v.index) for k, v in given.items() if isinstance(getattr(v, "index", None), pd.Index)]
    for name, index in indexes[1:]:
        if not index.equals(indexes[0][1]):
            raise ValueError(
                f"{indexes[0][0]} and {name} have different indexes, so their rows may not match. "
                "Align them, or pass arrays to match rows by position."
            )
    return indexes[0][1] if indexes else None


def read_weights(sample_weight: Any, n_rows: int) -> Array:
    """Return weights of mean one, so that their scale changes nothing."""
    if sample_weight is None:
        return np.ones(n_rows)
    if isinstance(sample_weight, Real):
        sample_weight = np.full(n_rows, sample_weight)
    weight = as_numbers(as_column(sample_weight, "sample_weight"), "sample_weight")
    if len(weight) != n_rows:
        raise ValueError(f"sample_weight has {len(weight)} values for {n_rows} rows.")
    bad = int(total(np.sum(~np.isfinite(weight) | (weight < 0))))
    if bad:
        raise ValueError(
            f"sample_weight is negative, missing or infinite in {bad} rows. Weights must be zero or more."
        )
    if not total(weight.sum()):
        raise ValueError("sample_weight is zero in every row. At least some weights must be non-zero.")
    return weight / (total(weight.sum()) / total(np.count_nonzero(weight)))


def name_of(column: pd.Series, role: str) -> str:
    return column.name if isinstance(column.name, str) else role


def refuse_as_covariate(column: pd.Series, table: Table, role: str) -> None:
    """The name alone proves nothing: `dose > 0` is called "dose" too."""
    named = isinstance(table, pd.DataFrame) and isinstance(column.name, str) and column.name in table
    if named and not total((table[column.name].astype(object) != column.astype(object)).sum()):
        raise ValueError(
            f"{role} contains {column.name!r}, the outcome or treatment, or the instrument, itself. "
            "Drop that column."
        )


def called(column: pd.Series, role: str) -> str:
    return f"{role} ({column.name!r})" if isinstance(column.name, str) else role


def _refuse_gaps(column: pd.Series, role: str, remedy: str = "Drop those rows or fill them in.") -> None:
    n_infinite = column.isin([np.inf, -np.inf]).sum() if column.dtype.kind in "fO" else 0
    missing, infinite = total([column.isna().sum(), n_infinite]).astype(int)
    if missing:
        raise ValueError(f"{called(column, role)} is missing (NaN) in {missing} rows. {remedy}")
    if infinite:
        raise ValueError(
            f"{called(column, role)} is infinite in {infinite} rows. Drop or correct those rows."
        )


def distinct_values(column: pd.Series, role: str) -> list[Any]:
    """The values that occur: in a categorical's own order, otherwise sorted."""
    _refuse_gaps(column, role)
    found = {value for part in workers().gather(column.unique().tolist()) for value in part}
    if isinstance(column.dtype, pd.CategoricalDtype):
        order = workers().gather(column.cat.categories.tolist())
        return [value for value in dict.fromkeys(v for part in order for v in part) if value in found]
    try:
        return sorted(value.item() if isinstance(value, np.generic) else value for value in found)
    except TypeError:
        raise ValueError(
            f"{called(column, role)} mixes types, such as numbers and text: "
            f"{listing(sorted(found, key=str))}. Use one type."
        ) from None


def _codes(column: pd.Series, values: list[Any]) -> Array:
    codes, present = pd.factorize(column)
    position = {value: code for code, value in enumerate(values)}
    return np.array([position[value] for value in present.tolist()], dtype=np.int64)[codes]


def read_outcome(column: pd.Series, discrete: bool, may_lack: bool) -> tuple[Array, Any, Array | None]:
    """Return the outcome, its event, and which rows have it; the last is None if all do.

    A row without an outcome gets a stand-in, to which nothing gives any weight.
    """
    observed = column.notna().to_numpy()
    if not may_lack or not total(np.count_nonzero(~observed)):
        return *_read_complete(column, discrete), None
    if not total(np.count_nonzero(observed)):
        raise ValueError(f"{called(column, 'Y')} is missing in every row, so there is nothing to estimate.")
    values, event = _read_complete(column[observed], discrete)
    y = np.full(len(column), np.concatenate(workers().gather(values[:1]))[0])
    y[observed] = values
    return y, event, observed


def _read_complete(column: pd.Series, discrete: bool) -> tuple[Array, Any]:
    _refuse_gaps(
        column, "Y", "To keep them and weight for the loss, set missing_outcome='weight'. Or drop them."
    )
    if not discrete:
        try:
            y = as_numbers(column, called(column, "Y")).copy()
        except ValueError as error:
            raise ValueError(f"{error} For an outcome with two labels, set discrete_outcome=True.") from None
        _refuse_gaps(pd.Series(y, name=column.name), "Y")
        return y, None if total(np.count_nonzero((y != 0) & (y != 1))) else 1
    values = distinct_values(column, "Y")
    if len(values) != 2:
        raise ValueError(
            f"discrete_outcome=True needs an outcome with two values, but {called(column, 'Y')} "
            f"has {len(values)}: {listing(values)}."
        )
    return _codes(column, values).astype(float), values[1]


def read_treatment(column: pd.Series, categories: Any, role: str = "T") -> tuple[Array, list[Any]]:
    arms = distinct_values(column, role)
    subject = called(column, role)
    if len(arms) == 1:
        raise ValueError(
            f"{subject} has only one value, {listing(arms)}. An effect needs both treated and control rows."
        )
    if isinstance(categories, str) and categories == "auto":
        fractional = any(isinstance(arm, float) and not arm.is_integer() for arm in arms)
        if len(arms) > (_MAX_ARMS // 2 if fractional else _MAX_ARMS):
            raise ValueError(
                f"{subject} has {len(arms)} distinct values and looks continuous. For the effect of a dose, "
                "set discrete_treatment=False. Or group the values into arms, or list the arms in categories."
            )
        return _codes(column, arms), arms
    listed = pd.Series(categories, dtype=object).tolist() if np.ndim(categories) == 1 else []
    if len(listed) != len(arms) or set(listed) != set(arms):
        raise ValueError(
            f"categories must be 'auto', or list each arm of {subject} once with the control first. "
            f"The arms are {listing(arms, 20)}; got {categories!r}."
        )
    arms = [arms[arms.index(label)] for label in listed]
    return _codes(column, arms), arms


def read_dose(column: pd.Series, role: str = "T") -> Array:
    _refuse_gaps(column, role)
    try:
        dose = as_numbers(column, called(column, role)).copy()
    except ValueError as error:
        remedy = "Give each of its levels a number, such as its .cat.codes if they are evenly spaced"
        raise ValueError(
            f"{error} A dose is a number. {remedy}; or for arms, set discrete_treatment=True."
        ) from None
    _refuse_gaps(pd.Series(dose, name=column.name), role)
    return dose


def has_own_order(column: pd.Series) -> bool:
    """`astype("category")` merely sorts the labels."""
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return False
    return bool(column.cat.ordered or not column.cat.categories.is_monotonic_increasing)


def doubt_control(arms: list[Any]) -> list[str]:
    """Sorting puts "treated" before "untreated", which would silently turn the effect's sign."""
    likely = [arm for arm in arms if str(arm).strip().casefold() in CONTROL_WORDS]
    if not likely or likely[0] == arms[0]:
        return []
    return [
        f"The control arm is {arms[0]!r}, which sorts first, and not {likely[0]!r}. To choose it, list the "
        "arms in categories, control first."
    ]


def read_groups(groups: Any) -> Array | None:
    if groups is None:
        return None
    return read_codes(as_column(groups, "groups"), "groups")


def read_codes(column: pd.Series, role: str) -> Array:
    """Number the labels as they first appear."""
    _refuse_gaps(column, role)
    labels = dict.fromkeys(label for part in workers().gather(column.unique().tolist()) for label in part)
    return _codes(column, list(labels))


def read_propensity(propensity: Any, n_rows: int, n_arms: int) -> Array | None:
    if propensity is None:
        return None
    forms = (
        "propensity must be the probability of treatment (a number, or one for each row) "
        "or the probability of "
        f"every arm, control first (shape ({n_arms},) or ({n_rows}, {n_arms}))"
    )
    try:
        values = np.array(propensity, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"{forms}; it is not numeric.") from None
    if n_arms == 2 and values.shape in ((), (n_rows,), (n_rows, 1)):
        values = np.column_stack([1 - values, values])
    elif values.shape not in ((n_arms,), (n_rows, n_arms)):
        raise ValueError(f"{forms}; got shape {values.shape}.")
    if not ((values > 0) & (values < 1)).all():
        raise ValueError("propensity must lie strictly between 0 and 1, with no missing values.")
    if not np.allclose(values.sum(axis=-1), 1, atol=1e-2):
        raise ValueError("propensity must sum to one over the arms.")
    return np.broadcast_to(values, (n_rows, n_arms)).copy()
