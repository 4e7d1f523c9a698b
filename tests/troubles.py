"""What real instruments do to a clean simulation. Each function returns the troubled one."""

from __future__ import annotations

import numpy as np

from laueot.model.geometry import Setup
from laueot.model.simulation import Simulation
from laueot.model.stage import stage_rotations
from laueot.model.tables import Spots, joined


def _rows(clean: Simulation, rows: np.ndarray) -> Simulation:
    return Simulation(clean.grains, clean.spots[rows], clean.label[rows])


def _plus(clean: Simulation, spots: Spots) -> Simulation:
    """With more spots, after the others and labelled -1: none of them is new evidence."""
    label = np.r_[clean.label, np.full(len(spots), -1)]
    return Simulation(clean.grains, joined([clean.spots, spots]), label)


def brightest(clean: Simulation, share: float, seed: int = 0) -> Simulation:
    """A peak list of this share of the spots. Structure factors scatter their intensities."""
    intensity = clean.spots.intensity * np.random.default_rng(seed).lognormal(
        0, 1, len(clean.label)
    )
    return _rows(clean, intensity >= np.quantile(intensity, 1 - share))


def shadowed(clean: Simulation, first_row: float, last_row: float) -> Simulation:
    """A furnace lets only these rows of each detector see the sample."""
    row = clean.spots.pixel[:, 0]
    return _rows(clean, (row >= first_row) & (row <= last_row))


def in_narrow_beam(clean: Simulation, setup: Setup, width_mm: float) -> Simulation:
    """A grain reflects only while the stage holds it within a slit of this width along lab y."""
    position_mm = np.append(clean.grains.position_mm, np.zeros((1, 3)), 0)[clean.label]
    y_mm = np.einsum("ia,ia->i", stage_rotations(setup)[clean.spots.frame, 1], position_mm)
    return _rows(clean, np.abs(y_mm) <= width_mm / 2)


def with_blank_frames(clean: Simulation, frames: list[int]) -> Simulation:
    return _rows(clean, ~np.isin(clean.spots.frame, frames))


def doubled(clean: Simulation, share: float, scatter_px: float, seed: int = 0) -> Simulation:
    """This share of the spots is listed twice, as by a second exposure or a second order."""
    rng = np.random.default_rng(seed)
    again = _rows(clean, rng.random(len(clean.label)) < share).spots
    pixel = again.pixel + rng.normal(0, scatter_px, again.pixel.shape)
    return _plus(clean, Spots(again.detector, again.frame, pixel, again.intensity))


def with_afterglow(clean: Simulation, setup: Setup, seed: int = 0) -> Simulation:
    """Each spot shows again on the next frame, faintly."""
    old = _rows(clean, clean.spots.frame < len(setup.omega_deg) - 1).spots
    pixel = old.pixel + np.random.default_rng(seed).normal(0, 0.15, old.pixel.shape)
    return _plus(clean, Spots(old.detector, old.frame + 1, pixel, 0.02 * old.intensity))


def with_still_spots(clean: Simulation, setup: Setup, count: int, seed: int = 0) -> Simulation:
    """So many blemishes of the first detector, each of which shows on two frames in three."""
    rng, frames = np.random.default_rng(seed), len(setup.omega_deg)
    places = rng.uniform(2, np.array(setup.detectors[0].shape) - 3, (count, 2))
    which, frame = np.nonzero(rng.random((count, frames)) < 2 / 3)
    pixel = places[which] + rng.normal(0, 0.2, (len(which), 2))
    intensity = rng.choice(clean.spots.intensity, len(which))
    return _plus(clean, Spots(np.zeros(len(which), int), frame, pixel, intensity))
