import tracemalloc

import fabio
import h5py
import numpy as np
import pytest
import tifffile
import zarr
from astropy.io import fits
from PIL import Image

from laueot import InputError
from napari_laueot import Run
from napari_laueot.formats.images import open_series
from napari_laueot.formats.presets import falcon

STACK = np.random.default_rng(0).integers(0, 65536, (3, 20, 30)).astype(np.uint16)
STACK[0, 0, :2] = 0, 65535
NUMBERS = (1, 2, 10)


def each_frame(suffix, write):
    def writer(folder):
        for number, frame in zip(NUMBERS, STACK, strict=True):
            write(str(folder / f"f{number}.{suffix}"), frame)

    return writer


def nexus(folder):
    with h5py.File(folder / "s.nxs", "w") as file:
        file["entry/instrument/mask"] = STACK[0]
        file["entry/data/counts"] = STACK.astype(">u2")
        file["entry/data"].attrs["signal"] = "counts"


WRITERS = {
    "": each_frame("TIF", tifffile.imwrite),
    "*.tif": each_frame(
        "tif", lambda path, frame: tifffile.imwrite(path, frame, byteorder=">", compression="lzw")
    ),
    "pages.tif": lambda folder: tifffile.imwrite(
        folder / "pages.tif", STACK, photometric="minisblack"
    ),
    "big.tif": lambda folder: tifffile.imwrite(
        folder / "big.tif", STACK, bigtiff=True, photometric="minisblack"
    ),
    "imagej.tif": lambda folder: tifffile.imwrite(
        folder / "imagej.tif", STACK, imagej=True, truncate=True
    ),
    "*.fits": each_frame("fits", fits.writeto),
    "cube.fits": lambda folder: fits.writeto(folder / "cube.fits", STACK),
    "s.nxs": nexus,
    "s.nxs::/entry/data/counts": nexus,
    "*.edf": each_frame("edf", lambda path, frame: fabio.edfimage.EdfImage(frame).write(path)),
    "*.cbf": each_frame(
        "cbf", lambda path, frame: fabio.cbfimage.CbfImage(frame.astype(np.int32)).write(path)
    ),
    "*.png": each_frame("png", lambda path, frame: Image.fromarray(frame).save(path)),
    "*.jp2": each_frame("jp2", lambda path, frame: Image.fromarray(frame).save(path)),
    "s.npy": lambda folder: np.save(folder / "s.npy", STACK),
    "s.zarr": lambda folder: zarr.save_array(folder / "s.zarr", STACK),
}


def describe(where, frames=3, **more):
    detector = {
        key: value
        for key, value in falcon()["detectors"][0].items()
        if key not in ("shape", "hole_radius_mm")
    }
    return falcon() | {
        "detectors": [detector | {"images": str(where), **more}],
        "omega_deg": list(range(frames)),
    }


@pytest.mark.parametrize("where", WRITERS)
def test_every_format_arrives_in_order_and_unchanged(tmp_path, where):
    folder = tmp_path / "données [1]"
    folder.mkdir()
    WRITERS[where](folder)
    for stray in ("notes.txt", "._f1.tif", ".DS_Store"):
        (folder / stray).write_text("not an image")
    stored = Run.create(describe(f"{folder}/{where}"), tmp_path / "é run.zarr").frames["back"]
    assert np.array_equal(stored, STACK)
    assert stored.dtype == (np.int32 if "cbf" in where else np.uint16)


def test_a_stray_image_in_the_folder_is_passed_over(tmp_path):
    WRITERS[""](tmp_path)
    tifffile.imwrite(tmp_path / "dark.tif", STACK[0])
    assert [frame.path.stem for frame in open_series(".", tmp_path).frames] == ["f1", "f2", "f10"]


def test_floats_keep_their_nan_and_colour_becomes_grey(tmp_path):
    floats = np.where(STACK[0] > 60000, np.nan, STACK[0] / 7).astype(">f4")
    tifffile.imwrite(tmp_path / "float.tif", floats)
    np.testing.assert_array_equal(
        Run.create(describe(tmp_path / "float.tif", 1), tmp_path / "r.zarr").frames["back"][0],
        floats,
    )
    colour = np.moveaxis(STACK // 256, 0, -1).astype(np.uint8)
    Image.fromarray(colour).convert("RGBA").save(tmp_path / "colour.png")
    tifffile.imwrite(tmp_path / "colour.tif", colour)
    for name in ("colour.png", "colour.tif"):
        (frame,) = open_series(name, tmp_path).frames
        assert frame.read() == pytest.approx(colour.mean(-1))


@pytest.mark.parametrize(
    "where",
    [
        "*.tif",
        "pages.tif",
        "imagej.tif",
        "*.fits",
        "s.nxs",
        "*.edf",
        "*.cbf",
        "*.png",
        "*.jp2",
        "s.npy",
    ],
)
def test_a_truncated_file_is_named(tmp_path, where):
    WRITERS[where](tmp_path)
    victim = max(tmp_path.glob(where))
    victim.write_bytes(victim.read_bytes()[: int(0.6 * victim.stat().st_size)])
    with pytest.raises(InputError, match=victim.name):
        Run.create(describe(tmp_path / where), tmp_path / "r.zarr")


def test_a_pickle_is_never_loaded(tmp_path):
    np.save(tmp_path / "s.npy", np.array([[print, print]], object), allow_pickle=True)
    with pytest.raises(InputError, match=r"s\.npy"):
        open_series("s.npy", tmp_path)


def test_huge_or_ambiguous_arrays_are_refused_unread(tmp_path):
    with h5py.File(tmp_path / "s.h5", "w") as file:
        file.create_dataset("a", (10**6, 10**6), "u2", chunks=(10, 10))
        file["b"] = STACK
    with pytest.raises(InputError, match="several arrays"):
        open_series("s.h5", tmp_path)
    with pytest.raises(InputError, match="beyond the limit"):
        open_series("s.h5::a", tmp_path)


def test_a_mask_reaches_detection(image_folder, image_run):
    tifffile.imwrite(image_folder / "mask.tif", (np.indices((400, 400))[0] < 200).astype(np.uint8))
    tifffile.imwrite(image_folder / "dark.tif", np.ones((400, 400), np.uint16))
    tifffile.imwrite(image_folder / "flat.tif", np.full((400, 400), 900, np.uint16))
    more = {name: str(image_folder / f"{name}.tif") for name in ("mask", "dark", "flat")}
    spots = (
        Run.create(describe(image_folder / "detector_0", 6, **more), image_folder / "m.zarr")
        .detect()
        .spots
    )
    before = image_run.spots.where(image_run.spots.detector == "back", drop=True)
    assert spots.row.min() > 199 and int((spots.row > 205).sum()) == pytest.approx(
        int((before.row > 205).sum()), abs=4
    )


@pytest.mark.slow
def test_only_a_few_frames_are_in_memory_at_a_time(tmp_path):
    frame = np.random.default_rng(0).poisson(20, (500, 500)).astype(np.uint16)
    peaks = []
    for count in (2, 20, 200):  # the first loads the code
        tifffile.imwrite(
            tmp_path / f"{count}.tif",
            np.broadcast_to(frame, (count, 500, 500)),
            photometric="minisblack",
        )
        tracemalloc.start()
        Run.create(describe(tmp_path / f"{count}.tif", count), tmp_path / f"{count}.zarr").detect(
            width_px=2
        )
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < peaks[1] + 20 * frame.nbytes
