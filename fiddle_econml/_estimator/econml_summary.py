"""The summary as the type that EconML's users expect."""

from __future__ import annotations

from econml.utilities import Summary

from fiddle_econml._estimator.report import Page
from fiddle_econml._stored import stored


@stored
class Report(Page, Summary):
    def __init__(self, page: Page) -> None:
        Summary.__init__(self)
        self.__dict__.update(vars(page))
        for name, table in self._frames.items():
            stubs = [_inert(str(label)) for label in table.index]
            self.add_table(table.to_numpy().tolist(), list(table.columns), stubs, name)
        if self._warnings:
            self.add_extra_txt([f"Warning: {message}" for message in self._warnings])


def _inert(label: str) -> str:
    """Keep a label from being read as a formula when the tables go to CSV."""
    label = label.replace(",", ";").replace("\n", " ").replace("\r", " ")
    return f"'{label}" if label.lstrip(' \t"').startswith(("=", "+", "-", "@")) else label
