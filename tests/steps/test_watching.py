"""Indexing while the frames are being written."""

import os
import shutil

import fabio
import imagecodecs
import numpy as np
import pytest
import tifffile
import yaml
from astropy.io import fits

from laueot import Cancelled, InputError
from napari_laueot import Run
from napari_laueot.formats.arrivals import Arrivals
from napari_laueot.steps import watching
from support import edited, pair


class Beamline:
    """Moves the frames out of a folder, and writes them back on demand."""

    def __init__(self, folder, monkeypatch):
        monkeypatch.setattr(watching, "POLL_S", 0.01)
        self.folder, self.waits, self.on_stage = folder, [], {}
        self.bytes = {path: path.read_bytes() for path in sorted(folder.glob("detector_*/*.tif"))}
        for path in self.bytes:
            path.unlink()

    def write(self, *frames, share=1.0):
        for path, content in self.bytes.items():
            if int(path.stem[-3:]) in frames:
                path.write_bytes(content[: round(share * len(content))])

    def progress(self, stage, done):
        self.on_stage.pop(stage.split()[0], list)()
        self.waits += [stage] * stage.startswith("Waiting")
        if len(self.waits) > 20:
            self.waits, last = [], self.waits[-1]
            raise Cancelled(last)

    def watch(self, experiment="experiment.yaml", name="live.zarr", **options):
        self.waits = []
        paths = self.folder / experiment, self.folder / name
        return Run.watch(*paths, progress=self.progress, **options)

    def with_one_detector(self, images, **more):
        content = yaml.safe_load((self.folder / "experiment.yaml").read_text())
        content["detectors"] = [content["detectors"][0] | {"images": images, **more}]
        (self.folder / "experiment.yaml").write_text(yaml.safe_dump(content))


@pytest.fixture
def beamline(image_folder, monkeypatch):
    return Beamline(image_folder, monkeypatch)


def test_ids_and_edits_last_and_the_end_is_a_batch_run(beamline, image_run):
    beamline.write(0, 1, 2)
    beamline.write(3, share=0.5)
    updates = beamline.watch()
    run = next(updates)
    assert run.frames["back"].shape[0] == 3 and len(run.grains.grain) == 5
    with pytest.raises(Cancelled, match="frame_003"):
        next(updates)

    places = run.grains.x_mm.values
    marked, pinned = run.spots.spot.values[run.spots.grain.values == 1][:2]
    row = float(run.spots.row[marked])
    run.mark_outliers(marked)
    run.pin(pinned, 1)
    added = run.add_spot("back", 0, 30, 40)
    updates = beamline.watch()  # as after a kill
    next(updates)
    beamline.write(3)
    stages = []
    beamline.on_stage = {
        "Searching:": lambda: stages.append("search"),
        "Fitting": lambda: run.delete_grains(4),  # while the update is at work
    }
    next(updates)
    assert not stages and set(run.spots.frame.values) == {0, 1, 2, 3}
    beamline.write(4, 5)
    list(updates)

    assert run.grains.grain.values.tolist() == [0, 1, 2, 3] and not run.needs_refit
    assert run.grains.x_mm.values == pytest.approx(places[:4], abs=0.3)
    spots = run.spots.to_dataframe()
    assert spots.query("marked").row.tolist() == pytest.approx([row], abs=0.5)
    assert spots.query("pinned").grain.tolist() == [1]
    assert spots.query("added").row.tolist() == [30] and added not in spots.query("added").index
    history = np.array(run.snapshot().state.fit.attrs["history"])
    assert history[:, 0].tolist() == [3, 4, 6] and history[-1, 2] < history[0, 2]
    assert len(run.plot("progress").axes) == 2

    run.undo()
    pair(run.setup, run.refit().snapshot().kept_grains, image_run.snapshot().kept_grains, 0.01)


