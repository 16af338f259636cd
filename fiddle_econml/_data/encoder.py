"""Turn a table of covariates into numbers, in the same way at fit and at predict."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types
from scipy import sparse
from scipy.sparse import issparse

from fiddle_econml._data.kinds.blocks import OWN_VARIANCE, Block
from fiddle_econml._data.kinds.guess import choose_readers
from fiddle_econml._data.kinds.guess_text import Place
from fiddle_econml._data.kinds.nesting import levels_of_one_cluster
from fiddle_econml._data.kinds.profile import FEW_LEVELS, MAX_LEVELS
from fiddle_econml._data.kinds.reader import OTHER_VALUE, Reader, label_of, with_records_as_text
from fiddle_econml._data.table import (
    DATES,
    NUMBERS,
    Table,
    as_numbers,
    as_table,
    column_at,
    column_names,
    has_names,
    inferred_kind,
)
from fiddle_econml._stored import stored
from fiddle_econml._utils.checks import listing
from fiddle_econml._utils.matrix import Covariates, Matrix, beside, blocks_of, sum_by_column
from fiddle_econml._utils.shards import Array, row_blocks, row_count, total, workers
from fiddle_econml._utils.warning import warn

_LONG = 10_000  # rows
_MOST_DENSE_CELLS = 2**21  # of one category's indicators, in a long table


@stored
@dataclass
class Encoder:
    """Categories become indicators. A missing value becomes the column's mean, and an indicator.

    Those are the plain `outputs`. A raw column also has a reader, whose blocks are encoded apart from them.
    """

    role: str
    inputs: list[str]
    named: bool
    levels: dict[int, list[str]]  # of each categorical input: the levels with a column
    others: dict[int, list[str]]  # the reference level, or those too rare for a column
    sources: Array  # the input that each output comes from
    means: Array  # of the outputs, without the indicators of missingness
    missing: dict[int, int] = field(default_factory=dict)  # input -> rows that lacked it at fit
    notes: list[str] = field(default_factory=list)
    every_level: bool = False  # keep rare levels too, in a sparse table if they are many
    readers: dict[int, Reader] | None = None  # by input; None in fits of format version 3 or earlier
    indexed: list[int] | None = None  # the large categories of a long table, which the models read as indices
    nested: dict[int, int] | None = None  # input -> its levels that were left out for only naming a cluster

    @classmethod
    def fit(
        cls,
        table: Table,
        role: str,
        every_level: bool = False,
        column_kinds: Mapping[str, str] | None = None,
        are_modifiers: bool = False,
        clusters: Array | None = None,
    ) -> tuple[Encoder, Array]:
        """Learn the encoding, and return it with the table's plain outputs.

        The outputs of effect modifiers are dense, so with `every_level` their rare levels go into a block.
        `clusters` are given if each is treated as a whole.
        """
        inputs = column_names(table, role)
        readers, notes = choose_readers(table, inputs, column_kinds or {}, Place(are_modifiers, every_level))
        encoder = cls(role, inputs, has_names(table), {}, {}, np.empty(0), np.empty(0))
        encoder.notes = notes
        encoder.every_level = every_level and not are_modifiers
        encoder.readers = readers
        table = encoder._plain_table(table)
        n = row_count(table)
        for j, counts in _count_levels(table).items():
            encoder._choose_levels(j, counts)
            if clusters is not None:
                nested = levels_of_one_cluster(*_labels(table.iloc[:, j]), clusters)
                encoder._leave_out(j, nested, counts, are_modifiers)
        encoder.indexed = [j for j in encoder.levels if encoder._is_worth_an_index(j, n)]
        widths = [len(encoder.levels[j]) if j in encoder.levels else 1 for j in range(len(inputs))]
        encoder.sources = np.repeat(np.arange(len(inputs)), widths)

        values, _ = encoder._expand(table)
        sums, absent = encoder._sums(values)
        sums = total(sums)
        absent = total(absent)
        encoder.means = sums / np.maximum(n - absent, 1)
        encoder.missing = {int(encoder.sources[k]): int(absent[k]) for k in np.flatnonzero(absent)}
        for is_category, handling in (
            (False, "were replaced by the column's mean, with an indicator"),
            (True, "count as a category of their own"),
        ):
            gaps = [
                f"{inputs[j]} ({k})"
                for j, k in encoder.missing.items()
                if (j in encoder.levels) == is_category and not encoder._is_open_ended(j)
            ]
            if gaps:
                encoder.notes.append(
                    f"Missing values in {role} {handling} (rows in brackets): {listing(gaps)}."
                )
        encoder.sources = np.append(encoder.sources, list(encoder.missing)).astype(np.int64)
        return encoder, encoder._impute(values, [], bool(encoder.missing))

    @property
    def outputs(self) -> list[str]:
        names = []
        for j, name in enumerate(self.inputs):
            names += [f"{name}={level}" for level in self.levels[j]] if j in self.levels else [name]
        return names + [f"{self.inputs[j]} is missing" for j in self.missing]

    @property
    def large_categories(self) -> list[Array]:
        """The outputs of each input that has many levels."""
        plain = self.sources[: len(self.means)]
        return [np.flatnonzero(plain == j) for j, kept in self.levels.items() if len(kept) >= OWN_VARIANCE]

    @property
    def indexed_categories(self) -> list[Array]:
        """The outputs of each of those that is `indexed`."""
        return [np.flatnonzero(self.sources[: len(self.means)] == j) for j in self.indexed or []]

    def frequent_outputs(self, counts: Array) -> Array:
        """Return the outputs that it would have without `every_level`, from each one's count of rows."""
        outputs = np.arange(len(self.sources))
        kept = np.ones(len(outputs), dtype=bool)
        for j, levels in self.levels.items():
            if len(levels) > FEW_LEVELS:
                own = np.flatnonzero(self.sources[: len(self.means)] == j)
                frequent = _frequent_levels(levels, dict(zip(levels, counts[own], strict=True)))
                outputs[own[: len(frequent)]] = own[pd.Index(levels).get_indexer(frequent)]
                kept[own[len(frequent) :]] = False
        return outputs[kept]

    @property
    def blocks(self) -> list[tuple[str, Block]]:
        """Each block of the raw columns, with its column's name."""
        readers = self.readers or {}
        return [(self.inputs[j], block) for j, reader in readers.items() for block in reader.blocks]

    @property
    def kinds(self) -> dict[str, str]:
        kinds = {name: "category" if j in self.levels else "number" for j, name in enumerate(self.inputs)}
        return kinds | {self.inputs[j]: reader.kind for j, reader in (self.readers or {}).items()}

    def raw_columns(self, table: Table) -> list[tuple[Reader, pd.Series]]:
        """Each reader, with its column of a table that is `in_order`."""
        return [(reader, column_at(table, j, self.inputs[j])) for j, reader in (self.readers or {}).items()]

    def settle_readers(self) -> None:
        """Once the blocks are chosen, whole numbers whose levels do not matter need no reader, and so on."""
        settled = {j: reader.settled() for j, reader in (self.readers or {}).items()}
        self.readers = {j: reader for j, reader in settled.items() if reader is not None}

    def fraction_with_a_level(self, j: int) -> float:
        """The fraction of a category's rows that its plain outputs tell apart; zero for any other input."""
        if j not in self.levels:
            return 0.0
        if j in (self.nested or {}):
            return 1.0
        if len(self.others[j]) <= 1 and OTHER_VALUE not in self.others[j]:  # the reference level
            return 1.0
        return float(self.means[self.sources[: len(self.means)] == j].sum())

    @property
    def readings(self) -> dict[str, str]:
        """A line about each column that is not plain numbers, on how it was read."""
        lines = {}
        for j in sorted({*self.levels, *(self.readers or {})}):
            reader = (self.readers or {}).get(j)
            line = "" if reader is None else reader.describe()
            if n_nested := (self.nested or {}).get(j):
                line = f"a category. Its {n_nested:,} levels that only name one of the groups were left out"
            if not line and j in self.levels:
                n_levels = len(self.levels[j]) + len(self.others[j])
                line = f"a category of {n_levels:,} levels" if n_levels > 1 else "a category with one level"
                if len(self.others[j]) > 1:
                    line += f", of which the {len(self.others[j]):,} rarest share one"
            if line:
                lines[self.inputs[j]] = line
        return lines

    def as_table(self, data: Any) -> Table:
        """Take new rows as a table. A few lists of codes may happen to be as long, and are no embeddings."""
        return as_table(data, self.role, set(self.inputs))

    def transform_blocks(self, table: Table) -> list[Covariates]:
        columns = self.raw_columns(self.in_order(table))
        return [matrix for reader, column in columns for matrix in reader.encode(column)]

    def in_order(self, table: Table) -> Table:
        """Return the columns that were fitted, by name if both have names."""
        if self.named and has_names(table):
            position = {name: j for j, name in enumerate(column_names(table, ""))}
            lacking = [name for name in self.inputs if name not in position]
            if lacking:
                raise ValueError(f"{self.role} lacks columns that it had at fit: {listing(lacking)}.")
            if list(position) != self.inputs:
                table = table.iloc[:, [position[name] for name in self.inputs]]
        if table.shape[1] != len(self.inputs):
            raise ValueError(f"{self.role} has {table.shape[1]} columns, but had {len(self.inputs)} at fit.")
        return table

    def transform(self, table: Table) -> Covariates:
        values, unseen = self._expand(self._plain_table(self.in_order(table)))
        absent = np.unique(self.sources[np.flatnonzero(self._sums(values)[1])])
        new = [self.inputs[j] for j in absent if j not in self.missing and not self._is_open_ended(j)]
        if new:
            warn(f"{self.role} had no missing values in {listing(new)} at fit; they get the column's mean.")
        for j, rows in unseen:
            if j in (self.readers or {}) and self.kinds[self.inputs[j]] != "category":
                continue  # its blocks still describe the new value
            warn(
                f"Column {self.inputs[j]!r} has categories not seen at fit in {rows.sum()} rows; "
                "they are treated as the average category."
            )
        return self._impute(values, unseen, len(absent) > 0)

    def _plain_table(self, table: Table) -> Table:
        """Put each raw column's plain form in its place, without changing the caller's table."""
        changing = {j: reader for j, reader in (self.readers or {}).items() if reader.changes_plain}
        if not changing:
            return table
        columns = {j: reader.plain(column_at(table, j, self.inputs[j])) for j, reader in changing.items()}
        frame = pd.DataFrame(table).copy(deep=False)
        for j, column in columns.items():
            frame.isetitem(j, column.array)
        return frame

    def _is_worth_an_index(self, j: int, n_rows: int) -> bool:
        n_levels = len(self.levels[j])
        is_large = n_levels >= OWN_VARIANCE and n_levels * n_rows > _MOST_DENSE_CELLS
        return self.every_level and n_rows >= _LONG and is_large

    def _is_open_ended(self, j: int) -> bool:
        """In notes and in lists, an empty cell is an ordinary value."""
        reader = (self.readers or {}).get(j)
        return reader is not None and reader.kind in ("text", "labels")

    def _choose_levels(self, j: int, counts: Counter[str]) -> None:
        kept = sorted(set(counts) - {OTHER_VALUE}, key=lambda level: (level.casefold(), level))
        if len(kept) == len(counts) == 2:
            kept = kept[1:]
        elif len(kept) > FEW_LEVELS and not self.every_level:
            kept = _frequent_levels(kept, counts)
        self.levels[j] = kept or [""]
        self.others[j] = sorted(set(counts) - set(kept))

    def _leave_out(self, j: int, nested: set[str], counts: Counter[str], is_modifier: bool) -> None:
        """Take the outputs from the `nested` levels, if most of the rows have one."""
        if 2 * sum(counts[level] for level in nested) < counts.total():
            return
        if is_modifier:
            self.notes.append(
                f"The levels of {self.inputs[j]!r} name groups that were each treated as a whole, so no "
                "effect can be seen within one, and the interval may be far too wide. Leave it out of X."
            )
            return
        self.nested = (self.nested or {}) | {j: len(nested)}
        self.levels[j] = [level for level in self.levels[j] if level not in nested] or [""]
        self.others[j] = sorted(set(counts) - set(self.levels[j]))

    def _expand(self, table: Table) -> tuple[Covariates, list[tuple[int, Array]]]:
        """Return the outputs, NaN where missing, and the rows of each input with a new category."""
        if not self.levels and not isinstance(table, pd.DataFrame):
            return table, []
        if issparse(table):
            raise ValueError(f"{self.role} had categories at fit, so it cannot be a sparse matrix here.")
        frame = pd.DataFrame(table)
        plain = [j for j, dtype in enumerate(frame.dtypes) if _is_plain(dtype) and j not in self.levels]
        if len(plain) == frame.shape[1]:
            return frame.to_numpy(dtype=np.result_type(np.float32, *set(frame.dtypes))), []
        n = len(frame)
        width = len(self.sources) - len(self.missing)
        first = np.searchsorted(self.sources[:width], range(frame.shape[1]))
        numeric = [j for j in range(frame.shape[1]) if j not in self.levels]
        dtypes = {frame.dtypes.iloc[j] for j in plain} if self.indexed and plain == numeric else {np.float64}
        numbers = np.empty((n, len(numeric)), dtype=np.result_type(np.float32, *dtypes))
        numbers[:, np.searchsorted(numeric, plain)] = frame.iloc[:, plain].to_numpy(dtype=numbers.dtype)
        for j in sorted(set(numeric) - set(plain)):
            numbers[:, numeric.index(j)] = as_numbers(frame.iloc[:, j], f"Column {self.inputs[j]!r}")
        has_many_levels = self.every_level and width - len(numeric) > max(MAX_LEVELS, len(numeric))
        stays_sparse = has_many_levels or bool(self.indexed)
        values = np.zeros((n, 0 if stays_sparse else width))
        blocks = []
        unseen = []
        for j, kept in self.levels.items():
            codes, labels = _labels(frame.iloc[:, j])
            known = pd.Index(kept + self.others[j]).get_indexer(labels)
            level = np.append(known, -2)[codes]  # -1: unseen, -2: missing
            rows = np.flatnonzero((level >= 0) & (level < len(kept)))
            absent = np.flatnonzero(level == -2)
            if stays_sparse:  # one NaN marks a missing row, which would otherwise fill every level
                entries = np.append(np.ones(len(rows)), np.full(len(absent), np.nan)).astype(numbers.dtype)
                places = np.append(rows, absent), np.append(level[rows], np.zeros_like(absent))
                blocks.append(sparse.csr_array((entries, places), shape=(n, len(kept))))
            else:
                values[rows, first[j] + level[rows]] = 1
                values[absent, first[j] : first[j] + len(kept)] = np.nan
            if (level == -1).any():
                unseen.append((j, level == -1))
        if stays_sparse:
            positions = [
                first[numeric],
                *(first[j] + np.arange(len(kept)) for j, kept in self.levels.items()),
            ]
            return beside([numbers, *blocks], np.argsort(np.concatenate(positions))), unseen
        values[:, first[numeric]] = numbers
        return values, unseen

    def _sums(self, values: Covariates) -> tuple[Array, Array]:
        """Return each output's sum and its count of missing values; refuse infinite values."""
        with np.errstate(invalid="ignore", over="ignore"):
            sums = sum_by_column(values)
        absent = np.zeros(len(sums))
        suspect = np.flatnonzero(~np.isfinite(sums))
        sums[suspect] = 0
        for rows in blocks_of(values) if len(suspect) else ():
            block = values[rows][:, suspect]
            infinite, gaps, finite = (_sums_of(block, kind) for kind in (np.isinf, np.isnan, _finite))
            if infinite.any():
                names = dict.fromkeys(self.inputs[j] for j in self.sources[suspect[infinite > 0]])
                raise ValueError(
                    f"{self.role} has infinite values in {listing(names)}. Correct them, or make them NaN."
                )
            sums[suspect] += finite
            absent[suspect] += gaps
        return sums, absent

    def _impute(self, values: Covariates, unseen: list[tuple[int, Array]], has_gaps: bool) -> Covariates:
        if not (has_gaps or unseen or self.missing):
            return values
        width = values.shape[1]
        flagged = np.searchsorted(self.sources[:width], list(self.missing))
        if issparse(values):  # a new level is left as zeros, which among so many levels is about the mean
            filled = values.copy()
            gaps = values.copy()
            is_gap = np.isnan(values.data)
            filled.data[is_gap] = self.means[values.indices[is_gap]]
            gaps.data = is_gap.astype(values.dtype)
            gaps.eliminate_zeros()
            return beside([filled, gaps[:, flagged]])
        out = np.empty((len(values), len(self.sources)), dtype=np.result_type(values, np.float32))
        for rows in row_blocks(*values.shape):
            absent = np.isnan(values[rows])
            out[rows, :width] = np.where(absent, self.means, values[rows])
            out[rows, width:] = absent[:, flagged]
        for j, new in unseen:
            columns = np.flatnonzero(self.sources[:width] == j)
            out[np.ix_(new, columns)] = self.means[columns]
        return out


