"""Tables of grains for the analysis, and a phase of each Laue class."""

import numpy as np

from laueot import Phase
from napari_laueot.analysis.microstructure import Microstructure
from support import grains_of

CELLS = {
    "P-1": (4, 5, 6, 80, 95, 100),
    "P2/m": (4, 5, 6, 90, 105, 90),
    "Pmmm": (4, 5, 6, 90, 90, 90),
    "P4/m": (4, 4, 6, 90, 90, 90),
    "P4/mmm": (4, 4, 6, 90, 90, 90),
    "P-3": (4, 4, 6, 90, 90, 120),
    "P-3m1": (4, 4, 6, 90, 90, 120),
    "P6/m": (4, 4, 6, 90, 90, 120),
    "P6/mmm": (4, 4, 6, 90, 90, 120),
    "Pm-3": (4, 4, 4, 90, 90, 90),
    "Pm-3m": (4, 4, 4, 90, 90, 90),
}
EVERY_CLASS = [Phase(group, group, cell) for group, cell in CELLS.items()]


def sample_of(phase, orientations, positions=None, error_deg=0.01, error_mm=0.005):
    count = len(orientations)
    ones = np.ones(count)
    return Microstructure(
        [phase],
        grains_of(orientations, positions),
        np.arange(count),
        ones / count,
        0.02 * ones / count,
        error_deg * ones,
        error_mm * ones,
        np.full((count, 5, 5), np.nan),
    )
