"""From a file and the column options to the arguments of `FIDDLE.fit`."""

from __future__ import annotations

import re
from argparse import Namespace
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fiddle_econml._base.checks import listing
from fiddle_econml._cli.files import Sheet, read_sheet
from fiddle_econml._cli.names import Header, split_list
from fiddle_econml._cli.values import Columns, label_key
from fiddle_econml._data.inputs import CONTROL_WORDS

_IDENTIFIER = re.compile(r"(^|[\W_])(id|key|seqn|index|row)$|^id[\W_]", re.IGNORECASE)
_TRUTH = {"no": 0, "n": 0, "false": 0, "yes": 1, "y": 1, "true": 1}


@dataclass
class Study:
    arguments: dict[str, Any]
    discrete_outcome: bool
    treated: Any  # the arm that --treated names, if any
    n_dropped: int


def read_study(options: Namespace, notes: list[str]) -> Study:
    wanted = {"--treatment": options.treatment, "--outcome": options.outcome}
    sheet = read_sheet(options.data, wanted, encoding=options.encoding, sheet=options.sheet, notes=notes)
    header, arguments = Header(sheet.table.column_names), dict[str, Any]()
    by_role = {"Y": "outcome", "T": "treatment", "sample_weight": "weights", "groups": "groups"}
    if re.fullmatch(r"[-+]?\d*\.?\d+", options.propensity or ""):
        arguments["propensity"] = float(options.propensity)
    else:
        by_role["propensity"] = "propensity"
    roles = {
        role: header.find(getattr(options, option), f"--{option}")
        for role, option in by_role.items()
        if getattr(options, option) is not None
    }
    if roles["Y"] == roles["T"]:
        raise ValueError(f"--outcome and --treatment are both {roles['Y']!r}.")

    missing = [value for text in options.missing or [] for value in split_list(text)]
    columns = Columns(sheet, options.decimal, missing, notes)
    verbatim = set(header.find_all(options.categorical, "--categorical"))
    for role, name in roles.items():
        arguments[role] = columns.read(header.names.index(name), verbatim=name in verbatim)
    keep = _complete_rows(arguments["Y"], arguments["T"], sheet, options.drop_missing, notes)
    covariates = [
        columns.read(position, verbatim=header.names[position] in verbatim)
        for position in _covariate_positions(header, roles, options)
    ]
    arguments["W"] = _covariate_table(covariates, notes)
    if not keep.all():
        arguments = {k: v[keep] if hasattr(v, "iloc") else v for k, v in arguments.items()}

    arguments["T"] = _ordered_arms(_as_labels(arguments["T"]), options.control, notes).cat.as_ordered()
    arguments["Y"], discrete = _outcome(arguments["Y"], options.event, notes)
    treated = None if options.treated is None else _find(options.treated, arguments["T"], "--treated")
    return Study(arguments, discrete, treated, int((~keep).sum()))


def _complete_rows(Y: pd.Series, T: pd.Series, sheet: Sheet, drop: bool, notes: list[str]) -> pd.Series:
    keep = Y.notna() & T.notna()
    if not keep.all():
        lacking = " or ".join(repr(column.name) for column in (Y, T) if column.isna().any())
        problem = f"{(~keep).sum()} of {len(keep)} rows lack {lacking}"
        if not keep.any():
            raise ValueError(f"{problem}, so there is nothing to estimate.")
        if not drop:
            first = sheet.place(int(keep.argmin()))
            raise ValueError(f"{problem}, the first on {first}. Give --drop-missing to leave them out.")
        notes.append(f"{problem} and were left out. The estimate applies to the rest.")
    return keep


def _covariate_positions(header: Header, roles: dict[str, str], options: Namespace) -> list[int]:
    excluded = set(header.find_all(options.exclude, "--exclude"))
    if options.covariates is None:
        chosen = set(header.names) - set(roles.values())
    else:
        chosen = set(header.find_all(options.covariates, "--covariates"))
        for name in chosen & {roles["Y"], roles["T"]}:
            raise ValueError(f"--covariates has {name!r}, which is the outcome or the treatment.")
    chosen -= excluded
    repeated = [name for name, count in Counter(header.names).items() if count > 1 and name in chosen - {""}]
    if repeated:
        raise ValueError(f"Several columns are named {listing(repeated)}. Rename or remove the repeats.")
    return [position for position, name in enumerate(header.names) if name in chosen]


