"""What was released keeps working, and what was stored keeps opening.

`released.json` has the part of `surface.py`'s output that the user docs of the release show.
"""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from napari_laueot import Run
from napari_laueot.store.groups import FORMAT_VERSION
from support import ROOT, orientations_in
from surface import surface

STORES = ROOT / "tests" / "stores"
RELEASED = json.loads((ROOT / "tests" / "released.json").read_text())


def test_the_present_code_covers_the_released_surface():
    present = surface()
    assert not RELEASED.keys() - present.keys()
    for name, parts in RELEASED.items():
        # A key may become optional.
        assert not [each for each in parts if not {each, f"{each}?"} & set(present[name])], name
        added = set(present[name]) - set(parts)
        if name.startswith(("laueot.", "napari_laueot.", "keys of")) and parts:
            assert all("=" in each or "**" in each or "?" in each for each in added), name


def test_there_is_a_store_of_every_format_version():
    for version in range(1, FORMAT_VERSION + 1):
        root = json.loads((STORES / f"version-{version}.zarr" / "zarr.json").read_text())
        assert root["attributes"]["format_version"] == version


@pytest.fixture(params=sorted(path.stem for path in STORES.glob("*.zarr")))
def kept(request, tmp_path):
    """Each has three frames and these edits: mark 1 and 2, add a spot, delete grain 1, and mark 7,
    which is undone. Its tables lie beside it, as the release that made it exported them."""
    name = request.param
    run = Run.open(shutil.copytree(STORES / f"{name}.zarr", tmp_path / f"{name}.zarr"))
    return run, *(pd.read_csv(STORES / f"{name}-{table}.csv") for table in ("grains", "spots"))


def files_of(path):
    return {file: file.read_bytes() for file in path.rglob("*") if file.is_file()}


def test_an_old_store_opens_whole_and_unchanged(kept, tmp_path):
    (run, grains, spots), before = kept, files_of(kept[0].path)
    assert run.frames["back"].shape == (3, 160, 160) and int(run.frames["back"].max()) == 50_000
    assert len(run.gain_curve) >= 3 and run.detection.threshold == 5 and not run.needs_refit
    run.export(tmp_path / "grains.csv", tmp_path / "spots.csv")
    for name, then in (("grains", grains), ("spots", spots)):
        pd.testing.assert_frame_equal(pd.read_csv(tmp_path / f"{name}.csv")[then.columns], then)
    run.report(tmp_path / "report.html")
    assert files_of(run.path) == before


def test_its_edits_undo_and_redo_and_it_refits(kept):
    run, grains, _ = kept
    assert run.grains.grain.values.tolist() == [0, 2] and int(run.spots.added.sum()) == 1
    assert orientations_in(run.refit().grains) == pytest.approx(orientations_in(grains), abs=1e-3)
    run.redo()
    assert np.flatnonzero(run.spots.marked).tolist() == [1, 2, 7]
    for _ in range(2):
        run.undo()
    assert run.refit().grains.grain.values.tolist() == [0, 1, 2]


def test_it_takes_a_new_hole_and_keeps_its_corrections_and_edits(kept):
    run, _, spots = kept
    first_frame = run.preview()
    root = xr.open_datatree(run.path, engine="zarr", consolidated=False).attrs
    description, files = root["experiment"], root["sources"]["detectors"]["back"]
    description["detectors"][0] |= files
    assert not run.update_experiment(description).needs_refit
    description["detectors"][0]["hole_radius_mm"] = 90
    assert "the beamstop of detector back" in run.update_experiment(description).notes[0]
    assert Run.open(run.path).refit().spots.sizes["spot"] < len(spots)

    description["detectors"][0]["hole_radius_mm"] = 20
    now = run.update_experiment(description).refit().spots
    assert np.array_equal(now.intensity[(now.frame == 0) & ~now.added], first_frame.intensity)
    assert now.row[now.marked].values == pytest.approx(spots.row[spots.marked].values, abs=0.1)
    assert (now.row[~now.added].min() > 11) == ("mask" in files)  # it hides the first 12 rows
