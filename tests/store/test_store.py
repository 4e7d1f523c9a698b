import json
import os
import subprocess
import sys
import threading

import numpy as np
import pytest
import tifffile
import xarray as xr

from laueot import Cancelled, InputError
from napari_laueot import Run
from support import ROOT, edited


def test_plain_xarray_opens_everything(image_run, image_folder):
    image_run.mark_outliers([3])
    tree = xr.open_datatree(image_run.path, engine="zarr", consolidated=False)
    assert (
        tree.attrs["format_version"] == 2
        and tree.attrs["experiment"]["phases"][0]["name"] == "FeGa"
    )
    raw = tifffile.imread(image_folder / "detector_1" / "frame_004.tif")
    assert tree["frames/forward"].image.dtype == np.uint16 and np.array_equal(
        tree["frames/forward"].image[4], raw
    )
    assert np.array_equal(tree["spots"].pixel[:, 0], image_run.spots.row)
    assert tree["fit/matches"].grain.min() == -1 and tree["fit/grains"].orientation.shape == (
        5,
        3,
        3,
    )
    assert tree["spots/curation"].attrs["edits"] == [{"kind": "mark", "spots": [3]}]
    assert (
        tree["fit"].attrs["settings"]["seed"] == 0
        and {"torch", "napari-laueot"} <= tree["fit"].attrs["versions"].keys()
    )


def test_a_newer_format_is_refused(run):
    root = json.loads((run.path / "zarr.json").read_text())
    root["attributes"]["format_version"] += 1
    (run.path / "zarr.json").write_text(json.dumps(root))
    with pytest.raises(InputError, match="upgrade napari-laueot"):
        Run.open(run.path)


@pytest.mark.parametrize(
    "chunk", ["frames/back/image/c/2/0/0", "spots/pixel/c/0/0", "fit/grains/position_mm/c/0/0"]
)
@pytest.mark.parametrize(
    "damage",
    [lambda file: file.unlink(), lambda file: file.write_bytes(file.read_bytes()[:20])],
    ids=["missing", "cut"],
)
def test_a_damaged_chunk_is_an_error_and_never_zeros(image_run, chunk, damage):
    damage(image_run.path / chunk)
    with pytest.raises(InputError, match="damaged"):
        Run.open(image_run.path).detect(width_px=1.3)


def test_only_a_run_is_ever_overwritten_and_only_when_asked(spot_folder, run):
    experiment = spot_folder / "experiment.yaml"
    for target in (spot_folder, experiment):
        with pytest.raises(InputError, match="never overwritten"):
            Run.create(experiment, target, overwrite=True)
    with pytest.raises(InputError, match="--overwrite"):
        Run.create(experiment, run.path)
    with pytest.raises(InputError, match="unknown key"):
        Run.create(edited(experiment, lambda e: e.update(typo=1)), run.path, overwrite=True)
    assert run.stage == "indexed"
    assert Run.create(experiment, run.path, overwrite=True).stage == "detected"


def test_a_second_writer_is_refused_and_a_reader_is_not(run):
    other, working, done = Run.open(run.path), threading.Event(), threading.Event()

    def hold(stage, share):
        working.set()
        done.wait(30)

    writer = threading.Thread(target=run.refit, kwargs={"progress": hold})
    writer.start()
    working.wait(30)
    try:
        with pytest.raises(InputError, match="another operation"):
            other.mark_outliers([1])
        assert Run.open(run.path).grains.sizes["grain"] == 5
    finally:
        done.set()
        writer.join()
    other.mark_outliers([1])
    assert run.spots.marked[1]


@pytest.mark.parametrize(
    ("stage", "left"),
    [
        ("Importing", "incomplete"),
        ("Detecting", "imported"),
        ("Fitting", "detected"),
        ("Saving", "detected"),
    ],
)
def test_cancelling_leaves_the_last_complete_step_and_resumes(image_folder, image_run, stage, left):
    def cancel(words, share):
        if words.startswith(stage) and (share > 0.2 or stage in ("Fitting", "Saving")):
            raise Cancelled

    paths = image_folder / "experiment.yaml", image_folder / "new.zarr"
    with pytest.raises(Cancelled):
        Run.create(*paths, progress=cancel).index(progress=cancel)
    assert Run.open(paths[1]).stage == left
    if left == "incomplete":
        with pytest.raises(InputError, match="incomplete"):
            Run.open(paths[1]).detect()
    assert Run.create(*paths).index().spots.equals(image_run.spots)


@pytest.mark.skipif(sys.platform == "win32", reason="needs fork")
@pytest.mark.slow
@pytest.mark.parametrize("fault", ["full", "kill", "read-only"])
def test_a_fault_at_any_write_loses_nothing(image_folder, fault):
    script = ROOT / "tests" / "store" / "faults.py"
    done = subprocess.run(
        [sys.executable, script, image_folder, fault],
        capture_output=True,
        text=True,
        check=False,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
    )
    assert done.returncode == 0, done.stderr
    assert int(done.stdout) >= (60 if fault == "kill" else 6)


@pytest.mark.parametrize("group", ["", "spots", "fit"])
def test_a_kill_between_the_two_renames_shows_the_old_group(run, group):
    expected, folder = run.spots, run.path / group
    folder.rename(folder.with_name(f".{folder.name}.old"))
    folder.with_name(f".{folder.name}.new").mkdir()
    reopened = Run.open(run.path)
    assert reopened.spots.equals(expected)
    reopened.mark_outliers([0])
    assert folder.exists() and not list(folder.parent.glob(f".{folder.name}.[on]*"))
