"""What each image format allows is read rightly, or refused by name."""

import gzip
import os
import pickle
from pathlib import Path

import fabio
import h5py
import imagecodecs
import numpy as np
import pytest
import tifffile
import zarr
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st
from matplotlib import colormaps
from PIL import Image

from laueot import InputError
from napari_laueot.detection.values import Corrections, as_image
from napari_laueot.formats.images import array_series, find_files, open_series

STACK = np.random.default_rng(1).integers(300, 65000, (5, 24, 36)).astype(np.uint16)
FRAME, MASK = STACK[0], np.zeros((24, 36), np.uint8)


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def check(tmp_path):
    def check(where, expected):
        series = pickle.loads(pickle.dumps(open_series(where, tmp_path)))  # as for a cluster
        frames = np.array([frame.read() for frame in series.frames]).astype(series.dtype)
        np.testing.assert_array_equal(frames, np.reshape(expected, (-1, *series.shape)))

    return check


@pytest.fixture
def refused(tmp_path):
    def refused(where, words):
        with pytest.raises(InputError, match=words):
            open_series(where, tmp_path)

    return refused


def write_fits(name, primary, *extensions):
    units = [fits.ImageHDU(data, name=title) for title, data in extensions]
    fits.HDUList([fits.PrimaryHDU(primary), *units]).writeto(name)


def write_hdf5(name, items, attributes=()):
    with h5py.File(name, "w") as file:
        for key, item in items.items():
            file[key] = item
        for key, attribute, value in attributes:
            file[key].attrs[attribute] = value


def test_the_mask_and_errors_of_a_fits_image_are_no_frames(check, refused):
    write_fits("ccd.fits", FRAME, ("MASK", MASK), ("UNCERT", FRAME / 9))
    for where in ("ccd.fits", "ccd.fits::PRIMARY", "ccd.fits::0"):
        check(where, FRAME)
    check("ccd.fits::mask", MASK)
    refused("ccd.fits::SCI", "no image SCI, but PRIMARY, MASK, UNCERT")


def test_fits_extensions_are_frames_if_they_are_of_one_kind(check, refused):
    write_fits("sci.fits", None, *(pair for f in STACK for pair in (("SCI", f), ("DQ", MASK))))
    check("sci.fits", STACK)
    write_fits("types.fits", FRAME, ("FRAME2", FRAME / 4), ("SMALL", FRAME[:4, :4]))
    check("types.fits", [FRAME, FRAME / 4])
    write_fits("odd.fits", FRAME, ("BACKGROUND", STACK[1]))
    refused("odd.fits", "PRIMARY, BACKGROUND: name one")
    check("odd.fits::*", STACK[:2])


@pytest.mark.parametrize("data", [FRAME, STACK, STACK[None]], ids=["frame", "cube", "4 axes"])
def test_packed_fits(check, data):
    for name in ("a.fits.gz", "a.fit.bz2"):
        fits.writeto(name, data)
        check(name, data)
    fits.CompImageHDU(data).writeto("a.fits.fz")
    check("a.fits.fz", data)


def test_scaled_fits(check):
    unit = fits.PrimaryHDU(STACK[:2] % 999 / 4 + 100)
    unit.scale("int16", bscale=0.25, bzero=100)
    unit.writeto("a.fits")
    check("a.fits", STACK[:2] % 999 / 4 + 100)


def test_an_eiger_master_stands_for_its_data_files(tmp_path, check, refused):
    items = {"entry/instrument/detector/detectorSpecific/pixel_mask": MASK}
    for number, frames in ((1, STACK[:3]), (2, STACK[3:])):
        write_hdf5(name := f"x_data_{number:06}.h5", {"entry/data/data": frames})
        items[f"entry/data/data_{number:06}"] = h5py.ExternalLink(name, "/entry/data/data")
    write_hdf5("x_master.h5", items, [("entry/data", "signal", "data")])
    for where in ("x_master.h5", "x_master.h5::/entry/data", "*.h5", ".", "x_data_*.h5"):
        check(where, STACK)
    for number in (2, 1):
        (tmp_path / f"x_data_{number:06}.h5").unlink()
        refused("x_master.h5", f"x_data_{number:06}.h5, which is absent")
    refused("x_master.h5::entry/data/data_000002", "x_data_000002.h5, which is absent")


def test_a_mask_does_not_stand_in_for_a_broken_link(refused):
    links = {"raw": h5py.ExternalLink("gone.h5", "/d"), "data": h5py.SoftLink("/raw")}
    write_hdf5("a.h5", {"mask": MASK} | links)
    refused("a.h5", "/data is in gone.h5")


