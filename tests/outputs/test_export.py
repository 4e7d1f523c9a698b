import meshio
import numpy as np
import pandas as pd
import pytest
from orix import io as orix_io
from scipy.spatial.transform import Rotation

from laueot import InputError
from napari_laueot import Run, simulate_experiment
from napari_laueot.formats.experiment import describe_setup
from napari_laueot.formats.ipf import ipf_colours
from napari_laueot.formats.orientation import bunge_euler_deg, quaternion
from napari_laueot.formats.presets import small_falcon
from support import (
    TITANIUM,
    angles_deg,
    edited,
    grains_of,
    orientations_in,
    random_orientations,
    turn,
    xray,
)


@pytest.fixture(scope="module")
def hexagonal(tmp_path_factory):
    folder = tmp_path_factory.mktemp("hexagonal") / "data"
    described = small_falcon() | {"phases": describe_setup(xray(TITANIUM))["phases"]}
    return Run.create(simulate_experiment(folder, described, grains=6), folder / "run.zarr").index()


def test_the_tables_have_their_columns_and_full_precision(run, tmp_path):
    run.export(tmp_path / "g.csv", tmp_path / "s.csv")
    grains, spots = (
        pd.read_csv(tmp_path / name, float_precision="round_trip") for name in ("g.csv", "s.csv")
    )
    assert " ".join(grains.columns[:17]) == (
        "grain phase u11 u12 u13 u21 u22 u23 u31 u32 u33 x_mm y_mm z_mm n_matched n_model rms_deg"
    )
    assert " ".join(spots.columns[:13]) == (
        "spot detector omega_deg row col intensity grain h k l wavelength_A probability residual_px"
    )
    assert np.array_equal(orientations_in(grains), orientations_in(run.grains))
    assert np.array_equal(spots.row, pd.read_csv(run.path.parent / "spots.csv").row)
    assert (
        grains.n_matched.tolist()
        == spots.grain[spots.grain >= 0].value_counts().sort_index().tolist()
    )


def test_each_exported_spot_obeys_braggs_law(hexagonal):
    spots = hexagonal.spots.to_dataframe().query("grain >= 0 and detector == 'back'")
    cell = np.array([[2.951, -2.951 / 2, 0], [0, 2.951 * np.sqrt(3) / 2, 0], [0, 0, 4.684]])
    g = np.einsum(
        "iab,ib->ia",
        orientations_in(hexagonal.grains)[spots.grain],
        spots[["h", "k", "l"]] @ np.linalg.inv(cell),
    )
    g = Rotation.from_euler("z", spots[["omega_deg"]].to_numpy(copy=True), degrees=True).apply(g)
    assert spots.wavelength_A.to_numpy() == pytest.approx(-2 * g[:, 0] / (g**2).sum(1), rel=1e-5)
    ray = [1, 0, 0] + spots[["wavelength_A"]].to_numpy() * g
    assert spots.col.to_numpy() == pytest.approx(199.5 - 165 * ray[:, 1] / ray[:, 0] / 1.03, abs=6)


def test_euler_angles_and_quaternions_equal_scipy():
    matrices = np.r_[
        random_orientations(50),
        [np.eye(3), turn([0, 0, 1], 70), turn([1, 0, 0], 180), turn([1, 2, 0], 180)],
    ]
    assert Rotation.from_euler(
        "ZXZ", bunge_euler_deg(matrices), degrees=True
    ).as_matrix() == pytest.approx(matrices, abs=1e-12)
    assert Rotation.from_quat(quaternion(matrices), scalar_first=True).as_matrix() == pytest.approx(
        matrices, abs=1e-12
    )


def test_ipf_colours_at_the_corners():
    along_z = [
        np.eye(3),
        turn([0, 1, 0], 45),
        Rotation.align_vectors([0, 0, 1], [1, -1, 1])[0].as_matrix(),
    ]
    assert ipf_colours(xray().phases, grains_of(along_z)) == pytest.approx(np.eye(3), abs=1e-6)


@pytest.mark.parametrize(("suffix", "about_c_deg"), [("ang", 0), ("ctf", 30)])
def test_orix_reads_the_maps(hexagonal, tmp_path, suffix, about_c_deg):
    """orix takes the angles as they stand. In .ctf, x is along a*, which is 30° from a."""
    hexagonal.export(tmp_path / f"map.{suffix}")
    read, ids = orix_io.load(tmp_path / f"map.{suffix}"), hexagonal.grain_map().values[32]
    assert read.shape == ids.shape and read.phases[1].point_group.laue.name == "6/mmm"
    assert read.dx == pytest.approx(3000 / 64)
    in_file = read.rotations.to_matrix().transpose(0, 2, 1)
    expected = orientations_in(hexagonal.grains)[ids.ravel()] @ turn([0, 0, 1], about_c_deg)
    is_filled = ids.ravel() >= 0
    assert np.array_equal(read.phase_id > 0, is_filled) and is_filled.mean() > 0.1
    assert in_file[is_filled] == pytest.approx(expected[is_filled], abs=1e-5)


