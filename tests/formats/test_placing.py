"""No frame gets another's angle, in a batch run or at any moment of a watch."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from laueot import InputError
from napari_laueot.formats.images import FrameFile, Series
from napari_laueot.formats.placing import Plan, known_places, placed

STEPS = tuple(range(0, 300, 50))


def series(*names, each=1):
    counts = np.broadcast_to(each, len(names))
    frames = [
        FrameFile(Path(f"/data/7/{name}"), index, "", "", (index,), "")
        for name, count in zip(names, counts, strict=True)
        for index in range(count)
    ]
    return Series(tuple(frames), (8, 8), np.dtype("u2"))


@settings(max_examples=300)
@given(
    st.sampled_from(["f_{n:03}.tif", "scan12_{n}_det2.h5", "{n}/image.jp2", "w_{deg}deg.tif"]),
    st.sampled_from([0, 1, 4711]),
    st.sampled_from([STEPS, tuple(range(-20, 10, 5)), tuple(range(0, 12, 2))]),
    st.sets(st.integers(0, 5), min_size=1),
    st.booleans(),
)
def test_a_place_is_right_or_unknown(template, first, angles_deg, present, is_stated):
    present, by_angle = sorted(present), "deg" in template
    files = series(*(template.format(n=first + i, deg=angles_deg[i]) for i in present))
    plan = Plan(angles_deg, first if is_stated and not by_angle else None)
    if len(present) == 1 and (template.startswith("{") or (is_stated and "det2" in template)):
        return  # one name does not tell which of its numbers counts
    places = known_places(files, plan)
    assert places == present[: len(places)]
    if len(present) == 6 or plan.first_number is not None:
        assert places == present


@pytest.mark.parametrize(
    ("names", "each", "places"),
    [
        (("f_0.h5", "f_1.h5", "f_3.h5"), 1, [0, 1, 3]),
        (("f_1.h5", "f_2.h5", "f_3.h5"), 1, []),
        (("f_0.h5", "f_2.h5"), 2, [0, 1]),
        (("f_1.h5", "f_2.h5"), 2, []),
        (("f_0.h5", "f_1.h5"), (1, 2), [0]),
        (("f_0.h5", "f_1.h5"), (3, 1), [0, 1, 2, 3]),
        (("x_data_000001.h5", "x_data_000002.h5"), 2, [0, 1, 2, 3]),
        (("stack.h5",), 3, [0, 1, 2]),
        (("a.tif", "b.tif"), 1, []),
    ],
)
def test_what_the_files_so_far_tell(names, each, places):
    assert known_places(series(*names, each=each), Plan(STEPS)) == places


def test_a_scan_that_is_numbered_by_row_and_column():
    files = series("r0_c0.tif", "r0_c1.tif", "r0_c2.tif", "r1_c2.tif")
    assert known_places(files, Plan((0,) * 6, columns=3)) == [0, 1, 2, 5]


def test_a_batch_run_takes_fewer_files_only_if_their_places_are_certain():
    def names(plan, *given):
        return [each and each.path.stem for each in placed(series(*given), plan).frames]

    assert names(Plan((0, 5, 10)), "f7.tif", "f9.tif") == ["f7", None, "f9"]
    assert names(Plan((0, 5, 10), 0), "f1.tif", "f2.tif") == [None, "f1", "f2"]
    assert names(Plan((10, 5, 0)), "w0.tif", "w5.tif", "w10.tif") == ["w10", "w5", "w0"]
    assert names(Plan((2, 1, 0)), "f0.tif", "f1.tif", "f2.tif") == ["f0", "f1", "f2"]
    with pytest.raises(InputError, match="2 frames for 3 angles"):
        names(Plan((0, 5, 10)), "f1.tif", "f2.tif")
    with pytest.raises(InputError, match=r"f3\.tif is none of the 3 frames"):
        names(Plan((0, 5, 10), 0), "f1.tif", "f2.tif", "f3.tif")
