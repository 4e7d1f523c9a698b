"""The pixel size that a file states, in each format's own unit and order."""

import fabio
import h5py
import numpy as np
import pytest
import tifffile

from napari_laueot.formats.headers import stated_pixel_size_mm
from napari_laueot.formats.images import open_series

FRAME = np.ones((20, 30), "i4")


def stated(path):
    return stated_pixel_size_mm(open_series(path.name, path.parent))


def test_edf_counts_its_axes_from_the_columns(tmp_path):
    header = {"PSize_1": "75e-6 m", "PSize_2": "150 um"}
    fabio.edfimage.EdfImage(FRAME, header).write(str(tmp_path / "a.edf"))
    assert stated(tmp_path / "a.edf") == [0.15, 0.075]


def test_the_header_of_a_pilatus(tmp_path):
    header = {
        "_array_data.header_convention": "PILATUS_1.2",
        "_array_data.header_contents": "# Pixel_size 172e-6 m x 172e-6 m",
    }
    fabio.cbfimage.CbfImage(FRAME, header).write(str(tmp_path / "a.cbf"))
    assert stated(tmp_path / "a.cbf") == 0.172


@pytest.mark.parametrize(
    ("unit", "size_mm"),
    [
        ("um", 0.075),
        ("mm", 75),
        (None, None),
        (np.array([b"um"]), 0.075),
        ("microns", 0.075),
        ("Metres", 75_000),
        ("\u03bcm", 0.075),
        ("\u00b5m", 0.075),
        ("pixels", None),
    ],
)
def test_nexus_counts_only_with_a_unit(tmp_path, unit, size_mm):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["entry/instrument/detector/data"] = FRAME
        for axis in "xy":
            field = file.create_dataset(f"entry/instrument/detector/{axis}_pixel_size", data=75.0)
            field.attrs.update({"units": unit} if unit is not None else {})
    assert stated(tmp_path / "a.h5") == size_mm


def test_a_printers_resolution_is_no_pixel_size(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", FRAME, resolution=(300, 300))
    assert stated(tmp_path / "a.tif") is None
