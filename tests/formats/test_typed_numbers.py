"""Numbers in a wrong unit, and lists of angles and reflections as people save them."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from laueot import InputError
from napari_laueot.formats.angle_file import read_angle_file
from napari_laueot.formats.experiment import parse_experiment, read_experiment
from napari_laueot.formats.hkl_list import read_hkl
from napari_laueot.formats.presets import falcon
from napari_laueot.formats.spot_list import read_spot_csv
from napari_laueot.formats.units import band_doubt
from support import TOP

FORWARD = {"center_mm": [125, 0, 0]}


def described(detector=None, **keys):
    return falcon() | {"detectors": [falcon()["detectors"][0] | (detector or {})]} | keys


@pytest.fixture
def saved(tmp_path):
    def saved(text, encoding="utf-8"):
        (tmp_path / "list.txt").write_bytes(text.encode(encoding))
        return tmp_path / "list.txt"

    return saved


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        (described(wavelength_A=None, energy_keV=[2480, 11270]), "energy_keV: .* like eV"),
        (described(wavelength_A=[0.11, 0.5]), "Are they in nm"),
        (described(wavelength_A=[1.1e-10, 5e-10]), "wavelength_A: .* like metres"),
        (described(wavelength_A=[110, 500]), "wavelength_A: .* like pm"),
        (described({"center_mm": [-0.165, 0, 0]}), r"detectors\[0\].center_mm: .* like metres"),
        (described({"pixel_size_mm": 1.03e-4}), "pixel_size_mm: .* like metres"),
        (described({"pixel_size_mm": 8e-4}), "pixel_size_mm: .* like metres"),
        (described({"pixel_size_mm": 103}), "pixel_size_mm: .* like µm"),
        (described({"bend_radius_mm": 0.165}), "bend_radius_mm: .* like metres"),
        (described(source_distance_mm=0.3, sample_size_mm=0.1), "source_distance_mm: .* metres"),
        (described(phases=[{"space_group": 229, "cell": [0.29] * 3 + [90] * 3}]), "like nm"),
    ],
)
def test_a_wrong_unit_is_named(keys, words):
    with pytest.raises(InputError, match=words):
        read_experiment(keys, with_data=False)


def test_hard_x_rays_and_fine_cameras_are_no_wrong_unit():
    near = FORWARD | {"center_mm": [4, 0, 0], "pixel_size_mm": 0.00065, "hole_radius_mm": 0}
    faint = [falcon()["phases"][0] | {"d_min_A": 0.2}]
    for keys in (described(FORWARD), described(near), described(phases=faint)):
        setup = read_experiment(keys | {"wavelength_A": [0.1, 0.5]}, with_data=False).setup
        assert "nm" in band_doubt(setup.wavelength_A)
    assert not band_doubt((0.54, 2.48))


def test_a_stored_run_opens_whatever_its_units(tmp_path):
    keys = described(wavelength_A=None, energy_keV=[2480, 11270])
    assert parse_experiment(keys, tmp_path, with_data=False).setup.wavelength_A[1] < 0.01


@given(
    st.lists(st.integers(-(10**5), 10**5).map(lambda n: n / 100), min_size=1),
    st.sampled_from(["", "Run 12, März\nomega (°)\n", "# 3 turns\n\n"]),
    st.sampled_from(["{}", '"{}"', " {}°", "{};", "{} # checked"]),
    st.sampled_from(".,"),
    st.sampled_from(["utf-8-sig", "utf-16"]),
)
def test_spelling_changes_no_angle(saved, angles, title, wrap, mark, encoding):
    lines = (wrap.format(str(angle).replace(".", mark).replace("-", "−")) for angle in angles)
    assert read_angle_file(saved(title + "\r\n".join(lines), encoding)) == angles


@pytest.mark.parametrize("first", ["NaN", "n/a", "#DIV/0!", '""', "about 10", "(10.5)", "－４"])
def test_a_bad_first_angle_is_no_title(saved, first):
    with pytest.raises(InputError, match=r"line 2: .* is not one angle"):
        read_angle_file(saved(f"omega\n{first}\n4\n8"))


@pytest.mark.parametrize("text", ["720\n1,080", "0.5\n1,5", "frame,omega\n0,0\n1,4"])
def test_a_comma_that_may_be_no_decimal_mark(saved, text):
    with pytest.raises(InputError, match="line 2: the comma"):
        read_angle_file(saved(text))


@given(
    st.lists(st.tuples(*[st.integers(-30, 30)] * 3).filter(any), min_size=1),
    st.permutations(range(4)),
    st.sampled_from([" ", "\t", ",", ", ", ";"]),
    st.sampled_from(["", "# "]),
    st.sampled_from(["{}", '"{}"', "{:.1f}"]),
)
def test_spelling_changes_no_reflection(saved, hkl, order, separator, comment, number):
    rows = [["H", "K", "L", "F2"], *([*map(number.format, each), "12"] for each in hkl)]
    text = "\n".join(separator.join(row[i] for i in order) for row in rows)
    assert read_hkl(saved(f"Quartz\n{comment}{text}")) == tuple(hkl)


def test_a_shelx_list(saved):
    text = "   1   0   112345.67   10.00\n  -2 -10   3    5.00    1.00\n   0   0   0\nTITL x"
    assert read_hkl(saved(text)) == ((1, 0, 1), (-2, -10, 3))


def test_a_bad_first_reflection_is_no_title(saved):
    with pytest.raises(InputError, match="line 2"):
        read_hkl(saved("h k l\n1 (1) 1\n2 0 0"))


def test_whole_pixels_with_thousands_points(saved):
    path = saved("omega_deg;row;col\n0;700;999\n0;1.250;30\n0;12;2.001")
    with pytest.raises(InputError, match=r"line 3: 1\.250 may hold a thousands separator"):
        read_spot_csv(path, [TOP], {"omega_deg": None})


def test_a_column_must_agree_with_a_fixed_axis(saved):
    angles, head = {"omega_deg": None, "chi_deg": (35.0,)}, "omega_deg,chi_deg,row,col\n0,35,5,5\n"
    assert read_spot_csv(saved(head + "4,35,7,7"), [TOP], angles)[1]["omega_deg"] == (0, 4)
    with pytest.raises(InputError, match="line 3: chi_deg 50 is not among"):
        read_spot_csv(saved(head + "4,50,7,7"), [TOP], angles)
