"""A list of reflections in a text file."""

from __future__ import annotations

import re
from pathlib import Path

from laueot.model.crystal import MAX_REFLECTIONS
from laueot.runtime.errors import InputError
from napari_laueot.formats.limits import check_limit
from napari_laueot.formats.text import read_text

INDEX = r"['\"]?([+-]?\d{1,4})(?:\.0*)?['\"]?"
INDICES = re.compile(rf"[\s\[({{<\",;|]*{INDEX}[\s,;|]+{INDEX}[\s,;|]+{INDEX}(?![\d.])")
FIXED_WIDTH = re.compile(r"((?: {3}\d| {2}[-\d]\d| [-\d]\d\d|-\d{3}){3})(?=[ \d-]{5}\.\d\d|$)")


def _indices(line: str) -> tuple[int, ...] | None:
    """SHELX gives each index four columns, with no space before a number that fills its own."""
    if fixed := FIXED_WIDTH.match(line):
        return tuple(int(fixed[1][start : start + 4]) for start in (0, 4, 8))
    return tuple(map(int, free.groups())) if (free := INDICES.match(line)) else None


def _cells(line: str) -> list[str]:
    """A comma separates only where nothing else does."""
    cells = re.findall(r"[^\s;|\"'#]+", line)
    return [cell.strip(",") for cell in cells] if len(cells) > 2 else re.findall(r'[^\s,"#]+', line)


def read_hkl(path: Path) -> tuple[tuple[int, int, int], ...]:
    """The lines that start with three whole numbers, in brackets or not, or that have them below
    the titles h, k and l. Other text may come first."""
    found: list[tuple[int, int, int]] = []
    titles: list[str] = []
    has_ended = False
    for number, line in enumerate(read_text(path).split("\n"), 1):
        cells, is_comment = _cells(line.casefold()), line.lstrip().startswith("#")
        is_row = len(cells) == len(titles) > 0 and not is_comment and re.search(r"\d", cells[0])
        is_moved = is_row and titles[:3] != ["h", "k", "l"]
        text = " ".join(cells[titles.index(name)] for name in "hkl") if is_moved else line
        if indices := _indices(text):
            if any(indices):
                found.append((indices[0], indices[1], indices[2]))
            has_ended = not any(indices)  # SHELX ends its list so, and other text may follow
        elif not found and {"h", "k", "l"} <= set(cells):
            titles = cells
        elif (found or is_row) and line.strip(" \t,;") and not (has_ended or is_comment):
            raise InputError(f"{path}, line {number}: does not start with h, k and l")
    if not found:
        raise InputError(f"{path}: no line starts with h, k and l")
    check_limit("reflections", len(found), MAX_REFLECTIONS)
    return tuple(found)
