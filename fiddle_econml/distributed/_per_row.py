"""The parts of a fit's record that have an entry for each row, of which a worker holds only its own."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from fiddle_econml._result.result import Result
from fiddle_econml._survival.follow_up import FollowUp
from fiddle_econml._utils.shards import Array

_OF_PREDICTIONS = (
    "outcomes",
    "propensity",
    "unclipped",
    "response",
    "block",
    "held_out",
    "effects",
    "modifiers",
)
_OF_ROWS = ("y", "t", "weight", "clusters", "observed", "dose", "status", "followed")


def rows_of(result: Result) -> dict[str, Any]:
    """Return those of the record's fields that it has."""
    fields = {name: getattr(result, name, None) for name in ("row_predictions", "uptake", "follow_up")}
    return {name: value for name, value in fields.items() if value is not None}


def without_rows(result: Result) -> Result:
    emptied: dict[str, Any] = dict.fromkeys(rows_of(result))
    return replace(result, **emptied)


def with_rows(
    result: Result, parts: list[dict[str, Any]], position: Array, index_digest: Array | None
) -> Result:
    """`parts` holds each worker's `rows_of`, and `position` each row's place among all of theirs."""

    def joined(records: list[Any], names: tuple[str, ...]) -> Any:
        present = [name for name in names if getattr(records[0], name) is not None]
        arrays = {
            name: np.concatenate([getattr(each, name) for each in records])[position] for name in present
        }
        return replace(records[0], **arrays)

    def whole(records: list[Any]) -> Any:
        if isinstance(records[0], FollowUp):
            return joined(records, FollowUp.BY_ROW)
        predictions = joined(records, _OF_PREDICTIONS)
        predictions.rows = joined([each.rows for each in records], _OF_ROWS)
        responses = [getattr(each, "row_responses", None) for each in records]
        if responses[0] is not None:
            predictions.row_responses = joined(responses, ("controls", "modifiers"))
        predictions.index_digest = index_digest
        return predictions

    return replace(result, **{name: whole([part[name] for part in parts]) for name in parts[0]})