@pytest.mark.slow
def test_a_stack_that_grows_and_angles_from_names(beamline, image_run):
    folder, content = (
        beamline.folder,
        yaml.safe_load((beamline.folder / "experiment.yaml").read_text()),
    )
    frames = image_run.frames["back"].values
    content["detectors"] = [content["detectors"][0] | {"images": "stack.tif"}]
    (folder / "stack.yaml").write_text(yaml.safe_dump(content))
    updates, room = beamline.watch("stack.yaml"), np.zeros_like(frames)
    for count in (4, 6):
        room[:count] = frames[:count]
        tifffile.imwrite(folder / "stack.tif", room, photometric="minisblack")
        assert np.array_equal(next(updates).frames["back"].values, frames[:count])
    assert not list(updates)

    content["detectors"][0]["images"], content["omega_deg"] = "at_*.tif", {"names": "at_{}.tif"}
    (folder / "names.yaml").write_text(yaml.safe_dump(content))
    updates = beamline.watch("names.yaml", "named.zarr")
    for batch in ((0, 2, 4, 5), (1,)):
        for frame in batch:
            tifffile.imwrite(folder / f"at_{50 * frame}.tif", frames[frame])
        run = next(updates)
        if len(batch) > 1:
            marked = run.spots.to_dataframe().query("omega_deg == 200").iloc[:3]
            run.mark_outliers(marked.index)
            run.mark_frames(3)
            run.add_spot("back", 1, 30, 40)
    assert np.array_equal(run.frames["back"], frames[[0, 1, 2, 4, 5]])
    spots = run.spots.to_dataframe()
    assert spots.query("added").omega_deg.tolist() == [100]
    assert spots.query("omega_deg == 250").marked.all()
    others = spots.query("marked and omega_deg != 250")
    assert others.omega_deg.tolist() == [200] * 3 and np.allclose(others.row, marked.row, atol=0.1)
    assert run.setup.omega_deg == (0, 50, 100, 200, 250)
    assert (run.spots.grain.values[run.spots.frame.values == 1] >= 0).mean() > 0.7


def test_a_repeat_keeps_the_work_and_another_sample_is_refused(beamline, image_run):
    frames = image_run.frames["back"].values
    beamline.with_one_detector("f_*.npy")

    def write(images):
        for number, image in enumerate(images):
            np.save(beamline.folder / f"f_{number}.npy", image)

    write(frames)
    (run,) = beamline.watch(threshold=6)
    run.mark_outliers([0, 1])
    before = run.refit(strain=True, threshold=8).snapshot()
    write(frames)  # as a copy would, with other times
    (again,) = beamline.watch(threshold=6)
    assert run.snapshot() is before and "strain_sample_11" in again.grains

    for images in (frames[1:2], frames[::-1, ::-1]):
        write(images)
        with pytest.raises(InputError, match=r"1 edit, of other frames.*--overwrite"):
            next(beamline.watch(threshold=6))
    assert run.snapshot() is before and np.array_equal(run.frames["back"], frames)


@pytest.mark.slow
def test_the_store_follows_a_stack_that_is_written_again(beamline, image_run):
    frames, path = image_run.frames["back"].values, beamline.folder / "stack.npy"
    beamline.with_one_detector(path.name)
    updates = beamline.watch()
    np.save(path, frames[:4, ::-1])  # aborted
    run = next(updates)
    np.save(path, frames[:3])
    assert np.array_equal(next(updates).frames["back"], frames[:3])

    run.mark_outliers(0)
    room = np.lib.format.open_memmap(path, "w+", frames.dtype, frames.shape)
    room[:] = frames
    room[3], room[5, 200:] = 0, 0

    def finish_unseen():
        """During the last update, and without a change to the file's time."""
        times = path.stat()
        room[3], room[5] = frames[3], frames[5]
        room.flush()
        os.utime(path, ns=(times.st_atime_ns, times.st_mtime_ns))

    beamline.on_stage = {"Detecting": finish_unseen}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(watching, "QUIET_S", 0)
        patch.setattr(watching, "QUIET_GAPS", 0)
        list(updates)
    assert np.array_equal(run.frames["back"], frames) and run.spots.marked.sum() == 1
    pair(run.setup, run.snapshot().kept_grains, image_run.snapshot().kept_grains, 0.1)


@pytest.mark.slow
def test_a_second_scan_over_the_first_is_followed_to_its_end(beamline, image_run):
    frames = image_run.frames["back"].values
    beamline.with_one_detector("f_*.npy")

    def write(images, *numbers):
        for number in numbers:
            np.save(beamline.folder / f"f_{number}.npy", images[number])

    write(frames[:, ::-1], 0, 1, 3, 4, 5)
    updates = beamline.watch()
    run = next(updates)
    write(frames, 0, 1, 2)  # now there is a file for every angle
    next(updates)
    beamline.waits, beamline.on_stage = [], {"Waiting": lambda: write(frames, 3, 4, 5)}
    list(updates)
    assert np.array_equal(run.frames["back"], frames) and len(run.grains.grain) == 5