def test_meshio_reads_the_vtk_map(hexagonal, tmp_path):
    hexagonal.export(tmp_path / "map.vtk")
    mesh, grains = meshio.read(tmp_path / "map.vtk"), hexagonal.grains
    grain = mesh.point_data["grain"].ravel()
    z, y, x = (mesh.points[:, axis] for axis in (2, 1, 0))
    looked_up = hexagonal.grain_map().sel(
        z_mm=z[1234], y_mm=y[1234], x_mm=x[1234], method="nearest"
    )
    assert grain[1234] == looked_up and np.array_equal(grain, hexagonal.grain_map().values.ravel())
    some = np.flatnonzero(grain >= 0)[::97]
    euler_deg = mesh.point_data["euler_deg"][some].astype(float)
    in_file = Rotation.from_euler("ZXZ", euler_deg, degrees=True).as_matrix()
    assert in_file == pytest.approx(orientations_in(grains)[grain[some]], abs=1e-5)


@pytest.mark.slow
def test_a_brighter_grain_gets_a_larger_cell(spot_folder, run):
    table = pd.read_csv(spot_folder / "spots.csv")
    table.loc[run.spots.grain.values == 2, "intensity"] *= 8
    table.to_csv(spot_folder / "spots.csv", index=False)
    run.export(spot_folder / "g.csv")
    brighter = Run.create(spot_folder / "experiment.yaml", spot_folder / "b.zarr").import_grains(
        spot_folder / "g.csv"
    )
    after, before = (each.grain_map(24).values for each in (brighter, run))
    assert (after[after >= 0] == 2).mean() > 1.2 * (before[before >= 0] == 2).mean()


def test_a_users_text_stays_text(spot_folder, tmp_path):
    name = "=1+1 <b>$x^$"
    path = edited(spot_folder / "experiment.yaml", lambda e: e["phases"][0].update(name=name))
    run = Run.create(path, tmp_path / "r.zarr").index()
    run.export(tmp_path / "g.csv")
    run.report(tmp_path / "r.html")
    assert set(pd.read_csv(tmp_path / "g.csv").phase) == {f"'{name}"}
    for page in ((tmp_path / "r.html").read_text(), run._repr_html_()):
        assert "&lt;b&gt;" in page and "<b>" not in page
    assert (tmp_path / "r.html").read_text().count("data:image/png") == 9
    assert set(run.import_grains(tmp_path / "g.csv").grains.phase.values) == {name}


def test_imported_grains_are_fitted_and_a_mirrored_one_is_refused(run, spot_folder):
    table = (
        pd.read_csv(spot_folder / "true_grains.csv").drop(columns=["x_mm", "y_mm", "z_mm"]).round(3)
    )
    table.to_csv(spot_folder / "rough.csv", index=False)
    found = run.import_grains(spot_folder / "rough.csv").grains
    true = pd.read_csv(spot_folder / "true_grains.csv")
    assert (
        angles_deg(run.setup.phases[0], orientations_in(found), orientations_in(true))
        .diagonal()
        .max()
        < 0.03
    )
    assert found.x_mm.values == pytest.approx(true.x_mm, abs=0.15)
    table.loc[1, ["u11", "u12", "u13"]] *= -1
    table.to_csv(spot_folder / "mirrored.csv", index=False)
    with pytest.raises(InputError, match="line 3: U is left-handed"):
        run.import_grains(spot_folder / "mirrored.csv")


def test_a_failed_export_writes_nothing_and_spares_the_input(spot_folder):
    run = Run.create(spot_folder / "experiment.yaml", spot_folder / "new.zarr").index()
    before = sorted(spot_folder.iterdir())
    for grains, spots in (
        ("g.csv", "s.xlsx"),
        ("g.csv", "nowhere/s.csv"),
        ("g.csv", "spots.csv"),
        ("g.fit", "s.csv"),
    ):
        with pytest.raises(InputError):
            run.export(spot_folder / grains, spot_folder / spots)
    assert sorted(spot_folder.iterdir()) == before
