"""The independent simulator, scorer and yardstick, and our command, each run as a program."""

import json
import os
import sys
from pathlib import Path

import pandas as pd

from programs import LAUEOT, call

JUDGE = Path(sys.argv[1]).resolve()
WORK = Path(os.environ.get("LAUEOT_CASES", "out/cases")).resolve()
if not (JUDGE / "make_case.py").exists():
    sys.exit(f"{JUDGE} does not hold the judge: name its folder with JUDGE=")


def judge(script, *arguments):
    return call(sys.executable, "-B", JUDGE / script, *arguments, PYTHONWARNINGS="ignore")[0]


def case(words, seed=1):
    """The folder of a measured case, or of one such as "paper-a grains=2", made on first use.
    The word "shuffled" deals the intensities out at random."""
    if (measured := JUDGE.parent / "cases" / words).exists():
        return measured
    name, *changes = words.split()
    folder = WORK / "-".join([name, *changes, *([f"seed={seed}"] * (seed != 1))])
    if not (folder / "truth.json").exists():
        keys = [each for each in changes if each != "shuffled"]
        judge("make_case.py", name, folder, "--seed", seed, *keys)
        if keys != changes:
            spots = pd.read_csv(folder / "spots.csv")
            spots["intensity"] = spots.intensity.sample(frac=1, random_state=seed).to_numpy()
            spots.to_csv(folder / "spots.csv", index=False)
    return folder


def index(folder, *options, **environment):
    return call(
        LAUEOT,
        "index",
        folder / "experiment.yaml",
        "-o",
        WORK / "run.zarr",
        "--overwrite",
        *options,
        **environment,
    )


def scored(folder, run, spots=True):
    files = [WORK / "grains.csv", WORK / "spots.csv"][: 1 + spots]
    run.export(*files)
    return json.loads(judge("score.py", folder, *files))
