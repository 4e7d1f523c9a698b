"""Sizes, boundaries, figures, map files and the report of a run, as a user gets them."""

import re
import shutil
from xml.etree import ElementTree

import h5py
import numpy as np
import pandas as pd
import pytest
from orix import io as orix_io
from PIL import Image
from scipy.spatial.transform import Rotation
from typer.testing import CliRunner

from laueot import InputError, Phase
from napari_laueot import Run
from napari_laueot.cli import app
from napari_laueot.formats import map_files, maps
from napari_laueot.outputs.figures.catalogue import FIGURES
from napari_laueot.workbench import analysing
from samples import EVERY_CLASS
from scans import make_scan
from support import ROOT, angles_deg, edited, grains_of, orientations_in, random_orientations

pytestmark = pytest.mark.xdist_group("windows")  # which measures the same sample


def command(*words):
    done = CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done.stdout


def test_measured_diameters_are_the_true_ones_and_the_table_has_the_maps_neighbours(
    solid_run, tmp_path
):
    files = [tmp_path / name for name in ("g.csv", "b.csv", "s.csv")]
    command(
        "export",
        solid_run.path,
        "--grains",
        files[0],
        "--boundaries",
        files[1],
        "--sizes",
        files[2],
    )
    (grains, boundaries, sizes), true = (
        map(pd.read_csv, files),
        pd.read_csv(ROOT / "sample_data" / "true_grains.csv"),
    )
    phase = solid_run.setup.phases[0]
    partner = angles_deg(phase, orientations_in(grains), orientations_in(true)).argmin(1)
    volume = grains.diameter_um**3
    assert np.cbrt(volume / volume.sum()).values == pytest.approx(
        np.cbrt(true.volume_share[partner]), rel=0.05
    )
    assert sizes.diameter_um.equals(grains.diameter_um) and not sizes.leaves_beam.any()
    cells = solid_run.grain_map(None).values
    sides = [np.moveaxis(cells, axis, 0) for axis in range(3)]
    touching = {
        tuple(sorted(p))
        for each in sides
        for p in np.unique(np.c_[each[1:].ravel(), each[:-1].ravel()], axis=0).tolist()
    }
    pairs = boundaries[["grain_a", "grain_b"]].to_numpy()
    assert set(map(tuple, pairs.tolist())) == {(a, b) for a, b in touching if -1 < a < b}
    expected = angles_deg(phase, *[orientations_in(grains)] * 2)[tuple(pairs.T)]
    assert boundaries.misorientation_deg.values == pytest.approx(expected)
    assert solid_run.misorientation(*pairs[0])["misorientation_deg"] == pytest.approx(expected[0])


def test_a_stated_volume_gives_sizes_and_outdates_nothing(run, spot_folder):
    with pytest.raises(InputError, match="sample_volume_mm3"):
        run.sizes()
    experiment = spot_folder / "experiment.yaml"
    with pytest.raises(InputError, match="does not fit"):
        run.update_experiment(edited(experiment, lambda keys: keys.update(sample_volume_mm3=2e9)))
    run.update_experiment(edited(experiment, lambda keys: keys.update(sample_volume_mm3=20)))
    sizes = Run.open(run.path).sizes()
    assert (np.pi / 6 * sizes.diameter_um**3).sum() == pytest.approx(20e9) and not run.needs_refit
    assert sizes.D50_by_number_um == pytest.approx(np.median(sizes.diameter_um))
    assert set(run.boundaries()["map"].values) == {"estimated"}


def test_every_figure_saves_with_its_numbers_and_the_front_ends_know_its_options(
    solid_run, tmp_path
):
    options = {"comparison": {"other": solid_run.path}, "alignment": {"target": "1 1 0"}}
    for name in FIGURES.keys() - {"map", "progress"}:
        assert solid_run.save_figure(
            name, tmp_path / f"{name}.svg", width_mm=120, **options.get(name, {})
        )
        width = ElementTree.parse(tmp_path / f"{name}.svg").getroot().get("width")
        assert float(width.removesuffix("pt")) == pytest.approx(120 / 25.4 * 72)
        assert len(pd.read_csv(tmp_path / f"{name}-numbers.csv")) > 1, name
    assert all(
        {*each.options} <= {*FIGURES[name].options} for name, each in analysing.FIGURES.items()
    )


