"""A text file with one angle on each line."""

from __future__ import annotations

import re
from pathlib import Path

from laueot.runtime.errors import InputError
from napari_laueot.formats.text import DECIMAL_COMMA, read_text

NUMBER = r"[+-]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][+-]?\d+)?"
# What programs and spreadsheets write for a value that they lack.
NO_VALUE = re.compile(r'[+-]?(nan|inf(inity)?|n/?a|null|none)|-|""|#(n/a|[a-z/0]+[!?])', re.I)
HEADER = re.compile(r"\W*(angles?|omega|chi|kappa|phi|[ωχκφ])(?![a-z])\D*", re.I)


def _is_title(line: str, after_header: bool) -> bool:
    """Not if it may be a first angle that is mistyped: all the others would move up a frame."""
    if not re.search(r"\d", line):
        return True
    return not (after_header or re.match(NUMBER, line)) and any(map(str.isalpha, line))


def _check_commas(path: Path, cells: dict[int, str], title: str) -> None:
    commas = {number: cell for number, cell in cells.items() if "," in cell}
    if not commas:
        return
    is_settled = any(re.fullmatch(DECIMAL_COMMA, cell) for cell in commas.values())
    has_two_columns = re.fullmatch(r"\w+,\w+", title)
    if has_two_columns or not is_settled or any("." in cell for cell in cells.values()):
        number, cell = next(iter(commas.items()))
        raise InputError(
            f"{path}, line {number}: the comma in {cell!r} may be no decimal mark: give one angle "
            "on each line, with a decimal point"
        )


def read_angle_file(path: Path) -> list[float]:
    """Titles before the angles, and comments, are passed over."""
    cells: dict[int, str] = {}
    title, after_header = "", False
    for number, whole in enumerate(read_text(path).split("\n"), 1):
        line = whole.split("#")[0].strip(" \t;\"'").rstrip(",").removesuffix("°")
        lacks_value = NO_VALUE.fullmatch(whole.strip(" \t;,")) or NO_VALUE.fullmatch(line)
        if re.fullmatch(NUMBER, line):
            cells[number] = line
        elif lacks_value or (line and (cells or not _is_title(line, after_header))):
            raise InputError(f"{path}, line {number}: {whole.strip()[:40]!r} is not one angle")
        elif line:
            title, after_header = line, bool(HEADER.fullmatch(line))
    if not cells:
        raise InputError(f"{path}: holds no angles")
    _check_commas(path, cells, title)
    return [float(cell.replace(",", ".")) for cell in cells.values()]
