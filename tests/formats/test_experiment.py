import gemmi
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from laueot import InputError
from napari_laueot import Run
from napari_laueot.formats.experiment import read_experiment
from support import edited

CIF = """data_silicon
_cell_length_a 5.431(1)
_cell_length_b 5.431(1)
_cell_length_c 5.431(1)
_cell_angle_alpha 90
_cell_angle_beta 90
_cell_angle_gamma 90
_symmetry_space_group_name_H-M 'F d -3 m :1'
loop_
_atom_site_label
_atom_site_fract_x
_atom_site_fract_y
_atom_site_fract_z
Si1 0 0 0
"""


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda e: e.update(noise_dge=0.1), "unknown key 'noise_dge': did you mean noise_deg?"),
        (
            lambda e: e["detectors"][1].update(centr_mm=[1, 2, 3]),
            "detectors[1]: unknown key 'centr_mm': did you mean center_mm?",
        ),
        (lambda e: e["detectors"][0].update(distance_mm=165), "either distance_mm or center_mm"),
        (lambda e: e.pop("sample_size_mm"), "sample_size_mm: is missing"),
        (lambda e: e["detectors"][0].pop("row_axis"), "detectors[0]: row_axis is missing"),
        (lambda e: e["detectors"][0].update(pixel_size_mm="small"), "detectors[0].pixel_size_mm"),
        (lambda e: e["detectors"][0].update(col_axis=[0, 1, 1]), "not perpendicular"),
        (lambda e: e["detectors"][0].update(shape=[400, 401]), "the images are [400, 400]"),
        (lambda e: e["detectors"][0].update(images="nowhere/*.tif"), "no images at"),
        (lambda e: e["detectors"][0].pop("images"), "images for every detector"),
        (lambda e: e["detectors"][1].update(name="back"), "a name of its own"),
        (lambda e: e["phases"][0].update(cell=[3, 3, 4, 90, 90, 90]), "phases[0]: the cell"),
        (lambda e: e.update(wavelength_A=[20, 30]), "no reflections"),
        (lambda e: e.update(energy_keV=[5, 20]), "either wavelength_A or energy_keV"),
        (lambda e: e.update(omega_deg=[0, 50]), "6 frames for 2 angles"),
        (lambda e: e.pop("omega_deg"), "omega_deg is missing"),
        (lambda e: e.update(omega_deg={"step": 1, "count": 10**12}), "omega_deg.count"),
        (lambda e: e.update(noise_deg=float("nan")), "noise_deg"),
        (lambda e: e.update(scan={"shape": [10**6, 10**6]}), "beyond the limit"),
    ],
)
def test_a_fault_is_named_before_any_work(image_folder, change, words):
    with pytest.raises(InputError) as error:
        Run.create(edited(image_folder / "experiment.yaml", change), image_folder / "new.zarr")
    assert words in str(error.value) and "edited.yaml" in str(error.value)
    assert not list(image_folder.glob("*new.zarr*"))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "no experiment file"),
        ("phases: [1\n", "line 2: not valid YAML"),
        ("noise_deg: 1\nnoise_deg: 2\n", "line 2: noise_deg is given twice"),
        ("phases: " + "[" * 5000, "levels of nesting"),
        ("a: &a [*a]", "levels of nesting"),
        (
            "a0: &a0 [1]\n"
            + "".join(f"a{i + 1}: &a{i + 1} [{f'*a{i}, ' * 9}]\n" for i in range(9)),
            "beyond the limit",
        ),
        ("phases: !!python/object/apply:os.getcwd []", "phases"),
    ],
    ids=["empty", "broken", "twice", "deep", "cyclic", "expanding", "code"],
)
def test_yaml_that_is_broken_huge_or_code(tmp_path, text, words):
    (tmp_path / "e.yaml").write_text(text)
    with pytest.raises(InputError, match=words):
        read_experiment(tmp_path / "e.yaml")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "marked utf-16-be", "cp1252"])
def test_editors_change_nothing(spot_folder, encoding):
    clean = spot_folder / "experiment.yaml"
    text = "# Versuch März, λ in Å\n".replace("λ", "l") + clean.read_text().replace(
        "wavelength_A", "Wavelength_a"
    )
    text = "\ufeff" * encoding.startswith("marked") + text.replace("\n", "\r\n")
    (spot_folder / "saved.yaml").write_bytes(text.encode(encoding.split()[-1]))
    assert read_experiment(spot_folder / "saved.yaml").setup == read_experiment(clean).setup


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be", "utf-32"])
def test_an_encoding_that_would_have_to_be_guessed_is_named(spot_folder, encoding):
    text = (spot_folder / "experiment.yaml").read_text()
    (spot_folder / "saved.yaml").write_bytes(text.encode(encoding))
    with pytest.raises(InputError, match="Save it as UTF-8"):
        read_experiment(spot_folder / "saved.yaml")


def test_names_that_yaml_would_turn_into_other_things(spot_folder):
    text = (
        (spot_folder / "experiment.yaml")
        .read_text()
        .replace("name: FeGa", "name: no")
        .replace("Im-3m", "229")
    )
    (spot_folder / "e.yaml").write_text(text + "noise_deg: 5e-2\n")
    setup = read_experiment(spot_folder / "e.yaml").setup
    assert (setup.phases[0].name, setup.noise_deg) == ("no", 0.05)


