"""Add the blocks of the raw columns to the plain covariates, and warn of any column that was mostly lost."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from fiddle_econml._data.encoder import Encoder
from fiddle_econml._data.kinds.expansion import expand_columns, join_blocks
from fiddle_econml._data.kinds.profile import MAX_LEVELS
from fiddle_econml._data.kinds.reach import Reach
from fiddle_econml._data.kinds.reader import OTHER_VALUE, IdentifierReader
from fiddle_econml._data.kinds.relevance import Responses
from fiddle_econml._data.schema import Schema
from fiddle_econml._data.table import Table
from fiddle_econml._utils.matrix import Covariates

_MOST_LOST = 0.5  # of a column's rows
_MOST_CUT = 0.1  # of the rows may lose a level that they would have with FAST-NN


def with_blocks(
    schema: Schema,
    tables: list[Table],
    plain: Covariates,
    responses: list[Responses],
    *,
    clustered: bool = False,
    declared: Collection[str] = (),
) -> Covariates:
    """`tables` holds one for each of the schema's encoders, whose readers and notes are updated."""
    raw = [
        pair
        for encoder, table in zip(schema.encoders, tables, strict=True)
        for pair in encoder.raw_columns(table)
    ]
    expansion = expand_columns(
        raw, _for_the_pilot(schema, plain), responses, bounded=schema.bounded, clustered=clustered
    )
    remaining = iter(expansion.reaches)
    for encoder in schema.encoders:
        reaches = {j: next(remaining) for j in encoder.readers or {}}
        encoder.settle_readers()
        encoder.notes += _lost_columns(encoder, reaches, declared, schema.bounded)
    if expansion.notes:
        schema.encoders[-1].notes += expansion.notes
    schema.prominent = [schema.n_plain + k for k in expansion.prominent]
    return join_blocks(plain, expansion.matrices, schema.bounded)


def _for_the_pilot(schema: Schema, plain: Covariates) -> Covariates:
    """The blocks are tested on what these plain covariates leave."""
    is_regrouped = [
        np.isin(
            encoder.sources, [j for j, reader in (encoder.readers or {}).items() if reader.regroups_plain]
        )
        for encoder in schema.encoders
    ]
    if not any(mask.any() for mask in is_regrouped):
        return plain
    others = np.flatnonzero(~np.concatenate(is_regrouped))
    return plain[:, others] if len(others) else np.zeros((plain.shape[0], 1))


def _lost_columns(
    encoder: Encoder, reaches: dict[int, Reach], declared: Collection[str], bounded: bool
) -> list[str]:
    """Return a warning for each column of which much did not reach the models."""
    kinds = encoder.kinds
    notes = []
    for j in sorted({*reaches, *encoder.levels}):
        name = encoder.inputs[j]
        reader = (encoder.readers or {}).get(j)
        if name in declared and kinds[name] in ("identifier", "number"):
            continue
        if isinstance(reader, IdentifierReader) and reader.size:
            notes.append(
                f"Column {name!r} has {reader.size[0]} different values in {reader.size[1]} rows and looks "
                "like an identifier, so it was left out. If it is not one, declare its kind in column_kinds."
            )
            continue

        in_plain = encoder.fraction_with_a_level(j)
        in_blocks = reaches[j].fraction if j in reaches else 0.0
        is_cut = j in reaches and reaches[j].is_cut
        if bounded and kinds[name] == "category" and len(encoder.levels.get(j, ())) == MAX_LEVELS:
            is_cut = True
            in_blocks = 0.0  # stems do not make up for the levels
        # Where the rare values share a plain level, the blocks are for their rows. Otherwise they are for
        # all.
        are_apart = OTHER_VALUE in encoder.others.get(j, ())
        lost = 1 - (in_blocks + in_plain if are_apart else max(in_blocks, in_plain))

        if is_cut and lost > _MOST_CUT:
            notes.append(
                f"In {lost:.0%} of its rows, column {name!r} did not reach the models, since learners other "
                "than FAST-NN get only its most frequent values. Use the default models, or merge rare "
                "values."
            )
        elif lost > _MOST_LOST:
            notes.append(
                f"Most of column {name!r} did not reach the models: {lost:.0%} of its rows hold a value that "
                "is too rare to learn from, and no number or stem in it was seen to matter. Give the part "
                "that matters a column of its own, or declare its kind in column_kinds."
            )
    return notes
