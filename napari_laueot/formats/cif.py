"""A phase from a CIF."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import cast

import gemmi

from laueot.model.atoms import Atoms, copies
from laueot.model.crystal import Phase
from laueot.model.symbols import absences, settings_of
from laueot.runtime.errors import InputError
from napari_laueot.formats.cif_labels import site_kinds
from napari_laueot.formats.text import listed, read_text

# Each by its present name, and then by its older ones.
OPERATIONS = ("_space_group_symop_operation_xyz", "_symmetry_equiv_pos_as_xyz")
HALL = ("_space_group_name_hall", "_symmetry_space_group_name_hall")
SYMBOL = ("_space_group_name_h-m_alt", "_symmetry_space_group_name_h-m")
FULL_SYMBOL = ("_space_group_name_h-m_full", "_space_group_name_h-m_ref")
NUMBER = ("_space_group_it_number", "_symmetry_int_tables_number")
MULTIPLICITY = ("_atom_site_site_symmetry_multiplicity", "_atom_site_symmetry_multiplicity")
NO_ATOMS = "so only the space group decides which reflections are absent."


class _Block:
    """A data block's values by tag, in either spelling: _cell.length_a or _cell_length_a. An
    unknown value is empty."""

    def __init__(self, block: gemmi.cif.Block) -> None:
        self.name = block.name.strip()
        self._given: dict[str, list[list[str]]] = {}
        for item in block:
            if item.pair:
                tag, value = cast("tuple[str, str]", item.pair)
                self._add(tag, [value])
            elif item.loop and not item.loop.tags[0].lower().startswith(("_refln", "_pd_")):
                values, width = item.loop.values, item.loop.width()
                for place, tag in enumerate(item.loop.tags):
                    self._add(tag, values[place::width])

    def _add(self, tag: str, values: list[str]) -> None:
        column = [gemmi.cif.as_string(each).strip() for each in values]
        known = self._given.setdefault(tag.lower().replace(".", "_"), [])
        if any(column) and column not in known:
            known.append(column)

    def column(self, *tags: str) -> list[str]:
        """Of the first of these tags that has values."""
        for tag in tags:
            if len(given := self._given.get(tag, [])) > 1:
                raise InputError(f"{tag} is given twice, with different values")
            if given:
                return given[0]
        return []

    def text(self, *tags: str) -> str:
        return next(iter(self.column(*tags)), "")

    def __contains__(self, tag: str) -> bool:
        return tag in self._given


def _number(tag: str, text: str) -> float:
    if math.isnan(value := gemmi.cif.as_number(text)):
        raise InputError(f"{tag} {text!r} is not a number" if text else f"{tag} is not given")
    return float(value)


def _cell(block: _Block) -> tuple[float, ...]:
    edges = [f"_cell_length_{name}" for name in "abc"]
    angles = [f"_cell_angle_{name}" for name in ("alpha", "beta", "gamma")]
    return tuple(  # the dictionary's default for an angle is 90
        90.0 if tag in angles and tag not in block else _number(tag, block.text(tag))
        for tag in edges + angles
    )


def _sites(block: _Block) -> Iterator[dict[str, str]]:
    """Without the dummies and the empty sites."""
    keys = ("label", "type_symbol", "fract_x", "fract_y", "fract_z", "occupancy", "calc_flag")
    columns = {key: block.column(f"_atom_site_{key}") for key in keys}
    columns["multiplicity"] = block.column(*MULTIPLICITY)
    for row in range(max(map(len, columns.values()))):
        site = {key: "".join(column[row : row + 1]) for key, column in columns.items()}
        if site["calc_flag"].lower() != "dum" and gemmi.cif.as_number(site["occupancy"]) != 0:
            yield site


def _atom(site: dict[str, str], kind: str) -> tuple[str, float, float, float]:
    x, y, z = (_number(f"_atom_site_fract_{axis}", site[f"fract_{axis}"]) for axis in "xyz")
    share = _number("_atom_site_occupancy", site["occupancy"] or "1")
    # Sites of unequal occupancy cannot cancel each other, just as those of two elements cannot.
    return kind + (f" {share:g}" if share != 1 else ""), x, y, z


def _atoms(block: _Block, sites: list[dict[str, str]]) -> Atoms:
    symbols, labels = ([site[key] for site in sites] for key in ("type_symbol", "label"))
    kinds = site_kinds(symbols, labels, block.text("_chemical_formula_sum"))
    return tuple(map(_atom, sites, kinds))


def _named_group(block: _Block) -> tuple[str, list[gemmi.SpaceGroup]]:
    """The symbol, and the settings that it allows. The number is the last resort, as it says
    nothing of the axes."""
    symbol = block.text(*SYMBOL, *FULL_SYMBOL, *NUMBER)
    code = block.text("_space_group_it_coordinate_system_code").upper()
    settings = settings_of(symbol) if symbol else []
    coded = [group for group in settings if group.ext == code[:1]]
    return (coded[0].xhm(), coded) if len(coded) == 1 else (symbol, settings)


def _operations(block: _Block) -> gemmi.GroupOps | None:
    try:
        if operations := [gemmi.Op(each).wrap() for each in block.column(*OPERATIONS)]:
            return gemmi.GroupOps(operations)
    except (RuntimeError, ValueError) as error:
        raise InputError(f"its symmetry operations cannot be read: {error}") from None
    with suppress(RuntimeError, ValueError):  # the other symbol will do
        return gemmi.symops_from_hall(hall) if (hall := block.text(*HALL)) else None
    return None


def _by_operations(block: _Block, operations: gemmi.GroupOps) -> tuple[gemmi.SpaceGroup, bool]:
    """The setting, and whether it has their origin."""
    named: list[gemmi.SpaceGroup] = []
    with suppress(InputError):  # the operations need no symbol
        named = _named_group(block)[1]
    given = {op.triplet() for op in operations}
    wider = [each for each in named if given <= {op.triplet() for op in each.operations()}]
    # Some programs list only the identity, or leave out the centring.
    if exact := next(iter(wider), None) or gemmi.find_spacegroup_by_ops(operations):
        return exact, True
    for group in (*named, *gemmi.spacegroup_table()):
        own = group.operations()
        is_alike = own.has_same_centring(operations) and own.has_same_rotations(operations)
        if is_alike and absences(own) == absences(operations):
            return group, False
    raise InputError("its symmetry operations are of no usual setting: save it in a standard one")


def _by_symbol(block: _Block, atoms: Atoms) -> str:
    """A symbol that leaves the setting open stays so, for the phase to decide and to report."""
    symbol, settings = _named_group(block)
    if not settings:
        raise InputError("names no space group")
    if len(settings) > 1 and atoms:
        stated = [site["multiplicity"] for site in _sites(block)]
        settings = [
            group
            for group in settings
            if stated == [str(len(copies(group.operations(), site))) for _, *site in atoms]
        ]
    return settings[0].xhm() if len(settings) == 1 else symbol


def _phase(block: _Block, name: str) -> tuple[Phase, list[str]]:
    sites, remarks = list(_sites(block)), []
    unknown = [site for site in sites if not all(site[f"fract_{axis}"] for axis in "xyz")]
    # The atoms that are known might cancel where an unknown one scatters.
    atoms = () if unknown else _atoms(block, sites)
    if unknown:
        label = unknown[0]["label"] or unknown[0]["type_symbol"]
        remarks.append(f"its CIF gives no fractional coordinates for {label}, {NO_ATOMS}")
    operations = _operations(block)
    if operations is None or (len(operations) == 1 and block.text(*SYMBOL, *NUMBER)):
        return Phase(name, _by_symbol(block, atoms), _cell(block), atoms=atoms), remarks
    group, has_origin = _by_operations(block, operations)
    if atoms and not has_origin:
        remarks.append(f"its CIF has an unusual origin for {group.hm}, {NO_ATOMS}")
    return Phase(name, group.xhm(), _cell(block), atoms=atoms if has_origin else ()), remarks


def read_cif(path: Path, block_name: str = "", phase_name: str = "") -> tuple[Phase, list[str]]:
    """The structure in the named block, or else in that of the phase's name, or else the first;
    and what the user should know of it."""
    text = re.sub("[\u201c\u201d]", '"', re.sub("[\u2018\u2019]", "'", read_text(path)))
    try:  # without gemmi's checks, which refuse a file for tags that we never read
        document = gemmi.cif.read_string(text, check_level=0)
    except (ValueError, RuntimeError) as error:
        raise InputError(f"{path}: not a valid CIF: {error}") from None
    blocks = [block for block in map(_Block, document) if "_cell_length_a" in block]
    if not blocks:
        raise InputError(f"{path}: holds no cell (_cell_length_a)")
    names = [block.name for block in blocks]
    wanted = block_name.casefold().removeprefix("data_")
    if not wanted and phase_name.casefold() in map(str.casefold, names):
        wanted = phase_name.casefold()
    block = next((each for each in blocks if wanted in ("", each.name.casefold())), None)
    if block is None:
        raise InputError(f"{path}: has no structure {block_name}, but {listed(names[:12])}")
    try:
        phase, remarks = _phase(block, block.name or path.stem)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if len(blocks) > 1 and not wanted:
        remarks.append(
            f"{path.name} holds the structures {listed(names[:12])}, and the first was taken. For "
            f"another, give a phase with cif: {path.name}::{names[1]}"
        )
    return phase, remarks
