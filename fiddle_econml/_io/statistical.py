"""Read Stata, SPSS and SAS files, with their value labels. Their missing codes become missing."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import pyarrow as pa

from fiddle_econml._data.cells.words import tidy
from fiddle_econml._io.limits import check_size
from fiddle_econml._io.sheet import Request, Sheet

_MARKS = {
    b"<stata_dta>": "dta",
    b"$FL2": "sav",
    b"$FL3": "sav",
    b"HEADER RECORD*******LIB": "xport",
    bytes(12) + b"\xc2\xea\x81\x60": "sas7bdat",
}
_PROGRAMS = {"dta": "Stata", "sav": "SPSS", "por": "SPSS", "xport": "SAS", "sas7bdat": "SAS"}
_OLD_STATA = range(104, 116)  # its first byte is the release, and the next two its byte order and a one


def statistical_kind(start: bytes) -> str | None:
    if len(start) > 2 and start[0] in _OLD_STATA and start[1] in (1, 2) and start[2] == 1:
        return "dta"
    portable = "por" if b"SPSSPORT" in start.replace(b"\r", b"").replace(b"\n", b"")[400:] else None
    return next((kind for mark, kind in _MARKS.items() if start.startswith(mark)), portable)


def read_statistical(path: Path, folder: Path, kind: str, request: Request) -> Sheet:
    """Dates and times are read as their stored numbers. A SAS catalogue is sought in `folder`."""
    import pyreadstat

    read = getattr(pyreadstat, f"read_{kind}")
    options: dict[str, Any] = {"encoding": request.encoding} if request.encoding else {}
    try:
        about = read(str(path), metadataonly=True, **options)[1]
        check_size(n_cells=(about.number_rows or 0) * about.number_columns)
        frame, about = read(str(path), disable_datetime_conversion=True, **options)
        formats = about.value_labels
        catalogues = [
            c for c in (folder / f"{path.stem}.sas7bcat", folder / "formats.sas7bcat") if c.is_file()
        ]
        if kind == "sas7bdat" and catalogues:
            formats = pyreadstat.read_sas7bcat(str(catalogues[0]), **options)[1].value_labels
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError) as error:
        raise ValueError(
            f"{path.name} cannot be read as a {_PROGRAMS[kind]} file ({error}). If its text is in a code "
            "page, give --encoding."
        ) from None
    sheet = Sheet.of(pa.Table.from_pandas(frame, preserve_index=False), path.name)
    for name, label_set in about.variable_to_label.items():
        codes = {
            code: tidy(text) for code, text in formats.get(label_set, {}).items() if not isinstance(code, str)
        }
        if codes:
            sheet.labels[tidy(name)] = codes
    return sheet
