"""From a file and the column options to the arguments of `FIDDLE.fit`."""

from __future__ import annotations

import re
from argparse import Namespace
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fiddle_econml._data.columns import CONTROL_WORDS
from fiddle_econml._data.kinds.reader import KINDS
from fiddle_econml._data.survival import Survival
from fiddle_econml._io.names import Header, split_list
from fiddle_econml._io.reader import read_sheet
from fiddle_econml._io.sheet import Request, Sheet
from fiddle_econml._io.stray_rows import refuse_stray_rows
from fiddle_econml._io.values import Columns, Use, label_key
from fiddle_econml._utils.checks import check_choice, listing

_IDENTIFIER = re.compile(r"(^|[\W_])(id|key|seqn|index|row)$|^id[\W_]", re.IGNORECASE)
_ROW_NUMBERS = re.compile(r"(Unnamed: \d+(\.\d+)*|\.\.\.1|__index_level_\d+__)?")
_USES: dict[str, Use] = {"T": "arm", "groups": "identifier", "status": "arm"}
_TOP_ROWS = 20  # that rule most columns out as identifiers
_TRUTH = {"no": 0, "n": 0, "false": 0, "yes": 1, "y": 1, "true": 1}


@dataclass
class Study:
    arguments: dict[str, Any]
    discrete_outcome: bool
    treated: Any  # the arm that --treated names, if any
    kept: pd.Series  # which of the file's rows are used
    column_kinds: dict[str, str]  # of the covariates and instruments whose kind was declared
    subgroups: pd.DataFrame | None = None


def read_study(options: Namespace, notes: list[str]) -> Study:
    wanted = {"--treatment": options.treatment, "--outcome": options.outcome}
    if options.dose and "," in options.treatment:  # several doses, unless a column has that very name
        del wanted["--treatment"]
    skipped = frozenset(line for lines in options.skip_lines or [] for line in lines)
    sheet = read_sheet(options.data, Request(wanted, options.encoding, options.sheet, skipped, notes))
    header = Header(sheet.table.column_names)
    arguments = dict[str, Any]()
    by_role = {"Y": "outcome", "status": "status", "sample_weight": "weights", "groups": "groups"}
    doses = header.find_all([options.treatment], "--treatment") if "--treatment" not in wanted else []
    if re.fullmatch(r"[-+]?\d*\.?\d+", options.propensity or ""):
        arguments["propensity"] = float(options.propensity)
    else:
        by_role["propensity"] = "propensity"
    roles = {
        role: header.find(getattr(options, option), f"--{option}")
        for role, option in by_role.items()
        if getattr(options, option) is not None
    }
    roles["T"] = doses[0] if doses else header.find(options.treatment, "--treatment")
    roles |= {f"T{k}": name for k, name in enumerate(doses[1:], 1)}
    instruments = header.find_all([options.instrument], "--instrument") if options.instrument else []
    roles |= {f"Z{k or ''}": name for k, name in enumerate(instruments)}
    if roles["Y"] in _treatments(roles):
        option = "--instrument" if roles["Y"] in instruments else "--treatment"
        raise ValueError(f"--outcome and {option} are both {roles['Y']!r}.")

    if roles.get("status") in (roles["Y"], *_treatments(roles)):
        raise ValueError(f"--status is {roles['status']!r}, which is the outcome or the treatment.")

    missing = [value for text in options.missing or [] for value in split_list(text)]
    refuse_stray_rows(sheet, header.names.index(roles["Y"]), missing)
    columns = Columns(sheet, options.decimal, options.dates, missing, notes)
    kinds = _declared_kinds(header, options)
    for role, name in roles.items():
        use: Use = (
            "verbatim"
            if kinds.get(name) == "category"
            else "number"
            if role == "T" and options.dose
            else _USES.get(role, "number")
        )
        arguments[role] = columns.read(header.names.index(name), use)
    given = [arguments[role] for role in roles if role != "Y" and not (role == "status" and options.cause)]
    keep = _complete_rows(arguments["Y"], given, sheet, options, notes)
    for letter, names in (("T", doses), ("Z", instruments)):
        if len(names) > 1:
            arguments[letter] = pd.concat(
                [arguments.pop(role) for role in roles if role[0] == letter], axis=1
            )
    modifiers = header.find_all(options.modifiers, "--modifiers")
    positions = _covariate_positions(sheet, header, roles, modifiers, options, notes)
    table = _covariate_table(columns.frame(positions, kinds), kinds, notes)
    arguments |= _modifiers_and_controls(table, modifiers, options.model_final == "flexible")
    if names := header.find_all(options.subgroups, "--subgroups"):
        for name in set(names) & {roles["Y"], roles.get("status"), *_treatments(roles)}:
            raise ValueError(f"--subgroups has {name!r}, which is the outcome or the treatment.")
        quietly = Columns(
            sheet, options.decimal, options.dates, missing, []
        )  # the covariates have their notes
        arguments["subgroups"] = quietly.frame([header.names.index(name) for name in names], kinds)
    if not keep.all():
        arguments = {k: v[keep] if hasattr(v, "iloc") else v for k, v in arguments.items()}

    treated = None
    if not options.dose:
        T = _as_labels(arguments["T"])
        control, treated = (
            None if text is None else _find(_label_of(text, sheet, roles["T"]), T, option)
            for text, option in ((options.control, "--control"), (options.treated, "--treated"))
        )
        arguments["T"] = _ordered_arms(T, control, treated, notes).cat.as_ordered()
    discrete = False
    if "status" in roles:
        arguments["Y"] = _survival(arguments["Y"], arguments.pop("status"), sheet, options, notes)
    else:
        event = options.event and _label_of(options.event, sheet, roles["Y"])
        observed, discrete = _outcome(arguments["Y"].dropna(), event, notes)
        arguments["Y"] = observed.reindex(arguments["Y"].index)
    used = {*instruments, *(() if table is None else table)}
    subgroups = arguments.pop("subgroups", None)
    return Study(
        arguments,
        discrete,
        treated,
        keep,
        {name: kind for name, kind in kinds.items() if name in used},
        subgroups,
    )


