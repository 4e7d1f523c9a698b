"""Point sources, cylinders, oblong pixels and goniometers, against plain geometry."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from laueot import Detector, InputError, Settings, index, simulate
from laueot.model.crystal import list_poles
from laueot.model.forward import predict
from support import BCC, grains_of, neutron, pair, random_orientations

PLATE = Detector("plate", (800, 3000), (0.5, 0.3), (0, 180, 5), (0, 0, -1), (1, 0, 0), 0, 170)
AXES = (("omega", (0, 0, 1)), ("chi", (1, 0, 0)), ("phi", (0, 0, 1)))
ANGLES = np.random.default_rng(0).uniform(-180, 180, (10, 3))
ALL_AT_ONCE = neutron(
    BCC,
    detectors=(PLATE,),
    source_distance_mm=60,
    goniometer=AXES,
    **dict(zip(("omega_deg", "chi_deg", "phi_deg"), map(tuple, ANGLES.T), strict=True)),
)


def unit(vectors):
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def test_every_model_spot_obeys_laues_equation():
    grain = grains_of(random_orientations(1), [[1.2, -0.7, 0.9]])
    spots = predict(ALL_AT_ONCE, [list_poles(BCC, (1.0, 5.0), 0.62)], grain)
    stage = Rotation.from_euler("ZXZ", ANGLES[spots.frame], degrees=True)
    down_mm, round_mm = ((spots.pixel - [399.5, 1499.5]) * [0.5, 0.3]).T
    point_mm = np.c_[170 * np.sin(round_mm / 170), 10 + 170 * np.cos(round_mm / 170), 5 - down_mm]
    start_mm = stage.apply(grain.position_mm[0])
    scattering = unit(point_mm - start_mm) - unit(start_mm + np.array([60, 0, 0]))
    lattice = stage.apply(spots.hkl @ BCC.reciprocal_axes @ grain.orientation[0].T)
    assert np.ptp(round_mm) > 800
    assert scattering / spots.wavelength_A[:, None] == pytest.approx(lattice, abs=1e-9)


def test_they_are_indexed_with_honest_errors_and_no_change():
    sim = simulate(ALL_AT_ONCE, 12, noise_deg=0.05)
    solution = index(ALL_AT_ONCE, sim.spots)
    order = pair(ALL_AT_ONCE, solution.grains, sim.grains, within_deg=0.03)
    error_mm = solution.grains.position_mm - sim.grains.position_mm[order]
    variance = solution.quality.covariance.diagonal(0, 1, 2)[:, 3:6]
    assert np.sqrt(np.mean(error_mm**2 / variance)) == pytest.approx(1, abs=0.4)
    assert solution.setup == ALL_AT_ONCE and not solution.notes
    with pytest.raises(InputError, match="joint M-step"):
        index(ALL_AT_ONCE, sim.spots, Settings(m_step="alternating"))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"source_distance_mm": -5}, "source_distance_mm"),
        ({"chi_deg": (1.0, 2.0)}, "chi_deg must hold"),
        ({"kappa_deg": (1.0,) * 10}, "needs an axis kappa"),
        ({"goniometer": (("psi", (0, 0, 1)),)}, "omega, chi, kappa, phi"),
    ],
)
def test_a_senseless_instrument_is_refused(change, words):
    with pytest.raises(InputError, match=words):
        replace(ALL_AT_ONCE, **change)


@pytest.mark.parametrize("radius_mm", [-170, 50])
def test_a_senseless_cylinder_is_refused(radius_mm):
    with pytest.raises(InputError, match="bend_radius_mm"):
        replace(PLATE, bend_radius_mm=radius_mm)
