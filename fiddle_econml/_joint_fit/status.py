"""What became of a correction in one fit."""

from enum import StrEnum

FIRST_CORRECTION = "first correction"


class Status(StrEnum):
    """The values are the summary's words. Of several folds or repeats, the earliest in this order counts."""

    ACTED = "acted"
    NOT_NEEDED = "not called for"
    TOO_FEW_ROWS = "not run, for too few rows"
    TOO_FEW_CLUSTERS = "not run, for too few independently treated clusters"
    SWITCHED_OFF = "switched off"
