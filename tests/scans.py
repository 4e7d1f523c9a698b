"""A small raster scan, with its true grains."""

import pandas as pd

from laueot import simulate
from napari_laueot.formats.experiment import describe_setup
from support import grains_of, random_orientations, turn, xray

LEFT, RIGHT = random_orientations(2, 5)


def true_orientations(frame):
    """Two rows of four points: one grain bends along the first three, and another joins it."""
    col = frame % 4
    return (
        [] if frame == 7 else [turn([0, 1, 0], 0.05 * col) @ LEFT] * (col < 3) + [RIGHT] * (col > 1)
    )


def make_scan(folder, orientations=true_orientations):
    tables = []
    for frame in range(7):
        spots = simulate(xray(), grains_of(orientations(frame)), noise_deg=0.015, seed=frame).spots
        tables.append(
            pd.DataFrame({"frame": frame, "row": spots.pixel[:, 0], "col": spots.pixel[:, 1]})
        )
    pd.concat(tables).sample(frac=1, random_state=0).to_csv(folder / "scan.csv", index=False)
    return describe_setup(xray()) | {
        "scan": {"shape": [2, 4], "step_mm": [0.002, 0.001]},
        "spots": str(folder / "scan.csv"),
    }