def test_a_pole_figure_has_the_true_poles_in_each_format(run, tmp_path):
    for suffix in ("pdf", "png"):
        command(
            "figure",
            run.path,
            "pole-figure",
            "-o",
            tmp_path / f"f.{suffix}",
            "--hkl",
            "100",
            "--width-mm",
            85,
        )
    assert b"/Type3" not in (tmp_path / "f.pdf").read_bytes()
    assert Image.open(tmp_path / "f.png").width == pytest.approx(85 / 25.4 * 600, abs=1)
    numbers = pd.read_csv(tmp_path / "f-numbers.csv").query("grain == 2")
    axes = orientations_in(run.grains)[2].T
    expected = np.sign(axes[:, 2]) * axes[:, 0] / (1 + np.abs(axes[:, 2]))
    assert np.sort(numbers.x) == pytest.approx(np.sort(expected))


@pytest.mark.parametrize(
    ("name", "file", "options", "words"),
    [
        ("pole_figure", "f.jpg", {}, "extension"),
        ("pole_figure", "f.pdf", {"width_mm": 3.3}, "width"),
        ("pole_figure", "f.pdf", {"hkl": "1 1"}, "three whole"),
        ("pole_figure", "f.pdf", {"contours": True, "half_width_deg": 0}, "half width"),
        ("residuals", "f.pdf", {"hkl": "111"}, "no option hkl"),
        ("section", "f.pdf", {"section": "z=250"}, "misses the map"),
        ("progress", "f.pdf", {}, "--watch"),
    ],
)
def test_a_figure_that_cannot_be_leaves_no_file(run, tmp_path, name, file, options, words):
    with pytest.raises(InputError, match=words):
        run.save_figure(name, tmp_path / file, **options)
    assert not list(tmp_path.glob("f*"))


def small_map(phase):
    row = np.random.default_rng(0).integers(-1, 4, (3, 4, 5))
    grains, step_mm = grains_of(random_orientations(4, 2)), np.array([0.01, 0.02, 0.03])
    fields = {"completeness": np.full(4, 0.9)}
    return maps.GrainMap(
        row,
        np.array([1.0, 2, 3]),
        step_mm,
        [phase],
        grains,
        np.array([0, 2, 3, 7]),
        np.ones((4, 3)),
        fields,
    )


@pytest.mark.parametrize("phase", [EVERY_CLASS[n] for n in (0, 1, 8, 10)])
def test_gm3dh5_and_damask_read_the_cells_and_the_orientations(phase, tmp_path):
    import damask
    from gm3dh5.file import GM3DResultFileReader

    grid = small_map(phase)
    numbers = grid.per_cell(grid.ids + 1)
    map_files.write_grainmapper(tmp_path / "map.h5", grid)
    with GM3DResultFileReader(str(tmp_path / "map.h5")) as file:
        assert np.array_equal(file.grainids, numbers) and file.phases[0].unit_cell == phase.cell
        assert file.spacing == (0.01, 0.02, 0.03) and file.center == pytest.approx(
            (1.02, 2.03, 3.03)
        )
        read = np.array(
            [file.rotations[n].as_rotation_matrix().reshape(3, 3) for n in grid.ids + 1]
        )
    assert angles_deg(phase, read, grid.grains.orientation).diagonal().max() < 1e-3

    map_files.write_dream3d(path := tmp_path / "map.dream3d", grid)
    cells = damask.GeomGrid.load_DREAM3D(path, feature_IDs="FeatureIds")
    assert np.array_equal(cells.material.T, numbers) and cells.size == pytest.approx([50, 80, 90])
    materials = damask.ConfigMaterial.load_DREAM3D(path, grain_data="CellFeatureData")["material"]
    for row, number in enumerate(grid.ids + 1):
        rotation = damask.Rotation.from_quaternion(materials[number]["constituents"][0]["O"])
        in_sample = (~rotation) @ np.eye(3)[0], (~rotation) @ np.eye(3)[2]  # a and c*
        assert np.array(in_sample) == pytest.approx(
            grid.grains.orientation[row].T[[0, 2]], abs=1e-5
        )


def test_dream3d_gets_b_unique(tmp_path):
    map_files.write_dream3d(
        tmp_path / "m.dream3d", small_map(Phase("c", "P112/m", (4, 5, 6, 90, 90, 105)))
    )
    with h5py.File(tmp_path / "m.dream3d") as file:
        cell = file["DataContainers/ImageDataContainer/CellEnsembleData/LatticeConstants"][1]
    assert cell == pytest.approx([5, 6, 4, 90, 105, 90])


