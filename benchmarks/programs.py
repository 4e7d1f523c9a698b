"""Running a program, with its time and its memory."""

import os
import subprocess
import sys
import threading
import time
from collections import Counter
from pathlib import Path

import psutil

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


def watched(*arguments, tick_s=0.05):
    """One of our commands: its seconds in each stage that it announces, the share of its time in
    which it uses no more than about one core, and its peak memory in GiB."""
    child = psutil.Popen(
        list(map(str, arguments)), stdout=subprocess.DEVNULL, stderr=subprocess.PIPE
    )
    stages = ["start-up"]
    names = (line.decode().split()[0].strip(":").lower() for line in child.stderr if line.strip())
    threading.Thread(target=stages.extend, args=[names], daemon=True).start()
    spent, alone_s, peak, last_s = Counter(), 0.0, 0, time.perf_counter()
    while child.poll() is None:
        peak, cores = max(peak, child.memory_info().rss), child.cpu_percent(tick_s) / 100
        step_s, last_s = time.perf_counter() - last_s, time.perf_counter()
        spent[stages[-1]] += step_s
        alone_s += step_s * (cores < 1.3)
    if child.returncode:
        sys.exit(f"{arguments} failed")
    return spent, alone_s / spent.total(), peak / 2**30
