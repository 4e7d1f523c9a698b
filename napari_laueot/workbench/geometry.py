"""The detectors as the form describes them: what to draw of them, and changing them by hand."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from laueot.runtime.errors import InputError
from napari_laueot.formats import atomic
from napari_laueot.formats.images import open_series
from napari_laueot.outputs.layers import Layout, sides
from napari_laueot.workbench.blanks import Keys, pose_in, set_pose
from napari_laueot.workbench.draft import Draft

HOLE_SIDES = 64
CROSS_SIZE = 2.5  # from its middle, in sizes of a spot's mark
LIVE, MASKED, DEAD = range(3)


def drawn_detectors(draft: Draft) -> list[Keys]:
    """Those that have a shape. Beside any that have frames, a preset's others are unused."""
    shaped = [each for each in draft.entries.experiment["detectors"] if each.get("shape")]
    return [each for each in shaped if each.get("images") or each.get("layer")] or shaped


def layout_of(detectors: Sequence[Keys]) -> Layout:
    return Layout([each["shape"] for each in detectors])


def beam_centres(detectors: Sequence[Keys]) -> np.ndarray:
    """(D, 2) on the canvas."""
    centres_px = np.array([pose_in(each).centre_px for each in detectors])
    return centres_px + np.outer(layout_of(detectors).left, [0, 1])


def centre_vectors(detectors: Sequence[Keys]) -> np.ndarray:
    """(2 D, 2, 2) a cross on each beam centre."""
    arms = (
        CROSS_SIZE * layout_of(detectors).spot_px * np.array([[[-1, 0], [1, 0]], [[0, -1], [0, 1]]])
    )
    return sides(beam_centres(detectors)[:, None, None] + arms)


def hole_vectors(detectors: Sequence[Keys]) -> np.ndarray:
    """(n, 2, 2) about each hole."""
    layout, turn = layout_of(detectors), np.linspace(0, 2 * np.pi, HOLE_SIDES + 1)
    rims = [np.zeros((0, 2, 2))]
    for entry, shape, left_px in zip(detectors, layout.shape, layout.left, strict=True):
        if entry.get("hole_radius_mm") and entry.get("pixel_size_mm"):
            radius_px = np.divide(entry["hole_radius_mm"], entry["pixel_size_mm"])
            middle = (shape - 1) / 2 + [0, left_px]
            rims.append(sides(middle + radius_px * np.c_[np.cos(turn), np.sin(turn)]))
    return np.concatenate(rims)


def move_centre(draft: Draft, detector: int, place: np.ndarray) -> None:
    """To a place on the canvas. `detector` counts among those that are drawn."""
    detectors = drawn_detectors(draft)
    row, col = np.round(place - [0, layout_of(detectors).left[detector]], 1).tolist()
    set_pose(detectors[detector], replace(pose_in(detectors[detector]), centre_px=(row, col)))
    draft.changed.emit()


def read_mask(where: str | None, shape: Sequence[int]) -> np.ndarray:
    """True where a pixel is ignored."""
    mask = np.zeros(shape, bool)
    for frame in open_series(where, Path.cwd()).files() if where else ():
        if (values := frame.read()).shape != mask.shape:
            raise InputError(f"the mask is {list(values.shape)}, but the images are {list(shape)}")
        mask |= values != 0
    return mask


def blind_areas(frame: Any, mask: str | None, shape: Sequence[int]) -> np.ndarray:
    """LIVE, MASKED or DEAD for each pixel, as detection finds them on any `frame`."""
    from napari_laueot.detection.values import Corrections, as_image  # loads the compiler

    areas = np.full(shape, LIVE, np.uint8)
    if frame is not None:
        areas[np.isnan(as_image(np.asarray(frame), Corrections()))] = DEAD
    areas[read_mask(mask, shape)] = MASKED
    return areas


def save_mask(draft: Draft, entry: Keys, mask: np.ndarray) -> None:
    """Beside the run, under a name that changes with the mask, and name it in the form."""
    if not (store := draft.entries.store.strip()):
        raise InputError("say where to save the run: the mask is kept beside it")
    folder = Path(store).expanduser().absolute()
    folder = folder.with_name(f"{folder.stem}-masks")
    path = folder / f"{hashlib.sha256(np.packbits(mask).tobytes()).hexdigest()[:8]}.tif"
    try:
        folder.mkdir(exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: {error.strerror}") from None
    with atomic.new_file(path) as staged:
        tifffile.imwrite(staged, mask.astype(np.uint8), compression="zlib")
    entry["mask"] = str(path)
