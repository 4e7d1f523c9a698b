"""faults.py FOLDER FAULT: do each operation in a child that meets the fault at its n-th change to
the disk, for many n. The store must then be as before or as after, and the operation must resume.
Prints the number of faults."""

import errno
import os
import shutil
import signal
import sys
import traceback
from pathlib import Path

import numpy as np
import torch

from laueot import InputError
from napari_laueot import Run
from support import edited

folder, fault = Path(sys.argv[1]), sys.argv[2]
path, saved = folder / "trial.zarr", folder / "saved.zarr"
POINTS = {"kill": 16, "full": 4, "read-only": 1}[fault]  # for each operation
np.save(folder / "mask.npy", np.tri(400))
masked = edited(folder / "experiment.yaml", lambda e: e["detectors"][0].update(mask="mask.npy"))
OPERATIONS = [
    lambda: Run.create(folder / "experiment.yaml", path),
    lambda: Run.open(path).detect(width_px=1.3),
    lambda: Run.open(path).index(),
    lambda: Run.open(path).mark_outliers(range(40)),
    lambda: Run.open(path).refit(),
    lambda: Run.open(path).update_experiment(masked),
    lambda: Run.open(path).detect(width_px=1.3, threshold=30),
    lambda: Run.create(folder / "experiment.yaml", path, overwrite=True),
]
changes, fault_at = 0, None


def on_event(event, arguments):
    global changes
    writes = event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR)
    if not (writes or event in ("os.rename", "os.mkdir", "os.remove", "os.rmdir")):
        return
    changes += 1
    if fault_at is not None and changes > fault_at:
        if fault == "kill":
            os.kill(os.getpid(), signal.SIGKILL)
        if fault == "read-only" or event in ("open", "os.mkdir"):
            code = errno.ENOSPC if fault == "full" else errno.EROFS
            raise OSError(code, os.strerror(code))


def state():
    try:
        run = Run.open(path)
    except InputError as error:
        assert "no such run" in str(error)
        return None
    if run.stage == "incomplete":
        return None
    frames = [int(stack.sum().compute(scheduler="sync")) for stack in run.frames.values()]
    return (
        run.stage,
        frames,
        run.notes,
        run.preview(width_px=1.3).sizes["spot"],
        run.stage != "imported" and run.spots.to_dataframe().to_csv(float_format="%.4g"),
    )


def restore():
    for leftover in folder.glob("*trial.zarr*"):
        shutil.rmtree(leftover, ignore_errors=True)
    if saved.exists():
        shutil.copytree(saved, path)


def suffer(operation, point):
    global changes, fault_at
    if (child := os.fork()) == 0:
        changes, fault_at = 0, point
        try:
            operation()
        except InputError as error:
            os._exit(int("cannot be written" not in str(error)))
        except BaseException:
            traceback.print_exc()
            os._exit(1)
        os._exit(0)
    assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) in (0, -signal.SIGKILL)


torch.set_num_threads(1)  # a pool of threads does not survive a fork
sys.addaudithook(on_event)
faults = 0
for operation in OPERATIONS:
    operation()  # loads the code
    restore()
    before, changes = state(), 0
    operation()
    total, after = changes, state()
    assert before != after
    # The renames come just after the last file is written, so the points crowd towards the end.
    for point in sorted({round(total * (i / POINTS) ** 0.6) for i in range(POINTS)}):
        restore()
        suffer(operation, point)
        now = state()
        assert now in (before, after), point
        if now == before:
            operation()
        assert state() == after, point
        faults += 1
    shutil.rmtree(saved, ignore_errors=True)
    shutil.copytree(path, saved)
print(faults)
