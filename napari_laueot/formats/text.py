"""Text files and tables, as editors and spreadsheets save them."""

from __future__ import annotations

import csv
import io
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path

import numpy as np
import pandas as pd
import webencodings

from laueot.runtime.errors import InputError

MAX_TEXT_BYTES = 4 * 2**30
MAX_TITLE_LINES = 50
DECIMAL_COMMA = r"(?![+-]?[1-9]\d{0,2},\d{3}$)[+-]?\d*,\d+(?:[eE][+-]?\d+)?"
UNREADABLE = "\N{REPLACEMENT CHARACTER}"
_TIDY = {0xA0: " ", 0x202F: " ", 0x2212: "-", 0x200B: None, 0xFEFF: None}


def read_text(path: Path, max_bytes: int = MAX_TEXT_BYTES) -> str:
    """The text, with plain line ends, spaces and minus signs. A file does not say which legacy code
    page it is in, so bytes that are no UTF-8 become `UNREADABLE`: harmless in a title or
    comment."""
    try:
        if (size := path.stat().st_size) > max_bytes:
            raise InputError(f"{path}: {size:,} bytes is beyond the limit of {max_bytes:,}")
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    text = webencodings.decode(data, "utf-8", errors="replace")[0].rstrip("\x1a")
    if "\0" in text:
        raise InputError(
            f"{path}: is not a text file in UTF-8, nor in UTF-16 with a byte order mark. Save it "
            "as UTF-8, and a spreadsheet as CSV"
        )
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).translate(_TIDY)
    return re.sub("\r+\n?", "\n", text) if "\r" in text else text


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def listed(parts: Sequence[str]) -> str:
    """As in "a, b and c"."""
    return " and ".join(filter(None, [", ".join(parts[:-1]), *parts[-1:]]))


def suggestion(word: str, known: Sequence[str]) -> str:
    """The end of a message about an unknown word."""
    folded = {each.casefold(): each for each in known}
    near = get_close_matches(word.casefold(), folded, 1, 0.6)
    return f"did you mean {folded[near[0]]}?" if near else f"known are {', '.join(known)}"


def plain_name(name: str) -> str:
    return re.sub(r"[\s\-(\[]+", "_", name.strip().strip("#\"' )]").casefold())


@dataclass(frozen=True)
class Table:
    """The rows of a file that are not empty, indexed by their line numbers."""

    path: Path
    cells: pd.DataFrame

    def error(self, row: int, cause: str) -> InputError:
        return InputError(f"{self.path}, line {self.cells.index[row]}: {cause}")

    def choices(self, column: str, names: list[str]) -> np.ndarray:
        """Each row's index into `names`. The first, if there is no such column."""
        if column not in self.cells:
            return np.zeros(len(self.cells), int)
        codes, texts = pd.factorize(self.cells[column], use_na_sentinel=False)
        known = {name.casefold(): index for index, name in enumerate(names)} | {
            n: i for i, n in enumerate(names)
        }
        indices = []
        for code, cell in enumerate(texts):
            text = "" if pd.isna(cell) else str(cell).strip().removeprefix("'")
            indices.append(known.get(text, known.get(text.casefold(), -1)))
            if indices[-1] < 0:
                raise self.error(
                    int((codes == code).argmax()),
                    f"unknown {column} {text!r}: {suggestion(text, names)}",
                )
        return np.array(indices, int)[codes]

    def indices(self, column: str, count: int) -> np.ndarray:
        values = self.numbers(column)
        if (bad := (values != values.round()) | (values < 0) | (values >= count)).any():
            raise self.error(
                int(bad.argmax()), f"{column} must be a whole number from 0 to {count - 1}"
            )
        return values.astype(int)

    def numbers(self, column: str, optional: bool = False) -> np.ndarray:
        cells = self.cells[column]
        blank = cells.isna()
        if not pd.api.types.is_numeric_dtype(cells):
            cells = cells.astype(str).str.strip().str.strip("'").str.removesuffix("°")
            blank |= cells.str.casefold().isin(
                ["", "nan", "na", "n/a", "#n/a", "null", "none", "-"]
            )
            cells = self._with_decimal_points(column, cells.mask(blank, ""))
        values = pd.to_numeric(cells, errors="coerce").to_numpy(float)
        bad = ~np.isfinite(values) & ~(blank.to_numpy() & optional)
        if bad.any():
            row = int(bad.argmax())
            cause = (
                "is empty"
                if blank.iloc[row]
                else f"{str(self.cells[column].iloc[row])!r} is not a number"
            )
            raise self.error(row, f"{column} {cause}")
        return values

    def _with_decimal_points(self, column: str, cells: pd.Series) -> pd.Series:
        commas = cells.str.contains(",", regex=False).to_numpy()
        if not commas.any():
            return cells
        # One comma that can only be a decimal mark, in any column, settles it for the file.
        texts = (self.cells[name].astype(str).str.strip() for name in self.cells)
        settled = any(each.str.fullmatch(DECIMAL_COMMA).any() for each in texts)
        if not settled or cells.str.contains(".", regex=False).any():
            row = int(commas.argmax())
            raise self.error(
                row,
                f"{column} {cells.iloc[row]!r} may hold a thousands separator: save the file "
                "without these, and with a decimal point",
            )
        return cells.str.replace(",", ".", regex=False)