def write_virtual(name, sources, shape):
    layout = h5py.VirtualLayout(STACK.shape, STACK.dtype)
    for index, source in enumerate(sources):
        layout[index if len(sources) > 1 else ...] = h5py.VirtualSource(source, "d", shape)
    with h5py.File(name, "w") as file:
        file.create_virtual_dataset("d", layout)


def test_a_virtual_dataset_needs_all_its_sources(tmp_path, check, refused):
    (tmp_path / "raw").mkdir()
    for index, frame in enumerate(STACK):
        write_hdf5(f"raw/{index}.h5", {"d": frame})
    moved = str(tmp_path / "elsewhere" / "4.h5")  # found beside the virtual file
    write_virtual("raw/v.nxs", ["0.h5", "1.h5", "2.h5", "3.h5", moved], FRAME.shape)
    write_virtual("outer.nxs", ["raw/v.nxs"], STACK.shape)
    check("outer.nxs", STACK)
    write_hdf5("raw/3.h5", {"other": FRAME})
    refused("raw/v.nxs", r"3\.h5, which has no such dataset")
    (tmp_path / "raw" / "2.h5").unlink()
    for where in ("raw/v.nxs", "raw/v.nxs::d", "outer.nxs"):
        refused(where, r"2\.h5, which is absent")


def test_a_virtual_dataset_needs_its_source_whole(check, refused):
    whole = h5py.VirtualSource("raw.h5", "d", STACK.shape, maxshape=(None, *FRAME.shape))
    for name, end in (("fixed.h5", 5), ("growing.h5", h5py.h5s.UNLIMITED)):
        layout = h5py.VirtualLayout(STACK.shape, STACK.dtype, maxshape=(None, *FRAME.shape))
        layout[0:end] = whole[0:end]
        with h5py.File(name, "w") as file:
            file.create_virtual_dataset("d", layout)
    write_hdf5("raw.h5", {"d": STACK[:3]})
    check("growing.h5", STACK[:3])
    refused("fixed.h5", r"raw\.h5, which is cut short")


