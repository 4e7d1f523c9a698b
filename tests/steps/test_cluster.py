import os
import signal
import socket
import subprocess
import sys
from concurrent.futures import BrokenExecutor

import numpy as np
import psutil
import pytest
import xarray as xr
from distributed import LocalCluster

from laueot import Cancelled, InputError
from napari_laueot import Run
from napari_laueot.steps import cluster, fitting
from napari_laueot.steps.processes import process_map
from scans import make_scan
from support import orientations_in


@pytest.fixture(scope="module")
def workers():
    with LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as local:
        yield local


@pytest.mark.slow
def test_a_cluster_gives_the_local_result_even_if_a_worker_is_killed(
    workers, image_folder, image_run
):
    victims = [nanny.pid for nanny in workers.workers.values()]
    stages = ["Detecting", "Searching"]

    def kill(stage, share):
        if stages and stage.startswith(stages[0]) and share > 0.2:
            stages.pop(0)
            os.kill(victims.pop(), signal.SIGKILL)

    address = workers.scheduler_address
    run = Run.create(image_folder / "experiment.yaml", image_folder / "new.zarr", scheduler=address)
    run.index(scheduler=address, progress=kill)
    assert not victims and workers.scheduler.n_tasks > 30
    # A loop that has just been compiled may round differently from one that is read from the cache,
    # so the local result comes from a fresh process, as the workers' does.
    local = "import sys, napari_laueot; napari_laueot.Run.open(sys.argv[1]).detect().index()"
    subprocess.run([sys.executable, "-c", local, image_run.path], check=True)
    xr.testing.assert_allclose(run.spots, image_run.spots, rtol=1e-10, atol=1e-10)


@pytest.mark.slow
def test_the_shapes_spread_too_even_if_a_worker_is_killed(workers, solid_run):
    local, tasks = solid_run.grain_map(None), workers.scheduler.n_tasks
    victims = [next(iter(workers.workers.values())).pid]

    def kill(stage, share):
        if victims and stage == "Fitting the shapes" and share > 0.6:
            os.kill(victims.pop(), signal.SIGKILL)

    spread = solid_run.shapes(scheduler=workers.scheduler_address, progress=kill).grain_map(None)
    assert not victims and workers.scheduler.n_tasks > tasks + 70
    assert spread.shape == local.shape and (spread.values == local.values).mean() > 0.999


@pytest.mark.slow
def test_sobol_starts_and_scans_spread_too(workers, run, tmp_path, monkeypatch):
    monkeypatch.setattr("laueot.tuning.STRETCH_POINTS", 4)
    scan = Run.create(make_scan(tmp_path), tmp_path / "scan.zarr")
    for each, settings in ((run, {"search": "sobol", "starts": 500}), (scan, {})):
        local, tasks = orientations_in(each.index(**settings).grains), workers.scheduler.n_tasks
        spread = orientations_in(each.index(scheduler=workers.scheduler_address, **settings).grains)
        assert len(local) and workers.scheduler.n_tasks > tasks
        np.testing.assert_allclose(spread, local, atol=1e-5)


@pytest.mark.slow
def test_a_long_scan_in_processes_is_the_same_and_leaves_none_when_cancelled(tmp_path, monkeypatch):
    monkeypatch.setattr("laueot.tuning.STRETCH_POINTS", 1)
    monkeypatch.setattr(fitting, "thread_count", lambda: 1)
    scan = Run.create(make_scan(tmp_path), tmp_path / "scan.zarr")
    on_threads, ours, seen = scan.index().grains, set(psutil.Process().children()), set()
    monkeypatch.setattr(fitting, "thread_count", lambda: 2)

    def note_workers(stage, share):
        children = set(psutil.Process().children()) - ours
        seen.update(each for each in children if "popen_loky" in " ".join(each.cmdline()))

    in_processes = scan.index(progress=note_workers).grains
    np.testing.assert_allclose(
        orientations_in(in_processes), orientations_in(on_threads), atol=1e-5
    )
    assert seen

    def cancel(stage, share):
        note_workers(stage, share)
        if stage.startswith("Indexing the whole scan") and share:
            raise Cancelled

    with pytest.raises(Cancelled):
        scan.index(progress=cancel)
    assert not any(each.is_running() for each in seen)


def test_no_scheduler_is_a_plain_error(run, monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_S", 0.5)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        with pytest.raises(InputError, match="no dask scheduler"):
            run.index(scheduler=f"tcp://127.0.0.1:{deaf.getsockname()[1]}")


def test_a_process_that_is_killed_is_an_error_and_no_wait():
    def work(parent):
        if os.getpid() != parent:
            os._exit(1)

    with pytest.raises(BrokenExecutor, match="unexpectedly terminated"):
        list(process_map(work, [os.getpid()] * 2))
