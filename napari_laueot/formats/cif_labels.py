"""The element of each site of a CIF, from its type symbol or else from its label."""

from __future__ import annotations

import re
from collections.abc import Sequence

import gemmi

from laueot.model.nuclides import nuclide
from laueot.runtime.errors import InputError

WATER = re.compile(r"wat|h2o", re.IGNORECASE)  # the site of its oxygen
ORGANIC = ("H", "C", "N", "O")  # their labels run up to C13 and O18 in any molecule


def _readings(text: str) -> list[str]:
    """The elements that it may start with, the longer symbol first."""
    if WATER.match(text):
        return ["O"]
    letters = text.lstrip("0123456789")
    known = (gemmi.Element(each) for each in (letters[:2], letters[:1]) if each.isalpha())
    return list(dict.fromkeys(each.name for each in known if each.atomic_number))


def _of_label(label: str, labels: Sequence[str], formula: set[str]) -> str:
    """The formula decides between readings, and then the letters' case. Empty for no element."""
    readings = _readings(label)
    if readings == ["W"] and "O" in formula and "W" not in formula:
        return "O"  # of water
    readings = [each for each in readings if each in formula] or readings
    if len(readings) < 2 or not label[:2].isupper():
        return next(iter(readings), "")
    if any(re.match("[A-Z][a-z]", each) for each in labels):  # so Ho would not be written HO
        return readings[1]
    if readings[1] == "H" or formula.issuperset(readings):
        raise InputError(
            f"the label {label} may be {readings[0]} or {readings[1]}: give each site an "
            "_atom_site_type_symbol"
        )
    return readings[0]


def _mass_in_label(label: str, element: str, labels: Sequence[str]) -> int:
    """The number in "Ni62" is a site's if there are that many sites, or if "Ni1" is one too."""
    if label[:1].isdigit():
        return nuclide(label)[1]
    if element in ORGANIC:
        return 0
    alike = [nuclide(each)[1] for each in labels if re.match(rf"{element}\d", each, re.IGNORECASE)]
    return nuclide(label)[1] if min(alike, default=0) > len(labels) else 0


def site_kinds(symbols: Sequence[str], labels: Sequence[str], formula_sum: str) -> list[str]:
    """Such as "Fe" or "62Ni". Text that names no element stays a kind of its own."""
    formula = {gemmi.Element(each).name for each in re.findall("[A-Za-z]+", formula_sum)}
    kinds = []
    for symbol, label in zip(symbols, labels, strict=True):
        if symbol:
            element, mass = next(iter(_readings(symbol)), ""), nuclide(symbol)[1]
        else:
            element = _of_label(label, labels, formula)
            mass = _mass_in_label(label, element, labels) if element else 0
        kinds.append(f"{mass or ''}{element}" if element else symbol or label or "X")
    return kinds
