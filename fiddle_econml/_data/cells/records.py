"""Cells with named fields: JSON, dicts, Arrow's structs, and pairs such as plan=a;score=51.3."""

from __future__ import annotations

import ast
import json
import re
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

_OBJECT = re.compile(r"""\s*\{\s*(\}|["'][^"']{0,200}["']\s*:)""")
_BETWEEN_PAIRS = re.compile(r"[;&|]\s*|,\s*(?=[^\W\d][\w .-]{0,40}[=:])|\s+(?=[^\W\d][\w.-]{0,40}=)")
_PAIR = re.compile(r"\s*([^\W\d][\w .-]{0,40}?)\s*(?:=|:(?!//))(.*)", re.DOTALL)
_LONGEST_LITERAL = (
    20_000  # characters of a Python dict's text; Python's parser needs far more memory than JSON's
)
_DEEPEST = 20
_MOSTLY = 0.9


def record_text(record: Mapping[Any, Any]) -> str:
    """Write a dict as JSON, so that equal cells have equal text however they were made."""
    return json.dumps(_as_json(record), sort_keys=True, ensure_ascii=False)


def are_records(texts: Sequence[str]) -> bool:
    """Whether nearly all of these texts are objects, or hold named pairs."""
    n_objects = sum(bool(_OBJECT.match(text)) for text in texts)
    if n_objects:
        return n_objects >= _MOSTLY * len(texts)
    sizes = np.array([len(_pairs_in(text)) for text in texts])
    return bool(len(texts) and np.mean(sizes > 0) >= _MOSTLY and np.mean(sizes > 1) >= 0.5)


def fields_of(text: str) -> dict[str, Any]:
    """Return a cell's fields, or none if it has none. Nested keys are joined by full stops."""
    record = _object_in(text) if _OBJECT.match(text) else _pairs_in(text)
    return flattened(record) if isinstance(record, dict) else {}


def flattened(record: Mapping[Any, Any], depth: int = _DEEPEST, prefix: str = "") -> dict[str, Any]:
    fields: dict[str, Any] = {}
    for key, value in record.items():
        if isinstance(value, dict) and depth > 1:
            fields |= flattened(value, depth - 1, f"{prefix}{key}.")
        else:
            fields[f"{prefix}{key}"] = value
    return fields


def _object_in(text: str) -> Any:
    """A dict that pandas wrote to a file has Python's quotes, and not JSON's."""
    try:
        return json.loads(text)
    except (ValueError, RecursionError):
        if len(text) > _LONGEST_LITERAL:
            return None
    text = re.sub(r"np\.\w+\(([^()]*)\)", r"\1", text)
    text = re.sub(r"(?<=: )nan\b", "None", text)
    try:
        with warnings.catch_warnings(action="ignore"):
            return ast.literal_eval(text.strip())
    except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
        return None


def _pairs_in(text: str) -> dict[str, str]:
    """Return nothing unless the whole text is pairs."""
    pairs = {}
    for piece in filter(None, _BETWEEN_PAIRS.split(text.strip().lstrip("?"))):
        match = _PAIR.fullmatch(piece)
        if match is None:
            return {}
        pairs[match[1]] = match[2].strip()
    return pairs


def _as_json(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): _as_json(item) for key, item in value.items()}
    if isinstance(value, set | frozenset):
        return sorted(map(str, value))
    if isinstance(value, list | tuple | np.ndarray):
        return [_as_json(item) for item in value]
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return None
    if isinstance(value, np.number | np.bool_):
        return value.item()
    return value if isinstance(value, str | int | float) else str(value)
