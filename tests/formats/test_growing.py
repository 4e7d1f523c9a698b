"""Following files that another process is writing."""

import subprocess
import sys

import h5py
import numpy as np
import pytest
import writers
from writers import FRAMES

from napari_laueot.formats.arrivals import Arrivals
from napari_laueot.formats.experiment import read_experiment
from napari_laueot.formats.presets import falcon


def described(where, **more):
    detector = (
        falcon()["detectors"][0]
        | {"images": str(where), "shape": [24, 32], "hole_radius_mm": 0}
        | more
    )
    return falcon() | {"detectors": [detector], "omega_deg": list(range(0, 60, 10))}


def frames_of(experiment):
    return np.array([each.read() for each in experiment.images[0].frames] if experiment else [])


def settled_look(arrivals):
    arrivals.look()
    return frames_of(arrivals.look())


def writer(kind, folder):
    command = [sys.executable, writers.__file__, kind]
    return subprocess.Popen(command, cwd=folder, stdin=-1, stdout=-1, bufsize=0)


@pytest.mark.parametrize(
    "kind",
    [
        *("reopening", "swmr", "locked", "eiger", "virtual", "endless_virtual", "virtual_of_files"),
        *("virtual_of_a_pattern", "zarr_array", "zarr_with_room"),
    ],
)
def test_each_frame_is_seen_as_it_comes(tmp_path, kind):
    keys = described(tmp_path / ("scan.zarr" if "zarr" in kind else "scan.h5"))
    arrivals = Arrivals(keys)
    with writer(kind, tmp_path) as process:
        for count in range(7):
            process.stdout.readline()
            seen = 0 if kind == "locked" and count < 6 else count
            assert settled_look(arrivals).tolist() == FRAMES[:seen].tolist(), arrivals.waiting_for
            if count < 6:
                process.stdin.write(b"\n")
        assert arrivals.is_settled  # and a SWMR writer still has its file open
        assert np.array_equal(frames_of(read_experiment(keys)), FRAMES)
    assert process.returncode == 0


@pytest.mark.parametrize("kind", ["reopening", "eiger"])
def test_a_writer_can_open_a_file_while_we_are_reading_it(tmp_path, kind, monkeypatch):
    read = h5py.Dataset.__getitem__
    with writer(kind, tmp_path) as process:

        def write_one():
            process.stdin.write(b"\n")
            assert process.stdout.readline(), "the writer has died"

        def read_while_it_writes(dataset, place):
            monkeypatch.setattr(h5py.Dataset, "__getitem__", read)
            write_one()
            return read(dataset, place)

        process.stdout.readline()
        write_one()
        monkeypatch.setattr(h5py.Dataset, "__getitem__", read_while_it_writes)
        assert np.array_equal(settled_look(Arrivals(described(tmp_path / "scan.h5")))[0], FRAMES[0])
        assert h5py.Dataset.__getitem__ is read


def test_a_writer_that_never_rests_is_followed(tmp_path):
    stack, files = (Arrivals(described(tmp_path / name)) for name in ("scan.npy", "f*.npy"))
    for count in range(1, 6):
        np.save(tmp_path / "scan.npy", FRAMES[:count])
        np.save(tmp_path / f"f{count - 1}.npy", FRAMES[count - 1])
        for arrivals in (stack, files):
            assert frames_of(arrivals.look()).tolist() == FRAMES[: count - 1].tolist()


def test_files_that_may_lack_their_first_wait_for_it_or_for_its_number(tmp_path):
    for number in (1, 2, 3):
        np.save(tmp_path / f"f_{number:03}.npy", FRAMES[number])
    arrivals = Arrivals(described(tmp_path))
    assert not len(settled_look(arrivals)) and "first_number" in arrivals.waiting_for
    assert np.array_equal(settled_look(Arrivals(described(tmp_path, first_number=1))), FRAMES[1:4])
    np.save(tmp_path / "f_000.npy", FRAMES[0])
    assert np.array_equal(settled_look(arrivals), FRAMES[:4])
