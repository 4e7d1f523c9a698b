"""LaueTools' files. The angles are those that its `calc_uflab` gives for these pixels."""

import re
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from laueot import InputError, Phase
from napari_laueot.formats import lauetools
from napari_laueot.formats.lauetools_camera import camera_of, detector_of, rays_of
from napari_laueot.formats.lauetools_fit import FitGrain, format_fit
from support import TITANIUM, TOP, random_orientations, turn

XY = np.array([[300.0, 400], [1500, 700], [900, 1800]])
CALIBRATION = {"dd": 100.0, "xcen": 1000.0, "ycen": 1100.0, "xbet": 3.0, "xgam": -7.0}
ON_TOP = [[116.5855, 25.3041], [101.0923, -23.2942], [58.6544, 8.6545]]
ANGLES_DEG = {
    "Z>0": ON_TOP,
    "Y>0": ON_TOP,
    "Y<0": ON_TOP,
    "X>0": [[36.0539, 40.5], [25.6669, -63.6293], [32.4008, 166.1232]],
    "X<0": [[139.2228, -35.8198], [151.1968, 53.6532], [153.3893, -163.3271]],
}
KEYS = "".join(f"# {key} : {value}\n" for key, value in CALIBRATION.items())
KEYS += "# pixelsize : 0.08\n# CCDLabel : MARCCD165\n"
TRICLINIC = Phase("tri", "P-1", (5, 6, 7, 81, 98, 107))
STRAIN = np.array([[1, 0.5, -0.3], [0.5, -0.4, 0.2], [-0.3, 0.2, -0.6]]) / 1000


def text_of(suffix, position, is_named=False):
    rows = "".join(
        f"{a} {b} {x} {y} 100\n" for (a, b), (x, y) in zip(ANGLES_DEG[position], XY, strict=True)
    )
    fit = "##spot_index 2theta Chi Xexp Yexp intensity\n" + re.sub("(?m)^(?=.)", "0 ", rows)
    fit += f"#DetectorParameters\n#{list(CALIBRATION.values())}\n#pixelsize\n#0.08\n"
    return {
        "cor": "2theta chi X Y I\n" + rows + KEYS,
        "fit": fit + "#Frame dimensions\n#(2048, 2048)\n",
        "det": "100.0, 1000.0, 1100.0, 3.0, -7.0, 0.08, 2048, 2048\nSample-Detector\n" + KEYS,
    }[suffix] + f"# kf_direction : {position}\n" * is_named


def saved(path, text):
    path.write_text(text, encoding="utf-8")
    return path


@pytest.mark.parametrize("position", ANGLES_DEG)
@pytest.mark.parametrize(
    ("suffix", "is_named"), [("cor", True), ("cor", False), ("fit", False), ("det", True)]
)
def test_every_camera_position_gives_lauetools_rays(tmp_path, position, suffix, is_named):
    path = saved(tmp_path / f"a.{suffix}", text_of(suffix, position, is_named))
    two_theta, chi = np.radians(ANGLES_DEG[position]).T
    expected = np.c_[
        np.cos(two_theta), np.sin(two_theta)[:, None] * np.c_[np.sin(chi), np.cos(chi)]
    ]
    detector = lauetools.read_calibration(path, "a", None)
    assert rays_of(detector, XY[:, ::-1] - 1) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(
    ("suffix", "old", "new", "words"),
    [
        ("cor", "# dd", "# kf_direction : X<0\n# dd", "camera at X<0"),
        ("cor", "# dd", "# kf_direction : 4PI\n# dd", "4PI is none of"),
        ("cor", "xbet : 3.0", "xbet : 3,0", "decimal points"),
        ("cor", "1500.0 700.0 100", "1500.0 700", "line 3: has 4 values, not 5"),
        ("cor", "2theta chi", "chi", "line 2: has 5 values, not 4"),
        ("cor", "1500.0", "nan", "line 3: is not a row"),
        ("det", "# dd : 100.0", "# dd : 104.0", "two calibrations"),
        ("fit", "#0.08", "#0,08", "pixelsize needs 1 number"),
        ("fit", ", -7.0]", "]", "DetectorParameters needs 5"),
    ],
)
def test_what_cannot_be_read_rightly_is_refused(tmp_path, suffix, old, new, words):
    path = saved(tmp_path / f"a.{suffix}", text_of(suffix, "Z>0").replace(old, new))
    with pytest.raises(InputError, match=words):
        lauetools.read_calibration(path, "a", None)


def test_oblong_pixels_and_numpys_way_of_printing(tmp_path):
    path = saved(tmp_path / "a.cor", text_of("cor", "Z>0") + "# ypixelsize : 0.081\n")
    assert lauetools.read_calibration(path, "a", None).pixel_size_mm == (0.081, 0.08)
    plain = lauetools.read_calibration(saved(tmp_path / "a.fit", text_of("fit", "Z>0")), "a", None)
    path = saved(tmp_path / "a.fit", text_of("fit", "Z>0").replace("[100.0", "[np.float64(100.0)"))
    assert lauetools.read_calibration(path, "a", None) == plain


@given(
    st.sampled_from(["Z>0", "X>0", "X<0"]),
    st.tuples(
        st.floats(30, 300),
        st.floats(0, 2000),
        st.floats(0, 2000),
        st.floats(-20, 20),
        st.floats(-170, 170),
    ),
)
def test_the_five_parameters_round_trip(tmp_path, position, values):
    text = f"{str(values)[1:-1]}, 0.07, 2018, 2016\n# kf_direction : {position}"
    detector = lauetools.read_calibration(saved(tmp_path / "a.det", text), "a", None)
    assert camera_of(detector) == (position, pytest.approx(list(values), abs=1e-6))


