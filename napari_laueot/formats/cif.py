"""A phase from a CIF, and lists of reflections."""

from __future__ import annotations

import re
from pathlib import Path

import gemmi

from laueot.model.crystal import MAX_REFLECTIONS, Phase
from laueot.runtime.errors import InputError
from napari_laueot.formats.limits import check_limit
from napari_laueot.formats.text import read_text


def read_cif(path: Path) -> Phase:
    """The first structure that has a cell."""
    try:
        blocks = [
            b for b in gemmi.cif.read_string(read_text(path)) if b.find_value("_cell_length_a")
        ]
        structure = gemmi.make_small_structure_from_block(blocks[0]) if blocks else None
    except InputError:
        raise
    except (ValueError, RuntimeError) as error:
        raise InputError(f"{path}: not a valid CIF: {error}") from None
    if structure is None:
        raise InputError(f"{path}: holds no cell (_cell_length_a)")
    # The operations first: a symbol alone leaves the origin open.
    structure.determine_and_set_spacegroup("SH2n")
    if structure.spacegroup is None:
        raise InputError(f"{path}: names no space group that we know")
    # Sites of unequal occupancy cannot cancel each other, just as those of two elements cannot.
    atoms = tuple(
        (
            site.element.name + (f" {site.occ:g}" if site.occ != 1 else ""),
            site.fract.x,
            site.fract.y,
            site.fract.z,
        )
        for site in structure.sites
    )
    cell = tuple(structure.cell.parameters)
    return Phase(structure.name or path.stem, structure.spacegroup.xhm(), cell, atoms=atoms)


def read_hkl(path: Path) -> tuple[tuple[int, int, int], ...]:
    """The lines that start with three whole numbers, in brackets or not. A title may come first."""
    found: list[tuple[int, int, int]] = []
    for number, line in enumerate(read_text(path).split("\n"), 1):
        if match := re.match(
            r"[\s\[(\"]*([+-]?\d{1,4})[\s,;]+([+-]?\d{1,4})[\s,;]+([+-]?\d{1,4})(?![\d.])", line
        ):
            found.append((int(match[1]), int(match[2]), int(match[3])))
        elif found and line.strip(" \t,;") and not line.lstrip().startswith("#"):
            raise InputError(f"{path}, line {number}: does not start with h, k and l")
    if not found:
        raise InputError(f"{path}: no line starts with h, k and l")
    check_limit("reflections", len(found), MAX_REFLECTIONS)
    return tuple(found)
