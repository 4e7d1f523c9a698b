"""HDF5 and NeXus. A part is the path of a dataset."""

from __future__ import annotations

from functools import partial
from pathlib import Path

import h5py
import numpy as np

from laueot.runtime.errors import InputError
from napari_laueot.formats.images.hdf5_access import Opener, is_open_another_way, with_hdf5
from napari_laueot.formats.images.hdf5_virtual import coverage
from napari_laueot.formats.images.part import NAME_MARK, Channel, Part, Place, channel_number
from napari_laueot.formats.images.tree import pick, texts
from napari_laueot.formats.limits import MAX_NESTING


def _target(file: h5py.File, name: str) -> str:
    """Where a link that cannot be followed leads."""
    try:
        file[name]
    except (KeyError, RuntimeError) as error:
        if is_open_another_way(error):
            raise
    for _ in range(MAX_NESTING):
        link = file.get(name, getlink=True)
        if not isinstance(link, h5py.SoftLink):
            break
        name = link.path
    return link.filename if isinstance(link, h5py.ExternalLink) else name


def _channel(group: h5py.Group, shape: tuple[int, ...], wanted: str) -> Channel | None:
    """Of a signal with an axis of channels, such as an Eiger's thresholds: the one that is
    `wanted`, or else that of NeXus' `default_slice`."""
    blanks = ["."] * len(shape)
    axes = [*texts(group.attrs.get("axes", ())), *blanks]
    default = [*texts(group.attrs.get("default_slice", ())), *blanks]
    leading = range(len(shape) - 2)
    sliced = [axis for axis in leading if default[axis] != "."]
    found = [axis for axis in leading if axes[axis] in ("channel", "threshold")]
    if len(sliced) == 1 < len(leading):  # a slice along every axis picks a frame to plot
        found += sliced
    if not found:
        return None
    axis, field = found[0], group.get(axes[found[0]])
    names = texts(field[()]) if isinstance(field, h5py.Dataset) else []
    if wanted:
        return Channel(axis, channel_number(wanted, names, shape[axis]))
    choice = "0" if default[axis] == "." else default[axis]
    if choice.isdecimal():
        choice, names = f"channel {choice}", []
    return Channel(axis, channel_number(choice, names, shape[axis]))


def _parts(name: str, file: h5py.File, opener: Opener) -> list[Part]:
    name, _, wanted = name.partition(NAME_MARK)
    if name and "/" not in name and name not in file and not wanted:
        name, wanted = "", name
    datasets, lacks = pick(file, name, partial(_target, file))
    found = []
    for key, dataset in datasets.items():
        shape, covered = dataset.shape or (), coverage(dataset, opener)
        channel = _channel(file[key.rpartition("/")[0] or "/"], shape, wanted)
        if wanted and not channel:
            raise InputError(f"has no dataset or channel {wanted}")
        found.append(Part(key, shape, dataset.dtype, channel, covered.gaps, covered.sources, lacks))
    return found


def parts(path: Path, name: str) -> list[Part]:
    return with_hdf5(path, partial(_parts, name))


def read(path: Path, part: str, place: Place) -> np.ndarray:
    return with_hdf5(path, lambda file, _: file[part][place])
