"""halves.py EXPERIMENT: index two halves of a series apart, and hold their difference to the
errors that they state."""

import sys
import tempfile
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from laueot import index
from laueot.model.crystal import misorientation_deg
from napari_laueot import Run
from samples import table

SAME_GRAIN_DEG, SAME_PLACE_MM = 0.1, 0.1

with tempfile.TemporaryDirectory() as folder:
    run = Run.create(sys.argv[1], Path(folder) / "run.zarr").detect()
    setup, spots = run.setup, run.snapshot().state.detected

rows = []
halves = {
    "even and odd": spots.frame % 2,
    "early and late": 2 * spots.frame // len(setup.omega_deg),
}
for name, half in halves.items():
    one, two = (index(setup, spots, excluded=half != which) for which in (0, 1))
    turn_deg = misorientation_deg(setup.phases[0], one.grains.orientation, two.grains.orientation)
    apart_mm = np.linalg.norm(one.grains.position_mm[:, None] - two.grains.position_mm, axis=2)
    a, b = np.nonzero((turn_deg < SAME_GRAIN_DEG) & (apart_mm < SAME_PLACE_MM))
    variance = one.quality.own_variance[a] + two.quality.own_variance[b]
    stated_deg = np.degrees(np.sqrt(variance[:, :3].sum(1)))
    stated_mm = np.sqrt(variance[:, 3:6].sum(1))
    # What all grains share is an error of the stage's zero, which no half can see.
    settings = one.grains.orientation[a, None] @ setup.phases[0].symmetry
    turns = settings @ two.grains.orientation[b, None].swapaxes(2, 3)
    turns = Rotation.from_matrix(turns[np.arange(len(a)), turns.trace(0, 2, 3).argmax(1)])
    common = turns.mean()
    own_deg = np.degrees((turns * common.inv()).magnitude())
    shares = np.array([one.quality.volume_share[a], two.quality.volume_share[b]])
    errors = np.array([one.quality.sigma_volume_share[a], two.quality.sigma_volume_share[b]])
    pairs = (
        (turn_deg[a, b], stated_deg),
        (apart_mm[a, b], stated_mm),
        (np.abs(np.log(shares[0] / shares[1])), np.hypot(*(errors / shares))),
    )
    figures = [
        f"{np.median(each):.4f} ({np.sqrt(np.mean((each / stated) ** 2)):.2f}×)"
        for each, stated in pairs
    ]
    rows.append((name, f"{len(one.grains)} and {len(two.grains)}", len(a), *figures))
    rows[-1] += (f"{np.degrees(common.magnitude()):.4f}", f"{np.median(own_deg):.4f}")
headings = ["frames", "grains", "in both", "orientation (°)", "position (mm)", "log volume"]
print(table([*headings, "common turn (°)", "the rest (°)"], rows))