def test_a_live_watch_neither_drops_frames_nor_gives_edits_to_the_next_sample(beamline):
    beamline.write(0, 1, 2)
    updates = beamline.watch()
    run = next(updates)
    run.mark_outliers(0)
    next(updates)
    before = run.snapshot()
    first = beamline.folder / "detector_0" / "frame_000.tif"

    def next_sample():
        assert "have gone" in beamline.waits[-1]
        tifffile.imwrite(first, run.frames["back"].values[0, ::-1])

    first.unlink()
    beamline.waits = []
    beamline.on_stage = {"Waiting": lambda: beamline.on_stage.update(Waiting=next_sample)}
    with pytest.raises(InputError, match="1 edit, of other frames"):
        next(updates)
    assert run.snapshot() is before


def test_a_kill_while_frames_are_moved_leaves_the_marks_on_theirs(beamline, image_run):
    frames = image_run.frames["back"].values
    beamline.with_one_detector("at_*.npy")
    named = edited(
        beamline.folder / "experiment.yaml", lambda e: e.update(omega_deg={"names": "at_{}.npy"})
    )
    for frame in (2, 3, 4):
        np.save(beamline.folder / f"at_{50 * frame}.npy", frames[frame])
    updates = beamline.watch(named)
    run = next(updates)
    run.mark_frames(0)
    np.save(beamline.folder / "at_0.npy", frames[0])

    def kill():
        raise Cancelled

    beamline.on_stage = {"Detecting": kill}
    with pytest.raises(Cancelled):
        next(updates)
    with pytest.raises(InputError, match="a watch is replacing"):
        run.refit()
    next(beamline.watch(named))
    assert np.array_equal(run.frames["back"], frames[[0, 2, 3, 4]]) and not run.needs_refit
    assert np.array_equal(run.spots.marked, run.spots.omega_deg == 100)


def test_a_scan_fills_in_and_a_late_frame_takes_its_place(beamline):
    content = yaml.safe_load((beamline.folder / "experiment.yaml").read_text())
    content |= {"omega_deg": 0, "scan": {"shape": [2, 2]}}
    (beamline.folder / "scan.yaml").write_text(yaml.safe_dump(content))
    updates = beamline.watch("scan.yaml")
    beamline.write(0, 1, 3)
    first = next(updates).grains
    assert set(first.frame.values) == {0, 1, 3}
    beamline.write(2)
    last = list(updates)[-1].grains
    assert set(last.frame.values) == {0, 1, 2, 3}
    assert np.array_equal(last.frame.sel(grain=first.grain), first.frame)


def test_what_cannot_be_watched_is_refused_at_once(beamline, spot_folder):
    with pytest.raises(InputError, match="finished run"):
        next(beamline.watch(name="run.zarr"))
    with pytest.raises(InputError, match="needs images"):
        next(Run.watch(spot_folder / "experiment.yaml", spot_folder / "live.zarr"))
    shutil.rmtree(beamline.folder / "detector_0")
    with pytest.raises(Cancelled, match="no images at"):
        next(beamline.watch())


@pytest.mark.parametrize("suffix", ["tif", "npy", "png", "fits", "edf", "cbf"])
def test_half_a_file_is_no_frame(beamline, suffix):
    path, image = (
        beamline.folder / f"a_0.{suffix}",
        np.arange(160_000, dtype="u2").reshape(400, 400),
    )
    writers = {
        "tif": tifffile.imwrite,
        "npy": np.save,
        "png": imagecodecs.imwrite,
        "fits": fits.writeto,
        "edf": lambda path, image: fabio.edfimage.EdfImage(image).write(path),
        "cbf": lambda path, image: fabio.cbfimage.CbfImage(image.astype("i4")).write(path),
    }
    writers[suffix](str(path), image)
    whole, content = (
        path.read_bytes(),
        yaml.safe_load((beamline.folder / "experiment.yaml").read_text()),
    )
    content["detectors"] = [content["detectors"][0] | {"images": str(path.with_stem("a_*"))}]
    arrivals = Arrivals(content)
    for size in (0, 100, 500, len(whole) // 2, len(whole)):
        path.write_bytes(whole[:size])
        looks = [arrivals.look() for _ in range(2)]
        assert looks[0] is None and (looks[1] is None) == (size < len(whole))
