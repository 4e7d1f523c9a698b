import os
import signal
import socket
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
from distributed import LocalCluster

from laueot import InputError
from napari_laueot import Run
from napari_laueot.steps import cluster
from scans import make_scan
from support import orientations_in


@pytest.fixture(scope="module")
def workers():
    with LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as local:
        yield local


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


def test_sobol_starts_and_scans_spread_too(workers, run, tmp_path):
    scan = Run.create(make_scan(tmp_path), tmp_path / "scan.zarr")
    for each, settings in ((run, {"search": "sobol", "starts": 500}), (scan, {})):
        local, tasks = orientations_in(each.index(**settings).grains), workers.scheduler.n_tasks
        spread = orientations_in(each.index(scheduler=workers.scheduler_address, **settings).grains)
        assert len(local) and workers.scheduler.n_tasks > tasks
        np.testing.assert_allclose(spread, local, atol=1e-5)


def test_no_scheduler_is_a_plain_error(run, monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_S", 0.5)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        with pytest.raises(InputError, match="no dask scheduler"):
            run.index(scheduler=f"tcp://127.0.0.1:{deaf.getsockname()[1]}")