def _survival(
    time: pd.Series, status: pd.Series, sheet: Sheet, options: Namespace, notes: list[str]
) -> Survival:
    """Without --cause, the status is read as an outcome with two values is."""
    name = str(status.name)
    labels = _as_labels(status)
    if options.cause is not None:
        return Survival(time, labels, cause=_find(_label_of(options.cause, sheet, name), labels, "--cause"))
    values = labels.cat.categories.tolist()
    answers = [_TRUTH.get(label_key(label), label) for label in values]
    if options.event is not None:
        event = _find(_label_of(options.event, sheet, name), labels, "--event")
        if len(values) > 2:
            notes.append(
                f"Every value of {name!r} but {event!r} counts as censored. If some compete, use --cause."
            )
        return Survival(time, labels.eq(event))
    if not set(answers) <= {0, 1}:
        raise ValueError(
            f"--status {name!r} has the values {listing(values)}. Give --event with the one that marks the "
            "event; or if several events compete, give --cause with one of them."
        )
    return Survival(
        time, labels.isin([label for label, answer in zip(values, answers, strict=True) if answer])
    )


def _declared_kinds(header: Header, options: Namespace) -> dict[str, str]:
    """--categorical A is the same as --kinds A=category."""
    kinds = dict.fromkeys(header.find_all(options.categorical, "--categorical"), "category")
    for item in (item for text in options.kinds or [] for item in split_list(text)):
        given, equals, kind = item.rpartition("=")
        if not equals:
            raise ValueError(f"--kinds has {item!r}. Give each column with its kind, as in note=text.")
        name = header.find(given, "--kinds", repeats=True)
        kind = kind.strip().lower()
        check_choice(f"The kind of {name!r} in --kinds", kind, KINDS)
        if kinds.setdefault(name, kind) != kind:
            raise ValueError(f"Column {name!r} is declared both {kinds[name]} and {kind}. Choose one.")
    return kinds


def _treatments(roles: dict[str, str]) -> set[str]:
    """The treatment's columns, and the instrument."""
    return {name for role, name in roles.items() if role[0] in "TZ"}


