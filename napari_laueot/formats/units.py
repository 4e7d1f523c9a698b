"""Numbers that no instrument has, but that one has in another unit."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from laueot.model.crystal import Phase
from laueot.model.geometry import BEAM, Detector, unit
from laueot.runtime.errors import InputError
from napari_laueot.formats.schema import DetectorEntry, ExperimentEntry

HIGHEST_KEV = 1500.0
SHORTEST_A, LONGEST_A = 0.005, 50.0
SHORTEST_EDGE_A = 1.5
NEAREST_MM, FARTHEST_MM = 2.0, 20_000.0
FINEST_PIXEL_MM, COARSEST_PIXEL_MM = 0.0005, 30.0
# A pixel below the first, on a detector beyond the second, is a coarse one in metres.
FINE_PIXEL_MM, FAR_MM = 0.002, 50.0
FAINT_SPACING_A = 0.4  # a detector that sees no wider spacing sees no pattern
MOST_BOXES = 8.0  # in a sample's volume. Its box need hold only the grains' centres.
HARD_A = 1.0  # a band below this may be one in nm


def _refuse(key: str, value: Sequence[float] | float, given: str, wanted: str) -> InputError:
    numbers = ", ".join(f"{each:g}" for each in np.ravel(value))
    shown = f"[{numbers}]" if np.ndim(value) else numbers
    return InputError(f"{key}: {shown} looks like {given}, but the unit is {wanted}")


def _check_detector(place: str, entry: DetectorEntry) -> None:
    distance_mm = entry.distance_mm or math.hypot(*entry.center_mm or ())
    if distance_mm and not NEAREST_MM <= distance_mm <= FARTHEST_MM:
        given = "metres" if distance_mm < NEAREST_MM else "µm"
        key = "center_mm" if entry.center_mm else "distance_mm"
        raise _refuse(f"{place}.{key}", entry.center_mm or distance_mm, given, "mm")
    pixel_mm = max(entry.pixel_size_mm or [0])
    if 0 < pixel_mm < (FINE_PIXEL_MM if distance_mm > FAR_MM else FINEST_PIXEL_MM):
        raise _refuse(f"{place}.pixel_size_mm", pixel_mm, "metres", "mm")
    if pixel_mm > COARSEST_PIXEL_MM:
        raise _refuse(f"{place}.pixel_size_mm", pixel_mm, "µm", "mm")
    if entry.bend_radius_mm and 0 < entry.bend_radius_mm < NEAREST_MM:
        raise _refuse(f"{place}.bend_radius_mm", entry.bend_radius_mm, "metres", "mm")


def check_units(entry: ExperimentEntry) -> None:
    if entry.energy_keV and max(entry.energy_keV) > HIGHEST_KEV:
        raise _refuse("energy_keV", entry.energy_keV, "eV", "keV")
    if band_A := entry.wavelength_A:
        if 0 < max(band_A) < SHORTEST_A:
            raise _refuse("wavelength_A", band_A, "metres or µm", "Å")
        if max(band_A) > LONGEST_A:
            raise _refuse("wavelength_A", band_A, "pm or an energy", "Å")
    for index, phase in enumerate(entry.phases):
        if phase.cell and 0 < min(phase.cell[:3]) < SHORTEST_EDGE_A:
            raise _refuse(f"phases[{index}]: cell", phase.cell[:3], "nm", "Å")
    for index, detector in enumerate(entry.detectors):
        _check_detector(f"detectors[{index}]", detector)
    box_mm3 = math.prod(entry.sample_size_mm)
    if box_mm3 and (volume := entry.sample_volume_mm3) and volume > MOST_BOXES * box_mm3:
        raise InputError(
            f"sample_volume_mm3: {volume:g} mm³ does not fit into sample_size_mm, which holds "
            f"{box_mm3:g} mm³"
        )
    if entry.source_distance_mm and 0 < entry.source_distance_mm < NEAREST_MM:
        raise _refuse("source_distance_mm", entry.source_distance_mm, "metres", "mm")


def _widest_spacing_A(detector: Detector, longest_A: float) -> float:
    """Of the planes that can throw a spot on a detector."""
    pixels = np.indices((33, 33)).reshape(2, -1).T / 32 * np.subtract(detector.shape, 1)
    cosine = (unit(detector.offset_to_lab_mm(detector.pixel_to_offset_mm(pixels))) @ BEAM).max()
    return longest_A / math.sqrt(max(2 - 2 * cosine, 1e-12))


def check_reach(
    band_A: tuple[float, float], detectors: Sequence[Detector], phases: Sequence[Phase]
) -> None:
    """A band in nm reads as hard X-rays, which give spots at small angles alone."""
    faint_A = min(FAINT_SPACING_A, *(phase.d_min_A or math.inf for phase in phases))
    for detector in detectors:
        if 0 < (widest_A := _widest_spacing_A(detector, band_A[1])) < faint_A:
            raise InputError(
                f"with wavelengths of {band_A[0]:.3g} to {band_A[1]:.3g} Å, detector "
                f"{detector.name} sees only spacings below {widest_A:.2g} Å. Are they in nm? "
                "The unit of "
                "wavelength_A is Å, and that of energy_keV is keV. If it is right, give a d_min_A "
                "below that spacing"
            )


def band_doubt(band_A: tuple[float, float]) -> str:
    """For a search that found nothing. Empty if the band is no hard one."""
    words = (
        f"The wavelengths are {band_A[0]:.3g} to {band_A[1]:.3g} Å. If they are nm, correct them."
    )
    return words if band_A[1] <= HARD_A else ""
