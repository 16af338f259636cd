"""The kinds that the caller has declared, in `column_kinds`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from fiddle_econml._data.kinds.reader import KINDS
from fiddle_econml._utils.checks import check_choice, listing, nearest


def check_column_kinds(column_kinds: Any) -> None:
    if column_kinds is None:
        return
    if not isinstance(column_kinds, Mapping):
        raise ValueError(
            f"column_kinds must be None or a dict, such as {{'note': 'text'}}; got {column_kinds!r}."
        )
    for name, kind in column_kinds.items():
        check_choice(f"column_kinds[{name!r}]", kind, KINDS)


def unexpanded_columns(column_kinds: Mapping[Any, str] | None) -> list[str]:
    """The columns whose lists of numbers are not embeddings, since the caller has said what they are."""
    return [str(name) for name, kind in (column_kinds or {}).items() if kind != "number"]


def check_declared_columns(declared: Mapping[str, str], names: Sequence[str]) -> None:
    """An embedding `e` has become the columns e[0], e[1], ..., and may be declared a number."""
    known = {*names, *(name.rpartition("[")[0] for name in names if name.endswith("]"))}
    for name in declared:
        if name not in known:
            hint = nearest(name, known) or f" They have {listing(names)}."
            raise ValueError(f"column_kinds names {name!r}, which is not a column of X or W.{hint}")
