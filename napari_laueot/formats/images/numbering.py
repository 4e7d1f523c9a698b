"""The numbers in the names of a series' files."""

from __future__ import annotations

import re
from collections.abc import Sequence

Pieces = list[str]  # of a name: text and numbers in turn

# In "w_-20" the hyphen is a sign. In "w-20" it is one only if other names lack it, as "w5" does.
SIGNS = (r"(?:(?<![^\W_])[+-])?", r"[+-]?")
FRACTION = r"(?:[.p]\d+)?"


def _has_fractions(names: Sequence[Pieces]) -> bool:
    """Not where 1.9 is followed by 1.10: a program pads all of its fractions, or none."""
    for place in range(1, max(map(len, names)), 2):
        numbers = (name[place] for name in names if place < len(name))
        digits = [re.split("[.p]", number)[1] for number in numbers if re.search("[.p]", number)]
        shortest = min(map(len, digits), default=0)
        if any(len(each) > shortest and each.endswith("0") for each in digits):
            return False
    return True


def _pieces(names: Sequence[str]) -> list[Pieces]:
    """By the reading that makes the names most alike."""
    readings = []
    for sign in SIGNS:
        split = [re.split(rf"({sign}\d+{FRACTION})", name.casefold()) for name in names]
        if not _has_fractions(split):
            split = [re.split(rf"({sign}\d+)", name.casefold()) for name in names]
        readings.append(split)
    return min(readings, key=lambda split: len({tuple(name[::2]) for name in split}))


def _value(number: str) -> float:
    """An integer stays one, since a time stamp has more digits than a float."""
    return float(number.replace("p", ".")) if re.search("[.p]", number) else int(number)


def sort_keys(names: Sequence[str]) -> list[list[str | float]]:
    """Keys by which the numbers in these names sort by value."""
    return [
        [_value(piece) if place % 2 else piece for place, piece in enumerate(name)]
        for name in (_pieces(names) if names else ())
    ]


def varying_numbers(names: Sequence[str]) -> list[list[float]]:
    """For each number that differs between the names, its value in each. Of a single name, all of
    its numbers. Empty if the names also differ in their text."""
    pieces = _pieces(names)
    if len({tuple(name[::2]) for name in pieces}) > 1:
        return []
    columns = zip(*(map(_value, name[1::2]) for name in pieces), strict=True)
    return [list(column) for column in columns if len(names) == 1 or len(set(column)) > 1]
