"""Match the names that a user types to a file's header, and find that header."""

from __future__ import annotations

import csv
import re
from collections import defaultdict
from collections.abc import Sequence

from fiddle_econml._data.cells.words import tidy
from fiddle_econml._utils.checks import listing, nearest

Row = tuple[int, list[str]]
"""A line number, and that line's cells."""

HEAD_ROWS = 50  # the header is looked for among this many
_JOINS = re.compile(r"[\s_]+")


def name_key(name: str) -> str:
    """Names with the same key differ only in case, or in how words are joined."""
    return _JOINS.sub("_", tidy(name).casefold())


def header_position(rows: Sequence[Row], wanted: list[str]) -> tuple[int, int]:
    """Return the first row with most of the `wanted` names, and how many it has.

    With none of them, it is the first row that is nearly as full as the fullest.
    """
    keys = {name_key(name) for name in wanted}
    found = []
    for _, cells in rows:
        found.append(len(keys & {name_key(cell) for cell in cells}))
        if found[-1] == len(keys):
            break
    if any(found):
        return found.index(max(found)), max(found)
    filled = [sum(map(bool, cells)) for _, cells in rows]
    return next((k for k, count in enumerate(filled) if count >= 0.8 * max(filled)), 0), 0


class Header:
    def __init__(self, names: Sequence[str]) -> None:
        self.names = list(names)
        self._by_key: dict[str, list[str]] = defaultdict(list)
        for name in names:
            self._by_key[name_key(name)].append(name)

    def find(self, name: str, option: str, *, repeats: bool = False) -> str:
        matches = self._by_key.get(name_key(name), [])
        matches = [match for match in matches if match == name] or matches
        if len(set(matches) if repeats else matches) > 1:
            raise ValueError(f"{option} {name!r} matches several columns: {listing(matches)}. Rename one.")
        if not matches:
            hint = nearest(name, self.names) or f" The columns are {listing(self.names, 12)}."
            raise ValueError(f"{option} {name!r} is not a column of the file.{hint}")
        return matches[0]

    def find_all(self, lists: list[str] | None, option: str) -> list[str]:
        """Find the names in comma-separated lists. A name that holds a comma can stand alone."""
        names = []
        for text in lists or []:
            names += [text] if name_key(text) in self._by_key else split_list(text)
        return [self.find(name, option, repeats=True) for name in names]


def split_list(text: str) -> list[str]:
    return [item.strip() for row in csv.reader([text], skipinitialspace=True) for item in row if item.strip()]
