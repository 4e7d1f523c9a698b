"""headline.py [GRAINS ...]: the README's figures, from this repository alone.

Each sample is the paper's A on 32 projections. It is written as a spot list, and indexed by the
command in a process of its own.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import torch

from laueot import Grains, simulate
from laueot.matching.scene import Scene
from laueot.model.geometry import first_poles
from laueot.refine.gauss_newton import JointStep
from laueot.refine.graph import neighbour_graph
from napari_laueot import Run, simulate_experiment
from napari_laueot.formats.experiment import describe_setup
from programs import LAUEOT, call
from samples import SAMPLE_A, instrument, score

SETUP = instrument(SAMPLE_A, frames=32)
TOLD_GRAINS = 500  # enough for the median of the limit


def told_fit(truth) -> Grains:
    """Least squares on each grain's own spots, from the true grains."""
    grains, noise_rad = truth.grains[:TOLD_GRAINS], np.radians(SETUP.noise_deg)
    scene = Scene(SETUP, truth.spots, (truth.label < 0) | (truth.label >= TOLD_GRAINS))
    graph = neighbour_graph(scene, first_poles(SETUP), grains, 5 * noise_rad)
    owner = torch.as_tensor(truth.label[scene.source])[graph.edges.spot]
    step = JointStep(graph)
    own = (owner == graph.edges.model // graph.shape[1]).float()
    step.improve(own, torch.full((len(grains),), noise_rad, dtype=torch.float64))
    return step.grains()


def indexed_grains(path: Path) -> Grains:
    table = Run.open(path).grains.to_dataframe()
    orientation = table.filter(regex=r"^u\d\d$").to_numpy().reshape(-1, 3, 3)
    return Grains(
        np.zeros(len(table), int), orientation, table[["x_mm", "y_mm", "z_mm"]].to_numpy()
    )


def measure(count: int, folder: Path, is_first: bool) -> None:
    truth = simulate(SETUP, count, noise_deg=SETUP.noise_deg)
    experiment = simulate_experiment(folder / f"{count}", describe_setup(SETUP), grains=count)
    with experiment.open("a") as file:
        file.write(f"noise_deg: {SETUP.noise_deg}\n")  # as the paper states it
    store, cache = folder / "run.zarr", str(folder / "cache")
    command = LAUEOT, "index", experiment, "-o", store, "--overwrite"
    runs = [call(*command, NUMBA_CACHE_DIR=cache) for _ in range(3 if is_first else 1)]
    _, seconds, peak_gib = min(runs, key=lambda run: run[1])
    ours, limit = score(SETUP, truth, indexed_grains(store)), score(SETUP, truth, told_fit(truth))
    print(
        f"{count:,} grains, {len(truth.spots):,} spots: {ours.found:,} found and {ours.extra} "
        f"extra, in {seconds:.0f} s and {peak_gib:.1f} GiB. Errors {ours.orientation_deg:.4f}° "
        f"and {ours.position_mm:.3f} mm: {ours.orientation_deg / limit.orientation_deg:.2f} and "
        f"{ours.position_mm / limit.position_mm:.2f} × those of a fit that is told the labels."
    )
    if is_first:
        print(f"The first run took {runs[0][1] - seconds:.0f} s longer, to compile.")


with tempfile.TemporaryDirectory() as work:
    for place, grains in enumerate(sys.argv[1:] or (500,)):
        measure(int(grains), Path(work), is_first=not place)
