"""The largest table that the command reads."""

MAX_BYTES = 8 * 2**30
MAX_CELLS = 10**9
_MARGIN = 1.05  # an estimate must pass the limit by this much; nearer, the cells are counted


def check_size(n_bytes: float = 0, n_cells: float = 0) -> None:
    if n_bytes > MAX_BYTES or n_cells > MAX_CELLS:
        size = f"{n_cells:,.0f} cells" if n_cells > MAX_CELLS else f"{n_bytes / 2**30:.1f} GiB"
        raise ValueError(
            f"The table has about {size} or more; the limit is {MAX_CELLS:,} cells and "
            f"{MAX_BYTES // 2**30} GiB. Store it as Parquet and use fiddle_econml.distributed.train on a "
            "Ray cluster."
        )


def check_text_size(sample: bytes, n_bytes: float) -> None:
    """Refuse text that is clearly too large, from a sample of its lines."""
    counts = {mark: sample.count(mark) for mark in (b";", b"\t", b"|", b",", b"\n")}
    counts[b" "] = len(sample.split()) - counts[b"\n"] if b'"' not in sample else 0
    # Beside another separator on every line, commas are decimal marks or part of the text.
    separators = next(
        (count for mark, count in counts.items() if mark != b"\n" and count >= max(counts[b"\n"], 1)), 0
    )
    estimate = (separators + counts[b"\n"]) * n_bytes / max(len(sample), 1)
    check_size(n_cells=estimate if estimate > _MARGIN * MAX_CELLS else 0)
