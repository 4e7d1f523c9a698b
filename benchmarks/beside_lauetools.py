"""beside_lauetools.py JUDGE PYTHON: LaueTools, run by that Python, beside us on the same frames."""

import json
import shutil
import sys
import time
from pathlib import Path

import numpy as np

from judge import WORK, call, case
from laueot.model.crystal import misorientation_deg
from napari_laueot import Run
from napari_laueot.formats.lauetools import b0_matrix
from samples import SAME_GRAIN_DEG, table

SETTINGS = ((20, 5), (40, 2))  # spots probed, and the least share matched in percent


def lauetools(*arguments):
    output = call(
        sys.argv[2], Path(__file__).with_name("lauetools_side.py"), *arguments, MPLBACKEND="agg"
    )[0]
    return json.loads(output.splitlines()[-1])


def as_ours(phase, matrix):
    left, _, right = np.linalg.svd(
        matrix @ b0_matrix(phase) @ np.linalg.inv(phase.reciprocal_axes.T)
    )
    return left @ right


def true_count(folder, phases, grains):
    truth = json.loads((folder / "truth.json").read_text())["grains"]
    return sum(
        any(
            name == true["phase"]
            and misorientation_deg(phases[name], np.array([true["U"]]), U[None]) < SAME_GRAIN_DEG
            for name, U in grains
        )
        for true in truth
    )


rows = []
for name in ("uo2", "gan-on-si"):
    folder = case(name)
    for _ in range(2):  # the first loads the code
        start = time.perf_counter()
        run = Run.create(folder / "experiment.yaml", WORK / "run.zarr", overwrite=True).index()
        seconds = time.perf_counter() - start
    phases, crystals = {phase.name: phase for phase in run.setup.phases}, run.snapshot().kept_grains
    ours = list(zip(run.grains.phase.values, crystals.orientation, strict=True))
    rows.append(
        (
            name,
            "napari-laueot",
            true_count(folder, phases, ours),
            len(ours),
            int((run.spots.grain >= 0).sum()),
            f"{seconds:.1f}",
        )
    )

    run.export(WORK / "ours.fit")
    back = lauetools("read", WORK / "ours.fit")
    assert back["counts"] == run.grains.n_matched.values.tolist()
    for (phase, orientation), matrix in zip(ours, back["matrices"], strict=True):
        assert np.allclose(as_ours(phases[phase], np.array(matrix)), orientation, atol=1e-5)

    peaks = shutil.copy(next(folder.glob("native/*.cor")), WORK / "frame.cor")
    for probed, rate in SETTINGS:
        theirs = lauetools(
            "index", peaks, run.setup.detectors[0].pixel_size_mm, probed, rate, *phases
        )
        grains = [
            (phase, as_ours(phases[phase], np.array(matrix))) for phase, matrix in theirs["grains"]
        ]
        rows.append(
            (
                name,
                f"LaueTools, {probed} spots probed, {rate}% matched",
                true_count(folder, phases, grains),
                len(grains),
                theirs["spots"],
                f"{theirs['seconds']:.1f}",
            )
        )
        print(*rows[-1], file=sys.stderr)
print(
    table(
        [
            "frame",
            "program",
            "reference grains found",
            "grains reported",
            "spots explained",
            "seconds",
        ],
        rows,
    )
)
