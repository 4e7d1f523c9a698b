from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.transform import Rotation

from napari_laueot import InputError, Run
from napari_laueot.formats.experiment import describe_setup, read_experiment
from napari_laueot.formats.presets import small_scan
from napari_laueot.outputs.simulating import simulate_experiment
from scans import LEFT, RIGHT, make_scan, true_orientations
from support import TOP, angles_deg, orientations_in, turn, xray


@pytest.fixture
def scan(tmp_path):
    return Run.create(make_scan(tmp_path), tmp_path / "scan.zarr").index(strain=True)


def test_each_frame_has_its_own_grains(scan):
    grains, spots = scan.grains, scan.spots
    for frame in range(7):
        found, true = (
            orientations_in(grains)[grains.frame == frame],
            np.array(true_orientations(frame)),
        )
        assert (
            len(found) == len(true)
            and angles_deg(xray().phases[0], found, true).min(0).max() < 0.03
        )
    matched = spots.isel(spot=spots.grain.values >= 0)
    assert (
        np.array_equal(grains.frame.sel(grain=matched.grain), matched.frame)
        and matched.residual_px.median() < 0.6
    )
    assert (np.abs(grains.strain_sample_12) < 5 * grains.sigma_strain_sample_12).all()
    assert scan.grain_map().shape == (1, 2, 4) and scan.grain_map()[0, 1, 3] == -1
    assert "1 of the scan's 8 frames gave no grain" in scan.summary()


def test_a_neighbours_grain_is_tried_first(scan):
    """A search would land on any of the 24 equivalent settings."""
    along_row = orientations_in(scan.grains)[scan.grains.frame < 2]
    assert along_row[0] == pytest.approx(along_row[1], abs=0.01)


def test_a_scan_is_curated_like_any_run(scan):
    ids = scan.grains.grain.values.tolist()
    outlier = scan.spots.spot.values[(scan.spots.grain == -1) & (scan.spots.frame == 0)][0]
    scan.delete_grains(ids[2])
    scan.pin(outlier, ids[0])
    assert scan.search_again().grains.grain.values.tolist() == ids[:2] + ids[3:]
    assert scan.spots.grain[outlier] == ids[0]


def test_rows_form_crystals_that_can_be_merged_split_and_deleted(scan):
    def sizes():
        return sorted(np.unique(scan.grains.crystal, return_counts=True)[1].tolist())

    assert sizes() == [3, 6] and "2 crystals at 7 points" in scan.summary()
    scan.set_crystal_tolerance(0.01)
    assert len(sizes()) > 2
    scan.undo()
    left, right = (int(scan.scan_map("crystal")[0, col]) for col in (0, 3))
    scan.merge_crystals([left, right])
    assert sizes() == [9]
    scan.undo()
    scan.split_crystal(scan.grains.grain[scan.grains.scan_col == 0])
    assert sizes() == [2, 3, 4] and not scan.needs_refit
    assert Run.open(scan.path).grains.crystal.equals(scan.refit().grains.crystal)
    scan.delete_crystals(right)
    assert sizes() == [2, 4]
    with pytest.raises(InputError, match="but not all"):
        scan.split_crystal(scan.grains.grain[scan.grains.scan_col == 0])
    with pytest.raises(InputError, match="merge their crystals"):
        scan.merge_grains(scan.grains.grain[:2])


def test_maps_are_in_the_frame_of_the_surface_and_files_wait_for_it(scan, tmp_path):
    with pytest.raises(InputError, match=r"scan\.col_axis"):
        scan.export(tmp_path / "map.ang")
    assert "surface is not stated" in scan.scan_map("strain_xx").note

    described, axes = make_scan(tmp_path), turn([0, 1, 0], -40) @ turn([0, 0, 1], 90)
    described["scan"] |= {"col_axis": axes[0].tolist(), "row_axis": axes[1].tolist()}
    scan.update_experiment(described).export(tmp_path / "map.ang")
    assert not scan.needs_refit
    written = Rotation.from_euler("ZXZ", np.loadtxt(tmp_path / "map.ang")[:1, :3]).as_matrix()
    assert angles_deg(xray().phases[0], written, (axes @ LEFT)[None]) < 0.03

    first = scan.grains.isel(grain=0)
    parts = [[float(first[f"strain_sample_{min(i, j)}{max(i, j)}"]) for j in "123"] for i in "123"]
    assert scan.scan_map("strain_xy")[0, 0] == pytest.approx(axes[0] @ parts @ axes[1])
    # The left crystal turns by 0.05° about y for each micrometre along X.
    kappa_per_m = np.radians(0.05) * 1e6 * np.abs(axes[:, 1]).sum()
    assert scan.scan_map("gnd")[0, 1] == pytest.approx(kappa_per_m / 3.84e-10, rel=0.3)


def test_every_map_is_drawn_and_reported_and_stress_follows_the_constants(scan, tmp_path):
    described = make_scan(tmp_path)
    described["phases"][0]["elastic_GPa"] = [140, 60, 40]  # isotropic, so σ′ = 2 μ ε
    grains = scan.update_experiment(described).refit().grains
    assert grains.stress_sample_12_MPa.values == pytest.approx(80_000 * grains.strain_sample_12)
    assert grains.von_mises_MPa.values == pytest.approx(120_000 * grains.equivalent_strain)
    assert scan.plot_map("von_mises").axes[0].get_xlabel() == "X (µm)"
    with pytest.raises(InputError, match="kam"):
        scan.scan_map("KAM ")
    scan.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert all(f"map of {name}" in page for name in ("IPF X", "boundaries", "GROD", "stress YZ"))


