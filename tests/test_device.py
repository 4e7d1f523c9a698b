"""On another device, the solver gives the CPU's results."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from foreign import DEVICE, Foreign
from laueot import Settings, index, simulate
from napari_laueot import Run
from scans import make_scan
from support import neutron, orientations_in


@pytest.fixture
def device(monkeypatch):
    monkeypatch.setattr("laueot.runtime.workers.thread_count", lambda: 1)
    return Foreign()


def test_the_foreign_device_refuses_what_a_gpu_would(device):
    with device:
        there = torch.ones(3, device=DEVICE) * 2
        assert there.cpu().numpy().tolist() == [2, 2, 2] and not there.is_cpu
        with pytest.raises(TypeError):
            np.asarray(there.exp())
        with pytest.raises(RuntimeError):
            there + torch.ones(3)


@pytest.mark.parametrize(
    "settings",
    [
        Settings(calibrate=True, strain=True),
        Settings(transport="fixed", m_step="alternating"),
        Settings(transport="partial"),
        Settings(transport="unbalanced", search="sobol", starts=250),
    ],
)
def test_indexing(device, settings, monkeypatch):
    monkeypatch.setattr("laueot.ot.alternating.MOST_MATRICES", 100)
    setup = neutron(frames=4, noise_deg=0.1)
    spots = simulate(setup, 1).spots
    here = index(setup, spots, settings)
    with device:
        there = index(setup, spots, replace(settings, device=DEVICE))
    assert device.calls > 1000 and len(there.grains) == 1
    assert there.grains.orientation == pytest.approx(here.grains.orientation, abs=1e-5)
    assert np.array_equal(there.matches.grain, here.matches.grain)


def test_a_scan(device, tmp_path):
    run = Run.create(make_scan(tmp_path), tmp_path / "scan.zarr")
    here = orientations_in(run.index().grains)
    with device:
        run.index(device=DEVICE)
    assert device.calls > 1000 and orientations_in(run.grains) == pytest.approx(here, abs=1e-5)


@pytest.mark.xdist_group("windows")
def test_the_shapes(device, solid_run, monkeypatch):
    monkeypatch.setattr("laueot.tuning.SHAPE_STEPS", (7, 1))
    here = solid_run.shapes().grain_map()
    with device:
        solid_run.shapes(device=DEVICE)
    assert device.calls > 1000 and (solid_run.grain_map() == here).mean() > 0.999
