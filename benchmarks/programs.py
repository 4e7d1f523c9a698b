"""Running a program, with its time and its memory."""

import os
import subprocess
import sys
import time
from pathlib import Path

LAUEOT = Path(sys.executable).with_name("laueot")

# A small process in between, because a child's peak memory starts from that of its parent.
MEASURE = """
import resource, subprocess, sys, time
start = time.perf_counter()
status = subprocess.call(sys.argv[1:])
print("", time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
sys.exit(status)
"""


def seconds(work, repeats=3):
    """The best of a few, because other jobs only ever add time."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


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
