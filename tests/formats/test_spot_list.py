import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from laueot import InputError
from napari_laueot.formats.spot_list import read_spot_csv, without_repeats
from support import BACK, FORWARD

HEADER = ["detector", "omega_deg", "row", "col", "intensity"]
ROWS = [
    ["back", "0", "12.5", "700.25", "1500.5"],
    ["forward", "-4.5", "999", "0.125", "7"],
    ["back", "-4.5", "3.75", "44.5", ""],
]


def read(tmp_path, content, angles=None):
    (tmp_path / "spots.csv").write_bytes(
        content if isinstance(content, bytes) else content.encode()
    )
    spots, angles = read_spot_csv(tmp_path / "spots.csv", [BACK, FORWARD], {"omega_deg": angles})
    return without_repeats(spots), angles["omega_deg"]


@settings(max_examples=150)
@given(
    st.sampled_from(
        [(",", "."), (";", ","), (";", "."), ("\t", ","), ("\t", "."), (", ", "."), ("|", ".")]
    ),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.permutations(range(5)),
    st.sampled_from([str, str.upper, str.title]),
    st.sampled_from(["", ("Messung März, 12:00"), "# row by row", "sep=;"]),
    st.sampled_from(["{}", '"{}"', " {} "]),
    st.booleans(),
    st.booleans(),
)
def test_spreadsheets_change_nothing(
    tmp_path, marks, encoding, newline, order, case, title, wrap, gaps, repeat
):
    separator, decimal = marks
    rows = [[case(name) for name in HEADER]] + [
        [case(row[0]), *(v.replace(".", decimal) for v in row[1:])] for row in ROWS
    ]
    lines = [
        separator.join(wrap.format(row[i]) for i in order) for row in rows + rows[1:2] * repeat
    ]
    if gaps:
        lines[2:2] = ["", separator * 4, "  "]
    spots, angles = read(tmp_path, newline.join([title, *lines]).encode(encoding))
    assert (spots.detector.tolist(), spots.frame.tolist(), angles) == (
        [0, 1, 0],
        [1, 0, 0],
        (-4.5, 0),
    )
    assert spots.pixel.tolist() == [[12.5, 700.25], [999, 0.125], [3.75, 44.5]]
    np.testing.assert_array_equal(spots.intensity, [1500.5, 7, np.nan])


@pytest.mark.parametrize(
    ("body", "words"),
    [
        ("back,0,1,2\nback,0,x,2", "line 3: row 'x' is not a number"),
        ("back,0,1,2\n\nback,0,1", "line 4: col is empty"),
        ("back,0,1,inf", "line 2: col 'inf' is not a number"),
        ("bakc,0,1,2", "line 2: unknown detector 'bakc': did you mean back?"),
        ("back,0,5000,2", "line 2: pixel [5000.0, 2.0] is off detector back"),
        ("back,0,1,5,2,5", "line 2: more values than the header has columns"),
        ("back,0,1,2\nback,0,5,1,5,2,5,3,3", "line 3"),
        ("back,0,5,1,5,2,5,3,3", "line 2"),
        ('back,0,"1,250",2', "thousands separator"),
        ("back,7,1,2", "line 2: omega_deg 7 is not among"),
    ],
)
def test_a_fault_is_named_with_its_line(tmp_path, body, words):
    with pytest.raises(InputError) as error:
        read(tmp_path, "detector,omega_deg,row,col\n" + body, angles=[0, 4])
    assert words in str(error.value) and "spots.csv" in str(error.value)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", "no column"),
        ("detector,omega_deg,u,v\n", "no column row, col"),
        (b"PK\x03\x04\0\0a\0\0", ("not a text file|no column")),
        ("detector,omega_deg,row,col,Row\n", "two columns are named row"),
    ],
)
def test_files_that_are_no_spot_list(tmp_path, content, words):
    with pytest.raises(InputError, match=words):
        read(tmp_path, content)


def test_one_clear_decimal_comma_settles_the_others(tmp_path):
    spots, _ = read(tmp_path, "detector;omega_deg;row;col\nback;0;249,688;22,29")
    assert spots.pixel.tolist() == [[249.688, 22.29]]


def test_a_header_alone_is_an_empty_list(tmp_path):
    assert len(read(tmp_path, "detector,omega_deg,row,col\n")[0]) == 0


def test_a_list_of_one_frame_needs_no_angle_and_a_series_does(tmp_path):
    spots, angles = read(tmp_path, "detector,row,col\nback,1,2\nback,3,4\n")
    assert angles == (0,) and spots.frame.tolist() == [0, 0]
    with pytest.raises(InputError, match="no column omega_deg, though its column angle"):
        read(tmp_path, "detector,angle,row,col\nback,0,1,2\nback,5,3,4\n")


def test_imagejs_table_of_clicks(tmp_path):
    def read_clicks(scale, angles):
        rows = [f"{n},0,9,{(200 + n) * scale},{700 * scale},{1 + n % 2}" for n in range(1, 5)]
        (tmp_path / "Results.csv").write_text("\n".join([" ,Area,Mean,X,Y,Slice", *rows]))
        return read_spot_csv(tmp_path / "Results.csv", [BACK], {"omega_deg": angles})[0]

    spots = read_clicks(1, (0.0, 30.0))
    assert spots.pixel[0].tolist() == [700, 201] and spots.frame.tolist() == [1, 0, 1, 0]
    with pytest.raises(InputError, match="the slice must be from 1 to 1"):
        read_clicks(1, (0.0,))
    with pytest.raises(InputError, match="not in pixels"):
        read_clicks(0.01, (0.0, 30.0))
