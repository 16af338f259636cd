"""Decide which blocks bear on a study, one after another; `relevance` has the tests."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum

import numpy as np

from fiddle_econml._data.kinds.blocks import (
    OWN_VARIANCE,
    Block,
    IndicatorBlock,
    NumberBlock,
    WordBlock,
    is_exclusive,
)
from fiddle_econml._data.kinds.explained import less_level_means, less_ridge_fit, repeats_as_one
from fiddle_econml._data.kinds.integers import has_numbered_levels
from fiddle_econml._data.kinds.reader import Reader
from fiddle_econml._data.kinds.relevance import (
    Relevance,
    Responses,
    levels_fix_the_treatment,
    relevance_of_levels,
    relevance_of_overlapping,
)
from fiddle_econml._data.kinds.trends import follows_the_order, less_trend, trend_basis, trend_pvalue
from fiddle_econml._utils.matrix import Covariates
from fiddle_econml._utils.shards import Array

_LEVEL = 0.01  # of a block's test. A needless block costs time and a little width; a missed one is bias.
_POOLED_Z = 3.0
_LARGEST_Z = 3.0  # of one column, so that a single one cannot carry the others
_FEWEST_POOLED = 3


class Test(Enum):
    """A block's test.

    All the blocks of codes share one level of significance, and so do all tentative ones.
    """

    NONE = "none"
    OWN = "own"
    CODES = "codes"
    TENTATIVE = "tentative"

    @classmethod
    def of(cls, reader: Reader, block: Block) -> Test:
        """Quantities and a few labels are always kept."""
        if reader.is_tentative(block):
            return cls.TENTATIVE
        if block.part == "level":
            return cls.CODES
        return cls.OWN if is_exclusive(block) or block.width >= OWN_VARIANCE else cls.NONE


@dataclass
class Screen:
    """Tests blocks in turn.

    Levels and trends that pass are taken out of the residuals before the next test.
    """

    responses: Responses
    residuals: Array
    n_tests: Counter[Test]
    clustered: bool
    notes: dict[object, str] = field(default_factory=dict)  # by column
    weak_codes: list[tuple[IndicatorBlock, float]] = field(default_factory=list)  # failed alone, with this z
    row_orders: set[object] = field(default_factory=set)  # columns that only number a sorted file's rows
    vocabularies: dict[object, Covariates] = field(default_factory=dict)  # by column and path, if they passed

    def admit(self, block: Block, matrix: Covariates, test: Test, source: object) -> Array | None:
        """Return None if the block is left out, and otherwise how far each of its columns stands out."""
        if test is Test.NONE:
            return np.zeros(block.width)
        if test is Test.TENTATIVE and source in self.row_orders:
            return None
        level = _LEVEL if test is Test.OWN else _LEVEL / self.n_tests[test]
        if isinstance(block, NumberBlock):
            return np.zeros(1) if self._admits_number(matrix[:, 0], level, source) else None
        if isinstance(block, IndicatorBlock) and block.one_per_row:
            return np.zeros(block.width) if self._admits_levels(block, matrix, level, test, source) else None
        relevance = self._across_clusters(relevance_of_overlapping(matrix, self.residuals), matrix)
        if relevance.pvalue >= level:
            return None
        is_weighted = isinstance(block, WordBlock) and block.idf is not None  # the same words again
        if is_weighted:
            return np.zeros(block.width)
        self.vocabularies.setdefault((source, block.path), matrix)
        return relevance.column_z2

    def codes_that_pass_together(self, encode: Callable[[Block], Covariates]) -> list[Block]:
        """Among many codes that all matter, each is drowned by the others. So their z are pooled.

        Rows that agree in all the codes, as one person's may, would be the same evidence for each of them. So
        the codes must also pass with such rows counted as one.
        """
        blocks = [block for block, _ in self.weak_codes]
        if not _pass_when_pooled([z for _, z in self.weak_codes]):
            return []
        residuals = repeats_as_one(map(encode, blocks), self.residuals)
        if residuals is not None:
            z = [relevance_of_levels(encode(block), residuals, block.keys).diffuse_z for block in blocks]
            if not _pass_when_pooled(z):
                return []
        return list(blocks)

    def _across_clusters(self, by_row: Relevance, matrix: Covariates) -> Relevance:
        """Where whole clusters are treated, whatever marks a few of them seems to predict the treatment."""
        clusters = self.responses.clusters
        if clusters is None:
            return by_row
        return by_row.at_most(relevance_of_overlapping(matrix, self.residuals, clusters))

    def _admits_number(self, values: Array, level: float, source: object) -> bool:
        basis = trend_basis(values)
        if follows_the_order(values, self.responses):
            self.row_orders.add(source)
            self.notes[source] = (
                f"The numbers in column {source!r} all but give away the treatment or the outcome, as a key "
                "does in a sorted file. They were left out. If they are a measurement, give them a column "
                "of their own."
            )
            return False
        if trend_pvalue(basis, self.residuals) >= level:
            return False
        self.residuals = less_trend(basis, self.residuals)
        return True

    def _admits_levels(
        self, block: IndicatorBlock, matrix: Covariates, level: float, test: Test, source: object
    ) -> bool:
        relevance = relevance_of_levels(
            matrix, self.residuals, block.keys if has_numbered_levels(block) else None
        )
        relevance = self._across_clusters(relevance, matrix)
        vocabulary = self.vocabularies.get((source, block.path))
        if vocabulary is not None and relevance.pvalue < level:
            # Equal cells have equal words or labels, so a cell's own level counts only for what it adds.
            beyond = relevance_of_levels(matrix, less_ridge_fit(vocabulary, self.residuals), None)
            relevance = relevance.at_most(beyond)
        is_weak_code = test is Test.CODES and relevance.pvalue >= level
        if relevance.pvalue >= level and not (is_weak_code and self.n_tests[test] >= _FEWEST_POOLED):
            return False
        if levels_fix_the_treatment(matrix, self.responses):
            if not is_weak_code:
                self._note_fixed_treatment(block, relevance, source)
            return False
        if is_weak_code:
            self.weak_codes.append((block, relevance.diffuse_z))
            return False
        self.residuals = less_level_means(matrix, self.residuals)
        return True

    def _note_fixed_treatment(self, block: Block, relevance: Relevance, source: object) -> None:
        if self.clustered or relevance.outcome_pvalue >= _LEVEL:
            return
        self.notes.setdefault(
            source,
            f"Rows with the same {block.term_names(str(source))[0]!r} all have the same treatment, and "
            "their outcomes are alike too. Its levels cannot be adjusted for, and the interval is too "
            "narrow unless you pass them as groups.",
        )


def _pass_when_pooled(z: list[float]) -> bool:
    """Stouffer's test."""
    bounded = np.clip(z, -_LARGEST_Z, _LARGEST_Z)
    return len(z) >= _FEWEST_POOLED and bool(bounded.sum() / np.sqrt(len(z)) >= _POOLED_Z)


@dataclass
class Screens:
    """One for each outcome. A block is kept if any of them would keep it alone."""

    each: list[Screen]

    def admit(self, block: Block, matrix: Covariates, test: Test, source: object) -> Array | None:
        found = [screen.admit(block, matrix, test, source) for screen in self.each]
        admitted = [z2 for z2 in found if z2 is not None]
        is_row_order = test is Test.TENTATIVE and any(source in screen.row_orders for screen in self.each)
        return np.max(admitted, axis=0) if admitted and not is_row_order else None

    def codes_that_pass_together(self, encode: Callable[[Block], Covariates]) -> list[Block]:
        return [block for screen in self.each for block in screen.codes_that_pass_together(encode)]

    @property
    def notes(self) -> list[str]:
        return list(dict.fromkeys(note for screen in self.each for note in screen.notes.values()))
