"""The usual mistakes in describing a set-up, each with the set-up that mends it."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from laueot.model.geometry import BEAM, Setup, triple, unit, with_detector
from laueot.model.stage import stage_axes, stage_settings, with_axes


class Mistake(NamedTuple):
    words: str
    remedy: dict[str, Any]  # as a `Note` has it
    setup: Setup


def _posed(setup: Setup, index: int, words: str, **pose: np.ndarray) -> Mistake:
    detector = setup.detectors[index]
    keys: dict[str, Any] = {key: triple(np.round(vector, 6) + 0) for key, vector in pose.items()}
    changes = {key: list(vector) for key, vector in keys.items()}
    listed = ", ".join(f"{key}: {vector}" for key, vector in changes.items())
    remedy = {"action": "describe", "changes": {"detector": detector.name, **changes}}
    mended = with_detector(setup, index, replace(detector, **keys))
    return Mistake(f"{words} ({listed})", remedy, mended)


def flips(setup: Setup, index: int) -> Iterator[Mistake]:
    """The seven other ways in which an image can lie on one detector."""
    detector = setup.detectors[index]
    row, col = np.array(detector.row_axis), np.array(detector.col_axis)
    for words, row_axis, col_axis in (
        ("mirrored left to right", row, -col),
        ("mirrored top to bottom", -row, col),
        ("turned by 180°", -row, -col),
        ("transposed", col, row),
        ("turned by 90°", -col, row),
        ("turned by 90°", col, -row),
        ("transposed and turned by 180°", -col, -row),
    ):
        words = f"detector {detector.name} is {words}"
        yield _posed(setup, index, words, row_axis=row_axis, col_axis=col_axis)


def reversals(setup: Setup) -> Iterator[Mistake]:
    """Of each axis that turns."""
    for name, axis in stage_axes(setup).items():
        if len(set(getattr(setup, f"{name}_deg"))) > 1:
            axes = stage_axes(setup) | {name: triple(0 - np.array(axis))}
            listed = {each: list(axes[each]) for each in axes}
            keys = {"goniometer": listed} if setup.goniometer else {"rotation_axis": listed[name]}
            key = f"the axis {name}" if setup.goniometer else "rotation_axis"
            words = f"the stage turns the other way (negate {key})"
            yield Mistake(words, {"action": "describe", "changes": keys}, with_axes(setup, axes))


def mirror_image(setup: Setup, index: int) -> Mistake | None:
    """The pose of a lone detector that gives the same spots from the mirror images of the grains.
    The mirror holds the beam, and lies across the stage's axis if that turns."""
    detector, turns = setup.detectors[index], stage_settings(setup).any()
    if len(setup.detectors) > 1 or (turns and setup.goniometer):
        return None
    _, col_axis, normal = detector.axes
    across = np.cross(BEAM, normal) if abs(normal[0]) < 0.9 else col_axis
    if turns:
        across = np.array(setup.rotation_axis, float)
    across = unit(across - across[0] * BEAM + 1e-12)
    pose = np.array([detector.center_mm, detector.row_axis, detector.col_axis], float)
    center_mm, row, col = pose - 2 * np.outer(pose @ across, across)
    return _posed(setup, index, "it is transposed", center_mm=center_mm, row_axis=row, col_axis=col)
