"""Which arrays of an HDF5 file or a zarr group are the frames."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from laueot.runtime.errors import InputError
from napari_laueot.formats.images.part import NAME_MARK
from napari_laueot.formats.limits import MAX_NESTING

NUMBERED = re.compile(r".*/data_\d{6}")  # how an Eiger's master file links its data files
NARROW = 16

Nodes = dict[str, Any]  # groups and arrays by path. None is a link that leads nowhere.


def _nodes(root: Any, name: str) -> Nodes:
    nodes, seen, pending = {}, set(), [(name, root, 0)]
    while pending:
        name, node, depth = pending.pop()
        nodes[name] = node
        # Links may lead round in a circle.
        if hasattr(node, "keys") and depth < MAX_NESTING and getattr(node, "id", name) not in seen:
            seen.add(getattr(node, "id", name))
            pending += [(f"{name}/{key}", node.get(key), depth + 1) for key in node]
    return nodes


def texts(value: Any) -> list[str]:
    """NeXus writers save text as bytes or not, alone or in an array."""
    values = np.ravel(value).tolist()
    return [
        (each.decode(errors="replace") if isinstance(each, bytes) else str(each)).strip()
        for each in values
    ]


def _text(node: Any, attribute: str) -> str:
    return next(iter(texts(getattr(node, "attrs", {}).get(attribute, ""))), "")


def _is_like_frames(node: Any) -> bool:
    shape = getattr(node, "shape", None) or ()
    return len(shape) >= 2 and min(shape[-2:]) > 1 and max(shape[-3:]) > NARROW


def _is_spectra(node: Any, arrays: Nodes) -> bool:
    """If it says so, or is a thin strip, or has a row for each frame of another array."""
    if interpretation := _text(node, "interpretation"):
        return interpretation in ("scalar", "scaler", "spectrum")
    if len(node.shape) > 2:
        return False
    stacks = [each.shape for each in arrays.values() if len(each.shape) > 2]
    is_strip = min(node.shape) <= NARROW < max(node.shape) / min(node.shape)
    return is_strip or any(
        shape[0] == node.shape[0] and shape[-2:] != node.shape for shape in stacks
    )


def _signals(nodes: Nodes) -> list[str]:
    """A NeXus group names its signal, or in older files the signal says that it is one. OME-Zarr
    lists its full resolution first."""
    signals = []
    for name, node in nodes.items():
        if hasattr(node, "keys"):
            scales = node.attrs.get("ome", node.attrs)
            scales = scales.get("multiscales") if hasattr(scales, "get") else None
            inner = scales[0]["datasets"][0]["path"] if isinstance(scales, list) else ""
            signals.append(f"{name}/{inner or _text(node, 'signal')}")
        elif _text(node, "signal") == "1":
            signals.append(name)
    return [name for name in signals if name in nodes]


def _default(nodes: Nodes, name: str) -> str:
    """The group to which the `default` attributes lead."""
    while (below := f"{name}/{_text(nodes[name], 'default')}") in nodes:
        name = below
    return name


def _numbered(nodes: Nodes) -> list[str]:
    """Unless they are of several groups, or the file also joins them in a signal."""
    names = sorted(filter(NUMBERED.fullmatch, nodes))
    groups = {name.rpartition("/")[0] for name in names}
    return names if len(groups) == 1 and f"{min(groups)}/data" not in nodes else []


def pick(root: Any, name: str, broken: Callable[[str], str]) -> tuple[Nodes, str]:
    """The arrays of frames at or below the path `name`, and why any that follow them cannot be
    read. `broken` says where a path fails to lead."""
    name = f"/{name.strip('/')}".rstrip("/")
    if name and name[1:] not in root:
        raise InputError(f"has no dataset {name}")
    nodes = _nodes(root.get(name[1:]) if name else root, name)
    if hasattr(nodes[name], "shape"):
        return nodes, ""
    arrays = {key: node for key, node in nodes.items() if _is_like_frames(node)}
    spectra = [key for key, node in arrays.items() if _is_spectra(node, arrays)]
    others = sorted(arrays.keys() - set(spectra))
    absent = sorted(key for key, node in nodes.items() if node is None)
    numbered, signals = _numbered(nodes), _signals(nodes)
    marked = [key for key in signals if key in others or key in absent]
    default = _default(nodes, name)
    marked = [key for key in marked if key.startswith(f"{default}/")] or marked
    # Where only single images are left, the absent array may be the frames, and they its masks.
    has_stack = any(len(arrays[key].shape) > 2 for key in others)
    names = numbered or marked or (others if has_stack else absent or others)
    if lost := [key for key in names if key in absent]:
        lacks = f"{lost[0]} is in {broken(lost[0])}, which is absent or unreadable"
        if not numbered or lost[0] == numbered[0]:
            raise InputError(lacks)
        return {key: nodes[key] for key in numbered[: numbered.index(lost[0])]}, lacks
    if not (numbered or marked) and (said := [key for key in signals if key in spectra]):
        advice = f": name them, as in file{NAME_MARK}{others[0]}" if others else ""
        raise InputError(f"its signal {said[0]} holds spectra, not frames{advice}")
    if not names:
        raise InputError("holds no frames")
    if numbered:
        return {key: nodes[key] for key in numbered}, ""
    if any(nodes[key] != nodes[names[0]] for key in names[1:]):  # links may name one twice
        largest = max(sorted(names), key=lambda key: nodes[key].size)
        raise InputError(f"holds several arrays: name one, as in file{NAME_MARK}{largest}")
    return {names[0]: nodes[names[0]]}, ""
