"""The largest table that the command reads."""

MAX_BYTES, MAX_CELLS = 8 * 2**30, 10**9
