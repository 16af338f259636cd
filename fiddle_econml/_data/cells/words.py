"""Text as a reader sees it, and the words that stand for a missing value."""

from __future__ import annotations

import string
import unicodedata

MISSING = {"", ".", "na", "n/a", "#n/a", "#null!", "\\n", "<na>", "nan", "nat", "null"}
MISSING_NUMBER = {"-", "\N{EN DASH}", "\N{EM DASH}", "?", "none", *(f".{c}" for c in string.ascii_lowercase)}
"""These are missing among numbers and dates. Among labels, they are labels."""

LONGEST_VALUE = 80
"""A longer text is no number and no date, so no pattern is ever tried on it."""


def tidy(text: str) -> str:
    """Remove what a reader would not see: odd spaces, control characters and Unicode forms."""
    if text.isascii() and text.isidentifier():
        return text
    text = " ".join(unicodedata.normalize("NFKC", text).split())
    return text if text.isprintable() else "".join(filter(str.isprintable, text)).strip()


def is_missing_value(text: str) -> bool:
    """Whether the text stands for a number or a date that is missing."""
    word = text.strip().casefold()
    return word in MISSING or word in MISSING_NUMBER
