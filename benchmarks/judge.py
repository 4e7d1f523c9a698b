"""The independent simulator, scorer and yardstick, and our command, each run as a program."""

import json
import os
import subprocess
import sys
from pathlib import Path

JUDGE = Path(sys.argv[1]).resolve()
WORK = Path(os.environ.get("LAUEOT_CASES", "out/cases")).resolve()
LAUEOT = Path(sys.executable).with_name("laueot")
if not (JUDGE / "make_case.py").exists():
    sys.exit(f"{JUDGE} does not hold the judge: name its folder with JUDGE=")


# A small process in between, because a child's peak memory starts from that of its parent.
MEASURE = """
import resource, subprocess, sys, time
start = time.perf_counter()
status = subprocess.call(sys.argv[1:])
print("", time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
sys.exit(status)
"""


def call(*arguments, **environment):
    """A program's output, its seconds, and its peak memory in GiB."""
    child = subprocess.run(
        [sys.executable, "-c", MEASURE, *map(str, arguments)],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        env=os.environ | environment,
    )
    if child.returncode:
        sys.exit(child.stdout)
    output, seconds, peak_kib = child.stdout.rsplit(" ", 2)
    return output, float(seconds), int(peak_kib) / 2**20


def judge(script, *arguments):
    return call(sys.executable, "-B", JUDGE / script, *arguments)[0]


def case(words, seed=1):
    """The folder of a measured case, or of one such as "paper-a grains=2", made on first use."""
    if (measured := JUDGE.parent / "cases" / words).exists():
        return measured
    name, *changes = words.split()
    folder = WORK / "-".join([name, *changes, *([f"seed={seed}"] * (seed != 1))])
    if not (folder / "truth.json").exists():
        judge("make_case.py", name, folder, "--seed", seed, *changes)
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
