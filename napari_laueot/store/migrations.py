"""Stores of earlier format versions, read as the present one. Reading changes no file."""

from __future__ import annotations

from pathlib import Path

from napari_laueot.formats import atomic
from napari_laueot.formats.experiment import CORRECTIONS
from napari_laueot.store import groups
from napari_laueot.store.groups import Attrs
from napari_laueot.store.provenance import spot_inputs


def _from_version_1(path: Path, root: Attrs, spots: Attrs | None) -> tuple[Attrs, Attrs | None]:
    """It kept the dark, flat and mask beside the frames, and no record of the spots' inputs."""
    corrections = [
        {
            kind: {"group": f"frames/{name}", "files": None}
            for kind in CORRECTIONS
            if (atomic.last_whole(path) / "frames" / name / kind).exists()
        }
        for name in root["frames"]
    ]
    root = root | {"format_version": 2, "corrections": corrections}
    return root, spots and {"made_from": spot_inputs(root)} | spots


def upgraded(path: Path, root: Attrs, spots: Attrs | None) -> tuple[Attrs, Attrs | None]:
    """The attributes of the root and of the spots, as the present version has them."""
    if root["format_version"] == 1:
        root, spots = _from_version_1(path, root, spots)
    return root, spots


def upgrade_on_disk(path: Path) -> Attrs:
    """For the holder of the lock, before it changes the root. Returns the root."""
    old = groups.root_attrs(path)
    root, spots = upgraded(path, old, groups.read_attrs(path / "spots"))
    if root != old:
        if spots:
            groups.write_attrs(path / "spots", spots)
        groups.write_attrs(path, root)  # last: a kill leaves a whole store of either version
    return root