def test_energy_cif_and_hkl_list(spot_folder):
    (spot_folder / "si.cif").write_text(CIF)
    (spot_folder / "si.hkl").write_text("h k l F2\n1 1 1 9.5\n(2, 2, 0)\n")

    def change(content):
        content.pop("wavelength_A")
        content.update(
            energy_keV=[4, 12.398419843], phases=[{"cif": "si.cif", "hkl_file": "si.hkl"}]
        )

    setup = read_experiment(edited(spot_folder / "experiment.yaml", change)).setup
    (phase,) = setup.phases
    assert setup.wavelength_A == pytest.approx((1, 3.0996), abs=1e-4)
    assert (phase.name, phase.cell[0], phase.atoms) == ("silicon", 5.431, (("Si", 0, 0, 0),))
    assert gemmi.SpaceGroup(phase.space_group).number == 227 and phase.hkl == ((1, 1, 1), (2, 2, 0))


@given(st.lists(st.integers(-7200, 7200).map(lambda n: n / 10), min_size=6, max_size=6))
def test_any_angles_from_a_list_or_a_file(image_folder, angles):
    (image_folder / "angles.txt").write_text(
        "omega\n" + "\n".join(f"{a}".replace(".", ",") for a in angles)
    )
    for given_as in (angles, "angles.txt"):
        path = edited(
            image_folder / "experiment.yaml",
            lambda e, given_as=given_as: e.update(omega_deg=given_as),
        )
        assert read_experiment(path).setup.omega_deg == tuple(angles)


def test_angles_from_file_names(image_folder):
    angles = [10, -2.5, 360, 0, 100, 7.25]
    for folder in image_folder.glob("detector_*"):
        for number, angle in enumerate(angles):
            (folder / f"frame_{number:03}.tif").rename(folder / f"scan7_{angle}deg.tif")
    path = edited(
        image_folder / "experiment.yaml", lambda e: e.update(omega_deg={"names": "_{}deg"})
    )
    experiment = read_experiment(path)
    assert experiment.setup.omega_deg == tuple(sorted(angles))
    assert [frame.path.name for frame in experiment.images[1].frames] == [
        f"scan7_{a}deg.tif" for a in sorted(angles)
    ]


def test_a_missing_frame_keeps_the_others_at_their_angles(image_folder, image_run):
    (image_folder / "detector_0" / "frame_002.tif").unlink()
    run = Run.create(image_folder / "experiment.yaml", image_folder / "gap.zarr").index()
    assert np.array_equal(run.frames["back"][3], image_run.frames["back"][3])
    assert run.grains.sizes["grain"] == 5 and "lacks 1 frame (ω = 100°)" in run.summary()


def test_a_saved_experiment_reads_back_the_same(image_folder):
    run = Run.create(image_folder / "experiment.yaml", image_folder / "new.zarr").index(
        calibrate=True
    )
    run.save_experiment(image_folder / "calibrated.yaml")
    assert "detector_0/*.tif" in (image_folder / "calibrated.yaml").read_text()
    assert read_experiment(image_folder / "calibrated.yaml").setup == run.setup
    assert run.setup.detectors != read_experiment(image_folder / "experiment.yaml").setup.detectors

    def reuse(content):
        content["detectors"] = [
            {key: entry[key] for key in ("name", "images", "hole_radius_mm")}
            | {"calibration": "calibrated.yaml"}
            for entry in content["detectors"]
        ]

    assert read_experiment(edited(image_folder / "experiment.yaml", reuse)).setup == run.setup


@pytest.mark.parametrize(
    ("typed", "meant"), [("X-rays", "xray"), ("Neutron", "neutron"), ("e", "")]
)
def test_the_radiation_as_people_type_it(spot_folder, typed, meant):
    path = edited(spot_folder / "experiment.yaml", lambda keys: keys.update(radiation=typed))
    if meant:
        assert read_experiment(path).describe()["radiation"] == meant
    else:
        with pytest.raises(InputError, match="radiation must be neutron or xray"):
            read_experiment(path)


@pytest.mark.parametrize(
    "flips", [{}, {"flip_rows": True}, {"flip_cols": True, "transposed": True}]
)
def test_a_detector_by_its_distance_has_the_beam_on_its_pixel(spot_folder, flips):
    def by_distance(content):
        entry = content["detectors"][0]
        for key in ("center_mm", "row_axis", "col_axis"):
            del entry[key]
        entry.update(place="Back", distance_mm=160, beam_centre_px=[150, 230], **flips)

    detector = read_experiment(
        edited(spot_folder / "experiment.yaml", by_distance)
    ).setup.detectors[0]
    met_mm = detector.offset_to_lab_mm(detector.pixel_to_offset_mm(np.array([150.0, 230.0])))
    assert met_mm == pytest.approx([-160, 0, 0])
    if "transposed" not in flips:
        assert detector.row_axis == pytest.approx([0, 0, 1 if flips else -1])