def _frequent_levels(levels: list[str], counts: Mapping[str, int]) -> list[str]:
    """Return the most frequent of the levels that have several rows, sorted; or else the first."""
    frequent = sorted(levels, key=lambda level: -counts[level])[:MAX_LEVELS]
    return sorted(level for level in frequent if counts[level] > 1) or frequent[:1]


def _sums_of(block: Covariates, function: Callable[[Array], Array]) -> Array:
    return Matrix.of(block, lambda x, j: 1.0 * function(x), dtype=float).rmatvec(np.ones(block.shape[0]))


def _finite(values: Array) -> Array:
    return np.where(np.isfinite(values), values, 0)


def _is_plain(dtype: Any) -> bool:
    return isinstance(dtype, np.dtype) and dtype.kind in "biuf"


def _labels(column: pd.Series) -> tuple[Array, list[str]]:
    """Return codes (-1 if missing) and labels as text, with 1 and 1.0 the same label."""
    try:
        codes, values = pd.factorize(with_records_as_text(column))
    except TypeError:
        raise TypeError(
            f"Column {column.name!r} holds lists or other containers. Give one value per row."
        ) from None
    return codes, [label_of(value) for value in values]


def _count_levels(table: Table) -> dict[int, Counter[str]]:
    """Count the labels of each column that is neither numbers nor dates."""
    mine = {}
    for j, dtype in enumerate(table.dtypes if isinstance(table, pd.DataFrame) else ()):
        if types.is_numeric_dtype(dtype) or dtype.kind in "mM":
            continue
        column = table.iloc[:, j]
        if isinstance(dtype, pd.CategoricalDtype) or inferred_kind(column) not in NUMBERS | DATES:
            codes, labels = _labels(column)
            counts: Counter[str] = Counter()
            for label, count in zip(labels, np.bincount(codes[codes >= 0]), strict=True):
                counts[label] += int(count)
            mine[j] = counts
    merged: dict[int, Counter[str]] = {}
    for part in workers().gather(mine):
        for j, counts in part.items():
            merged.setdefault(j, Counter()).update(counts)
    return dict(sorted(merged.items()))
