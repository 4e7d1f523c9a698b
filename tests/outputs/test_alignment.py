"""Angles that a new simulation of the same crystal confirms."""

import json

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

from laueot import InputError, simulate
from napari_laueot import Run
from napari_laueot.cli import app
from napari_laueot.formats.experiment import describe_setup
from napari_laueot.outputs.alignment import Crystal
from napari_laueot.outputs.labels import DIGIT_WIDTH, LINE_HEIGHT, low_index_labels
from support import BACK, TITANIUM, grains_of, neutron, orientations_in, turn

AXES = (("omega", (0, 0, 1)), ("chi", (1, 0, 0)), ("phi", (0, 1, 0)))
CRYSTAL = grains_of([turn([1, 2, 3], 25)])


def measured(folder, axes, **angles_deg):
    """One frame of a crystal of titanium, indexed."""
    angles = {f"{name}_deg": (angles_deg.get(f"{name}_deg", 5.0),) for name, _ in axes}
    setup = neutron(
        TITANIUM, frames=1, detectors=(BACK,), sample_size_mm=(0, 0, 0), goniometer=axes, **angles
    )
    spots = simulate(setup, CRYSTAL, noise_deg=0.01, outliers=0).spots
    folder.mkdir()
    pd.DataFrame(spots.pixel, columns=["row", "col"]).to_csv(folder / "spots.csv", index=False)
    keys = describe_setup(setup) | {"spots": str(folder / "spots.csv")}
    return Run.create(keys, folder / "run.zarr").index(calibrate=False, strain=False)


@pytest.fixture(scope="module")
def mounted(tmp_path_factory):
    return measured(tmp_path_factory.mktemp("camera") / "first", AXES)


def test_the_angles_bring_c_along_the_beam_and_a_upright(mounted, tmp_path):
    flags = ["--direction", "0", "0", "1", "--vertical", "1", "0", "0", "--json"]
    done = CliRunner().invoke(app, ["align", str(mounted.path), *flags])
    best = json.loads(done.stdout)[0]
    angles_deg = {f"{name}_deg": best[f"{name}_deg"] for name, _ in AXES}
    rotation = np.linalg.multi_dot([turn(axis, angles_deg[f"{name}_deg"]) for name, axis in AXES])
    in_lab = rotation @ CRYSTAL.orientation[0]
    assert best["off_deg"] < 0.01 and abs(in_lab[0, 2]) > np.cos(np.radians(0.02))
    assert np.abs(in_lab[2] @ TITANIUM.symmetry[:, :, 0].T).max() > np.cos(np.radians(0.05))

    again = measured(tmp_path / "second", AXES, **angles_deg)
    assert again.align().direction.values[0] in ("[0 0 0 1]", "[0 0 0 -1]")
    assert again.align().off_deg[0] < 0.02 and "off the beam" in again.summary()
    mounted.save_figure("alignment", tmp_path / "next.svg", target="0 0 1", vertical="1 0 0")
    predicted = pd.read_csv(tmp_path / "next-numbers.csv")[["row", "col"]].to_numpy()
    apart_px = np.linalg.norm(np.c_[again.spots.row, again.spots.col][:, None] - predicted, axis=2)
    assert np.quantile(apart_px.min(1), 0.95) < 1


@pytest.mark.parametrize("count", [1, 2])
def test_fewer_axes_get_as_near_as_they_can(tmp_path, count):
    run = measured(tmp_path / "few", (AXES[0], AXES[2])[:count])
    found, c_axis = run.align(plane="(0001)"), CRYSTAL.orientation[0, :, 2]
    least_deg = np.degrees(np.arcsin(abs(c_axis[2]))) if count == 1 else 0
    assert found.off_deg.values == pytest.approx([least_deg] * 2, abs=0.02)
    assert ("goniometer" in found.summary) == (count == 1)


def test_a_click_on_a_spot_gives_its_planes(mounted):
    spots = mounted.spots.to_dataframe().query("grain == 0")
    hkl = spots[["h", "k", "l"]].to_numpy()
    hkl = hkl // np.gcd.reduce(hkl, 1)[:, None]
    simplest = np.abs(hkl).sum(1).argmin()
    pixel = spots[["row", "col"]].to_numpy()[simplest] + 2
    assert Crystal(mounted.snapshot()).plane_at(0, 0, pixel).values == tuple(hkl[simplest])


@pytest.mark.parametrize(
    "asked",
    [
        {"direction": (0, 0, 0)},
        {"direction": "100", "plane": "100"},
        {"direction": "100", "along": "up"},
        {"grain": 7},
    ],
)
def test_requests_that_make_no_sense(mounted, asked):
    with pytest.raises(InputError):
        mounted.align(**asked)


def test_twenty_labels_of_low_index_that_do_not_touch():
    rng = np.random.default_rng(0)
    places, hkl = rng.uniform(0, 500, (300, 2)), rng.integers(-6, 7, (300, 3))
    places[0], hkl[0] = 250, (0, -3, 0)
    rows, labels = low_index_labels(places, hkl, 0.8, np.array([[0, 0], [500, 500]]), 13)
    assert len(rows) == 20 and labels[rows.tolist().index(0)] == "01\u03050"
    apart = 0.8 * np.abs(places[rows, None] - places[rows]) / 13
    assert np.array_equal((apart < [LINE_HEIGHT, 3 * DIGIT_WIDTH]).all(2), np.eye(20, dtype=bool))


def test_a_grain_has_the_same_orientation_however_it_is_found(run):
    first = orientations_in(run.grains)
    traces = np.einsum("nab,sba->ns", first, run.setup.phases[0].symmetry)
    assert (traces.max(1) - first.trace(0, 1, 2) < 0.05).all()
    run.mark_frames([0, 3])
    again = orientations_in(run.index(seed=4).grains)
    assert np.abs(first[:, None] - again).max((2, 3)).min(1).max() < 2e-3
