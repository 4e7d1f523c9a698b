"""shapes.py JUDGE [SEED ...]: the judge's solids and the real iron, through `laueot shapes`."""

import json
import sys

import numpy as np
from scipy import ndimage

from judge import WORK, case, index, judge, scored
from microstructure import against_truth
from napari_laueot import Run
from programs import LAUEOT, call

RUN = WORK / "run.zarr"
YARDSTICK_S = float(judge("yardstick.py", case("paper-table"), WORK / "yardstick.csv").split()[-2])


def measured(folder):
    index(folder)
    _, seconds, peak_gib = call(LAUEOT, "shapes", RUN)
    return Run.open(RUN), f"{seconds:.0f} s, {seconds / YARDSTICK_S:.1f} Y, {peak_gib:.1f} GiB"


def solid(name, seed):
    if not ((folder := WORK / f"{name}-seed={seed}") / "truth.json").exists():
        judge("make_solid.py", name, folder, "--seed", seed)
    run, cost = measured(folder)
    grains = scored(folder, run, spots=False)
    run.export(WORK / "map.vtk")
    cells = json.loads(judge("score_map.py", folder, WORK / "grains.csv", WORK / "map.vtk"))
    shown = {key: grains[key] for key in ("true", "found", "extra", "position_z", "volume_z")}
    print(f"{name}, seed {seed}: {cost}; {shown | cells}")
    print(f"  {against_truth(folder, run)}", flush=True)


def iron():
    run, cost = measured(case("iron-series"))
    shapes, centres_mm = run.snapshot().shapes, run.snapshot().kept_grains.position_mm
    centroids = ndimage.center_of_mass(
        shapes.row >= 0, shapes.row + 1, 1 + np.arange(len(centres_mm))
    )
    apart_um = 1000 * np.linalg.norm(shapes.centres_mm(np.array(centroids)) - centres_mm, axis=1)
    print(f"iron-series: {cost}; {shapes.check}")
    print(f"  shapes off their centres: {np.quantile(apart_um, [0.5, 1]).round(1)} µm", flush=True)


iron()
for seed in sys.argv[2:] or (2, 3):
    for name in ("solid", "columnar", "lamellar", "lab-solid"):
        solid(name, seed)
