"""How the stage holds the sample on each frame, and how the beam meets it."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from laueot.model.geometry import AXIS_NAMES, BEAM, Setup, Vector, rotation_matrix, unit


def stage_axes(setup: Setup) -> dict[str, Vector]:
    """By name, the outermost first."""
    return dict(setup.goniometer) or {"omega": setup.rotation_axis}


def with_axes(setup: Setup, axes: dict[str, Vector]) -> Setup:
    if setup.goniometer:
        return replace(setup, goniometer=tuple(axes.items()))
    return replace(setup, rotation_axis=axes["omega"])


def stage_angles_deg(setup: Setup) -> dict[str, np.ndarray]:
    """Each axis' stated angles (T,)."""
    return {name: np.array(getattr(setup, f"{name}_deg")) for name in stage_axes(setup)}


def stage_settings(setup: Setup) -> np.ndarray:
    """(T,) from 0: the same number for the frames that have the same angles."""
    setting = np.zeros(len(setup.omega_deg), int)
    for angles_deg in stage_angles_deg(setup).values():  # far quicker than sorting rows
        place = np.unique(angles_deg.round(3) % 360, return_inverse=True)[1]
        setting = np.unique(setting * len(place) + place, return_inverse=True)[1]
    return setting


def first_frames(setup: Setup, count: int) -> Setup:
    angles = {f"{name}_deg": getattr(setup, f"{name}_deg")[:count] for name in AXIS_NAMES}
    return replace(setup, slips=tuple(slip for slip in setup.slips if slip.frame < count), **angles)


def at_points(setup: Setup, frames: np.ndarray, scan: Setup | None = None) -> Setup:
    """With only these frames of a raster `scan`, which is the set-up itself by default."""
    scan = scan or setup
    angles = {f"{name}_deg": getattr(scan, f"{name}_deg")[: len(frames)] for name in AXIS_NAMES}
    place_mm = tuple(scan.place_mm[frame] for frame in frames) if scan.place_mm else ()
    return replace(setup, place_mm=place_mm, **angles)


def slip_poses(setup: Setup) -> tuple[np.ndarray, np.ndarray]:
    """How the sample has slipped on each frame: the turns (T, 3, 3) and the shifts (T, 3)."""
    turn_deg, shift_mm = np.zeros((2, len(setup.omega_deg), 3))
    for slip in setup.slips:
        turn_deg[slip.frame :], shift_mm[slip.frame :] = slip.turn_deg, slip.shift_mm
    return rotation_matrix(np.radians(turn_deg)), shift_mm


def rotations_at(setup: Setup, angles_deg: Mapping[str, np.ndarray]) -> np.ndarray:
    """(T, 3, 3) what the stage does when each of its axes reads these angles (T,)."""
    rotations, angles_deg = np.eye(3), dict(angles_deg)
    if setup.omega_scale and "omega" in angles_deg:
        travel_deg = angles_deg["omega"] - setup.omega_deg[0]
        angles_deg["omega"] = setup.omega_deg[0] + setup.omega_scale * travel_deg
    for name, axis in stage_axes(setup).items():
        turns_rad = np.radians(angles_deg[name])[:, None] * unit(np.array(axis, float))
        rotations = rotations @ rotation_matrix(turns_rad)
    return rotations


def stage_rotations(setup: Setup) -> np.ndarray:
    """Γ for each frame, (T, 3, 3): sample frame to lab frame."""
    rotations = rotations_at(setup, stage_angles_deg(setup))
    return rotations @ slip_poses(setup)[0] if setup.slips else rotations


def lab_origins_mm(setup: Setup) -> np.ndarray:
    """(T, 3) the lab's origin in the sample frame. It is 0 until the sample slips, or a scan's
    sloping surface takes it along the beam."""
    origins_mm = np.zeros((len(setup.omega_deg), 3))
    if setup.slips:
        turn, shift_mm = slip_poses(setup)
        origins_mm -= np.einsum("tba,tb->ta", turn, shift_mm)
    if setup.surface_slope and setup.place_mm:
        depth_mm = np.array(setup.place_mm) @ setup.surface_slope
        origins_mm -= depth_mm[:, None] * (BEAM @ stage_rotations(setup))
    return origins_mm