@given(
    st.lists(st.tuples(*[st.floats(-1e4, 1e4)] * 4), max_size=6),
    st.permutations(["peak_X", "peak_Y", "peak_Isub", "peak_Itot"]),
    st.sampled_from([" ", "\t", "   "]),
    st.sampled_from(["\n", "\r\n", "\n\n", "\n# moved X and Y by eye\n", " # good\n"]),
)
def test_a_peak_list_is_read_in_any_order_and_spacing(tmp_path, rows, names, gap, end):
    lines = [gap.join(names), *(gap.join(map(repr, row)) for row in rows)]
    path = saved(tmp_path / "a.dat", lines[0] + "\n" + end.join(lines[1:]))
    pixel, intensity = lauetools.read_peaks(path)
    column = dict(zip(names, np.reshape(rows, (-1, 4)).T, strict=True))
    assert np.array_equal(pixel, np.c_[column["peak_Y"], column["peak_X"]] - 1)
    assert np.array_equal(intensity, column["peak_Isub"])


def fit_text(phase=TRICLINIC, orientations=None, detector=TOP):
    pixel, ones = XY[:, ::-1] - 1, np.ones(3)
    grains = [
        FitGrain(n, phase, each, STRAIN, np.arange(3), ones, np.eye(3), pixel, pixel + 0.1, ones)
        for n, each in enumerate(random_orientations(2) if orientations is None else orientations)
    ]
    return format_fit(grains, detector)


@given(st.integers(0, 999), st.sampled_from(list(ANGLES_DEG)), st.sampled_from([0, 1, 2]))
def test_a_fit_file_round_trips(tmp_path, seed, position, index):
    phases = TRICLINIC, TITANIUM, replace(TITANIUM, name="its twin")
    detector = detector_of("a", position, list(CALIBRATION.values()), (2018, 2016), (0.08, 0.08))
    true = random_orientations(2, seed)
    path = saved(tmp_path / "a.fit", fit_text(phases[index], true, detector))
    phase, orientation = lauetools.read_orientations(path, phases)
    assert phase.tolist() == [index] * 2 and orientation == pytest.approx(true, abs=1e-7)
    pixel, read = lauetools.read_peaks(path)[0], lauetools.read_calibration(path, "a", None)
    assert np.array_equal(pixel, np.tile(XY[:, ::-1] - 1, (2, 1))) and read.shape == (2018, 2016)
    assert rays_of(read, pixel) == pytest.approx(rays_of(detector, pixel), abs=1e-7)


def test_a_mirrored_grain_is_refused(tmp_path):
    path = saved(tmp_path / "a.fit", fit_text(orientations=[np.eye(3), -np.eye(3)]))
    with pytest.raises(InputError, match="UB matrix 2 is left-handed"):
        lauetools.read_orientations(path, [TRICLINIC])


@given(
    st.sampled_from(["cor", "det", "fit"]),
    st.floats(0, 1),
    st.integers(0, 30),
    st.text("0-.,;e#:[ \n\t\0é", max_size=4),
)
def test_a_damaged_file_is_read_or_refused(tmp_path, suffix, share, cut, put):
    text = fit_text() if suffix == "fit" else text_of(suffix, "X<0", True)
    at = int(share * len(text))
    path = saved(tmp_path / f"a.{suffix}", text[:at] + put + text[at + cut :])
    with suppress(InputError):
        assert np.isfinite(lauetools.read_peaks(path)[0]).all()
    with suppress(InputError):
        assert np.isfinite(lauetools.read_calibration(path, "a", None).center_mm).all()
    with suppress(InputError):
        assert np.linalg.det(lauetools.read_orientations(path, [TRICLINIC])[1]) == pytest.approx(1)


def test_a_fit_file_has_the_words_and_the_strain_that_lauetools_readers_look_for():
    """Read as the strictest of them do: by whole lines, and with bare numbers below a title."""
    orientation = random_orientations(1)[0]
    lines = fit_text(orientations=[orientation]).splitlines()

    def below(title, count=3):
        rows = lines[lines.index(title) + 1 :][:count]
        return [re.sub(r"[][()]", "", row) for row in rows]

    def matrix(title):
        return np.array([row.split() for row in below(title)], float)

    assert re.fullmatch("#File created at .* with napari-laueot", lines[1])
    assert lines[2] == "#Number of indexed spots: 3" and "" not in lines and "#" not in lines
    header = next(line for line in lines if line.startswith("##spot_index Intensity h k l pixDev"))
    table = np.array([row.split() for row in below(header)], float)
    assert np.array_equal(table[:, 7:9], XY) and header.split()[9] == "2theta_exp"
    assert below("#pixelsize", 1)[0].split(",")[0] == below("#pixelsize", 1)[0].split("#")[1]

    strain = matrix("#deviatoric strain in direct crystal frame (10-3 unit)") / 1000
    assert strain == pytest.approx(STRAIN, abs=1e-9)
    to_sample = turn([0, 1, 0], 40) @ orientation
    assert matrix("#deviatoric strain in sample2 frame (10-3 unit)") / 1000 == pytest.approx(
        to_sample @ STRAIN @ to_sample.T, abs=1e-9
    )
    # LaueTools also works the strain out from UB: the strained cell over the stated, with a on x.
    base = matrix("#B0 matrix in q= UB (B0) G*")
    strained, stated = (
        np.linalg.cholesky(np.linalg.inv(each.T @ each)).T
        for each in (matrix("#UB matrix in q= (UB) B0 G* ") @ base, base)
    )
    stretch = strained @ np.linalg.inv(stated)
    assert (stretch + stretch.T) / 2 - np.eye(3) == pytest.approx(STRAIN, abs=3e-6)