@pytest.mark.parametrize(
    "mark",
    [
        ("e/data", "signal", np.bytes_("counts")),
        ("e/data", "signal", np.array([b"counts"])),
        ("e/data/counts", "signal", 1),
        ("e/data/counts", "signal", np.bytes_("1")),
        ("e/data/counts", "signal", [1]),
    ],
)
def test_each_way_to_mark_a_nexus_signal(check, mark):
    items = {"e/data/counts": STACK, "e/data/errors": STACK // 9, "e/mask": MASK}
    write_hdf5("a.nxs", items, [mark, ("e/data/errors", "signal", 2)])
    check("a.nxs", STACK)


def test_nexus_defaults_choose_between_signals(check, refused):
    items = {"a/data/d": STACK[:2], "b/data/d": STACK}
    signals = [("a/data", "signal", "d"), ("b/data", "signal", "d")]
    write_hdf5("two.nxs", items, signals)
    refused("two.nxs", "several arrays")
    check("two.nxs::a", STACK[:2])
    write_hdf5("one.nxs", items, [*signals, ("/", "default", "b"), ("b", "default", "data")])
    check("one.nxs", STACK)


def test_named_types_and_circular_links_are_passed_over(check):
    circle = {f"g/{key}": h5py.SoftLink("/g") for key in "abcdef"}
    write_hdf5("a.h5", {"data": STACK, "type": np.dtype("u2"), "empty": h5py.Empty("f")} | circle)
    check("a.h5", STACK)


@pytest.mark.parametrize(
    ("shape", "said"), [((5, 1024), ""), ((5, 40), ""), ((9, 30, 64), "spectrum")]
)
def test_spectra_are_no_frames(check, refused, shape, said):
    items = {"mca/data": np.ones(shape), "det/data": STACK}
    marks = [("mca", "signal", "data"), ("mca/data", "interpretation", said)]
    write_hdf5("a.nxs", items, marks)
    refused("a.nxs", "/mca/data holds spectra.*::/det/data")
    write_hdf5("b.nxs", items, [*marks, ("det", "signal", "data")])
    check("b.nxs", STACK)


def test_ome_zarr_at_full_resolution(check):
    scales = [{"datasets": [{"path": "0"}, {"path": "1"}]}]
    group = zarr.open_group("a.zarr", mode="w", attributes={"ome": {"multiscales": scales}})
    group["0"], group["1"] = STACK, STACK[:, ::2, ::2]
    check("a.zarr", STACK)


def test_an_ome_set_is_read_once_and_in_its_own_order(tmp_path, check, refused):
    names = [f"f_{number}.ome.tif" for number in (3, 0, 1, 4, 2)]
    planes = "".join(
        f'<TiffData FirstT="{t}" IFD="0" PlaneCount="1"><UUID FileName="{name}">urn:uuid:{t}</UUID>'
        "</TiffData>"
        for t, name in enumerate(names)
    )
    for t, name in enumerate(names):
        xml = (
            '<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" '
            f'UUID="urn:uuid:{t}"><Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYZCT" '
            'Type="uint16" SizeX="36" SizeY="24" SizeZ="1" SizeC="1" SizeT="5">'
            f"{planes}</Pixels></Image></OME>"
        )
        tifffile.imwrite(name, STACK[t], description=xml, metadata=None)
    for where in (".", "*.tif", names[3]):
        check(where, STACK)
    check("f_[01].ome.tif", STACK[1:3])
    (tmp_path / names[2]).unlink()
    refused(names[0], f"{names[2]} is absent")


def test_an_ome_pyramid_in_one_file(check):
    with tifffile.TiffWriter("a.ome.tif") as file:
        file.write(STACK, subifds=1, metadata={"axes": "TYX"})
        file.write(STACK[:, ::2, ::2], subfiletype=1)
    check("a.ome.tif", STACK)


def write_pages(name, *pages):
    with tifffile.TiffWriter(name) as file:
        for data, options in pages:
            file.write(data, metadata=None, **options)


def test_thumbnails_are_no_frames(check):
    small, reduced = MASK[::4, ::4], {"subfiletype": 1}
    write_pages("after.tif", (FRAME, {}), (small, reduced), (STACK[1], {}), (small, reduced))
    check("after.tif", STACK[:2])
    write_pages("before.tif", (small, reduced), (FRAME, {}))
    check("before.tif", FRAME)
    write_pages("above.tif", (small, reduced | {"subifds": 1}), (FRAME, {}))
    check("above.tif", FRAME)


def test_pages_of_mixed_types_and_shapes(check, refused):
    wide = FRAME.astype(np.uint32) * 4
    write_pages("types.tif", (FRAME, {}), (wide, {}), (FRAME / -2, {}))
    check("types.tif", [FRAME, wide, FRAME / -2])
    write_pages("shapes.tif", (FRAME[:9], {}), (FRAME, {}))
    refused("shapes.tif", r"page 0 is \[9, 36\], but page 1 is \[24, 36\]")
    check("shapes.tif::1", FRAME)
    write_pages("ink.tif", (np.zeros((24, 36, 4), np.uint8), {"photometric": "separated"}))
    refused("ink.tif", "neither grey nor RGB")


def test_edf_frames_of_mixed_types(check):
    image = fabio.edfimage.EdfImage(FRAME)
    image.append_frame(data=FRAME.astype(np.int32) * -4)
    image.write("a.edf")
    check("a.edf", [FRAME, FRAME.astype(int) * -4])


@pytest.mark.parametrize("channels", [2, 3, 4])
def test_deep_colour_keeps_its_bits(tmp_path, check, channels):
    data = np.dstack([FRAME] * (3 if channels > 2 else 1) + [STACK[1]] * (channels != 3))
    (tmp_path / "a.png").write_bytes(imagecodecs.png_encode(data))
    (tmp_path / "a.jp2").write_bytes(imagecodecs.jpeg2k_encode(data, reversible=True))
    check("a.png", FRAME)
    check("a.jp2", FRAME)


@pytest.mark.parametrize("codec", ["jp2", "j2k"])
@pytest.mark.parametrize(
    ("data", "bits"),
    [(FRAME >> 4, 12), (FRAME.astype("u4") * 10, 20), ((FRAME // 2).astype("i2") - 9000, 16)],
)
def test_jpeg_2000_of_any_depth_and_sign(tmp_path, check, codec, data, bits):
    coded = imagecodecs.jpeg2k_encode(data, codecformat=codec, bitspersample=bits, reversible=True)
    (tmp_path / f"a.{codec}").write_bytes(coded)
    check(f"a.{codec}", data)


def test_animations(tmp_path, check, refused):
    shallow = (STACK >> 8).astype(np.uint8)
    first, *rest = map(Image.fromarray, shallow)
    first.save("a.webp", save_all=True, append_images=rest, lossless=True)
    check("a.webp", shallow)
    first.save("cover.png", save_all=True, append_images=rest, default_image=True)
    check("cover.png", shallow[1:])
    for data in (shallow, STACK):
        (tmp_path / "a.png").write_bytes(imagecodecs.apng_encode(data))
        check("a.png", data)
    (tmp_path / "a.png").write_bytes(imagecodecs.apng_encode(np.stack([STACK] * 3, -1)))
    refused("a.png", "animation of 16 bits")


def test_a_list_of_files_is_one_series(tmp_path, check, refused):
    for number, frame in zip((1, 2, 10, 11, 12), STACK, strict=True):
        fabio.edfimage.EdfImage(frame).write(f"f[{number}].edf")
    check(["f[1].edf", tmp_path / "f[10].edf", str(tmp_path / "f[2].edf")], STACK[:3])
    refused(["f[1].edf", "f[3].edf"], r"f\[3\]\.edf")
    refused([], "empty")


@given(st.lists(st.integers(0, 10**7), min_size=1, max_size=6, unique=True), st.integers(1, 5))
def test_numbers_in_names_sort_as_numbers(tmp_path_factory, numbers, width):
    folder = tmp_path_factory.mktemp("names")
    for number in numbers:
        (folder / f"s2_{number:0{width}}.tif").touch()
    for where in (".", "s2_*"):
        assert [int(path.stem[3:]) for path in find_files(where, folder)[0]] == sorted(numbers)


@given(st.lists(st.integers(1, 3), max_size=3), st.sampled_from([(), (1, 3), (2, 4)]))
def test_any_leading_axes_are_frames_in_order(leading, colour):
    frames = np.arange(int(np.prod(leading)) * 35).reshape(*leading, 5, 7)
    series = array_series(np.stack([frames] * colour[1], -1) if colour else frames)
    assert np.array_equal([frame.read() for frame in series.frames], frames.reshape(-1, 5, 7))


@pytest.mark.parametrize("dtype", ["u2", "i2", "u4", "i4"])
def test_gaps_and_bad_pixels_are_flags_at_any_depth(dtype):
    counts = np.random.default_rng(0).poisson(2, (60, 60))
    counts[31], counts[10:12, 10:12], counts[50, 7] = -1, -1, -2
    assert np.array_equal(np.isnan(as_image(counts.astype(dtype), Corrections())), counts < 0)


def test_a_saturated_camera_has_no_flags():
    counts = np.random.default_rng(0).poisson(200, (60, 60)).astype(np.uint16)
    counts[20:25, 20:25] = 65535
    assert np.array_equal(as_image(counts, Corrections()), counts)


@pytest.mark.parametrize(
    "names",
    [
        ["w_-20deg", "w_-5deg", "w_0deg", "w_5deg", "w_15deg"],
        ["w_-20", "w_-15", "w_-2.5"],
        ["w-20", "w-5", "w0", "w+5", "w10"],
        ["frame--10", "frame--5", "frame-0", "frame-5"],
        ["w_0", "w_0.25", "w_0.5", "w_1", "w_1.25"],
        ["w_0p25", "w_0p5", "w_1p0"],
        ["frame-1", "frame-2", "frame-10"],
        ["2026-01-02_9", "2026-01-02_10", "2026-01-03_1"],
        ["scan_1.2", "scan_1.9", "scan_1.10", "scan_1.11"],
    ],
    ids="_".join,
)
def test_signs_and_fractions_in_names_sort_by_value(tmp_path, names):
    for name in names:
        (tmp_path / f"{name}.tif").touch()
    for where in (".", "*.tif"):
        assert [path.stem for path in find_files(where, tmp_path)[0]] == names


def test_a_pattern_lists_no_folder_above_its_own(tmp_path, monkeypatch):
    (tmp_path / "a.tif").touch()
    scandir = os.scandir

    def as_at_a_facility(path):
        if Path(path) != tmp_path:
            raise PermissionError(path)
        return scandir(path)

    monkeypatch.setattr(os, "scandir", as_at_a_facility)
    assert find_files("*.tif", tmp_path)[0] == [tmp_path / "a.tif"]


def test_frames_that_a_virtual_dataset_maps_to_nothing_are_missing(tmp_path):
    write_hdf5("raw.h5", {"d": STACK})
    source, layout = (
        h5py.VirtualSource("raw.h5", "d", STACK.shape),
        h5py.VirtualLayout(STACK.shape, "u2"),
    )
    layout[0:3:2], layout[4, :10] = source[0:3:2], source[4, :10]
    with h5py.File("v.h5", "w") as file:
        file.create_virtual_dataset("d", layout)
    write_virtual("outer.h5", ["v.h5"], STACK.shape)
    for name in ("v.h5", "outer.h5"):
        frames = open_series(name, tmp_path).frames
        assert [bool(each) for each in frames] == [True, False, True, False, True]
        assert np.array_equal(frames[2].read(), STACK[2])


@pytest.mark.parametrize("mode", ["r", "a"])
def test_a_file_that_a_notebook_has_open_is_read(check, mode):
    write_hdf5("raw.h5", {"d": STACK})
    write_hdf5("link.h5", {"data": h5py.ExternalLink("raw.h5", "d")})
    write_virtual("virtual.h5", ["raw.h5"], STACK.shape)
    with h5py.File("raw.h5", mode):
        for name in ("raw.h5", "link.h5", "virtual.h5"):
            check(name, STACK)
    write_hdf5("raw.h5", {})  # which fails if we have left it open


CHANNELS = np.stack([STACK, STACK // 2], 1)


def test_the_thresholds_of_a_nexus_file_are_no_frames(check, refused):
    items = {"e/data/data": CHANNELS, "e/data/channel": [b"low", b"high"]}
    marks = [("e/data", "signal", "data"), ("e/data", "axes", ["image", "channel", ".", "."])]
    write_hdf5("a.h5", items, [*marks, ("e/data", "default_slice", [".", "high", ".", "."])])
    check("a.h5", STACK // 2)
    for where in ("a.h5::low", "a.h5::channel 0", "a.h5::/e/data/data::low"):
        check(where, STACK)
    refused("a.h5::middle", "no channel middle, but low, high")
    write_hdf5("b.h5", items, [marks[0], ("e/data", "default_slice", [".", "1", ".", "."])])
    check("b.h5", STACK // 2)
    write_hdf5("c.h5", {"e/data/data": STACK}, [("e/data", "default_slice", ["2", ".", "."])])
    check("c.h5", STACK)  # that is only the frame to plot


@pytest.mark.parametrize(
    "kind", [{"ome": True}, {"imagej": True}, {"imagej": True, "truncate": True}, {}]
)
def test_the_channels_of_a_tiff_are_no_frames(check, refused, kind):
    tifffile.imwrite("a.tif", CHANNELS, metadata={"axes": "TCYX"}, **kind)
    check("a.tif", STACK)
    check("a.tif::channel 1", STACK // 2)
    refused("a.tif::channel 2", "no channel")
    tifffile.imwrite("plain.tif", STACK, **kind)  # whose only axis tifffile calls C
    check("plain.tif", STACK)


@pytest.mark.parametrize("count", [3, 4])
def test_a_few_frames_that_tifffile_took_for_colour(check, count):
    tifffile.imwrite("a.tif", STACK[:count], photometric="rgb", planarconfig="separate")
    check("a.tif", STACK[:count])
    tifffile.imwrite("b.tif", STACK[:3], photometric="rgb", planarconfig="separate", metadata=None)
    check("b.tif", STACK[:3].mean(0, dtype="f4"))


def test_a_colour_scale_gives_its_indices_and_another_palette_its_brightness(check):
    indices, rng = (FRAME % 256).astype("u1"), np.random.default_rng(0)
    jet = colormaps["jet"](np.arange(256), bytes=True)[:, :3]
    shuffled_greys = np.repeat(rng.permutation(256)[:, None], 3, 1)
    for palette in (jet, shuffled_greys, rng.integers(0, 256, (256, 3))):
        picture = Image.fromarray(indices)
        picture.putpalette(palette.astype("u1").tobytes())
        picture.save("a.png")
        check("a.png", indices if palette is jet else palette[indices].mean(-1, dtype="f4"))


@pytest.mark.parametrize("colours", [16, 64, 256])
def test_a_colour_picture_that_was_saved_with_a_palette_keeps_its_brightness(check, colours):
    glow = np.random.default_rng(0).random((90, 90))
    picture = Image.fromarray((glow[..., None] * [60, 255, 90]).astype("u1")).quantize(colours)
    picture.save("a.png")
    check("a.png", np.asarray(picture.convert("RGB")).mean(-1, dtype="f4"))


def test_a_cbf_file_that_ends_in_its_header(tmp_path, refused):
    fabio.cbfimage.CbfImage(FRAME.astype("i4")).write("whole.cbf")
    head = (tmp_path / "whole.cbf").read_bytes().partition(b"X-Binary-ID")[0]
    (tmp_path / "a.cbf").write_bytes(head)
    (tmp_path / "a.cbf.gz").write_bytes(gzip.compress(head))
    for name in ("a.cbf", "a.cbf.gz"):
        refused(name, "is cut short")