def _renamed(names: list[str], aliases: Mapping[str, str]) -> list[str]:
    """Only if the header has all of the aliases, and none of what they stand for."""
    is_meant = aliases.keys() <= set(names) and not set(aliases.values()) & set(names)
    return [aliases.get(name, name) for name in names] if is_meant else names


def _find_header(
    path: Path, lines: Sequence[str], required: Sequence[str], aliases: Mapping[str, str]
) -> tuple[int, str, list[str]]:
    """The line that names the most of the required columns, its separator, and its names."""
    options = [
        (number, separator, _renamed([plain_name(name) for name in names], aliases))
        for number, line in enumerate(lines)
        for separator, names in (
            *((mark, next(csv.reader([line[:10_000]], delimiter=mark), [])) for mark in ",;\t|"),
            (r"\s+", line.lstrip("# ").split()),
        )
    ]
    best = max(options, key=lambda option: len({*required} & {*option[2]}))
    if missing := [name for name in required if name not in best[2]]:
        raise InputError(
            f"{path}, line {best[0] + 1}: the header has no column {', '.join(missing)}. "
            f"It needs {', '.join(required)}"
        )
    return best


def read_table(
    path: Path,
    required: Sequence[str],
    optional: Sequence[str] = (),
    text: Sequence[str] = (),
    aliases: Mapping[str, str] | None = None,
) -> Table:
    """The named columns, in any order and letter case. Those in `text` are never read as
    numbers."""
    content = read_text(path)
    *head, rest = [*content.split("\n", MAX_TITLE_LINES), ""][: MAX_TITLE_LINES + 1]
    number, separator, names = _find_header(path, head, required, aliases or {})
    wanted = [name for name in names if name in (*required, *optional)]
    if len(set(wanted)) < len(wanted):
        raise InputError(
            f"{path}, line {number + 1}: two columns are named {max(wanted, key=wanted.count)}"
        )
    body = "\n".join([*head[number + 1 :], rest])
    if (
        "#" in body or head[number] in body
    ):  # comments, and the header again where files were joined
        body = re.sub(rf"(?m)^(#.*|{re.escape(head[number])})$", "", body)
    labels = [name if name in wanted else str(place) for place, name in enumerate(names)]
    spare = [f"spare {place}" for place in range(2)]
    try:
        cells = pd.read_csv(
            io.BytesIO(body.encode()),
            sep=separator,
            header=None,
            names=labels + spare,
            index_col=False,
            skip_blank_lines=False,
            skipinitialspace=True,
            keep_default_na=False,
            na_values=[""],
            dtype=dict.fromkeys(text, "category"),
            low_memory=False,
        )
    except (pd.errors.ParserError, pd.errors.ParserWarning) as error:
        cause = re.sub(
            r"line (\d+)", lambda found: f"line {int(found[1]) + number + 1}", str(error)
        )
        raise InputError(f"{path}: {cause.split('error: ')[-1].strip()}") from None
    cells.index += number + 2
    filled = cells.notna()
    table = Table(path, cells.loc[filled.any(axis=1), wanted])
    if (beyond := filled.loc[table.cells.index, spare].any(axis=1).to_numpy()).any():
        raise table.error(
            int(beyond.argmax()),
            "more values than the header has columns. Is a comma both separator and decimal mark?",
        )
    return table
