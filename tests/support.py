"""Small experiments, and an independent way to compare grains."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import yaml
from scipy.spatial.transform import Rotation

from laueot import Detector, Grains, Phase, Setup, Spots

ROOT = Path(__file__).parent.parent
SHARED = ROOT.parent / "shared"
needs_shared = pytest.mark.skipif(not SHARED.exists(), reason="the reference data are not here")

FCC = Phase("fcc", "Fm-3m", (3.592, 3.592, 3.592, 90, 90, 90), 0.6)
BCC = Phase("bcc", "Im-3m", (2.917, 2.917, 2.917, 90, 90, 90), 0.62)
TITANIUM = Phase("Ti", "P63/mmc", (2.951, 2.951, 4.684, 90, 90, 120), 0.7)
BACK = Detector("back", (1000, 1000), 0.412, (-165, 0, 0), (0, 0, -1), (0, 1, 0), 20)
FORWARD = Detector("forward", (1000, 1000), 0.412, (125, 0, 0), (0, 0, -1), (0, -1, 0), 20)
TOP = Detector("top", (2048, 2048), 0.08, (0, 0, 70), (1, 0, 0), (0, -1, 0))
U_COLUMNS = [f"u{i}{j}" for i in "123" for j in "123"]
LEFT_HALF = np.tile(np.arange(400) < 200, (400, 1)).astype("u1")  # a mask for the small frames


def neutron(*phases, frames=12, **changes):
    angles = tuple(np.arange(frames) * 360 / frames)
    return replace(
        Setup(phases or (FCC,), (1.0, 5.0), (BACK, FORWARD), angles, (3, 3, 3)), **changes
    )


def xray(*phases):
    silicon = Phase("Si", "Fd-3m", (5.431, 5.431, 5.431, 90, 90, 90), 0.45)
    return Setup(phases or (silicon,), (0.54, 2.48), (TOP,), (0.0,), (0, 0, 0))


def unstated(setup):
    return replace(setup, phases=tuple(replace(phase, d_min_A=None) for phase in setup.phases))


def turn(axis, angle_deg):
    return Rotation.from_rotvec(
        np.radians(angle_deg) * np.array(axis) / np.linalg.norm(axis)
    ).as_matrix()


def grains_of(orientations, positions=None):
    count = len(orientations)
    positions = np.zeros((count, 3)) if positions is None else np.array(positions, float)
    return Grains(np.zeros(count, int), np.array(orientations), positions)


def random_orientations(count, seed=0):
    return Rotation.random(count, rng=seed).as_matrix()


def some(spots, rows):
    return Spots(spots.detector[rows], spots.frame[rows], spots.pixel[rows], spots.intensity[rows])


def angles_deg(phase, found, true):
    """(found, true) misorientations, by scipy."""
    relative = np.einsum("iba,jbc,scd->ijsad", found, true, phase.symmetry)
    angles = Rotation.from_matrix(relative.reshape(-1, 3, 3)).magnitude()
    return np.degrees(angles.reshape(relative.shape[:3]).min(2))


def pair(setup, found, true, within_deg=0.1):
    """Each found grain's true one. Fails unless the two sets are the same."""
    assert len(found) == len(true)
    partner = np.full(len(found), -1)
    for index, phase in enumerate(setup.phases):
        mine, theirs = np.flatnonzero(found.phase == index), np.flatnonzero(true.phase == index)
        assert len(mine) == len(theirs)
        if len(mine):
            angle = angles_deg(phase, found.orientation[mine], true.orientation[theirs])
            apart = np.linalg.norm(found.position_mm[mine, None] - true.position_mm[theirs], axis=2)
            nearest = (angle + 0.05 * apart).argmin(1)
            assert angle[np.arange(len(mine)), nearest].max() < within_deg
            partner[mine] = theirs[nearest]
    assert sorted(partner) == list(range(len(true)))
    return partner


def orientations_in(table):
    return np.stack([np.asarray(table[name]) for name in U_COLUMNS], 1).reshape(-1, 3, 3)


def edited(experiment, change):
    """A copy of an experiment file, beside it, after `change` has edited its keys."""
    content = yaml.safe_load(experiment.read_text())
    change(content)
    path = experiment.with_name("edited.yaml")
    path.write_text(yaml.safe_dump(content, allow_unicode=True), encoding="utf-8")
    return path


def by_ruler(detector, scale, shift_mm, tilt_deg=3):
    tilt = turn([0, 1, 1], tilt_deg)
    return replace(
        detector,
        center_mm=tuple(scale * np.array(detector.center_mm) + shift_mm),
        row_axis=tuple(tilt @ detector.row_axis),
        col_axis=tuple(tilt @ detector.col_axis),
    )


def calibrations(solution):
    return [note.text for note in solution.findings if note.kind == "calibrated"]
