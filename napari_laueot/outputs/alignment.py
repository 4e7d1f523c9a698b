"""A run's crystal on its stage."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from laueot.model.crystal import list_poles
from laueot.model.geometry import AXIS_NAMES, BEAM, unit
from laueot.model.solution import ModelSpots
from laueot.model.stage import rotations_at, slip_poses, stage_angles_deg, stage_rotations
from laueot.model.tables import Grains
from laueot.runtime.errors import InputError
from napari_laueot.analysis import aligning
from napari_laueot.analysis.indices import (
    Indices,
    axis_name,
    nearest_indices,
    read_axis,
    read_indices,
)
from napari_laueot.analysis.microstructure import Columns
from napari_laueot.formats.angles import LETTERS
from napari_laueot.steps.editing import checked_ids
from napari_laueot.store.snapshot import Snapshot

CLOSE_ENOUGH_DEG = 0.5


def angle_words(angles_deg: Mapping[str, float]) -> str:
    return ", ".join(
        f"{LETTERS[name]} = {round(deg, 2) + 0:.2f}°" for name, deg in angles_deg.items()
    )


def _lab_axis(along: Any) -> np.ndarray:
    is_named = isinstance(along, str) and along.strip().lower() in aligning.LAB_AXES
    return aligning.LAB_AXES[along.strip().lower()] if is_named else read_axis(along)


class Crystal:
    """One grain, as the last frame leaves it. By default, it is the one with the most spots."""

    def __init__(self, snapshot: Snapshot, grain: int | None = None) -> None:
        self._snapshot, self._setup = snapshot, snapshot.state.setup
        spots = snapshot.grain_columns["n_matched"]
        if not len(spots):
            raise InputError("there is no grain to align")
        best = snapshot.ids[spots.argmax()]
        (self.id,) = checked_ids(best if grain is None else grain, snapshot.ids, "grain")
        self._grain = snapshot.kept_grains[snapshot.ids == self.id]
        self.phase = self._setup.phases[self._grain.phase[0]]
        self.now_deg = {name: float(deg[-1]) for name, deg in stage_angles_deg(self._setup).items()}
        self._slip = slip_poses(self._setup)[0][-1]

    def _rotation_at(self, angles_deg: Mapping[str, float]) -> np.ndarray:
        angles = {name: np.array([deg]) for name, deg in angles_deg.items()}
        return rotations_at(self._setup, angles)[0] @ self._slip

    def lying(self) -> list[aligning.Lying]:
        in_lab = self._rotation_at(self.now_deg) @ self._grain.orientation[0]
        return aligning.lying_along(self.phase, in_lab)

    def settings(
        self, target: Any, along: Any = "beam", vertical: Any = None, is_plane: bool = False
    ) -> list[aligning.Setting]:
        """Brackets in a text say whether `target` and `vertical` are planes or directions."""
        first = read_indices(target, self.phase, is_plane)
        second = None if vertical is None else read_indices(vertical, self.phase, is_plane=False)
        orientation = self._slip @ self._grain.orientation[0]
        return aligning.stage_settings_for(
            self._setup, self.now_deg, orientation, first, _lab_axis(along), second
        )

    def plane_at(self, detector: int, frame: int, pixel: np.ndarray) -> Indices:
        """The low-index planes that reflect nearest to a pixel (2,)."""
        surface, rotation = self._setup.detectors[detector], stage_rotations(self._setup)[frame]
        place_mm = surface.offset_to_lab_mm(surface.pixel_to_offset_mm(pixel))
        ray = unit(place_mm - rotation @ self._grain.position_mm[0])
        normal = unit(ray - BEAM) @ rotation @ self._grain.orientation[0]
        return nearest_indices(self.phase, normal, is_plane=True)[0]

    def pattern(self, angles_deg: Mapping[str, float]) -> ModelSpots:
        """The spots that it would throw at these angles of the stage."""
        from laueot.model.forward import predict  # loads torch

        rotation, grain, setup = self._rotation_at(angles_deg), self._grain, self._setup
        no_angles: dict[str, Any] = {f"{name}_deg": () for name in AXIS_NAMES} | {
            "omega_deg": (0.0,)
        }
        still = replace(setup, goniometer=(), slips=(), omega_scale=None, **no_angles)
        spacings_A = self._snapshot.state.fitted.attrs["d_min_A"]
        phases = zip(setup.phases, spacings_A, strict=False)
        poles = [list_poles(phase, setup.wavelength_A, d_min_A) for phase, d_min_A in phases]
        in_lab = rotation @ grain.orientation, grain.position_mm @ rotation.T
        return predict(still, poles, Grains(grain.phase, *in_lab, grain.strain))

    def words(self, settings: list[aligning.Setting], along: Any = "beam") -> list[str]:
        """What lies where now, and a line for each setting."""
        lines = [f"Grain {self.id} at {angle_words(self.now_deg)}:"]
        lines += [f"  {aligning.lying_words(each)}" for each in self.lying()[:2]]
        aim = f"the {along}" if str(along) in aligning.LAB_AXES else axis_name(_lab_axis(along))
        for each in settings:
            words = f"At {angle_words(each.angles_deg)}, {each.target.text()} is "
            words += f"{each.off_deg:.2f}° off {aim}"
            if each.second:
                words += (
                    f", and {each.second.text()} is {each.second_off_deg:.2f}° off the vertical"
                )
            lines.append(f"{words}.")
        if settings and settings[0].off_deg > CLOSE_ENOUGH_DEG and len(self.now_deg) == 1:
            lines.append("One axis gets no nearer. If the stage has more, state its goniometer.")
        return lines


def setting_table(settings: list[aligning.Setting]) -> Columns:
    rows = [
        {f"{name}_deg": deg for name, deg in ({"omega": 0.0} | each.angles_deg).items()}
        | {"off_deg": each.off_deg, "target": each.target.text()}
        | (
            {"vertical": each.second.text(), "vertical_off_deg": each.second_off_deg}
            if each.second
            else {}
        )
        for each in settings
    ]
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}


def lying_table(lying: list[aligning.Lying]) -> Columns:
    return {
        "axis": np.array([each.axis for each in lying]),
        "direction": np.array([each.direction.text() for each in lying]),
        "off_deg": np.array([each.direction_off_deg for each in lying]),
        "plane": np.array([each.plane.text() for each in lying]),
        "plane_off_deg": np.array([each.plane_off_deg for each in lying]),
    }