def _modifiers_and_controls(
    table: pd.DataFrame | None, modifiers: list[str], by_default_all: bool
) -> dict[str, Any]:
    if empty := [name for name in modifiers if table is None or name not in table]:
        raise ValueError(f"--modifiers has {listing(empty)}, with no values. Leave that out.")
    if table is None or not modifiers:
        return {"X" if by_default_all else "W": table}
    chosen = table.columns.isin(modifiers)
    return {"X": table.loc[:, chosen], "W": None if chosen.all() else table.loc[:, ~chosen]}


def _complete_rows(
    Y: pd.Series, given: list[pd.Series], sheet: Sheet, options: Namespace, notes: list[str]
) -> pd.Series:
    needed = given if options.missing_outcome == "weight" and Y.notna().any() else [Y, *given]
    keep = pd.concat(needed, axis=1).notna().all(axis=1)
    if not keep.all():
        lacking = " or ".join(repr(column.name) for column in needed if column.isna().any())
        problem = f"{(~keep).sum()} of {len(keep)} rows lack {lacking}"
        if not keep.any():
            raise ValueError(f"{problem}, so there is nothing to estimate.")
        if not options.drop_missing:
            first = sheet.place(int(keep.argmin()))
            can_weight = (
                all(column.notna().all() for column in given) and not options.dose and not options.instrument
            )
            other = ", or --missing-outcome weight to weight for them" if can_weight else ""
            raise ValueError(
                f"{problem}, the first on {first}. Give --drop-missing to leave them out{other}."
            )
        notes.append(f"{problem} and were left out. The estimate applies to the rest.")
    return keep


def _covariate_positions(
    sheet: Sheet,
    header: Header,
    roles: dict[str, str],
    modifiers: list[str],
    options: Namespace,
    notes: list[str],
) -> list[int]:
    excluded = set(header.find_all(options.exclude, "--exclude"))
    for name in set(modifiers) & {roles["Y"], roles.get("status"), *_treatments(roles), *excluded}:
        raise ValueError(f"--modifiers has {name!r}, which is the outcome, the treatment or excluded.")
    if options.covariates is None:
        chosen = set(header.names) - set(roles.values()) - excluded - set(modifiers)
        numbering = {name for name in chosen if _ROW_NUMBERS.fullmatch(name) or name in sheet.index}
        chosen -= numbering
        if named := sorted(numbering - {""}):
            notes.append(
                f"Row labels were left out: {listing(named)}. To adjust for one, give it to --covariates."
            )
        unnamed = (sheet.table.column(j).to_pylist() for j, name in enumerate(header.names) if not name)
        if any(value is not None and str(value).strip() for values in unnamed for value in values):
            notes.append(
                "A column with no name, such as row numbers, was left out. Name it to adjust for it."
            )
    else:
        chosen = set(header.find_all(options.covariates, "--covariates")) - excluded
        for name in chosen & {roles["Y"], roles.get("status"), *_treatments(roles)}:
            raise ValueError(
                f"--covariates has {name!r}, which is the outcome or the treatment, or its instrument."
            )
    chosen |= set(modifiers)
    repeated = [name for name, count in Counter(header.names).items() if count > 1 and name in chosen]
    if repeated:
        raise ValueError(
            f"Several columns are named {listing(repeated)}. Rename them, or give the name to --exclude."
        )
    return [position for position, name in enumerate(header.names) if name in chosen]


def _covariate_table(table: pd.DataFrame, kinds: dict[str, str], notes: list[str]) -> pd.DataFrame | None:
    suspects = table.loc[:, table.iloc[0].isna().to_numpy()]
    if empty := suspects.columns[suspects.isna().all()].tolist():
        notes.append(f"Columns with no values were left out: {listing(empty)}.")
        table = table.drop(columns=empty)
    top = table.iloc[:_TOP_ROWS].select_dtypes("number")
    values = np.sort(top.to_numpy(dtype=float, na_value=np.nan), axis=0)
    likely = (values == values.round()).all(axis=0) & (np.diff(values, axis=0) > 0).all(axis=0)
    if identifiers := [
        name for name in top.columns[likely] if name not in kinds and _is_identifier(table[name])
    ]:
        notes.append(
            f"These columns look like identifiers, yet were adjusted for: {listing(identifiers)}. If the "
            "file is sorted, they can give away the treatment or outcome. Give them to --exclude."
        )
    if not table.shape[1]:
        notes.append("There are no covariates, so nothing was adjusted for.")
    return table if table.shape[1] else None