def _covariate_table(columns: list[pd.Series], notes: list[str]) -> pd.DataFrame | None:
    empty = [column.name for column in columns if column.name and column.isna().all()]
    if empty:
        notes.append(f"Columns with no values were left out: {listing(empty)}.")
    if any(not column.name and column.notna().any() for column in columns):
        notes.append("A column with no name, such as row numbers, was left out. Name it to adjust for it.")
    kept = {column.name: column for column in columns if column.name and column.name not in empty}
    if identifiers := [name for name, column in kept.items() if _is_identifier(column)]:
        notes.append(
            f"These columns look like identifiers, yet were adjusted for: {listing(identifiers)}. If the "
            "file is sorted, they can give away the treatment or outcome. Give them to --exclude."
        )
    if not kept:
        notes.append("There are no covariates, so nothing was adjusted for.")
    return pd.DataFrame(kept) if kept else None


def _is_identifier(column: pd.Series) -> bool:
    """Distinct whole numbers that are named like an identifier, are sorted, or nearly fill their range."""
    if column.dtype.kind not in "iuf":
        return False
    values = column.to_numpy(dtype=float, na_value=np.nan)
    if not (values == values.round()).all() or not column.is_unique:
        return False
    name = str(column.name)
    named = _IDENTIFIER.search(name) or name.casefold().endswith("id")
    return bool(named or column.is_monotonic_increasing or np.ptp(values) < 2 * len(values))


def _as_labels(column: pd.Series) -> pd.Series:
    if column.dtype.kind == "f" and (column == column.round()).all() and column.abs().max() < 2**53:
        column = column.astype(np.int64)
    column = column.astype("category").cat.remove_unused_categories()
    labels = column.cat.categories
    answers = [_TRUTH.get(label_key(label)) for label in labels]
    if len(labels) > 2 and None not in answers:  # Y and Yes, or N and No
        usual = {answer: label for label, answer in zip(labels, answers, strict=True)}
        spellings = {label: usual[answer] for label, answer in zip(labels, answers, strict=True)}
        return column.astype(object).map(spellings).astype("category")
    return column


def _find(text: str, column: pd.Series, option: str) -> Any:
    labels = column.cat.categories.tolist()
    number = pd.to_numeric(text, errors="coerce")
    matches = [label for label in labels if label == text]
    matches += [label for label in labels if label == number or label_key(label) == label_key(text)]
    if not matches:
        raise ValueError(f"{option} {text!r} is not a value of {column.name!r}: {listing(labels, 20)}.")
    return matches[0]


def _first(column: pd.Series, label: Any) -> pd.Series:
    return column.cat.reorder_categories([label, *column.cat.categories.drop(label)])


def _ordered_arms(T: pd.Series, control: str | None, notes: list[str]) -> pd.Series:
    if control is not None:
        return _first(T, _find(control, T, "--control"))
    arms = T.cat.categories.tolist()
    if T.cat.ordered or not isinstance(arms[0], str):
        return T
    obvious = [arm for arm in arms if label_key(arm) in CONTROL_WORDS]
    if len(obvious) == 1:
        return _first(T, obvious[0])
    notes.append(f"{arms[0]!r} was taken as the control arm, being first in order. Choose with --control.")
    return T


def _outcome(Y: pd.Series, event: str | None, notes: list[str]) -> tuple[pd.Series, bool]:
    """Return the outcome, and whether it is binary; if so, the event is its second category."""
    numeric = not isinstance(Y.dtype, pd.CategoricalDtype)
    if numeric and event is None:
        binary = set(Y.unique()) == {0, 1}
        return _as_labels(Y) if binary else Y, binary
    Y = _as_labels(Y)
    labels = Y.cat.categories.tolist()
    if len(labels) != 2:
        raise ValueError(
            f"The outcome {Y.name!r} must be numbers or two labels, and --event needs two values. "
            f"It has {len(labels)}: {listing(labels)}."
        )
    chosen = labels[1] if event is None else _find(event, Y, "--event")
    answers = [_TRUTH.get(label_key(label)) for label in labels]
    if event is None and set(answers) == {0, 1}:
        chosen = labels[answers.index(1)]
    elif event is None:
        notes.append(f"{chosen!r} was taken as the event, being second in order. Choose with --event.")
    return _first(Y, labels[1 - labels.index(chosen)]), True