@pytest.mark.parametrize(
    ("section", "axes"), [("x=1.03", [1, 2, 0]), ("Y = 2.02 mm", [2, 0, 1]), ("z", [0, 1, 2])]
)
def test_any_section_has_its_cells_and_orientations_in_one_frame(section, axes, tmp_path):
    grid = small_map(EVERY_CLASS[-1])
    maps.write_ang(tmp_path / "cut.ang", grid.cut(section))
    assert "NumberFamilies 0\n#\n" in (tmp_path / "cut.ang").read_text()
    read = orix_io.load(tmp_path / "cut.ang")
    index = np.zeros((read.size, 3), int)
    index[:, axes[2]] = (3, 1, 1)[axes[2]]
    index[:, axes[:2]] = np.round(np.c_[read.x, read.y] / 1000 / grid.step_mm[axes[:2]])
    row = grid.row[tuple(index.T[::-1])]
    found = Rotation.from_euler("ZXZ", read.rotations.to_euler()).as_matrix()
    assert np.array_equal(read.phase_id > 0, row >= 0)
    assert found[row >= 0] == pytest.approx(
        grid.grains.orientation[row[row >= 0]][:, axes], abs=1e-4
    )


def test_a_map_replaces_no_other_hdf5_file_and_a_vtk_has_the_sizes(solid_run, tmp_path):
    with h5py.File(tmp_path / "frames.h5", "w") as file:
        file["data"] = [1]
    with pytest.raises(InputError, match="no map of ours"):
        solid_run.export(tmp_path / "frames.h5")
    for name in ("map.h5", "map.h5", "map.dream3d", "map.vtk"):
        solid_run.export(tmp_path / name)
    assert b"SCALARS diameter_um float" in (tmp_path / "map.vtk").read_bytes()


def test_compare_names_the_remounting_and_a_grain_that_is_gone(run, spot_folder, tmp_path):
    spots = pd.read_csv(spot_folder / "spots.csv")[run.spots.grain.values != 3]
    spots.assign(omega_deg=spots.omega_deg + 23).to_csv(spot_folder / "later.csv", index=False)

    def later(keys):
        keys.update(spots="later.csv", omega_deg=None)

    after = Run.create(
        edited(spot_folder / "experiment.yaml", later), tmp_path / "after.zarr"
    ).index()
    said = command("compare", run.path, after.path, "-o", tmp_path / "pairs.csv")
    assert "4 grains paired, 1 gone and 0 new" in said
    assert float(re.search(r"rotated by ([\d.]+)°", said)[1]) == pytest.approx(23, abs=0.01)
    assert "\n3,,gone," in (tmp_path / "pairs.csv").read_text()
    with pytest.raises(InputError, match="belongs to the run"):
        run.compare(after, spot_folder / "later.csv")


def test_a_scan_has_crystals_sizes_boundaries_and_maps(tmp_path):
    keys = make_scan(tmp_path)
    keys["scan"] |= {"col_axis": [0, -1, 0], "row_axis": [0, 0, 1]}
    run = Run.create(keys, tmp_path / "scan.zarr").index()
    shown = run.scan_map("crystal").values
    points = [np.sum(shown == each) for each in run.sizes().grain.values]
    assert run.sizes().diameter_um.values == pytest.approx(np.sqrt(8 * np.array(points) / np.pi))
    assert run.boundaries().length_um.size == 1 and "D50_by_area_um" in run.sizes().attrs
    copy = shutil.copytree(run.path, tmp_path / "copy.zarr")
    assert run.compare(copy).status.values.tolist() == ["paired"] * 2
    for name in ("map", "pole_figure", "schmid"):
        run.save_figure(name, tmp_path / f"{name}.svg")
    run.export(tmp_path / "scan.dream3d")
    assert len(pd.read_csv(tmp_path / "map-numbers.csv")) == 8


def test_the_report_starts_with_the_verdict_and_lists_the_curation_in_order(run, tmp_path):
    run.mark_by_rule(intensity_below=float(run.spots.intensity.quantile(0.05)))
    run.mark_region("back", [(0, 0), (0, 90), (120, 90)])
    run.delete_grains(4)
    run.refit().report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    parts = (
        "No fault found: 4 grains",
        "<table",
        "Figure 1.",
        "an intensity below",
        "rows 0 to 120",
        "Grain 4 deleted",
        "deleted or merged 1 grain",
        "arXiv:2404.06478",
        "torch 2",
    )
    places = [page.index(part) for part in parts]
    assert places == sorted(places)