def test_a_film_is_shown_over_its_substrate_and_a_twin_is_counted_once(tmp_path):
    twin = RIGHT @ turn([1, 1, 1], 60)
    described = make_scan(tmp_path, lambda frame: [LEFT, RIGHT if frame % 4 < 2 else twin])
    run = Run.create(described, tmp_path / "film.zarr").index()
    assert "3 crystals" in run.summary() and "1 twin relation" in run.summary()
    film = orientations_in(run.grains.sel(grain=run.grain_map()[0, 0].values))
    true = np.array([RIGHT, RIGHT, twin, twin])
    assert np.diag(angles_deg(xray().phases[0], film, true)).max() < 0.03
    largest, second = (run.scan_map("crystal", layer=each)[0] for each in ("largest", "second"))
    assert (largest != second).all() and len({*largest.values, *second.values}) == 3


@pytest.mark.parametrize("as_array", [False, True])
def test_a_scan_that_was_stopped_early_keeps_its_first_points(tmp_path, as_array):
    frames = np.arange(6, dtype="u2").reshape(2, 3, 1, 1) * np.ones((8, 8), "u2")
    np.save(tmp_path / "all.npy", frames)
    for number, frame in enumerate(frames.reshape(6, 8, 8)):
        np.save(tmp_path / f"p_{number}.npy", frame)
    described = describe_setup(
        replace(xray(), detectors=(replace(TOP, shape=(8, 8), pixel_size_mm=9),))
    )
    described["detectors"][0]["images"] = str(tmp_path / ("all.npy" if as_array else "p_*.npy"))
    run = Run.create(described | {"scan": {"shape": [3, 3]}}, tmp_path / "run.zarr")
    assert run.frames["top"][:6, 0, 0].values.tolist() == list(range(6))
    assert "lacks the scan's frames 6, 7, 8" in run.summary()
    if as_array:
        with pytest.raises(InputError, match="2 × 3"):
            Run.create(described | {"scan": {"shape": [3, 2]}}, tmp_path / "other.zarr")


@pytest.mark.parametrize(
    ("axes", "words"),
    [
        ({"col_axis": [0, 1, 0]}, "both"),
        ({"col_axis": [0, 1, 0], "row_axis": [0, 0, 0]}, "direction"),
        ({"col_axis": [0, 1, 0], "row_axis": [1, 1, 0]}, "45.00° apart"),
    ],
)
def test_a_surface_that_is_none_is_refused(tmp_path, axes, words):
    with pytest.raises(InputError, match=words):
        read_experiment(describe_setup(xray()) | {"scan": {"shape": [1, 2], **axes}, "spots": "s"})


def test_a_simulated_scan_goes_from_its_frames_to_its_strains(tmp_path):
    described = small_scan()
    described["scan"]["shape"] = [3, 4]
    file = simulate_experiment(tmp_path / "scan", described, grains=2, images=True, noise_deg=0.005)
    found = Run.create(file, tmp_path / "run.zarr").index().grains
    true = pd.read_csv(file.parent / "true_grains.csv")
    assert found.frame.values.tolist() == list(range(12)) and len(np.unique(found.crystal)) == 2
    U = true[[f"u{i}{j}" for i in "123" for j in "123"]].to_numpy().reshape(-1, 3, 3)
    pairs = [min(i, j) + max(i, j) for i in "123" for j in "123"]
    strain = true[[f"strain_crystal_{ij}" for ij in pairs]].to_numpy().reshape(-1, 3, 3)
    expected = (U @ strain @ U.transpose(0, 2, 1)).reshape(-1, 9)
    measured = np.stack([found[f"strain_sample_{ij}"].values for ij in pairs], axis=1)
    sigma = np.stack([found[f"sigma_strain_sample_{ij}"].values for ij in pairs], axis=1)
    assert np.abs((measured - expected) / sigma).max() < 3.5
    assert sigma.max() < 0.5 * np.abs(expected).max()
    assert found.equivalent_strain.values == pytest.approx(np.sqrt((measured**2).sum(1) / 1.5))


@pytest.mark.slow
def test_a_watch_leaves_earlier_points_as_they_are_and_ends_as_a_batch_run(tmp_path):
    described = small_scan()
    described["scan"]["shape"] = [3, 5]
    file = simulate_experiment(tmp_path / "scan", described, grains=2, images=True, noise_deg=0.005)
    late = {path: path.read_bytes() for path in sorted(file.parent.glob("*/*.tif"))[12:]}
    for path in late:
        path.unlink()
    updates = Run.watch(file, tmp_path / "run.zarr")
    first = next(updates).grains
    for path in list(late)[:2]:
        path.write_bytes(late[path])
    run = next(each for each in updates if each.grains.frame.max() == 13)
    grown, spots = run.grains, run.spots
    assert grown.frame.values.tolist() == list(range(14)) and not run.needs_refit
    assert np.array_equal(grown.grain[:12], first.grain)
    assert np.array_equal(orientations_in(grown)[:4], orientations_in(first)[:4])
    assert grown.volume_share.values == pytest.approx(1 / 14)
    matched = spots.isel(spot=spots.grain.values >= 0)
    assert np.array_equal(grown.frame.sel(grain=matched.grain), matched.frame)
    assert matched.residual_px.max() < 2 and grown.n_matched.min() > 30

    list(late)[2].write_bytes(list(late.values())[2])
    last = list(updates)[-1].grains
    apart_deg = angles_deg(run.setup.phases[0], orientations_in(last), orientations_in(grown))
    assert len(last.grain) == 15 and apart_deg.diagonal().max() < 0.1