def _is_identifier(column: pd.Series) -> bool:
    """Distinct whole numbers that are named like an identifier, are sorted, or nearly fill their range."""
    values = column.to_numpy(dtype=float, na_value=np.nan)
    if not (values == values.round()).all() or not column.is_unique:
        return False
    name = str(column.name)
    named = _IDENTIFIER.search(name) or name.casefold().endswith("id")
    return bool(named or column.is_monotonic_increasing or np.ptp(values) < 2 * len(values))


def _label_of(text: str, sheet: Sheet, name: str) -> list[str]:
    """A value of a labelled column may be given by its code."""
    label = sheet.labels.get(name, {}).get(pd.to_numeric(text, errors="coerce"))
    return [text] if label is None else [text, label]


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


def _find(texts: list[str], column: pd.Series, option: str) -> Any:
    labels = column.cat.categories.tolist()
    matches = []
    for text in texts:
        number = pd.to_numeric(text, errors="coerce")
        matches += [label for label in labels if label == text]
        matches += [label for label in labels if label == number or label_key(label) == label_key(text)]
    if not matches:
        raise ValueError(f"{option} {texts[0]!r} is not a value of {column.name!r}: {listing(labels, 20)}.")
    return matches[0]


def _first(column: pd.Series, label: Any) -> pd.Series:
    return column.cat.reorder_categories([label, *column.cat.categories.drop(label)])


def _ordered_arms(T: pd.Series, control: Any, treated: Any, notes: list[str]) -> pd.Series:
    if control is not None and control == treated:
        raise ValueError(f"--control and --treated are both {control!r}. Choose two arms.")
    arms = [arm for arm in T.cat.categories.tolist() if treated is None or arm != treated]
    if control is None and arms:
        obvious = [arm for arm in arms if label_key(arm) in CONTROL_WORDS and not T.cat.ordered]
        control = obvious[0] if len(obvious) == 1 else arms[0]
        if len(obvious) != 1 and len(arms) > 1 and isinstance(control, str) and not T.cat.ordered:
            notes.append(
                f"{control!r} was taken as the control arm, being first in order. Choose with --control."
            )
    return T if control is None else _first(T, control)


def _outcome(Y: pd.Series, event: list[str] | None, notes: list[str]) -> tuple[pd.Series, bool]:
    """Return the outcome, and whether it is binary; if so, the event is its second category."""
    numeric = Y.dtype.kind in "biufmM" or pd.api.types.infer_dtype(Y) in ("decimal", "boolean")
    if numeric and event is None:
        values = sorted(Y.unique().tolist())
        binary = values == [0, 1]
        if len(values) == 2 and not binary:
            notes.append(
                f"The outcome {Y.name!r} has just the values {values[0]:g} and {values[1]:g}, and was read "
                "as a quantity. If they code an event, give --event with the one that is."
            )
        return _as_labels(Y) if binary else Y, binary
    Y = _as_labels(Y)
    labels = Y.cat.categories.tolist()
    if event is not None and len(labels) > 2:
        chosen = _find(event, Y, "--event")
        others = [label for label in labels if label != chosen]
        notes.append(f"The event is {chosen!r}, against all other values of {Y.name!r}: {listing(others)}.")
        events = pd.Categorical.from_codes(Y.eq(chosen).astype(int), [f"not {chosen}", chosen])
        return pd.Series(events, Y.index, name=Y.name), True
    if len(labels) != 2:
        raise ValueError(
            f"The outcome {Y.name!r} must be numbers or two labels; or give --event to pick one label of "
            f"several. It has {len(labels)}: {listing(labels)}."
        )
    chosen = labels[1] if event is None else _find(event, Y, "--event")
    answers = [_TRUTH.get(label_key(label)) for label in labels]
    if event is None and set(answers) == {0, 1}:
        chosen = labels[answers.index(1)]
    elif event is None:
        notes.append(f"{chosen!r} was taken as the event, being second in order. Choose with --event.")
    return _first(Y, labels[1 - labels.index(chosen)]), True
