"""The settings of a space group that a symbol or a number may stand for."""

import re
import unicodedata

import gemmi
import numpy as np

from laueot.runtime.errors import InputError

# ICSD writes S for an origin at a site of high symmetry, and Z for one at a centre.
CHOICES = {"1": "1", "s": "1", "2": "2", "z": "2", "h": "H", "r": "R"}
PLAIN = (
    ("[\u2010-\u2015\u2212]", "-"),
    ("[\u2044\u2215]", "/"),
    (r"</?sub>|[\s_~${}]", ""),
    (r"\\(?:bar|overline)(\d)", r"-\1"),
    ("(\\d)(?:[\u0304\u0305]|bar)", r"-\1"),
    (r"(?<=[2346])\(([1-5])\)", r"\1"),  # P2(1)/c
    (r",?\(?origin(?:choice)?([12])\)?$", r":\1"),
)


def _plain(symbol: str) -> str:
    """Without what typesetting adds: spaces, subscripts, bars and dashes."""
    text = unicodedata.normalize("NFKC", symbol).casefold()
    for pattern, replacement in PLAIN:
        text = re.sub(pattern, replacement, text)
    return text


def _shortened(text: str) -> str:
    """A full symbol without the axes that its planes imply: P21/b21/n21/m is Pbnm."""
    if text.count("/") > 1 or re.search(r"-3|/.3", text):
        text = re.sub(r"(?<!^.4)21?/", "", text)
    return re.sub(r"^(.)4[12]?/(?=.-?3)", r"\1", text)


def _by_symbol(text: str) -> list[gemmi.SpaceGroup]:
    if not re.fullmatch(r"[pabcfirh][-/\da-emn()]+", text):
        return []
    text, table = _shortened(text), list(gemmi.spacegroup_table_itb())
    # The glide e is along two axes, and the table has it under one of them.
    spellings = [text, *(text.replace("e", glide) for glide in "abc" if text[0] in "abc")]
    first = next(filter(None, map(gemmi.find_spacegroup_by_name, spellings)), None)

    def is_meant(group: gemmi.SpaceGroup) -> bool:
        short = "".join(part for part in group.hm.lower().split() if part != "1")
        is_monoclinic = group.crystal_system_str() == "monoclinic"
        return (is_monoclinic and short == text) or (first is not None and group.hm == first.hm)

    found = [first, *filter(is_meant, table)]
    return list({group.xhm(): group for group in found if group is not None}.values())


def settings_of(symbol: str) -> list[gemmi.SpaceGroup]:
    """The standard one first. They may differ in their axes and in their origin."""
    pattern = r"(.+?)(?::([12])|:?([szhr]))?(?:\((?:no\.?|#)?(\d{1,3})\))?"
    parts = re.fullmatch(pattern, _plain(symbol))
    text, origin, letter, number = parts.groups("") if parts else ("",) * 4
    if re.fullmatch(r"[0-9]{1,3}", text):
        found = [group for group in gemmi.spacegroup_table_itb() if group.number == int(text)]
    else:
        found = _by_symbol(text)
    if choice := CHOICES.get(origin or letter):
        found = [group for group in found if group.ext == choice or group.ext not in "12HR"]
    if not found or (number and int(number) != found[0].number):
        raise InputError(
            f"unknown space group {symbol!r}: give a symbol such as Fm-3m or P63/mmc, or a number "
            "from 1 to 230"
        )
    return found


def absences(operations: gemmi.GroupOps) -> bytes:
    """Equal for settings that extinguish the same reflections."""
    hkl = np.indices((9, 9, 9), np.int32).reshape(3, -1).T - 4
    return bytes(operations.systematic_absences(np.ascontiguousarray(hkl)))
