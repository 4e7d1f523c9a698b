"""Indexing while the frames are being written."""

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
from support import pair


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

    def watch(self, experiment="experiment.yaml", name="live.zarr"):
        self.waits = []
        return Run.watch(self.folder / experiment, self.folder / name, progress=self.progress)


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
    pair(run.setup, run.refit().snapshot().crystals, image_run.snapshot().crystals, 0.01)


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
    assert run.setup.omega_deg == (0, 100, 200, 250, 50)
    assert (run.spots.grain.values[run.spots.frame.values == 4] >= 0).mean() > 0.7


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
    for size in (0, 100, len(whole) // 2, len(whole)):
        path.write_bytes(whole[:size])
        looks = [arrivals.look() for _ in range(2)]
        assert looks[0] is None and (looks[1] is None) == (size < len(whole))
