"""Writing a LaueTools .fit file. Its readers know each block by the exact words of its title."""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from laueot.model.crystal import Phase
from laueot.model.geometry import Detector
from napari_laueot.formats.lauetools import b0_matrix
from napari_laueot.formats.lauetools_camera import TOP, camera_of, rays_of, two_theta_chi_deg

HEADER = (
    "##spot_index Intensity h k l pixDev energy(keV) Xexp Yexp 2theta_exp chi_exp Xtheo Ytheo "
    "2theta_theo chi_theo Qx Qy Qz grainindex"
)
SAMPLE_TILT_DEG = 40  # of LaueTools' sample frame, about y


@dataclass(frozen=True)
class FitGrain:
    """One grain on one frame, and its S matched spots."""

    number: int
    phase: Phase
    orientation: np.ndarray  # (3, 3) from the crystal frame to the lab frame
    strain: np.ndarray  # (3, 3) in the crystal frame
    spot: np.ndarray  # (S,)
    intensity: np.ndarray
    hkl: np.ndarray  # (S, 3)
    pixel: np.ndarray  # (S, 2)
    model_pixel: np.ndarray  # (S, 2)
    energy_keV: np.ndarray


def _matrix(title: str, values: np.ndarray) -> list[str]:
    """The rows have no #, which `LT_fitfile` cannot read."""
    rows = [" ".join(f"{value:.9f}" for value in row) for row in values + 0.0]
    return [f"#{title}", f"[[{rows[0]}]", f" [{rows[1]}]", f" [{rows[2]}]]"]


def _value(title: str, value: object) -> list[str]:
    """Twice, because `LT_fitfile` reads what is before a #, and `readfitfile_comments` what is
    after."""
    return [f"#{title}", f"{value}, #{value}"]


def _camera(detector: Detector) -> list[str]:
    lines = ["#CCDLabel", "#unknown"]
    if camera := camera_of(detector):
        position, parameters = camera
        lines += _value("DetectorParameters", [round(value, 6) + 0.0 for value in parameters])
        lines += [f"#kf_direction: {position}"] * (position != TOP)
    if not isinstance(detector.pixel_size_mm, tuple):
        lines += _value("pixelsize", detector.pixel_size_mm)
    return lines + _value("Frame dimensions", tuple(map(int, detector.shape)))


def _block(grain: FitGrain, detector: Detector) -> list[str]:
    base, strain = b0_matrix(grain.phase), grain.strain
    axes = grain.orientation @ np.linalg.inv(np.eye(3) + strain) @ grain.phase.reciprocal_axes.T
    to_sample = Rotation.from_euler("y", SAMPLE_TILT_DEG, degrees=True).as_matrix()
    to_sample = to_sample @ grain.orientation
    residual_px = np.linalg.norm(grain.pixel - grain.model_pixel, axis=1)
    table = np.c_[
        grain.spot,
        np.nan_to_num(grain.intensity),
        grain.hkl,
        residual_px,
        grain.energy_keV,
        grain.pixel[:, ::-1] + 1,
        two_theta_chi_deg(rays_of(detector, grain.pixel)),
        grain.model_pixel[:, ::-1] + 1,
        two_theta_chi_deg(rays_of(detector, grain.model_pixel)),
        grain.hkl @ axes.T,
        np.full(len(grain.spot), grain.number),
    ]
    return [
        "#Strain and Orientation Refinement from experimental file: None",
        f"#File created at {time.asctime()} with napari-laueot",
        f"#Number of indexed spots: {len(grain.spot)}",
        "#Element",
        f"#{' '.join(grain.phase.name.split())}",
        "#grainIndex",
        f"#G_{grain.number}",
        f"#Mean Deviation(pixel): {residual_px.mean():.3f}",
        HEADER,
        *(" ".join(f"{value:.6f}" for value in row) for row in table),
        *_matrix("UB matrix in q= (UB) B0 G* ", axes @ np.linalg.inv(base)),
        *_matrix("B0 matrix in q= UB (B0) G*", base),
        *_matrix("UBB0 matrix in q= (UB B0) G*", axes),
        *_matrix("deviatoric strain in direct crystal frame (10-3 unit)", 1000 * strain),
        *_matrix(
            "deviatoric strain in sample2 frame (10-3 unit)",
            1000 * to_sample @ strain @ to_sample.T,
        ),
        *_camera(detector),
    ]


def format_fit(grains: Sequence[FitGrain], detector: Detector) -> str:
    """A block for each grain that has spots: LaueTools would give one without them another's."""
    lines = [line for grain in grains if len(grain.spot) for line in _block(grain, detector)]
    return "\n".join(lines or ["#No grain", *_camera(detector)]) + "\n"
