"""Which element and isotope an atom's kind names, and how that scatters neutrons."""

import re
from functools import cache

import gemmi

KIND = re.compile(r"(\d*)([A-Za-z]*)(?:-?(\d+)(?![\d.]*[+-]))?")


@cache
def _lengths_fm(element: str) -> dict[int, float]:
    """The coherent scattering lengths of its isotopes, by mass number."""
    import periodictable  # slow to load, and most phases name no isotope

    isotopes = periodictable.elements[gemmi.Element(element).atomic_number]
    return {each.isotope: each.neutron.b_c for each in isotopes if each.neutron.b_c is not None}


def nuclide(kind: str) -> tuple[str, int]:
    """The element, and the mass number or 0, of a kind such as "Fe3+", "11B" or "Ni62".

    A number behind the symbol is a site's, as in "O1" or "H2", unless it is in the range of that
    element's isotopes.
    """
    found = KIND.match(kind)
    assert found
    before, element, behind = found.groups("")
    protons = gemmi.Element(element or "X").atomic_number
    if before or not behind or protons < 2 or int(behind) < protons:
        return element, int(before or 0)
    masses = _lengths_fm(element) or [0]
    return element, int(behind) * (min(masses) <= int(behind) <= max(masses))


def scattering_length_fm(kind: str) -> float | None:
    """None if the tables have none."""
    symbol, mass = nuclide(kind)
    element = gemmi.Element(symbol or "X")
    if not element.atomic_number:
        return None
    return _lengths_fm(symbol).get(mass) if mass else element.neutron92.get_coefs()[0] or None
